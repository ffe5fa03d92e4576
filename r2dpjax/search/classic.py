"""The classic mechanisms, each calibrated to a problem's guarantee."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.mechanisms import JointStaircase, Mechanism, Staircase
from r2dpjax.mechanisms.sensitivity import L2Sensitivity, bounds
from r2dpjax.metrics import Metric
from r2dpjax.numerics.roots import implicit
from r2dpjax.runtime.tracing import frozen
from r2dpjax.search.guarantees import MARGIN, Approximate, Pure
from r2dpjax.search.problem import Problem
from r2dpjax.search.solver import MissingDerivatives, Problems, Proposal, Solver

_DIVISION_ROUNDING = 1e-14
"""Taken off ε/k, relatively, so that k times it cannot round to more than ε."""

_DELTA_SHARES = (1 - MARGIN, 0.5, 0.1)
"""How much of the target's δ the uses of bounded noise may take up with their own. All of it is
best for a few uses. For many it is better to keep some, with which ε grows like √uses."""

_LARGEST_DELTA = 0.5
"""At this δ, noise is cut off at the sensitivity itself."""

_GRID = np.linspace(0.0, 1.0, 33)
_ZOOMS = 10  # each narrows the interval 16 times

_DIFFERENCE = 1e-5
"""Half the width of a central difference in the step's log-odds. At a kink it is also the relative
error of the step's derivative, and a smaller one would magnify the calibration's rounding."""

_NEIGHBOUR, _FLAT = 1e-2, 1e-11
"""A minimum is strict if steps this far off in log-odds are worse by more than this rounding."""


def _fields(kind: type[Mechanism]) -> set[str]:
    return {field.name for field in dataclasses.fields(kind)}


def _member(kind: type[Mechanism], problem: Problem, epsilon: Array, **fixed: Array) -> Mechanism:
    """Build a mechanism whose noise is set by a field named ``epsilon``, or else ``sigma``."""
    if "epsilon" in _fields(kind):
        fixed["epsilon"] = epsilon
    elif isinstance(problem.sensitivity, L2Sensitivity):
        fixed["sigma"] = problem.sensitivity.l2 / epsilon
    else:
        fixed["sigma"] = bounds(problem.sensitivity).l1 / epsilon
    if "dimension" in _fields(kind) and problem.dimension is not None:
        fixed["dimension"] = problem.dimension
    return kind(sensitivity=problem.sensitivity, **fixed)  # type: ignore[call-arg]


def calibrated(kind: type[Mechanism], problem: Problem, **fixed: Array) -> Mechanism:
    """Return the mechanism of a class that just meets the guarantee, with some fields fixed."""

    def make(epsilon: Array) -> Mechanism:
        return _member(kind, problem, epsilon, **fixed)

    guarantee = problem.guarantee
    share = guarantee.epsilon / guarantee.compositions
    if isinstance(guarantee, Pure):
        return make(share * jnp.where(guarantee.compositions == 1, 1.0, 1 - _DIVISION_ROUNDING))
    return make(guarantee.calibrate(make, share))


class ClassicSolver(Solver):
    """Noise of a fixed shape, of which only the amount is chosen.

    The class takes ``sensitivity``, either ``epsilon`` or ``sigma``, and perhaps its own ``delta``.
    """

    kind: type[Mechanism] = eqx.field(static=True)

    def takes(self, problem: Problem) -> bool:
        if "delta" in _fields(self.kind):
            return isinstance(problem.guarantee, Approximate)
        return "epsilon" in _fields(self.kind) or not isinstance(problem.guarantee, Pure)

    def propose(self, problems: Problems, key: Array) -> Proposal:
        return problems.map(lambda problem: Proposal(self._design(problem)))

    def _design(self, problem: Problem) -> Mechanism:
        deltas = self._own_deltas(problem)
        if len(deltas) <= 1:
            return calibrated(self.kind, problem, **({"delta": deltas[0]} if deltas else {}))
        options = jax.vmap(lambda own: calibrated(self.kind, problem, delta=own))(jnp.stack(deltas))
        objectives = jax.vmap(frozen(problem).metric.search_objective)(frozen(options))
        best = jnp.argmin(jnp.where(jnp.isnan(objectives), jnp.inf, objectives))
        return jax.tree.map(lambda x: x[best], options)

    def _own_deltas(self, problem: Problem) -> list[Array]:
        """List the values to try for the mechanism's own δ, if it has one."""
        guarantee = problem.guarantee
        if "delta" not in _fields(self.kind) or not isinstance(guarantee, Approximate):
            return []
        each = jnp.minimum(guarantee.delta / guarantee.compositions, _LARGEST_DELTA)
        return [each * share for share in _DELTA_SHARES[: 1 if guarantee.one_use else None]]

    def alternatives(self, problem: Problem) -> list[Mechanism]:
        epsilon = problem.guarantee.epsilon / problem.guarantee.compositions
        deltas = self._own_deltas(problem)[1:]  # the first takes all of δ, so ε can only add up
        return [_member(self.kind, problem, epsilon, delta=own) for own in deltas]

    def differentiate(self, problem: Problem, proposal: Proposal) -> tuple[Mechanism, None]:
        return proposal.mechanism, None


