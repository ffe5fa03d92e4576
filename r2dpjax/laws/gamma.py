"""The Gamma law."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma

from r2dpjax.laws.base import SMALLEST_RATE, Free, Law, WarmStart
from r2dpjax.numerics.special import log_exprel
from r2dpjax.runtime.checks import POSITIVE, parameter
from r2dpjax.runtime.derivatives import nan_derivative, with_derivative, zero_with_derivatives_of
from r2dpjax.runtime.imports import tfd
from r2dpjax.runtime.types import ArrayLike, Numeric, Parameter, Shape

_LOG_TINY_DRAW = -40.0
"""Below this log x, the CDF is x^shape / Γ(shape + 1) to rounding."""

_HUGE_SHAPE = 1e5
"""From here on the expansion in 1/shape is right to 1e-11. JAX's series loses digits, and is wrong
by a factor of 3 at a shape of 1e9."""


class Gamma(Law):
    """The Gamma law: K(t) = -shape · log(1 - scale · t), with a pole at t = 1/scale.

    Attributes:
        shape: Above 0. The noise of `R2DP` has finite moments only of orders below it.
        scale: Above 0. The mean rate is ``shape * scale``.

    Raises:
        ValueError: If a parameter is not positive and finite.

    Examples:
        >>> print(Gamma(shape=2.0, scale=1.0).mgf([-1.0, 1.0]))
        [0.25  inf]
    """

    shape: Parameter = parameter("shape", POSITIVE)
    scale: Parameter = parameter("scale", POSITIVE)

    scale_fields: ClassVar = ("scale",)

    def log_mgf(self, t: ArrayLike) -> Array:
        return gamma_log_mgf(self.shape, self.scale * jnp.asarray(t))

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        # In log space, because a small shape puts much of the mass below the smallest float.
        concentration, log_scale = jax.lax.stop_gradient((self.shape, jnp.log(self.scale)))
        logs = tfd().ExpGamma(concentration, log_rate=-log_scale).sample(shape, seed=key)
        standard = with_derivative(logs - log_scale, _log_draw_tangent, self.shape)
        motion = zero_with_derivatives_of(standard + jnp.log(self.scale))
        return jnp.maximum(jnp.exp(logs), SMALLEST_RATE) * jnp.exp(motion)

    @classmethod
    def free_parameters(cls) -> Mapping[str, Free]:
        return {"shape": Free(0.2, 2.0, point=1e13)}

    @classmethod
    def from_free(cls, **free: Numeric) -> Law:
        return cls(free["shape"], 1 / free["shape"])

    @classmethod
    def warm_start(cls, gap: Array, odds: Array) -> WarmStart:
        """Match the two rates' mean, with a constant for the low one."""
        return WarmStart(1.0, gap / (1 + odds), {"shape": jnp.minimum(1 / odds, 3.0)})

    def mgf_tail_index(self) -> Numeric:
        return self.shape


def gamma_log_mgf(shape: Numeric, t: Array) -> Array:
    """Return the log-MGF of the Gamma law of scale 1."""
    past_pole = t >= 1
    return jnp.where(past_pole, jnp.inf, -shape * jnp.log1p(-jnp.where(past_pole, 0.0, t)))


def _log_draw_tangent(log_x: Array, inputs: Sequence[Array], tangents: dict[int, Array]) -> Array:
    """Move the log of a standard Gamma draw with its shape, at a fixed value of the CDF.

    This is implicit reparameterization. JAX has its first derivative only, so the next is NaN.
    """
    log_x, shape = jax.lax.stop_gradient((log_x, inputs[0]))
    tiny, huge = log_x < _LOG_TINY_DRAW, shape > _HUGE_SHAPE
    x = jnp.exp(jnp.where(tiny | huge, 0.0, log_x))
    moderate = jnp.broadcast_to(jnp.where(huge, 1.0, shape), x.shape)
    middle = jax.lax.random_gamma_grad(moderate, x) / x
    expansion = jnp.exp(-log_exprel(log_x - jnp.log(shape))) * (1 + 1 / (6 * shape)) / shape
    slope = jnp.select([tiny, huge], [(digamma(shape + 1) - log_x) / shape, expansion], middle)
    return slope * nan_derivative(inputs[0]) * tangents[0]
