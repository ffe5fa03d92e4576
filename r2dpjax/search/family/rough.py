"""R²DP noise as the steps of a search see it.

An error in a smooth objective moves its minimum by as little, and the value there by its square.
So the steps can use short quadrature rules. Candidates are ranked and reported by the full ones.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import gammaln

from r2dpjax.laws import TwoPoint, laplace_mixture
from r2dpjax.laws.base import Law
from r2dpjax.laws.moments import ROUGH, inverse_moment_by_quadrature, log_mgf_and_slope
from r2dpjax.mechanisms import R2DP
from r2dpjax.mechanisms.sensitivity import bounds
from r2dpjax.pairs import Pair
from r2dpjax.pairs.change import Change
from r2dpjax.runtime.tracing import frozen
from r2dpjax.search.two_scales import two_scale_rule

_LOST_MASS_PENALTY = 1e3
"""Keeps a search from laws that only look good because the rule misses some of their mass."""


class RoughR2DP(R2DP):
    """The same noise and the same guarantee, with quicker formulas."""

    # A subclass that replaces a density inherits no guarantee, so these two restate R2DP's.
    def entry_pair(self, shift: Array) -> Pair:
        return super().entry_pair(shift)

    def vector_pair(self, change: Change) -> Pair:
        return super().vector_pair(change)

    def log_density(self, x: Array) -> Array:
        if type(law := self.law) is not TwoPoint:
            return super().log_density(x)
        # A search keeps both weights positive, and the rates far from underflow.
        high = (1 - law.p_low) * law.high * jnp.exp((law.low - law.high) * x)
        return jnp.log((law.p_low * law.low + high) / 2) - law.low * x

    def log_moment(self, p: Array) -> Array:
        law = self.law
        if type(law).log_inverse_moment is not Law.log_inverse_moment:  # it has a closed form
            return super().log_moment(p)
        mean, index = stop_gradient((laplace_mixture.mean(law), law.mgf_tail_index()))
        return gammaln(p + 1) + inverse_moment_by_quadrature(law.log_mgf, p, mean, index, ROUGH)

    def noise_entropy(self) -> Array:
        # Good noise has two scales: 1/K′(0) at its peak, and 1/K′(-shift) one shift away from it.
        l0, linf, l1 = bounds(self.sensitivity)
        shift = jnp.where(jnp.isinf(l0), linf, l1 / l0)
        rates = log_mgf_and_slope(frozen(self.law), jnp.array([0.0, -1.0]) * shift)[1]
        log_x, weights = two_scale_rule(*1 / rates)
        log_density = jnp.maximum(self.log_density(jnp.exp(log_x)), -1e4)
        masses = weights * jnp.exp(log_density + log_x + math.log(2))
        total = masses.sum(0)
        return -(masses * log_density).sum(0) / total + _LOST_MASS_PENALTY * (total - 1) ** 2
