"""Symmetric unimodal noise and its shift, described by the noise's density.

Every level set of such a density is an interval, and two intervals overlap less as they move
apart. So the largest shift dominates all smaller ones.
"""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.laws.base import Law
from r2dpjax.pairs.base import SymmetricPair
from r2dpjax.pairs.rounding import FEW_ULPS, LOGARITHM_ROUNDING

LOWEST = -750.0
"""A log-distance so low that the distance is 0 in float64."""

_LOG_REACH = 40.0
"""Outputs are followed to e^40 times the noise's scale."""

_LEAST_LOG_DENSITY = -1e290  # finite, so that a difference is never NaN


class ShiftPair(SymmetricPair):
    """Noise with a rate from ``law``, around an answer and around one that is ``shift`` away."""

    law: Law
    shift: Array

    log_convex: ClassVar[bool] = False
    """Whether the log-density is convex in the distance, and not only in its square."""

    loss_rounding: ClassVar[float] = LOGARITHM_ROUNDING
    """Bounds the error of a difference of two log-densities, relative to 1 + the difference."""

    @abc.abstractmethod
    def log_density(self, x: Array) -> Array:
        """Return the noise's log-density at x >= 0."""

    @abc.abstractmethod
    def log_tail(self, x: Array) -> Array:
        """Return log P(|noise| > x) for x >= 0."""

    @abc.abstractmethod
    def noise_scale(self) -> Array:
        """Return the scale of the Laplace noise that has the same density at 0."""

    def losses(self, cap: Array, a: Array) -> tuple[Array, Array]:
        """Return the log-density at distance ``a`` from the answer, and the loss on both sides.

        Along the loss's new first axis, the output is on the far side of the answer from its
        neighbour, then on the near side. Negative losses count as 0, and none passes ``cap``.
        """
        distances = jnp.broadcast_arrays(a, self.shift + a, jnp.abs(self.shift - a))
        g = self.log_density(jnp.stack(distances))
        return jnp.maximum(g[0], _LEAST_LOG_DENSITY), self.rounded_loss(cap, g[0], g[1:])

    def rounded_loss(self, cap: Array, own: Array, other: Array) -> Array:
        """Return the difference of two log-densities, rounded up and kept from 0 to ``cap``."""
        own = jnp.maximum(own, _LEAST_LOG_DENSITY)
        loss = own - jnp.maximum(other, 2 * _LEAST_LOG_DENSITY)
        loss = jnp.where(loss < 0, 0.0, loss)
        loss += stop_gradient(self.loss_rounding * (1 + loss) + FEW_ULPS * jnp.abs(own))
        fixed = stop_gradient(loss)
        return jnp.where(loss > cap, cap + (loss - fixed), loss)

    def top_edge(self, reach: Array) -> Array:
        """Return a log-distance beyond which a shift of up to ``reach`` is all but invisible."""
        return jnp.log(jnp.maximum(self.noise_scale(), reach)) + _LOG_REACH

    def remote_loss(self, top: Array) -> Array:
        """Return a loss that covers every output beyond the log-distance ``top``.

        Only rates below about 40/distance reach that far, and they lose about rate · shift.
        """
        return 100 * self.shift * jnp.exp(-top)
