"""The privacy loss of additive noise at a given output, rounded up."""

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.mechanisms import Mechanism, R2DPGaussian

LOWEST = -750.0
"""A log-distance so low that the distance is 0 in float64."""


def losses(mechanism: Mechanism, shift: Array, cap: Array, a: Array) -> tuple[Array, Array]:
    """Return the log-density at distance ``a`` from the answer, and the loss on both sides.

    Along the loss's new first axis, the output is on the far side of the answer from its
    neighbour, then on the near side. Negative losses count as 0, and none passes ``cap``.
    """
    g = mechanism.log_density(jnp.stack(jnp.broadcast_arrays(a, shift + a, jnp.abs(shift - a))))
    own = jnp.maximum(g[0], -1e290)
    loss = own - jnp.maximum(g[1:], -2e290)
    loss = jnp.where(loss < 0, 0.0, loss)
    rounding = 1e-12 if isinstance(mechanism, R2DPGaussian) else 1e-13
    loss += stop_gradient(rounding * (1 + loss) + 1e-15 * jnp.abs(own))
    fixed = stop_gradient(loss)
    return own, jnp.where(loss > cap, cap + (loss - fixed), loss)


def top_edge(mechanism: Mechanism, reach: Array) -> Array:
    """Return a log-distance beyond which a shift of up to ``reach`` is all but invisible."""
    return jnp.log(jnp.maximum(mechanism.noise_scale(), reach)) + 40


def remote_loss(shift: Array, top: Array) -> Array:
    """Return a loss that covers every output beyond the log-distance ``top``.

    Only rates below about 40/distance reach that far, and they lose about rate · shift.
    """
    return 100 * shift * jnp.exp(-top)
