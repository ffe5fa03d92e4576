"""Moments of the error."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from r2dpjax.mechanisms import Mechanism
from r2dpjax.metrics.base import Scaling, TwoBasinMetric
from r2dpjax.runtime.checks import POSITIVE, parameter
from r2dpjax.runtime.types import Numeric, Parameter


class Lp(TwoBasinMetric):
    """(E|noise|^p)^(1/p) for any p > 0, and inf where that diverges. Lower is better.

    Its loss is E|noise|^p, which for R²DP is Γ(p + 1) · E[u^-p].

    Attributes:
        p: The power, above 0. 1 gives the mean absolute error, and 2 the root mean square.

    Raises:
        ValueError: If ``p`` is not positive and finite.

    Examples:
        >>> import r2dpjax as r2
        >>> print(Lp([1.0, 2.0])(r2.R2DP(r2.Gamma(2.0, 1.0))).round(6))
        [ 1. inf]
    """

    p: Parameter = parameter("p", POSITIVE)

    unit_scaling: ClassVar = Scaling(lengths=(), value_is_length=True)

    def log_expected_loss(self, mechanism: Mechanism) -> Array:
        return mechanism.log_moment(self.p)

    def value_at_log_loss(self, log_loss: Numeric) -> Array:
        return jnp.exp(log_loss / self.p)

    def search_objective(self, mechanism: Mechanism) -> Array:
        return self.log_expected_loss(mechanism) / self.p

    def is_even(self) -> bool:
        return True

    def log_chord_excess(self, low: Array, high: Array) -> Array:
        convexity = jnp.log(jnp.maximum(self.p - 1, 0.0))
        most_bent = jnp.where(self.p < 2, jnp.where(low > 0, low, high), high)
        by_curvature = jnp.log(self.p / 8) + (self.p - 2) * jnp.log(most_bent)
        from_zero = self.p * jnp.log(high) - 1  # where the curvature has no bound
        unbounded = (low == 0) & (self.p < 2)
        return convexity + jnp.where(unbounded, from_zero, by_curvature + 2 * jnp.log(high - low))

    def rate_at_slope(self, log_slope: Numeric) -> Array:
        return jnp.exp((jnp.log(self.p) + gammaln(self.p + 1) - log_slope) / (self.p + 1))

    def guess_rates(self, epsilon: Numeric, shift: Numeric) -> tuple[Array, Array]:
        low = self.p + 1
        return low, low * jnp.exp((jnp.log(self.p) + epsilon) / low - 1)
