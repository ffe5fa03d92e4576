"""Privacy as hypothesis testing: the trade-off curve of f-DP."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.accounting.checks import accountable, pair_form
from r2dpjax.accounting.distribution import Composition
from r2dpjax.mechanisms import AbstractMechanism
from r2dpjax.mechanisms.abstract import basic_guarantee
from r2dpjax.numerics.quadrature import leading
from r2dpjax.pairs.profile import STEEPEST, line_bound
from r2dpjax.pairs.rounding import SMALLEST, refuse_nan
from r2dpjax.runtime.batches import member
from r2dpjax.runtime.checks import PROBABILITY, check, magnitude_rule, nan_unless
from r2dpjax.runtime.kernels import kernel
from r2dpjax.runtime.precision import float64
from r2dpjax.runtime.tracing import is_concrete
from r2dpjax.runtime.types import ArrayLike


@kernel(alpha=PROBABILITY)
def _exact(mechanism: AbstractMechanism, alpha: ArrayLike) -> Array:
    return mechanism.pair().tradeoff(jnp.asarray(alpha) + jnp.zeros(mechanism.batch_shape))


def _from_distribution(mechanism: AbstractMechanism, alpha: np.ndarray) -> np.ndarray:
    largest, floor = map(np.asarray, basic_guarantee(mechanism))
    if not largest.shape:
        epsilons = min(float(largest), STEEPEST) * np.linspace(0, 1, 400) ** 3
        deltas = Composition([(mechanism, jnp.ones(()))]).deltas(epsilons, around=0.0)
        deltas = np.where(epsilons >= largest, floor, deltas)
        lines = (leading(jnp.asarray(x), alpha.ndim) for x in (epsilons, deltas))
        return np.asarray(line_bound(next(lines), next(lines), jnp.asarray(alpha)))
    shape = np.broadcast_shapes(largest.shape, alpha.shape)
    owners = np.broadcast_to(np.arange(largest.size).reshape(largest.shape), shape)
    alpha, result = np.broadcast_to(alpha, shape), np.empty(shape)
    for number, index in enumerate(np.ndindex(largest.shape)):
        own = owners == number
        result[own] = _from_distribution(member(mechanism, largest.shape, index), alpha[own])
    return result


@float64
def tradeoff(mechanism: AbstractMechanism, alpha: ArrayLike) -> Array:
    """Return the least false-negative rate of a test with the false-positive rate ``alpha``.

    The test tries to tell two neighbouring inputs apart from one output. Perfect privacy gives
    1 - alpha. The result is rounded down. It is exact for a scalar sensitivity and for plain
    Gaussian noise; for other vectors it is a lower bound, computed on the host.

    Args:
        mechanism: A mechanism, or a batch of them.
        alpha: False-positive rates in [0, 1], which broadcast against the batch.

    Returns:
        The false-negative rate at each ``alpha``.

    Raises:
        ValueError: If ``alpha`` or a parameter is out of range. A traced one gives NaN instead.
        TypeError: If ``mechanism`` has no privacy guarantee, or if an argument is traced where the
            curve is computed on the host.

    Examples:
        >>> import r2dpjax as r2
        >>> print(tradeoff(r2.Laplace(1.0), [0.1, 0.5]).round(6))
        [0.728172 0.18394 ]
    """
    valid = accountable(mechanism)
    alpha = check("alpha", alpha, PROBABILITY)
    valid = valid & magnitude_rule("alpha", alpha, 1 / SMALLEST).enforce()
    if pair_form(mechanism).has_tight_delta:
        return refuse_nan(nan_unless(_exact(mechanism, alpha), valid))
    if not is_concrete(mechanism, alpha):
        raise TypeError(
            "the trade-off curve for a VectorSensitivity is computed on the host: call tradeoff "
            "outside jit, grad and vmap"
        )
    return refuse_nan(jnp.asarray(_from_distribution(mechanism, np.asarray(alpha))))
