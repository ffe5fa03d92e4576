"""Integer noise that is too wide for a mass at each integer: design real noise, and round it.

Rounding is post-processing, so it keeps the guarantee. In the other direction, let Z be any private
integer noise and U be uniform on [-1/2, 1/2]. Then Z + U is private real noise, since δ and the
Rényi moments are linear between whole shifts. So a bound on real noise gives one on Z.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from r2dpjax.mechanisms import Mechanism, Rounded, VectorSensitivity
from r2dpjax.metrics import ErrorBound, Lp, Metric, Usefulness
from r2dpjax.search.free_form.target import noise_class
from r2dpjax.search.problem import Problem
from r2dpjax.search.solution import Solution
from r2dpjax.search.solver import Problems, Proposal, Solver

_ROUNDING = 1e-12
"""Taken off a bound, relatively, before it is rounded up to a whole number."""


class RoundingSolver(Solver):
    """Rounds the noise that another solver designs for the `real_problem`."""

    real: Solver

    def takes(self, problem: Problem) -> bool:
        return self.real.takes(problem)

    def searched(self, problem: Problem) -> str:
        return noise_class(problem, integer=True)

    def runs_long(self, problem: Problem) -> bool:
        return self.real.runs_long(problem)

    def cpu_block_size(self, problem: Problem) -> int:
        return self.real.cpu_block_size(problem)

    def propose(self, problems: Problems, key: Array) -> Proposal:
        real = dataclasses.replace(problems, cases=real_problem(problems.cases))
        return problems.map(_rounded, self.real.propose(real, key))

    def finish(
        self, problem: Problem, proposal: Proposal, solution: Solution, differentiable: bool
    ) -> Solution:
        assert isinstance(proposal.mechanism, Rounded)
        real = proposal._replace(mechanism=proposal.mechanism.noise)
        return self.real.finish(real_problem(problem), real, solution, differentiable=False)

    def refinements(self, problem: Problem, found: Mechanism) -> list[Mechanism]:
        assert isinstance(found, Rounded)
        options = self.real.refinements(real_problem(problem), found.noise)
        return [Rounded(noise) for noise in options]  # type: ignore[arg-type]


def with_whole_change(problem: Problem) -> Problem:
    """Tell real noise that an integer which moves does so by 1 at least, so at most l1 do."""
    if not isinstance(change := problem.sensitivity, VectorSensitivity):
        return problem
    l0 = jnp.where(change.l0 <= change.l1, change.l0, change.l1)
    return eqx.tree_at(lambda p: p.sensitivity.l0, problem, l0)


def real_problem(problem: Problem) -> Problem:
    """Return the problem whose best real noise, once rounded, serves this integer one."""
    problem = with_whole_change(problem)
    if isinstance(metric := problem.metric, Usefulness) and type(metric) is Usefulness:
        problem = eqx.tree_at(lambda p: p.metric.gamma, problem, jnp.floor(metric.gamma) + 0.5)
    if (cap := problem.max_rms) is None:
        return problem
    # Rounding moves noise by 1/2 at most, and it never more than doubles it.
    return dataclasses.replace(problem, max_rms=jnp.maximum(cap - 0.5, cap / 2))


def _rounded(problem: Problem, real: Proposal) -> Proposal:
    certificate = real.certificate
    if certificate is not None and certificate.log_bound is not None:
        log_bound = _integer_bound(problem.metric, certificate.log_bound)
        if problem.max_rms is not None:  # the real bound is under a lower cap
            log_bound = jnp.full((), jnp.nan)
        certificate = certificate._replace(log_bound=log_bound, log_estimate=log_bound)
    return real._replace(mechanism=Rounded(real.mechanism), certificate=certificate)  # type: ignore[arg-type]


def _integer_bound(metric: Metric, log_bound: Array) -> Array:
    """Bound the log-loss of Z, given that of Z + U in the `real_problem`. It is NaN if unknown."""
    if type(metric) is Usefulness:  # |Z| <= γ exactly when |Z + U| <= ⌊γ⌋ + 1/2
        return log_bound
    if type(metric) is ErrorBound:
        return jnp.log(jnp.maximum(jnp.ceil(jnp.exp(log_bound) * (1 - _ROUNDING) - 0.5), 0.0))
    if type(metric) is not Lp:
        return jnp.full((), jnp.nan)
    # (E|·|^p)^(1/power) obeys the triangle inequality. For p = 2 the squares add up exactly.
    power = jnp.where(metric.p == 2, 1.0, jnp.maximum(metric.p, 1.0))
    log_uniform = -metric.p * jnp.log(2.0) - jnp.log1p(metric.p)
    share = jnp.minimum(jnp.exp((log_uniform - log_bound) / power), 1.0)
    return log_bound + power * jnp.log1p(-share)
