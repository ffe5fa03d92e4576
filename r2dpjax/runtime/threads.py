"""Spread many small compiled calls over the cores."""

import concurrent.futures
import contextlib
import contextvars
import os
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax

from r2dpjax.runtime.precision import library_settings

T = TypeVar("T")


def in_threads(work: Callable[[int], T], items: Sequence[int]) -> list[T]:
    """Map over all cores, which XLA would not use for arrays that are this small.

    Once the main thread has ended, Python's pools refuse work, and the caller does it instead.
    """
    device, context = jax.default_device.value, contextvars.copy_context()

    def run(item: int) -> T:
        # JAX keeps its settings for each thread, and a new one starts from the global ones.
        with library_settings(), jax.default_device(device):
            return context.copy().run(work, item)

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # Twice as many threads keep a core busy while a call is prepared or fetched.
    threads = 2 * (cores or 1) if jax.default_backend() == "cpu" else 2
    with contextlib.ExitStack() as stack:
        futures = []
        with contextlib.suppress(RuntimeError):  # the refusal: an error of `work` is in its future
            pool = concurrent.futures.ThreadPoolExecutor(threads)
            stack.callback(pool.shutdown, cancel_futures=True)
            for item in items:
                futures.append(pool.submit(run, item))
        return [x.result() for x in futures] + [run(item) for item in items[len(futures) :]]


def side_by_side(*tasks: Callable[[], T]) -> list[T]:
    """Run independent tasks at once, so that one is traced while another is compiled."""
    return in_threads(lambda index: tasks[index](), range(len(tasks)))
