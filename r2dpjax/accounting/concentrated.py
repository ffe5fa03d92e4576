"""Zero-concentrated differential privacy.

ρ is the supremum of Rényi DP over its order. With t = order - 1, t · (Rényi DP) is convex, so
between two orders it lies under its chord, whose own supremum has a closed form.
"""

import numpy as np
from jax import Array

from r2dpjax.accounting.checks import accountable
from r2dpjax.accounting.renyi import LARGEST_ORDER, ORDERS_AT_ONCE, rdp_of_pair
from r2dpjax.mechanisms import AbstractMechanism
from r2dpjax.mechanisms.abstract import basic_guarantee
from r2dpjax.mechanisms.subsampled import without_sure_sampling
from r2dpjax.pairs.base import worse
from r2dpjax.pairs.rounding import LOGARITHM_ROUNDING, refuse_nan
from r2dpjax.runtime.arrays import (
    map_rows,
    stop_gradient,
    xp,
)
from r2dpjax.runtime.batches import map_members
from r2dpjax.runtime.checks import nan_unless
from r2dpjax.runtime.kernels import portable
from r2dpjax.runtime.padding import in_chunks
from r2dpjax.runtime.precision import float64
from r2dpjax.runtime.sequential import solve_in_turn

_INTERVALS = 512


def _orders(top: Array, steps: Array) -> Array:
    """Space the orders evenly in asinh √t, which gives every chord about the same excess."""
    return 1 + xp.sinh(xp.arcsinh(xp.sqrt(top)) * steps / _INTERVALS) ** 2


def _under_chords(orders: Array, costs: Array) -> Array:
    """Bound Rényi DP over its order, on each interval between the given orders."""
    t = orders - 1
    left, right, at_left, at_right = t[:-1], t[1:], (t * costs)[:-1], (t * costs)[1:]
    slope = (at_right - at_left) / (right - left)
    # The chord is slope · (t - root), and over t · (t + 1) it peaks at root + √(root² + root).
    root = stop_gradient(xp.maximum(left - at_left / slope, 0.0))
    peak = xp.clip(root + xp.sqrt(root * (root + 1)), left, right)
    peak = xp.where(left > 0, peak, right)
    chord = (at_left + slope * (peak - left)) / (peak * (peak + 1))
    return xp.where(left > 0, chord, costs[1:])  # Rényi DP rises with the order


def _bound(mechanism: AbstractMechanism) -> Array:
    pair = mechanism.pair()
    rho = worse(pair, lambda one: one.zcdp_bound())
    leaks = basic_guarantee(mechanism)[1] > 0
    return xp.where(leaks, xp.inf, rho) + xp.zeros(mechanism.batch_shape)


def _search(mechanism: AbstractMechanism) -> tuple[Array, Array]:
    """Return ρ for a bounded loss, and the two orders that it comes from."""
    largest = basic_guarantee(mechanism)[0]
    # Past this order even the pure ε, over the order, is less than the cost at order 1.
    top = xp.clip(largest / rdp_of_pair(mechanism, 1.0), 1.0, LARGEST_ORDER - 2)
    orders = _orders(top, xp.arange(_INTERVALS + 1.0))
    blocks = in_chunks(orders, ORDERS_AT_ONCE)
    costs = map_rows(lambda block: rdp_of_pair(mechanism, block), blocks).ravel()[: len(orders)]
    bounds = _under_chords(orders, costs)
    rho = (1 + LOGARITHM_ROUNDING) * xp.maximum(bounds.max(), largest / orders[-1])
    return rho, orders[bounds.argmax() + np.arange(2)]


@portable()
def _zcdp(mechanism: AbstractMechanism) -> Array:
    def linear(mechanism: AbstractMechanism, orders: Array) -> Array:
        return _under_chords(orders, rdp_of_pair(mechanism, orders))[0]

    def if_bounded(one: AbstractMechanism) -> Array:
        bounded = basic_guarantee(one)[0] < xp.inf
        return xp.where(bounded, solve_in_turn(_search, linear, one, bounded), xp.inf)

    bound = _bound(mechanism)
    if mechanism.pair().is_gaussian:
        return bound
    found = map_members(if_bounded, mechanism, mechanism.batch_shape)
    return xp.where(found < bound, found, bound)


@float64
def zcdp(mechanism: AbstractMechanism) -> Array:
    """Return the least ρ for which one use has Rényi DP ρ · order at every order, rounded up.

    It is exact for Gaussian noise, with or without sampling, and for a bounded privacy loss it
    is typically within 1e-4 of the least. `R2DPGaussian` is charged for its largest rate. The ρ
    of several uses add up, also when each is chosen after seeing the others.

    Args:
        mechanism: Any mechanism, or a batch of them.

    Returns:
        ρ, with first derivatives. It is inf if none is known, as for `TruncatedLaplace`.

    Raises:
        TypeError: If ``mechanism`` is not a mechanism, or has no privacy guarantee.
        ValueError: If a parameter is out of range. A traced one gives NaN instead.

    Examples:
        >>> import r2dpjax as r2
        >>> print(zcdp(r2.Gaussian(2.0)).round(6), zcdp(r2.Laplace(1.0)).round(4))
        0.125 0.3679
    """
    valid = accountable(mechanism)
    return refuse_nan(nan_unless(_zcdp(without_sure_sampling(mechanism)), valid))
