"""The Laplace mechanism."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from r2dpjax.laws.base import Shape
from r2dpjax.mechanisms.base import Mechanism
from r2dpjax.mechanisms.sensitivity import as_sensitivity, bounds
from r2dpjax.numerics.checks import POSITIVE, parameter
from r2dpjax.numerics.imports import tfd
from r2dpjax.numerics.precision import Real


class Laplace(Mechanism):
    """Laplace noise of scale sensitivity/epsilon; for a vector, of scale l1/epsilon.

    >>> print(Laplace(epsilon=1.0, sensitivity=2.0).quantile(0.75).round(6))
    1.386294
    """

    epsilon: Real = parameter("epsilon", POSITIVE)
    sensitivity: Real = eqx.field(converter=as_sensitivity, default=1.0)

    def _scale(self) -> Array:
        return bounds(self.sensitivity).l1 / self.epsilon

    def _log_density(self, x: Real) -> Array:
        return self._log_tail(x) - jnp.log(2 * self._scale())

    def _log_tail(self, x: Real) -> Array:
        return -x / self._scale()

    def _inverse_tail(self, log_tail: Real) -> Array:
        return -log_tail * self._scale()

    def _log_moment(self, p: Real) -> Array:
        return gammaln(p + 1) + p * jnp.log(self._scale())

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._scale() * standard_laplace(key, shape + self.batch_shape)


def standard_laplace(key: Array, shape: Shape) -> Array:
    """Draw Laplace noise of scale 1."""
    return tfd().Laplace(jnp.zeros(()), jnp.ones(())).sample(shape, seed=key)
