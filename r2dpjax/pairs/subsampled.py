"""The pair of a mechanism that sees each record with some probability.

Sampling with probability q turns (P, Q) into ((1 - q) · Q + q · P, Q), for removing a record. Its
swap is the pair for adding one. A loss ℓ becomes log(1 - q + q · e^ℓ), and Q stays as it is.
"""

import dataclasses
import functools
import math
from fractions import Fraction
from typing import ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from r2dpjax.numerics.discrete_normal import log_total
from r2dpjax.numerics.mills import LOG_ROOT_TWO_PI
from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.special import amplified, expm1, log_exprel
from r2dpjax.pairs import renyi
from r2dpjax.pairs.base import Pair, directed_delta, directed_epsilon
from r2dpjax.pairs.discrete_gaussian import DiscreteGaussianPair
from r2dpjax.pairs.gaussian import GaussianPair
from r2dpjax.pairs.pieces import Detail
from r2dpjax.pairs.rounding import FEW_ULPS, FORMULA_ROUNDING, LOGARITHM_ROUNDING, SMALLEST
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable, log_or_minus_inf
from r2dpjax.runtime.arrays import (
    cond,
    stop_gradient,
    xp,
)
from r2dpjax.runtime.types import Numeric, Shape

LEAST_PROBABILITY = 1e-100
"""Below this, other than at 0, the square of a loss could underflow."""

_NODES, _INTEGERS = 512, 2048
_REACH = 11.0
"""The trapezoid rule goes this many standard deviations past the integrand's peaks."""

_WIDEST_STEP = 0.6
"""The integrand has poles at π/shift off the real line. At a step of this much over the shift,
they cost the rule less than `_RULE_ERROR`."""

_RULE_ERROR = 1e-11

_SLICES = 32
"""The losses past a table's end are bounded in this many ranges."""


def _raised(x: Array) -> Array:
    return x + stop_gradient(FORMULA_ROUNDING * xp.abs(x))


def _sampled(table: LossTable, q: Array) -> LossTable:
    """Return the table for removing a record, given the one without sampling."""
    table = table.broadcast(np.shape(q))
    loss = amplified(table.loss, q)
    # P shrinks by the fall of the loss. For a large loss that difference would cancel.
    large = table.loss > 1
    shrunk = q + (1 - q) * xp.exp(-xp.where(large, table.loss, 1.0))
    saved = xp.where(large, -xp.log(shrunk), xp.where(table.loss > 0, table.loss - loss, 0.0))
    log_weight = table.log_weight - saved + stop_gradient(FORMULA_ROUNDING * (saved + large))
    # An output that only Q could give is now possible under both, unless every record is seen.
    certain = q == 1
    lowest = xp.log1p(-xp.where(certain, 0.0, q)) + xp.zeros_like(loss[:1])
    only_q = log_or_minus_inf(xp.where(certain, 0.0, table.infinite_swapped))[None]
    spacing = table.spacing * q * xp.exp(xp.where(large, saved, table.loss - loss))
    return LossTable(
        xp.concatenate([loss, lowest]),
        xp.concatenate([log_weight, only_q]),
        _scaled_mass(q, table.infinite),
        xp.where(certain, table.infinite_swapped, 0.0),
        xp.concatenate([spacing, xp.zeros_like(lowest)]),
        table.cuts_tails,
    )


def _scaled_mass(q: Array, mass: Array) -> Array:
    """Return q · mass, rounded up. A product that XLA flushed to 0 would pass for pure DP."""
    product = xp.where(q == 1, q * mass, xp.maximum(q * mass * (1 + FEW_ULPS), SMALLEST))
    return xp.where(mass == 0, 0.0, product)


