"""The searches that a careful user would write with SciPy's SLSQP and vectorized NumPy.

Each has closed forms for the MGF and its slope, and no more nodes or samples than it needs.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import optimize, special

import r2dpjax as r2
from benchmarks.speed.jobs import COUNTS

RESTARTS = 6

_Measure: TypeAlias = Callable[[np.ndarray], tuple[float, float]]
"""Maps parameters to the objective and the privacy cost."""

# Gamma's shape and scale; the uniform's start and width; the normal's scale, start and width.
# These are logarithms. The last is the normal's mean, in deviations from its start.
_THREE_LAWS = [(-8, 6), (-8, 9), (-4, 4), (-8, 9), (-4, 9), (-4, 4), (-4, 9), (-20, 4)]
_TWO_RATES = [(-4, 4), (-8, 9), (-20, 10)]  # logs of the low rate, the gap, and its odds

_LOG_X = np.linspace(-25.0, 7.0, 81)
_X, _DX = np.exp(_LOG_X), np.exp(_LOG_X) * (_LOG_X[1] - _LOG_X[0])


def three_laws(x: np.ndarray) -> r2.Law:
    """Return the law that parameters along a first axis describe."""
    shape, scale, start, width, sigma, low, span = np.exp(x[:7])
    normal = r2.TruncatedNormal(low + x[7] * sigma, sigma, low, low + span)
    laws = r2.Gamma(shape, scale), r2.Uniform(start, start + width), normal
    return r2.LinearCombination([1.0, 1.0, 1.0], laws)


def two_rates(x: np.ndarray) -> r2.Law:
    """Return the law that parameters along a first axis describe."""
    return r2.TwoPoint(*_rates(x))


def _rates(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.exp(x[0]), np.exp(x[0]) * (1 + np.exp(x[1])), special.expit(x[2])


def _minimize(measure: _Measure, epsilon: float, bounds: list[tuple[int, int]]) -> np.ndarray:
    """Return the best feasible parameters from several random starts."""
    rng, results = np.random.default_rng(1), []
    # SLSQP asks for the objective and the constraint at the same points.
    cached = functools.lru_cache(maxsize=64)(lambda x: measure(np.array(x)))
    constraint = {"type": "ineq", "fun": lambda x: 1 - cached(tuple(x))[1] / epsilon}
    for _ in range(RESTARTS):
        start = rng.uniform(-1.5, 1.5, len(bounds))
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                lambda x: cached(tuple(x))[0],
                start,
                method="SLSQP",
                bounds=bounds,
                constraints=constraint,
            )
        results.append((not cached(tuple(found.x))[1] < epsilon * 1.001, found.fun, tuple(found.x)))
    return np.array(min(results)[2])


def _three_law_tail(x: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return K(-at) and K′(-at). The first point must be 0."""
    shape, scale, start, width, sigma, low, span = np.exp(x[:7])
    z, a, w = np.maximum(width * at, 1e-6), sigma * at - x[7], span / sigma
    end = np.exp(-w * (a + w / 2))
    mass = math.sqrt(math.pi / 2) * (
        special.erfcx(a / 2**0.5) - end * special.erfcx((a + w) / 2**0.5)
    )
    value = -shape * np.log1p(scale * at) - (start + low) * at
    value += np.log(-np.expm1(-z) / z * mass / mass[0])
    slope = shape * scale / (1 + scale * at) + start + low + width * (1 / z - 1 / np.expm1(z))
    return value, slope + sigma * np.clip((1 - end) / mass - a, 0, w)


def _three_laws_for(
    objective: Callable[[np.ndarray, np.ndarray], float],
) -> Callable[..., np.ndarray]:
    at = np.concatenate([[0.0, 1.0], _X])

    def measure(x: np.ndarray) -> tuple[float, float]:
        value, slope = _three_law_tail(x, at)
        return objective(value[2:], slope[2:]), np.log(slope[0] / slope[1]) - value[1]

    return lambda epsilon, _: _minimize(measure, epsilon, _THREE_LAWS)


def _log_rms(value: np.ndarray, _: np.ndarray) -> float:
    return np.log(2 * _X * np.exp(value) @ _DX) / 2


def _entropy(value: np.ndarray, slope: np.ndarray) -> float:
    return -(np.exp(value) * slope * (value + np.log(slope / 2))) @ _DX


def _density(x: np.ndarray, at: np.ndarray | float) -> np.ndarray:
    low, high, p = _rates(x)
    return np.logaddexp(np.log(p * low / 2) - low * at, np.log((1 - p) * high / 2) - high * at)


def _tail(x: np.ndarray, at: np.ndarray | float) -> np.ndarray:
    low, high, p = _rates(x)
    return np.logaddexp(np.log(p) - low * at, np.log1p(-p) - high * at)


def _renyi(epsilon: float, gamma: float) -> np.ndarray:
    """Maximize usefulness under Rényi DP of order 2."""
    inward = -np.expm1(-2 * _X) / 2
    own, other = np.append(_X, inward), np.append(1 + _X, 1 - inward)
    weights = np.append(_DX, _DX * np.exp(-2 * _X))

    def measure(x: np.ndarray) -> tuple[float, float]:
        p, q = _density(x, own), _density(x, other)
        divergence = np.log((np.exp(2 * p - q) + np.exp(2 * q - p)) @ weights)
        return -np.log(-_tail(x, gamma)), divergence

    return _minimize(measure, epsilon, _TWO_RATES)


def _sampled(distance: Callable[[np.ndarray], np.ndarray]) -> Callable[..., np.ndarray]:
    """Simulate with a Latin hypercube of the library's size, and a table of quantiles."""
    rng, draws = np.random.default_rng(2), 2**14 // len(COUNTS)
    strata = rng.permuted(np.tile(np.arange(draws), (len(COUNTS), 1)), axis=1)
    signed = (2 * (strata + rng.uniform(size=strata.shape)) / draws - 1).T
    levels = np.log(-np.log1p(-abs(signed)))
    order = np.argsort(levels, axis=None)  # NumPy interpolates sorted points much faster
    signs, levels, unsort = np.sign(signed), levels.ravel()[order], np.argsort(order)

    def measure(x: np.ndarray) -> tuple[float, float]:
        low, high, _ = _rates(x)
        grid = np.linspace(-np.log(high) - 13, 4 - np.log(low), 512)
        sizes = np.exp(np.interp(levels, np.log(-_tail(x, np.exp(grid))), grid))
        noisy = COUNTS + signs * sizes[unsort].reshape(signs.shape)
        return np.log(distance(noisy).mean()), float(_density(x, 0.0) - _density(x, 1.0))

    return lambda epsilon, _: _minimize(measure, epsilon, _TWO_RATES)


def _kl(noisy: np.ndarray) -> np.ndarray:
    p, q = (COUNTS + 0.5) / (COUNTS + 0.5).sum(), np.maximum(noisy, 0) + 0.5
    return p @ np.log(p) + np.log(q.sum(1)) - np.log(q) @ p


def _mallows(noisy: np.ndarray) -> np.ndarray:
    return abs(np.sort(noisy) - np.sort(COUNTS)).mean(1)


SEARCHES: dict[str, Callable[[float, float], np.ndarray]] = {
    "l2": _three_laws_for(_log_rms),
    "entropy": _three_laws_for(_entropy),
    "renyi": _renyi,
    "kl": _sampled(_kl),
    "mallows": _sampled(_mallows),
}
"""Each maps ε and γ to the best parameters found."""
