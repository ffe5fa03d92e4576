"""A pair's privacy profile δ(ε) in its worse direction, at any argument, and its trade-off curve.

(ε, δ)-DP holds exactly when every test with the false-positive rate α has a false-negative rate
of at least both 1 - δ - e^ε · α and e^-ε · (1 - δ - α). The curve is the upper envelope of these
lines over ε. Each line alone is valid, so an error in finding the best one is on the safe side.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.numerics.roots import find_root
from r2dpjax.pairs.rounding import FEW_ULPS, SMALLEST
from r2dpjax.runtime.tracing import frozen
from r2dpjax.runtime.types import Numeric

if TYPE_CHECKING:
    from r2dpjax.pairs.base import Pair

STEEPEST = 700.0
"""The largest ε for which e^ε is still well inside float64."""

_VISIBLE_SHARE = 1e-9
"""Next to a mass at infinite loss, a far smaller share of δ would be lost in rounding."""

_TIE = 1e-7
"""Two directions within this share of each other differ only by the accountant's own excess."""

_TANGENT_TOLERANCE = 1e-10
"""At a corner of the curve, a line that misses by this share of the largest ε is as far under."""


def worse(pair: "Pair", cost: Callable[["Pair"], Numeric]) -> Array:
    """Return the larger cost of removing a record and of adding one."""
    other = pair.swapped()
    removing = jnp.asarray(cost(pair))
    return removing if other is pair else larger(removing, jnp.asarray(cost(other)))


def adding_decides(removing: Array, adding: Array) -> Array:
    """Say where adding a record costs clearly more than removing one.

    At a sampling probability of 1 the two tie, and the derivative from below is removal's.
    """
    return ~(adding <= removing * (1 + _TIE)) & ~jnp.isnan(removing)


def larger(removing: Array, adding: Array) -> Array:
    """Return the larger cost, with the derivatives of the one that decides."""
    tie = (adding > removing) & ~adding_decides(removing, adding)
    raised = removing + jax.lax.stop_gradient(jnp.where(tie, adding - removing, 0.0))
    return jnp.where(adding_decides(removing, adding), adding, raised)


def directed_delta(pair: "Pair", epsilon: Array) -> Array:
    """Return δ in the pair's own direction, for any ε of 0 or more."""
    past = epsilon >= pair.largest_loss()
    delta = pair.delta(jnp.where(past, 0.0, epsilon))
    return jnp.where(past, pair.infinite_mass(), jnp.clip(delta, SMALLEST, 1.0))


def delta_at(pair: "Pair", epsilon: Array) -> Array:
    """Return the δ at which one use is (``epsilon``, δ)-DP."""
    return worse(pair, lambda one: directed_delta(one, epsilon))


def directed_epsilon(pair: "Pair", delta: Array) -> Array:
    """Invert `directed_delta`, for any δ from 0 to 1."""
    largest, floor = pair.largest_loss(), pair.infinite_mass()
    strict, vacuous = delta - floor < SMALLEST, delta == 1
    epsilon = pair.epsilon(jnp.where(strict | vacuous, (1 + floor) / 2, delta))
    epsilon = jnp.where(strict | (epsilon > largest), largest, epsilon)
    return jnp.where(vacuous, 0.0, jnp.where(delta < floor, jnp.inf, epsilon))


def epsilon_at(pair: "Pair", delta: Array) -> Array:
    """Return the least ε at which `delta_at` is at most ``delta``, rounded up."""
    return worse(pair, lambda one: directed_epsilon(one, delta))


def span(pair: "Pair", negligible: Numeric | None = None) -> Array:
    """Return a finite ε past which δ has no more to fall, or no more than ``negligible``."""
    largest = pair.largest_loss()
    if negligible is None:
        return jnp.minimum(largest, STEEPEST)
    delta = jnp.minimum(pair.infinite_mass() * (1 + _VISIBLE_SHARE) + negligible, 1 - FEW_ULPS)
    reach = jnp.minimum(pair.epsilon(delta), STEEPEST)
    return jnp.where(largest < jnp.inf, largest, reach)


def line_bound(epsilon: Array, delta: Array, alpha: Array) -> Array:
    """Return the best bound on the false-negative rate from guarantees along a first axis."""
    steep = 1 - delta - jnp.exp(epsilon) * alpha
    best = jnp.maximum(steep, jnp.exp(-epsilon) * (1 - delta - alpha)).max(0)
    return jnp.maximum(best - FEW_ULPS * (alpha > 0), 0.0)


def best_line(pair: "Pair", epsilon: Array, alpha: Array) -> Array:
    """Return `line_bound` for the pair's own guarantees at ``epsilon``."""
    return line_bound(epsilon, delta_at(pair, epsilon), alpha)


def tangent_epsilons(pair: "Pair", alpha: Array) -> Array:
    """Find, along a new first axis, where the steep and the shallow line touch the curve."""
    top = worse(pair, span)
    shape = (2, *jnp.broadcast_shapes(jnp.shape(alpha), pair.batch_shape))
    pair, alpha, fixed = frozen((pair, alpha, top))

    def residual(part: Array) -> Array:
        epsilon = part * fixed
        delta, slope = jax.jvp(lambda x: delta_at(pair, x), (epsilon,), (jnp.ones(shape),))
        steep = alpha * jnp.exp(epsilon[0]) + slope[0]
        return jnp.stack([steep, 1 - delta[1] + slope[1] - alpha])

    # As a share of the largest loss, a line that touches at a corner moves with that corner.
    guess = jnp.broadcast_to(1 / (2 + fixed), shape)
    return top * find_root(residual, guess, 0.0, 1.0, tolerance=_TANGENT_TOLERANCE)
