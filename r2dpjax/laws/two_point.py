"""The law with two rates, which is the best of all laws for an expected loss."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.laws.base import Free, Law, WarmStart
from r2dpjax.numerics.special import log_mix
from r2dpjax.runtime.checks import POSITIVE, PROBABILITY, Rule, parameter
from r2dpjax.runtime.derivatives import nan_derivative
from r2dpjax.runtime.imports import tfd
from r2dpjax.runtime.types import ArrayLike, Numeric, Parameter, Shape


class TwoPoint(Law):
    """The rate is ``low`` with probability ``p_low``, and otherwise ``high``.

    The low rate's weight is the one stored because an optimal one shrinks like e^-ε, and its
    complement would round to 1. A draw jumps as ``p_low`` moves, so the derivative of `sample` in
    it is NaN. The mechanism's ``quantile`` of uniform numbers has derivatives in every parameter.

    Attributes:
        low: The lower rate, above 0.
        high: The higher rate, at least ``low``.
        p_low: The probability of ``low``, in [0, 1].

    Raises:
        ValueError: If a parameter is out of range or not finite.

    Examples:
        >>> print(TwoPoint(low=1.0, high=3.0, p_low=0.25).mean())
        2.5
    """

    low: Parameter = parameter("low", POSITIVE)
    high: Parameter = parameter("high", POSITIVE)
    p_low: Parameter = parameter("p_low", PROBABILITY)

    scale_fields: ClassVar = ("low", "high")

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield Rule("high", self.high, self.high >= self.low, "at least low")

    def log_mgf(self, t: ArrayLike) -> Array:
        t = jnp.asarray(t)
        return log_mix((self.p_low, 1 - self.p_low), (self.low * t, self.high * t))

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        p_low = jnp.broadcast_to(jax.lax.stop_gradient(self.p_low), self.batch_shape)
        is_low = tfd().Bernoulli(probs=p_low, dtype=bool).sample(shape, seed=key)
        return jnp.where(is_low, self.low, self.high) * nan_derivative(self.p_low, jumps=True)

    @classmethod
    def free_parameters(cls) -> Mapping[str, Free]:
        return {"gap": Free(1.0, 100.0, point=0.0), "odds": Free(0.01, 10.0, point=1.0)}

    @classmethod
    def from_free(cls, **free: Numeric) -> Law:
        return cls(1 / (1 + free["gap"]), 1.0, free["odds"] / (1 + free["odds"]))

    @classmethod
    def warm_start(cls, gap: Array, odds: Array) -> WarmStart:
        """Return those very rates."""
        return WarmStart(0.0, 1 + gap, {"gap": gap, "odds": odds})

    def mgf_tail_index(self) -> Numeric:
        return jnp.inf

    def log_inverse_moment(self, p: Array) -> Array:
        logs = (-p * jnp.log(self.low), -p * jnp.log(self.high))
        return log_mix((self.p_low, 1 - self.p_low), logs)
