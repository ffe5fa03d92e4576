"""Noise on cells, and the same noise moved by any number of cells up to a limit.

A table need not be unimodal, so a small shift can reveal more than a large one. Each cost is the
largest over the shifts. For δ that is again a privacy profile, whose pair dominates them all.

Where the density is flat on each cell, δ and the Rényi moments are linear in the shift between
two whole numbers of cells. So whole shifts cover the others.
"""

import functools
from collections.abc import Callable

import numpy as np
from jax import Array

from r2dpjax.numerics.cell_table import CellTable
from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.special import expm1
from r2dpjax.pairs import renyi
from r2dpjax.pairs.base import STEEPEST, SymmetricPair
from r2dpjax.pairs.pieces import Detail
from r2dpjax.pairs.rounding import FEW_ULPS, LOGARITHM_ROUNDING, SMALLEST
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable, either
from r2dpjax.runtime.arrays import (
    fori_loop,
    on_numpy,
    stop_gradient,
    xp,
)
from r2dpjax.runtime.derivatives import zero_with_derivatives_of
from r2dpjax.runtime.tracing import frozen
from r2dpjax.runtime.types import Numeric, Shape

_SORTED_LOSSES = 30.0
"""Up to this loss, all the probabilities under Q that underflow add less than `SMALLEST` to δ."""


def most_shifts(length: int) -> int:
    """Return by how many cells a table of this length can be moved."""
    return min(max(length, 64), 1024)


def _delta_by_sorting(loss: Array, log_mass: Array, epsilon: Array) -> Array:
    """Return δ of one table at any number of ε, from running sums down its losses.

    With Q_k the probability under Q of the k highest losses, δ rises by Q_k times the fall of e^ε
    until ε reaches the next loss. NumPy would hold every pair of a loss and an ε in memory.
    """
    order = np.argsort(-loss)
    ratio, mass = np.append(np.exp(loss[order]), 0.0), np.exp(log_mass[order])
    under_q = np.cumsum(mass / ratio[:-1])
    at_losses = np.append(0.0, np.cumsum(under_q * -np.diff(ratio)))
    threshold = np.exp(epsilon) * (1 - FEW_ULPS)
    last = np.maximum(np.searchsorted(-ratio, -threshold) - 1, 0)
    found = at_losses[last] + under_q[last] * np.maximum(ratio[last] - threshold, 0.0)
    return found + SMALLEST  # for what underflows under Q


class ShiftedTablePair(SymmetricPair):
    """Covers each move of ``table`` by 1 to ``shifts`` cells, which is at most `most_shifts`."""

    table: CellTable
    shifts: Array

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(self.table.batch_shape, np.shape(self.shifts))

    def largest_loss(self) -> Array:
        return self._worst(lambda loss, _, __: loss.max(0), xp.zeros(()))

    def delta(self, epsilon: Array) -> Array:
        def delta(loss: Array, log_mass: Array, epsilon: Array) -> Array:
            if on_numpy() and not self.batch_shape and loss.max() < _SORTED_LOSSES:
                return _delta_by_sorting(loss.ravel(), log_mass.ravel(), epsilon)
            # As a product, this needs no exponential for each pair of a cell and an ε.
            ratio = xp.exp(xp.minimum(epsilon, STEEPEST)) * ((1 - FEW_ULPS) * xp.exp(-loss))
            return (xp.exp(log_mass) * xp.where(ratio < 1, 1 - ratio, 0.0)).sum(0)

        return self._worst(delta, xp.asarray(epsilon))

    def renyi(self, t: Array) -> Array:
        def log_excess(loss: Array, log_mass: Array, t: Array) -> Array:
            some = xp.where(loss > 0, loss, 1.0)
            logs = log_mass + t * some + renyi.log_weight(t, some)
            return xp.logsumexp(xp.where(loss > 0, logs, -xp.inf), axis=0)

        return (1 + LOGARITHM_ROUNDING) * renyi.from_log_excess(t, self._worst(log_excess, t))

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE, fineness: int = 1) -> LossTable:
        """List the largest shift's own losses, where that shift is known to be the worst."""
        unimodal = (xp.diff(self.table.log_weights) <= 0).all(-1)
        dots = functools.partial(super().loss_table, log_negligible, fineness)
        return either(unimodal | (self.shifts == 1), self.largest_shift_table, dots)

    def lower_table(self, detail: Detail) -> LossTable:
        return self.largest_shift_table()

    def largest_shift_table(self) -> LossTable:
        """Return the losses of the largest shift alone."""
        return LossTable.mirrored(*self._losses(self.shifts, len(self.batch_shape)))

    def _losses(self, shift: Array, ndim: int) -> tuple[Array, Array]:
        """Return the losses of 0 or more and their log-probabilities, along a first axis.

        Each entry stands for a cell, the one ``shift`` further out, and their mirror images. The
        last stands for the whole tail, where the loss is the same throughout.
        """
        table = self.table
        signed = leading(np.arange(-1.0 - most_shifts(table.length) // 2, table.length), ndim)
        inner, outer = xp.where(signed < 0, table.centred - 1 - signed, signed), signed + shift
        listed, tail = table.fall(inner, xp.maximum(outer, inner))
        loss = xp.abs(listed + tail) + stop_gradient(FEW_ULPS * (xp.abs(listed) + tail))
        log_mass = xp.maximum(table.log_probability(inner), table.log_probability(outer))
        log_mass = log_mass - xp.where(
            signed == table.length - 1, xp.log(-expm1(-table.decay)), 0.0
        )
        # The table's total, and each sum over these entries, round once for each term.
        log_mass = log_mass + stop_gradient(FEW_ULPS * (xp.abs(log_mass) + len(signed) / 4 + 50))
        log_mass = log_mass - (inner == outer) * xp.log(2.0)
        return loss, xp.where(inner <= outer, log_mass, -xp.inf)

    def _worst(self, cost: Callable[[Array, Array, Array], Array], argument: Array) -> Array:
        """Return the largest ``cost(losses, log-probabilities, argument)`` over the shifts."""
        shape = np.broadcast_shapes(self.batch_shape, np.shape(argument))
        fixed, given = frozen((self, argument))

        def compare(shift: int, worst: tuple[Array, Array]) -> tuple[Array, Array]:
            now = xp.minimum(1.0 * shift, fixed.shifts)
            found = cost(*fixed._losses(now, len(shape)), given)
            return xp.maximum(found, worst[0]), xp.where(found > worst[0], now, worst[1])

        limit = most_shifts(self.table.length)
        allowed = self.shifts <= limit
        last = xp.where(allowed, fixed.shifts, 1).max(initial=1).astype(int)
        first = xp.full(shape, -xp.inf), xp.ones(shape)
        value, shift = fori_loop(1, last + 1, compare, first)
        if not on_numpy():
            value = value + zero_with_derivatives_of(
                cost(*self._losses(shift, len(shape)), argument)
            )
        return xp.where(allowed, value, xp.nan)
