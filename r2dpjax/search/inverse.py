"""The other direction: the least privacy loss, or the most uses, at a required utility."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.mechanisms import KNorm, Laplace
from r2dpjax.mechanisms.sensitivity import L2Sensitivity, SensitivityLike
from r2dpjax.numerics.host_roots import last_feasible, last_feasible_near
from r2dpjax.numerics.roots import implicit
from r2dpjax.runtime.checks import FINITE, check
from r2dpjax.runtime.compilation import job
from r2dpjax.runtime.precision import float64
from r2dpjax.runtime.tracing import array_module, frozen
from r2dpjax.runtime.types import ArrayLike
from r2dpjax.search.choice import (
    check_dimension,
    choose_solver,
    refuse_cap,
    refuse_unknown,
    warn_of_unused,
)
from r2dpjax.search.classic import ClassicSolver
from r2dpjax.search.execution.chunks import solve_batch
from r2dpjax.search.execution.program import as_key
from r2dpjax.search.execution.tighten import needs_tightening
from r2dpjax.search.family.members import FamilyLike
from r2dpjax.search.final_check import mask_failures
from r2dpjax.search.free_form.best import BestNoise
from r2dpjax.search.free_form.many_uses import with_bound
from r2dpjax.search.free_form.target import is_convex
from r2dpjax.search.guarantees import Guarantee
from r2dpjax.search.joint import BestJoint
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
from r2dpjax.search.solver import Solver

_EXP_ROUNDING = 1e-15
"""Taken off log(100), so that its exponential cannot round to more than the largest ε."""

_PAST_THE_LIMIT = 1e-6
"""Added to log(1e9), so that the largest count is still reached after it is rounded down."""

_RECOMPILED = 1e-13
"""Two compilations of one solver may round a value differently, by this much relatively."""

_AT_THE_END = 1e-5
"""A logarithm this close to the end of its range was stopped there, and is no root."""

_STRIDE = 0.4
"""The first step of the unknown's logarithm away from Laplace noise's answer. Later ones double."""

_TABLE_TOLERANCE, _DESCENT_TOLERANCE = 1e-7, 5e-5
"""How finely the unknown's logarithm is found for a table from a convex solve, and for one from a
local descent. Smaller changes are lost in the error of the table's value."""


