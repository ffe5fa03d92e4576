"""Standard normal noise whose shift is random: P = Σ w_j · N(m_j), with every m_j 0 or more.

Q is N(0), or where records are replaced the mirror image of P. Either way the loss rises with the
output x. So cells of x are ranges of the loss, and connect-the-dots needs no root: each cell's
probability is split between the losses at its two edges.
"""

import math

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from r2dpjax.numerics.mills import LOG_ROOT_TWO_PI
from r2dpjax.numerics.quadrature import gauss_legendre, leading
from r2dpjax.numerics.special import expm1
from r2dpjax.pairs.base import TABLE_DOTS, Pair
from r2dpjax.pairs.batches.tabulated import TabulatedPair
from r2dpjax.pairs.inscribed import inscribed
from r2dpjax.pairs.pieces import Detail
from r2dpjax.pairs.rounding import FEW_ULPS, FORMULA_ROUNDING, LOGARITHM_ROUNDING, SMALLEST
from r2dpjax.pairs.table import LossTable, log_or_minus_inf
from r2dpjax.runtime.arrays import on_numpy, stop_gradient, xp
from r2dpjax.runtime.derivatives import nan_derivative
from r2dpjax.runtime.types import Shape

MOST_PARTS = 1025

_NODES = 5
_RULE_ERROR = 1e-12
"""Gauss's rule on `_NODES` points has a relative error below this times v^10, where the integrand's
logarithm changes by v across the cell."""

_WIDEST_CELL = 0.5
"""Wider cells, which take shifts of hundreds of standard deviations, defeat the rule."""

_FLAT = 1e-10
"""A cell whose losses differ by a smaller share is halved, as its true shares would be noise."""


