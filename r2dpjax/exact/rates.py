"""Exact draws from the built-in continuous laws, for when no finite mixture can stand in.

A rate is a `Computable` real. Each rejection test compares an exponential with the log of the
ratio of two densities, and is refined until it is decided.
"""

import functools
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any

from r2dpjax import laws
from r2dpjax.exact.choice import Choice
from r2dpjax.exact.computable import Computable
from r2dpjax.exact.finite_laws import rational, weighted_parts
from r2dpjax.exact.standard import magnitudes
from r2dpjax.exact.uniform import Lazy, words
from r2dpjax.laws import Law
from r2dpjax.laws.structure import Fold

_HALF = Fraction(1, 2)


class StandardDraws:
    """Independent standard reals for one release. They are drawn in batches, and die with it."""

    def __init__(self, batch: int) -> None:
        self._exponentials, self._half_normals = (self._stream(x, batch) for x in (False, True))

    @staticmethod
    def _stream(gaussian: bool, batch: int) -> Iterator[Computable]:
        while True:
            yield from (Computable.random(Lazy(*real)) for real in magnitudes(gaussian, batch))

    def uniform(self) -> Computable:
        return Computable.random(Lazy())

    def exponential(self) -> Computable:
        return next(self._exponentials)

    def half_normal(self) -> Computable:
        return next(self._half_normals)

    def normal(self) -> Computable:
        return self.half_normal() * (-1 if words(1, 1)[0] else 1)


RateSampler = Callable[[StandardDraws], Computable]


class _Samplers(Fold[Fraction, RateSampler | None]):
    """Builds a law's exact sampler, or gives None if any part of it is not a built-in law."""

    def number(self, value: Any) -> Fraction:
        return rational(value)

    def constant(self, rate: Fraction) -> RateSampler:
        return _constant(rate)

    def mixture(self, parts: list[tuple[Fraction, RateSampler | None]]) -> RateSampler | None:
        if (used := weighted_parts(parts)) is None:
            return None
        choice = Choice([[(weight, Fraction(0))] for weight, _ in used])
        return lambda draws: used[choice.draw(1)[0]][1](draws)

    def combination(self, parts: list[tuple[Fraction, RateSampler | None]]) -> RateSampler | None:
        if (used := weighted_parts(parts)) is None:
            return None
        return lambda draws: sum((part(draws) * w for w, part in used), Computable.of(0))

    def other(self, law: Law) -> RateSampler | None:
        if type(law) is laws.Uniform:
            low, high = rational(law.low), rational(law.high)
            return lambda draws: draws.uniform() * (high - low) + low
        if type(law) is laws.Rayleigh:
            scale = rational(law.scale)
            return lambda draws: (draws.exponential() * 2).apply("sqrt") * scale
        if type(law) is laws.Gamma:
            shape, scale = rational(law.shape), rational(law.scale)
            return lambda draws: standard_gamma(shape, draws) * scale
        if type(law) is laws.NoncentralChi2:
            return functools.partial(_chi2, rational(law.df), rational(law.noncentrality))
        if type(law) is laws.TruncatedNormal:
            return _truncated_normal(law)
        return None


rate_sampler = _Samplers()


def _constant(rate: Fraction) -> RateSampler:
    return lambda _: Computable.of(rate)


def standard_gamma(shape: Fraction, draws: StandardDraws) -> Computable:
    """Use Marsaglia and Tsang's rejection method, the one that JAX cites for its own sampler.

    It draws d · (1 + x/√(9d))³ with d = shape - 1/3, where a normal density bounds that of x.
    """
    if shape < 1:
        return standard_gamma(shape + 1, draws) * (draws.exponential() * (-1 / shape)).apply("exp")
    d = shape - Fraction(1, 3)
    while True:
        x = draws.normal()
        root = x * Computable.of(1 / (9 * d)).apply("sqrt") + 1
        if root.exceeds(0):
            cube = root * root * root
            hazard = (cube - 1 - root.apply("ln") * 3) * d - x * x * _HALF
            if draws.exponential().exceeds(hazard):
                return cube * d


def _chi2(df: Fraction, noncentrality: Fraction, draws: StandardDraws) -> Computable:
    """Draw χ² with two more degrees for each Poisson arrival before ``noncentrality``.

    After a first arrival there are more than two degrees, so one can carry what is left of the
    noncentrality.
    """
    arrival = draws.exponential() * 2
    if arrival.exceeds(noncentrality):
        return standard_gamma(df / 2, draws) * 2
    shifted = draws.normal() + (Computable.of(noncentrality) - arrival).apply("sqrt")
    return shifted * shifted + standard_gamma((df + 1) / 2, draws) * 2


def _truncated_normal(law: laws.TruncatedNormal) -> RateSampler:
    loc, scale, low = map(rational, (law.loc, law.scale, law.low))
    if float(law.high) == low:
        return _constant(low)
    a = (low - loc) / scale
    b: Any = (rational(law.high) - loc) / scale if law.high < math.inf else None
    if b is not None and a + b < 0:  # mirror it, so that only `a` can be the end nearer the peak
        a, b, scale = -b, -a, -scale
    peak = max(a, Fraction(0))

    def draw(draws: StandardDraws) -> Computable:
        while True:
            if b is not None and (b - a) * max(peak, 1) <= 2:
                z = draws.uniform() * (b - a) + a
                kept = draws.exponential().exceeds((z * z - peak * peak) * _HALF)
            elif a >= 1:
                excess = draws.exponential() * (1 / a)
                z, kept = excess + a, draws.exponential().exceeds(excess * excess * _HALF)
            else:
                z = draws.normal()
                kept = z.exceeds(a)
            if kept and (b is None or not z.exceeds(b)):
                return z * scale + loc

    return draw
