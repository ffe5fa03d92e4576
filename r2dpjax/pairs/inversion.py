"""The ε at a given δ, for a curve with no closed inverse. Each root is checked once found."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.numerics.roots import find_root, implicit
from r2dpjax.runtime.tracing import frozen
from r2dpjax.runtime.types import Numeric

if TYPE_CHECKING:
    from r2dpjax.pairs.base import Pair

P = TypeVar("P", bound="Pair")

AIM_BELOW = 1e-10
"""The search aims this far below log δ, so that the check passes despite rounding."""

_CLOSE_ENOUGH = 1e-11
"""The search stops this near its aim. δ is convex in e^ε, so raising ε by twice as much,
relatively, makes up for it."""

_ROOT_TOLERANCE = 1e-12  # relative to log ε


def invert(
    pair: P, log_delta: Callable[[P, Array], Array], delta: Array, distance: Numeric = 1.0
) -> Array:
    """Return the least ε at which ``log_delta`` meets ``delta``, or else the largest loss."""
    fixed = frozen(pair)
    root = approximate_root(pair, lambda epsilon: log_delta(fixed, epsilon), delta, distance)
    return checked_root(pair, lambda epsilon: log_delta(pair, epsilon), delta, root)


def approximate_root(
    pair: "Pair", log_delta: Callable[[Array], Array], delta: Array, distance: Numeric
) -> Array:
    """Return an ε just above the root, with no derivatives.

    An unbounded loss is first guessed to be that of Gaussian noise at ``distance``.
    """
    goal, cap, distance = stop_gradient((jnp.log(delta) - AIM_BELOW, pair.largest_loss(), distance))

    # In z, log δ is close to linear as ε nears the cap, and log(-log δ) is for a normal tail.
    def from_z(z: Array) -> Array:
        return jnp.where(z < -70, 0.0, 1 / (1 / cap + jnp.exp(-z)))

    def residual(z: Array) -> Array:
        epsilon = from_z(z)
        found = jnp.minimum(log_delta(epsilon), -1e-300)
        at_an_end = jnp.where(found < goal, z < -70, z > jnp.log(cap) + 26)
        close = jnp.abs(found - goal) < _CLOSE_ENOUGH * (1 + epsilon / jnp.expm1(cap - epsilon))
        return jnp.where(at_an_end | close, 0.0, jnp.log(found / goal))

    gaussian = distance * (distance / 2 + jnp.sqrt(-goal))
    guess = jnp.where(jnp.isinf(cap), jnp.log(gaussian), jnp.log(cap) + 2)
    guess = jnp.broadcast_to(guess, jnp.broadcast_shapes(pair.batch_shape, goal.shape))
    root = from_z(find_root(residual, guess, -300.0, 690.0, tolerance=_ROOT_TOLERANCE))
    size = jnp.abs(jnp.log(jnp.where(root > 0, root, 1.0)))
    return root * (1 + 2 * _CLOSE_ENOUGH + 2 * _ROOT_TOLERANCE * size)


def checked_root(
    pair: "Pair", log_delta: Callable[[Array], Array], delta: Array, root: Array
) -> Array:
    """Return ``root`` with its implicit derivatives if it holds, and else the largest loss."""

    def excess(epsilon: Array) -> Array:
        return log_delta(epsilon) - jnp.log(delta)

    largest = pair.largest_loss()
    inside = root < largest
    root = jnp.where(inside, root, 0.0)
    over = stop_gradient(excess(root))
    moving = implicit(lambda x: jnp.where(root > 0, excess(x), x), root)
    return jnp.where(jnp.isnan(over), jnp.nan, jnp.where(inside & (over <= 0), moving, largest))
