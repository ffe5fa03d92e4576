"""The uniform law."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from r2dpjax.laws.base import SMALLEST_RATE, Free, Law
from r2dpjax.numerics.special import log_exprel
from r2dpjax.runtime.checks import NON_NEGATIVE, POSITIVE, Rule, parameter
from r2dpjax.runtime.imports import tfd
from r2dpjax.runtime.types import ArrayLike, Numeric, Parameter, Shape


class Uniform(Law):
    """The rate is uniform on ``[low, high]``. Width 0 is allowed, and gives a point mass.

    Attributes:
        low: The least rate, 0 or more.
        high: The largest rate, above 0 and at least ``low``.

    Raises:
        ValueError: If a parameter is out of range or not finite.

    Examples:
        >>> print(Uniform(low=1.0, high=3.0).mean())
        2.0
    """

    low: Parameter = parameter("low", NON_NEGATIVE)
    high: Parameter = parameter("high", POSITIVE)

    scale_fields: ClassVar = ("low", "high")

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield Rule("high", self.high, self.high >= self.low, "at least low")

    def log_mgf(self, t: ArrayLike) -> Array:
        t = jnp.asarray(t)
        return self.low * t + log_exprel((self.high - self.low) * t)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        rates = tfd().Uniform(self.low, self.high).sample(shape, seed=key)
        return jnp.maximum(rates, SMALLEST_RATE)

    @classmethod
    def free_parameters(cls) -> Mapping[str, Free]:
        return {"gap": Free(2.0, 20.0, point=0.0)}

    @classmethod
    def from_free(cls, **free: Numeric) -> Law:
        return cls(1 / (1 + free["gap"]), 1.0)

    def mgf_tail_index(self) -> Numeric:
        return jnp.where(self.low > 0, jnp.inf, 1.0)
