"""Under pure ε, for a loss that never falls with the error, the best noise is known.

It is a staircase on the reals, and a discrete staircase on the integers (Geng and Viswanath, "The
Optimal Noise-Adding Mechanism in Differential Privacy"). At sensitivity 1 that is discrete Laplace
noise. Only the step θ is left to find. With b = e^-ε the expected loss is

    N(θ) / (b + (1 - b) · θ)

where N is convex and never falls. Such a ratio has one minimum, so a search finds the least.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.mechanisms import Mechanism, Rounded, Staircase
from r2dpjax.metrics.assumptions import is_function_of_loss, known_loss_kind
from r2dpjax.metrics.base import LevelMetric, LossKind, LossMetric
from r2dpjax.numerics.special import expm1
from r2dpjax.runtime.derivatives import nan_derivative
from r2dpjax.runtime.tracing import frozen
from r2dpjax.search.classic import ClassicSolver, StaircaseSolver, calibrated
from r2dpjax.search.final_check import with_status
from r2dpjax.search.free_form.rounding import with_whole_change
from r2dpjax.search.free_form.target import change_of, is_full, noise_class, uses_of
from r2dpjax.search.guarantees import Pure
from r2dpjax.search.problem import Problem
from r2dpjax.search.solution import Solution, Status
from r2dpjax.search.solver import Problems, Proposal, Solver

_ALLOWANCE = 1e-7
"""Covers, in the log-loss, the search for the step and the integral over the far tail."""

_REACH = 25.0
"""The step's log-odds are searched from -ε - 25 to 25. The steps 0 and 1 give the same noise and N
never falls, so no step outside that range has a loss that is lower by more than 2 · e^-25 of it."""

_POINTS = np.linspace(0.0, 1.0, 33)
_ZOOMS = 11  # each narrows the interval 16 times

_TIE = 1e-13
"""Objectives this near differ only by rounding."""

_BEFORE_HALF = 1 - 2 * float(np.finfo(np.float64).eps)
"""Keeps a discrete staircase's fall from being rounded into the next integer, whose mass it could
then multiply by up to e^ε."""


def theorem_applies(problem: Problem) -> bool:
    """Say whether the guarantee and the loss are the theorem's."""
    metric, free = problem.metric, problem.max_rms is None
    monotone = is_function_of_loss(metric) and known_loss_kind(metric) == LossKind.MONOTONE
    return isinstance(problem.guarantee, Pure) and monotone and free


class BestStaircaseSolver(StaircaseSolver):
    """The tuned staircase, with the bound that the theorem gives."""

    def searched(self, problem: Problem) -> str:
        return noise_class(problem, integer=False)

    def propose(self, problems: Problems, key: Array) -> Proposal:
        return problems.map(self._propose)

    def _propose(self, live: Problem) -> Proposal:
        problem = frozen(live)

        def objective(step: Array) -> Array:
            return problem.metric.search_objective(calibrated(Staircase, problem, step=step))

        # All steps are equally useful where γ is a multiple of the sensitivity. Such a tie goes to
        # the step with the least absolute error.
        fall = problem.guarantee.epsilon / uses_of(problem, integer=False)
        steps = jnp.stack([jax.nn.sigmoid(-fall / 2), _best_step(objective, fall)])
        usual, least = jax.vmap(objective)(steps)
        step = jnp.where(usual <= least + _TIE, steps[0], steps[1])
        return Proposal(calibrated(Staircase, live, step=jax.lax.stop_gradient(step)))

    def finish(
        self, problem: Problem, proposal: Proposal, solution: Solution, differentiable: bool
    ) -> Solution:
        return with_proof(problem, solution, is_full(problem, integer=False))


