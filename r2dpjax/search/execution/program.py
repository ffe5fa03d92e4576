"""The compiled program: search approximately, then check conservatively."""

import functools

import jax.numpy as jnp
from jax import Array

from r2dpjax.runtime.compilation import compiled
from r2dpjax.runtime.kernels import trusted
from r2dpjax.search.execution.derivatives import withhold
from r2dpjax.search.execution.keys import split_key
from r2dpjax.search.final_check import check
from r2dpjax.search.problem import Problem
from r2dpjax.search.solution import Solution
from r2dpjax.search.solver import Problems, Proposal, Solver


@functools.partial(compiled, one_thread=True)
def solve_cases(
    cases: Problem, shared: Problem, solver: Solver, key: Array, *, differentiable: bool = False
) -> Solution:
    """Solve the problems along the first axis of ``cases``.

    A result that may be differentiated needs ``differentiable``. Other calls are spared its cost.
    """
    problems = Problems(cases, shared, solver.block_size(shared), solver.call_size(shared))
    keys = split_key(key)

    def checked(problem: Problem, proposal: Proposal) -> Solution:
        mechanism, missing = proposal.mechanism, None
        if differentiable:
            mechanism, missing = solver.differentiate(problem, proposal)
        converged = jnp.asarray(proposal.converged)
        solution = check(problem, mechanism, proposal.certificate, converged, keys.fresh)
        solution = solver.finish(problem, proposal, solution, differentiable)
        return solution if missing is None else withhold(missing, problem, solution)

    with trusted():
        each = problems.map if solver.checked_in_blocks else problems.vmap
        return each(checked, solver.propose(problems, keys.search))
