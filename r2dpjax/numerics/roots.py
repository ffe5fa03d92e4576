"""Elementwise roots of increasing functions, with implicit derivatives of every order."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.runtime.arrays import (
    fori_loop,
    on_numpy,
    stop_gradient,
    using_numpy,
    while_loop,
    xp,
)
from r2dpjax.runtime.derivatives import with_derivative
from r2dpjax.runtime.tracing import is_concrete
from r2dpjax.runtime.types import Numeric, Shape

Function = Callable[[Array], Array]

_RESOLUTION = 4e-15
"""About 18 units in the last place: a smaller secant step is the function's own rounding."""

_NEAR_ZERO = 1e-6
"""A tiny step means convergence only at a value this small. Elsewhere it means a jump."""

_MOST_STEPS = 140
_GOLDEN = (math.sqrt(5) - 1) / 2


def implicit(residual: Function, root: Array) -> Array:
    """Give a known root of an elementwise ``residual`` its derivatives, of every order.

    They follow from the implicit function theorem. Unlike `jax.lax.custom_root`, this traces no
    derivative until one is asked for, and stays right inside `jax.lax.scan`.
    """
    if on_numpy():
        return root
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
    low, high = xp.where(below, s.x, s.low), xp.where(below, s.high, s.x)
    slope = xp.where(s.step == 0, 1.0, (value - s.last_value) / (s.x - s.last_x))
    move = xp.where(value == 0, 0.0, -value / slope)
    resolution = tolerance * xp.maximum(1.0, xp.abs(s.x))
    converged = (xp.abs(move) <= resolution) & (xp.abs(value) < _NEAR_ZERO)
    inside = (s.x + move > low) & (s.x + move < high)
    shrinking = (s.step < 8) | (xp.abs(move) < 0.6 * s.last_move)
    reach = 2.0 ** (s.step + 1.0)
    secant = converged | (inside & shrinking & (s.step < 60))
    move = xp.clip(xp.where(secant, move, (low + high) / 2 - s.x), -reach, reach)
    done = s.done | converged | ~(high - low > resolution)
    x = xp.where(s.done, s.x, s.x + move)
    slope = xp.where(s.done, s.slope, slope)
    return _Search(s.step + 1, x, low, high, s.x, value, xp.abs(move), slope, done)


def _start(guess: Array, low: Numeric, high: Numeric) -> _Search:
    guess, low, high = stop_gradient(xp.broadcast_arrays(guess, 1.0 * low, 1.0 * high))
    x = xp.clip(guess, low, high)
    return _Search(xp.zeros((), int), x, low, high, x, x, x, x, xp.isnan(x))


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
    end = while_loop(
        _unfinished, lambda s: _advance(s, function(s.x), tolerance), _start(guess, low, high)
    )
    return stop_gradient((end.x, end.slope))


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
        last = xp.where(search.done | xp.isnan(result), last, result)
        return _advance(search, value, tolerance), last

    state = _start(guess, low, high), xp.full(np.shape(guess), xp.nan)
    end, result = while_loop(lambda state: _unfinished(state[0]), advance, state)
    return stop_gradient((end.x, result))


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
    result is NaN if there is no crossing in ``[low, high]``. Outside jit the search runs in
    NumPy, so ``function`` gets concrete values. There are no derivatives.
    """
    concrete = is_concrete(guess)

    def advance(state: tuple[_Search, Array]) -> tuple[_Search, Array]:
        search, found = state
        with using_numpy(False):  # the function chooses its own library
            value = function(search.x)
        value = xp.asarray(value)
        holds = value <= 0
        aimed = xp.where(holds & (value >= -slack), 0.0, value + slack / 2)
        return _advance(search, aimed, slack / 1000), xp.where(
            holds & ~search.done, search.x, found
        )

    with using_numpy(concrete):
        state = _start(guess, low, high), xp.full(np.shape(guess), xp.nan)
        found = while_loop(lambda state: _unfinished(state[0]), advance, state)[1]
        return stop_gradient(xp.where(found < high - 1, found, xp.nan))


def find_peak(function: Function, shape: Shape, tolerance: float) -> Array:
    """Find where on [0, 1] an elementwise unimodal function is largest, without derivatives.

    This is golden-section search, which is as accurate at a corner as at a smooth peak. A tie
    moves it toward 1.
    """

    def narrow(step: Array, state: tuple[Array, Array, Array, Array]) -> tuple[Array, ...]:
        # The peak lies between `near` and `far`, and `best` is closer to `near`.
        near, far, best, height = state
        trial = best + (1 - _GOLDEN) * (far - best)
        value = function(trial)
        better = xp.where(trial > best, value >= height, value > height) | (step == 0)
        ends = xp.where(better, best, trial), xp.where(better, far, near)
        return *ends, xp.where(better, trial, best), xp.where(better, value, height)

    zero = xp.zeros(shape)
    steps = math.ceil(math.log(tolerance) / math.log(_GOLDEN)) + 1
    return stop_gradient(fori_loop(0, steps, narrow, (zero, zero + 1, zero, zero))[2])  # type: ignore[arg-type]
