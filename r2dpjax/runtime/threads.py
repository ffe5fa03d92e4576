"""Spread many small compiled calls over the cores."""

import concurrent.futures
import contextvars
import os
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax

from r2dpjax.runtime.precision import library_settings

T = TypeVar("T")


def in_threads(work: Callable[[int], T], items: Iterable[int]) -> list[T]:
    """Map over all cores, which XLA would not use for arrays that are this small."""
    device, context = jax.default_device.value, contextvars.copy_context()

    def run(item: int) -> T:
        # JAX keeps its settings for each thread, and a new one starts from the global ones.
        with library_settings(), jax.default_device(device):
            return context.copy().run(work, item)

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # Twice as many threads keep a core busy while a call is prepared or fetched.
    threads = 2 * (cores or 1) if jax.default_backend() == "cpu" else 2
    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        return list(pool.map(run, items))
    finally:
        pool.shutdown(cancel_futures=True)


def side_by_side(*tasks: Callable[[], T]) -> list[T]:
    """Run independent tasks at once, so that one is traced while another is compiled."""
    return in_threads(lambda index: tasks[index](), range(len(tasks)))
