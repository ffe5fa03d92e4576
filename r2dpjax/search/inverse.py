"""The other direction: the least privacy loss, or the most uses, at a required utility."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from r2dpjax.mechanisms.sensitivity import SensitivityLike
from r2dpjax.numerics.host_roots import last_feasible_near
from r2dpjax.runtime.precision import float64
from r2dpjax.runtime.types import ArrayLike
from r2dpjax.search.choice import choose_solver, refuse_cap, refuse_unknown, warn_of_unused
from r2dpjax.search.execution.keys import as_key
from r2dpjax.search.execution.tighten import needs_tightening
from r2dpjax.search.family.members import FamilyLike
from r2dpjax.search.guarantees import Guarantee
from r2dpjax.search.problem import (
    COMPOSITIONS,
    EPSILON,
    MetricLike,
    Problem,
    make_problem,
)
from r2dpjax.search.question import Question, unreachable
from r2dpjax.search.solution import Solution

_EXP_ROUNDING = 1e-15
"""Taken off log(100), so that its exponential cannot round to more than the largest ε."""

_PAST_THE_LIMIT = 1e-6
"""Added to log(1e9), so that the largest count is still reached after it is rounded down."""


@float64
def least_epsilon(
    metric: MetricLike,
    value: ArrayLike,
    sensitivity: SensitivityLike = 1.0,
    family: FamilyLike | None = None,
    *,
    delta: ArrayLike = 0.0,
    order: ArrayLike | None = None,
    compositions: ArrayLike = 1,
    method: str = "best",
    key: Array | None = None,
    **search_settings: Any,
) -> Solution:
    """Find the noise that reaches ``value`` of the metric at the least ε, from 1e-6 to 100.

    With an ``order`` that is the least Rényi loss. Like `optimize`, this works under jit, grad and
    vmap. There ε has the derivatives that the value has.

    Args:
        metric: A metric, or any JAX function of a mechanism, for which lower is better.
        value: The value that the metric must reach or beat. An array broadcasts.
        sensitivity: A number in [1e-12, 1e12], or a `VectorSensitivity`.
        family: The law class, or tuple of them, to search, as in `optimize`.
        delta: Above 0, the guarantee is (ε, ``delta``)-DP.
        order: If given, the guarantee is Rényi DP of this order.
        compositions: How many uses of the mechanism the guarantee covers.
        method: How uses are composed under a ``delta``: ``"best"`` or ``"renyi"``.
        key: For the starting points and for fresh samples. The default is a fixed key.
        **search_settings: ``noise``, ``max_rms``, ``restarts``, ``steps`` and ``optimizer``, as
            in `optimize`.

    Returns:
        A `Solution` whose ``epsilon`` is the answer. Its status is `Status.UNREACHABLE` if no ε
            up to 100 reaches the value.

    Raises:
        ValueError: If ``value`` is not finite, or for an argument that `optimize` refuses.
        TypeError: If ``metric`` is neither a metric nor a function, or a setting is unknown.

    Examples:
        >>> import r2dpjax as r2
        >>> print(least_epsilon(r2.Usefulness(0.1), 0.95).epsilon.round(3))  # Laplace needs 29.96
        7.885
    """
    guarantee, kind = (delta, order, compositions, method), _kind_of_noise(search_settings)
    problem = make_problem(metric, 1.0, sensitivity, *guarantee, **kind)
    solver = choose_solver(problem, family, **search_settings)
    warn_of_unused(search_settings, [solver])
    question = Question.of(problem, "epsilon", value, solver, as_key(key), method)
    tight = needs_tightening(question.batch, method)
    solution = question.answer(math.log(EPSILON.high) - _EXP_ROUNDING, math.log(EPSILON.low))
    if not tight:
        return solution
    return dataclasses.replace(solution, epsilon=_for_each(solution, problem, _tightest_cost))


@float64
def most_compositions(
    metric: MetricLike,
    value: ArrayLike,
    epsilon: ArrayLike,
    sensitivity: SensitivityLike = 1.0,
    family: FamilyLike | None = None,
    *,
    delta: ArrayLike = 0.0,
    order: ArrayLike | None = None,
    key: Array | None = None,
    **search_settings: Any,
) -> Solution:
    """Find the noise that reaches ``value`` and can be used most often within ``epsilon``.

    The count is taken on the host, so this does not work under jit, grad or vmap.

    Args:
        metric: A metric, or any JAX function of a mechanism, for which lower is better.
        value: The value that the metric must reach or beat in each use. An array broadcasts.
        epsilon: The budget for all the uses together, in [1e-6, 100].
        sensitivity: A number in [1e-12, 1e12], or a `VectorSensitivity`.
        family: The law class, or tuple of them, to search, as in `optimize`.
        delta: Above 0, the guarantee is (``epsilon``, ``delta``)-DP.
        order: If given, the guarantee is Rényi DP of this order, at most ``epsilon``.
        key: For the starting points and for fresh samples. The default is a fixed key.
        **search_settings: ``noise``, ``max_rms``, ``restarts``, ``steps`` and ``optimizer``, as
            in `optimize`.

    Returns:
        A `Solution` whose ``compositions`` is the number of uses, up to 1e9, and whose
            ``epsilon`` is what they cost. If not even one use fits, the number is 0 and the
            status is `Status.UNREACHABLE`.

    Raises:
        ValueError: If ``value`` is not finite, or for an argument that `optimize` refuses.
        TypeError: If an argument is traced, ``metric`` is neither a metric nor a function, or a
            setting is unknown.

    Examples:
        >>> import r2dpjax as r2
        >>> print(most_compositions(r2.Usefulness(0.1), 0.95, epsilon=100.0).compositions)
        12.0
    """
    kind = _kind_of_noise(search_settings)
    problem = make_problem(metric, epsilon, sensitivity, delta, order, method="renyi", **kind)
    solver = choose_solver(problem, family, **search_settings)
    warn_of_unused(search_settings, [solver])
    question = Question.of(problem, "compositions", value, solver, as_key(key), "renyi")
    if not question.is_on_host():
        raise TypeError("most_compositions counts on the host: call it outside jit, grad and vmap")
    # The search starts below one use, where a tighter accountant may still find room for one.
    solution = question.answer(math.log(0.5), math.log(COMPOSITIONS.high) + _PAST_THE_LIMIT)
    counts = np.nan_to_num(_for_each(solution, problem, _most_uses))
    solution = unreachable(dataclasses.replace(solution, compositions=counts), counts < 1)
    spent = _for_each(solution, problem, _tightest_cost)
    return dataclasses.replace(solution, epsilon=spent, compositions=counts[()])


def _kind_of_noise(search_settings: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords of `make_problem` that the settings imply, and take the cap out."""
    refuse_unknown(search_settings)
    noise, max_rms = search_settings.get("noise"), search_settings.pop("max_rms", None)
    refuse_cap(noise, max_rms)
    return {"integer": noise == "integer", "max_rms": max_rms}


