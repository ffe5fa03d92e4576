"""Under pure ε, for a loss that never falls with the error, the best noise is known.

It is a staircase (Geng and Viswanath), and for integers at sensitivity 1 that is discrete Laplace
noise. A staircase's expected loss is a convex function of its step over a linear one, so the one
minimum that a search finds is the least.
"""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from r2dpjax.mechanisms import Staircase
from r2dpjax.metrics.assumptions import is_function_of_loss, known_loss_kind
from r2dpjax.metrics.base import LevelMetric, LossKind, LossMetric
from r2dpjax.numerics.special import expm1
from r2dpjax.search.classic import ClassicSolver, StaircaseSolver
from r2dpjax.search.final_check import with_status
from r2dpjax.search.free_form.target import is_full, noise_class
from r2dpjax.search.guarantees import Pure
from r2dpjax.search.problem import Problem
from r2dpjax.search.solution import Solution, Status
from r2dpjax.search.solver import Proposal

_ALLOWANCE = 1e-7
"""Covers, in the log-loss, the search for the step and the integral over the far tail."""

_LEAST_STEP = math.exp(-59.0)
"""A smaller step is at the end of the range that was searched."""


def theorem_applies(problem: Problem) -> bool:
    """Say whether the guarantee and the loss are the theorem's."""
    metric, free = problem.metric, problem.max_rms is None
    monotone = is_function_of_loss(metric) and known_loss_kind(metric) == LossKind.MONOTONE
    return isinstance(problem.guarantee, Pure) and monotone and free


class BestStaircaseSolver(StaircaseSolver):
    """The tuned staircase, with the bound that the theorem gives."""

    def searched(self, problem: Problem) -> str:
        return noise_class(problem, False)

    def finish(
        self, problem: Problem, proposal: Proposal, solution: Solution, differentiable: bool
    ) -> Solution:
        assert isinstance(proposal.mechanism, Staircase)
        holds = is_full(problem, False) & (proposal.mechanism.step > _LEAST_STEP)
        return _proved(problem, solution, holds)


class BestGeometricSolver(ClassicSolver):
    """Discrete Laplace noise for entries that move by 1, with the bound that the theorem gives."""

    def searched(self, problem: Problem) -> str:
        return noise_class(problem, True)

    def finish(
        self, problem: Problem, proposal: Proposal, solution: Solution, differentiable: bool
    ) -> Solution:
        return _proved(problem, solution, is_full(problem, True))


def _proved(problem: Problem, solution: Solution, holds: Array) -> Solution:
    metric, holds = problem.metric, holds & solution.success
    assert isinstance(metric, LossMetric | LevelMetric)
    bound = metric.value_at_log_loss(metric.log_expected_loss(solution.mechanism) - _ALLOWANCE)
    bound, gap = (jnp.where(holds, x, jnp.nan) for x in (bound, -expm1(-_ALLOWANCE)))
    return with_status(dataclasses.replace(solution, bound=bound, gap=gap), Status.OPTIMAL, holds)
