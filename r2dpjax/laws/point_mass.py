"""The constant rate."""

from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from r2dpjax.laws.base import Free, Law
from r2dpjax.numerics.checks import POSITIVE, parameter
from r2dpjax.numerics.imports import tfd
from r2dpjax.numerics.precision import Real
from r2dpjax.numerics.types import Parameter, Shape


class PointMass(Law):
    """The rate is always ``value``, so K(t) = value · t and the noise is plain Laplace.

    >>> print(PointMass(1.5).log_mgf(-2.0))
    -3.0
    """

    value: Parameter = parameter("value", POSITIVE)

    scale_fields: ClassVar = ("value",)

    def log_mgf(self, t: Real) -> Array:
        return self.value * t

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        return tfd().Deterministic(self.value).sample(shape, seed=key)

    @classmethod
    def free_parameters(cls) -> Mapping[str, Free]:
        return {}

    @classmethod
    def from_free(cls, **free: Real) -> Law:
        return cls(1.0)

    def mgf_tail_index(self) -> Real:
        return jnp.inf

    def log_inverse_moment(self, p: Real) -> Array:
        return -p * jnp.log(self.value)
