"""The best noise for a vector whose entries can all change: joint, unless independent is better."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax import mechanisms
from r2dpjax.mechanisms import JointStaircase, L2Sensitivity, Mechanism, VectorSensitivity
from r2dpjax.mechanisms.joint.base import JointNoise
from r2dpjax.mechanisms.sensitivity import bounds, largest_step
from r2dpjax.metrics import Lp
from r2dpjax.pairs.rounding import FEW_ULPS
from r2dpjax.runtime.arrays import using_numpy, xp
from r2dpjax.runtime.precision import float64
from r2dpjax.runtime.tracing import array_module, is_concrete, is_known, is_traced
from r2dpjax.search.assorted import MixedBatch, gather
from r2dpjax.search.classic import ClassicSolver, StaircaseSolver
from r2dpjax.search.execution.chunks import solve_batch
from r2dpjax.search.execution.program import solve_cases
from r2dpjax.search.execution.tighten import needs_tightening, solve_tightly
from r2dpjax.search.free_form.best import BestNoise, shaped_rivals
from r2dpjax.search.free_form.theorem import theorem_applies, with_proof
from r2dpjax.search.guarantees import Approximate, Pure
from r2dpjax.search.problem import Batch, Problem, features, is_on_host
from r2dpjax.search.solution import JOINT_NOISE, Solution, Status, reshaped
from r2dpjax.search.solver import Proposal, Solver, named

_TIE = 1e-8
"""A later kind of noise must be better by this share of the value to replace an earlier one."""

_FAR_BEHIND = 1.5
"""No table is expected to make up for this factor in a moment of the error."""


def _is_euclidean(problem: Problem) -> bool:
    """Say whether the sensitivity is a Euclidean length."""
    return isinstance(problem.sensitivity, L2Sensitivity)


@float64
def for_independent_noise(problem: Problem) -> Problem:
    """Return a joint problem as independent noise sees it, with bounds that cover its ball."""
    if (dimension := problem.dimension) is None:
        return problem
    change, guarantee = problem.sensitivity, problem.guarantee
    if _is_euclidean(problem):
        l2 = largest_step(change)
        change = _unchecked(VectorSensitivity, dimension, l2, l2 * _root_above(dimension))
    if isinstance(guarantee, Approximate) and not is_known(dimension, 1):
        guarantee = dataclasses.replace(guarantee, one_use=False)
    return dataclasses.replace(problem, sensitivity=change, guarantee=guarantee, dimension=None)


def _in_euclidean_ball(problem: Problem) -> Problem:
    """Return a joint problem with the least Euclidean ball that covers its sensitivity."""
    if _is_euclidean(problem):
        return problem
    with using_numpy(is_concrete(problem.sensitivity)):
        change = bounds(problem.sensitivity)
        count, rest = change.fullest()  # which is the longest change
        l2 = xp.asarray(change.linf * _root_above(count + (rest / change.linf) ** 2))
    return dataclasses.replace(problem, sensitivity=_unchecked(L2Sensitivity, l2))


def _root_above(x: Array) -> Array:
    library = array_module(x)
    return library.sqrt(x) * library.where(x == 1, 1.0, 1 + FEW_ULPS)


def _unchecked(kind: type, *values: Array) -> Any:
    """Build a sensitivity of numbers that are checked already, or belong to an invalid problem."""
    return jax.tree.unflatten(jax.tree.structure(kind(*[1.0] * len(values))), values)


class JointStaircaseSolver(StaircaseSolver):
    """The joint staircase whose step is best for the problem's metric, with any bound that holds.

    Under pure ε it is the best of all additive noise for a loss that grows with the sensitivity's
    own norm (Kulesza, Suresh and Wang, arXiv 2601.14597). One entry's loss is such a loss in one
    dimension, and so is the mean of the entries' squares for the Euclidean norm.
    """

    kind: ClassVar[type[Mechanism]] = JointStaircase

    def searched(self, problem: Problem) -> str:
        return JOINT_NOISE

    def finish(
        self, problem: Problem, proposal: Proposal, solution: Solution, differentiable: bool
    ) -> Solution:
        if not theorem_applies(problem):
            return solution
        metric = problem.metric
        covered = jnp.asarray(problem.dimension == 1) & metric.is_even()
        if type(metric) is Lp and _is_euclidean(problem):
            covered |= metric.p == 2
        return with_proof(problem, solution, covered)


class Candidate(eqx.Module):
    """A solver, and how it sees a joint problem."""

    solver: Solver | BestNoise
    view: Literal["joint", "euclidean", "independent"] = eqx.field(static=True)

    def takes(self, problem: Problem) -> bool:
        """Say whether the solver applies."""
        return self.solver.takes(self.seen(problem))

    def seen(self, problem: Problem) -> Problem:
        """Return the problem that the solver gets."""
        if self.view == "joint":
            return problem
        return (_in_euclidean_ball if self.view == "euclidean" else for_independent_noise)(problem)

    def batch(self, batch: Batch) -> Batch:
        """Return the batch that the solver gets. Only its metric can hold anything shared."""
        cases = self.seen(batch.cases)
        shared = dataclasses.replace(
            jax.tree.map(lambda _: None, cases), metric=batch.shared.metric
        )
        return Batch(cases, shared, batch.shape)

    def solve(self, batch: Batch, key: Array, method: str, *, thorough: bool = True) -> Solution:
        """Solve a joint batch. Under a transformation independent entries take the Rényi route."""
        seen = self.batch(batch)
        if isinstance(self.solver, BestNoise):
            return self.solver.solve(seen, key, method, thorough=thorough)
        tight = is_on_host(batch, key) and needs_tightening(seen, method)
        found = (solve_tightly if tight else solve_batch)(seen, self.solver, key)
        return named(found, self.solver, eqx.combine(seen.cases, seen.shared))


class BestJoint(eqx.Module):
    """Designs each kind of joint and independent noise, and keeps the best."""

    has_single: bool = eqx.field(static=True)  # whether some problem is known to have one entry

    @classmethod
    def of(cls, dimension: Any) -> "BestJoint":
        """Note the dimension, which a batch no longer shows once any other number is traced."""
        return cls(not is_traced(dimension) and bool(np.any(dimension == 1)))

    def takes(self, problem: Problem) -> bool:
        """Say whether the problem has a dimension."""
        return problem.dimension is not None

    def searched(self, problem: Problem) -> str:
        """Name the class of noise that a bound covers."""
        return JOINT_NOISE

    def call_size(self, problem: Problem) -> int:
        """Return how many problems one compiled call of a sweep gets."""
        return JointStaircaseSolver().call_size(problem)

    def quick_candidates(self, problem: Problem) -> list[Candidate]:
        """List the kinds of noise that have a fixed shape. The first wins a tie."""
        found = list(_joint_candidates(problem))
        # Independent noise pays for the whole box around a Euclidean ball.
        if self.has_single or not _is_euclidean(problem):
            found += _classic_candidates(problem)
        return found

    def solve_cases(self, cases: Problem, shared: Problem, key: Array) -> Solution:
        """Solve the problems of one call of a sweep, inside its compiled program."""
        problem, found = eqx.combine(cases, shared), []
        for candidate in self.quick_candidates(problem):
            seen = candidate.batch(Batch(cases, shared, cases.valid.shape))
            assert isinstance(candidate.solver, Solver)
            found.append(solve_cases(seen.cases, seen.shared, candidate.solver, key))
        return _best_of(problem, found)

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

        ``rivals`` are the independent kinds of noise, if they have been designed already. Unless
        ``thorough``, the best of all independent noise gets only a quick search.
        """
        needs_tightening(batch, method)  # which refuses a trace that cannot be finished
        problem, flat = eqx.combine(batch.cases, batch.shared), batch.cases.valid.shape
        shape, batch = batch.shape, batch._replace(shape=flat)
        if not (flat[0] and is_on_host(batch, key)):
            found = [x.solve(batch, key, method) for x in self.quick_candidates(problem)]
            return reshaped(_best_of(problem, found), 1, shape)
        first, *others = _joint_candidates(problem)
        found = [first.solve(batch, key, method)]
        if np.all(found[0].code == Status.OPTIMAL):
            return reshaped(_best_of(problem, found), 1, shape)
        found += [x.solve(batch, key, method) for x in others]
        if rivals is not None:
            found += [reshaped(rival, len(shape), flat) for rival in rivals]
            return reshaped(_best_of(problem, found), 1, shape)
        found += [x.solve(batch, key, method) for x in _classic_candidates(problem)]
        tables = BestNoise.of(for_independent_noise(problem).sensitivity, integer=False)
        if tables.takes(problem) and _tables_may_win(problem, found):
            # The slowest rivals are R²DP laws, which gain nothing from a Euclidean bound.
            thorough &= self.has_single or not _is_euclidean(problem)
            candidate = Candidate(tables, "independent")
            found.append(candidate.solve(batch, key, method, thorough=thorough))
        return reshaped(_best_of(problem, found), 1, shape)


