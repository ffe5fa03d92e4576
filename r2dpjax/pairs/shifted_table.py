"""Noise on cells, and the same noise moved by any number of cells up to a limit.

A table need not be unimodal, so a small shift can reveal more than a large one. Each cost is the
largest over the shifts. For δ that is again a privacy profile, whose pair dominates them all.

Where the density is flat on each cell, δ and the Rényi moments are linear in the shift between
two whole numbers of cells. So whole shifts cover the others.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import logsumexp

from r2dpjax.numerics.cell_table import CellTable
from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.special import expm1
from r2dpjax.pairs import renyi
from r2dpjax.pairs.atoms import Entries
from r2dpjax.pairs.base import SymmetricPair, as_entries
from r2dpjax.pairs.profile import STEEPEST
from r2dpjax.pairs.rounding import FEW_ULPS, LOGARITHM_ROUNDING
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable, either
from r2dpjax.runtime.derivatives import zero_with_derivatives_of
from r2dpjax.runtime.tracing import frozen
from r2dpjax.runtime.types import Numeric, Shape


def most_shifts(length: int) -> int:
    """Return by how many cells a table of this length can be moved."""
    return min(max(length, 64), 1024)


class ShiftedTablePair(SymmetricPair):
    """Covers each move of ``table`` by 1 to ``shifts`` cells, which is at most `most_shifts`."""

    table: CellTable
    shifts: Array

    @property
    def batch_shape(self) -> Shape:
        return jnp.broadcast_shapes(self.table.batch_shape, jnp.shape(self.shifts))

    def largest_loss(self) -> Array:
        return self._worst(lambda loss, _, __: loss.max(0), jnp.zeros(()))

    def delta(self, epsilon: Array) -> Array:
        def delta(loss: Array, log_mass: Array, epsilon: Array) -> Array:
            # As a product, this needs no exponential for each pair of a cell and an ε.
            ratio = jnp.exp(jnp.minimum(epsilon, STEEPEST)) * ((1 - FEW_ULPS) * jnp.exp(-loss))
            return (jnp.exp(log_mass) * jnp.where(ratio < 1, 1 - ratio, 0.0)).sum(0)

        return self._worst(delta, jnp.asarray(epsilon))

    def renyi(self, t: Array) -> Array:
        def log_excess(loss: Array, log_mass: Array, t: Array) -> Array:
            some = jnp.where(loss > 0, loss, 1.0)
            logs = log_mass + t * some + renyi.log_weight(t, some)
            return logsumexp(jnp.where(loss > 0, logs, -jnp.inf), axis=0)

        return (1 + LOGARITHM_ROUNDING) * renyi.from_log_excess(t, self._worst(log_excess, t))

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE) -> LossTable:
        """List the largest shift's own losses, where that shift is known to be the worst."""
        unimodal = (jnp.diff(self.table.log_weights) <= 0).all(-1)
        dots = super().loss_table(log_negligible)
        return either(unimodal | (self.shifts == 1), self.largest_shift_table(), dots)

    def largest_shift_table(self) -> LossTable:
        """Return the losses of the largest shift alone."""
        return LossTable.mirrored(*self._losses(self.shifts, len(self.batch_shape)))

    def loss_distribution(self, log_negligible: float) -> Entries:
        return as_entries(self.loss_table(log_negligible))

    def _losses(self, shift: Array, ndim: int) -> tuple[Array, Array]:
        """Return the losses of 0 or more and their log-probabilities, along a first axis.

        Each entry stands for a cell, the one ``shift`` further out, and their mirror images. The
        last stands for the whole tail, where the loss is the same throughout.
        """
        table = self.table
        signed = leading(np.arange(-1.0 - most_shifts(table.length) // 2, table.length), ndim)
        inner, outer = jnp.where(signed < 0, table.centred - 1 - signed, signed), signed + shift
        listed, tail = table.fall(inner, jnp.maximum(outer, inner))
        loss = jnp.abs(listed + tail) + stop_gradient(FEW_ULPS * (jnp.abs(listed) + tail))
        log_mass = jnp.maximum(table.log_probability(inner), table.log_probability(outer))
        log_mass -= jnp.where(signed == table.length - 1, jnp.log(-expm1(-table.decay)), 0.0)
        # The table's total, and each sum over these entries, round once for each term.
        log_mass += stop_gradient(FEW_ULPS * (jnp.abs(log_mass) + len(signed) / 4 + 50))
        log_mass -= (inner == outer) * jnp.log(2.0)  # its own mirror image
        return loss, jnp.where(inner <= outer, log_mass, -jnp.inf)

    def _worst(self, cost: Callable[[Array, Array, Array], Array], argument: Array) -> Array:
        """Return the largest ``cost(losses, log-probabilities, argument)`` over the shifts."""
        shape = jnp.broadcast_shapes(self.batch_shape, jnp.shape(argument))
        fixed, given = frozen((self, argument))

        def compare(shift: int, worst: tuple[Array, Array]) -> tuple[Array, Array]:
            now = jnp.minimum(1.0 * shift, fixed.shifts)
            found = cost(*fixed._losses(now, len(shape)), given)
            return jnp.maximum(found, worst[0]), jnp.where(found > worst[0], now, worst[1])

        limit = most_shifts(self.table.length)
        allowed = self.shifts <= limit
        last = jnp.where(allowed, fixed.shifts, 1).max(initial=1).astype(int)
        first = jnp.full(shape, -jnp.inf), jnp.ones(shape)
        value, shift = jax.lax.fori_loop(1, last + 1, compare, first)
        moving = zero_with_derivatives_of(cost(*self._losses(shift, len(shape)), argument))
        return jnp.where(allowed, value + moving, jnp.nan)
