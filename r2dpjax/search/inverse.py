"""The other direction: the least privacy loss, or the most uses, at a required utility."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax import accounting
from r2dpjax.numerics.checks import FINITE, check
from r2dpjax.numerics.precision import Real, float64
from r2dpjax.numerics.roots import implicit
from r2dpjax.numerics.tracing import is_traced
from r2dpjax.search.guarantees import Approximate
from r2dpjax.search.optimize import AnyMetric, as_key, search
from r2dpjax.search.problem import COMPOSITIONS, EPSILON, Problem, flatten, make_problem
from r2dpjax.search.settings import Settings
from r2dpjax.search.solution import Solution, Status
from r2dpjax.search.tighten import can_tighten
from r2dpjax.search.two_rate.certificate import frozen


@float64
def least_epsilon(
    metric: AnyMetric,
    value: Real,
    sensitivity: Any = 1.0,
    family: Any = None,
    *,
    delta: Real = 0.0,
    order: Real = None,
    compositions: Real = 1,
    method: str = "best",
    key: Array | None = None,
    **search_settings: Any,
) -> Solution:
    """Find the noise that reaches ``value`` of the metric at the least ε, from 1e-6 to 100.

    With an ``order`` that is the least Rényi loss. The arguments are those of `optimize`, and
    like it this works under jit, grad and vmap.

    >>> import r2dpjax as r2
    >>> print(least_epsilon(r2.Usefulness(0.1), 0.95).epsilon.round(3))  # Laplace needs 29.96
    7.885
    """
    problem = make_problem(metric, 1.0, sensitivity, delta, order, compositions, method)
    settings = Settings.of(problem, family, **search_settings)
    tight, key = can_tighten(problem, method), as_key(key)

    def solve(problem: Problem, log_epsilon: Array) -> Solution:
        epsilon = jnp.exp(log_epsilon)
        return search(eqx.tree_at(lambda p: p.guarantee.epsilon, problem, epsilon), settings, key)

    ends = math.log(EPSILON.high) - 1e-15, math.log(EPSILON.low)
    solution = _bisect(problem, settings, solve, check("value", value, FINITE), *ends)
    if not tight:
        return solution
    spent = _elementwise(solution, problem, lambda s, g: _spent(s.mechanism, g, g.compositions))
    return dataclasses.replace(solution, epsilon=spent)


@float64
def most_compositions(
    metric: AnyMetric,
    value: Real,
    epsilon: Real,
    sensitivity: Any = 1.0,
    family: Any = None,
    *,
    delta: Real = 0.0,
    order: Real = None,
    key: Array | None = None,
    **search_settings: Any,
) -> Solution:
    """Find the noise that reaches ``value`` and can be used most often within ``epsilon``.

    The solution's ``compositions`` is that number, up to 1e9. The arguments are those of
    `optimize`. The count is taken on the host, so this does not work under jit, grad or vmap.

    >>> import r2dpjax as r2
    >>> print(most_compositions(r2.Usefulness(0.1), 0.95, epsilon=100.0).compositions)
    12.0
    """
    problem = make_problem(metric, epsilon, sensitivity, delta, order, method="renyi")
    if is_traced(problem, value):
        raise TypeError("most_compositions counts on the host: call it outside jit, grad and vmap")
    settings, key = Settings.of(problem, family, **search_settings), as_key(key)

    def solve(problem: Problem, log_count: Array) -> Solution:
        count = jnp.exp(log_count)
        return search(
            eqx.tree_at(lambda p: p.guarantee.compositions, problem, count), settings, key
        )

    # The search starts below one use, where a tighter accountant may still find room for one.
    ends = math.log(0.5), math.log(COMPOSITIONS.high) + 1e-6
    solution = _bisect(problem, settings, solve, check("value", value, FINITE), *ends)
    counts = np.nan_to_num(_elementwise(solution, problem, _count))
    solution = _unreachable(dataclasses.replace(solution, compositions=counts), counts < 1)
    spent = _elementwise(solution, problem, lambda s, g: _spent(s.mechanism, g, s.compositions))
    return dataclasses.replace(solution, epsilon=spent, compositions=counts[()])


def _bisect(
    problem: Problem,
    settings: Settings,
    solve: Callable[[Problem, Array], Solution],
    value: Real,
    easy: float,
    hard: float,
) -> Solution:
    """Move from ``easy`` toward ``hard`` for as long as the value is still reached."""

    def reached(solution: Solution) -> Array:
        found = solution.value
        return solution.success & (found >= value if problem.metric.maximize else found <= value)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        good = reached(solve(frozen(problem), middle))
        return jnp.where(good, middle, ends[0]), jnp.where(good, ends[1], middle)

    shape = np.broadcast_shapes(flatten(problem).shape, np.shape(value))
    ends = jnp.full(shape, easy, float), jnp.full(shape, hard, float)
    halvings = 38 if settings.family is None else 24
    if is_traced(problem, value):
        found = jax.lax.fori_loop(0, halvings, halve, ends)[0]
        moving = implicit(lambda x: solve(problem, x).value - value, found)
        found = jnp.where(jnp.abs(found - hard) < 1e-5, jax.lax.stop_gradient(found), moving)
    else:  # as separate calls, which reuse what `optimize` compiled
        for step in range(halvings):
            ends = halve(step, ends)
        found = ends[0]
    solution = solve(problem, found)
    if is_traced(problem, value):  # two compilations may round the value differently
        value = value + (-1e-13 if problem.metric.maximize else 1e-13) * jnp.abs(value)
    return _unreachable(solution, ~reached(solution))


def _unreachable(solution: Solution, failed: Real) -> Solution:
    """Mark solutions as failed, and make them unusable."""

    def spoil(x: Array) -> Array:
        factor = jnp.where(failed, jnp.nan, 1.0)
        return x * factor.reshape(factor.shape + (1,) * (x.ndim - factor.ndim))

    names = ("mechanism", "value", "epsilon", "bound", "gap")
    fields = {name: jax.tree.map(spoil, getattr(solution, name)) for name in names}
    keep = ~failed | (solution.code == Status.INVALID_ARGUMENT.value)
    code = jnp.where(keep, solution.code, Status.UNREACHABLE.value)
    return dataclasses.replace(solution, code=code, **fields)


def _elementwise(solution: Solution, problem: Problem, function: Any) -> np.ndarray:
    """Apply a host function to each successful solution and its guarantee."""
    result = np.full(np.shape(solution.code), np.nan)
    for index in np.ndindex(result.shape):
        if solution.success[index]:
            pick = lambda x, index=index: np.broadcast_to(x, result.shape)[index]  # noqa: E731
            result[index] = function(solution[index], jax.tree.map(pick, problem.guarantee))
    return result[()]


def _spent(mechanism: Any, guarantee: Any, count: Real) -> float:
    if isinstance(guarantee, Approximate):
        return float(accounting.epsilon(mechanism, guarantee.delta, count))
    return float(dataclasses.replace(guarantee, compositions=count).cost(mechanism))


def _count(solution: Solution, guarantee: Any) -> int:
    """Return the most uses that the tightest accountant allows."""

    def fits(count: int) -> bool:
        return _spent(solution.mechanism, guarantee, count) <= guarantee.epsilon

    most = int(COMPOSITIONS.high)
    low, high = 0, min(max(1, int(solution.compositions)), most)
    while high <= most and fits(high):
        low, high = high, min(2 * high, most + 1)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low
