"""The other direction: the least privacy loss, or the most uses, at a required utility."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.mechanisms.sensitivity import SensitivityLike
from r2dpjax.numerics.checks import FINITE, check
from r2dpjax.numerics.host_roots import last_feasible, last_feasible_near
from r2dpjax.numerics.precision import float64
from r2dpjax.numerics.roots import implicit
from r2dpjax.numerics.tracing import array_module, frozen
from r2dpjax.numerics.types import ArrayLike
from r2dpjax.search.execution.chunks import solve_batch
from r2dpjax.search.execution.keys import as_key
from r2dpjax.search.execution.tighten import needs_tightening
from r2dpjax.search.family.members import FamilyLike
from r2dpjax.search.final_check import mask_failures
from r2dpjax.search.guarantees import Guarantee
from r2dpjax.search.problem import (
    COMPOSITIONS,
    EPSILON,
    Batch,
    MetricLike,
    Problem,
    flatten,
    is_on_host,
    make_problem,
)
from r2dpjax.search.solution import Solution, Status
from r2dpjax.search.solvers.base import Solver
from r2dpjax.search.solvers.choice import choose_solver

_EXP_ROUNDING = 1e-15
"""Taken off log(100), so that its exponential cannot round to more than the largest ε."""

_PAST_THE_LIMIT = 1e-6
"""Added to log(1e9), so that the largest count is still reached after it is rounded down."""

_RECOMPILED = 1e-13
"""Two compilations of one solver may round a value differently, by this much relatively."""

_AT_THE_END = 1e-5
"""A logarithm this close to the end of its range was stopped there, and is no root."""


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

    With an ``order`` that is the least Rényi loss. The arguments are those of `optimize`, and
    like it this works under jit, grad and vmap. There ε has the derivatives that the value has.

    >>> import r2dpjax as r2
    >>> print(least_epsilon(r2.Usefulness(0.1), 0.95).epsilon.round(3))  # Laplace needs 29.96
    7.885
    """
    problem = make_problem(metric, 1.0, sensitivity, delta, order, compositions, method)
    solver = choose_solver(problem, family, **search_settings)
    question = _Question.of(problem, "epsilon", value, solver, as_key(key))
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

    The solution's ``compositions`` is that number, up to 1e9. The arguments are those of
    `optimize`. The count is taken on the host, so this does not work under jit, grad or vmap.

    >>> import r2dpjax as r2
    >>> print(most_compositions(r2.Usefulness(0.1), 0.95, epsilon=100.0).compositions)
    12.0
    """
    problem = make_problem(metric, epsilon, sensitivity, delta, order, method="renyi")
    solver = choose_solver(problem, family, **search_settings)
    question = _Question.of(problem, "compositions", value, solver, as_key(key))
    if not question.is_on_host():
        raise TypeError("most_compositions counts on the host: call it outside jit, grad and vmap")
    # The search starts below one use, where a tighter accountant may still find room for one.
    solution = question.answer(math.log(0.5), math.log(COMPOSITIONS.high) + _PAST_THE_LIMIT)
    counts = np.nan_to_num(_for_each(solution, problem, _most_uses))
    solution = _unreachable(dataclasses.replace(solution, compositions=counts), counts < 1)
    spent = _for_each(solution, problem, _tightest_cost)
    return dataclasses.replace(solution, epsilon=spent, compositions=counts[()])


@dataclasses.dataclass(frozen=True)
class _Question:
    """How far the guarantee's field ``unknown`` can move while each value is still reached."""

    batch: Batch
    unknown: str
    values: Array  # one for each of the batch's cases
    solver: Solver
    key: Array

    @classmethod
    def of(
        cls, problem: Problem, unknown: str, value: ArrayLike, solver: Solver, key: Array
    ) -> "_Question":
        values = check("value", value, FINITE)
        batch = flatten(problem, np.shape(values))
        values = array_module(values).broadcast_to(values, batch.shape).ravel()
        return cls(batch, unknown, values, solver, key)

    def is_on_host(self) -> bool:
        return is_on_host(self.batch, self.values, self.key)

    def answer(self, easy: float, hard: float) -> Solution:
        """Move the unknown's logarithm from ``easy`` toward ``hard``, and solve there."""
        # Values that rest on a local search are too rough for more digits.
        halvings = 38 if self.solver.finds_exact_optimum else 24
        if self.is_on_host():
            found, allowance = self._search_on_host(easy, hard, halvings), 0.0
        else:
            found, allowance = self._bisect(easy, hard, halvings), _RECOMPILED
        solution = self._solve(found)
        reached = self._shortfall(solution) <= allowance * abs(self.values)
        solution = _unreachable(solution, ~reached)
        return jax.tree.map(lambda x: x.reshape(self.batch.shape + x.shape[1:])[()], solution)

    def _solve(self, log_unknown: Array | np.ndarray) -> Solution:
        unknown = array_module(log_unknown).exp(log_unknown)
        cases = eqx.tree_at(lambda p: getattr(p.guarantee, self.unknown), self.batch.cases, unknown)
        return solve_batch(Batch(cases, self.batch.shared, unknown.shape), self.solver, self.key)

    def _shortfall(self, solution: Solution) -> Array:
        """Return by how much each value is missed, which is NaN where the solver failed."""
        sign = 1 if self.batch.shared.metric.maximize else -1
        where = array_module(solution, self.values).where
        return where(solution.success, sign * (self.values - solution.value), math.nan)

    def _search_on_host(self, easy: float, hard: float, halvings: int) -> Array | np.ndarray:
        """Search by separate calls, which reuse the program that `optimize` compiled."""

        def excess(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
            # The easy end is taken to reach the value: a solver that fails at that extreme may
            # still succeed further in. The last solve finds out if nothing does.
            result, inside = np.full(x.shape, -math.inf), x != easy
            if inside.any():
                cases, values = jax.tree.map(
                    lambda leaf: leaf[rows[inside]], (self.batch.cases, self.values)
                )
                batch = self.batch._replace(cases=cases)
                part = dataclasses.replace(self, batch=batch, values=values)
                result[inside] = part._shortfall(part._solve(x[inside]))
            return result

        rows = np.arange(len(self.values))
        return last_feasible(excess, easy, hard, abs(hard - easy) / 2**halvings, args=(rows,))

    def _bisect(self, easy: float, hard: float, halvings: int) -> Array:
        """Search under a trace, and give the result derivatives as an implicit function."""

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            reached = fixed._shortfall(fixed._solve(middle)) <= 0
            return jnp.where(reached, middle, ends[0]), jnp.where(reached, ends[1], middle)

        fixed = dataclasses.replace(self, batch=frozen(self.batch))
        ends = jnp.full(len(self.values), easy, float), jnp.full(len(self.values), hard, float)
        found = jax.lax.stop_gradient(jax.lax.fori_loop(0, halvings, halve, ends)[0])
        moving = implicit(lambda x: self._solve(x).value - self.values, found)
        return jnp.where(jnp.abs(found - hard) < _AT_THE_END, found, moving)


def _unreachable(solution: Solution, failed: Array | np.ndarray) -> Solution:
    """Mark solutions as out of reach, unless a bad argument is the cause."""
    failed = failed & (solution.code != Status.INVALID_ARGUMENT.value)
    code = jnp.where(failed, Status.UNREACHABLE.value, solution.code)
    return mask_failures(dataclasses.replace(solution, code=code))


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
