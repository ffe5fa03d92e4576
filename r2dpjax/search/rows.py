"""The rows of a comparison: the one table behind `compare` and the command line.

``r2dpjax --help`` lists the rows and must not load JAX, so a solver is imported when it is built.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

if TYPE_CHECKING:
    from r2dpjax.search.free_form.best import BestNoise
    from r2dpjax.search.joint import BestJoint
    from r2dpjax.search.problem import Problem
    from r2dpjax.search.solver import Solver

SolverBuilder: TypeAlias = Callable[
    ["Problem", Mapping[str, Any]], "Solver | BestNoise | BestJoint"
]
"""Takes the problem, and ``family`` with the other search keywords that `compare` was given."""


class Row(NamedTuple):
    """One kind of mechanism in a comparison.

    Attributes:
        name: Its key in a `Comparison`, and its value for ``--row``.
        label: Its name in words.
        solver: Builds its solver.
        needs: It applies if the problem has all of these: ``delta``, ``order``, ``family``, or a
            finite ``l0``, as a scalar sensitivity does, or an expected ``loss``. One may be a
            choice: ``delta or order``. A row that needs ``integer`` is the only kind shown then.
            Joint noise needs a ``dimension``.
        rank: The lowest rank wins a tie, and after that the earliest row.
        is_classic: Whether it is quick to design, and so stands in where no table is good enough.
        is_best: Whether it is the best of its whole class, and so at least as good as the others.
        unproved_label: Replaces a label that says "best", where there is no certificate.
    """

    name: str
    label: str
    solver: SolverBuilder
    needs: tuple[str, ...] = ()
    rank: float = math.inf
    is_classic: bool = False
    is_best: bool = False
    unproved_label: str | None = None

    def unmet(self, given: set[str]) -> list[str]:
        """List the `needs` that keep the row out of a comparison which has what is ``given``."""
        needs = self.needs if "integer" in self.needs or "integer" not in given else ("real",)
        return [need for need in needs if given.isdisjoint(need.split(" or "))]


def _classic(kind: str) -> SolverBuilder:
    def build(problem: Problem, options: Mapping[str, Any]) -> Solver:
        from r2dpjax import mechanisms
        from r2dpjax.search.classic import ClassicSolver

        return ClassicSolver(getattr(mechanisms, kind))

    return build


def _staircase(p: float | None) -> SolverBuilder:
    def build(problem: Problem, options: Mapping[str, Any]) -> Solver:
        from r2dpjax.metrics import Lp
        from r2dpjax.runtime.tracing import is_traced
        from r2dpjax.search.classic import StaircaseSolver
        from r2dpjax.search.free_form.theorem import BestStaircaseSolver, theorem_applies

        if p is None and theorem_applies(problem):
            return BestStaircaseSolver()
        metric = problem.metric
        if p is None and type(metric) is Lp and not (metric.p.ndim or is_traced(problem)):
            return StaircaseSolver(metric)  # as a field, it shares the ℓ1 and ℓ2 rows' program
        return StaircaseSolver(None if p is None else Lp(p))

    return build


def _best(noise: str, **overrides: Any) -> SolverBuilder:
    def build(problem: Problem, options: Mapping[str, Any]) -> Solver | BestNoise | BestJoint:
        from r2dpjax import mechanisms
        from r2dpjax.search.choice import choose_solver

        keywords = {**options, "noise": getattr(mechanisms, noise), **overrides}
        return choose_solver(problem, **keywords)

    return build


def _best_of_all(integer: bool) -> SolverBuilder:
    def build(problem: Problem, options: Mapping[str, Any]) -> BestNoise:
        from r2dpjax.search.free_form.best import BestNoise

        return BestNoise.of(problem.sensitivity, integer)

    return build


def _joint_staircase(problem: Problem, options: Mapping[str, Any]) -> Solver:
    from r2dpjax.search.joint import JointStaircaseSolver

    return JointStaircaseSolver()


def _best_joint(problem: Problem, options: Mapping[str, Any]) -> BestJoint:
    from r2dpjax.search.joint import BestJoint

    return BestJoint.of(problem.dimension)


_RELAXED = ("delta or order",)

# fmt: off
ROWS = {row.name: row for row in (
    Row("laplace", "Laplace", _classic("Laplace"), rank=1, is_classic=True),
    Row("gaussian", "Gaussian", _classic("Gaussian"), needs=_RELAXED, rank=2, is_classic=True),
    Row("ensemble", "R²DP, ensemble", _best("R2DP"), needs=("family",)),
    Row("best_r2dp", "R²DP, best of all laws", _best("R2DP", family=None), rank=4,
        unproved_label="R²DP, two rates"),
    Row("r2dp_gaussian", "R²DP Gaussian, two rates", _best("R2DPGaussian", family=None),
        needs=_RELAXED),
    Row("staircase_l1", "Staircase for ℓ1", _staircase(1.0), needs=("l0",)),
    Row("staircase_l2", "Staircase for ℓ2", _staircase(2.0), needs=("l0",)),
    Row("staircase_tuned", "Staircase for this metric", _staircase(None), needs=("l0",), rank=3,
        is_classic=True),
    Row("truncated_laplace", "Truncated Laplace", _classic("TruncatedLaplace"),
        needs=("delta", "l0"), is_classic=True),
    Row("best_any", "Best of all noise", _best_of_all(False), needs=("loss",), is_best=True,
        unproved_label="Best noise found"),
    Row("discrete_laplace", "Discrete Laplace", _classic("DiscreteLaplace"), needs=("integer",),
        rank=1, is_classic=True),
    Row("discrete_gaussian", "Discrete Gaussian", _classic("DiscreteGaussian"),
        needs=("integer", *_RELAXED), rank=2, is_classic=True),
    Row("best_integer", "Best of all integer noise", _best_of_all(True), needs=("integer", "loss"),
        is_best=True, unproved_label="Best integer noise found"),
    Row("k_norm", "K-norm", _classic("KNorm"), needs=("dimension",), rank=5, is_classic=True),
    Row("joint_staircase", "Joint staircase", _joint_staircase, needs=("dimension",), rank=6,
        is_classic=True),
    Row("best_joint", "Best of all joint noise", _best_joint, needs=("dimension",), is_best=True,
        unproved_label="Best joint noise found"),
)}
# fmt: on