class SubsampledPair(Pair):
    """The pair for removing a record, or if ``adding`` for adding one."""

    base: Pair
    probability: Array
    adding: bool = eqx.field(static=True, default=False)
    base_table: LossTable | None = None  # set by `for_many_orders`

    has_wide_renyi: ClassVar[bool] = True

    @property
    def has_tight_delta(self) -> bool:  # type: ignore[override]
        return self.base.has_tight_delta

    @property
    def has_tight_table(self) -> bool:
        return self.base.has_tight_table

    @property
    def has_coarse_table(self) -> bool:  # type: ignore[override]
        return self.base.has_coarse_table

    @property
    def has_costly_renyi(self) -> bool:  # type: ignore[override]
        return self.base.has_costly_renyi

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(self.base.batch_shape, np.shape(self.probability))

    def swapped(self) -> Pair:
        return dataclasses.replace(self, adding=not self.adding)

    def largest_loss(self) -> Array:
        q, own = self._positive(), self._directed_base()
        largest = own.largest_loss()
        unbounded = xp.isinf(largest)
        finite = xp.where(unbounded, 1.0, largest)
        if self.adding:
            certain = q == 1
            ceiling = xp.where(certain, largest, -xp.log1p(-xp.where(certain, 0.0, q)))
            reaches = unbounded | ((own.infinite_mass() > 0) & ~certain)
            loss = xp.where(reaches, ceiling, -amplified(-finite, q))
        else:
            loss = xp.where(unbounded, stop_gradient(largest), amplified(finite, q))
        loss = xp.where((q == 1) | xp.isinf(loss), loss, _raised(loss))
        loss = loss + stop_gradient(xp.where((q == 1) & ~unbounded, finite - loss, 0.0))
        return self._unless_unseen(xp.maximum(loss, SMALLEST))

    def infinite_mass(self) -> Array:
        q, mass = self._positive(), xp.asarray(self._directed_base().infinite_mass())
        sampled = xp.where(q == 1, mass, 0.0) if self.adding else _scaled_mass(q, mass)
        return self._unless_unseen(sampled)

    def delta(self, epsilon: Array) -> Array:
        q, epsilon = self._positive(), -_raised(-xp.asarray(epsilon))
        if self.adding:
            # Only at q = 1 is a larger ε asked for, and there the product is 0.
            lost = (1 - q) * expm1(xp.minimum(epsilon, 40.0)) / q
            lost = xp.minimum(lost, 1 - FEW_ULPS)
            share, unsampled = q * (1 - lost), epsilon - xp.log1p(-lost)
        else:
            small = epsilon < 1
            near = xp.log1p(expm1(xp.where(small, epsilon, 0.0)) / q)
            far = xp.where(small, 1.0, epsilon)
            far = far + (xp.log1p((q - 1) * xp.exp(-far)) - xp.log(q))
            share, unsampled = q, xp.where(small, near, far)
        found = directed_delta(self._directed_base(), -_raised(-unsampled))
        return self._unless_unseen(_raised(share * found))

    def epsilon(self, delta: Array) -> Array:
        if self.adding:
            return super().epsilon(delta)
        q = self._positive()
        unsampled = directed_epsilon(self.base, xp.minimum(delta / q * (1 - FEW_ULPS), 1.0))
        unbounded = xp.isinf(unsampled)
        epsilon = _raised(_raised(amplified(xp.where(unbounded, 1.0, unsampled), q)))
        return xp.where(unbounded, xp.inf, epsilon)

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE, fineness: int = 1) -> LossTable:
        return self._from_table(self.base.loss_table(log_negligible, fineness))

    def lower_table(self, detail: Detail) -> LossTable:
        return self._from_table(self.base.detailed_table(detail))

    def renyi(self, t: Array) -> Array:
        unsampled = self.base.loss_table() if self.base_table is None else self.base_table
        table = self._from_table(unsampled).broadcast(np.shape(t))
        # A divergence is least at a loss of 0, so losses are rounded away from there.
        table = table._replace(loss=table.loss * (1 + FORMULA_ROUNDING))
        if not table.cuts_tails:
            return self._unless_unseen(renyi.of_table(t, table))
        own, t = self._directed_base(), t + xp.zeros(table.infinite.shape)
        plain, higher = own.renyi(xp.stack([t, 2 * t + 1]))
        # The Cauchy-Schwarz inequality bounds what the tails that were cut off can add.
        cut = xp.isinf(own.largest_loss()) | xp.isinf(own.swapped().largest_loss())
        log_cut = xp.log(unsampled.infinite + unsampled.infinite_swapped + SMALLEST)
        log_rest = xp.log(4 * (1 + t)) + log_cut / 2 + (t + 0.5) * higher
        log_rest = xp.minimum(stop_gradient(log_rest), 1e290)
        if self.adding:  # no loss passes -log(1 - q), so the table has left none out
            cut = cut & (self.probability == 1)
        else:
            sharper = functools.partial(self._log_tail_excess, t, unsampled)
            log_rest = xp.fmin(log_rest, cond(cut.any(), sharper, lambda: xp.full(t.shape, xp.inf)))
        found = renyi.of_table(t, table, xp.where(cut, log_rest, -xp.inf))
        return self._least(t, found, plain)

    def _log_tail_excess(self, t: Array, unsampled: LossTable) -> Array:
        """Bound the log of what losses past the table's end add to `renyi.of_table`'s X.

        X is E_Q[f(r)] for the sampled likelihood ratio r and a convex f <= r^(1 + s)/s, where s is
        t or more. The base loss ℓ past the table's end T is cut into slices. log r is convex in ℓ,
        so on a slice r^(1 + s) <= c · e^(bℓ) if that holds at both ends, and
        E_Q[e^(bℓ)] = e^((b - 1) · renyi(b - 1)) for the base pair. The chord's slope b is tight
        near the integrand's peak, and a steeper one far out in the tail.
        """
        q, s = self._positive(), xp.maximum(t, 1e-3)
        end = xp.where(unsampled.log_weight > -xp.inf, unsampled.loss, SMALLEST).max(0)
        end = xp.maximum(end, 1e-100)
        straight = xp.maximum(xp.log(100 * (1 + s) / q), 2 * end)  # from here log r has slope 1
        edges = end * (straight / end) ** leading(np.linspace(0, 1, _SLICES), straight.ndim)
        heights = (1 + s) * amplified(edges, q)
        slopes = xp.diff(heights, axis=0) / xp.diff(edges, axis=0)
        slopes = xp.concatenate([slopes, 1 + s + xp.zeros_like(slopes[:1])])
        # For a normal tail that is cut at `LOG_NEGLIGIBLE`, this is Chernoff's own slope.
        slopes = xp.maximum(slopes, 1 - LOG_NEGLIGIBLE * 2 / end)
        moments = self.base.renyi(slopes - 1)
        unknown = ~(moments < 1e100)
        growth = (slopes - 1) * xp.where(unknown, 0.0, moments)
        logs = heights + growth - slopes * edges
        logs = logs + stop_gradient(LOGARITHM_ROUNDING * (heights + growth + slopes * edges))
        # The table holds the cut mass at infinite loss, where f continued from T in a straight
        # line has a slope below 3 · (1 + s) · r(T)^s/s.
        moved = unsampled.infinite * (1 + FEW_ULPS) - self.base.infinite_mass()
        at_the_end = xp.log(3 * (1 + s) * xp.maximum(q * moved, SMALLEST)) + s * amplified(end, q)
        total = xp.logaddexp(xp.logsumexp(logs, axis=0), at_the_end) - xp.log(s)
        return xp.where(unknown.any(0), xp.inf, total)

    def can_spread(self) -> bool:
        return self.base.can_spread()

    def for_many_orders(self) -> Pair:
        return dataclasses.replace(self, base_table=self.base.loss_table())

    def exact_infinite_mass(self) -> Fraction:
        if self.adding:
            return super().exact_infinite_mass()
        return Fraction(float(self.probability)) * self.base.exact_infinite_mass()

    def zcdp_bound(self) -> Array:
        own = self._directed_base()  # sampling raises no divergence of the same direction
        return self._unless_unseen(xp.minimum(super().zcdp_bound(), own.zcdp_bound()))

    def _from_table(self, unsampled: LossTable) -> LossTable:
        table = _sampled(unsampled, self._positive())
        # Where no record is seen, both inputs get the probabilities that P has here.
        unseen = xp.where(self.probability == 0, table.log_mass, table.log_weight)
        table = table._replace(log_weight=unseen, spacing=self._unless_unseen(table.spacing))
        loss, *infinite = map(
            self._unless_unseen, (table.loss, table.infinite, table.infinite_swapped)
        )
        table = table._replace(loss=loss, infinite=infinite[0], infinite_swapped=infinite[1])
        return table.swapped() if self.adding else table

    def _least(self, t: Array, found: Array, plain: Array) -> Array:
        """Tighten a divergence by what follows from the one without sampling, ``plain``."""
        q, finite = self._positive(), plain < xp.inf
        plain = xp.where(finite, plain, 1.0)
        # When adding, this is convexity. When removing it is Minkowski's inequality, which becomes
        # exact as the order grows. Neither is used if some loss is infinite.
        exponent = (t if self.adding else t / (1 + t)) * plain
        tiny = exponent < 1e-8
        some = xp.where(tiny, 1.0, exponent)
        ratio = xp.where(tiny, q * xp.exp(log_exprel(xp.where(tiny, exponent, 0.0))), 0.0)
        ratio = ratio + xp.where(tiny, 0.0, amplified(some, q) / some)
        bound = (1 + LOGARITHM_ROUNDING) * plain * ratio
        applies = finite & (self._directed_base().infinite_mass() == 0)
        return self._unless_unseen(xp.where(applies & ~(found <= bound), bound, found))

    def _directed_base(self) -> Pair:
        return self.base.swapped() if self.adding else self.base

    def _positive(self) -> Array:
        """Return the probability, with a harmless one in place of 0."""
        return xp.where(self.probability == 0, 0.5, self.probability)

    def _unless_unseen(self, cost: Array) -> Array:
        return xp.where(self.probability == 0, 0.0, cost)


