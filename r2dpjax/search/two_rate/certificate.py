"""The direct solver: one problem's best law among all laws, with the bound that proves it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.laws import TwoPoint
from r2dpjax.mechanisms import R2DP, Mechanism
from r2dpjax.mechanisms.sensitivity import bounds
from r2dpjax.metrics.base import LevelMetric, LossMetric, Metric
from r2dpjax.numerics.roots import implicit
from r2dpjax.numerics.special import expm1
from r2dpjax.search.guarantees import MARGIN, Pure
from r2dpjax.search.problem import Problem
from r2dpjax.search.two_rate.curve import Curve
from r2dpjax.search.two_rate.tangent import Tangent, common_tangent, tangent_law

_MANY_ENTRIES = 1e12
"""Stands in for an unbounded l0. Fewer entries cost less, so the bound holds for any number."""


class Certificate(NamedTuple):
    """The best law, and a bound on the log of the loss of every law."""

    law: TwoPoint
    log_bound: Array
    laplace_optimal: Array


def is_linear(metric: Metric) -> bool:
    """Say whether a metric is a function of something linear in the law."""
    return isinstance(metric, LossMetric | LevelMetric)


def is_certifiable(problem: Problem) -> bool:
    """Say whether the problem is a linear program in the law."""
    return is_linear(problem.metric) and isinstance(problem.guarantee, Pure)


def frozen(problem: Problem) -> Problem:
    """Stop the gradients of a problem's arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, problem)


class Optimum(NamedTuple):
    """Where a problem's optimum lies, with no derivatives."""

    tangent: Tangent
    log_value: Array | None  # of a `LevelMetric`


def locate(problem: Problem) -> Optimum:
    """Solve one certifiable problem."""
    problem, log_value = frozen(problem), None
    if isinstance(problem.metric, LevelMetric):
        log_value = _least_log_value(problem, problem.metric.log_level())
        problem = _at_value(problem, log_value)
    return jax.lax.stop_gradient(Optimum(common_tangent(_curve(problem)), log_value))


def certify(problem: Problem, optimum: Optimum) -> Certificate:
    """Turn an optimum into a law and a bound, which have derivatives in the problem."""
    tangent, metric = optimum.tangent, problem.metric
    if isinstance(metric, LevelMetric):

        def at(log_value: Array) -> Certificate:
            return certify(_at_value(problem, log_value), optimum)

        root = implicit(lambda y: at(y).log_bound - metric.log_level(), optimum.log_value)  # type: ignore[arg-type]
        return at(root)._replace(log_bound=root)
    curve = _curve(problem)
    # Room for the allowance by which the accountant rounds up the ε of each entry.
    slack = jnp.where(jnp.isinf(bounds(problem.sensitivity).l0), 0.0, 1.5e-13)
    law = tangent_law(curve, tangent, curve.epsilon * (1 - MARGIN), slack)
    # The bound takes the optimum's derivatives, which are also its own.
    moving = curve.metric.log_expected_loss(R2DP(law))
    moving = jnp.where(jnp.isfinite(moving), moving - jax.lax.stop_gradient(moving), 0.0)
    return Certificate(law, tangent.log_bound + moving, tangent.laplace_optimal)


def best_pure_law(problem: Problem) -> TwoPoint:
    """Return the optimum under pure ε, which meets a relaxed guarantee too, as a start."""
    pure = Pure(problem.guarantee.epsilon, problem.guarantee.compositions)
    problem = frozen(Problem(problem.metric, problem.sensitivity, pure))
    return certify(problem, locate(problem)).law


def bound_and_gap(problem: Problem, mechanism: Mechanism, log_bound: Array) -> tuple[Array, Array]:
    """Return the bound as a value of the metric, and a mechanism's relative distance to it."""
    metric = problem.metric
    assert isinstance(metric, LossMetric | LevelMetric)
    return metric.value_at_log_loss(log_bound), -expm1(
        log_bound - metric.log_expected_loss(mechanism)
    )


def _curve(problem: Problem) -> Curve:
    """Reduce the problem to one use of one entry, over which a change is spread evenly."""
    assert isinstance(problem.metric, LossMetric)
    l0, _, l1 = bounds(problem.sensitivity)
    entries = jnp.minimum(l0, _MANY_ENTRIES)
    epsilon = problem.guarantee.epsilon / (problem.guarantee.compositions * entries)
    return Curve.of(problem.metric, epsilon, l1 / entries)


def _at_value(problem: Problem, log_value: Array) -> Problem:
    assert isinstance(problem.metric, LevelMetric)
    loss = problem.metric.loss_at(jnp.exp(log_value))
    return Problem(loss, problem.sensitivity, problem.guarantee)


def _least_log_value(problem: Problem, log_level: Array) -> Array:
    """Find by bisection the value below which no law's loss is down to the level."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        impossible = common_tangent(_curve(_at_value(problem, middle))).log_bound > log_level
        return jnp.where(impossible, middle, ends[0]), jnp.where(impossible, ends[1], middle)

    centre = jnp.log(bounds(problem.sensitivity).l1 / problem.guarantee.epsilon)
    return jax.lax.fori_loop(0, 52, halve, (centre - 200, centre + 60))[0]
