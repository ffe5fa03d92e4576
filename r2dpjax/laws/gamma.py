"""The Gamma law."""

from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from r2dpjax.laws.base import SMALLEST_RATE, Free, Law, WarmStart
from r2dpjax.numerics.checks import POSITIVE, parameter
from r2dpjax.numerics.imports import tfd
from r2dpjax.numerics.precision import Real
from r2dpjax.numerics.types import Parameter, Shape


class Gamma(Law):
    """The Gamma law: K(t) = -shape · log(1 - scale · t), with a pole at t = 1/scale.

    >>> print(Gamma(shape=2.0, scale=1.0).mgf([-1.0, 1.0]))
    [0.25  inf]
    """

    shape: Parameter = parameter("shape", POSITIVE)
    scale: Parameter = parameter("scale", POSITIVE)

    scale_fields: ClassVar = ("scale",)

    def log_mgf(self, t: Real) -> Array:
        return gamma_log_mgf(self.shape, self.scale * t)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        # In log space, because a small shape puts much of the mass below the smallest float.
        logs = tfd().ExpGamma(self.shape, log_rate=-jnp.log(self.scale)).sample(shape, seed=key)
        return jnp.maximum(jnp.exp(logs), SMALLEST_RATE)

    @classmethod
    def free_parameters(cls) -> Mapping[str, Free]:
        return {"shape": Free(0.2, 2.0, point=1e13)}

    @classmethod
    def from_free(cls, **free: Real) -> Law:
        return cls(free["shape"], 1 / free["shape"])

    @classmethod
    def warm_start(cls, gap: Array, odds: Array) -> WarmStart:
        return WarmStart(1.0, gap / (1 + odds), {"shape": jnp.minimum(1 / odds, 3.0)})

    def mgf_tail_index(self) -> Real:
        return self.shape


def gamma_log_mgf(shape: Real, t: Real) -> Array:
    """Return the log-MGF of the Gamma law of scale 1."""
    past_pole = t >= 1
    return jnp.where(past_pole, jnp.inf, -shape * jnp.log1p(-jnp.where(past_pole, 0.0, t)))
