"""Independent noise on every entry of a vector, over which a change can be spread."""

import math
from collections.abc import Iterable
from typing import ClassVar, Protocol

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.pairs.atoms import Entries
from r2dpjax.pairs.base import Pair, SymmetricPair
from r2dpjax.pairs.change import Change
from r2dpjax.pairs.rounding import FEW_ULPS, SMALLEST
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable, either
from r2dpjax.pairs.worst_case import WorstCasePair
from r2dpjax.runtime.types import Numeric, Shape


class Noise(Protocol):
    """Additive noise, as a pytree."""

    @property
    def batch_shape(self) -> Shape: ...

    def entry_pair(self, shift: Array) -> Pair: ...


def times(count: Numeric, cost: Numeric) -> Array:
    """Return count · cost, which is 0 if either is, even if the other is inf."""
    infinite = jnp.isinf(cost) | jnp.isinf(count)  # kept out of the product and its gradient
    product = jnp.where(infinite, 0.0, count) * jnp.where(infinite, 0.0, cost)
    return jnp.where(infinite & (count != 0) & (cost != 0), stop_gradient(count * cost), product)


def any_infinite(total: Numeric, total_log_finite: Numeric) -> Array:
    """Return the chance that some loss is infinite, from the sums of m and of log(1 - m)."""
    return jnp.minimum(jnp.minimum(total, -jnp.expm1(total_log_finite) * (1 + FEW_ULPS)), 1.0)


class SpreadPair(SymmetricPair):
    """Covers every allowed ``change``, which no single pair of outputs need do exactly.

    This rule holds for any noise: each of the l0 entries may move by the whole linf, and in a
    loss distribution the j-th by l1/j at most. A subclass can use what it knows of the noise.
    """

    noise: Noise
    change: Change

    has_tight_delta: ClassVar[bool] = False

    @property
    def batch_shape(self) -> Shape:
        return self.noise.batch_shape

    def largest_loss(self) -> Array:
        return times(self.change.l0, self._widest().largest_loss())

    def infinite_mass(self) -> Numeric:
        l0, each = self.change.l0, self._widest().infinite_mass()
        return any_infinite(times(l0, each), -times(l0, -jnp.log1p(-each)))

    def delta(self, epsilon: Array) -> Array:
        return self._worst_case().delta(epsilon)

    def renyi(self, t: Array) -> Array:
        return times(self.change.l0, jnp.maximum(self._widest().renyi(t), SMALLEST))

    def zcdp_bound(self) -> Array:
        return jnp.minimum(super().zcdp_bound(), times(self.change.l0, self._widest().zcdp_bound()))

    def as_repeated(self) -> tuple[Pair, Numeric]:
        return self._widest(), self.change.l0

    def can_spread(self) -> bool:
        return bool(self.change.l1 < self.change.l0 * self.change.linf)

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE) -> LossTable:
        # One table cannot be a product, so several entries count as any mechanism of their ε.
        several = self._worst_case().loss_table()._replace(cuts_tails=True)
        return either(self.change.l0 == 1, self._widest().loss_table(log_negligible), several)

    def loss_distribution(self, log_negligible: float) -> Entries:
        if math.isinf(l0 := float(self.change.l0)):
            name = type(self.noise).__name__
            raise ValueError(f"{name} has no guarantee without a bound on l0: give one")
        return self.entries(self.change.largest_shifts(l0), log_negligible)

    def entries(self, shifts: Iterable[tuple[float, float]], log_negligible: float) -> Entries:
        """Return the losses of entries that move by ``shifts``, each given with a count."""
        found = []
        for shift, count in shifts:
            entry = self.noise.entry_pair(jnp.asarray(shift)).loss_distribution(log_negligible)
            found += [(atoms, count * repeats) for atoms, repeats in entry]
        return found

    def _worst_case(self) -> WorstCasePair:
        largest = self.largest_loss()
        bounded = largest < jnp.inf
        mass = jnp.where(bounded, self.infinite_mass(), 1.0)
        return WorstCasePair(jnp.where(bounded, largest, 1.0), mass)

    def _widest(self) -> Pair:
        return self.noise.entry_pair(self.change.linf)
