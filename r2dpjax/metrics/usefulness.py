"""The chance that the error is small."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from r2dpjax.mechanisms import Mechanism
from r2dpjax.metrics.base import Scaling, TwoBasinMetric
from r2dpjax.numerics.special import expm1
from r2dpjax.runtime.checks import POSITIVE, parameter
from r2dpjax.runtime.types import Numeric, Parameter


class Usefulness(TwoBasinMetric):
    """P(|noise| <= gamma), which for R²DP is 1 - M(-gamma). Higher is better.

    Its loss is the chance of a miss, 1 minus the value.

    Attributes:
        gamma: The largest error that is still useful, in the query's units.

    Raises:
        ValueError: If ``gamma`` is not positive and finite.

    Examples:
        >>> import r2dpjax as r2
        >>> print(Usefulness(0.1)(r2.Laplace(5.0)).round(4))
        0.3935
    """

    gamma: Parameter = parameter("gamma", POSITIVE)

    maximize: ClassVar[bool] = True
    is_closed_form: ClassVar[bool] = True
    tangent_rounds: ClassVar[int] = 5
    unit_scaling: ClassVar = Scaling(lengths=("gamma",), value_is_length=False)

    def log_expected_loss(self, mechanism: Mechanism) -> Array:
        return mechanism.log_tail(self.gamma)

    def value_at_log_loss(self, log_loss: Numeric) -> Array:
        return -expm1(log_loss)

    def search_objective(self, mechanism: Mechanism) -> Array:
        return -jnp.log(-self.log_expected_loss(mechanism))

    def is_even(self) -> bool:
        return True

    def largest_jump(self) -> tuple[Numeric, Numeric]:
        return self.gamma, 1.0

    def rate_at_slope(self, log_slope: Numeric) -> Array:
        return (jnp.log(self.gamma) - log_slope) / self.gamma

    def guess_rates(self, epsilon: Numeric, shift: Numeric) -> tuple[Array, Array]:
        gamma = self.gamma / shift
        low = 1 / (1 - gamma)
        saving = gamma * low * jnp.exp(epsilon - low)
        return low, low + jnp.log1p(saving + jnp.sqrt(2 * saving)) / gamma
