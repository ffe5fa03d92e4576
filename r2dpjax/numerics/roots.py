"""Elementwise roots of increasing functions, with implicit derivatives of every order."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.runtime.derivatives import with_derivative
from r2dpjax.runtime.tracing import is_traced
from r2dpjax.runtime.types import Numeric

Function = Callable[[Array], Array]

_RESOLUTION = 4e-15
"""About 18 units in the last place: a smaller secant step is the function's own rounding."""

_NEAR_ZERO = 1e-6
"""A tiny step means convergence only at a value this small. Elsewhere it means a jump."""

_MOST_STEPS = 140


def implicit(residual: Function, root: Array) -> Array:
    """Give a known root of an elementwise ``residual`` its derivatives, of every order.

    They follow from the implicit function theorem. Unlike `jax.lax.custom_root`, this traces no
    derivative until one is asked for, and stays right inside `jax.lax.scan`.
    """
    root = jax.lax.stop_gradient(root)
    return _root_of(jax.make_jaxpr(residual)(root), root)


def _root_of(traced: Any, root: Array) -> Array:
    return with_derivative(root, functools.partial(_root_tangent, traced.jaxpr), *traced.consts)


def _root_tangent(
    jaxpr: Any, root: Array, inputs: Sequence[Array], tangents: dict[int, Array]
) -> Array:
    def residual(x: Array, moved: dict[int, Array]) -> Array:
        return jax.core.eval_jaxpr(jaxpr, [moved.get(i, y) for i, y in enumerate(inputs)], x)[0]

    slope = jax.jvp(lambda x: residual(x, {}), (root,), (jnp.ones_like(root),))[1]
    moving = {i: inputs[i] for i in tangents}
    change = jax.jvp(functools.partial(residual, root), (moving,), (tangents,))[1]
    return -change / slope


class _Search(NamedTuple):
    step: Array
    x: Array
    low: Array
    high: Array
    last_x: Array
    last_value: Array
    last_move: Array
    slope: Array
    done: Array


def _advance(s: _Search, value: Array, tolerance: float) -> _Search:
    below = value < 0
    low, high = jnp.where(below, s.x, s.low), jnp.where(below, s.high, s.x)
    slope = jnp.where(s.step == 0, 1.0, (value - s.last_value) / (s.x - s.last_x))
    move = jnp.where(value == 0, 0.0, -value / slope)
    resolution = tolerance * jnp.maximum(1.0, jnp.abs(s.x))
    converged = (jnp.abs(move) <= resolution) & (jnp.abs(value) < _NEAR_ZERO)
    inside = (s.x + move > low) & (s.x + move < high)
    shrinking = (s.step < 8) | (jnp.abs(move) < 0.6 * s.last_move)
    reach = 2.0 ** (s.step + 1.0)
    secant = converged | (inside & shrinking & (s.step < 60))
    move = jnp.clip(jnp.where(secant, move, (low + high) / 2 - s.x), -reach, reach)
    done = s.done | converged | ~(high - low > resolution)
    x = jnp.where(s.done, s.x, s.x + move)
    slope = jnp.where(s.done, s.slope, slope)
    return _Search(s.step + 1, x, low, high, s.x, value, jnp.abs(move), slope, done)


def _start(guess: Array, low: Numeric, high: Numeric) -> _Search:
    guess, low, high = jax.lax.stop_gradient(jnp.broadcast_arrays(guess, 1.0 * low, 1.0 * high))
    x = jnp.clip(guess, low, high)
    return _Search(jnp.zeros((), int), x, low, high, x, x, x, x, jnp.isnan(x))


def _unfinished(s: _Search) -> Array:
    return ~s.done.all() & (s.step < _MOST_STEPS)


def find_root(
    function: Function, guess: Array, low: Numeric, high: Numeric, tolerance: float = _RESOLUTION
) -> Array:
    """Find where an elementwise increasing function crosses 0, without derivatives.

    This is the secant method, safeguarded by bisection when it leaves the bracket or stalls. Its
    first step assumes slope 1, which suits a logarithm as a function of a logarithm. NaN counts
    as positive. With no crossing in ``[low, high]`` the result is the nearer end. ``guess`` has
    the result's shape.
    """
    return find_root_and_slope(function, guess, low, high, tolerance)[0]


def find_root_and_slope(
    function: Function, guess: Array, low: Numeric, high: Numeric, tolerance: float
) -> tuple[Array, Array]:
    """Return `find_root`'s result, and the slope of its last secant."""
    end = jax.lax.while_loop(
        _unfinished, lambda s: _advance(s, function(s.x), tolerance), _start(guess, low, high)
    )
    return jax.lax.stop_gradient((end.x, end.slope))


def find_root_and_result(
    function: Callable[[Array], tuple[Array, Array]],
    guess: Array,
    low: Numeric,
    high: Numeric,
    tolerance: float,
) -> tuple[Array, Array]:
    """Find the root of a function's first output, and return also its second at the last trial.

    That spares compiling the function a second time. A trial that gave NaN does not count.
    """

    def advance(state: tuple[_Search, Array]) -> tuple[_Search, Array]:
        search, last = state
        value, result = function(search.x)
        last = jnp.where(search.done | jnp.isnan(result), last, result)
        return _advance(search, value, tolerance), last

    state = _start(guess, low, high), jnp.full(jnp.shape(guess), jnp.nan)
    end, result = jax.lax.while_loop(lambda state: _unfinished(state[0]), advance, state)
    return jax.lax.stop_gradient((end.x, result))


def increasing_root(
    function: Function, guess: Array, low: Numeric, high: Numeric, tolerance: float = _RESOLUTION
) -> Array:
    """Return `find_root`'s result, differentiable in whatever ``function`` closes over."""
    traced = jax.make_jaxpr(function)(guess)
    fixed = jax.lax.stop_gradient(traced.consts)
    root = find_root(
        lambda x: jax.core.eval_jaxpr(traced.jaxpr, fixed, x)[0], guess, low, high, tolerance
    )
    return _root_of(traced, root)


def last_below(function: Function, guess: Array, low: float, high: float, slack: float) -> Array:
    """Find the last x at which an elementwise increasing function is at most 0.

    It was seen to be so at the result: within ``slack`` of 0, or else just before a jump. The
    result is NaN if there is no crossing in ``[low, high]``. Outside jit the loop runs in Python,
    so ``function`` gets concrete values and compiles nothing of its own. There are no derivatives.
    """

    def advance(state: tuple[_Search, Array]) -> tuple[_Search, Array]:
        search, found = state
        return _advance_below(search, found, function(search.x), slack)

    state = _start(guess, low, high), jnp.full(jnp.shape(guess), jnp.nan)
    if is_traced(state):
        state = jax.lax.while_loop(lambda state: _unfinished(state[0]), advance, state)
    else:
        while _unfinished(state[0]):
            state = advance(state)
    return jax.lax.stop_gradient(jnp.where(state[1] < high - 1, state[1], jnp.nan))


@jax.jit
def _advance_below(s: _Search, found: Array, value: Array, slack: float) -> tuple[_Search, Array]:
    holds = value <= 0
    aimed = jnp.where(holds & (value >= -slack), 0.0, value + slack / 2)
    return _advance(s, aimed, slack / 1000), jnp.where(holds & ~s.done, s.x, found)
