"""Weighted sums of independent rates, and the scaling of any law."""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.laws.base import SMALLEST_RATE, Law, sample_broadcast
from r2dpjax.runtime.checks import NON_NEGATIVE, Rule, as_real, check_type
from r2dpjax.runtime.tracing import array_module
from r2dpjax.runtime.types import ArrayLike, Numeric, Parameter, Shape


class LinearCombination(Law):
    """The sum of ``weights[i] · u[i]`` over independent rates: K(t) = Σ K_i(weights[i] · t).

    Args:
        weights: A finite number for each law, none negative and not all 0. In a batch, the last
            axis runs over the laws.
        laws: A list or tuple of one or more laws.

    Raises:
        ValueError: If the weights are out of range, or there is not one for each law.
        TypeError: If ``laws`` is not a list or tuple of laws.

    Examples:
        >>> import r2dpjax as r2
        >>> print(LinearCombination([2.0, 1.0], [r2.Gamma(3.0, 1.0), r2.Uniform(0.0, 1.0)]).mean())
        6.5
    """

    weights: Parameter = eqx.field(metadata={"event_ndim": 1})
    laws: tuple[Law, ...]

    scale_fields: ClassVar = ("weights",)

    def __init__(self, weights: ArrayLike, laws: Sequence[Law]) -> None:
        self.weights, self.laws = as_terms("weights", weights, laws)

    def rules(self) -> Iterator[Rule]:
        return term_rules("weights", self.weights)

    def _terms(self) -> Iterator[tuple[Array, Law]]:
        return ((self.weights[..., i], law) for i, law in enumerate(self.laws))

    def log_mgf(self, t: ArrayLike) -> Array:
        t = jnp.asarray(t)
        return jnp.asarray(sum(law.log_mgf(weight * t) for weight, law in self._terms()))

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        keys = jax.random.split(key, len(self.laws))
        rates = sum(
            weight * sample_broadcast(law, key, shape + self.batch_shape)
            for key, (weight, law) in zip(keys, self._terms(), strict=True)
        )
        return jnp.maximum(rates, SMALLEST_RATE)

    def mgf_tail_index(self) -> Numeric:
        return sum(
            jnp.where(weight > 0, law.mgf_tail_index(), 0.0) for weight, law in self._terms()
        )


def scaled(law: Law, factor: Numeric | np.ndarray) -> Law:
    """Return the law of ``factor · u``: of the same class if that has a scale, else wrapped."""
    names = vars(type(law)).get("scale_fields")  # a subclass may have added fields of its own
    if not names:
        return LinearCombination([factor], [law])
    xp = array_module(law, factor)
    if isinstance(law, LinearCombination):
        factor = xp.asarray(factor)[..., None]

    def multiply(value: Array) -> Array:
        infinite = xp.isinf(value)  # kept out of the product, whose gradient would be NaN
        return xp.where(infinite, value, factor * xp.where(infinite, 0.0, value))

    def fields(law: Law) -> list[Array]:
        return [getattr(law, name) for name in names]

    return eqx.tree_at(fields, law, replace_fn=multiply)


def as_terms(name: str, numbers: ArrayLike, laws: Sequence[Law]) -> tuple[Array, tuple[Law, ...]]:
    """Check the arguments of a sum or a mixture. The last axis of ``numbers`` is over the laws."""
    check_type("laws", laws, (list, tuple), "a list or tuple of laws")
    for law in laws:
        check_type("each of laws", law, Law, "a law such as r2.Gamma(2.0, 1.0)")
    if isinstance(numbers, list | tuple) and numbers:
        xp = array_module(numbers)
        numbers = xp.stack(xp.broadcast_arrays(*(as_real(name, x) for x in numbers)), axis=-1)
    array = as_real(name, numbers)
    if not laws or array.shape[-1:] != (len(laws),):
        raise ValueError(
            f"{name} must hold one number for each of one or more laws, got shape "
            f"{array.shape} for {len(laws)} laws"
        )
    return array, tuple(laws)


def term_rules(name: str, numbers: Array) -> Iterator[Rule]:
    """Require numbers that are finite, not negative and not all 0."""
    yield Rule(name, numbers, NON_NEGATIVE.contains(numbers).all(-1), f"each {NON_NEGATIVE}")
    yield Rule(name, numbers, (numbers > 0).any(-1), "not all 0")
