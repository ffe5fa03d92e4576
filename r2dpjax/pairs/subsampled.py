"""The pair of a mechanism that sees each record with some probability.

Sampling with probability q turns (P, Q) into ((1 - q) · Q + q · P, Q), for removing a record. Its
swap is the pair for adding one. A loss ℓ becomes log(1 - q + q · e^ℓ), and Q stays as it is.
"""

import dataclasses
import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.numerics.mills import LOG_ROOT_TWO_PI
from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.special import expm1, log_exprel
from r2dpjax.pairs import renyi
from r2dpjax.pairs.atoms import Entries
from r2dpjax.pairs.base import Pair, as_entries
from r2dpjax.pairs.gaussian import GaussianPair
from r2dpjax.pairs.profile import STEEPEST, directed_delta, directed_epsilon
from r2dpjax.pairs.rounding import FEW_ULPS, FORMULA_ROUNDING, LOGARITHM_ROUNDING, SMALLEST
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable, log_or_minus_inf
from r2dpjax.runtime.kernels import kernel
from r2dpjax.runtime.types import Numeric, Shape

LEAST_PROBABILITY = 1e-100
"""Below this, other than at 0, the square of a loss could underflow."""

_NODES = 512
_REACH = 11.0
"""The trapezoid rule goes this many standard deviations past the integrand's peaks."""

_WIDEST_STEP = 0.6
"""The integrand has poles at π/shift off the real line. At a step of this much over the shift,
they cost the rule less than `_RULE_ERROR`."""

_RULE_ERROR = 1e-11


def amplified(loss: Array, q: Array) -> Array:
    """Return log(1 - q + q · e^loss), to a few roundings, for q in (0, 1] and a finite loss."""
    huge = loss > STEEPEST
    change = q * expm1(jnp.where(huge, 0.0, loss))
    steep = change < -0.5  # 1 + change would cancel, and 1 - q is exact
    far = jnp.where(steep, loss, 0.0)
    low = jnp.where(far < -STEEPEST, -STEEPEST, far)
    fallen = jnp.log(1 - q + q * jnp.exp(low)) + jnp.where(q == 1, far - low, 0.0)
    value = jnp.where(steep, fallen, jnp.log1p(jnp.where(steep, 0.0, change)))
    return jnp.where(huge, jnp.logaddexp(loss + jnp.log(q), 0.0), value)


def _raised(x: Array) -> Array:
    return x + stop_gradient(FORMULA_ROUNDING * jnp.abs(x))


def _sampled(table: LossTable, q: Array) -> LossTable:
    """Return the table for removing a record, given the one without sampling."""
    table = table.broadcast(jnp.shape(q))
    loss = amplified(table.loss, q)
    saved = jnp.where(table.loss > 0, table.loss - loss, 0.0)
    log_weight = table.log_weight - saved + stop_gradient(FORMULA_ROUNDING * saved)
    # An output that only Q could give is now possible under both, unless every record is seen.
    certain = q == 1
    lowest = jnp.log1p(-jnp.where(certain, 0.0, q)) + jnp.zeros_like(loss[:1])
    only_q = log_or_minus_inf(jnp.where(certain, 0.0, table.infinite_swapped))[None]
    spacing = table.spacing * q * jnp.exp(jnp.minimum(table.loss - loss, STEEPEST))
    return LossTable(
        jnp.concatenate([loss, lowest]),
        jnp.concatenate([log_weight, only_q]),
        _scaled_mass(q, table.infinite),
        jnp.where(certain, table.infinite_swapped, 0.0),
        jnp.concatenate([spacing, jnp.zeros_like(lowest)]),
        table.cuts_tails,
    )


def _scaled_mass(q: Array, mass: Array) -> Array:
    """Return q · mass, rounded up. A product that XLA flushed to 0 would pass for pure DP."""
    product = jnp.where(q == 1, q * mass, jnp.maximum(q * mass * (1 + FEW_ULPS), SMALLEST))
    return jnp.where(mass == 0, 0.0, product)


