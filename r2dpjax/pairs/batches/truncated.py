"""The pair of Poisson batches that are cut to a largest size: Ganesh, arXiv 2508.15089.

Whether the other records fill the batch does not depend on the record in question, so it can be
made public. If they do not, the step is plain Poisson sampling. If they do, the record can only
enter by pushing another out.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from jax import Array

from r2dpjax.numerics.quadrature import gauss_legendre, leading
from r2dpjax.numerics.special import amplified, log_exprel
from r2dpjax.pairs import renyi
from r2dpjax.pairs.base import Pair
from r2dpjax.pairs.pieces import Detail
from r2dpjax.pairs.rounding import FEW_ULPS, LOGARITHM_ROUNDING, SMALLEST
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable, log_or_minus_inf
from r2dpjax.runtime.arrays import stop_gradient, xp
from r2dpjax.runtime.types import Numeric, Shape

_EDGES = np.sinh(np.linspace(-5.2, 5.2, 41))
"""Panel edges in units of the integrand's width. At the ends even an exponential tail is 1e-39."""

_RULE_ERROR = 1e-8
"""Bounds the relative error of the quadrature, rounding at 10¹² records included."""


def overflow(q: Array, size: Array, most: Array) -> tuple[Array, Array, Array]:
    """Bound the chances that the others fill the batch, that they do not, and that it then enters.

    With X ~ Beta(most, size - most), the first is P(Binomial(size - 1, q) >= most) = P(X < q). The
    last is P(Binomial(size, q) > most) · most/size over the first, which is E[X | X < q]. All are
    ratios of integrals over the logit of X, so no large Gamma functions cancel.
    """
    q, size, most = xp.broadcast_arrays(q, size, most)
    never, always = (most >= size) | (q == 0), q == 1
    ends = never | always
    n, mode = xp.where(ends, 2.0, size), xp.where(ends, 0.5, most / size)
    rate = xp.where(ends, 0.5, q)
    limit = xp.log(rate / mode) - xp.log1p(-rate) + xp.log1p(-mode)  # logits count from the mode
    width = stop_gradient(1 / xp.sqrt(n * mode * (1 - mode)))
    local = 1 / stop_gradient(1 / width + n * xp.abs(rate - mode))
    grid = leading(_EDGES, q.ndim)
    edges = xp.sort(xp.concatenate([width * grid, limit + local * grid]), axis=0)
    nodes, rule = (leading(x, q.ndim) for x in gauss_legendre(12))
    start, length = edges[:-1, None], xp.diff(edges, axis=0)[:, None]
    logit = start + length * nodes
    growth = amplified(logit, mode)
    mass = length * rule * xp.exp(n * (mode * logit - growth))
    below = xp.where(logit < limit, mass, 0.0)

    total = mass.sum((0, 1))
    full, free = below.sum((0, 1)) / total, (mass - below).sum((0, 1)) / total
    visible = full > 1e-290
    entering = (below * mode * xp.exp(logit - growth)).sum((0, 1)) / total
    entering = xp.where(visible, entering / xp.where(visible, full, 1.0), rate)
    doubt = _RULE_ERROR * xp.minimum(full, free) + SMALLEST
    full = xp.where(ends, 1.0 * ~never, full + doubt)
    free = xp.where(ends, 1.0 * never, free * (1 + FEW_ULPS) + doubt)
    entering = xp.where(ends, most / size, entering) * (1 + _RULE_ERROR)
    return full, free, xp.where(never, 0.0, xp.minimum(entering, 1.0))


class PublicChoicePair(Pair):
    """A public coin picks one of the ``choices``, with the ``chances``. No loss is infinite."""

    choices: tuple[Pair, ...]
    chances: tuple[Array, ...]

    has_tight_delta: ClassVar[bool] = False
    has_wide_renyi: ClassVar[bool] = True
    has_tight_table: ClassVar[bool] = True
    has_costly_renyi: ClassVar[bool] = True
    has_coarse_table: ClassVar[bool] = True

    @property
    def batch_shape(self) -> Shape:
        shapes = [pair.batch_shape for pair in self.choices]
        return np.broadcast_shapes(*shapes, *map(np.shape, self.chances))

    def swapped(self) -> Pair:
        others = tuple(pair.swapped() for pair in self.choices)
        same = all(other is pair for other, pair in zip(others, self.choices, strict=True))
        return self if same else dataclasses.replace(self, choices=others)

    def largest_loss(self) -> Array:
        return self._largest(lambda pair: pair.largest_loss())

    def zcdp_bound(self) -> Array:
        return self._largest(lambda pair: pair.zcdp_bound())

    def infinite_mass(self) -> Numeric:
        return 0.0

    def delta(self, epsilon: Array) -> Array:
        return self.loss_table().delta(epsilon)

    def renyi(self, t: Array) -> Array:
        logs = []
        for pair, chance in zip(self.choices, self.chances, strict=True):
            own = xp.clip(pair.renyi(t), SMALLEST, 1e280)
            logs.append(log_or_minus_inf(chance) + xp.log(own) + log_exprel(t * own))
        log_excess = xp.logsumexp(xp.stack(xp.broadcast_arrays(*logs)), axis=0)
        found = (1 + LOGARITHM_ROUNDING) * renyi.from_log_excess(t, log_excess)
        return xp.where(found < 1e279, found, xp.inf)

    def for_many_orders(self) -> Pair:
        return dataclasses.replace(self, choices=tuple(x.for_many_orders() for x in self.choices))

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE, fineness: int = 1) -> LossTable:
        return self._side_by_side(Detail(log_negligible, fineness))

    def lower_table(self, detail: Detail) -> LossTable:
        return self._side_by_side(detail)

    def _largest(self, cost: Callable[[Pair], Array]) -> Array:
        each = zip(self.choices, self.chances, strict=True)
        costs = (xp.where(chance > 0, cost(pair), 0.0) for pair, chance in each)
        return xp.stack(xp.broadcast_arrays(*costs)).max(0)

    def _side_by_side(self, detail: Detail) -> LossTable:
        tables = [pair.detailed_table(detail).broadcast(self.batch_shape) for pair in self.choices]
        each = list(zip(tables, self.chances, strict=True))
        # A choice that is hardly ever made must not decide how much the accountant smooths.
        spacings = [table.spacing * xp.minimum(chance**0.25 * 2, 1.0) for table, chance in each]
        return LossTable(
            xp.concatenate([table.loss for table in tables]),
            xp.concatenate([x.log_weight + log_or_minus_inf(chance) for x, chance in each]),
            xp.asarray(sum(x.infinite * chance for x, chance in each)),
            xp.asarray(sum(x.infinite_swapped * chance for x, chance in each)),
            stop_gradient(xp.concatenate(spacings)),
            cuts_tails=True,
        )
