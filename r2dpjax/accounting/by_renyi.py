"""From Rényi DP, which adds up over uses, to (ε, δ) at the best order.

With t = order - 1, t · (Rényi DP) is convex, so the best t is the one root of an increasing
function. Every t is valid, so an error in that root costs tightness and never privacy. The
probability of an infinite loss is set aside, and charged to δ in full.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
from jax import Array

from r2dpjax.accounting.uses import (
    Uses,
    add_up,
    for_many_orders,
    infinite_mass,
    largest_loss,
    worse_direction,
)
from r2dpjax.numerics.roots import find_root_and_result, implicit
from r2dpjax.pairs.renyi import epsilon_at_order, log_delta_at_order
from r2dpjax.pairs.rounding import FEW_ULPS, SMALLEST
from r2dpjax.runtime.arrays import (
    on_numpy,
    xp,
)
from r2dpjax.runtime.checks import PROBABILITY, Interval
from r2dpjax.runtime.derivatives import with_derivative
from r2dpjax.runtime.kernels import portable
from r2dpjax.runtime.tracing import frozen
from r2dpjax.runtime.types import Shape

EPSILONS = Interval(0, float("inf"), "[]")

Given: TypeAlias = tuple[Uses, Array]
"""The uses, and whichever of log δ and ε is known."""

_LOG_RANGE = (-30.0, 23.0)
_STEP = 1e-6
"""NumPy finds the slope in t by differences over this share of t. The least bound is flat, so it
is missed by only the square of that."""

_EXPONENT_ROUNDING = 1e-12
"""Bounds the relative error of a δ whose logarithm is a difference of terms up to thousands."""


def _total_renyi(uses: Uses, swap: bool, t: Array) -> Array:
    return add_up(uses, swap, lambda pair: xp.maximum(pair.renyi(t), SMALLEST))


def _minimize(
    bound: Callable[[Array, Given], Array],
    balance: Callable[[Array, Array, Array], Array],
    given: Given,
    shape: Shape,
) -> Array:
    """Minimize ``bound`` over t. ``balance(t, slope, goal)`` has the slope's sign."""
    low, high = _LOG_RANGE[0] - 4, _LOG_RANGE[1] + 4

    def residual_and_bound(log_t: Array, given: Given) -> tuple[Array, Array]:
        t = xp.exp(log_t)
        if on_numpy():  # both orders are valid, and so the lesser bound is
            below, above = bound(xp.stack([t * (1 - _STEP), t * (1 + _STEP)]), given)
            value, slope = xp.minimum(below, above), (above - below) / (2 * _STEP * t)
        else:
            value, slope = jax.jvp(lambda t: bound(t, given), (t,), (xp.ones(shape),))
        return balance(t, slope, given[1]), value

    def stopping(log_t: Array) -> tuple[Array, Array]:
        residual, value = residual_and_bound(log_t, frozen(given))
        at_an_end = xp.where(residual > 0, log_t < _LOG_RANGE[0], log_t > _LOG_RANGE[1])
        return xp.where(at_an_end, 0.0, residual), value

    if on_numpy():
        return find_root_and_result(stopping, xp.ones(shape), low, high, _STEP)[1]
    log_t, value = find_root_and_result(stopping, xp.ones(shape), low, high, 1e-7)
    return _with_derivatives(value, log_t, bound, lambda *x: residual_and_bound(*x)[0], given)


def _with_derivatives(
    value: Array,
    log_t: Array,
    bound: Callable[[Array, Given], Array],
    residual: Callable[[Array, Given], Array],
    given: Given,
) -> Array:
    """Give the least ``value`` of a bound, found where ``residual`` is 0, its derivatives.

    They are of every order, and are not even traced until they are asked for.
    """
    arrays, rest = eqx.partition(given, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def rebuilt(leaves: Sequence[Array], moved: dict[int, Array]) -> Given:
        now = [moved.get(i, x) for i, x in enumerate(leaves)]
        return eqx.combine(jax.tree.unflatten(structure, now), rest)

    def t_tangent(log_t: Array, leaves: Sequence[Array], tangents: dict[int, Array]) -> Array:
        def root(moved: dict[int, Array]) -> Array:
            inside, now = (log_t > _LOG_RANGE[0]) & (log_t < _LOG_RANGE[1]), rebuilt(leaves, moved)
            return implicit(lambda y: xp.where(inside, residual(y, now), y), log_t)

        return jax.jvp(root, ({i: leaves[i] for i in tangents},), (tangents,))[1]

    def best_t(given: Given, log_t: Array) -> Array:
        moving = jax.tree.leaves(eqx.filter(given, eqx.is_array))
        return xp.exp(with_derivative(log_t, t_tangent, *moving))

    @eqx.filter_custom_jvp
    def least(given: Given, log_t: Array) -> Array:
        return bound(best_t(given, log_t), given)

    @least.def_jvp
    def least_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
        # By the envelope theorem t's own motion has no first-order effect. This rule only saves
        # compiling it: the body above has the same derivatives, where a scan drops the rule.
        t = best_t(*primals)
        return eqx.filter_jvp(lambda given: bound(t, given), (primals[0],), (tangents[0],))

    def tangent(_: Array, inputs: Sequence[Array], tangents: dict[int, Array]) -> Array:
        def value(moved: dict[int, Array]) -> Array:
            return least(rebuilt(inputs[:-1], moved), inputs[-1])

        return jax.jvp(value, ({i: inputs[i] for i in tangents},), (tangents,))[1]

    return with_derivative(value, tangent, *leaves, log_t)


@portable(delta=PROBABILITY)
def renyi_epsilon(uses: Uses, delta: Array) -> Array:
    """Return ε at the best order, or basic composition's if that is less."""
    uses = for_many_orders(uses)

    def balance(t: Array, slope: Array, log_delta: Array) -> Array:
        return xp.log(xp.maximum(1 - t * t * slope / log_delta, FEW_ULPS))

    def directed(swap: bool) -> Array:
        def bound(t: Array, given: Given) -> Array:
            return epsilon_at_order(t, _total_renyi(given[0], swap, t), given[1])

        basic, left = largest_loss(uses, swap), delta - infinite_mass(uses, swap)
        strict, vacuous = left < SMALLEST + FEW_ULPS * delta, delta == 1
        log_delta = xp.log(xp.where(strict | vacuous, 0.5, left))
        epsilon = _minimize(bound, balance, (uses, log_delta), log_delta.shape)
        epsilon = xp.where(left < 0, xp.inf, xp.where(strict | (epsilon > basic), basic, epsilon))
        return xp.where(vacuous | (epsilon < 0), 0.0, epsilon)

    return worse_direction(uses, directed, in_renyi=True)


@portable(epsilon=EPSILONS)
def renyi_delta(uses: Uses, epsilon: Array) -> Array:
    """Return δ at the best order, or basic composition's where that applies."""
    uses = for_many_orders(uses)

    def directed(swap: bool) -> Array:
        def bound(t: Array, given: Given) -> Array:
            return log_delta_at_order(t, _total_renyi(given[0], swap, t), given[1])

        past = epsilon >= largest_loss(uses, swap)
        given = (uses, xp.where(past, 0.0, epsilon))
        log_delta = _minimize(bound, lambda _, slope, __: xp.arcsinh(slope), given, past.shape)
        finite = xp.maximum((1 + _EXPONENT_ROUNDING) * xp.exp(xp.minimum(log_delta, 0.0)), SMALLEST)
        return xp.minimum(infinite_mass(uses, swap) + xp.where(past, 0.0, finite), 1.0)

    return worse_direction(uses, directed, in_renyi=True)
