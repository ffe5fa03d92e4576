"""The best of all noise for a batch: which tables to solve, and when to try other noise too.

Under a transformation nothing can depend on the numbers, so one solver of one size serves.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.mechanisms import DiscreteLaplace
from r2dpjax.mechanisms.sensitivity import Sensitivity, largest_step
from r2dpjax.metrics.assumptions import is_function_of_loss
from r2dpjax.runtime.padding import in_chunks
from r2dpjax.runtime.tracing import is_traced
from r2dpjax.search.execution.chunks import solve_batch
from r2dpjax.search.execution.tighten import needs_tightening, solve_tightly
from r2dpjax.search.final_check import OPTIMAL_GAP
from r2dpjax.search.free_form.layout import SIZES, Size, layout_of
from r2dpjax.search.free_form.pool import Pool, for_each_case
from r2dpjax.search.free_form.solver import TableSolver
from r2dpjax.search.free_form.target import noise_class
from r2dpjax.search.free_form.theorem import (
    BestGeometricSolver,
    BestStaircaseSolver,
    theorem_applies,
)
from r2dpjax.search.problem import Batch, Problem, features, is_on_host
from r2dpjax.search.rows import ROWS
from r2dpjax.search.solution import Solution, Status
from r2dpjax.search.solver import Solver

REAL_GAP = 1e-3
"""The gap that real noise is refined to. Integer noise is refined to `OPTIMAL_GAP`."""

_AIM = 0.8
"""A size is chosen for this share of that gap, since its own is only estimated."""

_NEAR = 1.2

_QUICK = SIZES.index(Size(128, 4096))
"""From this size on a solve takes many seconds, so a quicker one is tried first."""

_STRETCHES = (1.0, 1.3, 1.7)
_INTEGER_STRETCHES = (1.0, 2.0, 4.0)
_TRACED_SIZES = Size(1, 4096), Size(8, 2048), Size(32, 2048), Size(128, 1024)
_PLANNED_AT_ONCE = 256

Run: TypeAlias = Callable[[Batch, Solver], Solution]


class BestNoise(eqx.Module):
    """Finds the best of all additive noise, or of all integer noise."""

    integer: bool = eqx.field(static=True)
    step: np.float64  # the most by which an entry can move in any problem, or inf if not known

    @classmethod
    def of(cls, sensitivity: Sensitivity, integer: bool) -> "BestNoise":
        """Note the sensitivity, which a batch no longer shows once any other number is traced."""
        linf = largest_step(sensitivity)
        return cls(integer, np.float64(np.inf if is_traced(linf) else np.max(linf, initial=1)))

    def takes(self, problem: Problem) -> bool:
        """Say whether the metric follows from an expected loss, which is linear in the noise."""
        return is_function_of_loss(problem.metric)

    def by_theorem(self, problem: Problem) -> Solver | None:
        """Return the solver of a problem whose best noise is known."""
        if not theorem_applies(problem):
            return None
        if not self.integer:
            return BestStaircaseSolver() if "l0" in features(problem) else None
        return BestGeometricSolver(DiscreteLaplace) if self.step == 1 else None

    def traced_solver(self, problem: Problem) -> Solver:
        """Return the one solver that serves where the numbers are not known."""
        cells = self.step if self.integer else np.inf
        size = next((x for x in _TRACED_SIZES if x.band >= cells), _TRACED_SIZES[-1])
        return self.by_theorem(problem) or TableSolver(self.integer, size)

    def common_size(self, gaps: np.ndarray) -> Size:
        """Return the quickest size that fits, and then resolves, the most of these problems."""
        scores = np.isfinite(gaps).sum(0) * (len(gaps) + 1) + (gaps <= _AIM * REAL_GAP).sum(0)
        return SIZES[int(scores[:_QUICK].argmax())]

    def gaps(self, problem: Problem, stretch: Any = 1.0) -> Array:
        """Estimate one problem's gap at each of the `SIZES`."""
        bands, lengths = np.array(SIZES).T
        layout = jax.vmap(lambda *size: layout_of(problem, self.integer, Size(*size), stretch))
        return jnp.where(problem.valid, layout(bands, lengths).gap, jnp.inf)

    def solve(
        self,
        batch: Batch,
        key: Array,
        method: str,
        *,
        rivals: Iterable[Solution] | None = None,
        thorough: bool = True,
    ) -> Solution:
        """Solve a batch, and give the solution its shape.

        ``rivals`` are other kinds of noise, if they have been designed already. Otherwise they
        are designed where needed, and unless ``thorough`` only where no table fits.
        """
        problem = eqx.combine(batch.cases, batch.shared)
        tight, count = needs_tightening(batch, method), len(batch.cases.valid)

        def run(part: Batch, solver: Solver) -> Solution:
            return (solve_tightly if tight else solve_batch)(part, solver, key)

        if not (count and is_on_host(batch, key)):
            found = run(batch, self.traced_solver(problem))
            return dataclasses.replace(found, searched=noise_class(problem, self.integer))
        pool = Pool(batch)
        if solver := self.by_theorem(problem):
            pool.offer(pool.all, run(pool.part(pool.all), solver))
            too_large = np.zeros(count, bool)
        else:
            # With no bound on the entries that change, it is not its size that rules a table out.
            entries = getattr(batch.cases.sensitivity, "l0", 1.0)
            too_large = ~self._solve_tables(pool, run) & (self.integer | (entries < np.inf))
        unsettled = too_large | ~pool.best.success | (thorough & ~(pool.best.gap <= self._goal))
        if rivals is not None:
            for rival in rivals if (pool.best.code != Status.OPTIMAL).any() else ():
                pool.offer(pool.all, _reshaped(rival, len(batch.shape), (count,)), bounded=False)
        elif unsettled.any():
            unbounded = thorough & ~too_large & ~pool.best.certified
            for rows, solver in self._rivals(problem, unsettled, unbounded):
                pool.offer(rows, run(pool.part(rows), solver), bounded=False)
        found = _reshaped(pool.solution(too_large), 1, batch.shape)
        return dataclasses.replace(found, searched=noise_class(problem, self.integer))

    @property
    def _goal(self) -> float:
        return OPTIMAL_GAP if self.integer else REAL_GAP

    def _solve_tables(self, pool: Pool, run: Run) -> np.ndarray:
        """Solve each problem at the size that it needs, and again if that falls short.

        Returns which problems fit some size.
        """
        # A block takes as many steps as its slowest member, so like problems are put together.
        guarantee = pool.part(pool.all).cases.guarantee
        rows = np.argsort(
            guarantee.epsilon / guarantee.compositions * getattr(guarantee, "order", 1)
        )
        aim = np.full(len(pool.all), _AIM * REAL_GAP)
        last = np.full(len(rows), -1)
        for attempt, stretch in enumerate(_INTEGER_STRETCHES if self.integer else _STRETCHES):
            gaps = _estimate(self, pool.part(rows), stretch)
            if not attempt:
                fits = np.isfinite(gaps).any(1)
                gaps[np.isfinite(gaps[:, :_QUICK]).any(1), _QUICK:] = np.inf
            else:
                gaps[np.arange(len(SIZES)) <= last[rows, None]] = np.inf
            chosen = _choose(gaps, aim[rows])
            expected = gaps[np.arange(len(rows)), chosen]
            # A larger table is worth its time only if it may reach the goal, or come close.
            worthwhile = expected <= (2 * aim[rows] if attempt else np.finfo(float).max)
            rows, chosen, expected = rows[worthwhile], chosen[worthwhile], expected[worthwhile]
            for index in np.unique(chosen):
                same = rows[chosen == index]
                pool.offer(
                    same, run(pool.part(same), TableSolver(self.integer, SIZES[index], stretch))
                )
            last[rows], gap = chosen, pool.best.gap[rows]
            with np.errstate(divide="ignore", invalid="ignore"):
                aim[rows] = np.maximum(expected * _AIM * self._goal / gap, OPTIMAL_GAP)
            rows = rows[(gap > self._goal) & (pool.best.code[rows] == Status.CONVERGED)]
            if not len(rows):
                break
        return fits

    def _rivals(
        self, problem: Problem, unsettled: np.ndarray, unbounded: np.ndarray
    ) -> list[tuple[np.ndarray, Solver]]:
        """List the other rows of a comparison. R²DP is slow, and runs only if there is no bound."""
        given, found = features(problem, integer=self.integer), []
        for row in ROWS.values():
            needed = unsettled if row.is_classic else unbounded
            if not (row.is_best or row.unmet(given)) and needed.any():
                found.append((np.flatnonzero(needed), row.solver(problem, {"family": None})))
        return found  # type: ignore[return-value]


def _choose(gaps: np.ndarray, aim: np.ndarray | float) -> np.ndarray:
    """Return the quickest size that meets the aim, or else that comes near the least gap."""
    least = gaps.min(1)
    return np.argmax(gaps <= np.where(least <= aim, aim, _NEAR * least)[:, None], axis=1)


def _estimate(best: BestNoise, batch: Batch, stretch: float) -> np.ndarray:
    count = len(batch.cases.valid)
    rows = batch.cases, np.full(count, stretch)
    chunks = jax.tree.map(lambda x: np.asarray(in_chunks(x, _PLANNED_AT_ONCE)), rows)
    parts = (
        for_each_case(best.gaps, batch.shared, *jax.tree.map(lambda x, i=i: x[i], chunks))
        for i in range(len(chunks[1]))
    )
    return np.nan_to_num(np.concatenate(list(parts))[:count], nan=np.inf, posinf=np.inf)


def _reshaped(solution: Solution, axes: int, shape: Sequence[int]) -> Solution:
    return jax.tree.map(lambda x: np.reshape(x, (*shape, *np.shape(x)[axes:]))[()], solution)
