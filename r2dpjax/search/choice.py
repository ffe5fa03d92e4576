"""Choose the solver that a user's keywords ask for."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Literal, TypeAlias

from r2dpjax.laws import TwoPoint
from r2dpjax.mechanisms import R2DP, Mechanism, R2DPGaussian
from r2dpjax.search.family.members import FamilyLike
from r2dpjax.search.family.solver import FamilySolver, Optimizer
from r2dpjax.search.free_form.best import BestNoise
from r2dpjax.search.joint import BestJoint
from r2dpjax.search.problem import Problem
from r2dpjax.search.solver import Solver
from r2dpjax.search.two_rate.solver import TwoRateSolver

Noise: TypeAlias = type[Mechanism] | Literal["any", "integer", "joint"] | None

_FAMILY_SETTINGS = "restarts", "steps", "optimizer"


def choose_solver(
    problem: Problem,
    family: FamilyLike | None = None,
    noise: Noise = None,
    restarts: int | None = None,
    steps: int | None = None,
    optimizer: Optimizer | None = None,
) -> Solver | BestNoise | BestJoint:
    """Check the keywords of `optimize`, and return the first solver that takes the problem."""
    noise = noise or R2DP
    if noise in ("any", "integer", "joint"):
        settings = {"family": family, "restarts": restarts, "steps": steps, "optimizer": optimizer}
        if given := [name for name, value in settings.items() if value is not None]:
            raise ValueError(
                f'{given[0]} is for a search of R²DP laws: leave it out with "{noise}"'
            )
        if noise == "joint":
            return BestJoint.of(problem.dimension)
        return _best_noise(problem, noise == "integer")
    if noise is not R2DP and noise is not R2DPGaussian:
        raise ValueError(
            f'noise must be r2.R2DP or r2.R2DPGaussian, "joint", "any" or "integer", got {noise!r}'
        )
    solvers: list[Solver] = [TwoRateSolver()] if family is None and noise is R2DP else []
    laws = TwoPoint if family is None else family
    solvers.append(FamilySolver.of(problem, laws, noise, restarts, steps, optimizer))
    for solver in solvers:
        if solver.takes(problem):
            return solver
    raise ValueError("Gaussian noise has no pure ε: give a delta above 0, or an order")


def _best_noise(problem: Problem, integer: bool) -> BestNoise:
    if not (best := BestNoise.of(problem.sensitivity, integer)).takes(problem):
        raise ValueError(
            "the best of all noise is found for an expected loss or an ErrorBound, got "
            f"{type(problem.metric).__name__}. Use r2.compare for any other metric."
        )
    return best


def refuse_cap(noise: Noise, max_rms: object) -> None:
    """Raise for a cap on the error that the search for this noise would ignore."""
    if max_rms is not None and noise not in ("any", "integer"):
        raise ValueError(
            'max_rms needs noise="any" or noise="integer". For R²DP use a WeightedLoss.'
        )


def check_dimension(noise: Noise, dimension: object) -> None:
    """Raise unless a dimension is given for joint noise, and for no other."""
    if noise == "joint" and dimension is None:
        raise ValueError('noise="joint" needs dimension, the number of entries in the vector')
    if noise != "joint" and dimension is not None:
        raise ValueError('dimension is for noise="joint". Other noise is the same in any number.')


def refuse_unknown(settings: Iterable[str]) -> None:
    """Raise for a keyword that no search has."""
    known = "noise", "max_rms", "dimension", *_FAMILY_SETTINGS
    if unknown := [name for name in settings if name not in known]:
        raise TypeError(
            f"unexpected keyword argument {unknown[0]!r}: the search takes {', '.join(known)}"
        )


def warn_of_unused(
    settings: Mapping[str, object], solvers: Iterable[object], stacklevel: int = 4
) -> None:
    """Warn of the settings of a family's search, if none of the solvers is one.

    That is no error, since the answer is as good as any that the settings could have given. The
    default ``stacklevel`` points at the user's call of a function that `float64` wraps.
    """
    unused = [name for name in _FAMILY_SETTINGS if settings.get(name) is not None]
    if unused and not any(isinstance(solver, FamilySolver) for solver in solvers):
        names = " and ".join(unused)
        warnings.warn(
            f"{names} will have no effect, since this problem is solved directly and no family of "
            f"laws is searched. Leave out {names}, or search a family of R²DP laws.",
            stacklevel=stacklevel,
        )
