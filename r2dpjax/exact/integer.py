"""Exact integer noise, drawn for a whole array at once."""

import abc
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from r2dpjax.exact.choice import Choice
from r2dpjax.exact.rounding import directed, exp_sum
from r2dpjax.exact.uniform import WORD, refine, words
from r2dpjax.runtime.types import Exact

_INT64 = np.iinfo(np.int64)
_SAFE = 2**61
"""Three numbers up to this size add up within int64."""

_BASE = 256
_ONE = Fraction(1)

_CLEAR = 1e-9
"""A coin this far from a probability is decided in float64, whose error is far smaller."""


class Geometric:
    """Draws k >= 0 with probability proportional to e^(-rate · k).

    The digits of such a number are independent, in any base. What lies above the last digit is
    geometric again, with a rate so high that a short table and its overflow describe it.
    """

    def __init__(self, rate: Fraction) -> None:
        self._digits = []
        while rate * _BASE < 8:
            self._digits.append(Choice([[(_ONE, rate * k)] for k in range(_BASE)]))
            rate *= _BASE
        self._size = size = min(_BASE, math.ceil(8 / rate))
        weights = [[(_ONE, rate * k), (-_ONE, rate * (k + 1))] for k in range(size)]
        self._top = Choice([*weights, [(_ONE, rate * size)]])

    def draw(self, count: int) -> np.ndarray:
        """Draw ``count`` of them: int64 if all are up to `_SAFE`, and else Python's integers."""
        total, pending = np.zeros(count, np.int64), np.arange(count)
        while len(pending):  # the law is memoryless, so an overflow starts it again
            drawn = self._top.draw(len(pending))
            total[pending] += drawn
            pending = pending[drawn == self._size]
        if (int(total.max(initial=0)) + 1) * _BASE ** len(self._digits) > _SAFE:
            total = total.astype(object)
        for digit in reversed(self._digits):
            total = total * _BASE + digit.draw(count).astype(total.dtype)
        return total


class IntegerNoise(abc.ABC):
    """Adds noise to integers. The exact sum is then clipped to the range of int64."""

    @abc.abstractmethod
    def draw(self, count: int) -> np.ndarray:
        """Draw the noise: int64 up to twice `_SAFE` in size, or Python's integers."""

    def __call__(self, values: Sequence[Exact]) -> np.ndarray:
        if not set(map(type, values)) <= {int, bool}:
            raise TypeError("integer noise can be added only to values of an integer type")
        noise = self.draw(len(values))
        if max(values, default=0) <= _SAFE >= -min(values, default=0) and noise.dtype != object:
            return np.array(values, np.int64) + noise
        exact = np.array(values, object) + noise.astype(object)
        return np.clip(exact, _INT64.min, _INT64.max).astype(np.int64)


class TwoSidedGeometric(IntegerNoise):
    """Discrete Laplace noise, which is the difference of two geometric numbers."""

    def __init__(self, rate: Fraction) -> None:
        self._geometric = Geometric(rate)

    def draw(self, count: int) -> np.ndarray:
        return self._geometric.draw(count) - self._geometric.draw(count)


class DiscreteNormal(IntegerNoise):
    """Discrete Gaussian noise, by rejection from discrete Laplace noise.

    That is the sampler of Canonne, Kamath and Steinke, arXiv 2004.00010.
    """

    def __init__(self, sigma: Fraction) -> None:
        self.sigma, scale = sigma, math.floor(sigma) + 1
        self._proposal, self._centre = TwoSidedGeometric(Fraction(1, scale)), sigma**2 / scale

    def draw(self, count: int) -> np.ndarray:
        parts = [np.zeros(0, np.int64)]
        while missing := count - sum(map(len, parts)):
            drawn = self._proposal.draw(missing)
            parts.append(drawn[self._kept(np.abs(drawn))])
        return np.concatenate(parts)

    def _kept(self, sizes: np.ndarray) -> np.ndarray:
        """Keep each with probability e^(-(size - centre)²/2σ²)."""
        coins = words(len(sizes))
        with np.errstate(all="ignore"):
            z = sizes.astype(float) / float(self.sigma) - float(self._centre / self.sigma)
            lead = np.exp(-z * z / 2) - coins / 2.0**WORD
        kept = lead > 0
        for i in np.flatnonzero(~(np.abs(lead) > _CLEAR)):
            exponent = ((int(sizes[i]) - self._centre) / self.sigma) ** 2 / 2
            kept[i] = is_below_exp(int(coins[i]), WORD, exponent)
        return kept


def is_below_exp(digits: int, bits: int, exponent: Fraction) -> bool:
    """Say whether a uniform real is below e^-exponent. It uses up the real."""
    while True:
        precision = bits // 3 + 20
        low, high = (
            directed(precision, up).multiply(exp_sum([(_ONE, exponent)], precision, up), 1 << bits)
            for up in (False, True)
        )
        if digits + 1 <= low or digits >= high:
            return digits < high
        digits, bits = refine(digits, bits)
