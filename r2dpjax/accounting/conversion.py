"""From Rényi DP, which adds up over uses, to (ε, δ).

For every loss L and t > 0, max(0, 1 - e^(ε - L)) <= e^(t(L - ε)) · t^t / (1 + t)^(1 + t). With
C(t) = t · (Rényi DP at order 1 + t), taking expectations gives

    log δ <= C(t) - tε - t · log(1 + 1/t) - log(1 + t).

C is convex, so the best t is the one root of an increasing function. Every t is valid, so an
error in that root costs tightness and never privacy.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.accounting.profile import EPSILONS, SMALLEST_DELTA
from r2dpjax.accounting.pure import AnyMechanism, pure_epsilon
from r2dpjax.accounting.renyi import divergence
from r2dpjax.numerics.checks import PROBABILITY
from r2dpjax.numerics.kernels import kernel
from r2dpjax.numerics.precision import Real
from r2dpjax.numerics.roots import find_root, implicit

Uses = Sequence[tuple[AnyMechanism, Real]]
"""Mechanisms, each with the number of times that it is used."""

Bound = Callable[[Array, tuple[Uses, Array]], Array]
_LOG_RANGE = (-30.0, 23.0)


def _add_up(uses: Uses, cost: Callable[[AnyMechanism], Array]) -> Array:
    """Sum count · cost. Alike mechanisms are mapped over, so a long list compiles only once."""

    def charge(mechanism: AnyMechanism, count: Array) -> Array:
        each = cost(mechanism)
        infinite = jnp.isinf(each)  # kept out of the product: no use of it costs nothing
        return jnp.where(infinite & (count > 0), jnp.inf, count * jnp.where(infinite, 0.0, each))

    groups = defaultdict(list)
    for use in uses:
        leaves, structure = jax.tree.flatten(use)
        groups[structure, *(x.shape if eqx.is_array(x) else x for x in leaves)].append(use)
    total = jnp.zeros(())
    for group in groups.values():
        if len(group) == 1:
            total += charge(*group[0])
        else:
            stacked = jax.tree.map(lambda *x: jnp.stack(x) if eqx.is_array(x[0]) else x[0], *group)
            total += eqx.filter_vmap(charge)(*stacked).sum(0)
    return total


@kernel()
def basic_epsilon(uses: Uses) -> Array:
    """Return the sum of the pure ε of every use."""
    return _add_up(uses, pure_epsilon)


def _epsilon_bound(t: Array, given: tuple[Uses, Array]) -> Array:
    uses, log_delta = given
    total = _add_up(uses, lambda mechanism: divergence(mechanism, t))
    return total - jnp.log1p(1 / t) - (log_delta + jnp.log1p(t)) / t


def _log_delta_bound(t: Array, given: tuple[Uses, Array]) -> Array:
    uses, epsilon = given
    total = _add_up(uses, lambda mechanism: divergence(mechanism, t))
    return t * (total - epsilon - jnp.log1p(1 / t)) - jnp.log1p(t)


def _minimize(
    bound: Bound, balance: Callable[[Array, Array, Array], Array], given: Any, shape: tuple
) -> Array:
    """Minimize ``bound`` over t. ``balance(t, slope, goal)`` has the slope's sign."""

    def residual(log_t: Array, given: tuple[Uses, Array]) -> Array:
        t = jnp.exp(log_t)
        return balance(t, jax.jvp(lambda t: bound(t, given), (t,), (jnp.ones(shape),))[1], given[1])

    def search(given: Any) -> Array:
        numbers, rest = eqx.partition(given, eqx.is_inexact_array)
        frozen = eqx.combine(stop_gradient(numbers), rest)

        def stopping(log_t: Array) -> Array:
            value = residual(log_t, frozen)
            at_an_end = jnp.where(value > 0, log_t < _LOG_RANGE[0], log_t > _LOG_RANGE[1])
            return jnp.where(at_an_end, 0.0, value)

        return find_root(stopping, jnp.ones(shape), _LOG_RANGE[0] - 4, _LOG_RANGE[1] + 4, 1e-7)

    @eqx.filter_custom_jvp
    def least(given: Any, log_t: Array) -> Array:
        return bound(jnp.exp(log_t), given)

    @least.def_jvp
    def least_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
        # At a minimum t's own motion has no first-order effect. It is only attached, and so only
        # compiled, when this rule is differentiated in turn.
        given, log_t = primals
        inside = (log_t > _LOG_RANGE[0]) & (log_t < _LOG_RANGE[1])
        t = jnp.exp(implicit(lambda y: jnp.where(inside, residual(y, given), y), log_t))
        return eqx.filter_jvp(lambda given: bound(t, given), (given,), (tangents[0],))

    return least(given, search(given))


@kernel(delta=PROBABILITY)
def renyi_epsilon(uses: Uses, delta: Real) -> Array:
    """Return ε at the best order, or basic composition's if that is less."""
    basic = basic_epsilon(uses)
    strict, vacuous = delta < SMALLEST_DELTA, delta == 1
    log_delta = jnp.log(jnp.where(strict | vacuous, 0.5, delta))

    def balance(t: Array, slope: Array, log_delta: Array) -> Array:
        return jnp.log(jnp.maximum(1 - t * t * slope / log_delta, 1e-15))

    shape = jnp.broadcast_shapes(basic.shape, log_delta.shape)
    epsilon = _minimize(_epsilon_bound, balance, (uses, log_delta), shape)
    epsilon = jnp.where(strict | (epsilon > basic), basic, epsilon)
    return jnp.where(vacuous | (epsilon < 0), 0.0, epsilon)


@kernel(epsilon=EPSILONS)
def renyi_delta(uses: Uses, epsilon: Real) -> Array:
    """Return δ at the best order, or 0 where basic composition allows it."""
    free = epsilon >= basic_epsilon(uses)
    given = (uses, jnp.where(free, 0.0, epsilon))
    log_delta = _minimize(
        _log_delta_bound, lambda _, slope, __: jnp.arcsinh(slope), given, free.shape
    )
    delta = (1 + 1e-12) * jnp.exp(jnp.minimum(log_delta, 0.0))
    return jnp.where(free, 0.0, jnp.clip(delta, SMALLEST_DELTA, 1.0))
