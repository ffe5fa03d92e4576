"""Timing and memory."""

import concurrent.futures
import dataclasses
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax

T = TypeVar("T")


@dataclasses.dataclass
class Row:
    """One comparison. Both times are for the whole of ``work``, in steady state."""

    work: str
    seconds: float
    compile_seconds: float
    baseline: str
    baseline_seconds: float
    quality: dict[str, float]
    target: str = "none"
    met: bool | None = None

    def __post_init__(self) -> None:
        self.quality = {name: float(value) for name, value in self.quality.items()}  # for JSON

    @property
    def ratio(self) -> float:
        """The baseline's time over ours."""
        return self.baseline_seconds / self.seconds

    def at_least(self, ratio: float, *, good: Any = True) -> "Row":
        """Judge the row by a least ratio, and by whether its quality is ``good``."""
        self.target, self.met = f"≥ {ratio:,}×", bool(self.ratio >= ratio and good)
        return self


class Timing(NamedTuple):
    """A result, the median time of the warm calls, and how much longer the first call took."""

    result: Any
    seconds: float
    compile_seconds: float


def once(work: Callable[[], Any]) -> tuple[Any, float]:
    """Return a result, and the time until it was ready."""
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return result, time.perf_counter() - start


def with_cpu_time(work: Callable[[], Any]) -> tuple[Any, float, float]:
    """Do as `once`, and add the CPU time of all threads. Over the time, that is the cores used."""
    start = time.process_time()
    return *once(work), time.process_time() - start


def measure(work: Callable[[], Any], repeats: int = 9) -> Timing:
    """Time a first call and some warm ones."""
    result, first = once(work)
    warm = statistics.median(once(work)[1] for _ in range(repeats))
    return Timing(result, warm, max(first - warm, 0.0))


def peak_gigabytes() -> float:
    """Return the most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would include the parent's peak
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def in_own_process(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function in a new process, where nothing is compiled and no memory is held."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
