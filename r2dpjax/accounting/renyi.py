"""Rényi differential privacy."""

import math

import jax
import numpy as np
from jax import Array

from r2dpjax.accounting.checks import accountable, pair_form
from r2dpjax.accounting.pure import pure_epsilon
from r2dpjax.laws.derivative_check import is_built_in
from r2dpjax.mechanisms import AbstractMechanism
from r2dpjax.mechanisms.subsampled import without_sure_sampling
from r2dpjax.pairs import Pair
from r2dpjax.pairs.base import worse
from r2dpjax.pairs.mixtures.entry import LAW_ROUNDING
from r2dpjax.pairs.mixtures.integral import ALLOWANCE
from r2dpjax.pairs.rounding import SMALLEST, refuse_nan
from r2dpjax.runtime.arrays import (
    stop_gradient,
    xp,
)
from r2dpjax.runtime.checks import Interval, check, nan_unless
from r2dpjax.runtime.kernels import kernel, portable, suits_numpy
from r2dpjax.runtime.padding import in_chunks
from r2dpjax.runtime.precision import float64
from r2dpjax.runtime.sequential import each_in_turn
from r2dpjax.runtime.tracing import frozen, is_concrete, is_traced
from r2dpjax.runtime.types import ArrayLike

ORDERS = Interval(1, math.inf, "[]")
LARGEST_ORDER = 1e12
"""Higher orders are charged the pure ε, except for plain Gaussian noise."""

ORDERS_AT_ONCE = 32
"""Each order may need a quadrature, so memory limits how many are taken together."""


def _allowances(value: Array, epsilon: Array) -> Array:
    """Bound what quadrature and the rounding of each loss can have added to a divergence."""
    return 10 * ALLOWANCE * value + 100 * LAW_ROUNDING * epsilon


@portable(order=ORDERS)
def rdp_of_pair(mechanism: AbstractMechanism, order: ArrayLike) -> Array:
    """Return `rdp` for all members and orders at once, whatever memory that takes."""
    pair, order, epsilon = mechanism.pair(), xp.asarray(order), pure_epsilon(mechanism)
    beyond = xp.isinf(order) if pair.is_gaussian else order > LARGEST_ORDER
    t = xp.where(beyond, 1.0, order - 1)

    def divergence(pair: Pair) -> Array:
        return xp.where(pair.infinite_mass() > 0, xp.inf, xp.maximum(pair.renyi(t), SMALLEST))

    value = worse(pair, divergence)
    if (bound := frozen(pair).renyi_bound(stop_gradient(t))) is not None:
        # Close to a point mass the bound is tight, and is below the allowance for quadrature.
        # It is trusted no further, as a user's MGF may be finite and wrong past its pole.
        tight = (bound < value) & (value - bound < _allowances(value, epsilon))
        value = xp.where(tight, stop_gradient(bound) + (value - stop_gradient(value)), value)
    return xp.where(beyond | (epsilon < value), epsilon, value)


@float64
def rdp(mechanism: AbstractMechanism, order: ArrayLike) -> Array:
    """Return the Rényi DP of one use: log E_P[(P/Q)^(order - 1)] / (order - 1), rounded up.

    P and Q are the outputs on the worst pair of neighbouring inputs. Order 1 gives the
    Kullback-Leibler divergence and order inf the pure ε. The value is exact for a scalar
    sensitivity, and covers every way to spread the change for a `VectorSensitivity`.

    Args:
        mechanism: A mechanism, or a batch of them.
        order: From 1 to inf. An array broadcasts against the batch.

    Returns:
        The divergence in nats. Over several uses it adds up.

    Raises:
        ValueError: If ``order`` or a parameter is out of range. A traced one gives NaN instead.
        TypeError: If ``mechanism`` is not a mechanism, or has no privacy guarantee.

    Examples:
        >>> import r2dpjax as r2
        >>> print(rdp(r2.R2DP(r2.Gamma(2.0, 1.0)), [1, 2, float("inf")]).round(6))
        [0.848392 1.293013 2.079442]
    """
    valid, mechanism = accountable(mechanism), without_sure_sampling(mechanism)
    order = check("order", order, ORDERS)
    shape = np.broadcast_shapes(mechanism.batch_shape, order.shape)
    single = not mechanism.batch_shape and is_concrete(mechanism, order)
    if not pair_form(mechanism).has_wide_renyi:
        found = rdp_of_pair(mechanism, order)
    elif single and order.size > 1 and suits_numpy(1, order.size):  # they share the pair's table
        blocks = in_chunks(order.ravel(), min(order.size, ORDERS_AT_ONCE))
        costs = np.concatenate([rdp_of_pair(mechanism, block) for block in blocks])
        found = jax.device_put(costs[: order.size].reshape(shape))
    else:
        found = each_in_turn(rdp_of_pair, (mechanism, order), shape)
    return refuse_nan(nan_unless(found, valid & ~xp.isnan(order) if is_traced(order) else valid))


@kernel(order=ORDERS)
def _rdp_bound(mechanism: AbstractMechanism, order: ArrayLike) -> Array:
    order = xp.asarray(order)
    beyond = order > LARGEST_ORDER
    bound = mechanism.pair().renyi_bound(xp.where(beyond, 1.0, order - 1))
    if bound is None:
        raise TypeError(f"mechanism must be an r2.R2DP or r2.Laplace, got {type(mechanism)}")
    if not is_built_in(mechanism):  # its MGF may be finite and wrong past a pole or a guard
        exact = stop_gradient(rdp_of_pair(frozen(mechanism), order))
        beyond = beyond | ~(exact - bound <= _allowances(exact, pure_epsilon(mechanism)))
    return xp.where(beyond, xp.inf, bound)


@float64
def rdp_bound(mechanism: AbstractMechanism, order: ArrayLike) -> Array:
    """Return the R²DP paper's closed-form upper bound on `rdp`, which is inf past M's pole.

    It takes `R2DP` or `Laplace` noise. At order α and sensitivity Δ it is

        log[(α · M((α - 1)Δ) + (α - 1) · M(-αΔ)) / (2α - 1)] / (α - 1),

    and Δ · E[u] + M(-Δ) - 1 at order 1. This is the cost if the rate were made public, so it is
    tight only for a point mass.

    Args:
        mechanism: `R2DP` or `Laplace` noise, or a batch of it.
        order: From 1 to inf. An array broadcasts against the batch.

    Returns:
        The bound for one use, in nats.

    Raises:
        ValueError: If ``order`` or a parameter is out of range. A traced one gives NaN instead.
        TypeError: If the mechanism is of a kind that has no such bound.

    Examples:
        >>> import r2dpjax as r2
        >>> print(rdp_bound(r2.R2DP(r2.Gamma(2.0, 1.0)), [1, 2]).round(6))
        [1.25  inf]
    """
    valid = accountable(mechanism)
    compute = rdp_of_pair if pair_form(mechanism).is_laplace else _rdp_bound
    return refuse_nan(nan_unless(compute(mechanism, order), valid))