def _joint_candidates(problem: Problem) -> Iterator[Candidate]:
    """Yield the joint kinds of noise, and Gaussian noise, which is both joint and independent."""
    k_norm = ClassicSolver(mechanisms.KNorm)
    yield Candidate(JointStaircaseSolver(), "joint")
    if relaxed := not isinstance(problem.guarantee, Pure):
        yield Candidate(k_norm, "euclidean")
        yield Candidate(ClassicSolver(mechanisms.Gaussian), "euclidean")
    # At one pure ε, K-norm noise is a mixture of staircases, so for an expected loss it cannot win.
    if "loss" not in features(problem) and not (relaxed and _is_euclidean(problem)):
        yield Candidate(k_norm, "joint")


def _classic_candidates(problem: Problem) -> Iterator[Candidate]:
    solvers = ClassicSolver(mechanisms.Laplace), *shaped_rivals(for_independent_noise(problem))
    return (Candidate(solver, "independent") for solver in solvers)


def _tables_may_win(problem: Problem, found: Sequence[Solution]) -> bool:
    """Say whether to run the search over all independent noise, which can take a minute.

    It is left out only for a moment of the error, where a table gains little on classic noise, and
    only if classic noise is far behind or a table would pay for the whole box around a ball.
    """
    if type(problem.metric) is not Lp or np.any(problem.dimension == 1):
        return True
    if _is_euclidean(problem):
        return False
    joint = (x.value for x in found if isinstance(x.mechanism, JointNoise))
    classic = (x.value for x in found if not isinstance(x.mechanism, JointNoise))
    least, rival = (np.fmin.reduce(list(values)) for values in (joint, classic))
    return not np.all(rival > _FAR_BEHIND * least)


