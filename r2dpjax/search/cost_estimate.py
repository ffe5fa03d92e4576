"""A quick estimate of relaxed privacy costs, for use inside a search only.

The accountants adapt their quadrature until its error is negligible, which is too slow to
repeat at every step. Here the privacy loss is sampled once on a fixed grid. Nothing computed
here is reported: every result is calibrated and checked by the accountants.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.mechanisms import R2DP, Mechanism, VectorSensitivity
from r2dpjax.mechanisms.sensitivity import bounds
from r2dpjax.numerics.quadrature import panels
from r2dpjax.numerics.roots import find_root, increasing_root
from r2dpjax.pairs.renyi import epsilon_at_order, from_log_excess
from r2dpjax.pairs.rounding import FEW_ULPS
from r2dpjax.search.two_scales import two_scale_rule

# Panel edges in log(distance / scale).
_OUTWARD = np.concatenate([[-9, -6, -4, -2.5], np.arange(-1.5, 7, 0.2), np.arange(7, 31), [34, 40]])
_INWARD = np.concatenate([[0.0], np.exp(np.arange(-13.0, -1)), [0.25, 0.5, 0.75, 1.0]])
_NODES = 6

_MOST_ENTRIES = 1e3
"""Stands in for an unbounded l0, as a multiple of the fewest entries that can hold the change."""

_LEAST_LOG_DENSITY = -1e7
"""Below this, a difference of two log-densities is mostly rounding."""

_LEAST_LOSS = 1e-100  # keeps log(loss) finite

_ORDER_RANGE = (1e-9, 1e9)
"""Beyond these values of order - 1, the divergence is at its limit as far as a search can tell."""

_DELTA_FLOOR = 1e-9
"""This share of δ is always spent, which keeps its logarithm finite past the largest loss."""

_LEAST_GUESS = 1e-9  # the first guess of ε, if no sampled loss is as likely as δ

_ROOT_TOLERANCE = 1e-11
"""In log ε. A coarser root would make the constraint rough for a line search."""


_Rule: TypeAlias = tuple[Array, Array]
"""Distances from the answer, and their weights."""


def _panel_rule(scale: Array, shift: Array) -> tuple[_Rule, _Rule]:
    """Return rules for the outputs that lie away from the neighbouring answer, and toward it."""
    outward = panels(np.append(0.0, np.exp(_OUTWARD)) * scale, _NODES)
    return outward, panels(_INWARD * shift / 2, _NODES)


def _smooth_rule(scale: Array, shift: Array) -> tuple[_Rule, _Rule]:
    """Do as `_panel_rule` with a quarter of its nodes, for a mixture of Laplace noises."""
    log_x, weights = two_scale_rule(scale, shift)
    x = jnp.exp(log_x)
    decay = jnp.expm1(-2 * x / shift)  # maps (0, ∞) onto the inward half of the shift
    return (x, weights * x), (-decay * shift / 2, weights * x * (1 + decay))


class CostEstimate(NamedTuple):
    """One entry's positive privacy losses, along the last axis. By symmetry they fix the rest.

    The first axis runs over the ways to spread a change evenly: over the fewest ``entries`` that
    can hold it, and over the most.
    """

    log_mass: Array
    loss: Array
    entries: Array

    @classmethod
    def of(cls, mechanism: Mechanism, *, smooth: bool) -> "CostEstimate":
        """Sample the loss of a single mechanism. A ``smooth`` function of it needs fewer nodes."""
        l0, linf, l1 = bounds(mechanism.sensitivity)
        entries = jnp.ones(1)
        if isinstance(mechanism.sensitivity, VectorSensitivity):
            entries = jnp.stack([l1 / linf, jnp.minimum(l0, _MOST_ENTRIES * l1 / linf)])

        def sample(shift: Array) -> tuple[Array, Array]:
            rule = _smooth_rule if smooth and isinstance(mechanism, R2DP) else _panel_rule
            outward, inward = rule(mechanism.noise_scale(), shift)
            own, weights = map(jnp.concatenate, zip(outward, inward, strict=True))
            other = jnp.concatenate([shift + outward[0], shift - inward[0]])
            here, there = mechanism.log_density(jnp.stack([own, other]))
            seen = here > _LEAST_LOG_DENSITY
            loss = jnp.where(seen, jnp.maximum(here - there, _LEAST_LOSS), _LEAST_LOSS)
            return jnp.maximum(
                jnp.where(seen, here + jnp.log(weights), -jnp.inf), _LEAST_LOG_DENSITY
            ), loss

        return cls(*jax.vmap(sample)(l1 / entries), entries)

    def renyi(self, t: Array) -> Array:
        """Estimate the Rényi DP of order 1 + t, from the excess that `pairs.renyi` defines."""
        t, loss = jnp.clip(t, *_ORDER_RANGE), self.loss
        logs = self.log_mass + t * loss
        top = jax.lax.stop_gradient(logs.max(-1))
        terms = jnp.exp(logs - top[:, None]) * jnp.expm1(-t * loss) * jnp.expm1(-(1 + t) * loss)
        log_excess = top + jnp.log(terms.sum(-1) / t)
        return (self.entries * from_log_excess(t, log_excess)).max()

    def one_use(self, delta: Array) -> Array:
        """Estimate the ε of one use, in which one entry changes."""

        def excess(log_epsilon: Array) -> Array:
            share = -jnp.expm1(jnp.minimum(jnp.exp(log_epsilon) - self.loss[0], 0.0))
            spent = (jnp.exp(self.log_mass[0]) * share).sum()
            return jnp.log(delta) - jnp.log(spent + _DELTA_FLOOR * delta)

        guess = jnp.log(jnp.where(self.log_mass > jnp.log(delta), self.loss, _LEAST_GUESS).max())
        return jnp.exp(increasing_root(excess, guess, -40.0, 20.0, _ROOT_TOLERANCE))

    def many_uses(self, delta: Array, count: Array) -> Array:
        """Estimate ε by the Rényi route, at the best order."""

        def bound(losses: CostEstimate, delta: Array, count: Array, log_t: Array) -> Array:
            t = jnp.exp(log_t)
            return epsilon_at_order(t, count * losses.renyi(t), jnp.log(delta))

        fixed = jax.lax.stop_gradient((self, delta, count))

        def stationarity(log_t: Array) -> Array:
            # This has the sign of the bound's slope, and is nearly linear in log t.
            slope = jax.jvp(lambda y: bound(*fixed, y), (log_t,), (jnp.ones(()),))[1]
            return jnp.log(jnp.maximum(1 - jnp.exp(log_t) * slope / jnp.log(fixed[1]), FEW_ULPS))

        return bound(self, delta, count, find_root(stationarity, jnp.ones(()), -10.0, 20.0, 1e-4))
