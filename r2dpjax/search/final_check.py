"""The last word on a mechanism: what it really costs and gives, and its status."""

import dataclasses
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.accounting.checks import conditions_hold
from r2dpjax.mechanisms import Mechanism
from r2dpjax.search.problem import Problem
from r2dpjax.search.solution import Solution, Status
from r2dpjax.search.two_rate.certificate import Certificate, bound_and_gap

T = TypeVar("T")

OPTIMAL_GAP = 1e-6


def check(
    problem: Problem,
    mechanism: Mechanism,
    certificate: Certificate | None,
    converged: Array,
    key: Array,
) -> Solution:
    """Recompute what a mechanism costs and gives. If it fails, make it unusable."""
    guarantee = problem.guarantee
    epsilon = guarantee.cost(mechanism)
    accountable = conditions_hold(mechanism)
    value = problem.metric.resampled(key)(mechanism)
    bound = gap = jnp.full((), jnp.nan)
    laplace_optimal = jnp.zeros((), bool)
    if certificate is not None:
        bound, gap = bound_and_gap(problem, mechanism, certificate.log_bound)
        laplace_optimal = certificate.laplace_optimal & problem.valid
    outcomes = {
        Status.INVALID_ARGUMENT: ~problem.valid,
        Status.NOT_CALIBRATED: ~((epsilon >= 0) & (epsilon <= guarantee.epsilon) & accountable),
        Status.NO_FINITE_VALUE: ~jnp.isfinite(value),
        Status.OPTIMAL: (gap <= OPTIMAL_GAP) | (laplace_optimal & (gap < 1e-3)),
        Status.CONVERGED: converged,
    }
    code = jnp.full((), Status.STEP_LIMIT.value, jnp.int8)
    for status, holds in reversed(outcomes.items()):
        code = jnp.where(holds, status.value, code)
    solution = Solution(
        mechanism, value, epsilon, bound, gap, laplace_optimal, guarantee.compositions, code
    )
    return mask_failures(solution)


def mask_failures(solution: Solution) -> Solution:
    """Make the failed solutions of a batch unusable: NaN, and so are their derivatives."""
    code = solution.code

    def nan_unless(keep: Array, tree: T) -> T:
        factor = jnp.where(keep, 1.0, jnp.nan)
        return jax.tree.map(lambda x: x * factor[(..., *[None] * (x.ndim - factor.ndim))], tree)

    mechanism, epsilon, gap = nan_unless(
        solution.success, (solution.mechanism, solution.epsilon, solution.gap)
    )
    # An infinite value explains its status, and a bound holds whatever became of the search.
    value = nan_unless(solution.success | (code == Status.NO_FINITE_VALUE.value), solution.value)
    answerable = (code != Status.INVALID_ARGUMENT.value) & (code != Status.UNREACHABLE.value)
    bound = nan_unless(answerable, solution.bound)
    return dataclasses.replace(
        solution, mechanism=mechanism, value=value, epsilon=epsilon, bound=bound, gap=gap
    )
