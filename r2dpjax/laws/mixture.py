"""A random choice among laws."""

import functools
from collections.abc import Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.laws.base import Law, sample_broadcast
from r2dpjax.laws.terms import as_terms, term_rules
from r2dpjax.numerics.checks import Rule, nan_unless
from r2dpjax.numerics.imports import tfd
from r2dpjax.numerics.precision import Real
from r2dpjax.numerics.special import log_mix
from r2dpjax.numerics.types import Parameter, Shape


class Mixture(Law):
    """The rate is drawn from ``laws[i]`` with probability ``probs[i]``: M = Σ probs[i] · M_i.

    In a batch, the last axis of ``probs`` runs over the laws.

    >>> import r2dpjax as r2
    >>> print(Mixture([0.5, 0.5], [r2.PointMass(1.0), r2.Gamma(3.0, 1.0)]).mean())
    2.0
    """

    probs: Parameter = eqx.field(metadata={"event_ndim": 1})
    laws: tuple[Law, ...]

    def __init__(self, probs: Real, laws: Sequence[Law]) -> None:
        probs, self.laws = as_terms("probs", probs, laws)
        # Only here: a gradient step may move the sum, and every use divides by it.
        sums_to_one = Rule("probs", probs, abs(probs.sum(-1) - 1) < 1e-6, "of sum 1").enforce()
        self.probs = (
            probs if isinstance(sums_to_one, bool) else nan_unless(probs, sums_to_one[..., None])
        )

    def rules(self) -> Iterator[Rule]:
        return term_rules("probs", self.probs)

    def _shares(self) -> list[Array]:
        return list(jnp.moveaxis(self.probs / self.probs.sum(-1, keepdims=True), -1, 0))

    def log_mgf(self, t: Real) -> Array:
        return log_mix(self._shares(), [law.log_mgf(t) for law in self.laws])

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        choice_key, *keys = jax.random.split(key, 1 + len(self.laws))
        probs = jnp.broadcast_to(self.probs, (*self.batch_shape, len(self.laws)))
        choice = tfd().Categorical(logits=jnp.log(probs)).sample(shape, seed=choice_key)
        draws = [
            sample_broadcast(law, key, choice.shape)
            for key, law in zip(keys, self.laws, strict=True)
        ]
        return jax.lax.select_n(choice, *draws)

    def mgf_tail_index(self) -> Real:
        pairs = zip(self._shares(), self.laws, strict=True)
        indices = (jnp.where(share > 0, law.mgf_tail_index(), jnp.inf) for share, law in pairs)
        return functools.reduce(jnp.minimum, indices)

    def log_inverse_moment(self, p: Real) -> Array:
        return log_mix(self._shares(), [law.log_inverse_moment(p) for law in self.laws])
