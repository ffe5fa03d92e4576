"""The compiled program and its random keys: search approximately, then check conservatively."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.runtime.compilation import compiled
from r2dpjax.runtime.kernels import trusted
from r2dpjax.search.execution.derivatives import withhold
from r2dpjax.search.final_check import check
from r2dpjax.search.problem import Problem
from r2dpjax.search.solution import Solution
from r2dpjax.search.solver import Problems, Proposal, Solver


class Keys(NamedTuple):
    """Independent keys, so that a value is reported on samples that the search never saw."""

    search: Array
    fresh: Array


def split_key(key: Array) -> Keys:
    """Split a user's key in the one way that every entry point does."""
    return Keys(*jax.random.split(key))


def as_key(key: Array | np.ndarray | None) -> Array:
    """Return a typed JAX key, which by default is a fixed one."""
    if key is None:
        return jax.random.key(0)
    if getattr(key, "shape", None) == (2,) and key.dtype == "uint32":
        return jax.random.wrap_key_data(key)  # type: ignore[arg-type]
    if not (isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}")
    return key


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
