"""Independent noise on every entry of a vector, over which a change can be spread."""

import functools
import math
from typing import ClassVar, Protocol

from jax import Array

from r2dpjax.pairs.base import Factor, Pair, SymmetricPair
from r2dpjax.pairs.batches.products import product_of
from r2dpjax.pairs.change import Change
from r2dpjax.pairs.pieces import Detail, Pieces, times
from r2dpjax.pairs.product import product_table
from r2dpjax.pairs.rounding import FEW_ULPS, SMALLEST
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable, either
from r2dpjax.pairs.three_point import WorstCasePair
from r2dpjax.runtime.arrays import (
    on_numpy,
    xp,
)
from r2dpjax.runtime.types import Numeric, Shape


class AdditiveNoise(Protocol):
    """What a vector's pair needs of its mechanism, which is a pytree."""

    @property
    def batch_shape(self) -> Shape: ...

    def entry_pair(self, shift: Array) -> Pair: ...


def any_infinite(total: Numeric, total_log_finite: Numeric) -> Array:
    """Return the chance that some loss is infinite, from the sums of m and of log(1 - m)."""
    return xp.minimum(xp.minimum(total, -xp.expm1(total_log_finite) * (1 + FEW_ULPS)), 1.0)


class SpreadPair(SymmetricPair):
    """Covers every allowed ``change``, which no single pair of outputs need do exactly.

    This rule holds for any noise: each of the l0 entries may move by the whole linf, and in
    NumPy's `factors` the j-th by l1/j at most. A subclass can use what it knows of the noise.
    """

    noise: AdditiveNoise
    change: Change

    has_tight_delta: ClassVar[bool] = False

    @property
    def batch_shape(self) -> Shape:
        return self.noise.batch_shape

    def largest_loss(self) -> Array:
        return times(self.change.l0, self._widest().largest_loss())

    def infinite_mass(self) -> Numeric:
        l0, each = self.change.l0, self._widest().infinite_mass()
        return any_infinite(times(l0, each), -times(l0, -xp.log1p(-each)))

    def delta(self, epsilon: Array) -> Array:
        return self._worst_case().delta(epsilon)

    def renyi(self, t: Array) -> Array:
        return times(self.change.l0, xp.maximum(self._widest().renyi(t), SMALLEST))

    def zcdp_bound(self) -> Array:
        return xp.minimum(super().zcdp_bound(), times(self.change.l0, self._widest().zcdp_bound()))

    def factors(self) -> list[Factor]:
        # The number of different shifts depends on the bounds, which a traced program cannot.
        if on_numpy() and self.change.l0 < math.inf:
            return self.largest_entries(float(self.change.l0))
        return [(self._widest(), self.change.l0)]

    def largest_entries(self, count: float) -> list[Factor]:
        """Return factors that cover at least the ``count`` entries that move most."""
        shifts = self.change.largest_shifts(count)
        return [(self.noise.entry_pair(xp.asarray(shift)), entries) for shift, entries in shifts]

    def can_spread(self) -> bool:
        return bool(self.change.l1 < self.change.l0 * self.change.linf)

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE, fineness: int = 1) -> LossTable:
        if self.batch_shape:  # the accountant asks for one member at a time
            return self._worst_case().loss_table()
        tables = [(pair.loss_table(log_negligible, fineness), k) for pair, k in self.factors()]
        known = self.largest_loss(), self.infinite_mass()
        return either(
            xp.equal(sum(count for _, count in tables), 1),
            lambda: tables[0][0],
            lambda: product_table(tables, *known, log_negligible, fineness),
        )

    def loss_pieces(self, count: Numeric, detail: Detail) -> Pieces:
        if not detail.from_below:
            return super().loss_pieces(count, detail)
        # Any one allowed change gives a lower bound.
        each = (
            pair.loss_pieces(times(count, entries), detail) for pair, entries in self._fullest()
        )
        return functools.reduce(Pieces.joined, each)

    def lower_table(self, detail: Detail) -> LossTable:
        return product_of(self.loss_pieces(1.0, detail), detail)

    def _fullest(self) -> list[Factor]:
        count, rest = self.change.fullest()
        last = self.noise.entry_pair(xp.where(rest > 0, rest, self.change.linf))
        return [(self._widest(), count), (last, xp.where(rest > 0, 1.0, 0.0))]

    def _worst_case(self) -> WorstCasePair:
        largest = self.largest_loss()
        bounded = largest < xp.inf
        mass = xp.where(bounded, self.infinite_mass(), 1.0)
        return WorstCasePair(xp.where(bounded, largest, 1.0), mass)

    def _widest(self) -> Pair:
        return self.noise.entry_pair(self.change.linf)


class FullestSplitPair(SpreadPair):
    """Laplace or discrete Laplace noise on every entry, whose whole change costs ``loss``.

    The fullest split dominates all others. One entry whose shift costs a has the transform
    E[e^(tL)] = (1 - B) · e^(ta) + B · e^(-(1 + t)a), with B free of a. Moving two shifts apart by
    d, from a difference of D, therefore adds to the transform of their product a multiple of
    B · (1 - B) · sinh(yd) · sinh(y · (D + d)), with y = t + 1/2. Divided by t · (1 + t), that is
    the transform of what is added to δ(ε), and it factors into transforms of positive measures.
    """

    loss: Array

    @property
    def is_laplace(self) -> bool:  # type: ignore[override]
        return not getattr(self.noise, "is_integer", False)

    def largest_loss(self) -> Array:
        return self.loss

    def renyi(self, t: Array) -> Array:
        costs = (count * xp.maximum(pair.renyi(t), SMALLEST) for pair, count in self.factors())
        return xp.asarray(sum(costs))

    def factors(self) -> list[Factor]:
        return self._fullest()

    def can_spread(self) -> bool:
        return False
