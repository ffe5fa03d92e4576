"""How a sweep's time and memory grow."""

import concurrent.futures
import multiprocessing
import resource
import statistics
import sys
from pathlib import Path

import numpy as np

import r2dpjax as r2
from benchmarks.speed.harness import Row, once, problems


def _peak_gigabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would include the parent's peak
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def _sweeps(side: int) -> Row:
    epsilon, gamma = problems(side)

    def timed(rows: int) -> tuple[int, float]:
        grid, seconds = once(lambda: r2.sweep(r2.Usefulness, epsilon[:rows], gamma=gamma))
        return int(np.sum(~grid.success)), seconds

    first = timed(side // 10)[1]
    runs = [(timed(side // 10), timed(side)) for _ in range(7)]
    small, large = (statistics.median(run[size][1] for run in runs) for size in (0, 1))
    peak = _peak_gigabytes()
    quality = {"time ratio": large / small, "peak GB": peak, "failed": runs[0][1][0]}
    work, baseline = f"Sweep of {side**2:,} problems", f"a sweep of {side**2 // 10:,}"
    met = large <= 11 * small and peak <= 1.5
    return Row(work, large, first - small, baseline, small, quality, "≤ 11× the time, 1.5 GB", met)


def run(quick: bool) -> list[Row]:
    """Use a process of its own, so that the peak memory is the sweep's."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return [pool.submit(_sweeps, 100 if quick else 1000).result()]
