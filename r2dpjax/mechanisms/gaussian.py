"""The Gaussian mechanism."""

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
    GaussianSensitivityField,
    sensitivity_field,
)
from r2dpjax.numerics.mills import log_two_sided
from r2dpjax.pairs import Pair
from r2dpjax.pairs.change import Change
from r2dpjax.pairs.gaussian import GaussianPair
from r2dpjax.pairs.rounding import SMALLEST
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.checks import POSITIVE, parameter
from r2dpjax.runtime.imports import tfd
from r2dpjax.runtime.types import Numeric, Parameter, Shape


class Gaussian(Mechanism):
    """Normal noise of standard deviation ``sigma``. Its pure ε is inf, so give a δ.

    `calibrate` finds the ``sigma`` for a guarantee.

    Attributes:
        sigma: The standard deviation, in the query's units. It is not a multiple of the
            sensitivity.
        sensitivity: A positive number, by default 1, a `VectorSensitivity` or an `L2Sensitivity`.

    Raises:
        ValueError: If a number is not positive and finite.

    Examples:
        >>> print(Gaussian(sigma=2.0).cdf(2.0).round(6))
        0.841345
    """

    sigma: Parameter = parameter("sigma", POSITIVE)
    sensitivity: GaussianSensitivityField = sensitivity_field(takes_l2=True)

    def log_density(self, x: Array) -> Array:
        return -((x / self.sigma) ** 2) / 2 - jnp.log(self.sigma * math.sqrt(2 * math.pi))

    def log_tail(self, x: Array) -> Array:
        return log_two_sided(x / self.sigma)

    def log_moment(self, p: Array) -> Array:
        return p * jnp.log(self.sigma) + normal_log_moment(p)

    def draw_noise(self, key: Array, shape: Shape) -> Array:
        sigma = jnp.broadcast_to(self.sigma, self.batch_shape)
        return tfd().Normal(jnp.zeros(()), sigma).sample(shape, seed=key)

    def with_less_noise(self, factor: Numeric) -> Self:
        return dataclasses.replace(self, sigma=self.sigma / factor)

    def entry_pair(self, shift: Array) -> Pair:
        return GaussianPair(self._in_deviations(shift))

    def vector_pair(self, change: Change) -> Pair:
        # Only the change's Euclidean length matters, and the fullest split is the longest.
        count, rest = change.fullest()
        length = xp.sqrt(count + (rest / change.linf) ** 2)
        return GaussianPair(self._in_deviations(change.linf) * length)

    def exact_sampler(self) -> Sampler:
        return ScaleMixture({1 / rational(self.sigma): Fraction(1)}, gaussian=True)

    def privacy_map(self, sampler: Sampler, entries: float) -> PrivacyMap:
        return zcdp_map(1 / rational(self.sigma))

    def _in_deviations(self, shift: Array) -> Array:
        return xp.maximum(shift / self.sigma, SMALLEST)


def zcdp_map(rate: Fraction) -> PrivacyMap:
    """Return the cost of normal noise whose standard deviation is at least 1/``rate``."""
    return PrivacyMap("zcdp", lambda distance: (distance * rate) ** 2 / 2)


def normal_log_moment(p: Array) -> Array:
    """Return log E|Z|^p for a standard normal Z."""
    return p * math.log(2) / 2 + gammaln((p + 1) / 2) - math.log(math.pi) / 2