class SubsampledGaussianPair(SubsampledPair):
    """Its Rényi divergence is an integral over one normal variable, by the trapezoid rule.

    Removing a record costs at least as much as adding one at every order, so that serves for
    both: Mironov, Talwar and Zhang, arXiv 1908.10530, as dp_accounting cites and implements it.
    """

    base: GaussianPair

    removal_is_worse: ClassVar[bool] = True

    def for_many_orders(self) -> Pair:
        return self

    def renyi(self, t: Array) -> Array:
        if self.adding:
            return self.swapped().renyi(t)
        q, shift = self._positive(), self.base.shift
        step = stop_gradient((1 + t) * shift + 2 * _REACH) / (_NODES - 1) + xp.zeros_like(q)
        z = step * leading(np.arange(_NODES, dtype=float), step.ndim) - _REACH
        loss = amplified(shift * (z - shift / 2), q) * (1 + FORMULA_ROUNDING)
        log_q = xp.log(step) - z * z / 2 - LOG_ROOT_TWO_PI
        table = LossTable.of(loss, log_q + xp.where(loss > 0, loss, 0.0))
        # No peak is narrower than a standard normal's, which bounds what a long step can miss.
        missed = xp.exp(-2 * (math.pi / step) ** 2) * (8 + step**2) / xp.maximum(t, 1.0)
        found = (1 + _RULE_ERROR) * renyi.of_table(t, table) + missed
        found = xp.where(step * shift <= _WIDEST_STEP, found, xp.inf)
        return self._least(t, found, self.base.renyi(t))


