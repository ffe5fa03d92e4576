"""The Powell–Hestenes–Rockafellar augmented Lagrangian, for many runs in lockstep.

A run is one restart of one problem. A round takes some optax steps on the merit function

    objective + multiplier · (max(0, 1 + penalty · c)² - 1) / (2 · penalty),

where c = cost/target - 1 is the violation. It then returns to its best point, and multiplies the
multiplier by 1 + penalty · c. The penalty is relative to the multiplier, and the objective to its
slope at the start, so that one setting serves every metric and every ε.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from r2dpjax.mechanisms import R2DP, Mechanism
from r2dpjax.mechanisms.sensitivity import bounds
from r2dpjax.metrics.sampled import Draws, SampledMetric
from r2dpjax.search.family.bfgs import bfgs
from r2dpjax.search.family.members import LIMIT, Family, Noise, positive
from r2dpjax.search.family.rough import RoughR2DP
from r2dpjax.search.problem import Problem

_PENALTY = 10.0
_RIDGE = 1e-9  # stops parameters that no longer matter from drifting off
_TOLERANCE = 5e-7  # on the progress of a round, as a relative change in ε
_FEASIBLE = 2e-6  # on the violation; the envelope gradient is only as accurate as this
_PATIENCE = 4  # rounds with no progress, after which a run stops even off the constraint

# Coordinates are kept as separate arrays, because XLA would not vectorize across a stacked axis.
_Coordinates = tuple[Array, ...]


class Runs(NamedTuple):
    """The state of the search. The last axis of every leaf is over the runs."""

    x: Array
    factor: Array  # on the rate, which put the start on the constraint
    unit: Array  # of the objective
    multiplier: Array
    score: Array  # estimates the objective of x once it is scaled onto the constraint
    stalled: Array  # how many rounds in a row made no progress
    converged: Array
    optimizer: Any


class _Point(NamedTuple):
    x: Array
    merit: Array
    violation: Array


class _Round(NamedTuple):
    """What stays fixed during a round."""

    factor: Array
    unit: Array
    multiplier: Array
    case: Problem


@dataclasses.dataclass(frozen=True)
class AugmentedLagrangian:
    """The search for problems that have ``shared`` in common. With no ``optimizer``, by BFGS."""

    shared: Problem
    family: Family
    noise: Noise
    steps: int
    optimizer: optax.GradientTransformation | None
    draws: Draws | None  # of a sampled metric, which XLA would make again at every step

    @property
    def round_steps(self) -> int:
        """The steps between two updates of the multiplier."""
        return min(self.steps, 10 if self.optimizer is None else 50)

    def start(self, x: Array, cases: Problem) -> Runs:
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

    def _mechanism(self, x: _Coordinates, problem: Problem, factor: Array) -> Mechanism:
        law = self.family.build([positive(value) for value in x], factor, surrogate=True)
        return (RoughR2DP if self.noise is R2DP else self.noise)(law, problem.sensitivity)

    def _objective(self, mechanism: Mechanism, problem: Problem) -> Array:
        if self.draws is None:
            return problem.metric.search_objective(mechanism)
        return cast(SampledMetric, problem.metric).objective_on(self.draws, mechanism)

    def _scale(self, x: _Coordinates, case: Problem) -> tuple[Array, Array]:
        problem = eqx.combine(case, self.shared)
        make = functools.partial(self._mechanism, x, problem)
        factor, spent = problem.guarantee.calibrate_roughly(make, laplace_rate(problem))
        # Trading privacy for utility by scale alone gives a first estimate of the multiplier.
        gain = jax.jvp(lambda f: self._objective(make(f), problem), (factor,), (factor,))[1]
        price = jnp.abs(gain / spent)
        return factor, jnp.where((price > 1e-300) & (price < jnp.inf), price, 1.0)

    def _merit(self, x: _Coordinates, fixed: _Round) -> tuple[Array, Array]:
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

        # A step is taken from the evaluation that the loop carries, and then evaluated. In the
        # other order XLA would copy the gradient's code into each of its uses. So the first pass
        # has nothing to step from, and only evaluates.
        def step(index: Array, state: tuple[_Point, _Coordinates, Any, _Point]) -> Any:
            point, gradient, optimizer, best = state
            restart = jnp.isinf(best.merit)
            best = _better(point, gradient, best)
            move, moved = self._update(jnp.stack(gradient), optimizer, point, restart, fixed)
            nothing_finite = jnp.isinf(best.merit)  # as where a moment diverges
            move = jnp.where(nothing_finite, self.family.toward_point_mass()[:, None], move)
            x = jnp.clip(optax.apply_updates(point.x, move), -LIMIT, LIMIT)
            after_first = functools.partial(jnp.where, index > 0)
            x, optimizer = jax.tree.map(after_first, (x, moved), (point.x, optimizer))
            (merit, violation), gradient = evaluate(tuple(x), fixed)
            return _Point(x, merit, violation), gradient, optimizer, best

        unknown = _Point(runs.x, jnp.full_like(runs.unit, jnp.inf), jnp.zeros_like(runs.unit))
        state = unknown, tuple(jnp.zeros_like(runs.x)), runs.optimizer, unknown
        last, gradient, optimizer, best = jax.lax.fori_loop(0, self.round_steps + 1, step, state)
        best = _better(last, gradient, best)
        growth = _PENALTY * best.violation  # of the multiplier, relatively
        # The merit lies below the objective on the constraint, by about half the multiplier's
        # change times the violation. Far outside, that estimate is poor, so more is added.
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
        self, gradient: Array, state: Any, point: _Point, restart: Array, fixed: _Round
    ) -> tuple[Any, Any]:
        x, merit, _ = point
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


def _better(point: _Point, gradient: _Coordinates, best: _Point) -> _Point:
    lower = (point.merit < best.merit) & jnp.isfinite(point.merit + sum(gradient))
    return jax.tree.map(functools.partial(jnp.where, lower), point, best)


def laplace_rate(problem: Problem) -> Array:
    """Return the rate of the Laplace noise that would spend the target as pure ε."""
    guarantee = problem.guarantee
    return guarantee.epsilon / (guarantee.compositions * bounds(problem.sensitivity).l1)
