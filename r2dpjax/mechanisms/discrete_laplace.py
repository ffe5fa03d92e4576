"""The discrete Laplace mechanism, also called the geometric mechanism."""

import dataclasses
from fractions import Fraction
from typing import Self

import jax.numpy as jnp
from jax import Array

from r2dpjax.exact.base import PrivacyMap, Sampler
from r2dpjax.exact.finite_laws import rational
from r2dpjax.exact.integer import TwoSidedGeometric
from r2dpjax.mechanisms.integer import IntegerMechanism, whole_change
from r2dpjax.mechanisms.sensitivity import SensitivityField, bounds, exact_bounds, sensitivity_field
from r2dpjax.numerics.special import expm1
from r2dpjax.pairs import Pair
from r2dpjax.pairs.change import Change
from r2dpjax.pairs.laplace import DiscreteLaplacePair
from r2dpjax.pairs.spread import FullestSplitPair
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.checks import POSITIVE, parameter
from r2dpjax.runtime.types import Numeric, Parameter


class DiscreteLaplace(IntegerMechanism):
    """Integer noise whose mass at k is proportional to e^(-|k| · epsilon/sensitivity).

    At sensitivity 1 no integer noise has less error under pure ε. `release` takes only values of
    an integer type.

    Attributes:
        epsilon: The pure ε of one use, above 0.
        sensitivity: A whole number, by default 1, or a `VectorSensitivity` of whole numbers, whose
            ``l1`` then sets the scale.

    Raises:
        ValueError: If a number is not positive and finite, or the sensitivity is not whole.
        TypeError: If ``sensitivity`` is an `L2Sensitivity`.

    Examples:
        >>> print(DiscreteLaplace(1.0).cdf([-1, 0]).round(6))
        [0.268941 0.731059]
    """

    epsilon: Parameter = parameter("epsilon", POSITIVE)
    sensitivity: SensitivityField = sensitivity_field()

    def log_mass(self, k: Array) -> Array:
        rate = self._rate()
        return jnp.log(-expm1(-rate)) - jnp.log1p(jnp.exp(-rate)) - rate * k

    def log_tail(self, x: Array) -> Array:
        return self._log_nonzero() - self._rate() * jnp.floor(x)

    def inverse_tail(self, log_tail: Array) -> Array:
        return jnp.maximum(jnp.ceil((self._log_nonzero() - log_tail) / self._rate()), 0.0)

    def with_less_noise(self, factor: Numeric) -> Self:
        return dataclasses.replace(self, epsilon=self.epsilon * factor)

    def entry_pair(self, shift: Array) -> Pair:
        shift, l1 = xp.floor(shift), bounds(self.sensitivity).l1
        return DiscreteLaplacePair(self.epsilon * xp.where(shift == l1, 1.0, shift / l1), shift)

    def vector_pair(self, change: Change) -> Pair:
        return FullestSplitPair(self, whole_change(change), self.epsilon)

    def exact_sampler(self) -> Sampler:
        return TwoSidedGeometric(self._exact_rate())

    def privacy_map(self, sampler: Sampler, entries: float) -> PrivacyMap:
        return PrivacyMap("pure", lambda distance: distance * self._exact_rate())

    def _rate(self) -> Array:
        return self.epsilon / bounds(self.sensitivity).l1

    def _log_nonzero(self) -> Array:
        return -self._rate() - jnp.log1p(expm1(-self._rate()) / 2)

    def _exact_rate(self) -> Fraction:
        return rational(self.epsilon) / exact_bounds(self.sensitivity)[2]
