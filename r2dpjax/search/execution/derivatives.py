"""Turn the derivatives that a solver cannot give into NaN, and leave the others as they are."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.numerics.derivatives import nan_derivative, with_derivative
from r2dpjax.numerics.tracing import is_traced
from r2dpjax.search.guarantees import LARGEST_MARGIN
from r2dpjax.search.problem import Problem
from r2dpjax.search.solution import Solution
from r2dpjax.search.solvers.base import MissingDerivatives


def withhold(missing: MissingDerivatives, problem: Problem, solution: Solution) -> Solution:
    """Return the same numbers, with NaN for each missing derivative."""
    inputs = _inputs(problem, solution)
    unknown = _zero_with_nan_derivatives(inputs)
    second_unknown = with_derivative(jnp.zeros(()), _zero_tangent_with_nan_derivatives, *inputs)

    def hide(x: Array, where: Array | bool) -> Array:
        # Each result has a NaN rule of its own, or reverse mode could cancel two cotangents.
        return x + (nan_derivative(jnp.broadcast_to(unknown, x.shape), where) - 1)

    # Off the constraint it is the metric that sets the amount of noise, and no solver tracks that.
    slack = solution.epsilon < problem.guarantee.epsilon * (1 - 2 * LARGEST_MARGIN)
    no_mechanism = slack | missing.mechanism
    mechanism = jax.tree.map(lambda x: hide(x, no_mechanism), solution.mechanism)
    mechanism = eqx.tree_at(lambda m: m.sensitivity, mechanism, solution.mechanism.sensitivity)
    value, gap = (
        hide(x, missing.value) + jnp.where(no_mechanism, second_unknown, 0.0)
        for x in (solution.value, solution.gap)
    )
    epsilon = hide(solution.epsilon, slack)
    return dataclasses.replace(solution, mechanism=mechanism, value=value, gap=gap, epsilon=epsilon)


def _inputs(problem: Problem, solution: Solution) -> list[Array]:
    """List all that can move: the problem's arrays, and those that a user's function uses."""
    mechanism = jax.lax.stop_gradient(solution.mechanism)
    captured = jax.make_jaxpr(lambda: problem.metric.search_objective(mechanism))().consts
    leaves = jax.tree.leaves((problem, captured))
    return [x for x in leaves if is_traced(x) and eqx.is_inexact_array(x)]


def _zero_with_nan_derivatives(inputs: Sequence[Array]) -> Array:
    return sum(((nan_derivative(x) - 1).sum() for x in inputs), jnp.zeros(()))


def _zero_tangent_with_nan_derivatives(
    _: Array, inputs: Sequence[Array], tangents: dict[int, Array]
) -> Array:
    unknown = _zero_with_nan_derivatives(inputs)
    terms = (
        t * (nan_derivative(jnp.broadcast_to(unknown, t.shape)) - 1) for t in tangents.values()
    )
    return sum((term.sum() for term in terms), jnp.zeros(()))
