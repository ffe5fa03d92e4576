"""The best of all noise for a batch: which tables to solve, and when to try other noise too.

Under a transformation nothing can depend on the numbers, so one solver of one size serves.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Literal, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax import mechanisms
from r2dpjax.laws import TwoPoint
from r2dpjax.mechanisms.sensitivity import Sensitivity, largest_step
from r2dpjax.metrics import Lp
from r2dpjax.metrics.assumptions import is_function_of_loss
from r2dpjax.runtime.padding import in_chunks
from r2dpjax.runtime.tracing import is_traced
from r2dpjax.runtime.types import Numeric
from r2dpjax.search.classic import ClassicSolver, StaircaseSolver
from r2dpjax.search.execution.chunks import solve_batch
from r2dpjax.search.execution.tighten import needs_tightening, solve_tightly
from r2dpjax.search.family.solver import FamilySolver
from r2dpjax.search.final_check import OPTIMAL_GAP
from r2dpjax.search.free_form.lattice import TableSize
from r2dpjax.search.free_form.many_uses import with_bound
from r2dpjax.search.free_form.pool import BestSoFar, for_each_case
from r2dpjax.search.free_form.rounding import RoundingSolver, real_problem
from r2dpjax.search.free_form.solver import TableSolver
from r2dpjax.search.free_form.target import SIZES, layout_of, noise_class
from r2dpjax.search.free_form.theorem import (
    BestDiscreteStaircaseSolver,
    BestGeometricSolver,
    BestStaircaseSolver,
    theorem_applies,
)
from r2dpjax.search.problem import Batch, Problem, features, is_on_host
from r2dpjax.search.solution import Solution, Status, reshaped
from r2dpjax.search.solver import Solver
from r2dpjax.search.two_rate.solver import TwoRateSolver

_GOALS = {"integer": OPTIMAL_GAP, "real": 1e-3, "rounded": 5e-3}
"""The gap that each kind of table is refined to."""

_AIM = 0.8
"""A size is chosen for this share of a goal, since its gap is only estimated."""

_FIRST_AIM = _AIM * _GOALS["real"]

_NEAR = 1.2
"""If no size meets the aim, the quickest is taken whose gap is within this factor of the least."""

_QUICK = SIZES.index(TableSize(band=128, length=4096))
"""From this size on a solve takes many seconds, so a quicker one is tried first."""

_STRETCHES = {"integer": (1.0, 2.0, 4.0), "real": (1.0, 1.3, 1.7), "rounded": (1.0, 1.3, 1.7)}
"""The window of each attempt, over the usual one."""

_LEAST_ROUNDED = 16
"""From this sensitivity on, rounding changes classic real noise so little that it is a rival."""

_TRACED_SIZES = TableSize(1, 4096), TableSize(8, 2048), TableSize(32, 2048), TableSize(128, 1024)
_PLANNED_AT_ONCE = 256

Attempt: TypeAlias = Callable[[np.ndarray, Solver], Solution]
"""Runs a solver on some rows of a batch."""


class Tables(eqx.Module):
    """One kind of table, in all of the `SIZES`. A rounded one is a real one for integer noise."""

    kind: Literal["integer", "real", "rounded"] = eqx.field(static=True)

    def solver(self, size: TableSize, stretch: float = 1.0) -> Solver:
        """Return the solver of one size, with ``stretch`` times the usual window."""
        solver = TableSolver(integer=self.kind == "integer", size=size, stretch=stretch)
        return RoundingSolver(solver) if self.kind == "rounded" else solver

    def gaps(self, problem: Problem, stretch: Numeric = 1.0) -> Array:
        """Estimate one problem's gap at each of the `SIZES`. It is inf where it does not fit."""
        problem = real_problem(problem) if self.kind == "rounded" else problem

        def gap(band: int, length: int) -> Array:
            return layout_of(problem, self.kind == "integer", TableSize(band, length), stretch).gap

        return jnp.where(problem.valid, jax.vmap(gap)(*np.array(SIZES).T), jnp.inf)

    def estimate(self, batch: Batch, stretch: float = 1.0) -> np.ndarray:
        """Return the `gaps` of a flat batch, with a row for each problem."""
        count = len(batch.cases.valid)
        rows = batch.cases, np.full(count, stretch)
        cases, stretches = jax.tree.map(lambda x: np.asarray(in_chunks(x, _PLANNED_AT_ONCE)), rows)
        parts = (
            for_each_case(self.gaps, batch.shared, jax.tree.map(lambda x, i=i: x[i], cases), each)
            for i, each in enumerate(stretches)
        )
        return np.nan_to_num(np.concatenate(list(parts))[:count], nan=np.inf, posinf=np.inf)

    def solve(self, best: BestSoFar, rows: np.ndarray, attempt: Attempt) -> np.ndarray:
        """Solve each of these problems at the size that it needs, and again if that falls short.

        Returns a mask over the whole batch of those that fit some size.
        """
        # A block takes as many steps as its slowest member, so like problems are put together.
        guarantee, goal = best.part(rows).cases.guarantee, _GOALS[self.kind]
        stiffness = guarantee.epsilon / guarantee.compositions * getattr(guarantee, "order", 1)
        rows, count = rows[np.argsort(stiffness)], len(best.rows)
        aim, last, fits = np.full(count, _FIRST_AIM), np.full(count, -1), np.zeros(count, bool)
        for retry, stretch in enumerate(_STRETCHES[self.kind]):
            if not len(rows):
                break
            gaps = self.estimate(best.part(rows), stretch)
            if retry:
                gaps[np.arange(len(SIZES)) <= last[rows, None]] = np.inf
            else:
                fits[rows] = np.isfinite(gaps).any(1)
                gaps[np.isfinite(gaps[:, :_QUICK]).any(1), _QUICK:] = np.inf
            chosen = _choose(gaps, aim[rows])
            expected = gaps[np.arange(len(rows)), chosen]
            # A larger table is worth its time only if it may reach the goal, or come close.
            worthwhile = expected <= (2 * aim[rows] if retry else np.finfo(float).max)
            rows, chosen, expected = rows[worthwhile], chosen[worthwhile], expected[worthwhile]
            for index in np.unique(chosen):
                same = rows[chosen == index]
                best.offer(same, attempt(same, self.solver(SIZES[index], stretch)))
            last[rows], gap = chosen, best.gap[rows]
            with np.errstate(divide="ignore", invalid="ignore"):
                aim[rows] = np.maximum(expected * _AIM * goal / gap, OPTIMAL_GAP)
            rows = rows[(gap > goal) & (best.code[rows] == Status.CONVERGED)]
        return fits


