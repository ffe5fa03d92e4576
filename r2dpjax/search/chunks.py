"""Run a batch in chunks of one shape, so that memory is flat and a new size compiles nothing."""

import concurrent.futures
import os
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.numerics.tracing import is_traced
from r2dpjax.search.problem import Batch, Problem
from r2dpjax.search.solution import Solution

T = TypeVar("T")


def window(cases: Problem, start: int, size: int) -> Problem:
    """Return ``size`` problems from ``start`` on. Those past the end are marked invalid."""
    count = len(cases.valid)
    if start + size <= count:
        return jax.tree.map(lambda x: x[start : start + size], cases)
    rows = np.arange(start, start + size)
    taken = jax.tree.map(lambda x: x[np.minimum(rows, count - 1)], cases)
    return Problem(taken.metric, taken.sensitivity, taken.guarantee, taken.valid & (rows < count))


def in_threads(work: Callable[[int], T], items: Iterable[int]) -> list[T]:
    """Map over all cores, which XLA would not use for arrays that are this small."""

    def run(item: int) -> T:
        with jax.enable_x64(True), jax.default_device(device):
            return work(item)

    device = jax.default_device.value  # like x64, a setting of each thread
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # Twice as many threads keep a core busy while a call is prepared or fetched.
    threads = 2 * (cores or 1) if jax.default_backend() == "cpu" else 2
    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        return list(pool.map(run, items))
    finally:
        pool.shutdown(cancel_futures=True)


def run_batch(
    solve: Callable[..., Solution], batch: Batch, settings: Any, key: Array, size: int
) -> Solution:
    """Call ``solve`` on ``size`` problems at a time, and give the solution the batch's shape."""
    cases, shared, shape = batch
    count = len(cases.valid)
    if count == 0:
        one = jax.tree.map(lambda x: np.ones(1, x.dtype), cases)
        empty = jax.eval_shape(lambda: solve(one, shared, settings, key))
        return jax.tree.map(lambda x: np.zeros(shape + x.shape[1:], x.dtype), empty)

    def work(start: int) -> Any:
        return jax.device_get(solve(window(cases, start, size), shared, settings, key))

    if _under_a_trace(batch, key):
        result = solve(cases, shared, settings, key)
    else:
        parts = [work(0)] if count <= size else in_threads(work, range(0, count, size))
        result = jax.tree.map(lambda *xs: np.concatenate(xs)[:count], *parts)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:])[()], result)


def _under_a_trace(batch: Batch, key: Array) -> bool:
    """Also notice jit around constant arguments, and a tracer inside a user's function."""
    return is_traced(batch[:2], key, jnp.zeros(()) + 0) or batch.shared.metric.closes_over_tracer()
