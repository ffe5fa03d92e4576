"""A privacy loss with three values, as in randomized response and the staircase."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.nn import sigmoid

from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.special import expm1
from r2dpjax.pairs import profile, renyi
from r2dpjax.pairs.atoms import Entries, mirrored
from r2dpjax.pairs.base import SymmetricPair
from r2dpjax.pairs.rounding import FEW_ULPS, FORMULA_ROUNDING, LOGARITHM_ROUNDING, refuse_nan
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable, log_or_minus_inf
from r2dpjax.runtime.types import Numeric


class ThreePointPair(SymmetricPair):
    """The privacy loss is ``loss`` with probability ``mass``, and otherwise ``-loss`` or 0."""

    mass: Array
    loss: Array

    @classmethod
    def worst(cls, epsilon: Array) -> "ThreePointPair":
        """Return binary randomized response, which dominates every ε-DP mechanism."""
        return cls(sigmoid(epsilon), epsilon)

    def largest_loss(self) -> Array:
        return self.loss

    def delta(self, epsilon: Array) -> Array:
        return (1 + FORMULA_ROUNDING) * self.mass * -expm1(epsilon - self.loss)

    def epsilon(self, delta: Array) -> Array:
        return epsilon_below(self.loss, delta / self.mass, power=1)

    def renyi(self, t: Array) -> Array:
        log_excess = jnp.log(self.mass) + t * self.loss + renyi.log_weight(t, self.loss)
        return (1 + LOGARITHM_ROUNDING) * renyi.from_log_excess(t, log_excess)

    def tradeoff(self, alpha: Array) -> Array:
        ends = leading(np.array([0.0, 1.0]), max(len(self.batch_shape), jnp.ndim(alpha)))
        return profile.best_line(self, profile.span(self) * ends, alpha)

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE) -> LossTable:
        mass, loss = jnp.broadcast_arrays(self.mass * (1 + FORMULA_ROUNDING), self.loss)
        rest = jnp.maximum(1 + 3 * FORMULA_ROUNDING - mass * (1 + jnp.exp(-loss)), 0.0) / 2
        masses = log_or_minus_inf(jnp.stack([mass, rest]))
        return LossTable.mirrored(jnp.stack([loss, jnp.zeros_like(loss)]), masses)

    def loss_distribution(self, log_negligible: float) -> Entries:
        mass, loss = refuse_nan(np.array([[self.mass], [self.loss]]))
        return [(mirrored(loss, mass * (1 + FORMULA_ROUNDING), 0.0, 0.0), 1.0)]


def epsilon_below(largest: Array, share: Array, power: int) -> Array:
    """Return the ε of 0 or more at which 1 - e^((ε - largest)/power) is ``share``, rounded up."""
    share /= (1 + FORMULA_ROUNDING) ** 2  # once as δ is rounded up, and once for this formula
    saved = power * -jnp.log1p(-jnp.where(share < 1, share, 0.0))
    epsilon = largest - saved + stop_gradient(FEW_ULPS * largest)
    return jnp.where((share < 1) & (epsilon > 0), epsilon, 0.0)
