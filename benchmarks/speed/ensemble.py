"""The three-law ensemble, beside SciPy's SLSQP."""

import functools
import math

import numpy as np
from scipy import optimize, special

import r2dpjax as r2
from benchmarks.speed.harness import Row, measure, once
from benchmarks.speed.jobs import problems

FAMILY = (r2.Gamma, r2.Uniform, r2.TruncatedNormal)
RESTARTS = 8
# Gamma's shape and scale; the uniform's start and width; the normal's scale, start and width.
# These are logarithms. The last is the normal's mean, in deviations from its start.
_BOUNDS = [(-8, 6), (-8, 8), (-8, 4), (-8, 6), (-4, 5), (-8, 4), (-4, 6), (-20, 20)]
_LOG_ROOT = math.log(2 * math.pi) / 2


def _log_normal_mass(a: float, b: float) -> float:
    a, b = (-b, -a) if a > 0 else (a, b)
    top = special.log_ndtr(b)
    return top + math.log(-math.expm1(min(special.log_ndtr(a) - top, -1e-300)))


@functools.lru_cache(maxsize=64)  # SLSQP asks for the objective and constraint at the same points
def _loss_and_epsilon(x: tuple[float, ...], gamma: float) -> tuple[float, float]:
    """Use closed forms of K and K′, in scalar arithmetic."""
    shape, scale, start, width, sigma, low, span = map(math.exp, x[:7])
    alpha, beta, mu = -x[7], span / sigma - x[7], low + x[7] * sigma
    whole = _log_normal_mass(alpha, beta)

    def at(t: float) -> tuple[float, float]:
        a, b, z = alpha - sigma * t, beta - sigma * t, width * t
        mass = _log_normal_mass(a, b) if t else whole
        ends = [math.exp(min(-end * end / 2 - _LOG_ROOT - mass, 700)) for end in (a, b)]
        value = -shape * math.log1p(-scale * t) + (start + mu) * t + (sigma * t) ** 2 / 2
        value += mass - whole + (math.log(math.expm1(z) / z) if t else 0.0)
        slope = shape * scale / (1 - scale * t) + start + mu + sigma**2 * t
        slope += sigma * (ends[0] - ends[1]) + width * (-1 / math.expm1(-z) - 1 / z if t else 0.5)
        return value, max(slope, 1e-300)

    value, slope = at(-1.0)
    return at(-gamma)[0], math.log(at(0.0)[1] / slope) - value


def slsqp(epsilon: float, gamma: float) -> np.ndarray:
    """Return the best feasible parameters from several random starts."""
    rng, results = np.random.default_rng(1), []
    constraint = {"type": "ineq", "fun": lambda x: epsilon - _loss_and_epsilon(tuple(x), gamma)[1]}
    for _ in range(RESTARTS):
        start = rng.uniform(-1.5, 0.5, 8) + math.log(epsilon / 2) * np.array([0, *[1] * 6, 0])
        results.append(
            optimize.minimize(
                lambda x: _loss_and_epsilon(tuple(x), gamma)[0],
                start,
                method="SLSQP",
                bounds=_BOUNDS,
                constraints=constraint,
            )
        )
    return min(results, key=lambda r: (constraint["fun"](r.x) < -1e-5, r.fun)).x  # type: ignore[operator]


def _private_value(x: np.ndarray, epsilon: np.ndarray, gamma: np.ndarray) -> np.ndarray:
    """Scale the baseline's laws onto the constraint, untimed, and return their usefulness."""
    shape, scale, start, width, sigma, low, span = np.exp(x.T[:7])
    normal = r2.TruncatedNormal(low + x[:, 7] * sigma, sigma, low, low + span)
    laws = r2.Gamma(shape, scale), r2.Uniform(start, start + width), normal
    law = r2.LinearCombination([1.0, 1.0, 1.0], laws)
    safe, step = np.full(len(x), -8.0), 16.0
    for _ in range(45):
        step /= 2
        safe += step * np.asarray(r2.epsilon(r2.R2DP(law, np.exp(safe + step))) <= epsilon)
    return np.asarray(r2.Usefulness(gamma * np.exp(safe))(r2.R2DP(law)))


def run(quick: bool) -> list[Row]:
    """Solve the same problems both ways."""
    epsilon, gamma = problems(16 if quick else 1024)
    ours = measure(lambda: r2.optimize(r2.Usefulness(gamma), epsilon, family=FAMILY))
    found, seconds = once(lambda: np.array(list(map(slsqp, epsilon.tolist(), gamma.tolist()))))
    lead = ours.result.value - _private_value(found, epsilon, gamma)
    quality = {
        "largest shortfall": max(-lead.min(), 0.0),
        "share better by 1e-4": (lead > 1e-4).mean(),
        "failed": int((~ours.result.success).sum()),
    }
    work = f"Three-law ensemble, {len(epsilon):,} problems"
    row = Row(work, *ours[1:], f"SLSQP, {RESTARTS} restarts", seconds, quality)
    return [row.at_least(200, good=lead.min() >= -1e-4)]
