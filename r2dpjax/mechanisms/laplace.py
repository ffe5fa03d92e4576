"""The Laplace mechanism."""

import dataclasses
import math
from fractions import Fraction
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from r2dpjax.exact.additive import ScaleMixture
from r2dpjax.exact.base import PrivacyMap, Sampler
from r2dpjax.exact.finite_laws import rational
from r2dpjax.mechanisms.base import Mechanism
from r2dpjax.mechanisms.sensitivity import (
    SensitivityField,
    bounds,
    exact_bounds,
    sensitivity_field,
)
from r2dpjax.pairs import Pair
from r2dpjax.pairs.change import Change
from r2dpjax.pairs.laplace import LaplacePair
from r2dpjax.pairs.spread import FullestSplitPair
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.checks import POSITIVE, parameter
from r2dpjax.runtime.imports import tfd
from r2dpjax.runtime.types import Numeric, Parameter, Shape


class Laplace(Mechanism):
    """Laplace noise of scale sensitivity/epsilon; for a vector, of scale l1/epsilon.

    Attributes:
        epsilon: The pure ε of one use, above 0.
        sensitivity: A positive number, by default 1, or a `VectorSensitivity`.

    Raises:
        ValueError: If a number is not positive and finite.
        TypeError: If ``sensitivity`` is an `L2Sensitivity`.

    Examples:
        >>> print(Laplace(epsilon=1.0, sensitivity=2.0).quantile(0.75).round(6))
        1.386294
    """

    epsilon: Parameter = parameter("epsilon", POSITIVE)
    sensitivity: SensitivityField = sensitivity_field()

    def noise_scale(self) -> Array:
        return bounds(self.sensitivity).l1 / self.epsilon

    def log_density(self, x: Array) -> Array:
        return self.log_tail(x) - jnp.log(2 * self.noise_scale())

    def log_tail(self, x: Array) -> Array:
        return -x / self.noise_scale()

    def inverse_tail(self, log_tail: Array) -> Array:
        return -log_tail * self.noise_scale()

    def log_moment(self, p: Array) -> Array:
        return gammaln(p + 1) + p * jnp.log(self.noise_scale())

    def draw_noise(self, key: Array, shape: Shape) -> Array:
        return self.noise_scale() * standard_laplace(key, shape + self.batch_shape)

    def with_less_noise(self, factor: Numeric) -> Self:
        return dataclasses.replace(self, epsilon=self.epsilon * factor)

    def entry_pair(self, shift: Array) -> Pair:
        l1 = bounds(self.sensitivity).l1
        # XLA may divide by way of a reciprocal, and the whole change must cost epsilon exactly.
        return LaplacePair(self.epsilon * xp.where(shift == l1, 1.0, shift / l1))

    def vector_pair(self, change: Change) -> Pair:
        return FullestSplitPair(self, change, self.epsilon)

    def exact_sampler(self) -> Sampler:
        return ScaleMixture({self._exact_rate(): Fraction(1)})

    def privacy_map(self, sampler: Sampler, entries: float) -> PrivacyMap:
        return PrivacyMap("pure", lambda distance: distance * self._exact_rate())

    def _exact_rate(self) -> Fraction:
        return rational(self.epsilon) / exact_bounds(self.sensitivity)[2]


def standard_laplace(key: Array, shape: Shape) -> Array:
    """Draw Laplace noise of scale 1, by inverting its distribution function."""
    uniform = tfd().Uniform(jnp.asarray(math.nextafter(-1, 0)), jnp.ones(()))
    signed = uniform.sample(shape, seed=key)
    return -jnp.sign(signed) * jnp.log1p(-jnp.abs(signed))
