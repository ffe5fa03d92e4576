"""The last word on a mechanism: what it really costs and gives, and its status."""

import dataclasses
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.accounting.checks import conditions_hold
from r2dpjax.laws import TwoPoint
from r2dpjax.laws.derivative_check import is_built_in
from r2dpjax.mechanisms import Mechanism
from r2dpjax.metrics.base import LevelMetric, LossMetric
from r2dpjax.numerics.special import expm1
from r2dpjax.search.problem import Problem
from r2dpjax.search.solution import Solution, Status
from r2dpjax.search.solver import Certificate

T = TypeVar("T")

OPTIMAL_GAP = 1e-6

_LAPLACE_GAP = 1e-3
"""The gap allowed to Laplace noise that is proved best. Calibration leaves a little of ε unspent,
which costs this much if ε is tiny or the loss is very steep in it."""

_POINT_MASS_ROUNDING = 1e-9
"""A law whose log-tail is this near Laplace noise's, at the noise's scale, is a point mass."""

GAP_ROUNDING = 1e-9
"""How far below 0 the quadratures behind a loss can put a gap. Beyond that the mechanism beats a
proved bound, so its ε, its value or an assumption on the loss is wrong."""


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
    # The limits of a search keep the built-in laws far from anything that can underflow.
    accountable = is_built_in(mechanism) or conditions_hold(mechanism)
    value = problem.metric.resampled(key)(mechanism)
    bound = gap = jnp.full((), jnp.nan)
    laplace_optimal = optimal = refuted = jnp.zeros((), bool)
    if certificate is not None:
        metric = problem.metric
        assert isinstance(metric, LossMetric | LevelMetric)
        log_loss = metric.log_expected_loss(mechanism)
        converged = converged | (log_loss - certificate.log_estimate <= OPTIMAL_GAP)
        if certificate.log_bound is not None:
            lossless = (log_loss == -jnp.inf) & (certificate.log_bound == -jnp.inf)
            gap = jnp.where(lossless, 0.0, -expm1(certificate.log_bound - log_loss))
            refuted = gap < -GAP_ROUNDING
            bound = jnp.where(refuted, jnp.nan, metric.value_at_log_loss(certificate.log_bound))
            laplace_optimal = certificate.laplace_optimal & problem.valid & ~refuted
            only_rounding = laplace_optimal & _is_laplace(mechanism)
            optimal = gap <= jnp.where(only_rounding, _LAPLACE_GAP, OPTIMAL_GAP)
    private = (epsilon >= 0) & (epsilon <= guarantee.epsilon) & accountable
    outcomes = {
        Status.INVALID_ARGUMENT: jnp.logical_not(problem.valid),
        Status.NOT_CALIBRATED: ~private | refuted,
        Status.NO_FINITE_VALUE: ~jnp.isfinite(value),
        Status.OPTIMAL: optimal,
        Status.CONVERGED: converged,
    }
    code = jnp.full((), Status.STEP_LIMIT.value, jnp.int8)
    for status, holds in reversed(outcomes.items()):
        code = jnp.where(holds, status.value, code)
    solution = Solution(
        mechanism=mechanism,
        value=value,
        epsilon=epsilon,
        bound=bound,
        gap=gap,
        laplace_optimal=laplace_optimal,
        compositions=guarantee.compositions,
        code=code,
    )
    return mask_failures(solution)


def with_status(solution: Solution, status: Status, where: Array) -> Solution:
    """Give another status to the usable solutions that ``where`` picks."""
    code = jnp.where(where & solution.success, status.value, solution.code)
    changed = dataclasses.replace(solution, code=code)
    return changed if Solution.is_usable(status) else mask_failures(changed)


def _is_laplace(mechanism: Mechanism) -> Array:
    """Say whether a mixture of Laplace noises has a single rate, by Jensen's inequality."""
    law = getattr(mechanism, "law", None)
    if type(law) is TwoPoint:  # spares the direct solver a derivative
        return law.high - law.low <= _POINT_MASS_ROUNDING**0.5 * law.low
    return jnp.abs(mechanism.log_tail(mechanism.noise_scale()) + 1) < _POINT_MASS_ROUNDING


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
