"""How a search is run, as opposed to what it is asked."""

import dataclasses
from typing import Any

import optax

from r2dpjax import mechanisms
from r2dpjax.laws import TwoPoint
from r2dpjax.numerics.checks import check_count, check_type
from r2dpjax.search.family.members import Family
from r2dpjax.search.guarantees import Pure
from r2dpjax.search.problem import Problem
from r2dpjax.search.two_rate.certificate import is_certifiable


@dataclasses.dataclass(frozen=True)
class Settings:
    """The static part of a compiled search. With no ``family`` it is the direct solver."""

    family: Family | None
    noise: Any
    restarts: int
    steps: int
    optimizer: optax.GradientTransformation | None

    @classmethod
    def of(
        cls,
        problem: Problem,
        family: Any = None,
        noise: Any = None,
        restarts: int | None = None,
        steps: int | None = None,
        optimizer: Any = None,
    ) -> "Settings":
        """Check the settings and fill in their defaults."""
        noise = noise or mechanisms.R2DP
        if noise is not mechanisms.R2DP and noise is not mechanisms.R2DPGaussian:
            raise ValueError(f"noise must be r2.R2DP or r2.R2DPGaussian, got {noise!r}")
        if noise is not mechanisms.R2DP and isinstance(problem.guarantee, Pure):
            raise ValueError("Gaussian noise has no pure ε: give a delta above 0, or an order")
        if optimizer is not None:
            example = "an optax optimizer such as optax.adam(0.1)"
            check_type("optimizer", optimizer, optax.GradientTransformation, example)
        if family is None and not is_certifiable(problem):
            family = TwoPoint
        family = None if family is None else Family.of(family, linear=is_certifiable(problem))
        if restarts is None:
            restarts = max(6, 2 * len(family.classes)) if family else 1
        if steps is None:
            steps = 400 if optimizer is None else 1000
        restarts = check_count("restarts", restarts, most=4096)
        return cls(family, noise, restarts, check_count("steps", steps, most=1e7), optimizer)
