"""The Rayleigh law."""

from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from r2dpjax.laws.base import SMALLEST_RATE, Free, Law
from r2dpjax.numerics.gaussian import gaussian_piece_log_mgf
from r2dpjax.numerics.mills import log_mills_deficit
from r2dpjax.runtime.checks import POSITIVE, parameter
from r2dpjax.runtime.imports import tfd
from r2dpjax.runtime.types import ArrayLike, Numeric, Parameter, Shape


class Rayleigh(Law):
    """The Rayleigh law, of density (u / scale²) · exp(-u² / (2 scale²)).

    Attributes:
        scale: The most likely rate.

    Raises:
        ValueError: If ``scale`` is not positive and finite.

    Examples:
        >>> print(Rayleigh(scale=1.0).mean().round(6))
        1.253314
    """

    scale: Parameter = parameter("scale", POSITIVE)

    scale_fields: ClassVar = ("scale",)

    def log_mgf(self, t: ArrayLike) -> Array:
        return gaussian_piece_log_mgf(self.scale * jnp.asarray(t), 0.0, jnp.inf, size_biased=True)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        law = tfd().Weibull(jnp.full((), 2.0, float), 2**0.5 * self.scale)
        return jnp.maximum(law.sample(shape, seed=key), SMALLEST_RATE)

    @classmethod
    def free_parameters(cls) -> Mapping[str, Free]:
        return {"scale": Free(0.7, 1.0)}

    @classmethod
    def search_surrogate(cls, linear: bool) -> type[Law]:
        """A linear problem needs the MGF only at t <= 0, where it has a stable closed form."""
        return _RayleighBelowZero if cls is Rayleigh and linear else cls

    def mgf_tail_index(self) -> Numeric:
        return 2.0


class _RayleighBelowZero(Rayleigh):
    """For t <= 0, M = 1 - z · R(z) with z = -scale · t and R the normal's Mills ratio."""

    def log_mgf(self, t: ArrayLike) -> Array:
        return log_mills_deficit(-self.scale * jnp.asarray(t))

    def full_law(self) -> Law:
        return Rayleigh(self.scale)
