"""Privacy as hypothesis testing: the trade-off curve of f-DP.

(ε, δ)-DP holds exactly when every test with the false-positive rate α has a false-negative rate
of at least both 1 - δ - e^ε · α and e^-ε · (1 - δ - α). The curve is the upper envelope of these
lines over ε. Each line alone is valid, so an error in finding the best one is on the safe side.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import ndtri

from r2dpjax.accounting.distribution import Composition, member
from r2dpjax.accounting.pairs import check_mechanism, gaussian_distance, is_spread, refuse_nan
from r2dpjax.accounting.profile import exact_delta
from r2dpjax.accounting.pure import AnyMechanism, pure_epsilon
from r2dpjax.mechanisms import R2DP, Gaussian, Laplace, R2DPGaussian
from r2dpjax.numerics.checks import PROBABILITY, check
from r2dpjax.numerics.kernels import kernel
from r2dpjax.numerics.mills import log_survival
from r2dpjax.numerics.precision import Real, float64
from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.roots import find_root
from r2dpjax.numerics.tracing import is_traced

_STEEPEST = 700.0


def _lines(epsilon: Real, delta: Real, alpha: Real) -> Array:
    """Return the best bound among guarantees that run along a first axis."""
    steep = 1 - delta - jnp.exp(epsilon) * alpha
    return jnp.maximum(steep, jnp.exp(-epsilon) * (1 - delta - alpha)).max(0)


def _best_epsilons(mechanism: R2DP | R2DPGaussian, alpha: Array, top: Array) -> Array:
    """Find where the steep line and the shallow line touch the curve, as fractions of ``top``."""
    mechanism, alpha, top = stop_gradient((mechanism, alpha, top))
    shape = (2, *jnp.broadcast_shapes(alpha.shape, top.shape))

    def residual(part: Array) -> Array:
        epsilon = part * top
        delta, slope = jax.jvp(lambda x: exact_delta(mechanism, x), (epsilon,), (jnp.ones(shape),))
        steep = alpha * jnp.exp(epsilon[0]) + slope[0]
        return jnp.stack([steep, 1 - delta[1] + slope[1] - alpha])

    return find_root(residual, jnp.broadcast_to(1 / (2 + top), shape), 0.0, 1.0, tolerance=1e-10)


@kernel(alpha=PROBABILITY)
def _exact(mechanism: AnyMechanism, alpha: Real) -> Array:
    if isinstance(mechanism, Gaussian):
        end = (alpha == 0) | (alpha == 1)
        z = ndtri(jnp.where(end, 0.5, alpha)) + gaussian_distance(mechanism)
        return jnp.where(end, 1 - alpha, (1 - 1e-12) * jnp.exp(log_survival(z)))
    top = jnp.minimum(pure_epsilon(mechanism), _STEEPEST)
    ndim = max(top.ndim, jnp.ndim(alpha))
    if isinstance(mechanism, Laplace):
        clipped = jnp.clip(alpha, 1e-305, 0.5)
        epsilon = jnp.clip(-2 * jnp.log(2 * clipped) - top, -top, top)
        epsilon = jnp.abs(epsilon)[None]
    elif isinstance(mechanism, R2DP | R2DPGaussian):
        # As a fraction of the pure ε, a line that touches at a corner moves with that corner.
        epsilon = top * _best_epsilons(mechanism, alpha, top)
    else:
        epsilon = top * leading(np.array([0.0, 1.0]), ndim)
    return jnp.maximum(
        _lines(epsilon, exact_delta(mechanism, epsilon), alpha) - 1e-15 * (alpha > 0), 0.0
    )


def _from_distribution(mechanism: AnyMechanism, alpha: np.ndarray) -> np.ndarray:
    pure = np.asarray(pure_epsilon(mechanism))
    if not pure.shape:
        top = min(float(pure), _STEEPEST)
        epsilons = top * np.linspace(0, 1, 400) ** 3
        deltas = np.where(
            epsilons >= pure, 0.0, Composition([(mechanism, 1)]).deltas(epsilons, 0.0)
        )
        lines = _lines(leading(epsilons, alpha.ndim), leading(deltas, alpha.ndim), alpha)
        return np.maximum(np.asarray(lines) - 1e-15 * (alpha > 0), 0.0)
    shape = np.broadcast_shapes(pure.shape, alpha.shape)
    owners = np.broadcast_to(np.arange(pure.size).reshape(pure.shape), shape)
    alpha, result = np.broadcast_to(alpha, shape), np.empty(shape)
    for number, index in enumerate(np.ndindex(pure.shape)):
        own = owners == number
        result[own] = _from_distribution(member(mechanism, pure.shape, index), alpha[own])
    return result


@float64
def tradeoff(mechanism: AnyMechanism, alpha: Real) -> Array:
    """Return the least false-negative rate of a test with the false-positive rate ``alpha``.

    The test tries to tell two neighbouring inputs apart from one output. Perfect privacy gives
    1 - alpha. The result is rounded down. It is exact for a scalar sensitivity and for plain
    Gaussian noise; for other vectors it is a lower bound, computed on the host.

    >>> import r2dpjax as r2
    >>> print(tradeoff(r2.Laplace(1.0), [0.1, 0.5]).round(6))
    [0.728172 0.18394 ]
    """
    check_mechanism(mechanism)
    if not is_spread(mechanism):
        return refuse_nan(_exact(mechanism, alpha))
    alpha = check("alpha", alpha, PROBABILITY)
    if is_traced(mechanism, alpha, pure_epsilon(mechanism)):
        raise TypeError(
            "the trade-off curve for a VectorSensitivity is computed on the host: call tradeoff "
            "outside jit, grad and vmap"
        )
    return refuse_nan(jnp.asarray(_from_distribution(mechanism, np.asarray(alpha))))
