"""The Gaussian mechanism."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from r2dpjax.mechanisms.base import Mechanism
from r2dpjax.mechanisms.sensitivity import as_sensitivity
from r2dpjax.numerics.checks import POSITIVE, parameter
from r2dpjax.numerics.imports import tfd
from r2dpjax.numerics.mills import log_two_sided
from r2dpjax.numerics.precision import Real
from r2dpjax.numerics.types import Parameter, Shape


class Gaussian(Mechanism):
    """Normal noise of standard deviation ``sigma``. Its pure ε is inf, so give a δ.

    >>> print(Gaussian(sigma=2.0).cdf(2.0).round(6))
    0.841345
    """

    sigma: Parameter = parameter("sigma", POSITIVE)
    sensitivity: Real = eqx.field(converter=as_sensitivity, default=1.0)

    def log_density(self, x: Real) -> Array:
        return -((x / self.sigma) ** 2) / 2 - jnp.log(self.sigma * math.sqrt(2 * math.pi))

    def log_tail(self, x: Real) -> Array:
        return log_two_sided(x / self.sigma)

    def log_moment(self, p: Real) -> Array:
        return p * jnp.log(self.sigma) + normal_log_moment(p)

    def draw_noise(self, key: Array, shape: Shape) -> Array:
        sigma = jnp.broadcast_to(self.sigma, self.batch_shape)
        return tfd().Normal(jnp.zeros(()), sigma).sample(shape, seed=key)


def normal_log_moment(p: Real) -> Array:
    """Return log E|Z|^p for a standard normal Z."""
    return p * math.log(2) / 2 + gammaln((p + 1) / 2) - math.log(math.pi) / 2
