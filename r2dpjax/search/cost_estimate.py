"""A quick estimate of relaxed privacy costs, for use inside a search only.

The accountants adapt their quadrature until its error is negligible, which is too slow to
repeat at every step. Here the privacy loss is sampled once on a fixed grid. Nothing computed
here is reported: every result is calibrated and checked by the accountants.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from r2dpjax.mechanisms import Mechanism, VectorSensitivity
from r2dpjax.mechanisms.sensitivity import bounds
from r2dpjax.numerics.quadrature import panels
from r2dpjax.numerics.roots import find_root, increasing_root
from r2dpjax.numerics.special import log_exprel

# Panel edges in log(distance / scale).
_OUTWARD = np.concatenate([[-9, -6, -4, -2.5], np.arange(-1.5, 7, 0.2), np.arange(7, 31), [34, 40]])
_INWARD = np.concatenate([[0.0], np.exp(np.arange(-13.0, -1)), [0.25, 0.5, 0.75, 1.0]])
_NODES = 6


class CostEstimate(NamedTuple):
    """The positive privacy losses of one entry, along the last axis. They fix the others.

    The first axis runs over the ways to spread a change, each over ``entries`` entries.
    """

    log_mass: Array
    loss: Array
    entries: Array

    @classmethod
    def of(cls, mechanism: Mechanism) -> "CostEstimate":
        """Sample the loss of a single mechanism."""
        l0, linf, l1 = bounds(mechanism.sensitivity)
        entries = jnp.ones(1)
        if isinstance(mechanism.sensitivity, VectorSensitivity):
            entries = jnp.stack([l1 / linf, jnp.minimum(l0, 1e3 * l1 / linf)])

        def sample(shift: Array) -> tuple[Array, Array]:
            outward = panels(np.append(0.0, np.exp(_OUTWARD)) * mechanism.noise_scale(), _NODES)
            inward = panels(_INWARD * shift / 2, _NODES)
            own, weights = map(jnp.concatenate, zip(outward, inward, strict=True))
            other = jnp.concatenate([shift + outward[0], shift - inward[0]])
            here, there = mechanism.log_density(jnp.stack([own, other]))
            seen = here > -1e7  # further out, the difference is rounding noise
            loss = jnp.where(seen, jnp.maximum(here - there, 1e-100), 1e-100)
            return jnp.where(seen, here + jnp.log(weights), -1e7), loss

        return cls(*jax.vmap(sample)(l1 / entries), entries)

    def renyi(self, t: Array) -> Array:
        """Estimate the Rényi DP of order 1 + t."""
        t, loss = jnp.clip(t, 1e-9, 1e9), self.loss
        weight = jnp.log(-t * loss * jnp.expm1(-(1 + t) * loss)) + log_exprel(t * loss)
        each = jax.nn.softplus(logsumexp(self.log_mass + weight, axis=-1)) / t
        return (self.entries * each).max()

    def one_use(self, delta: Array) -> Array:
        """Estimate the ε of one use with a scalar sensitivity."""

        def excess(log_epsilon: Array) -> Array:
            share = -jnp.expm1(jnp.minimum(jnp.exp(log_epsilon) - self.loss, 0.0))
            spent = (jnp.exp(self.log_mass) * share).sum()
            return jnp.log(delta) - jnp.log(spent + 1e-9 * delta)

        guess = jnp.log(jnp.where(self.log_mass > jnp.log(delta), self.loss, 1e-9).max())
        return jnp.exp(increasing_root(excess, guess, -40.0, 20.0, 1e-11))

    def many_uses(self, delta: Array, count: Array) -> Array:
        """Estimate ε by the Rényi route."""

        def bound(sketch: CostEstimate, delta: Array, count: Array, log_t: Array) -> Array:
            t = jnp.exp(log_t)
            return count * sketch.renyi(t) - jnp.log1p(1 / t) - jnp.log(delta * (1 + t)) / t

        fixed = jax.lax.stop_gradient((self, delta, count))

        def balance(log_t: Array) -> Array:
            slope = jax.jvp(lambda y: bound(*fixed, y), (log_t,), (jnp.ones(()),))[1]
            return jnp.log(jnp.maximum(1 - jnp.exp(log_t) * slope / jnp.log(fixed[1]), 1e-15))

        return bound(self, delta, count, find_root(balance, jnp.ones(()), -10.0, 20.0, 1e-4))
