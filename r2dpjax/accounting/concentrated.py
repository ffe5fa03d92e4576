"""Zero-concentrated differential privacy.

ρ is the supremum of Rényi DP over its order. With t = order - 1, t · (Rényi DP) is convex, so
between two orders it lies under its chord, whose own supremum has a closed form.
"""

import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.accounting.checks import accountable
from r2dpjax.accounting.renyi import LARGEST_ORDER, rdp
from r2dpjax.mechanisms import AbstractMechanism
from r2dpjax.mechanisms.abstract import basic_guarantee
from r2dpjax.mechanisms.subsampled import without_sure_sampling
from r2dpjax.pairs.profile import worse
from r2dpjax.pairs.rounding import LOGARITHM_ROUNDING, refuse_nan
from r2dpjax.runtime.batches import map_members
from r2dpjax.runtime.checks import nan_unless
from r2dpjax.runtime.kernels import kernel
from r2dpjax.runtime.padding import padded
from r2dpjax.runtime.precision import float64
from r2dpjax.runtime.sequential import solve_in_turn

_INTERVALS = 512
_BLOCK = 32  # of orders at once, since each may need a quadrature


def _orders(top: Array, steps: Array) -> Array:
    """Space the orders evenly in asinh √t, which gives every chord about the same excess."""
    return 1 + jnp.sinh(jnp.arcsinh(jnp.sqrt(top)) * steps / _INTERVALS) ** 2


def _under_chords(orders: Array, costs: Array) -> Array:
    """Bound Rényi DP over its order, on each interval between the given orders."""
    t = orders - 1
    left, right, at_left, at_right = t[:-1], t[1:], (t * costs)[:-1], (t * costs)[1:]
    slope = (at_right - at_left) / (right - left)
    # The chord is slope · (t - root), and over t · (t + 1) it peaks at root + √(root² + root).
    root = jax.lax.stop_gradient(jnp.maximum(left - at_left / slope, 0.0))
    peak = jnp.clip(root + jnp.sqrt(root * (root + 1)), left, right)
    peak = jnp.where(left > 0, peak, right)
    chord = (at_left + slope * (peak - left)) / (peak * (peak + 1))
    return jnp.where(left > 0, chord, costs[1:])  # Rényi DP rises with the order


def _bound(mechanism: AbstractMechanism) -> Array:
    pair = mechanism.pair()
    rho = worse(pair, lambda one: one.zcdp_bound())
    leaks = basic_guarantee(mechanism)[1] > 0
    return jnp.where(leaks, jnp.inf, rho) + jnp.zeros(mechanism.batch_shape)


def _search(mechanism: AbstractMechanism) -> tuple[Array, Array]:
    """Return ρ for a bounded loss, and the two orders that it comes from."""
    largest = basic_guarantee(mechanism)[0]
    # Past this order even the pure ε, over the order, is less than the cost at order 1.
    top = jnp.clip(largest / rdp(mechanism, 1.0), 1.0, LARGEST_ORDER - 2)
    orders = _orders(top, jnp.arange(_INTERVALS + 1.0))
    blocks = padded(orders, _INTERVALS + _BLOCK).reshape(-1, _BLOCK)
    costs = jax.lax.map(lambda block: rdp(mechanism, block), blocks).ravel()[: len(orders)]
    bounds = _under_chords(orders, costs)
    rho = (1 + LOGARITHM_ROUNDING) * jnp.maximum(bounds.max(), largest / orders[-1])
    return rho, jax.lax.dynamic_slice_in_dim(orders, bounds.argmax(), 2)


@kernel()
def _zcdp(mechanism: AbstractMechanism) -> Array:
    def linear(mechanism: AbstractMechanism, orders: Array) -> Array:
        return _under_chords(orders, rdp(mechanism, orders))[0]

    bound = _bound(mechanism)
    if mechanism.pair().is_gaussian:
        return bound
    found = map_members(
        lambda one: solve_in_turn(_search, linear, one), mechanism, mechanism.batch_shape
    )
    bounded = basic_guarantee(mechanism)[0] < jnp.inf
    return jnp.where(bounded & (found < bound), found, bound)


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
