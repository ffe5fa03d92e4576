"""The last word on a mechanism: what it really costs and gives, and its status."""

import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.mechanisms import Mechanism
from r2dpjax.search.problem import Problem
from r2dpjax.search.solution import Solution, Status
from r2dpjax.search.two_rate.certificate import Certificate, bound_and_gap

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
    value = problem.metric.resampled(key)(mechanism)
    bound = gap = jnp.full((), jnp.nan)
    laplace_optimal = jnp.zeros((), bool)
    if certificate is not None:
        bound, gap = bound_and_gap(problem, mechanism, certificate.log_bound)
        laplace_optimal = certificate.laplace_optimal & problem.valid
    outcomes = {
        Status.INVALID_ARGUMENT: ~problem.valid,
        Status.NOT_CALIBRATED: ~((epsilon >= 0) & (epsilon <= guarantee.epsilon)),
        Status.NO_FINITE_VALUE: ~jnp.isfinite(value),
        Status.OPTIMAL: (gap <= OPTIMAL_GAP) | (laplace_optimal & (gap < 1e-3)),
        Status.CONVERGED: converged,
    }
    code = jnp.full((), Status.STEP_LIMIT.value, jnp.int8)
    for status, holds in reversed(outcomes.items()):
        code = jnp.where(holds, status.value, code)
    usable = jnp.where(code <= Status.STEP_LIMIT.value, 1.0, jnp.nan)
    mechanism, epsilon, gap = jax.tree.map(lambda x: x * usable, (mechanism, epsilon, gap))
    value = jnp.where(code == Status.NO_FINITE_VALUE.value, value, value * usable)
    bound = jnp.where(problem.valid, bound, jnp.nan)
    return Solution(
        mechanism, value, epsilon, bound, gap, laplace_optimal, guarantee.compositions, code
    )
