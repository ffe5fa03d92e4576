"""The one walk over the way in which a law is built from others."""

import abc
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

from r2dpjax.laws.base import Law
from r2dpjax.laws.linear_combination import LinearCombination
from r2dpjax.laws.mixture import Mixture
from r2dpjax.laws.point_mass import PointMass
from r2dpjax.laws.two_point import TwoPoint

N = TypeVar("N")
T = TypeVar("T")


class Fold(abc.ABC, Generic[N, T]):
    """Computes a ``T`` for a law from its parts, with parameters read as numbers of type ``N``.

    Only the built-in classes themselves are opened. A subclass may have another MGF, and the MGF
    is what is accounted for, so it counts as `other`.
    """

    def __call__(self, law: Law) -> T:
        if type(law) is PointMass:
            return self.constant(self.number(law.value))
        if type(law) is TwoPoint:
            p_low: Any = self.number(law.p_low)
            low, high = (self.constant(self.number(rate)) for rate in (law.low, law.high))
            return self.mixture([(p_low, low), (1 - p_low, high)])
        if type(law) is Mixture:
            return self.mixture(self._parts(law.probs, law.laws))
        if type(law) is LinearCombination:
            return self.combination(self._parts(law.weights, law.laws))
        return self.other(law)

    def _parts(self, numbers: Any, laws: Sequence[Law]) -> list[tuple[N, T]]:
        return [(self.number(numbers[..., i]), self(law)) for i, law in enumerate(laws)]

    def number(self, value: Any) -> N:
        """Read a parameter. By default it stays an array."""
        return value

    @abc.abstractmethod
    def constant(self, rate: N) -> T:
        """Describe a rate that is not random."""

    @abc.abstractmethod
    def mixture(self, parts: list[tuple[N, T]]) -> T:
        """Describe a choice among parts, whose weights need not add up to exactly 1."""

    @abc.abstractmethod
    def combination(self, parts: list[tuple[N, T]]) -> T:
        """Describe a weighted sum of independent parts."""

    @abc.abstractmethod
    def other(self, law: Law) -> T:
        """Describe a law that has no parts."""
