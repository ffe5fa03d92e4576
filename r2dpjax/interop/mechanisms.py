"""The steps that dp_accounting can describe and no other mechanism does."""

import dataclasses
import math
from typing import Self

import jax.numpy as jnp

from r2dpjax.mechanisms import AbstractMechanism
from r2dpjax.pairs import DiscretePair, Pair
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.checks import POSITIVE, Interval, parameter
from r2dpjax.runtime.types import Numeric, Parameter, Shape


class NonPrivate(AbstractMechanism):
    """A step that shows which input it had. Its δ is 1 at every ε."""

    @property
    def batch_shape(self) -> Shape:
        return ()

    def pair(self) -> Pair:
        return DiscretePair([1.0, 0.0], [0.0, 1.0])

    def with_less_noise(self, factor: Numeric) -> Self:
        return self


class ResponseOrBlank(AbstractMechanism):
    """Randomized response, where the neighbour of an answer is a blank, whose report is uniform.

    Attributes:
        odds: The odds of reporting the answer against drawing a report uniformly, above 0.
        categories: How many possible answers there are, 2 or more.
    """

    odds: Parameter = parameter("odds", POSITIVE)
    categories: Parameter = parameter("categories", Interval(2, math.inf, "[)"))

    @property
    def batch_shape(self) -> Shape:
        return jnp.broadcast_shapes(jnp.shape(self.odds), jnp.shape(self.categories))

    def pair(self) -> Pair:
        # All the wrong reports have the same loss, so they count as one output.
        odds, right = xp.broadcast_arrays(self.odds, 1 / self.categories)
        answer = xp.stack([odds + right, 1 - right], -1) / (1 + odds[..., None])
        return DiscretePair(answer, xp.stack([right, 1 - right], -1))

    def with_less_noise(self, factor: Numeric) -> Self:
        return dataclasses.replace(self, odds=self.odds * factor)
