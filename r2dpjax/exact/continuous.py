"""Noise whose rate is drawn exactly from a continuous law. It is slow, so it is a last resort."""

import math
import sys
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction

import numpy as np

from r2dpjax.exact.additive import Additive
from r2dpjax.exact.computable import Computable, precisions
from r2dpjax.exact.finite_laws import rational
from r2dpjax.exact.rates import RateSampler, StandardDraws
from r2dpjax.exact.rounding import directed
from r2dpjax.exact.uniform import words
from r2dpjax.laws import Law
from r2dpjax.laws.base import mean_rate
from r2dpjax.runtime.types import Exact

_TINY = Decimal("1e-1000000")
"""Below this a rate is not divided by, since the quotient might overflow even a Decimal."""


class ContinuousMixture(Additive):
    """Standard Laplace or normal noise, divided by a fresh draw of ``rate``."""

    def __init__(self, law: Law, rate: RateSampler, gaussian: bool) -> None:
        super().__init__(1 / rational(mean_rate(law)))
        self.rate, self.gaussian = rate, gaussian

    def __call__(self, values: Sequence[Exact]) -> np.ndarray:
        draws, results = StandardDraws(min(len(values), 1024)), []
        limit = int(Fraction(sys.float_info.max) / self.step)
        for value, negative in zip(values, words(len(values), 1), strict=True):
            # Ties have probability 0, so rounding commutes with a change of sign.
            sign = -1 if negative else 1
            start = Computable.of(sign * Fraction(value) / self.step + Fraction(1, 2))
            size = (draws.half_normal() if self.gaussian else draws.exponential()) * (1 / self.step)
            index = _floor(start + _quotient(size, self.rate(draws)), limit)
            results.append(float(sign * index * self.step))
        return np.array(results, np.float64)


def _quotient(top: Computable, bottom: Computable) -> Computable:
    """Divide two positive reals."""

    def ends(digits: int) -> tuple[Decimal, Decimal]:
        (low, high), (least, most) = top.ends(digits), bottom.ends(digits)
        upper = directed(digits, True).divide(high, least) if least > _TINY else Decimal("inf")
        return directed(digits, False).divide(low, max(most, _TINY)), upper

    return Computable(ends)


def _floor(number: Computable, limit: int) -> int:
    """Return the floor of a real, clipped to ±``limit``."""
    least, most = Decimal(-limit), Decimal(limit)
    for digits in precisions():
        low, high = (math.floor(min(max(end, least), most)) for end in number.ends(digits))
        if low == high:
            break
    return low