class SubsampledPair(Pair):
    """The pair for removing a record, or if ``adding`` for adding one."""

    base: Pair
    probability: Array
    adding: bool = eqx.field(static=True, default=False)

    has_wide_renyi: ClassVar[bool] = True

    @property
    def has_tight_delta(self) -> bool:  # type: ignore[override]
        return self.base.has_tight_delta

    @property
    def batch_shape(self) -> Shape:
        return jnp.broadcast_shapes(self.base.batch_shape, jnp.shape(self.probability))

    def swapped(self) -> Pair:
        return dataclasses.replace(self, adding=not self.adding)

    def largest_loss(self) -> Array:
        q, own = self._positive(), self._directed_base()
        largest = own.largest_loss()
        unbounded = jnp.isinf(largest)
        finite = jnp.where(unbounded, 1.0, largest)
        if self.adding:
            certain = q == 1
            ceiling = jnp.where(certain, largest, -jnp.log1p(-jnp.where(certain, 0.0, q)))
            reaches = unbounded | ((own.infinite_mass() > 0) & ~certain)
            loss = jnp.where(reaches, ceiling, -amplified(-finite, q))
        else:
            loss = jnp.where(unbounded, stop_gradient(largest), amplified(finite, q))
        loss = jnp.where((q == 1) | jnp.isinf(loss), loss, _raised(loss))
        loss += stop_gradient(jnp.where((q == 1) & ~unbounded, finite - loss, 0.0))
        return self._unless_unseen(jnp.maximum(loss, SMALLEST))

    def infinite_mass(self) -> Array:
        q, mass = self._positive(), jnp.asarray(self._directed_base().infinite_mass())
        sampled = jnp.where(q == 1, mass, 0.0) if self.adding else _scaled_mass(q, mass)
        return self._unless_unseen(sampled)

    def delta(self, epsilon: Array) -> Array:
        q, epsilon = self._positive(), -_raised(-jnp.asarray(epsilon))
        if self.adding:
            # Only at q = 1 is a larger ε asked for, and there the product is 0.
            lost = (1 - q) * expm1(jnp.minimum(epsilon, 40.0)) / q
            lost = jnp.minimum(lost, 1 - FEW_ULPS)
            share, unsampled = q * (1 - lost), epsilon - jnp.log1p(-lost)
        else:
            small = epsilon < 1
            near = jnp.log1p(expm1(jnp.where(small, epsilon, 0.0)) / q)
            far = jnp.where(small, 1.0, epsilon)
            far += jnp.log1p((q - 1) * jnp.exp(-far)) - jnp.log(q)
            share, unsampled = q, jnp.where(small, near, far)
        found = directed_delta(self._directed_base(), -_raised(-unsampled))
        return self._unless_unseen(_raised(share * found))

    def epsilon(self, delta: Array) -> Array:
        if self.adding:
            return super().epsilon(delta)
        q = self._positive()
        unsampled = directed_epsilon(self.base, jnp.minimum(delta / q * (1 - FEW_ULPS), 1.0))
        unbounded = jnp.isinf(unsampled)
        epsilon = _raised(_raised(amplified(jnp.where(unbounded, 1.0, unsampled), q)))
        return jnp.where(unbounded, jnp.inf, epsilon)

    @kernel()
    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE) -> LossTable:
        return self._from_table(self.base.loss_table(log_negligible))

    def loss_distribution(self, log_negligible: float) -> Entries:
        return as_entries(self.loss_table(log_negligible))

    def renyi(self, t: Array) -> Array:
        unsampled = self.base.loss_table()
        table = self._from_table(unsampled).broadcast(jnp.shape(t))
        # A divergence is least at a loss of 0, so losses are rounded away from there.
        table = table._replace(loss=table.loss * (1 + FORMULA_ROUNDING))
        if not table.cuts_tails:
            return self._unless_unseen(renyi.of_table(t, table))
        own, t = self._directed_base(), t + jnp.zeros(table.infinite.shape)
        plain, higher = own.renyi(jnp.stack([t, 2 * t + 1]))
        # The Cauchy-Schwarz inequality bounds what the tails that were cut off can add.
        cut = jnp.isinf(own.largest_loss()) | jnp.isinf(own.swapped().largest_loss())
        log_cut = jnp.log(unsampled.infinite + unsampled.infinite_swapped + SMALLEST)
        log_rest = jnp.log(4 * (1 + t)) + log_cut / 2 + (t + 0.5) * higher
        log_rest = jnp.where(cut, jnp.minimum(stop_gradient(log_rest), 1e290), -jnp.inf)
        return self._least(t, renyi.of_table(t, table, log_rest), plain)

    def zcdp_bound(self) -> Array:
        return self._unless_unseen(jnp.minimum(super().zcdp_bound(), self.base.zcdp_bound()))

    def _from_table(self, unsampled: LossTable) -> LossTable:
        table = _sampled(unsampled, self._positive())
        loss, *infinite = map(
            self._unless_unseen, (table.loss, table.infinite, table.infinite_swapped)
        )
        table = table._replace(loss=loss, infinite=infinite[0], infinite_swapped=infinite[1])
        return table.swapped() if self.adding else table

    def _least(self, t: Array, found: Array, plain: Array) -> Array:
        """Tighten a divergence by what follows from the one without sampling, ``plain``."""
        q, finite = self._positive(), plain < jnp.inf
        plain = jnp.where(finite, plain, 1.0)
        # When adding, this is convexity. When removing it is Minkowski's inequality, which becomes
        # exact as the order grows. Neither is used if some loss is infinite.
        exponent = (t if self.adding else t / (1 + t)) * plain
        tiny = exponent < 1e-8
        some = jnp.where(tiny, 1.0, exponent)
        ratio = jnp.where(tiny, q * jnp.exp(log_exprel(jnp.where(tiny, exponent, 0.0))), 0.0)
        ratio += jnp.where(tiny, 0.0, amplified(some, q) / some)
        bound = (1 + LOGARITHM_ROUNDING) * plain * ratio
        applies = finite & (self._directed_base().infinite_mass() == 0)
        return self._unless_unseen(jnp.where(applies & ~(found <= bound), bound, found))

    def _directed_base(self) -> Pair:
        return self.base.swapped() if self.adding else self.base

    def _positive(self) -> Array:
        """Return the probability, with a harmless one in place of 0."""
        return jnp.where(self.probability == 0, 0.5, self.probability)

    def _unless_unseen(self, cost: Array) -> Array:
        return jnp.where(self.probability == 0, 0.0, cost)