class NormalMixturePair(TabulatedPair):
    """The shift is ``shifts[..., j]`` with the probability e^``log_weights[..., j]``."""

    shifts: Float[Array, "... parts"]
    log_weights: Float[Array, "... parts"]
    mirrored: bool = eqx.field(static=True)

    @property
    def has_coarse_table(self) -> bool:  # type: ignore[override]
        return self.shifts.shape[-1] <= 16

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(self.shifts.shape, self.log_weights.shape)[:-1]

    def swapped(self) -> Pair:
        return self if self.mirrored else super().swapped()

    def largest_loss(self) -> Array:
        return xp.where(self._widest() > 0, xp.inf, 0.0)

    def zcdp_bound(self) -> Array:
        distance = (2 if self.mirrored else 1) * self._widest()
        return xp.where(distance > 0, xp.maximum((1 + FEW_ULPS) * distance**2 / 2, SMALLEST), 0.0)

    def renyi_envelope(self, t: Array) -> Array:
        """Use Jensen's inequality on the mixture under Q, and Minkowski's on that under P."""
        s, weights = xp.maximum(t, 1.0), xp.exp(self.log_weights)  # a divergence rises with t
        mean, square = ((weights * self.shifts**power).sum(-1) for power in (1, 2))
        if self.adding:
            bound = (square + s * mean**2) / 2
        else:
            order, pull = (1 + s)[..., None], (self.mirrored * s / (1 + s) * mean)[..., None]
            norms = (order * (self.shifts + pull) ** 2 - self.shifts**2) / 2
            total = xp.logsumexp(self.log_weights + norms, axis=-1) + 10 * LOGARITHM_ROUNDING
            bound = self.mirrored * square / 2 + (1 + s) / s * total
        return (1 + 10 * LOGARITHM_ROUNDING) * xp.fmin(bound, (1 + t) * self.zcdp_bound())

    def removal_table(self, detail: Detail) -> LossTable:
        parts = self.shifts.shape[-1]
        cells = int(2 * TABLE_DOTS * (detail.fineness if parts <= 64 else 1))  # to limit memory
        depth = xp.sqrt(-2 * detail.log_negligible)
        top, cut = stop_gradient(self._reach(detail))
        bottom = -top if self.mirrored else xp.zeros_like(top) - depth
        width = (top - bottom) / cells
        usable = width <= _WIDEST_CELL
        width = xp.where(usable, width, _WIDEST_CELL)
        steps = leading(np.arange(cells + 1.0), top.ndim)
        edges = (steps - cells // 2) * width if self.mirrored else bottom + steps * width

        loss, weight = self._split_cells(edges, width)
        rounding = _RULE_ERROR * ((depth + 1) * width) ** 10 + FEW_ULPS * (
            top**2 + 100 + 10 * parts
        )
        log_weight = log_or_minus_inf(xp.where(usable, weight, 0.0)) + xp.where(usable, rounding, 0)
        cut = xp.where(self._widest() > 0, xp.where(usable, cut, 1.0), 0.0)
        table = LossTable.of(loss, log_weight, (cut, cut), cuts_tails=True)
        if detail.from_below:
            table = table._replace(log_weight=table.log_weight - 2 * xp.where(usable, rounding, 0))
            return inscribed(table, (0.0, 0.0))
        return table._replace(spacing=xp.diff(loss, axis=0, append=loss[-1:]))

    def _widest(self) -> Array:
        return xp.where(self.log_weights > -xp.inf, self.shifts, 0.0).max(-1)

    def _reach(self, detail: Detail) -> tuple[Array, Array]:
        """Return the last output that matters, and a bound on the probability of both tails."""
        room = xp.maximum(self.log_weights - detail.log_negligible, -1e3)
        # A part fades out as it becomes negligible, which keeps ε continuous.
        ends = (self.shifts + xp.sqrt(2 * xp.maximum(room, 0.0))) * xp.clip(1 + room / 5, 0.0, 1.0)
        top = xp.maximum(ends.max(-1), xp.sqrt(-2 * detail.log_negligible))
        beyond = xp.maximum(top[..., None] - self.shifts, 0.0)
        cut = xp.exp(self.log_weights - beyond**2 / 2).sum(-1) + xp.exp(detail.log_negligible)
        return top, xp.maximum(cut, SMALLEST)

    def _log_ratio(self, x: Array) -> Array:
        """Return the log of P's density over N(0)'s, with relative accuracy near 0."""
        exponents = self.shifts * (x[..., None] - self.shifts / 2)
        logs = self.log_weights + exponents
        peak = stop_gradient(logs.max(-1))
        terms = xp.exp(logs - peak[..., None])
        far = peak + xp.log(terms.sum(-1))
        near = xp.abs(far) < 0.1
        # w · (e^y - 1) is taken from whichever of w · e^y and w is larger.
        scaled = terms * xp.exp(xp.where(near, peak, 0.0))[..., None]
        larger = xp.where(exponents > 0, -scaled, xp.exp(self.log_weights))
        change = (larger * expm1(xp.where(exponents > 0, -exponents, exponents))).sum(-1)
        return xp.where(near, xp.log1p(xp.where(near, change, 0.0)), far)

    def _log_ratios(self, x: Array) -> tuple[Array, Array]:
        """Return `_log_ratio` for P and for Q, on points that are their own mirror image."""
        own = self._log_ratio(x)
        return own, own[::-1] if self.mirrored else xp.zeros_like(own)

    def _split_cells(self, edges: Array, width: Array) -> tuple[Array, Array]:
        """Return the loss at each edge, and its weight as a `LossTable` has it."""
        nodes, rule = (leading(x, width.ndim) for x in gauss_legendre(_NODES))
        x = edges[:-1, None] + width * nodes
        log_p, log_q = (y.reshape(x.shape) for y in self._log_ratios(x.reshape(-1, *width.shape)))
        loss = xp.subtract(*self._log_ratios(edges))

        # A cell is integrated under the input that makes it likelier, where it is smooth.
        low, high = loss[:-1], loss[1:]
        rising = low + high > 0
        inner, outer = xp.where(rising, low, -high), xp.where(rising, high, -low)
        inside = xp.where(rising[:, None], log_p - log_q, log_q - log_p)
        log_density = xp.where(rising[:, None], log_p, log_q) - x * x / 2 - LOG_ROOT_TWO_PI
        mass = width * rule * xp.exp(log_density)
        splits = outer - inner > _FLAT * xp.abs(outer) + SMALLEST
        whole = expm1(xp.where(splits, inner - outer, -1.0))
        share = xp.clip(expm1(xp.minimum(inner[:, None] - inside, 0.0)) / whole[:, None], 0.0, 1.0)
        share = xp.where(splits[:, None], share, 0.5)
        outward, inward = (mass * share).sum(1), (mass * (1 - share)).sum(1)
        inward = inward * xp.exp(xp.clip(-inner, 0.0, 600.0))  # in the one cell that spans loss 0

        none = xp.zeros_like(loss[:1])
        from_below = xp.concatenate([none, xp.where(rising, outward, inward)])
        from_above = xp.concatenate([xp.where(rising, inward, outward), none])
        return loss, (from_below + from_above) * (1 + FORMULA_ROUNDING)


def binomial_pair(shift: Array, q: Array, records: int, *, mirrored: bool) -> Pair:
    """Return the pair of so many ``records``, which are each sampled with the probability ``q``.

    For a group that is replaced, see Schuchardt, Stoian, Kosmala and Günnemann, arXiv 2403.04867.
    """
    ends = (q == 0) | (q == 1)
    taken, q = np.arange(records + 1.0), xp.asarray(q)[..., None]
    inner = xp.where(ends[..., None], 0.5, q)
    log_choose = np.array([math.log(math.comb(records, j)) for j in range(records + 1)])
    logs = log_choose + taken * xp.log(inner) + (records - taken) * xp.log1p(-inner)
    logs = xp.where(ends[..., None], xp.where(taken == records * q, 0.0, -xp.inf), logs)
    shifts = xp.asarray(shift)[..., None] * taken
    if not on_numpy():  # at the ends, the parts that q would bring in are missing
        shifts = shifts * nan_derivative(q, ends[..., None])
    return NormalMixturePair(shifts, logs, mirrored)
