"""The linear program behind the best of all laws.

Rates v are in units of 1/sensitivity. R²DP noise has the pure ε of log(E[v]/E[v · e^-v]), and its
loss is E[c(v)], where c(v) is the loss of Laplace noise of that rate. So the best law solves

    minimize E[c(v)]   subject to   E[g(v)] <= 0,   where g(v) = v · (1 - e^(ε - v)).

Both are linear in the law, and g is negative exactly below ε. The optimum lies on a chord of the
plane curve (g, c), so it has at most two rates, one on each side of ε. docs/mathematics.md has the
proof. The mechanism is that of Mohammady et al., "R²DP", ACM CCS 2020.
"""

from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from r2dpjax.laws import PointMass
from r2dpjax.mechanisms import R2DP
from r2dpjax.metrics.base import LossMetric
from r2dpjax.numerics.special import expm1
from r2dpjax.runtime.types import Numeric

Rates: TypeAlias = tuple[Scalar, Scalar]
"""A rate of at most ε, and one of at least ε."""

LOG_RANGE_BELOW = 30.0
"""A loss with no closed form is searched down to the rate ε · e^-30."""

QUADRATURE_ROUNDING = 1e-14
"""The error of log c when c is a sum over some 2,000 quadrature nodes."""


@eqx.filter_jit  # the solver calls it in some 25 places, and this traces it once
def _laplace_log_loss(metric: LossMetric, rate: Scalar) -> Scalar:
    return metric.log_expected_loss(R2DP(PointMass(rate)))


class Curve(NamedTuple):
    """The curve (g, c) of one problem, with c in units of its value at v = ε."""

    metric: LossMetric
    epsilon: Scalar
    shift: Scalar  # the sensitivity
    log_unit: Numeric = 0.0  # the log of the metric's own loss at v = ε

    @classmethod
    def of(cls, metric: LossMetric, epsilon: Scalar, shift: Scalar) -> "Curve":
        """Build the curve for one entry that may change by ``shift``."""
        return cls(metric, epsilon, shift, cls(metric, epsilon, shift).log_loss(epsilon))

    def log_loss(self, v: Scalar) -> Scalar:
        """Return log c(v)."""
        return _laplace_log_loss(self.metric, v / self.shift) - self.log_unit

    def log_loss_and_slope(self, v: Scalar) -> tuple[Scalar, Scalar]:
        """Return log c(v) and its derivative."""
        return jax.jvp(self.log_loss, (v,), (jnp.ones_like(v),))

    def cost(self, v: Float[Array, " *rates"]) -> Float[Array, " *rates"]:
        """Return g(v)."""
        return -v * expm1(self.epsilon - v)

    def slopes(self, v: Scalar) -> tuple[Scalar, Scalar]:
        """Return c′(v) and g′(v)."""
        log_loss, slope = self.log_loss_and_slope(v)
        return jnp.exp(log_loss) * slope, jax.grad(self.cost)(v)

    def chord(self, low: Scalar, high: Scalar) -> Scalar:
        """Return the multiplier at which c + multiplier · g is equal at the two rates."""
        fall = expm1(self.log_loss(low)) - expm1(self.log_loss(high))
        return fall / (self.cost(high) - self.cost(low))

    def excess(self, v: Scalar, multiplier: Scalar) -> Scalar:
        """Return c(v) + multiplier · g(v) - 1, which is 0 at v = ε."""
        return jnp.expm1(self.log_loss(v)) + multiplier * self.cost(v)
