"""From Rényi DP, which adds up over uses, to (ε, δ) at the best order.

With t = order - 1, t · (Rényi DP) is convex, so the best t is the one root of an increasing
function. Every t is valid, so an error in that root costs tightness and never privacy. The
probability of an infinite loss is set aside, and charged to δ in full.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.accounting.uses import Uses, add_up, infinite_mass, largest_loss, worse_direction
from r2dpjax.numerics.roots import find_root_and_result, implicit
from r2dpjax.pairs.renyi import epsilon_at_order, log_delta_at_order
from r2dpjax.pairs.rounding import FEW_ULPS, SMALLEST
from r2dpjax.runtime.checks import PROBABILITY, Interval
from r2dpjax.runtime.derivatives import with_derivative
from r2dpjax.runtime.kernels import kernel
from r2dpjax.runtime.tracing import frozen
from r2dpjax.runtime.types import Shape

EPSILONS = Interval(0, float("inf"), "[]")

Given: TypeAlias = tuple[Uses, Array]
"""The uses, and whichever of log δ and ε is known."""

_LOG_RANGE = (-30.0, 23.0)
_EXPONENT_ROUNDING = 1e-12
"""Bounds the relative error of a δ whose logarithm is a difference of terms up to thousands."""


def _total_renyi(uses: Uses, swap: bool, t: Array) -> Array:
    return add_up(uses, swap, lambda pair: jnp.maximum(pair.renyi(t), SMALLEST))


def _minimize(
    bound: Callable[[Array, Given], Array],
    balance: Callable[[Array, Array, Array], Array],
    given: Given,
    shape: Shape,
) -> Array:
    """Minimize ``bound`` over t. ``balance(t, slope, goal)`` has the slope's sign."""

    arrays, rest = eqx.partition(given, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def rebuilt(leaves: Sequence[Array], moved: dict[int, Array]) -> Given:
        now = [moved.get(i, x) for i, x in enumerate(leaves)]
        return eqx.combine(jax.tree.unflatten(structure, now), rest)

    def residual_and_bound(log_t: Array, given: Given) -> tuple[Array, Array]:
        t = jnp.exp(log_t)
        value, slope = jax.jvp(lambda t: bound(t, given), (t,), (jnp.ones(shape),))
        return balance(t, slope, given[1]), value

    def stopping(log_t: Array) -> tuple[Array, Array]:
        residual, value = residual_and_bound(log_t, frozen(given))
        at_an_end = jnp.where(residual > 0, log_t < _LOG_RANGE[0], log_t > _LOG_RANGE[1])
        return jnp.where(at_an_end, 0.0, residual), value

    def t_tangent(log_t: Array, leaves: Sequence[Array], tangents: dict[int, Array]) -> Array:
        def root(moved: dict[int, Array]) -> Array:
            inside, now = (log_t > _LOG_RANGE[0]) & (log_t < _LOG_RANGE[1]), rebuilt(leaves, moved)
            return implicit(lambda y: jnp.where(inside, residual_and_bound(y, now)[0], y), log_t)

        return jax.jvp(root, ({i: leaves[i] for i in tangents},), (tangents,))[1]

    def best_t(given: Given, log_t: Array) -> Array:
        moving = jax.tree.leaves(eqx.filter(given, eqx.is_array))
        return jnp.exp(with_derivative(log_t, t_tangent, *moving))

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

    # The derivatives are not even traced until they are asked for.
    low, high = _LOG_RANGE[0] - 4, _LOG_RANGE[1] + 4
    log_t, value = find_root_and_result(stopping, jnp.ones(shape), low, high, 1e-7)
    return with_derivative(value, tangent, *leaves, log_t)


@kernel(delta=PROBABILITY)
def renyi_epsilon(uses: Uses, delta: Array) -> Array:
    """Return ε at the best order, or basic composition's if that is less."""

    def balance(t: Array, slope: Array, log_delta: Array) -> Array:
        return jnp.log(jnp.maximum(1 - t * t * slope / log_delta, FEW_ULPS))

    def directed(swap: bool) -> Array:
        def bound(t: Array, given: Given) -> Array:
            return epsilon_at_order(t, _total_renyi(given[0], swap, t), given[1])

        basic, left = largest_loss(uses, swap), delta - infinite_mass(uses, swap)
        strict, vacuous = left < SMALLEST, delta == 1
        log_delta = jnp.log(jnp.where(strict | vacuous, 0.5, left))
        epsilon = _minimize(bound, balance, (uses, log_delta), log_delta.shape)
        epsilon = jnp.where(
            left < 0, jnp.inf, jnp.where(strict | (epsilon > basic), basic, epsilon)
        )
        return jnp.where(vacuous | (epsilon < 0), 0.0, epsilon)

    return worse_direction(uses, directed)


@kernel(epsilon=EPSILONS)
def renyi_delta(uses: Uses, epsilon: Array) -> Array:
    """Return δ at the best order, or basic composition's where that applies."""

    def directed(swap: bool) -> Array:
        def bound(t: Array, given: Given) -> Array:
            return log_delta_at_order(t, _total_renyi(given[0], swap, t), given[1])

        past = epsilon >= largest_loss(uses, swap)
        given = (uses, jnp.where(past, 0.0, epsilon))
        log_delta = _minimize(bound, lambda _, slope, __: jnp.arcsinh(slope), given, past.shape)
        finite = jnp.maximum(
            (1 + _EXPONENT_ROUNDING) * jnp.exp(jnp.minimum(log_delta, 0.0)), SMALLEST
        )
        return jnp.minimum(infinite_mass(uses, swap) + jnp.where(past, 0.0, finite), 1.0)

    return worse_direction(uses, directed)
