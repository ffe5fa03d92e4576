"""The Powell–Hestenes–Rockafellar augmented Lagrangian, for many runs in lockstep.

A run is one restart of one problem: minimize f(x) = objective/unit, subject to
c(x) = cost/target - 1 <= 0. Each round takes some optax steps on the merit function

    L(x) = f(x) + λ · (max(0, 1 + ρ · c(x))² - 1) / (2ρ),

returns to the best point that it saw, and then updates the multiplier by λ ← λ · (1 + ρ · c), with
that factor kept within [1/4, 4]. This is the usual (max(0, λ + μc)² - λ²)/(2μ) with the penalty
μ = ρλ. The unit is |d objective / d log cost| at the start, as the noise is scaled. So λ starts
near its optimum at 1, and one ρ serves every metric and every ε.

Runs are compared by f at the point that scaling moves onto c = 0. To first order that is
f + λ · (1 + ρc) · c, which equals L + λρc²/2.

See Rockafellar, "The multiplier method of Hestenes and Powell applied to convex programming", 1973,
and Nocedal and Wright, "Numerical Optimization", 2nd edition, sections 17.3 and 17.4.

In the shapes, ``n`` is over the family's coordinates. A method that takes `_Coordinates` is written
for one run, and is mapped over the runs.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Scalar

from r2dpjax.mechanisms import R2DP, Mechanism
from r2dpjax.mechanisms.sensitivity import bounds
from r2dpjax.metrics.sampled import Draws, SampledMetric
from r2dpjax.search.family.bfgs import bfgs
from r2dpjax.search.family.members import LIMIT, Family, Noise, positive
from r2dpjax.search.family.rough import RoughR2DP
from r2dpjax.search.problem import Problem

_PENALTY = 10.0  # ρ
_RIDGE = 1e-9  # times |x|² is added to L, so that parameters which no longer matter do not drift
_TOLERANCE = 5e-7  # a round has stalled if it gains less than this relative change in ε would
_FEASIBLE = 2e-6  # the largest |c| at convergence, which limits the envelope gradient's accuracy
_PATIENCE = 4  # stalled rounds after which a run stops even off the constraint

_Points: TypeAlias = Float[Array, "n runs"]
_PerRun: TypeAlias = Float[Array, " runs"]
_Coordinates: TypeAlias = tuple[Array, ...]
"""The n rows of x as separate arrays, because XLA would not vectorize across a stacked axis."""


class Runs(NamedTuple):
    """The state of the search. The last axis of every leaf is over the runs."""

    x: _Points
    factor: _PerRun  # multiplies the rate, and was chosen to put the start on the constraint
    unit: _PerRun  # divides the objective
    multiplier: _PerRun  # λ
    score: _PerRun  # estimates the objective of x once it is scaled onto the constraint
    stalled: _PerRun  # how many rounds in a row made no progress
    converged: Bool[Array, " runs"]
    optimizer: Any


class _Iterate(NamedTuple):
    x: _Points
    merit: _PerRun  # L(x)
    violation: _PerRun  # c(x)


class _Round(NamedTuple):
    """What stays fixed during a round."""

    factor: _PerRun
    unit: _PerRun
    multiplier: _PerRun
    case: Problem


@dataclasses.dataclass(frozen=True)
class AugmentedLagrangian:
    """The search for problems that have ``shared`` in common. With no ``optimizer``, by BFGS."""

    shared: Problem
    family: Family
    noise: Noise
    steps: int
    optimizer: optax.GradientTransformation | None
    draws: Draws | None  # a sampled metric's random numbers, drawn once and not at every step

    @property
    def round_steps(self) -> int:
        """The steps between two updates of the multiplier."""
        return min(self.steps, 10 if self.optimizer is None else 50)

    def start(self, x: _Points, cases: Problem) -> Runs:
        """Scale the starting points onto the constraint."""
        factor, unit = jax.vmap(self._scale)(tuple(x), cases)
        if self.optimizer is None:
            optimizer = bfgs().init(x)
        else:
            optimizer = jax.vmap(self.optimizer.init, -1, -1)(x)
        ones = jnp.ones_like(factor)
        return Runs(x, factor, unit, ones, ones * jnp.inf, 0 * ones, ~cases.valid, optimizer)

    def advance(self, runs: Runs, cases: Problem, rounds: Array | np.ndarray) -> Runs:
        """Take up to ``rounds`` rounds. A run that has converged stays as it is."""

        def one_round(state: tuple[Array, Runs]) -> tuple[Array, Runs]:
            count, old = state
            keep = functools.partial(jnp.where, old.converged)
            return count + 1, jax.tree.map(keep, old, self._round(old, cases))

        def unfinished(state: tuple[Array, Runs]) -> Array:
            return (state[0] < rounds) & ~state[1].converged.all()

        return jax.lax.while_loop(unfinished, one_round, (jnp.zeros((), int), runs))[1]

    def _mechanism(self, x: _Coordinates, problem: Problem, factor: Scalar) -> Mechanism:
        law = self.family.build([positive(value) for value in x], factor, surrogate=True)
        return (RoughR2DP if self.noise is R2DP else self.noise)(law, problem.sensitivity)

    def _objective(self, mechanism: Mechanism, problem: Problem) -> Array:
        if self.draws is None:
            return problem.metric.search_objective(mechanism)
        return cast(SampledMetric, problem.metric).objective_on(self.draws, mechanism)

    def _scale(self, x: _Coordinates, case: Problem) -> tuple[Scalar, Scalar]:
        """Return the factor on the rate that makes c(x) = 0, and the objective's unit there."""
        problem = eqx.combine(case, self.shared)
        make = functools.partial(self._mechanism, x, problem)
        factor, elasticity = problem.guarantee.calibrate_roughly(make, laplace_rate(problem))
        # The objective's slope in log(factor), over that of log(cost).
        gain = jax.jvp(lambda f: self._objective(make(f), problem), (factor,), (factor,))[1]
        price = jnp.abs(gain / elasticity)
        return factor, jnp.where((price > 1e-300) & (price < jnp.inf), price, 1.0)

    def _merit(self, x: _Coordinates, fixed: _Round) -> tuple[Scalar, Scalar]:
        """Return L(x) and c(x)."""
        problem = eqx.combine(fixed.case, self.shared)
        mechanism, guarantee = self._mechanism(x, problem, fixed.factor), problem.guarantee
        objective = self._objective(mechanism, problem)
        violation = guarantee.estimate(mechanism) / guarantee.epsilon - 1
        shifted = jnp.maximum(1 + _PENALTY * violation, 0.0)
        penalty = fixed.multiplier * (shifted * shifted - 1) / (2 * _PENALTY)
        return objective / fixed.unit + penalty + _RIDGE * sum(value**2 for value in x), violation

    def _round(self, runs: Runs, cases: Problem) -> Runs:
        fixed = _Round(runs.factor, runs.unit, runs.multiplier, cases)
        evaluate = jax.vmap(jax.value_and_grad(self._merit, has_aux=True))

        # Each pass steps with the gradient that the loop carries, and then evaluates the new point.
        # If it evaluated first, XLA would fuse a copy of the gradient's code into each of its uses.
        # Pass 0 has no gradient yet, so its step is discarded.
        def step(index: Array, state: tuple[_Iterate, _Coordinates, Any, _Iterate]) -> Any:
            point, gradient, optimizer, best = state
            restart = jnp.isinf(best.merit)
            best = _better(point, gradient, best)
            move, moved = self._update(jnp.stack(gradient), optimizer, point, restart, fixed)
            nothing_finite = jnp.isinf(best.merit)  # as for a law whose error has no variance
            move = jnp.where(nothing_finite, self.family.toward_point_mass()[:, None], move)
            x = jnp.clip(optax.apply_updates(point.x, move), -LIMIT, LIMIT)
            after_first = functools.partial(jnp.where, index > 0)
            x, optimizer = jax.tree.map(after_first, (x, moved), (point.x, optimizer))
            (merit, violation), gradient = evaluate(tuple(x), fixed)
            return _Iterate(x, merit, violation), gradient, optimizer, best

        unknown = _Iterate(runs.x, jnp.full_like(runs.unit, jnp.inf), jnp.zeros_like(runs.unit))
        state = unknown, tuple(jnp.zeros_like(runs.x)), runs.optimizer, unknown
        last, gradient, optimizer, best = jax.lax.fori_loop(0, self.round_steps + 1, step, state)
        best = _better(last, gradient, best)
        growth = _PENALTY * best.violation  # ρc, the multiplier's relative change
        # The score is L + λρc²/2. Beyond ρc = 1 that is too hopeful, so a cubic term is added.
        gap = runs.multiplier * growth * best.violation * (0.5 + jnp.maximum(growth - 1, 0.0))
        score = (best.merit + jnp.where(growth > -1, gap, 0.0)) * runs.unit
        progress = jnp.abs(score - runs.score) / (runs.unit * runs.multiplier)
        stalled = jnp.where(progress < _TOLERANCE, runs.stalled + 1, 0.0)
        return runs._replace(
            x=jnp.where(jnp.isinf(best.merit), last.x, best.x),
            multiplier=runs.multiplier * jnp.clip(1 + growth, 0.25, 4.0),
            score=score,
            stalled=stalled,
            converged=stalled >= jnp.where(jnp.abs(best.violation) < _FEASIBLE, 1, _PATIENCE),
            optimizer=optimizer,
        )

    def _update(
        self, gradient: _Points, state: Any, point: _Iterate, restart: Array, fixed: _Round
    ) -> tuple[Any, Any]:
        """Return the optimizer's move for each run, and its new state."""
        x, merit = point.x, point.merit
        if self.optimizer is None:
            return bfgs().update(gradient, state, x, value=merit, restart=restart)
        optimizer = optax.with_extra_args_support(self.optimizer)

        def update(gradient: Array, state: Any, x: Array, merit: Array, fixed: _Round) -> Any:
            gradient = jnp.where(jnp.isfinite(gradient), gradient, 0.0)

            def value_fn(x: Array) -> Array:
                return self._merit(tuple(x), fixed)[0]

            return optimizer.update(
                gradient, state, x, value=merit, grad=gradient, value_fn=value_fn
            )

        return jax.vmap(update, -1, -1)(gradient, state, x, merit, fixed)


def _better(point: _Iterate, gradient: _Coordinates, best: _Iterate) -> _Iterate:
    lower = (point.merit < best.merit) & jnp.isfinite(point.merit + sum(gradient))
    return jax.tree.map(functools.partial(jnp.where, lower), point, best)


def laplace_rate(problem: Problem) -> Array:
    """Return the rate of the Laplace noise that would spend the target as pure ε."""
    guarantee = problem.guarantee
    return guarantee.epsilon / (guarantee.compositions * bounds(problem.sensitivity).l1)
