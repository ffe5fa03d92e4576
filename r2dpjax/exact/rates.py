"""Exact draws from the built-in continuous laws, for when no finite mixture can stand in.

A rate is a `Computable` real. Each rejection test compares an exponential with the log of the
ratio of two densities, and is refined until it is decided.
"""

import functools
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from r2dpjax import laws
from r2dpjax.exact.choice import Choice
from r2dpjax.exact.computable import Computable
from r2dpjax.exact.finite_laws import exact_atoms, rational
from r2dpjax.exact.standard import magnitudes
from r2dpjax.exact.uniform import Lazy, words

_HALF = Fraction(1, 2)


class Draws:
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


Sampler = Callable[[Draws], Computable]


def rate_sampler(law: Any) -> Sampler | None:
    """Return a law's exact sampler, or None if any part of it is not a built-in law."""
    kind = type(law)
    if atoms := exact_atoms(law):
        return _mixed(list(atoms.values()), [_constant(rate) for rate in atoms])
    if kind in (laws.Mixture, laws.LinearCombination):
        numbers = list(
            map(rational, np.asarray(law.probs if kind is laws.Mixture else law.weights))
        )
        parts: list[Any] = [rate_sampler(part) for part in law.laws]
        if None in parts:
            return None
        if kind is laws.Mixture:
            return _mixed(numbers, parts)
        terms = [(weight, part) for weight, part in zip(numbers, parts, strict=True) if weight]
        return lambda draws: sum((part(draws) * w for w, part in terms), Computable.of(0))
    if kind is laws.Uniform:
        low, high = rational(law.low), rational(law.high)
        return lambda draws: draws.uniform() * (high - low) + low
    if kind is laws.Rayleigh:
        return lambda draws: (draws.exponential() * 2).apply("sqrt") * rational(law.scale)
    if kind is laws.Gamma:
        return lambda draws: _gamma(rational(law.shape), draws) * rational(law.scale)
    if kind is laws.NoncentralChi2:
        return functools.partial(_chi2, rational(law.df), rational(law.noncentrality))
    if kind is laws.TruncatedNormal:
        return _truncated_normal(law)
    return None


def _constant(rate: Fraction) -> Sampler:
    return lambda _: Computable.of(rate)


def _mixed(weights: list[Fraction], parts: list[Sampler]) -> Sampler:
    choice = Choice([[(weight, Fraction(0))] for weight in weights])
    return lambda draws: parts[choice.draw(1)[0]](draws)


def _gamma(shape: Fraction, draws: Draws) -> Computable:
    """Draw d · (1 + x/√(9d))³ with d = shape - 1/3, where a normal density bounds that of x."""
    if shape < 1:
        return _gamma(shape + 1, draws) * (draws.exponential() * (-1 / shape)).apply("exp")
    d = shape - Fraction(1, 3)
    while True:
        x = draws.normal()
        root = x * Computable.of(1 / (9 * d)).apply("sqrt") + 1
        if root.exceeds(0):
            cube = root * root * root
            hazard = (cube - 1 - root.apply("ln") * 3) * d - x * x * _HALF
            if draws.exponential().exceeds(hazard):
                return cube * d


def _chi2(df: Fraction, noncentrality: Fraction, draws: Draws) -> Computable:
    """Draw χ² with two more degrees for each Poisson arrival before ``noncentrality``.

    After a first arrival there are more than two degrees, so one can carry what is left of the
    noncentrality.
    """
    arrival = draws.exponential() * 2
    if arrival.exceeds(noncentrality):
        return _gamma(df / 2, draws) * 2
    shifted = draws.normal() + (Computable.of(noncentrality) - arrival).apply("sqrt")
    return shifted * shifted + _gamma((df + 1) / 2, draws) * 2


def _truncated_normal(law: Any) -> Sampler:
    loc, scale, low = map(rational, (law.loc, law.scale, law.low))
    if float(law.high) == low:
        return _constant(low)
    a = (low - loc) / scale
    b: Any = (rational(law.high) - loc) / scale if law.high < math.inf else None
    if b is not None and a + b < 0:  # mirror it, so that only `a` can be the end nearer the peak
        a, b, scale = -b, -a, -scale
    peak = max(a, Fraction(0))

    def draw(draws: Draws) -> Computable:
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
