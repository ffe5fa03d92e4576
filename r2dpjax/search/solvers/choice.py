"""Choose the solver that a user's keywords ask for."""

from r2dpjax.laws import TwoPoint
from r2dpjax.mechanisms import R2DP, Mechanism, R2DPGaussian
from r2dpjax.search.family.members import FamilyLike
from r2dpjax.search.family.optimizers import Optimizer
from r2dpjax.search.family.solver import FamilySolver
from r2dpjax.search.problem import Problem
from r2dpjax.search.solvers.base import Solver
from r2dpjax.search.two_rate.solver import TwoRateSolver


def choose_solver(
    problem: Problem,
    family: FamilyLike | None = None,
    noise: type[Mechanism] | None = None,
    restarts: int | None = None,
    steps: int | None = None,
    optimizer: Optimizer | None = None,
) -> Solver:
    """Check the keywords of `optimize`, and return the first solver that takes the problem."""
    noise = noise or R2DP
    if noise is not R2DP and noise is not R2DPGaussian:
        raise ValueError(f"noise must be r2.R2DP or r2.R2DPGaussian, got {noise!r}")
    solvers: list[Solver] = [TwoRateSolver()] if family is None and noise is R2DP else []
    laws = TwoPoint if family is None else family
    solvers.append(FamilySolver.of(problem, laws, noise, restarts, steps, optimizer))
    for solver in solvers:
        if solver.takes(problem):
            return solver
    raise ValueError("Gaussian noise has no pure ε: give a delta above 0, or an order")
