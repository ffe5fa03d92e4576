"""How a sweep's time and memory grow."""

import statistics

import numpy as np

import r2dpjax as r2
from benchmarks.speed.harness import Row, in_own_process, once, peak_gigabytes
from benchmarks.speed.jobs import problems


def _sweeps(side: int) -> Row:
    epsilon, gamma = problems(side)

    def timed(rows: int) -> tuple[int, float]:
        grid, seconds = once(lambda: r2.sweep(r2.Usefulness, epsilon[:rows], gamma=gamma))
        return int(np.sum(~grid.success)), seconds

    first = timed(side // 10)[1]
    runs = [(timed(side // 10), timed(side)) for _ in range(7)]
    small, large = (statistics.median(run[size][1] for run in runs) for size in (0, 1))
    peak = peak_gigabytes()
    quality = {"time ratio": large / small, "peak GB": peak, "failed": runs[0][1][0]}
    work, baseline = f"Sweep of {side**2:,} problems", f"a sweep of {side**2 // 10:,}"
    met = large <= 11 * small and peak <= 1.5
    return Row(work, large, first - small, baseline, small, quality, "≤ 11× the time, 1.5 GB", met)


def run(quick: bool) -> list[Row]:
    """Use a process of its own, so that the peak memory is the sweep's."""
    return [in_own_process(_sweeps, 100 if quick else 1000)]
