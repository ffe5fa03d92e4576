"""The noncentral chi-squared law."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from r2dpjax.laws.base import SMALLEST_RATE, Free, Law, WarmStart
from r2dpjax.laws.gamma import gamma_log_mgf
from r2dpjax.laws.linear_combination import scaled
from r2dpjax.numerics.checks import NON_NEGATIVE, POSITIVE, parameter
from r2dpjax.numerics.imports import tfd
from r2dpjax.numerics.precision import Real
from r2dpjax.numerics.types import Parameter, Shape


class NoncentralChi2(Law):
    """The noncentral χ² law: K(t) = noncentrality · t/(1 - 2t) - (df/2) · log(1 - 2t).

    It has a pole at t = 1/2. It has no scale parameter, so the optimizer returns it inside a
    one-term `LinearCombination`.

    >>> print(NoncentralChi2(df=7.0, noncentrality=1.5).mean())
    8.5
    """

    df: Parameter = parameter("df", POSITIVE)
    noncentrality: Parameter = parameter("noncentrality", NON_NEGATIVE)

    def log_mgf(self, t: Real) -> Array:
        safe = jnp.where(t < 0.5, t, 0.0)
        inverse = 1 / (1 - 2 * safe)
        # The first form's derivative cancels for large -t, and the second's value near 0.
        ratio = jnp.where(safe > -1, safe * inverse, (inverse - 1) / 2)
        return self.noncentrality * ratio + gamma_log_mgf(self.df / 2, 2 * t)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        rates = tfd().NoncentralChi2(self.df, self.noncentrality).sample(shape, seed=key)
        return jnp.maximum(rates, SMALLEST_RATE)

    @classmethod
    def free_parameters(cls) -> Mapping[str, Free]:
        return {"df": Free(0.03, 1.0, point=1e13), "noncentrality": Free(0.5, 5.0, point=0.0)}

    @classmethod
    def from_free(cls, **free: Real) -> Law:
        df, noncentrality = free["df"], free["noncentrality"]
        return scaled(cls(df, noncentrality), 1 / (df + noncentrality))

    @classmethod
    def warm_start(cls, gap: Array, odds: Array) -> WarmStart:
        free = {"df": 0.03 / (1 + odds), "noncentrality": jnp.minimum(3 / odds, 8.0)}
        return WarmStart(1.0, gap / (1 + odds), free)

    def mgf_tail_index(self) -> Real:
        return self.df / 2
