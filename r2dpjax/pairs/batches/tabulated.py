"""A pair that is known by its table, and by a bound on the moments of its far tails."""

import abc
import dataclasses
from typing import ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from r2dpjax.numerics.quadrature import leading
from r2dpjax.pairs import renyi
from r2dpjax.pairs.base import Pair
from r2dpjax.pairs.pieces import Detail
from r2dpjax.pairs.rounding import FORMULA_ROUNDING, LOGARITHM_ROUNDING, SMALLEST
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable
from r2dpjax.runtime.arrays import stop_gradient, xp
from r2dpjax.runtime.types import Numeric

_HIGHER_ORDERS = np.geomspace(0.02, 1e5, 28)
"""The tails are bounded by the moments this many times the order above the one in question."""


class TabulatedPair(Pair):
    """The pair for removing a record, or if ``adding`` for adding one. No loss is infinite."""

    adding: bool = eqx.field(static=True, default=False, kw_only=True)
    made: LossTable | None = eqx.field(default=None, kw_only=True)  # set by `for_many_orders`

    has_tight_delta: ClassVar[bool] = False
    has_wide_renyi: ClassVar[bool] = True
    has_tight_table: ClassVar[bool] = True
    has_costly_renyi: ClassVar[bool] = True

    @abc.abstractmethod
    def removal_table(self, detail: Detail) -> LossTable:
        """Return the table for removing a record."""

    @abc.abstractmethod
    def renyi_envelope(self, t: Array) -> Array:
        """Bound `renyi` with no table. It may be loose, and most of all at low orders."""

    def infinite_mass(self) -> Numeric:
        return 0.0

    def swapped(self) -> Pair:
        return dataclasses.replace(self, adding=not self.adding)

    def delta(self, epsilon: Array) -> Array:
        return self.loss_table().delta(epsilon)

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE, fineness: int = 1) -> LossTable:
        return self._directed(self.removal_table(Detail(log_negligible, fineness)))

    def lower_table(self, detail: Detail) -> LossTable:
        return self._directed(self.removal_table(detail))

    def for_many_orders(self) -> Pair:
        return dataclasses.replace(self, made=self.removal_table(Detail()))

    def renyi(self, t: Array) -> Array:
        table = self.loss_table() if self.made is None else self._directed(self.made)
        table = table.broadcast(np.shape(t))
        t = t + xp.zeros(table.infinite.shape)
        higher = stop_gradient(t + (1 + t) * leading(_HIGHER_ORDERS, t.ndim))
        bounds = self.renyi_envelope(xp.concatenate([t[None], higher]))
        log_rest = stop_gradient(_log_tail_excess(t, table, higher, higher * bounds[1:]))
        # A divergence is least at a loss of 0, so losses are rounded away from there.
        table = table._replace(loss=table.loss * (1 + FORMULA_ROUNDING))
        found = renyi.of_table(t, table, xp.minimum(log_rest, 1e290))
        return xp.where(found < bounds[0], found, bounds[0])

    def _directed(self, removal: LossTable) -> LossTable:
        return removal.swapped() if self.adding else removal


def _log_tail_excess(t: Array, table: LossTable, higher: Array, log_moments: Array) -> Array:
    """Bound the log of what a table's cut tails add to `renyi.of_table`'s X.

    X = (1 + t) · ∫ e^(tε) · δ(ε) + e^(-(1 + t)ε) · δ′(ε) dε over ε > 0, where δ′ is the swapped
    pair's. A cut mass m adds at most m to δ, and by Markov's inequality at most e^(-sε) · E[e^(sL)]
    at each of the ``higher`` orders s. The two bounds meet at the loss ``end``.
    """
    log_cut = xp.log(xp.maximum(table.infinite, SMALLEST))
    end = xp.maximum((log_moments - log_cut) / higher, 0.0) * (1 + LOGARITHM_ROUNDING)
    logs = xp.log1p(t) + log_cut + t * end + xp.log(end + 1 / (higher - t))
    least = xp.where(xp.isnan(logs), xp.inf, logs).min(0)
    return xp.logaddexp(least, xp.log(table.infinite + table.infinite_swapped + SMALLEST))
