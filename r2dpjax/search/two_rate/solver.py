"""The direct solver: each problem's best law among all laws, with the bound that proves it."""

from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.laws import TwoPoint
from r2dpjax.mechanisms import R2DP, Mechanism
from r2dpjax.mechanisms.sensitivity import bounds
from r2dpjax.metrics.assumptions import has_two_basins, is_function_of_loss, known_loss_kind
from r2dpjax.metrics.base import LevelMetric, LossKind, LossMetric, Metric
from r2dpjax.numerics.roots import implicit
from r2dpjax.runtime.tracing import frozen
from r2dpjax.search.guarantees import MARGIN, Pure
from r2dpjax.search.problem import Problem
from r2dpjax.search.solver import Certificate, Problems, Proposal, Solver
from r2dpjax.search.two_rate.curve import Curve
from r2dpjax.search.two_rate.tangent import Tangent, common_tangent, tangent_law

_MANY_ENTRIES = 1e12
"""Stands in for an unbounded l0. Fewer entries cost less, so the bound holds for any number."""

_ACCOUNTANT_ROUNDING = 1.5e-13
"""Left unspent by each entry, since the accountant rounds the entry's ε up by 1e-13."""


class TwoRateSolver(Solver):
    """The best of all laws for an expected loss under pure ε, which has at most two rates."""

    finds_exact_optimum: ClassVar[bool] = True
    # Inside `jax.lax.map`, second derivatives would lose the custom rules of a user's loss.
    checked_in_blocks: ClassVar[bool] = False

    def takes(self, problem: Problem) -> bool:
        return is_certifiable(problem)

    def propose(self, problems: Problems, key: Array) -> Proposal:
        def proposal(problem: Problem, certificate: Certificate) -> Proposal:
            assert certificate.law is not None
            # Its rounds are fixed in number, so only the certificate can show that they sufficed.
            return Proposal(R2DP(certificate.law, problem.sensitivity), False, certificate)

        return problems.vmap(proposal, certificates(problems))

    def differentiate(self, problem: Problem, proposal: Proposal) -> tuple[Mechanism, None]:
        return proposal.mechanism, None

    def cpu_block_size(self, problem: Problem) -> int:
        return 4096 if has_two_basins(problem.metric) else 1


def certificates(problems: Problems) -> Certificate:
    """Return each problem's best law, with the bound that proves it."""
    return problems.vmap(certify, problems.map(locate))


def is_linear(metric: Metric) -> bool:
    """Say whether a metric has an expected loss, whose best law is at least a good start."""
    return isinstance(metric, LossMetric | LevelMetric)


def is_certifiable(problem: Problem) -> bool:
    """Say whether the problem is a linear program in the law, as the direct solver needs.

    The answer has a certificate only if the loss is also of a known kind.
    """
    return is_function_of_loss(problem.metric) and isinstance(problem.guarantee, Pure)


class _Location(NamedTuple):
    """Where a problem's optimum lies, with no derivatives."""

    tangent: Tangent
    log_value: Array | None  # the least log-value, if the metric is a `LevelMetric`


def locate(problem: Problem) -> _Location:
    """Solve one certifiable problem."""
    problem, log_value = frozen(problem), None
    if isinstance(problem.metric, LevelMetric):
        log_value = _least_log_value(problem, problem.metric.log_level())
        problem = _at_value(problem, log_value)
    return jax.lax.stop_gradient(_Location(common_tangent(_curve(problem)), log_value))


def certify(problem: Problem, location: _Location) -> Certificate:
    """Turn an optimum into a law and a bound, which have derivatives in the problem."""
    metric = problem.metric
    if isinstance(metric, LevelMetric):

        def at(log_value: Array) -> tuple[TwoPoint, Array]:
            return _law_and_bound(_at_value(problem, log_value), location.tangent)

        assert location.log_value is not None
        log_bound = implicit(lambda y: at(y)[1] - metric.log_level(), location.log_value)
        law, log_estimate = at(log_bound)[0], location.log_value
    else:
        law, log_bound = _law_and_bound(problem, location.tangent)
        log_estimate = location.tangent.log_estimate
    if known_loss_kind(metric) == LossKind.UNKNOWN:
        return Certificate(law, None, jnp.zeros((), bool), log_estimate)
    return Certificate(law, log_bound, location.tangent.laplace_optimal, log_estimate)


def _law_and_bound(problem: Problem, tangent: Tangent) -> tuple[TwoPoint, Array]:
    curve = _curve(problem)
    slack = jnp.where(jnp.isinf(bounds(problem.sensitivity).l0), 0.0, _ACCOUNTANT_ROUNDING)
    law = tangent_law(curve, tangent, curve.epsilon * (1 - MARGIN), slack)
    # The bound equals the optimal loss, so it borrows that loss's derivatives and not its value.
    moving = curve.metric.log_expected_loss(R2DP(law))
    moving = jnp.where(jnp.isfinite(moving), moving - jax.lax.stop_gradient(moving), 0.0)
    return law, tangent.log_bound + moving


def best_pure_law(problem: Problem) -> TwoPoint:
    """Return the optimum under pure ε, which meets a relaxed guarantee too, as a start."""
    pure = Pure(problem.guarantee.epsilon, problem.guarantee.compositions)
    problem = frozen(Problem(problem.metric, problem.sensitivity, pure))
    return cast(TwoPoint, certify(problem, locate(problem)).law)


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
