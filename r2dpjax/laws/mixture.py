"""A random choice among laws."""

import functools
from collections.abc import Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.laws.base import Law, sample_broadcast
from r2dpjax.laws.linear_combination import as_terms, term_rules
from r2dpjax.numerics.special import log_mix
from r2dpjax.runtime.checks import Rule, nan_unless
from r2dpjax.runtime.derivatives import nan_derivative
from r2dpjax.runtime.imports import tfd
from r2dpjax.runtime.types import ArrayLike, Numeric, Parameter, Shape

_SUM_TOLERANCE = 1e-6
"""Lets in probabilities that were rounded to float32. Every use divides by their sum."""


class Mixture(Law):
    """The rate is drawn from ``laws[i]`` with probability ``probs[i]``: M = Σ probs[i] · M_i.

    A draw jumps as ``probs`` moves, so the derivative of `sample` in it is NaN.

    Args:
        probs: A probability for each law. They must add up to 1, within 1e-6. In a batch, the last
            axis runs over the laws.
        laws: A list or tuple of one or more laws.

    Raises:
        ValueError: If the probabilities are negative or do not add up to 1, or there is not one
            for each law.
        TypeError: If ``laws`` is not a list or tuple of laws.

    Examples:
        >>> import r2dpjax as r2
        >>> print(Mixture([0.5, 0.5], [r2.PointMass(1.0), r2.Gamma(3.0, 1.0)]).mean())
        2.0
    """

    probs: Parameter = eqx.field(metadata={"event_ndim": 1})
    laws: tuple[Law, ...]

    def __init__(self, probs: ArrayLike, laws: Sequence[Law]) -> None:
        shares, self.laws = as_terms("probs", probs, laws)
        # Checked only here, since a gradient step may move the sum.
        near_one = abs(shares.sum(-1) - 1) < _SUM_TOLERANCE
        valid = Rule("probs", shares, near_one, "of sum 1").enforce()
        self.probs = shares if isinstance(valid, bool) else nan_unless(shares, valid[..., None])

    def rules(self) -> Iterator[Rule]:
        return term_rules("probs", self.probs)

    def _shares(self) -> list[Array]:
        return list(jnp.moveaxis(self.probs / self.probs.sum(-1, keepdims=True), -1, 0))

    def log_mgf(self, t: ArrayLike) -> Array:
        return log_mix(self._shares(), [law.log_mgf(t) for law in self.laws])

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        choice_key, *keys = jax.random.split(key, 1 + len(self.laws))
        probs = jnp.broadcast_to(
            jax.lax.stop_gradient(self.probs), (*self.batch_shape, len(self.laws))
        )
        choice = tfd().Categorical(logits=jnp.log(probs)).sample(shape, seed=choice_key)
        draws = [
            sample_broadcast(law, key, choice.shape)
            for key, law in zip(keys, self.laws, strict=True)
        ]
        return jax.lax.select_n(choice, *draws) * nan_derivative(self.probs, jumps=True).prod(-1)

    def mgf_tail_index(self) -> Numeric:
        pairs = zip(self._shares(), self.laws, strict=True)
        indices = (jnp.where(share > 0, law.mgf_tail_index(), jnp.inf) for share, law in pairs)
        return functools.reduce(jnp.minimum, indices)

    def log_inverse_moment(self, p: Array) -> Array:
        return log_mix(self._shares(), [law.log_inverse_moment(p) for law in self.laws])