class StaircaseSolver(Solver):
    """The staircase whose step is best for a metric, by default the problem's own."""

    kind: ClassVar[type[Mechanism]] = Staircase

    tuned_for: Metric | None = None

    def propose(self, problems: Problems, key: Array) -> Proposal:
        return problems.map(self._tune)

    def _tune(self, problem: Problem) -> Proposal:
        """Zoom in on a grid. The best step often sits on a kink, where no derivative finds it."""

        def step_at(place: Array) -> Array:
            return jax.nn.sigmoid(jnp.sinh(place))

        def zoom(_: int, around: Array) -> Array:
            places = around[0] + (around[2] - around[0]) * _GRID
            best = jnp.nanargmin(self._objectives(frozen(problem), step_at(places)))
            return places[jnp.clip(best + np.array([-1, 0, 1]), 0, len(_GRID) - 1)]

        whole = jnp.array([-4.8, 0.0, 3.5])  # steps from e^-60 to within 1e-7 of 1
        place = jax.lax.stop_gradient(jax.lax.fori_loop(0, _ZOOMS, zoom, whole)[1])
        return Proposal(calibrated(self.kind, problem, step=step_at(place)))

    def _objectives(self, problem: Problem, steps: Array) -> Array:
        metric = problem.metric if self.tuned_for is None else self.tuned_for
        return jax.vmap(
            lambda step: metric.search_objective(calibrated(self.kind, problem, step=step))
        )(steps)

    def differentiate(
        self, problem: Problem, proposal: Proposal
    ) -> tuple[Mechanism, MissingDerivatives]:
        """Let the step follow the root of the objective's central difference.

        Unlike the objective's slope, that crosses 0 smoothly at a kink too, so the implicit
        function theorem applies. It does not where all steps tie, or at an end of their range.
        """
        assert isinstance(proposal.mechanism, Staircase | JointStaircase)
        best = proposal.mechanism.step

        def moved(log_odds: Array) -> Array:
            return best / (1 + (1 - best) * jnp.expm1(-log_odds))

        around = self._objectives(frozen(problem), moved(_NEIGHBOUR * jnp.array([-1.0, 0.0, 1.0])))
        strict = around[::2].min() - around[1] > _FLAT * jnp.abs(around[1])

        def difference(log_odds: Array) -> Array:
            steps = moved(log_odds + _DIFFERENCE * jnp.array([-1.0, 1.0]))
            return jnp.where(strict, jnp.diff(self._objectives(problem, steps))[0], log_odds)

        step = moved(implicit(difference, jnp.zeros(())))
        missing = MissingDerivatives(~strict, ~strict & (self.tuned_for is not None))
        return calibrated(self.kind, problem, step=step), missing
