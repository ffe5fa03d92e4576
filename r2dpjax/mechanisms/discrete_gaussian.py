"""The discrete Gaussian mechanism."""

import dataclasses
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.exact.base import PrivacyMap, Sampler
from r2dpjax.exact.finite_laws import rational
from r2dpjax.exact.integer import DiscreteNormal
from r2dpjax.mechanisms.discrete_laplace import DiscreteLaplace
from r2dpjax.mechanisms.gaussian import Gaussian, zcdp_map
from r2dpjax.mechanisms.integer import IntegerMechanism, whole_change
from r2dpjax.mechanisms.sensitivity import SensitivityField, sensitivity_field
from r2dpjax.numerics.discrete_normal import log_at_least, log_total
from r2dpjax.numerics.quadrature import leading
from r2dpjax.pairs import Pair
from r2dpjax.pairs.change import Change
from r2dpjax.pairs.discrete_gaussian import DiscreteGaussianPair, SpreadDiscreteGaussian
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.checks import POSITIVE, parameter
from r2dpjax.runtime.imports import tfd
from r2dpjax.runtime.types import Numeric, Parameter, Shape


class DiscreteGaussian(IntegerMechanism):
    """Integer noise whose mass at k is proportional to e^(-k²/(2 · sigma²)).

    It has the zCDP of `Gaussian` noise, and no pure ε. Its standard deviation is a little under
    ``sigma``: by 1e-7 at 1, and by 7% at 0.5. `release` takes only values of an integer type.

    Attributes:
        sigma: The scale of the noise, above 0.
        sensitivity: A whole number, by default 1, or a `VectorSensitivity` of whole numbers.

    Raises:
        ValueError: If a number is not positive and finite, or the sensitivity is not whole.
        TypeError: If ``sensitivity`` is an `L2Sensitivity`.

    Examples:
        >>> import r2dpjax as r2
        >>> print(r2.epsilon(DiscreteGaussian(5.0), delta=1e-6, compositions=10).round(3))
        2.921
    """

    sigma: Parameter = parameter("sigma", POSITIVE)
    sensitivity: SensitivityField = sensitivity_field()

    def log_mass(self, k: Array) -> Array:
        return -((k / self.sigma) ** 2) / 2 - log_total(self.sigma)

    def log_tail(self, x: Array) -> Array:
        return math.log(2) + log_at_least(self.sigma, jnp.floor(x) + 1)

    def inverse_tail(self, log_tail: Array) -> Array:
        # The continuous quantile is less than two steps away.
        near = Gaussian(self.sigma).inverse_tail(jnp.minimum(log_tail, -1e-300))
        first = jnp.maximum(jnp.floor(near) - 1, 0.0)
        tried = first + leading(np.arange(3.0), first.ndim)
        return first + (self.log_tail(tried) > log_tail).sum(0)

    def draw_integers(self, key: Array, shape: Shape) -> Array:
        """Reject from discrete Laplace noise, as the exact sampler does."""
        scale = jnp.floor(self.sigma) + 1

        def redraw(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            key, noise, missing = state
            key, for_noise, for_coin = jax.random.split(key, 3)
            drawn = DiscreteLaplace(1 / scale).draw_integers(for_noise, shape)
            z = jnp.abs(drawn) / self.sigma - self.sigma / scale
            rejected = tfd().Exponential(jnp.ones(())).sample(shape, seed=for_coin) < z * z / 2
            return key, jnp.where(missing, drawn, noise), missing & rejected

        start = key, jnp.zeros(shape), jnp.ones(shape, bool)
        return jax.lax.while_loop(lambda state: state[2].any(), redraw, start)[1]

    def with_less_noise(self, factor: Numeric) -> Self:
        return dataclasses.replace(self, sigma=self.sigma / factor)

    def entry_pair(self, shift: Array) -> Pair:
        return DiscreteGaussianPair(self.sigma, xp.floor(shift))

    def vector_pair(self, change: Change) -> Pair:
        count, rest = change.fullest()  # the longest change
        rho = (count * (change.linf / self.sigma) ** 2 + (rest / self.sigma) ** 2) / 2
        return SpreadDiscreteGaussian(self, whole_change(change), rho)

    def exact_sampler(self) -> Sampler:
        return DiscreteNormal(rational(self.sigma))

    def privacy_map(self, sampler: Sampler, entries: float) -> PrivacyMap:
        return zcdp_map(1 / rational(self.sigma))
