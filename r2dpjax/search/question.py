"""Move one number of a guarantee for as long as a required value is still reached."""

import dataclasses
import itertools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.mechanisms import Laplace
from r2dpjax.numerics.host_roots import last_feasible
from r2dpjax.numerics.roots import implicit
from r2dpjax.runtime.checks import FINITE, check
from r2dpjax.runtime.compilation import job
from r2dpjax.runtime.tracing import array_module, frozen
from r2dpjax.runtime.types import ArrayLike
from r2dpjax.search.classic import ClassicSolver
from r2dpjax.search.execution.chunks import solve_batch
from r2dpjax.search.final_check import mask_failures
from r2dpjax.search.free_form.best import BestNoise
from r2dpjax.search.free_form.target import is_convex
from r2dpjax.search.problem import (
    Batch,
    Problem,
    flatten,
    is_on_host,
)
from r2dpjax.search.solution import Solution, Status
from r2dpjax.search.solver import Solver

_RECOMPILED = 1e-13
"""Two compilations of one solver may round a value differently, by this much relatively."""

_AT_THE_END = 1e-5
"""A logarithm this close to the end of its range was stopped there, and is no root."""

_STRIDE = 0.4
"""In the logarithm: the first step out from Laplace noise's answer. Each next one is doubled."""

_TABLE_TOLERANCE, _DESCENT_TOLERANCE = 1e-7, 5e-5
"""In the logarithm: finer than this a table's value is rough, and more so after a descent."""


@dataclasses.dataclass(frozen=True)
class Question:
    """How far the guarantee's field ``unknown`` can move while each value is still reached."""

    batch: Batch
    unknown: str
    values: Array  # one for each of the batch's cases
    solver: Solver | BestNoise
    key: Array
    method: str

    @classmethod
    def of(
        cls,
        problem: Problem,
        unknown: str,
        value: ArrayLike,
        solver: Solver | BestNoise,
        key: Array,
        method: str,
    ) -> "Question":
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
        elif isinstance(self.solver, BestNoise):
            found, allowance = self._search_near_laplace(easy, hard), 0.0
        else:
            found, allowance = self._search_on_host(easy, hard, halvings), 0.0
        solution = self._solve(found, thorough=True)
        reached = self._shortfall(solution) <= allowance * abs(self.values)
        solution = unreachable(solution, ~reached)
        return jax.tree.map(lambda x: x.reshape(self.batch.shape + x.shape[1:])[()], solution)

    def _solve(self, log_unknown: Array | np.ndarray, thorough: bool = False) -> Solution:
        unknown = array_module(log_unknown).exp(log_unknown)
        cases = eqx.tree_at(lambda p: getattr(p.guarantee, self.unknown), self.batch.cases, unknown)
        batch = Batch(cases, self.batch.shared, unknown.shape)
        if isinstance(self.solver, BestNoise):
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
        start = dataclasses.replace(self, solver=ClassicSolver(Laplace))._search_on_host(
            easy, hard, 12
        )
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


def unreachable(solution: Solution, failed: Array | np.ndarray) -> Solution:
    """Mark solutions as out of reach, unless a bad argument is the cause."""
    failed = failed & (solution.code != Status.INVALID_ARGUMENT.value)
    code = jnp.where(failed, Status.UNREACHABLE.value, solution.code)
    return mask_failures(dataclasses.replace(solution, code=code))