class BestNoise(eqx.Module):
    """Finds the best of all additive noise, or of all integer noise."""

    integer: bool = eqx.field(static=True)
    step: np.float64  # the most by which an entry can move in any problem, or inf if not known
    common: Tables  # the kind that is used where one solver must serve every problem

    @classmethod
    def of(cls, sensitivity: Sensitivity, integer: bool) -> "BestNoise":
        """Note the sensitivity, which a batch no longer shows once any other number is traced."""
        linf = largest_step(sensitivity)
        known = not is_traced(linf)
        wide = known and np.all(linf > _TRACED_SIZES[-1].band)
        common = Tables("real" if not integer else "rounded" if wide else "integer")
        return cls(integer, np.float64(np.max(linf, initial=1) if known else np.inf), common)

    def takes(self, problem: Problem) -> bool:
        """Say whether the metric follows from an expected loss, which is linear in the noise."""
        return is_function_of_loss(problem.metric)

    def by_theorem(self, problem: Problem) -> Solver | None:
        """Return the solver of a problem whose best noise is known."""
        if not theorem_applies(problem):
            return None
        if not self.integer:
            return BestStaircaseSolver() if "l0" in features(problem) else None
        if self.step == 1:
            return BestGeometricSolver(mechanisms.DiscreteLaplace)
        return BestDiscreteStaircaseSolver()

    @property
    def may_list_masses(self) -> bool:
        """Whether the theorem's noise comes as a table if all fit one, whose masses can be read."""
        return bool(self.integer and 1 < self.step <= SIZES[-1].band)

    def traced_solver(self, problem: Problem) -> Solver:
        """Return the one solver that serves where the numbers are not known."""
        cells = self.step if self.integer else np.inf
        size = next((x for x in _TRACED_SIZES if x.band >= cells), _TRACED_SIZES[-1])
        return self.by_theorem(problem) or self.common.solver(size)

    def gaps(self, problem: Problem) -> Array:
        """Estimate one problem's gap at each size of the ``common`` tables."""
        return self.common.gaps(problem)

    def common_size(self, gaps: np.ndarray) -> TableSize:
        """Return the quickest size that fits, and then resolves, the most of these problems."""
        scores = np.isfinite(gaps).sum(0) * (len(gaps) + 1) + (gaps <= _FIRST_AIM).sum(0)
        return SIZES[int(scores[:_QUICK].argmax())]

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
        are designed where needed, and unless ``thorough`` only where no table fits. Many uses
        under a δ get their bound only if ``thorough``.
        """
        problem = eqx.combine(batch.cases, batch.shared)
        run = solve_tightly if needs_tightening(batch, method) else solve_batch
        searched, count = noise_class(problem, self.integer), len(batch.cases.valid)
        if not (count and is_on_host(batch, key)):
            found = run(batch, self.traced_solver(problem), key)
            return dataclasses.replace(found, searched=searched)
        best = BestSoFar(batch)

        def attempt(rows: np.ndarray, solver: Solver) -> Solution:
            return run(best.part(rows), solver, key)

        def offer(wanted: np.ndarray, solvers: Iterable[Solver]) -> None:
            rows = np.flatnonzero(wanted)
            for solver in solvers if len(rows) else ():
                best.offer(rows, attempt(rows, solver), bounded=False)

        def unsettled(kind: str, too_large: np.ndarray) -> np.ndarray:
            return too_large | ~best.success | (thorough & ~(best.gap <= _GOALS[kind]))

        too_large = self._solve_directly(problem, best, attempt)
        if rivals is not None:
            for rival in rivals if (best.code != Status.OPTIMAL).any() else ():
                best.offer(best.rows, reshaped(rival, len(batch.shape), (count,)), bounded=False)
        elif self.integer:
            offer(unsettled("integer", too_large), _integer_rivals(problem))
        else:
            unbounded = thorough & ~too_large & np.isnan(best.bound)
            offer(unsettled("real", too_large), _classic_rivals(problem))
            offer(unbounded, _slow_rivals(problem))
        if self.integer and not theorem_applies(problem) and "l0" in features(problem):
            fits = Tables("rounded").solve(best, np.flatnonzero(too_large), attempt)
            large = largest_step(batch.cases.sensitivity) >= _LEAST_ROUNDED
            wanted = unsettled("rounded", too_large & ~fits) & large
            offer(wanted, map(RoundingSolver, shaped_rivals(problem)))
            too_large &= ~(fits & best.is_of_kind(mechanisms.Rounded))
        found = reshaped(best.solution(too_large), 1, batch.shape)
        found = with_bound(batch, found, self.integer, method) if thorough else found
        return dataclasses.replace(found, searched=searched)

    def _solve_directly(self, problem: Problem, best: BestSoFar, attempt: Attempt) -> np.ndarray:
        """Offer tables or the theorem's noise, and return which problems are too large for both."""
        tables, theorem = Tables("integer" if self.integer else "real"), self.by_theorem(problem)
        if theorem is None:
            # With no bound on the entries that change, it is not its size that rules a table out.
            entries = getattr(problem.sensitivity, "l0", 1.0)
            return ~tables.solve(best, best.rows, attempt) & (self.integer | (entries < np.inf))
        if self.may_list_masses and np.isfinite(tables.estimate(best.part(best.rows))).any(1).all():
            tables.solve(best, best.rows, attempt)
        if len(rows := np.flatnonzero(best.code != Status.OPTIMAL)):
            best.offer(rows, attempt(rows, theorem))
        return np.zeros(len(best.rows), bool)


