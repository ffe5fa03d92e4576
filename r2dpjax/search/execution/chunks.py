"""Run a batch in chunks of one shape, so that memory is flat and a new size compiles nothing."""

import contextlib
import dataclasses

import jax
import numpy as np
from jax import Array

from r2dpjax.runtime.compilation import fully, is_small
from r2dpjax.runtime.padding import padded
from r2dpjax.runtime.threads import in_threads
from r2dpjax.search.execution.program import solve_cases
from r2dpjax.search.problem import Batch, Problem, is_on_host
from r2dpjax.search.solution import Solution
from r2dpjax.search.solver import Solver


def solve_batch(batch: Batch, solver: Solver, key: Array) -> Solution:
    """Solve a batch of any size, and give the solution the batch's shape."""
    cases, shared, shape = batch
    count, size = len(cases.valid), solver.call_size(shared)
    if count == 0:
        one = jax.tree.map(lambda x: np.ones(1, x.dtype), cases)
        empty = jax.eval_shape(lambda: solve_cases(one, shared, solver, key))
        return jax.tree.map(lambda x: np.zeros(shape + x.shape[1:], x.dtype), empty)

    def work(start: int) -> Solution:
        return jax.device_get(solve_cases(_chunk(cases, start, size), shared, solver, key))

    if not is_on_host(batch, key):
        result = solve_cases(cases, shared, solver, key, differentiable=True)
    elif count == 1 and is_small(cases):  # no padding, since compiling is most of the work
        with fully() if solver.runs_long(shared) else contextlib.nullcontext():
            result = jax.device_get(solve_cases(cases, shared, solver, key))
    else:
        parts = [work(0)] if count <= size else in_threads(work, range(0, count, size))
        result = jax.tree.map(lambda *xs: np.concatenate(xs)[:count], *parts)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:])[()], result)


def _chunk(cases: Problem, start: int, size: int) -> Problem:
    """Return ``size`` problems from ``start`` on. Those past the end are marked invalid."""
    taken = jax.tree.map(lambda x: padded(x[start : start + size], size), cases)
    if start + size <= len(cases.valid):
        return taken
    real = np.arange(start, start + size) < len(cases.valid)
    return dataclasses.replace(taken, valid=taken.valid & real)
