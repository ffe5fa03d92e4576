"""Turn the derivatives that a solver cannot give into NaN, and leave the others as they are."""

import dataclasses
from collections.abc import Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.runtime.derivatives import nan_derivative, with_derivative
from r2dpjax.runtime.tracing import is_traced
from r2dpjax.search.guarantees import LARGEST_MARGIN
from r2dpjax.search.problem import Problem
from r2dpjax.search.solution import Solution, Status
from r2dpjax.search.solver import MissingDerivatives

T = TypeVar("T")


def withhold(missing: MissingDerivatives, problem: Problem, solution: Solution) -> Solution:
    """Return the same numbers, with NaN for each missing derivative."""
    inputs = _inputs(problem, solution)

    def hide(tree: T, where: Array | bool) -> T:
        unknown = _zero_with_nan_derivatives(inputs, where)
        return jax.tree.map(lambda x: x + _zeros_like(x, unknown, where), tree)

    # A solution that leaves ε unspent has the noise that the metric prefers. Solvers differentiate
    # through the constraint cost = ε, which then does not hold.
    slack = solution.epsilon < problem.guarantee.epsilon * (1 - 2 * LARGEST_MARGIN)
    no_mechanism = slack | missing.mechanism
    # The envelope theorem holds only at an optimum.
    no_value = (no_mechanism & (solution.code == Status.STEP_LIMIT.value)) | missing.value
    mechanism = hide(solution.mechanism, no_mechanism)
    mechanism = eqx.tree_at(lambda m: m.sensitivity, mechanism, solution.mechanism.sensitivity)
    first_order_only = with_derivative(jnp.zeros(()), _zero_tangent, no_mechanism, *inputs)
    value, gap = (x + first_order_only for x in hide((solution.value, solution.gap), no_value))
    epsilon = hide(solution.epsilon, slack)
    return dataclasses.replace(solution, mechanism=mechanism, value=value, gap=gap, epsilon=epsilon)


def _inputs(problem: Problem, solution: Solution) -> list[Array]:
    """List all that can move: the problem's arrays, and those that a user's function uses."""
    mechanism = jax.lax.stop_gradient(solution.mechanism)
    captured = jax.make_jaxpr(lambda: problem.metric.search_objective(mechanism))().consts
    leaves = jax.tree.leaves((problem, captured))
    return [x for x in leaves if is_traced(x) and eqx.is_inexact_array(x)]


def _zero_with_nan_derivatives(inputs: Sequence[Array], where: Array | bool) -> Array:
    return sum(((nan_derivative(x, where) - 1).sum() for x in inputs), jnp.zeros(()))


def _zeros_like(x: Array, unknown: Array, where: Array | bool) -> Array:
    """Return zeros that take on ``unknown``'s NaN derivatives where ``where`` holds.

    Each gets a rule of its own, since cotangents that met in a shared one could cancel.
    """
    return nan_derivative(jnp.broadcast_to(unknown, x.shape), where) - 1


def _zero_tangent(_: Array, inputs: Sequence[Array], tangents: dict[int, Array]) -> Array:
    """Return 0, in a form whose own derivatives are NaN if the first input is true."""
    where, *moving = inputs
    unknown = _zero_with_nan_derivatives(moving, where)
    return sum(
        ((t * _zeros_like(t, unknown, where)).sum() for t in tangents.values()), jnp.zeros(())
    )
