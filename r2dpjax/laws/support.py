"""The largest rate that a law can give."""

import functools

import jax.numpy as jnp
from jax import Array

from r2dpjax.laws.base import Law
from r2dpjax.laws.structure import Fold
from r2dpjax.laws.truncated_normal import TruncatedNormal
from r2dpjax.laws.uniform import Uniform


class _LargestRate(Fold[Array, Array]):
    """Bounds the rate from above, by inf for a law whose range is not known."""

    def constant(self, rate: Array) -> Array:
        return jnp.asarray(rate)

    def mixture(self, parts: list[tuple[Array, Array]]) -> Array:
        return functools.reduce(jnp.maximum, (jnp.where(p > 0, rate, 0.0) for p, rate in parts))

    def combination(self, parts: list[tuple[Array, Array]]) -> Array:
        return jnp.asarray(sum(w * jnp.where(w > 0, rate, 0.0) for w, rate in parts))

    def other(self, law: Law) -> Array:
        if type(law) is Uniform or type(law) is TruncatedNormal:
            return jnp.asarray(law.high)
        return jnp.asarray(jnp.inf)


largest_rate = _LargestRate()