def _is_relaxed(problem: Problem) -> bool:
    return not features(problem).isdisjoint({"delta", "order"})


def _integer_rivals(problem: Problem) -> Iterator[Solver]:
    yield ClassicSolver(mechanisms.DiscreteLaplace)
    if _is_relaxed(problem):
        yield ClassicSolver(mechanisms.DiscreteGaussian)


def _classic_rivals(problem: Problem) -> Iterator[Solver]:
    yield ClassicSolver(mechanisms.Laplace)
    if _is_relaxed(problem):
        yield ClassicSolver(mechanisms.Gaussian)
    yield from shaped_rivals(problem)


def shaped_rivals(problem: Problem) -> Iterator[Solver]:
    """Yield the solvers of the classic real noise that has no discrete kin."""
    if "l0" in (given := features(problem)):
        yield BestStaircaseSolver() if theorem_applies(problem) else StaircaseSolver()
        if "delta" in given:
            yield ClassicSolver(mechanisms.TruncatedLaplace)


def _slow_rivals(problem: Problem) -> Iterator[Solver]:
    """Yield the solvers of a comparison's other rows, which are run only if there is no bound."""
    direct, defaults = TwoRateSolver(), {"restarts": None, "steps": None, "optimizer": None}
    if direct.takes(problem):
        yield direct
    else:
        yield FamilySolver.of(problem, TwoPoint, mechanisms.R2DP, **defaults)
    if _is_relaxed(problem):
        yield FamilySolver.of(problem, TwoPoint, mechanisms.R2DPGaussian, **defaults)
    if "l0" in features(problem):
        yield from (StaircaseSolver(Lp(p)) for p in (1.0, 2.0))


def _choose(gaps: np.ndarray, aim: np.ndarray) -> np.ndarray:
    """Return the quickest size that meets the aim, or else that comes near the least gap."""
    least = gaps.min(1)
    return np.argmax(gaps <= np.where(least <= aim, aim, _NEAR * least)[:, None], axis=1)
