"""Laws with finitely many rates, in rational arithmetic."""

import collections
import itertools
import math
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np

from r2dpjax.exact.rounding import directed, exp_sum, log_above
from r2dpjax.laws import Law, Uniform
from r2dpjax.laws.structure import Fold

T = TypeVar("T")

FiniteLaw = dict[Fraction, Fraction]
"""Each rate, with its probability. Both are positive."""

MOST_RATES = 4096
_DIGITS = 60


def rational(number: Any) -> Fraction:
    """Return the exact value of a finite parameter."""
    return Fraction(float(np.asarray(number)))


def normalized(pairs: Any) -> FiniteLaw:
    """Collect pairs of a rate and a weight into a law."""
    weights: FiniteLaw = collections.defaultdict(Fraction)
    for rate, weight in pairs:
        weights[rate] += weight
    total = sum(weights.values())
    return {rate: weight / total for rate, weight in weights.items() if weight}


class _Rates(Fold[Fraction, FiniteLaw | None]):
    """Lists a law's rates, or gives None unless it is known to have `MOST_RATES` at most."""

    def number(self, value: Any) -> Fraction:
        return rational(value)

    def constant(self, rate: Fraction) -> FiniteLaw:
        return {rate: Fraction(1)}

    def other(self, law: Law) -> FiniteLaw | None:
        if type(law) is Uniform and float(law.low) == float(law.high):
            return self.constant(rational(law.low))
        return None

    def mixture(self, parts: list[tuple[Fraction, FiniteLaw | None]]) -> FiniteLaw | None:
        if (used := weighted_parts(parts)) is None:
            return None
        mixed = normalized((u, share * p) for share, rates in used for u, p in rates.items())
        return mixed if len(mixed) <= MOST_RATES else None

    def combination(self, parts: list[tuple[Fraction, FiniteLaw | None]]) -> FiniteLaw | None:
        used = weighted_parts(parts)
        if used is None or math.prod(len(rates) for _, rates in used) > MOST_RATES:
            return None
        terms = ([(weight * u, p) for u, p in rates.items()] for weight, rates in used)
        return normalized(
            (sum(u for u, _ in draw), math.prod(p for _, p in draw))
            for draw in itertools.product(*terms)
        )


exact_law = _Rates()


def weighted_parts(parts: list[tuple[Fraction, T | None]]) -> list[tuple[Fraction, T]] | None:
    """Return the parts whose weight is not 0, or None if one of those is None."""
    used = [(weight, part) for weight, part in parts if weight and part is not None]
    return used if len(used) == sum(1 for weight, _ in parts if weight) else None


def finite_epsilon(rates: FiniteLaw, entries: float, total: Fraction) -> Fraction:
    """Bound from above the ε of a change of ``total``, spread over at most ``entries``."""
    mean = sum((p * u for u, p in rates.items()), Fraction(0))
    tangent = total * sum(p * u * u for u, p in rates.items()) / mean
    if entries == math.inf:
        return tangent
    shift, least = total / int(entries), min(rates)
    terms = ((p * u / mean, (u - least) * shift) for u, p in rates.items())
    ratio = directed(_DIGITS, up=True).divide(1, exp_sum(terms, _DIGITS, up=False))
    return min(tangent, int(entries) * (least * shift + log_above(ratio, _DIGITS)))
