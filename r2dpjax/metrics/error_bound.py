"""The error that is exceeded only rarely."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from r2dpjax.mechanisms import Mechanism
from r2dpjax.metrics.base import LevelMetric, LossMetric, Scaling
from r2dpjax.metrics.usefulness import Usefulness
from r2dpjax.runtime.checks import Interval, parameter
from r2dpjax.runtime.types import Numeric, Parameter


class ErrorBound(LevelMetric):
    """The least γ for which P(|noise| <= γ) >= ``confidence``. Lower is better.

    This inverts `Usefulness`, and its optimum is certified too.

    Attributes:
        confidence: The chance with which the bound must hold.

    Raises:
        ValueError: If ``confidence`` is not strictly between 0 and 1.

    Examples:
        >>> import r2dpjax as r2
        >>> print(ErrorBound(0.95)(r2.Laplace(1.0)).round(4))
        2.9957
    """

    confidence: Parameter = parameter("confidence", Interval(0, 1))

    unit_scaling: ClassVar = Scaling(lengths=(), value_is_length=True)

    def evaluate(self, mechanism: Mechanism) -> Array:
        return mechanism.inverse_tail(self.log_level())

    def is_even(self) -> bool:
        return True

    def loss_at(self, value: Numeric) -> LossMetric:
        return Usefulness(value)

    def log_level(self) -> Array:
        return jnp.log1p(-self.confidence)
