"""Add real-valued noise to exact values, and round the exact sum to a lattice.

Neither the value nor the noise is rounded before the sum is. The output is therefore a fixed
function of what the ideal mechanism on the reals outputs, and costs no more than that does.
"""

import abc
import sys
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from r2dpjax.exact.choice import Choice
from r2dpjax.exact.finite_laws import FiniteLaw
from r2dpjax.exact.standard import magnitudes
from r2dpjax.exact.uniform import floor_affine, words
from r2dpjax.runtime.types import Exact

Ratio = tuple[int, int]

LATTICE_BITS = 30
"""The lattice's step is about 2^-30 of the narrowest scale in the noise."""

_ZERO = Fraction(0)


class Additive(abc.ABC):
    """Exact noise, and the lattice of its outputs: the multiples of ``step``, a power of two."""

    def __init__(self, narrowest: Fraction) -> None:
        exponent = narrowest.numerator.bit_length() - narrowest.denominator.bit_length()
        # Within these limits every multiple of the step rounds to a float64 that is one too.
        self.step = Fraction(2) ** min(max(exponent - LATTICE_BITS, -1074), 971)

    @abc.abstractmethod
    def __call__(self, values: Sequence[Exact]) -> np.ndarray:
        """Return each value plus its own noise, on the lattice."""

    def rounded(
        self, values: Iterable[Exact], widths: Iterable[Ratio], reals: Iterable[tuple[int, int]]
    ) -> np.ndarray:
        """Round each value + width · real. The widths are in steps."""
        top, bottom = self.step.as_integer_ratio()
        limit = int(Fraction(sys.float_info.max) / self.step)
        results = []
        for value, (above, below), (digits, bits) in zip(values, widths, reals, strict=True):
            numerator, denominator = value.as_integer_ratio()
            half = denominator * top  # in steps, the value is numerator · bottom / half
            start = (2 * numerator * bottom + half) * below
            index = floor_affine(start, 2 * half * above, 2 * half * below, digits, bits)
            if abs(index) > limit:
                index = limit if index > 0 else -limit
            results.append(index * top / bottom)
        return np.array(results, np.float64)


def signs(count: int) -> list[int]:
    """Draw ``count`` fair bits, of which 1 stands for a minus sign."""
    return words(count, 1).tolist()


class ScaleMixture(Additive):
    """Standard Laplace or normal noise, divided by a rate that is drawn anew for each entry."""

    def __init__(self, rates: FiniteLaw, gaussian: bool = False) -> None:
        super().__init__(1 / max(rates))
        self.rates, self.gaussian = rates, gaussian
        self._choice = Choice([[(p, _ZERO)] for p in rates.values()])

    def __call__(self, values: Sequence[Exact]) -> np.ndarray:
        count = len(values)
        widths = [(1 / (rate * self.step)).as_integer_ratio() for rate in self.rates]
        # The complement of a real's digits is its negative.
        reals = (
            (~digits if negative else digits, bits)
            for (digits, bits), negative in zip(
                magnitudes(self.gaussian, count), signs(count), strict=True
            )
        )
        drawn = map(widths.__getitem__, self._choice.draw(count).tolist())
        return self.rounded(values, drawn, reals)


class Stairs(Additive):
    """Staircase noise: a top stair out to ``share · period``, then stairs one period long.

    Each stair is lower than the last by the factor r = e^-fall, so the top one's mass is to all
    the others' as share · (1 - r) is to r, and a lower stair's number is geometric.
    """

    def __init__(self, fall: Fraction, period: Fraction, share: Fraction) -> None:
        self.fall, self.period, self.top = fall, period, share * period
        super().__init__(self.top)
        self._lower = Choice([[(share, _ZERO), (-share, fall)], [(Fraction(1), fall)]])

    def __call__(self, values: Sequence[Exact]) -> np.ndarray:
        lower, minus = self._lower.draw(len(values)).tolist(), signs(len(values))
        exponentials = iter(magnitudes(False, sum(lower)))
        widths = [(length / self.step).as_integer_ratio() for length in (self.top, self.period)]
        starts, reals = [], []
        for value, is_lower, negative in zip(values, lower, minus, strict=True):
            stair = 0
            if is_lower:
                fall, unit = self.fall.as_integer_ratio()
                stair = floor_affine(0, unit, fall, *next(exponentials))
                value = Fraction(value) - self.top if negative else Fraction(value) + self.top
            starts.append(value)
            reals.append((~stair if negative else stair, 0))
        return self.rounded(starts, map(widths.__getitem__, lower), reals)
