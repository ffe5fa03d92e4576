"""Exact noise for a whole vector: one random width, times a uniform or normal real for each entry.

The width is a `Computable`, and all the reals get more digits until each sum is known to lie in
one cell of the lattice. As in `Additive`, nothing is rounded but that sum.
"""

import abc
import math
import secrets
import sys
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from r2dpjax.exact.additive import Additive, signs
from r2dpjax.exact.computable import Computable, Ends, precisions
from r2dpjax.exact.rates import StandardDraws, standard_gamma
from r2dpjax.exact.rounding import directed
from r2dpjax.exact.standard import magnitudes
from r2dpjax.exact.uniform import WORD, Lazy, words
from r2dpjax.runtime.types import Exact

_BATCH = 8  # of the few standard reals that a width takes


class BallNoise(Additive):
    """Noise in ``dimension`` entries, whose density depends on the Euclidean or largest size."""

    def __init__(self, dimension: int, euclidean: bool, radius: Fraction) -> None:
        """``radius`` is that of the smallest ball that matters, and sets the lattice."""
        super().__init__(radius / math.isqrt(dimension) if euclidean else radius)
        self.dimension, self.euclidean = dimension, euclidean

    @abc.abstractmethod
    def width(self, sizes: list[Lazy]) -> Computable:
        """Draw the factor of the entries' ``sizes``, which are half-normal or else uniform."""

    def __call__(self, values: Sequence[Exact]) -> np.ndarray:
        count = len(values)
        if count != self.dimension:
            raise ValueError(f"this noise is for {self.dimension} entries, got {count}")
        if self.euclidean:
            sizes = _half_normals(count)
        else:
            sizes = [Lazy(word, WORD) for word in words(count).tolist()]
        width, minus = self.width(sizes) * (1 / self.step), signs(count)
        top, bottom = self.step.as_integer_ratio()
        limit = int(Fraction(sys.float_info.max) / self.step)
        results, pending = np.empty(count), list(range(count))
        for digits in precisions():
            (low, below), (high, above) = (end.as_integer_ratio() for end in width.ends(digits))
            unsure = []
            for i in pending:
                # Ties have probability 0, so rounding commutes with a change of sign.
                size, sign = sizes[i].to_digits(digits), -1 if minus[i] else 1
                numerator, denominator = values[i].as_integer_ratio()
                half = denominator * top  # in steps, the value is numerator · bottom / half
                start, unit = (2 * sign * numerator * bottom + half) << size.bits, 2 * half
                least = (start * below + unit * low * size.digits) // (unit * below << size.bits)
                end = start * above + unit * high * (size.digits + 1)
                if end <= (least + 1) * unit * above << size.bits:
                    results[i] = sign * min(max(least, -limit), limit) * top / bottom
                else:
                    unsure.append(i)
            if not (pending := unsure):
                break
        return results


class GammaBall(BallNoise):
    """K-norm noise, whose density falls by e over the length ``scale``."""

    def __init__(self, dimension: int, euclidean: bool, scale: Fraction) -> None:
        super().__init__(dimension, euclidean, scale * dimension)
        self.scale = scale

    def width(self, sizes: list[Lazy]) -> Computable:
        shape, draws = Fraction(self.dimension + 1), StandardDraws(_BATCH)
        if self.euclidean:  # normal noise with one random variance
            return (standard_gamma(shape / 2, draws) * 2).apply("sqrt") * self.scale
        return standard_gamma(shape, draws) * self.scale


class StairBall(BallNoise):
    """Uniform noise in the ball of radius (k + ``share``) · ``period``, for a random whole k."""

    def __init__(
        self, dimension: int, euclidean: bool, fall: Fraction, period: Fraction, share: Fraction
    ) -> None:
        super().__init__(dimension, euclidean, share * period)
        self.fall, self.period, self.share = fall, period, share
        before = max(math.floor(dimension / fall - share), 0)
        self._mode = before + (not self._log_ratio(before, before + 1).exceeds(0))
        self._block = math.ceil((2 + math.isqrt(2 * dimension)) / fall) + 1

    def width(self, sizes: list[Lazy]) -> Computable:
        radius = Computable.of((self._stair() + self.share) * self.period)
        if not self.euclidean:
            return radius
        # The first d entries of a uniform point on the sphere in d + 2 are uniform in the ball.
        return radius * _inverse_square_length(sizes + _half_normals(2)).apply("sqrt")

    def _log_ratio(self, k: int, other: int) -> Computable:
        """Return the log of one stair's probability over another's."""
        radii = Computable.of((k + self.share) / (other + self.share))
        return radii.apply("ln") * self.dimension - self.fall * (k - other)

    def _stair(self) -> int:
        """Draw k by rejection, from blocks on both sides of the mode.

        The log-probability is concave and falls by at least 1 over the first block, and so over
        each later one. Block j is proposed with a probability in proportion to e^-j.
        """
        draws = StandardDraws(_BATCH)
        while True:
            far, blocks = draws.exponential(), 0
            while far.exceeds(blocks + 1):
                blocks += 1
            offset = blocks * self._block + secrets.randbelow(self._block)
            k = self._mode + (~offset if secrets.randbits(1) else offset)
            if k >= 0 and draws.exponential().exceeds(self._log_ratio(self._mode, k) - blocks):
                return k


def _half_normals(count: int) -> list[Lazy]:
    return [Lazy(*real) for real in magnitudes(True, count)]


def _inverse_square_length(sizes: list[Lazy]) -> Computable:
    def ends(digits: int) -> Ends:
        bits = max(size.to_digits(digits).bits for size in sizes)
        low, high = (
            sum((size.digits + up << bits - size.bits) ** 2 for size in sizes) for up in (0, 1)
        )
        if not low:
            return ends(2 * digits)
        one = 1 << 2 * bits
        return directed(digits, False).divide(one, high), directed(digits, True).divide(one, low)

    return Computable(ends)
