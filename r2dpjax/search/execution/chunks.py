"""Run a batch in chunks of one shape, so that memory is flat and a new size compiles nothing."""

import concurrent.futures
import dataclasses
import os
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from r2dpjax.numerics.padding import padded
from r2dpjax.numerics.precision import library_settings
from r2dpjax.search.execution.program import solve_cases
from r2dpjax.search.problem import Batch, Problem, is_on_host
from r2dpjax.search.solution import Solution
from r2dpjax.search.solvers.base import Solver

T = TypeVar("T")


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

    if is_on_host(batch, key):
        parts = [work(0)] if count <= size else in_threads(work, range(0, count, size))
        result = jax.tree.map(lambda *xs: np.concatenate(xs)[:count], *parts)
    else:
        result = solve_cases(cases, shared, solver, key, differentiable=True)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:])[()], result)


def _chunk(cases: Problem, start: int, size: int) -> Problem:
    """Return ``size`` problems from ``start`` on. Those past the end are marked invalid."""
    taken = jax.tree.map(lambda x: padded(x[start : start + size], size), cases)
    if start + size <= len(cases.valid):
        return taken
    real = np.arange(start, start + size) < len(cases.valid)
    return dataclasses.replace(taken, valid=taken.valid & real)


def in_threads(work: Callable[[int], T], items: Iterable[int]) -> list[T]:
    """Map over all cores, which XLA would not use for arrays that are this small."""
    device = jax.default_device.value

    def run(item: int) -> T:
        # JAX keeps its settings for each thread, and a new one starts from the global ones.
        with library_settings(), jax.default_device(device):
            return work(item)

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # Twice as many threads keep a core busy while a call is prepared or fetched.
    threads = 2 * (cores or 1) if jax.default_backend() == "cpu" else 2
    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        return list(pool.map(run, items))
    finally:
        pool.shutdown(cancel_futures=True)
