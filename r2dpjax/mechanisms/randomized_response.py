"""Randomized response, the baseline for a single categorical answer."""

import dataclasses
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.exact.base import Sampler
from r2dpjax.exact.finite_laws import rational
from r2dpjax.exact.selection import Response
from r2dpjax.mechanisms.abstract import AbstractMechanism
from r2dpjax.pairs import Pair
from r2dpjax.pairs.three_point import ThreePointPair
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.checks import POSITIVE, Checked, Rule, as_real, check_count, parameter
from r2dpjax.runtime.kernels import portable, sampler
from r2dpjax.runtime.precision import float64
from r2dpjax.runtime.types import ArrayLike, Exact, Numeric, Parameter, Shape

MOST_CATEGORIES = 2**31 - 1


def _as_categories(value: Any) -> int:
    return check_count("categories", value, least=2, most=MOST_CATEGORIES)


class RandomizedResponse(AbstractMechanism):
    """Report the true category with probability e^ε / (e^ε + categories - 1), else another.

    Categories are numbered from 0, and every wrong one is equally likely. The guarantee is for
    replacing one person's one answer. Inside `Subsampled` it holds only if people outside the
    sample still send a report, drawn as for some fixed answer.

    Attributes:
        epsilon: The pure ε of one report, above 0.
        categories: How many possible answers there are, from 2 to 2^31 - 1. By default it is 2.

    Raises:
        ValueError: If a parameter is out of range, or ``categories`` is not whole.

    Examples:
        >>> import math
        >>> print(RandomizedResponse(math.log(3)).truth_probability().round(6))
        0.75
    """

    epsilon: Parameter = parameter("epsilon", POSITIVE)
    categories: int = eqx.field(static=True, converter=_as_categories, default=2)

    @property
    def batch_shape(self) -> Shape:
        """The shape of a batch of mechanisms, or () for a single one."""
        return jnp.shape(self.epsilon)

    @portable()
    def truth_probability(self) -> Array:
        """Return the chance that a report is the true category.

        Returns:
            e^ε / (e^ε + categories - 1), of shape ``batch_shape``.
        """
        return xp.expit(self.epsilon - math.log(self.categories - 1))

    @float64
    def sample(self, key: Array, values: ArrayLike, shape: Shape = ()) -> Array:
        """Draw reports of ``values``. This is for simulation only, since a JAX key is no secret.

        Args:
            key: A JAX key.
            values: The true categories, which broadcast against the batch.
            shape: How many reports to draw for each value.

        Returns:
            Integers, with ``shape`` in front of the broadcast shape. Traced values that are not
                categories give the report -1.

        Raises:
            ValueError: If a value is not a category, or a size is negative.
            TypeError: If ``key`` is not a JAX key.

        Examples:
            >>> import jax
            >>> print(RandomizedResponse(50.0, categories=3).sample(jax.random.key(0), [2, 0, 1]))
            [2 0 1]
        """
        values = as_real("values", values)
        known = (values >= 0) & (values < self.categories) & (values == values.round())
        Rule("values", values, known, f"whole numbers in [0, {self.categories})").enforce()
        truth = jnp.where(known, values, -1).astype(int)
        return _Reports(truth, self.truth_probability(), self.categories).sample(key, shape)

    def with_less_noise(self, factor: Numeric) -> Self:
        return dataclasses.replace(self, epsilon=self.epsilon * factor)

    def pair(self) -> Pair:
        return ThreePointPair(self.truth_probability(), self.epsilon)

    def exact_sampler(self) -> Sampler:
        return Response(rational(self.epsilon), int(self.categories))

    def checked_value(self, entries: list[Exact], shape: Shape) -> list[Exact]:
        if len(entries) > 1:
            raise ValueError(
                f"value has {len(entries)} entries, but RandomizedResponse's ε is for one answer. "
                "For one answer from each of many people, use r2dpjax.apps.local_frequencies."
            )
        if any(entry % 1 or not 0 <= entry < self.categories for entry in entries):
            raise ValueError(f"value must be a whole number from 0 to {self.categories - 1}")
        return [int(entry) for entry in entries]


class _Reports(Checked):
    """The law of the reports of given true categories."""

    truth: Array
    honesty: Array
    categories: int = eqx.field(static=True)

    @sampler
    def sample(self, key: Array, shape: Shape = ()) -> Array:
        coin_key, other_key = jax.random.split(key)
        shape += jnp.broadcast_shapes(self.truth.shape, self.honesty.shape)
        honest = jax.random.bernoulli(coin_key, self.honesty, shape)
        offset = jax.random.randint(other_key, shape, 1, self.categories)
        report = jnp.where(honest, self.truth, (self.truth + offset) % self.categories)
        return jnp.where((self.truth < 0) | jnp.isnan(self.honesty), -1, report)
