"""The best of all noise under Rényi DP, beside CVXPY with Clarabel; and the release of counts."""

import contextlib
import math
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import opendp.prelude as dp
from scipy import sparse

import r2dpjax as r2
from benchmarks.speed.harness import Row, in_own_process, measure, once

_GOALS = {"integer": 1e-6, "any": 1e-3}
_ANSWERED = cp.OPTIMAL, cp.OPTIMAL_INACCURATE
_DEVIATIONS = {"integer": (1.0, 50.0), "any": (0.5, 10.0)}


def _problems(count: int, noise: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return orders, values of ε, and about the standard deviations that these allow."""
    low, high = np.log([(1.5, 32.0), _DEVIATIONS[noise]]).T
    order, deviation = np.exp(np.random.default_rng(0).uniform(low, high, (count, 2))).T
    return order, np.minimum(order / (2 * deviation**2), math.sqrt(2) / deviation), deviation


def _clarabel(order: float, epsilon: float, deviation: float, noise: str) -> float:
    """Return the least mean square by power cones, or NaN, on the least grid that could do."""
    cells = 1 if noise == "integer" else math.ceil(19 / deviation)
    widths = 6 + (10 if noise == "integer" else 5) * order / (order + 3 * deviation)
    length = math.ceil(cells * (widths * deviation + 2))
    shift, outer = (x.ravel() for x in np.mgrid[1 : cells + 1, :length])
    shift, outer = (x[abs(outer - shift) < outer] for x in (shift, outer))
    p, copies = cp.Variable(length, nonneg=True), np.minimum(np.arange(1, length + 1), 2)
    inner = abs(outer - shift)
    a, b = p[np.append(inner, outer)], p[np.append(outer, inner)]
    power = cp.Variable(a.size)  # at least a^order · b^(1 - order)
    totals = sparse.coo_array((np.ones(a.size), (np.tile(shift - 1, 2), np.arange(a.size))))
    constraints = [
        cp.PowCone3D(power, b, a, 1 / order),
        totals @ (power - a) <= math.expm1((order - 1) * epsilon),
        copies @ p == 1,
    ]
    squares = (np.arange(length) ** 2 + (noise == "any") / 12) / (cells * deviation) ** 2
    problem = cp.Problem(cp.Minimize((copies * squares) @ p), constraints)
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
        problem.solve(cp.CLARABEL)
    return problem.value * deviation**2 if problem.status in _ANSWERED else math.nan


def _throughput(count: int, timed: int, noise: Any, ratio: int) -> Row:
    problems = order, epsilon, _ = _problems(count, noise)
    ours = measure(lambda: r2.optimize(r2.Lp(2), epsilon, order=order, noise=noise), repeats=3)
    rows = np.array(problems).T[:timed].tolist()
    theirs, seconds = once(lambda: np.array([_clarabel(a, e, d, noise) for a, e, d in rows]))
    gap, distance = ours.result.gap, np.abs(theirs / ours.result.value[:timed] ** 2 - 1)
    quality = {"largest gap": gap.max(), "ours failed": (~(gap <= _GOALS[noise])).mean()}
    quality |= {"theirs failed": np.isnan(theirs).mean(), "or 1% off": (distance > 0.01).mean()}
    work = f"Best of all {'integer' if noise == 'integer' else 'real'} noise, {count} problems"
    baseline = "CVXPY with Clarabel" + f", scaled from {timed}" * (timed < count)
    row = Row(work, *ours[1:], baseline, seconds * count / timed, quality)
    return row.at_least(ratio, good=not quality["ours failed"])


def _first_answer(noise: Any) -> float:
    optimize, metric = r2.optimize, r2.Lp(2)  # imported before the clock starts
    guarantee = {} if noise is None else {"order": 2.0, "noise": noise}
    return once(lambda: optimize(metric, 0.5, **guarantee))[1]


def _first_answers() -> list[Row]:
    direct = in_own_process(_first_answer, None)
    times = {noise: in_own_process(_first_answer, noise) for noise in _GOALS}
    return [
        Row(f'First answer, noise="{x}"', t, 0.0, "the direct solver's", direct, {}).at_least(0.2)
        for x, t in times.items()
    ]


def _release(count: int) -> Row:
    change = r2.VectorSensitivity(l0=1, linf=1)
    noise = r2.IntegerFreeForm(-(np.arange(200.0) ** 1.5) / 30, 0.7, change)
    counts = np.random.default_rng(0).poisson(100, count)
    ours = measure(lambda: r2.release(noise, counts), repeats=3)
    dp.enable_features("contrib")
    space = dp.vector_domain(dp.atom_domain(T="i64")), dp.l1_distance(T="i64")
    laplace = dp.m.make_laplace(*space, scale=7.0)
    theirs = measure(lambda: laplace(counts), repeats=1)
    quality = {"rms error": np.std(ours.result - counts), "designed": r2.Lp(2)(noise)}
    work, baseline = f"Secure release of {count:,} counts", "OpenDP's discrete Laplace"
    return Row(work, *ours[1:], baseline, theirs.seconds, quality).at_least(1)


def run(quick: bool) -> list[Row]:
    """Measure batches of integer and of real problems, first answers, and a release."""
    if quick:
        return [_throughput(2, 2, "integer", 100), _release(1000)]
    batches = [_throughput(256, 256, "integer", 100), _throughput(256, 24, "any", 20)]
    return [*batches, *_first_answers(), _release(10**6)]
