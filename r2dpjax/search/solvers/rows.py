"""The rows of a comparison: the one table behind `compare`, the plots and the command line.

``r2dpjax --help`` lists the rows and must not load JAX, so a solver is imported when it is built.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

if TYPE_CHECKING:
    from r2dpjax.search.problem import Problem
    from r2dpjax.search.solvers.base import Solver

SolverBuilder: TypeAlias = Callable[["Problem", Mapping[str, Any]], "Solver"]
"""Takes the problem, and ``family`` with the other search keywords that `compare` was given."""


class Row(NamedTuple):
    """One kind of mechanism in a comparison.

    Attributes:
        name: Its key in a `Comparison`, and its value for ``--row``.
        label: Its name in words.
        solver: Builds its solver.
        colour: Of its curves. Colour-blind readers can tell the colours in the table apart.
        line: Their matplotlib line style.
        needs: It applies if the problem has all of these: ``delta``, ``order``, ``family``, or a
            finite ``l0``, as a scalar sensitivity does. One may be a choice: ``delta or order``.
        rank: The lowest rank wins a tie, and after that the earliest row.
    """

    name: str
    label: str
    solver: SolverBuilder
    colour: str
    line: str = "-"
    needs: tuple[str, ...] = ()
    rank: float = math.inf

    def unmet(self, given: set[str]) -> list[str]:
        """List the `needs` that keep the row out of a comparison which has what is ``given``."""
        return [need for need in self.needs if given.isdisjoint(need.split(" or "))]


def _classic(kind: str) -> SolverBuilder:
    def build(problem: Problem, options: Mapping[str, Any]) -> Solver:
        from r2dpjax import mechanisms
        from r2dpjax.search.solvers.classic import ClassicSolver

        return ClassicSolver(getattr(mechanisms, kind))

    return build


def _staircase(p: float | None) -> SolverBuilder:
    def build(problem: Problem, options: Mapping[str, Any]) -> Solver:
        from r2dpjax.metrics import Lp
        from r2dpjax.search.solvers.classic import StaircaseSolver

        return StaircaseSolver(None if p is None else Lp(p))

    return build


def _best(noise: str, **overrides: Any) -> SolverBuilder:
    def build(problem: Problem, options: Mapping[str, Any]) -> Solver:
        from r2dpjax import mechanisms
        from r2dpjax.search.solvers.choice import choose_solver

        keywords = {**options, "noise": getattr(mechanisms, noise), **overrides}
        return choose_solver(problem, **keywords)

    return build


_RELAXED = ("delta or order",)

# fmt: off
ROWS = {row.name: row for row in (
    Row("laplace", "Laplace", _classic("Laplace"), "#555555", rank=1),
    Row("gaussian", "Gaussian", _classic("Gaussian"), "#999999", "--", _RELAXED, rank=2),
    Row("ensemble", "R²DP, ensemble", _best("R2DP"), "#56b4e9", needs=("family",)),
    Row("best_r2dp", "R²DP, best of all laws", _best("R2DP", family=None), "#0072b2", rank=4),
    Row("r2dp_gaussian", "R²DP Gaussian, two rates", _best("R2DPGaussian", family=None),
        "#009e73", needs=_RELAXED),
    Row("staircase_l1", "Staircase for ℓ1", _staircase(1.0), "#e69f00", "--", ("l0",)),
    Row("staircase_l2", "Staircase for ℓ2", _staircase(2.0), "#cc79a7", ":", ("l0",)),
    Row("staircase_tuned", "Staircase for this metric", _staircase(None),
        "#d55e00", needs=("l0",), rank=3),
    Row("truncated_laplace", "Truncated Laplace", _classic("TruncatedLaplace"),
        "#000000", ":", ("delta", "l0")),
)}
# fmt: on