@float64
def least_epsilon(
    metric: MetricLike,
    value: ArrayLike,
    sensitivity: SensitivityLike | L2Sensitivity = 1.0,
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
        sensitivity: A number in [1e-12, 1e12], or a `VectorSensitivity`. Joint noise takes an
            `L2Sensitivity` too.
        family: The law class, or tuple of them, to search, as in `optimize`.
        delta: Above 0, the guarantee is (ε, ``delta``)-DP.
        order: If given, the guarantee is Rényi DP of this order.
        compositions: How many uses of the mechanism the guarantee covers.
        method: How uses are composed under a ``delta``: ``"best"`` or ``"renyi"``.
        key: For the starting points and for fresh samples. The default is a fixed key.
        **search_settings: ``noise``, ``dimension``, ``max_rms``, ``restarts``, ``steps`` and
            ``optimizer``, as in `optimize`.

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
    inverse = _InverseProblem.of(problem, "epsilon", value, solver, as_key(key), method)
    tight = needs_tightening(inverse.batch, method)
    solution = inverse.answer(math.log(EPSILON.high) - _EXP_ROUNDING, math.log(EPSILON.low))
    if not tight:
        return solution
    return dataclasses.replace(solution, epsilon=_for_each(solution, problem, _tightest_cost))


@float64
def most_compositions(
    metric: MetricLike,
    value: ArrayLike,
    epsilon: ArrayLike,
    sensitivity: SensitivityLike | L2Sensitivity = 1.0,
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
        sensitivity: A number in [1e-12, 1e12], or a `VectorSensitivity`. Joint noise takes an
            `L2Sensitivity` too.
        family: The law class, or tuple of them, to search, as in `optimize`.
        delta: Above 0, the guarantee is (``epsilon``, ``delta``)-DP.
        order: If given, the guarantee is Rényi DP of this order, at most ``epsilon``.
        key: For the starting points and for fresh samples. The default is a fixed key.
        **search_settings: ``noise``, ``dimension``, ``max_rms``, ``restarts``, ``steps`` and
            ``optimizer``, as in `optimize`.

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
    inverse = _InverseProblem.of(problem, "compositions", value, solver, as_key(key), "renyi")
    if not inverse.is_on_host():
        raise TypeError("most_compositions counts on the host: call it outside jit, grad and vmap")
    # The search starts below one use, where a tighter accountant may still find room for one.
    solution = inverse.answer(math.log(0.5), math.log(COMPOSITIONS.high) + _PAST_THE_LIMIT)
    counts = np.nan_to_num(_for_each(solution, problem, _most_uses))
    solution = _mark_unreachable(dataclasses.replace(solution, compositions=counts), counts < 1)
    if isinstance(solver, BestNoise):  # its bound was for the count that Rényi DP allows
        uses = np.maximum(counts, 1).ravel()
        cases = eqx.tree_at(lambda p: p.guarantee.compositions, inverse.batch.cases, uses)
        solution = with_bound(inverse.batch._replace(cases=cases), solution, solver.integer, "best")
    spent = _for_each(solution, problem, _tightest_cost)
    return dataclasses.replace(solution, epsilon=spent, compositions=counts[()])


@dataclasses.dataclass(frozen=True)
class _InverseProblem:
    """How far the guarantee's field ``unknown`` can move while each value is still reached."""

    batch: Batch
    unknown: str
    values: Array  # one for each of the batch's cases
    solver: Solver | BestNoise | BestJoint
    key: Array
    method: str

    @classmethod
    def of(
        cls,
        problem: Problem,
        unknown: str,
        value: ArrayLike,
        solver: Solver | BestNoise | BestJoint,
        key: Array,
        method: str,
    ) -> "_InverseProblem":
        values = check("value", value, FINITE)
        batch = flatten(problem, np.shape(values))
        values = array_module(values).broadcast_to(values, batch.shape).ravel()
        return cls(batch, unknown, values, solver, key, method)

    def is_on_host(self) -> bool:
        return is_on_host(self.batch, self.values, self.key)

    def answer(self, easy: float, hard: float) -> Solution:
        """Move the unknown's logarithm from ``easy`` toward ``hard``, and solve there."""
        with job(small=self.batch.shape == ()):
            return self._answer(easy, hard)

    def _answer(self, easy: float, hard: float) -> Solution:
        # Values that rest on a local search are too rough for more digits.
        halvings = 38 if isinstance(self.solver, Solver) and self.solver.finds_exact_optimum else 24
        found: Array | np.ndarray
        if not self.is_on_host():
            found, allowance = self._bisect(easy, hard, halvings), _RECOMPILED
        elif not isinstance(self.solver, Solver):
            found, allowance = self._search_near_laplace(easy, hard), 0.0
        else:
            found, allowance = self._search_on_host(easy, hard, halvings), 0.0
        solution = self._solve(found, thorough=True)
        reached = self._shortfall(solution) <= allowance * abs(self.values)
        solution = _mark_unreachable(solution, ~reached)
        return jax.tree.map(lambda x: x.reshape(self.batch.shape + x.shape[1:])[()], solution)

    def _solve(self, log_unknown: Array | np.ndarray, thorough: bool = False) -> Solution:
        unknown = array_module(log_unknown).exp(log_unknown)
        cases = eqx.tree_at(lambda p: getattr(p.guarantee, self.unknown), self.batch.cases, unknown)
        batch = Batch(cases, self.batch.shared, unknown.shape)
        if not isinstance(self.solver, Solver):
            return self.solver.solve(batch, self.key, self.method, thorough=thorough)
        return solve_batch(batch, self.solver, self.key)

    def _shortfall_of(self, rows: np.ndarray, log_unknown: np.ndarray) -> np.ndarray:
        cases, values = jax.tree.map(lambda leaf: leaf[rows], (self.batch.cases, self.values))
        part = dataclasses.replace(self, batch=self.batch._replace(cases=cases), values=values)
        return np.asarray(part._shortfall(part._solve(log_unknown)))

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
                result[inside] = self._shortfall_of(rows[inside], x[inside])
            return result

        rows = np.arange(len(self.values))
        return last_feasible(excess, easy, hard, abs(hard - easy) / 2**halvings, args=(rows,))

    def _search_near_laplace(self, easy: float, hard: float) -> np.ndarray:
        """Find a bracket first, since a table far from the answer would compile for nothing."""
        plain = ClassicSolver(KNorm if isinstance(self.solver, BestJoint) else Laplace)
        start = dataclasses.replace(self, solver=plain)._search_on_host(easy, hard, 12)
        seen: dict[tuple[int, float], float] = {}

        def excess(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
            keys = list(zip(rows.tolist(), x.tolist(), strict=True))
            if (new := np.array([key not in seen for key in keys])).any():
                found = self._shortfall_of(rows[new], x[new])
                seen.update(zip(itertools.compress(keys, new), found, strict=True))
            return np.array([seen[key] for key in keys])

        rows, near = np.arange(len(self.values)), np.array(start, ndmin=1)
        holds = excess(near, rows) <= 0
        end, far, stride = np.where(holds, hard, easy), near.copy(), _STRIDE
        while len(open_ := rows[(far != end) & ((excess(far, rows) <= 0) == holds)]):
            near[open_] = far[open_]
            far[open_] = np.clip(end, far - stride, far + stride)[open_]
            stride *= 2
        convex = is_convex(self.batch.cases) or self.method == "renyi"
        ends = np.where(holds, near, far), np.where(holds, far, near)
        tolerance = _TABLE_TOLERANCE if convex else _DESCENT_TOLERANCE
        return np.nan_to_num(last_feasible(excess, *ends, tolerance, args=(rows,)), nan=easy)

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


def _mark_unreachable(solution: Solution, failed: Array | np.ndarray) -> Solution:
    """Mark solutions as out of reach, unless a bad argument is the cause."""
    failed = failed & (solution.code != Status.INVALID_ARGUMENT.value)
    code = jnp.where(failed, Status.UNREACHABLE.value, solution.code)
    return mask_failures(dataclasses.replace(solution, code=code))


def _kind_of_noise(search_settings: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords of `make_problem` that the settings imply, and take them out."""
    refuse_unknown(search_settings)
    noise, max_rms = search_settings.get("noise"), search_settings.pop("max_rms", None)
    refuse_cap(noise, max_rms)
    check_dimension(noise, dimension := search_settings.pop("dimension", None))
    return {"integer": noise == "integer", "max_rms": max_rms, "dimension": dimension}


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
