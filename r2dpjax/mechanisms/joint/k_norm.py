"""The K-norm mechanism."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from r2dpjax.exact.base import Sampler
from r2dpjax.exact.finite_laws import rational
from r2dpjax.exact.joint import GammaBall
from r2dpjax.mechanisms.joint.base import DIMENSION, JointNoise
from r2dpjax.mechanisms.sensitivity import GaussianSensitivityField, sensitivity_field
from r2dpjax.numerics.radii import Band
from r2dpjax.pairs import Pair
from r2dpjax.pairs.k_norm import EitherPair, EuclideanPair, largest_loss_at
from r2dpjax.pairs.laplace import LaplacePair
from r2dpjax.pairs.three_point import ThreePointPair
from r2dpjax.runtime.arrays import stop_gradient, xp
from r2dpjax.runtime.checks import POSITIVE, parameter
from r2dpjax.runtime.imports import tfd
from r2dpjax.runtime.kernels import portable
from r2dpjax.runtime.types import Parameter, Shape


class KNorm(JointNoise):
    """Noise for a whole vector, with a density in proportion to e^(-epsilon · ‖x‖/sensitivity).

    The norm is the sensitivity's own: Euclidean for an `L2Sensitivity`, and the largest entry for
    a `VectorSensitivity`. In one dimension it is `Laplace` noise. Metrics, `log_prob`, `cdf` and
    `quantile` describe one entry, and `sample` and `release` take whole vectors.

    For the Euclidean norm its δ, Rényi DP and composition are exact. For the cube they are those
    of the worst mechanism with its pure ε. The mechanism is Hardt and Talwar's.

    Attributes:
        epsilon: The pure ε of one use, above 0.
        sensitivity: An `L2Sensitivity`, or a `VectorSensitivity` whose ``l0`` is ``dimension``.
            In one dimension a number will do.
        dimension: The number of entries, from 1 to 10,000.

    Raises:
        ValueError: If a number is out of range, or the sensitivity does not fit the dimension.

    Examples:
        >>> import r2dpjax as r2
        >>> ten_sums = KNorm(1.0, r2.VectorSensitivity(l0=10, linf=1.0), dimension=10)
        >>> print(r2.epsilon(ten_sums), r2.Lp(2)(ten_sums).round(4))
        1.0 6.6332
    """

    epsilon: Parameter = parameter("epsilon", POSITIVE)
    sensitivity: GaussianSensitivityField = sensitivity_field(takes_l2=True)
    dimension: Parameter = parameter("dimension", DIMENSION, default=1)

    def _radii(self, band: Band, x: Array) -> tuple[Array, Array]:
        return band.integral()

    def _log_weight(self, power: Array) -> Array:
        return gammaln(power + 1) - (power + 1) * jnp.log(self.epsilon)

    def _draw_radii(self, key: Array, shape: Shape) -> Array:
        gamma = tfd().Gamma(jnp.broadcast_to(self._entries + 1, shape), jnp.ones(()))
        return gamma.sample(seed=key) / self.epsilon

    def pair(self) -> Pair:
        loss, dimension = xp.asarray(self.epsilon), stop_gradient(xp.asarray(self.dimension))
        if self._is_euclidean:
            vector: Pair = EuclideanPair.of(loss, xp.maximum(dimension, 2.0))
        else:
            vector = ThreePointPair.worst(loss)
        single = xp.broadcast_to(dimension == 1, self.batch_shape)
        return EitherPair(single, LaplacePair(loss), vector)

    @portable()
    def likely_factor(self, epsilon: Array, delta: Array) -> Array:
        """Return about the factor of `with_less_noise` at which one use is (ε, δ)-DP."""
        if not self._is_euclidean:
            return epsilon / self.epsilon
        return largest_loss_at(epsilon, delta, xp.maximum(self.dimension, 2.0)) / self.epsilon

    def exact_sampler(self) -> Sampler:
        scale = rational(self._unit) / rational(self.epsilon)
        return GammaBall(int(self.dimension), self._is_euclidean, scale)
