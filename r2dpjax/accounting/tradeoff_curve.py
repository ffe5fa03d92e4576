"""Privacy as hypothesis testing: the trade-off curve of f-DP."""

import math

import numpy as np
from jax import Array

from r2dpjax.accounting.checks import accountable, pair_form
from r2dpjax.mechanisms import AbstractMechanism
from r2dpjax.mechanisms.abstract import basic_guarantee
from r2dpjax.pairs import Pair
from r2dpjax.pairs.rounding import SMALLEST, refuse_nan
from r2dpjax.pairs.table import LossTable
from r2dpjax.runtime.arrays import (
    using_numpy,
    xp,
)
from r2dpjax.runtime.batches import member
from r2dpjax.runtime.checks import PROBABILITY, check, magnitude_rule, nan_unless, validate
from r2dpjax.runtime.kernels import portable, trusted, widen
from r2dpjax.runtime.precision import float64, to_jax, to_numpy
from r2dpjax.runtime.tracing import is_concrete
from r2dpjax.runtime.types import ArrayLike

_FINENESS = 2
_SUM_ROUNDING = 1e-12
"""Bounds the relative error of a sum over a table's thousands of outputs."""


@portable(alpha=PROBABILITY)
def _exact(mechanism: AbstractMechanism, alpha: ArrayLike) -> Array:
    return mechanism.pair().tradeoff(xp.asarray(alpha) + xp.zeros(mechanism.batch_shape))


class _TablePair(Pair):
    """The pair of a single table, which is known to leak no more than ``floor`` past ``cap``."""

    table: LossTable
    cap: Array
    floor: Array

    def largest_loss(self) -> Array:
        return self.cap

    def infinite_mass(self) -> Array:
        return self.floor

    def delta(self, epsilon: Array) -> Array:
        gain = -xp.expm1(xp.minimum(epsilon[..., None] - self.table.loss, 0.0))
        return (1 + _SUM_ROUNDING) * (gain @ xp.exp(self.table.log_mass) + self.table.infinite)

    def swapped(self) -> Pair:
        return _TablePair(self.table.swapped(), self.cap, self.floor)


def _from_table(mechanism: AbstractMechanism, alpha: Array) -> Array:
    """Return the curve of concrete vectors in NumPy, with one table for each mechanism."""
    if not (batch := mechanism.batch_shape):
        table = mechanism.pair().loss_table(fineness=_FINENESS)
        return _TablePair(table, *basic_guarantee(mechanism)).tradeoff(alpha)
    shape = np.broadcast_shapes(batch, alpha.shape)
    owners = np.broadcast_to(np.arange(math.prod(batch)).reshape(batch), shape)
    alpha, result = xp.broadcast_to(alpha, shape), xp.empty(shape)
    for number, index in enumerate(np.ndindex(batch)):
        own = owners == number
        result[own] = _from_table(member(mechanism, batch, index), alpha[own])
    return result


@float64
def tradeoff(mechanism: AbstractMechanism, alpha: ArrayLike) -> Array:
    """Return the least false-negative rate of a test with the false-positive rate ``alpha``.

    The test tries to tell two neighbouring inputs apart from one output. Perfect privacy gives
    1 - alpha. The result is rounded down. It is exact for a scalar sensitivity and for plain
    Gaussian noise; for other vectors it is a lower bound, computed in NumPy.

    Args:
        mechanism: A mechanism, or a batch of them.
        alpha: False-positive rates in [0, 1], which broadcast against the batch.

    Returns:
        The false-negative rate at each ``alpha``.

    Raises:
        ValueError: If ``alpha`` or a parameter is out of range. A traced one gives NaN instead.
        TypeError: If ``mechanism`` has no privacy guarantee, or if an argument is traced where the
            curve is computed in NumPy.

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
            "the trade-off curve for a VectorSensitivity is computed in NumPy: call tradeoff "
            "outside jit, grad and vmap"
        )
    validate(mechanism)
    with using_numpy(), trusted():
        return refuse_nan(to_jax(_from_table(to_numpy(widen(mechanism)), alpha)))
