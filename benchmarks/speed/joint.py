"""Joint noise: its calibration beside SciPy, and its release beside independent noise."""

import functools
import itertools
import math
import statistics
from collections.abc import Callable

import numpy as np
from scipy import integrate, optimize

import r2dpjax as r2
from benchmarks.speed.harness import Row, measure, once

BALL = r2.L2Sensitivity(1.0)


def _delta(loss: float, epsilon: float, dimension: int) -> float:
    """Integrate over the sum s and the difference t of the distances to the two centres."""
    power, rate = (dimension - 3) / 2, loss / 2
    peak = (dimension / 2 + math.hypot(dimension / 2, rate)) / rate

    def integral(function: Callable[[float], float], *edges: float) -> float:
        parts = itertools.pairwise(edges)
        return sum(integrate.quad(function, *x, epsabs=0, epsrel=1e-8)[0] for x in parts)

    def of_sum(s: float) -> float:
        return math.exp(power * math.log((s * s - 1) / (peak * peak - 1)) - rate * (s - peak))

    ends = 1, peak, math.inf
    mean_square = integral(lambda s: s * s * of_sum(s), *ends) / integral(of_sum, *ends)

    def density(t: float) -> float:
        return (1 - t * t) ** power * math.exp(rate * t) * (mean_square - t * t)

    excess = integral(lambda t: -density(t) * math.expm1(epsilon - loss * t), epsilon / loss, 1)
    return excess / integral(density, -1, 1)


def _scipy_calibration(epsilon: float, delta: float, dimension: int) -> float:
    def excess(loss: float) -> float:
        return math.log(_delta(loss, epsilon, dimension) / delta) if loss > epsilon else -1e3

    return optimize.brentq(excess, epsilon, epsilon * (1 + math.sqrt(dimension)), rtol=1e-9)


def _calibration(count: int) -> Row:
    rng = np.random.default_rng(0)
    epsilon, delta = 10 ** rng.uniform(-1, 1, count), 10 ** rng.uniform(-8, -3, count)
    dimension = np.rint(10 ** rng.uniform(math.log10(3), 2, count))
    ours = measure(lambda: r2.calibrate(r2.KNorm(epsilon, BALL, dimension), epsilon, delta).epsilon)
    cases = zip(epsilon.tolist(), delta.tolist(), map(int, dimension), strict=True)
    theirs, seconds = once(lambda: [_scipy_calibration(*case) for case in cases])
    error = np.abs(ours.result / np.array(theirs) - 1).max()
    work = f"Calibrate Euclidean K-norm noise for {count:,} (ε, δ, d)"
    row = Row(work, *ours[1:], "SciPy quad and brentq", seconds, {"largest difference": error})
    return row.at_least(100, good=error < 1e-6)


def _release(count: int) -> Row:
    """Time the slowest of the four kinds, in calls that alternate with Laplace noise's."""
    cube, values = r2.VectorSensitivity(count, 1.0), np.random.default_rng(0).normal(size=count)
    joint = [kind(1.0, x, count) for kind in (r2.KNorm, r2.JointStaircase) for x in (BALL, cube)]
    works = [functools.partial(r2.release, x, values) for x in (r2.Laplace(1.0, cube), *joint)]
    times = np.array([[once(work)[1] for work in works] for _ in range(6)])
    laplace, *ours = map(statistics.median, times[1:].T)
    quality = {"quickest kind's time over Laplace's": min(ours) / laplace}
    work = f"Secure release of {count:,} entries with joint noise, the slowest kind"
    row = Row(work, max(ours), 0.0, "independent Laplace noise", laplace, quality)
    row.target, row.met = "≥ 1/3×", bool(row.ratio >= 1 / 3)
    return row


def run(quick: bool) -> list[Row]:
    """Both calibrations solve the same problems, and both releases get the same floats."""
    return [_calibration(4 if quick else 1024), _release(100 if quick else 10**4)]
