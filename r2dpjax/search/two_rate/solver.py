"""The direct solver, behind the solver interface."""

from typing import ClassVar

from jax import Array

from r2dpjax.mechanisms import R2DP, Mechanism
from r2dpjax.metrics.assumptions import has_two_basins
from r2dpjax.search.problem import Problem
from r2dpjax.search.solver import Certificate, Problems, Proposal, Solver
from r2dpjax.search.two_rate.certificate import certify, is_certifiable, locate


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