class BestDiscreteStaircaseSolver(Solver):
    """The discrete staircase with the best number of integers on its top stair, and its bound.

    It is the real staircase whose density falls halfway between two integers, rounded.
    """

    def searched(self, problem: Problem) -> str:
        return noise_class(problem, integer=True)

    def propose(self, problems: Problems, key: Array) -> Proposal:
        return problems.map(self._propose)

    def _propose(self, live: Problem) -> Proposal:
        live = with_whole_change(live)
        problem = frozen(live)
        metric, period = problem.metric, change_of(problem, integer=True).linf
        fall = problem.guarantee.epsilon / uses_of(problem, integer=True)

        def real(step: Array) -> Mechanism:
            return calibrated(Staircase, problem, step=step)

        def objective(step: Array) -> Array:
            return metric.search_objective(Rounded(real(step)))  # type: ignore[arg-type]

        if isinstance(metric, LevelMetric):
            # A rounded quantile is flat in places. The real one is not, and the staircase that is
            # best for a tolerance falls just past it.
            step = _best_step(lambda step: metric.search_objective(real(step)), fall)
            near = metric.evaluate(real(step))
        else:
            # N is linear between two halves, so the least loss is at one beside the best step.
            near = _best_step(objective, fall) * period
        outermost = jnp.floor(near) + np.arange(-2.0, 2.0)
        steps = (outermost % period + 0.5) / period * _BEFORE_HALF
        step = jax.lax.stop_gradient(steps[jnp.nanargmin(jax.vmap(objective)(steps))])
        return Proposal(Rounded(calibrated(Staircase, live, step=step)))  # type: ignore[arg-type]

    def differentiate(self, problem: Problem, proposal: Proposal) -> tuple[Mechanism, None]:
        return proposal.mechanism, None  # the top stair's length is whole, so it does not move

    def finish(
        self, problem: Problem, proposal: Proposal, solution: Solution, differentiable: bool
    ) -> Solution:
        proved = with_proof(problem, solution, is_full(problem, integer=True))
        whole = nan_derivative(change_of(problem, integer=True).linf)
        return dataclasses.replace(proved, value=proved.value * whole, bound=proved.bound * whole)


class BestGeometricSolver(ClassicSolver):
    """Discrete Laplace noise for entries that move by 1, with the bound that the theorem gives."""

    def searched(self, problem: Problem) -> str:
        return noise_class(problem, integer=True)

    def finish(
        self, problem: Problem, proposal: Proposal, solution: Solution, differentiable: bool
    ) -> Solution:
        return with_proof(problem, solution, is_full(problem, integer=True))


def _best_step(objective: Callable[[Array], Array], fall: Array) -> Array:
    """Zoom in on the one minimum, which often sits on a kink that no derivative finds.

    The log-density falls by ``fall`` at each stair. A place x stands for the log-odds sinh(x).
    """

    def step_at(place: Array) -> Array:
        return jax.nn.sigmoid(jnp.sinh(place))

    def zoom(_: int, around: Array) -> Array:
        places = around[0] + (around[2] - around[0]) * _POINTS
        best = jnp.nanargmin(jax.vmap(objective)(step_at(places)))
        return places[jnp.clip(best + np.array([-1, 0, 1]), 0, len(_POINTS) - 1)]

    whole = jnp.arcsinh(jnp.array([-fall - _REACH, 0.0, _REACH]))
    return jax.lax.stop_gradient(step_at(jax.lax.fori_loop(0, _ZOOMS, zoom, whole)[1]))


def with_proof(problem: Problem, solution: Solution, holds: Array) -> Solution:
    """Make the solution its own bound, where a theorem ``holds``."""
    metric, holds = problem.metric, holds & solution.success
    assert isinstance(metric, LossMetric | LevelMetric)
    bound = metric.value_at_log_loss(metric.log_expected_loss(solution.mechanism) - _ALLOWANCE)
    bound, gap = (jnp.where(holds, x, jnp.nan) for x in (bound, -expm1(-_ALLOWANCE)))
    return with_status(dataclasses.replace(solution, bound=bound, gap=gap), Status.OPTIMAL, holds)
