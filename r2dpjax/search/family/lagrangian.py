"""The augmented Lagrangian, on a row of lanes. A lane is one restart of one problem.

A round takes some optax steps on

    objective + multiplier · (max(0, 1 + penalty · c)² - 1) / (2 · penalty),

where c = cost/target - 1, then returns to its best point and updates the multiplier. The
penalty is relative to the multiplier and the objective to its slope at the start, so that one
setting serves every metric and every ε.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array

from r2dpjax.mechanisms import Mechanism
from r2dpjax.mechanisms.sensitivity import bounds
from r2dpjax.search.family.bfgs import bfgs
from r2dpjax.search.family.members import LIMIT, positive
from r2dpjax.search.problem import Problem
from r2dpjax.search.settings import Settings

_PENALTY = 10.0
_RIDGE = 1e-9  # stops parameters that no longer matter from drifting off
_TOLERANCE = 5e-7  # on the progress of a round, as a relative change in ε
_FEASIBLE = 2e-6  # the envelope gradient is only as accurate as this


class Lanes(NamedTuple):
    """The state of the search. The last axis of every leaf runs over the lanes."""

    x: Array
    factor: Array  # on the rate, which put the start on the constraint
    unit: Array  # of the objective
    multiplier: Array
    score: Array  # estimates the objective of x once it is scaled onto the constraint
    calm: Array  # how many rounds in a row made no progress
    converged: Array
    optimizer: Any


class _Point(NamedTuple):
    x: Array
    merit: Array
    violation: Array


class Lagrangian:
    """The search for problems that have ``shared`` in common."""

    def __init__(self, shared: Problem, settings: Settings) -> None:
        assert settings.family is not None
        self.shared, self.settings, self.family = shared, settings, settings.family
        self.round_steps = min(settings.steps, 10 if settings.optimizer is None else 50)

    def start(self, x: Array, cases: Problem) -> Lanes:
        """Scale the starting points onto the constraint."""
        factor, unit = jax.vmap(self._scale)(tuple(x), cases)
        if self.settings.optimizer is None:
            optimizer = bfgs().init(x)
        else:
            optimizer = jax.vmap(self.settings.optimizer.init, -1, -1)(x)
        ones = jnp.ones_like(factor)
        return Lanes(x, factor, unit, ones, ones * jnp.inf, 0 * ones, ~cases.valid, optimizer)

    def run(self, lanes: Lanes, cases: Problem, rounds: Array) -> Lanes:
        """Advance by up to ``rounds`` rounds. A lane that has converged stays as it is."""

        def advance(state: tuple[Array, Lanes]) -> tuple[Array, Lanes]:
            count, old = state
            keep = functools.partial(jnp.where, old.converged)
            return count + 1, jax.tree.map(keep, old, self._round(old, cases))

        def unfinished(state: tuple[Array, Lanes]) -> Array:
            return (state[0] < rounds) & ~state[1].converged.all()

        return jax.lax.while_loop(unfinished, advance, (jnp.zeros((), int), lanes))[1]

    def _mechanism(self, x: tuple[Array, ...], factor: Array, problem: Problem) -> Mechanism:
        law = self.family.build([positive(value) for value in x], factor, rough=True)
        return self.settings.noise(law, problem.sensitivity)

    def _scale(self, x: tuple[Array, ...], case: Problem) -> tuple[Array, Array]:
        problem = eqx.combine(case, self.shared)
        make: Callable[[Array], Mechanism] = functools.partial(self._mechanism, x, problem=problem)
        factor = problem.guarantee.calibrate(make, first_guess(problem), rough=True)
        # Trading privacy for utility by scale alone gives a first estimate of the multiplier.
        gain, spent = jax.jvp(lambda f: _measure(make(f), problem), (factor,), (factor,))[1]
        price = jnp.abs(gain / spent)
        return factor, jnp.where((price > 1e-300) & (price < jnp.inf), price, 1.0)

    def _merit(
        self, x: tuple[Array, ...], factor: Array, unit: Array, multiplier: Array, case: Problem
    ) -> tuple[Array, Array]:
        problem = eqx.combine(case, self.shared)
        objective, violation = _measure(self._mechanism(x, factor, problem), problem)
        pressure = jnp.maximum(1 + _PENALTY * violation, 0.0)
        penalty = multiplier * (pressure * pressure - 1) / (2 * _PENALTY)
        return objective / unit + penalty + _RIDGE * sum(value**2 for value in x), violation

    def _round(self, lanes: Lanes, cases: Problem) -> Lanes:
        context = lanes.factor, lanes.unit, lanes.multiplier, cases
        evaluate = jax.vmap(jax.value_and_grad(self._merit, has_aux=True))

        # A step is taken from the evaluation that the loop carries, and then evaluated. In the
        # other order XLA would copy the gradient's code into each of its uses.
        def step(index: Array, state: tuple[_Point, Any, Any, _Point]) -> Any:
            point, rows, optimizer, best = state
            gradient = jnp.stack(rows)
            restart = jnp.isinf(best.merit)
            best = _better(point, rows, best)
            move, moved = self._update(gradient, optimizer, point, restart, context)
            lost = jnp.isinf(best.merit)  # as where a moment diverges
            move = jnp.where(lost, self.family.retreat()[:, None], move)
            x = jnp.clip(optax.apply_updates(point.x, move), -LIMIT, LIMIT)
            begun = functools.partial(jnp.where, index > 0)
            x, optimizer = jax.tree.map(begun, (x, moved), (point.x, optimizer))
            (merit, violation), rows = evaluate(tuple(x), *context)
            return _Point(x, merit, violation), rows, optimizer, best

        nowhere = _Point(lanes.x, jnp.full_like(lanes.unit, jnp.inf), jnp.zeros_like(lanes.unit))
        state = nowhere, tuple(jnp.zeros_like(lanes.x)), lanes.optimizer, nowhere
        last, rows, optimizer, best = jax.lax.fori_loop(0, self.round_steps + 1, step, state)
        best = _better(last, rows, best)
        push = _PENALTY * best.violation
        # The merit lies below the objective on the constraint. The new multiplier closes most
        # of that gap, and a point that is still far outside is not believed.
        doubt = lanes.multiplier * push * best.violation * (0.5 + jnp.maximum(push - 1, 0.0))
        score = (best.merit + jnp.where(push > -1, doubt, 0.0)) * lanes.unit
        progress = jnp.abs(score - lanes.score) / (lanes.unit * lanes.multiplier)
        calm = jnp.where(progress < _TOLERANCE, lanes.calm + 1, 0.0)
        return lanes._replace(
            x=jnp.where(jnp.isinf(best.merit), last.x, best.x),
            multiplier=lanes.multiplier * jnp.clip(1 + push, 0.25, 4.0),
            score=score,
            calm=calm,
            converged=calm >= jnp.where(jnp.abs(best.violation) < _FEASIBLE, 1, 4),
            optimizer=optimizer,
        )

    def _update(
        self, gradient: Array, state: Any, point: _Point, restart: Array, context: Any
    ) -> tuple[Any, Any]:
        x, merit, _ = point
        if self.settings.optimizer is None:
            return bfgs().update(gradient, state, x, value=merit, restart=restart)
        optimizer = optax.with_extra_args_support(self.settings.optimizer)

        def update(gradient: Array, state: Any, x: Array, merit: Array, context: Any) -> Any:
            gradient = jnp.where(jnp.isfinite(gradient), gradient, 0.0)

            def value_fn(x: Array) -> Array:
                return self._merit(tuple(x), *context)[0]

            return optimizer.update(
                gradient, state, x, value=merit, grad=gradient, value_fn=value_fn
            )

        return jax.vmap(update, -1, -1)(gradient, state, x, merit, context)


def _better(point: _Point, gradient: tuple[Array, ...], best: _Point) -> _Point:
    lower = (point.merit < best.merit) & jnp.isfinite(point.merit + sum(gradient))
    return jax.tree.map(functools.partial(jnp.where, lower), point, best)


def first_guess(problem: Problem) -> Array:
    """Return the rate of the Laplace noise that would spend the target as pure ε."""
    guarantee = problem.guarantee
    return guarantee.epsilon / (guarantee.compositions * bounds(problem.sensitivity).l1)


def _measure(mechanism: Mechanism, problem: Problem) -> tuple[Array, Array]:
    """Return the objective, and the relative violation of the constraint."""
    cost = problem.guarantee.estimate(mechanism)
    return problem.metric.search_objective(mechanism), cost / problem.guarantee.epsilon - 1
