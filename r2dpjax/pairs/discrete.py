"""Two distributions on finitely many outputs."""

from typing import ClassVar

import numpy as np
from jax import Array

from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.special import expm1
from r2dpjax.pairs import renyi
from r2dpjax.pairs.base import Pair
from r2dpjax.pairs.rounding import FEW_ULPS, FORMULA_ROUNDING
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable, log_or_minus_inf
from r2dpjax.runtime.arrays import (
    stop_gradient,
    xp,
)
from r2dpjax.runtime.checks import as_real, nan_unless
from r2dpjax.runtime.types import ArrayLike, Numeric

_SUM_TOLERANCE = 1e-12
"""Rounding moves a sum of thousands of probabilities less than this. More is a missing output."""


class DiscretePair(Pair):
    """The `Pair` in which output i has probability ``p[i]`` with a record and ``q[i]`` without.

    An output that only one input can give is an infinite loss. Every result is NaN if a
    probability is negative, or if either list does not add up to 1 within 1e-12.

    Args:
        p: The probabilities with the record. Outputs run along the last axis, and the other axes
            make a batch.
        q: The probabilities of the same outputs without the record.

    Raises:
        ValueError: If the last axes of ``p`` and ``q`` differ in length, or are missing.

    Examples:
        >>> pair = DiscretePair([0.1, 0.6, 0.3], [0.0, 0.3, 0.7])
        >>> print(pair.infinite_mass().round(6), pair.delta(0.0).round(6))
        0.1 0.4
    """

    p: Array
    q: Array

    table_kind: ClassVar = "listed"

    def __init__(self, p: ArrayLike, q: ArrayLike) -> None:
        self.p, self.q = as_real("p", p), as_real("q", q)
        if not self.p.ndim or self.p.shape[-1:] != self.q.shape[-1:]:
            raise ValueError(
                "p and q must list the same outputs along their last axis, got shapes "
                f"{self.p.shape} and {self.q.shape}"
            )

    def swapped(self) -> Pair:
        return DiscretePair(self.q, self.p)

    def largest_loss(self) -> Array:
        return xp.maximum(self._finite_losses(0)[0].max(0), 0.0)

    def infinite_mass(self) -> Array:
        p, q = self._tables(0)
        terms = xp.where(q > 0, 0.0 * q, p)
        # A single term is exact, so that a mechanism meets the very δ that it was built for.
        return terms.sum(0) * (1 + FEW_ULPS * xp.maximum((terms > 0).sum(0) - 1, 0))

    def delta(self, epsilon: Array) -> Array:
        loss, mass = self._finite_losses(np.ndim(epsilon))
        finite = (mass * -expm1(xp.minimum(epsilon - loss, 0.0))).sum(0)
        return (1 + FORMULA_ROUNDING) * (finite + self.infinite_mass())

    def renyi(self, t: Array) -> Array:
        return renyi.of_table(t, self.loss_table())

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE, fineness: int = 1) -> LossTable:
        loss, mass = self._finite_losses(0, outward=True)
        log_mass = log_or_minus_inf(mass)
        # Raising the weight by more than the loss was moved keeps both probabilities rounded up.
        size = 1 + abs(loss) - 2 * xp.where(mass > 0, log_mass, 0.0)
        log_weight = log_mass - xp.where(loss < 0, loss, 0.0) + stop_gradient(3 * FEW_ULPS * size)
        infinite = self.infinite_mass(), self.swapped().infinite_mass()
        return LossTable.of(loss, log_weight, infinite)

    def _tables(self, ndim: int) -> tuple[Array, Array]:
        """Return p and q with the outputs first, before at least ``ndim`` other axes."""
        tables = xp.stack(xp.broadcast_arrays(self.p, self.q))
        valid = (tables >= 0).all((0, -1)) & (abs(tables.sum(-1) - 1) < _SUM_TOLERANCE).all(0)
        p, q = (nan_unless(xp.moveaxis(table, -1, 0), valid) for table in tables)
        return leading(p, max(ndim, p.ndim - 1)), leading(q, max(ndim, p.ndim - 1))

    def _finite_losses(self, ndim: int, outward: bool = False) -> tuple[Array, Array]:
        """Return the losses and their masses, which are both 0 at the other outputs.

        The losses are rounded up, or if ``outward`` away from 0, where `renyi.of_table` is least.
        """
        p, q = self._tables(ndim)
        one_sided = (p == 0) | (q == 0)
        log_p, log_q = (xp.log(xp.where(one_sided, 1.0, x)) for x in (p, q))
        allowance = FEW_ULPS * (1 + abs(log_p) + abs(log_q))
        allowance = xp.where(outward & (log_p < log_q), -allowance, allowance)
        loss = log_p - log_q + stop_gradient(xp.where(one_sided, 0.0, allowance))
        return loss, xp.where(one_sided, 0.0, p)
