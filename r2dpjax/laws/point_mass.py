"""The constant rate."""

from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from r2dpjax.laws.base import Free, Law
from r2dpjax.runtime.checks import POSITIVE, parameter
from r2dpjax.runtime.imports import tfd
from r2dpjax.runtime.types import ArrayLike, Numeric, Parameter, Shape


class PointMass(Law):
    """The rate is always ``value``, so K(t) = value · t and the noise is plain Laplace.

    Attributes:
        value: The rate, which is 1 over the Laplace scale.

    Raises:
        ValueError: If ``value`` is not positive and finite.

    Examples:
        >>> print(PointMass(1.5).log_mgf(-2.0))
        -3.0
    """

    value: Parameter = parameter("value", POSITIVE)

    scale_fields: ClassVar = ("value",)

    def log_mgf(self, t: ArrayLike) -> Array:
        return self.value * jnp.asarray(t)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        return tfd().Deterministic(self.value).sample(shape, seed=key)

    @classmethod
    def free_parameters(cls) -> Mapping[str, Free]:
        return {}

    @classmethod
    def from_free(cls, **free: Numeric) -> Law:
        return cls(1.0)

    def mgf_tail_index(self) -> Numeric:
        return jnp.inf

    def log_inverse_moment(self, p: Array) -> Array:
        return -p * jnp.log(self.value)