def _best_of(problem: Problem, solutions: Sequence[Any]) -> Solution:
    """Keep each problem's best among flat solutions, the first of which is the joint staircase."""
    concrete = is_concrete(solutions)
    library: Any = np if concrete else jnp
    solutions = [solutions[0], *(_bounded_if_single(x, problem) for x in solutions[1:])]
    sign = -1 if problem.metric.maximize else 1
    best, which = solutions[0], library.zeros(solutions[0].code.shape)
    best = dataclasses.replace(best, mechanism=None, searched=JOINT_NOISE)
    for index, other in enumerate(solutions[1:], 1):
        # Near 1, the digits of a probability that matter are those of its complement.
        size = library.minimum(abs(best.value), abs(1 + sign * best.value))
        with np.errstate(invalid="ignore"):
            gain = sign * (best.value - other.value)
        takes_tie = other.certified & ~best.certified & (gain >= -_TIE * size)
        better = other.success & (~best.success | (gain > _TIE * size) | takes_tie)
        other = dataclasses.replace(other, mechanism=None, searched=JOINT_NOISE)
        best = jax.tree.map(functools.partial(library.where, better), other, best)
        which = library.where(better, index, which)
    options = tuple(solution.mechanism for solution in solutions)
    if concrete and len(which):
        return dataclasses.replace(best, mechanism=gather(list(_parts(which, options)), len(which)))
    return dataclasses.replace(
        best, mechanism=MixedBatch(which, options) if len(options) > 1 else options[0]
    )


def _bounded_if_single(solution: Solution, problem: Problem) -> Solution:
    """Drop a bound over a narrower class. With one entry, independent noise is all noise."""
    where = array_module(solution, problem.dimension).where
    holds = (problem.dimension == 1) & (solution.searched == "all additive noise")
    bound, gap = (where(holds, x, np.nan) for x in (solution.bound, solution.gap))
    lost = ~holds & ((solution.code == Status.OPTIMAL) | (solution.code == Status.TOO_LARGE))
    code = where(lost, np.int8(Status.CONVERGED), solution.code)
    never = solution.laplace_optimal & False
    return dataclasses.replace(solution, bound=bound, gap=gap, code=code, laplace_optimal=never)


def _parts(
    which: np.ndarray, options: Sequence[Any], among: Any = True
) -> Iterator[tuple[np.ndarray, Mechanism]]:
    """Yield each option's rows with its members there. An option may itself be of several kinds."""
    for index, option in enumerate(options):
        chosen = (np.nan_to_num(which) == index) & among
        if isinstance(option, MixedBatch):
            yield from _parts(option.which, option.options, chosen)
        elif chosen.any():
            yield np.flatnonzero(chosen), jax.tree.map(lambda x, rows=chosen: x[rows], option)
