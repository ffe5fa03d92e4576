"""Laplace noise whose rate is itself random."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from r2dpjax.laws.base import Law, log_mgf_and_slope, sample_broadcast
from r2dpjax.mechanisms.base import Mechanism
from r2dpjax.mechanisms.laplace import standard_laplace
from r2dpjax.mechanisms.sensitivity import as_sensitivity
from r2dpjax.numerics.checks import check_type
from r2dpjax.numerics.precision import Real
from r2dpjax.numerics.types import Shape


class R2DP(Mechanism):
    """Draw a secret rate u from ``law``, then Laplace noise of scale 1/u.

    With M the law's MGF, the density is M′(-|x|)/2 and P(|noise| > x) = M(-x). The rate is
    fresh for every entry: whoever learns it faces plain Laplace noise with ε = u · sensitivity.

    Source: Mohammady et al., "R²DP", ACM CCS 2020.

    >>> import r2dpjax as r2
    >>> print(R2DP(r2.Gamma(2.0, 1.0)).cdf(1.0))
    0.875
    """

    law: Law
    sensitivity: Real = eqx.field(converter=as_sensitivity, default=1.0)

    def __check_init__(self) -> None:
        check_type("law", self.law, Law, "a law such as r2.Gamma(2.0, 1.0)")

    def log_density(self, x: Real) -> Array:
        value, slope = log_mgf_and_slope(self.law, -x)
        return jnp.where(value == -jnp.inf, value, value + jnp.log(slope) - math.log(2))

    def log_tail(self, x: Real) -> Array:
        return self.law.log_mgf(-x)

    def log_moment(self, p: Real) -> Array:
        return gammaln(p + 1) + self.law.log_inverse_moment(p)

    def draw_noise(self, key: Array, shape: Shape) -> Array:
        rate_key, noise_key = jax.random.split(key)
        shape += self.batch_shape
        return standard_laplace(noise_key, shape) / sample_broadcast(self.law, rate_key, shape)