def _for_each(
    solution: Solution, problem: Problem, function: Callable[[Solution, Guarantee], float]
) -> Any:
    """Apply a host function to each successful solution and its guarantee."""
    result = np.full(np.shape(solution.code), np.nan)
    for index in np.ndindex(result.shape):
        if solution.success[index]:
            pick = lambda x, index=index: np.broadcast_to(x, result.shape)[index]  # noqa: E731
            result[index] = function(solution[index], jax.tree.map(pick, problem.guarantee))
    return result[()]


def _tightest_cost(solution: Solution, guarantee: Guarantee) -> float:
    return guarantee.tightest_cost(solution.mechanism, float(solution.compositions))


def _most_uses(solution: Solution, guarantee: Guarantee) -> float:
    """Return the largest count that the tightest accountant allows."""
    target, guess = float(guarantee.epsilon), max(1, int(solution.compositions))

    @functools.cache
    def excess(count: int) -> float:
        """Return about how many uses too many that is, given that ε grows at least as √count."""
        spent = guarantee.tightest_cost(solution.mechanism, count) if count else 0.0
        return 2 * guess * (spent - target) / target

    # Ends that lie less than 1 apart, on either side of the boundary, are neighbouring counts.
    most = COMPOSITIONS.high
    found = last_feasible_near(lambda x: excess(int(x)), guess, 0, most, 0.99)
    return math.floor(found)
