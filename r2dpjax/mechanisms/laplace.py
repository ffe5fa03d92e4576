"""The Laplace mechanism."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from r2dpjax.mechanisms.base import Mechanism
from r2dpjax.mechanisms.sensitivity import as_sensitivity, bounds
from r2dpjax.numerics.checks import POSITIVE, parameter
from r2dpjax.numerics.imports import tfd
from r2dpjax.numerics.precision import Real
from r2dpjax.numerics.types import Parameter, Shape


class Laplace(Mechanism):
    """Laplace noise of scale sensitivity/epsilon; for a vector, of scale l1/epsilon.

    >>> print(Laplace(epsilon=1.0, sensitivity=2.0).quantile(0.75).round(6))
    1.386294
    """

    epsilon: Parameter = parameter("epsilon", POSITIVE)
    sensitivity: Real = eqx.field(converter=as_sensitivity, default=1.0)

    def noise_scale(self) -> Array:
        return bounds(self.sensitivity).l1 / self.epsilon

    def log_density(self, x: Real) -> Array:
        return self.log_tail(x) - jnp.log(2 * self.noise_scale())

    def log_tail(self, x: Real) -> Array:
        return -x / self.noise_scale()

    def inverse_tail(self, log_tail: Real) -> Array:
        return -log_tail * self.noise_scale()

    def log_moment(self, p: Real) -> Array:
        return gammaln(p + 1) + p * jnp.log(self.noise_scale())

    def draw_noise(self, key: Array, shape: Shape) -> Array:
        return self.noise_scale() * standard_laplace(key, shape + self.batch_shape)


def standard_laplace(key: Array, shape: Shape) -> Array:
    """Draw Laplace noise of scale 1."""
    return tfd().Laplace(jnp.zeros(()), jnp.ones(())).sample(shape, seed=key)