class SubsampledGaussianPair(SubsampledPair):
    """Its Rényi divergence is an integral over one normal variable, by the trapezoid rule.

    Removing a record costs at least as much as adding one at every order, so that serves for
    both: Mironov, Talwar and Zhang, arXiv 1908.10530, as dp_accounting cites and implements it.
    """

    base: GaussianPair

    def renyi(self, t: Array) -> Array:
        if self.adding:
            return self.swapped().renyi(t)
        q, shift = self._positive(), self.base.shift
        step = stop_gradient((1 + t) * shift + 2 * _REACH) / (_NODES - 1) + jnp.zeros_like(q)
        z = step * leading(np.arange(_NODES, dtype=float), step.ndim) - _REACH
        loss = amplified(shift * (z - shift / 2), q) * (1 + FORMULA_ROUNDING)
        log_q = jnp.log(step) - z * z / 2 - LOG_ROOT_TWO_PI
        table = LossTable.of(loss, log_q + jnp.where(loss > 0, loss, 0.0))
        # No peak is narrower than a standard normal's, which bounds what a long step can miss.
        missed = jnp.exp(-2 * (math.pi / step) ** 2) * (8 + step**2) / jnp.maximum(t, 1.0)
        found = (1 + _RULE_ERROR) * renyi.of_table(t, table) + missed
        found = jnp.where(step * shift <= _WIDEST_STEP, found, jnp.inf)
        return self._least(t, found, self.base.renyi(t))


def subsampled(base: Pair, probability: Array) -> Pair:
    """Return the pair for removing a record that is sampled with this probability."""
    if isinstance(base, GaussianPair):
        return SubsampledGaussianPair(base, probability)
    return SubsampledPair(base, probability)
