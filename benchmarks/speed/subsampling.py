"""Accounting and calibration for DP-SGD, beside dp_accounting.

Each row has a process of its own, so that its first call and its peak memory are a user's.
"""

import functools
from typing import Any

import dp_accounting
import jax
import numpy as np
from dp_accounting.pld import PLDAccountant

import r2dpjax as r2
from benchmarks.speed.harness import (
    Row,
    in_own_process,
    measure,
    once,
    peak_gigabytes,
    with_cpu_time,
)

_GRIDS = 1e-4 * 2.0 ** np.arange(6, -5, -1)
"""The baseline's discretizations, from coarse to fine. Its default is 1e-4."""

_EQUAL = 1e-4
"""Two values of ε count as equally accurate within this share."""


def _problems(count: int) -> np.ndarray:
    """Return σ, the sampling probability, the number of steps and δ of typical training runs."""
    low, high = np.log([[0.6, 1e-3, 1e2, 1e-8], [5, 1e-1, 1e5, 1e-5]])
    problems = np.exp(np.random.default_rng(0).uniform(low, high, (count, 4))).T.copy()
    problems[2] = problems[2].round()
    return problems


def _ours(sigma: Any, q: Any, steps: Any, delta: Any) -> jax.Array:
    return r2.epsilon(r2.Subsampled(r2.Gaussian(sigma), q), delta, steps)


def _event(sigma: float, q: float, steps: float) -> dp_accounting.DpEvent:
    step = dp_accounting.PoissonSampledDpEvent(q, dp_accounting.GaussianDpEvent(sigma))
    return dp_accounting.SelfComposedDpEvent(step, int(steps))


def _theirs(problem: np.ndarray, grid: float) -> tuple[float, float, float]:
    """Return dp_accounting's ε, its time and its CPU time."""
    accountant = PLDAccountant(value_discretization_interval=grid)
    return with_cpu_time(lambda: accountant.compose(_event(*problem[:3])).get_epsilon(problem[3]))


def _theirs_as_accurate(problem: np.ndarray, ours: float) -> tuple[float, float, float]:
    """Do the same on the coarsest grid that matches our ε. The search for it is not timed."""
    for grid in _GRIDS:
        epsilon, seconds, cpu_seconds = _theirs(problem, grid)
        if epsilon <= ours * (1 + _EQUAL):
            break
    return epsilon, seconds, cpu_seconds


def _batch(count: int) -> list[Row]:
    """Compare the total times, and then the CPU times, which is core for core.

    A few hard problems make up most of the baseline's total, so the median problem is given too.
    Our time for a problem is its even share of the batch, or that of a call for it alone.
    """
    problems = _problems(count)
    ours = measure(lambda: _ours(*problems), repeats=5)
    peak, rows = peak_gigabytes(), []
    wall, cpu = np.median([with_cpu_time(lambda: _ours(*problems))[1:] for _ in range(5)], axis=0)
    singles = [functools.partial(_ours, *problem) for problem in problems.T]
    singles[0]()  # in case it compiles
    alone = np.array([with_cpu_time(call)[2] for call in singles])
    baselines = {
        "as accurate": list(map(_theirs_as_accurate, problems.T, ours.result)),
        "default grid": [_theirs(problem, 1e-4) for problem in problems.T],
    }
    for name, answers in baselines.items():
        epsilon, seconds, their_cpu = np.array(answers).T
        excess = ours.result / epsilon - 1
        quality = {"ours over theirs, less 1: most": excess.max(), "least": excess.min()}
        quality |= {"median": np.median(excess), "peak GB": peak}
        quality |= {"our cores": cpu / wall, "their cores": their_cpu.sum() / seconds.sum()}
        work, baseline = f"ε of {count} DP-SGD runs", f"dp_accounting, {name}"
        row = Row(work, *ours[1:], baseline, seconds.sum(), quality)
        medians = {
            "median problem's ratio: in the batch": np.median(their_cpu) / (cpu / count),
            "called alone": np.median(their_cpu / alone),
        }
        work += ", core for core (CPU time)"
        rows += [
            row.at_least(30, good=excess.max() < 5e-3),
            Row(work, cpu, ours.compile_seconds, baseline, their_cpu.sum(), medians),
        ]
    return rows


def _calibration() -> Row:
    q, steps, epsilon, delta = 0.01, 10_000, 3.0, 1e-5
    step: Any = r2.Subsampled(r2.Gaussian(1.0), q)
    ours = measure(lambda: r2.calibrate(step, epsilon, delta, steps).mechanism.sigma)
    theirs, seconds = once(
        lambda: dp_accounting.calibrate_dp_mechanism(
            PLDAccountant, lambda sigma: _event(sigma, q, steps), epsilon, delta
        )
    )
    excess = ours.result / theirs - 1
    quality = {"σ": ours.result, "over theirs, less 1": excess}
    row = Row("One calibration of DP-SGD", *ours[1:], "calibrate_dp_mechanism", seconds, quality)
    return row.at_least(30, good=excess < _EQUAL)


def _traced(count: int, gradient: bool) -> Row:
    jax.config.update("jax_enable_x64", True)
    function = jax.jit(jax.vmap(jax.value_and_grad(_ours, (0, 1)) if gradient else _ours))
    problems = _problems(count)
    program, compiling = once(lambda: function.lower(*problems).compile())
    compiled = peak_gigabytes()
    _, seconds = once(lambda: program(*problems))
    peak = peak_gigabytes()
    _ours(*problems[:, :2])
    _, plain = once(lambda: _ours(*problems))
    work = f"ε{' and its gradient' * gradient} under jit and vmap, {count:,} DP-SGD runs"
    quality = {"peak GB": peak, "once compiled": compiled}
    return Row(work, seconds, compiling, "ε by a plain call", plain, quality, "≤ 1 GB", peak <= 1)


def run(quick: bool) -> list[Row]:
    """Measure a batch of values, one calibration, and the memory of large traced batches."""
    return [
        *in_own_process(_batch, 4 if quick else 128),
        in_own_process(_calibration),
        in_own_process(_traced, 16 if quick else 2048, False),
        *([] if quick else [in_own_process(_traced, 2048, True)]),
    ]