class SubsampledDiscreteGaussianPair(SubsampledPair):
    """Its Rényi divergence for removing a record is a sum over the integers, if those are few."""

    base: DiscreteGaussianPair

    def renyi(self, t: Array) -> Array:
        bound = super().renyi(t)
        if self.adding:
            return bound
        q, sigma, shift = self._positive(), self.base.sigma, self.base.shift
        margin = xp.ceil(stop_gradient(_REACH * sigma)) + 1
        k = leading(np.arange(_INTEGERS, dtype=float), bound.ndim) - margin
        loss = amplified(shift * (k - shift / 2) / sigma / sigma, q) * (1 + FORMULA_ROUNDING)
        log_q = -((k / sigma) ** 2) / 2 - log_total(sigma)
        log_q = log_q + stop_gradient(FORMULA_ROUNDING * (1 - log_q))
        table = LossTable.of(loss, log_q + xp.where(loss > 0, loss, 0.0))
        summed = (1 + _RULE_ERROR) * renyi.of_table(t, table)
        covered = (1 + t) * shift + 2 * margin < _INTEGERS
        return xp.where(covered & (summed < bound), summed, bound)


def subsampled(base: Pair, probability: Array) -> Pair:
    """Return the pair for removing a record that is sampled with this probability."""
    if isinstance(base, SubsampledPair) and not base.adding:  # a sample of a sample
        both = base.probability * probability
        sure = (base.probability == 1) | (probability == 1)
        raised = xp.clip(both * (1 + FEW_ULPS), LEAST_PROBABILITY, 1.0)
        unseen = (base.probability == 0) | (probability == 0)
        return subsampled(base.base, xp.where(sure | unseen, both, raised))
    if isinstance(base, GaussianPair):
        return SubsampledGaussianPair(base, probability)
    if isinstance(base, DiscreteGaussianPair):
        return SubsampledDiscreteGaussianPair(base, probability)
    return SubsampledPair(base, probability)
