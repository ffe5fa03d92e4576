"""The direct solver: one problem's best law among all laws, with the bound that proves it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.laws import TwoPoint
from r2dpjax.mechanisms import R2DP, Mechanism
from r2dpjax.mechanisms.sensitivity import bounds
from r2dpjax.metrics.base import LevelMetric, LossMetric
from r2dpjax.numerics.roots import implicit
from r2dpjax.numerics.special import expm1
from r2dpjax.search.curve import Curve
from r2dpjax.search.guarantees import MARGIN, Pure
from r2dpjax.search.problem import Problem
from r2dpjax.search.tangent import common_tangent, tangent_law

_MANY_ENTRIES = 1e12
"""Stands in for an unbounded l0. Fewer entries cost less, so the bound holds for any number."""


class Certificate(NamedTuple):
    """The best law, and a bound on the log of the loss of every law."""

    law: TwoPoint
    log_bound: Array
    laplace_optimal: Array


def is_certifiable(problem: Problem) -> bool:
    """Say whether the problem is a linear program in the law."""
    linear = isinstance(problem.metric, LossMetric | LevelMetric)
    return linear and isinstance(problem.guarantee, Pure)


def frozen(problem: Problem) -> Problem:
    """Stop the gradients of a problem's arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, problem)


def certify(problem: Problem) -> Certificate:
    """Solve one certifiable problem."""
    if isinstance(problem.metric, LevelMetric):
        return _certify_level(problem, problem.metric)
    tangent = jax.lax.stop_gradient(common_tangent(_curve(frozen(problem))))
    curve = _curve(problem)
    # Room for the allowance by which the accountant rounds up the ε of each entry.
    slack = jnp.where(jnp.isinf(bounds(problem.sensitivity).l0), 0.0, 1.5e-13)
    law = tangent_law(curve, tangent, curve.epsilon * (1 - MARGIN), slack)
    # The bound takes the optimum's derivatives, which are also its own.
    moving = curve.metric._log_loss(R2DP(law))
    moving = jnp.where(jnp.isfinite(moving), moving - jax.lax.stop_gradient(moving), 0.0)
    return Certificate(law, tangent.log_bound + moving, tangent.laplace_optimal)


def bound_and_gap(problem: Problem, mechanism: Mechanism, log_bound: Array) -> tuple[Array, Array]:
    """Return the bound as a value of the metric, and a mechanism's relative distance to it."""
    metric = problem.metric
    assert isinstance(metric, LossMetric | LevelMetric)
    return metric._from_log_loss(log_bound), -expm1(log_bound - metric._log_loss(mechanism))


def _curve(problem: Problem) -> Curve:
    """Reduce the problem to one use of one entry, over which a change is spread evenly."""
    assert isinstance(problem.metric, LossMetric)
    l0, _, l1 = bounds(problem.sensitivity)
    entries = jnp.minimum(l0, _MANY_ENTRIES)
    epsilon = problem.guarantee.epsilon / (problem.guarantee.compositions * entries)
    return Curve.of(problem.metric, epsilon, l1 / entries)


def _certify_level(problem: Problem, metric: LevelMetric) -> Certificate:
    """Find by bisection the least value at which some law's loss is down to the level."""

    def at(problem: Problem, log_value: Array) -> Problem:
        loss = problem.metric._loss_at(jnp.exp(log_value))  # type: ignore[attr-defined]
        return Problem(loss, problem.sensitivity, problem.guarantee)

    fixed = frozen(problem)
    level = jax.lax.stop_gradient(metric._log_level())

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        impossible = common_tangent(_curve(at(fixed, middle))).log_bound > level
        return jnp.where(impossible, middle, ends[0]), jnp.where(impossible, ends[1], middle)

    centre = jnp.log(bounds(fixed.sensitivity).l1 / fixed.guarantee.epsilon)
    log_bound, _ = jax.lax.fori_loop(0, 52, halve, (centre - 200, centre + 60))
    log_bound = implicit(
        lambda y: certify(at(problem, y)).log_bound - metric._log_level(), log_bound
    )
    return certify(at(problem, log_bound))._replace(log_bound=log_bound)
