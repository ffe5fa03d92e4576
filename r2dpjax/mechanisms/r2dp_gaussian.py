"""Gaussian noise whose standard deviation is itself random."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.laws import normal_mixture
from r2dpjax.laws.base import Law, sample_broadcast
from r2dpjax.mechanisms.base import Mechanism
from r2dpjax.mechanisms.gaussian import normal_log_moment
from r2dpjax.mechanisms.sensitivity import as_sensitivity
from r2dpjax.numerics.checks import check_type
from r2dpjax.numerics.imports import tfd
from r2dpjax.numerics.precision import Real, float64
from r2dpjax.numerics.types import Shape


class R2DPGaussian(Mechanism):
    """Draw a secret rate u from ``law``, then normal noise of standard deviation 1/u.

    The density is E[u · φ(ux)]. No pure ε is claimed, so give `epsilon` a δ. The rate is fresh
    for every entry, as in `R2DP`.

    Your own law's ``log_mgf`` is called at complex t, so write it with analytic operations.
    Each result is checked along a second path in the complex plane, and is NaN if they differ.

    >>> import r2dpjax as r2
    >>> print(R2DPGaussian(r2.TwoPoint(0.5, 2.0, 0.25)).cdf(1.0).round(6))
    0.905803
    """

    law: Law  # type: ignore[misc]
    sensitivity: Real = eqx.field(converter=as_sensitivity, default=1.0)

    def __check_init__(self) -> None:
        check_type("law", self.law, Law, "a law such as r2.Gamma(2.0, 1.0)")

    @property
    @float64
    def batch_shape(self) -> Shape:
        """The shape of a batch of mechanisms, or () for a single one."""
        shapes = map(jnp.shape, jax.tree.leaves(self.sensitivity))
        return jnp.broadcast_shapes(self.law.batch_shape, *shapes)

    def noise_scale(self) -> Array:
        return math.sqrt(math.pi / 2) / self.law.mean()

    def log_density(self, x: Real) -> Array:
        return normal_mixture.log_density(self.law, x)

    def log_tail(self, x: Real) -> Array:
        return normal_mixture.log_tail(self.law, x)

    def log_moment(self, p: Real) -> Array:
        return normal_log_moment(p) + self.law.log_inverse_moment(p)

    def draw_noise(self, key: Array, shape: Shape) -> Array:
        rate_key, noise_key = jax.random.split(key)
        shape += self.batch_shape
        noise = tfd().Normal(jnp.zeros(()), jnp.ones(())).sample(shape, seed=noise_key)
        return noise / sample_broadcast(self.law, rate_key, shape)
