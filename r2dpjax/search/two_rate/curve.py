"""The linear program behind the best of all laws.

With rates v in units of 1/sensitivity, a law is ε-DP exactly when E[g(v)] <= 0, where
g(v) = v · (1 - e^(ε - v)), and its loss is E[c(v)], where c is the loss of Laplace noise.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.laws import PointMass
from r2dpjax.mechanisms import R2DP
from r2dpjax.metrics.base import LossMetric
from r2dpjax.numerics.special import expm1
from r2dpjax.runtime.types import Numeric

LOG_RANGE_BELOW = 30.0
"""A loss with no closed form is searched down to the rate ε · e^-30."""

QUADRATURE_ROUNDING = 1e-14
"""The error of log c when c is a sum over some 2,000 quadrature nodes."""


@eqx.filter_jit  # the solver calls it in some 25 places, and this traces it once
def _laplace_log_loss(metric: LossMetric, rate: Array) -> Array:
    return metric.log_expected_loss(R2DP(PointMass(rate)))


class Curve(NamedTuple):
    """The curve (g, c) of one problem, with c in units of its value at v = ε."""

    metric: LossMetric
    epsilon: Array
    shift: Array
    log_unit: Numeric = 0.0

    @classmethod
    def of(cls, metric: LossMetric, epsilon: Array, shift: Array) -> "Curve":
        """Build the curve for one entry that may change by ``shift``."""
        return cls(metric, epsilon, shift, cls(metric, epsilon, shift).log_loss(epsilon))

    def log_loss(self, v: Array) -> Array:
        """Return log c(v)."""
        return _laplace_log_loss(self.metric, v / self.shift) - self.log_unit

    def log_loss_and_slope(self, v: Array) -> tuple[Array, Array]:
        """Return log c(v) and its derivative."""
        return jax.jvp(self.log_loss, (v,), (jnp.ones_like(v),))

    def cost(self, v: Array) -> Array:
        """Return g(v)."""
        return -v * expm1(self.epsilon - v)

    def slopes(self, v: Array) -> tuple[Array, Array]:
        """Return c′(v) and g′(v)."""
        log_loss, slope = self.log_loss_and_slope(v)
        return jnp.exp(log_loss) * slope, jax.grad(self.cost)(v)

    def chord(self, low: Array, high: Array) -> Array:
        """Return the multiplier at which c + multiplier · g is equal at the two rates."""
        fall = expm1(self.log_loss(low)) - expm1(self.log_loss(high))
        return fall / (self.cost(high) - self.cost(low))

    def excess(self, v: Array, multiplier: Array) -> Array:
        """Return c(v) + multiplier · g(v) - 1, which is 0 at v = ε."""
        return jnp.expm1(self.log_loss(v)) + multiplier * self.cost(v)
