"""Spend what the Rényi route left over, by calibrating again with the tightest accountant."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax import accounting
from r2dpjax.laws.linear_combination import scaled
from r2dpjax.mechanisms import Gaussian, Laplace, Mechanism, Staircase
from r2dpjax.numerics.tracing import is_traced
from r2dpjax.search.family.lagrangian import first_guess
from r2dpjax.search.guarantees import Approximate
from r2dpjax.search.problem import Problem, flatten
from r2dpjax.search.settings import Settings
from r2dpjax.search.solution import Solution

_CLOSE = 1e-5  # to the target, relatively; a privacy loss distribution is no finer


def can_tighten(problem: Problem, method: str) -> bool:
    """Say whether the search's accountant is looser than the one that was asked for."""
    guarantee = problem.guarantee
    if method == "renyi" or not isinstance(guarantee, Approximate) or guarantee.one_use:
        return False
    if is_traced(problem, jnp.zeros(()) + 0):
        raise TypeError(
            "the tightest composition runs on the host, so it cannot be used under jit, grad or "
            'vmap. Pass method="renyi", which can.'
        )
    return True


def tighten(
    problem: Problem, solution: Solution, key: Array, settings: Settings | None = None
) -> Solution:
    """Reduce each mechanism's noise until it spends its target.

    A constant rate is tried too if the family has one, since the ranking can change.
    """
    cases, shared, shape = flatten(problem)
    rows = []
    for row, index in enumerate(np.ndindex(shape)):
        one = eqx.combine(jax.tree.map(lambda x, row=row: x[row], cases), shared)
        found = jax.device_get(solution[index])
        rows.append(_tighten_one(one, found, key, settings) if found.success else found)
    if not rows:
        return solution
    return jax.tree.map(lambda *xs: np.reshape(xs, shape + np.shape(xs[0]))[()], *rows)


def _tighten_one(
    problem: Problem, found: Solution, key: Array, settings: Settings | None
) -> Solution:
    candidates = [found.mechanism]
    if settings and settings.family and (point := settings.family.laplace()) is not None:
        law = settings.family.build(tuple(point), first_guess(problem))
        candidates.append(settings.noise(law, problem.sensitivity))
    options = [(found.mechanism, found.epsilon)]
    options += filter(None, (_calibrate(m, problem.guarantee) for m in candidates))
    metric = problem.metric
    mechanism, epsilon = min(options, key=lambda option: float(metric.search_objective(option[0])))
    value = metric.resampled(jax.random.split(key)[1])(mechanism)
    return dataclasses.replace(found, mechanism=mechanism, value=value, epsilon=epsilon)


def _calibrate(mechanism: Mechanism, guarantee: Any) -> tuple[Mechanism, float] | None:
    """Return the least noisy version that was seen to meet the guarantee, with its ε."""
    best, low, high = None, -math.inf, math.inf
    log_factor, slope, last = 0.0, 1.0, None
    for _ in range(24):
        trial = _sharpened(mechanism, math.exp(log_factor))
        spent = float(accounting.epsilon(trial, guarantee.delta, guarantee.compositions))
        miss = math.log(max(spent / guarantee.epsilon, 1e-3)) + _CLOSE / 2
        if spent <= guarantee.epsilon:
            best, low = (trial, spent), log_factor
        else:
            high = log_factor
        if (best and abs(miss) <= _CLOSE / 2) or high - low < _CLOSE:
            break
        if last:
            slope = max((miss - last[1]) / (log_factor - last[0]), 0.05)
        last = log_factor, miss
        log_factor -= min(max(miss / slope, -4), 4)
        if not low < log_factor < high:
            log_factor = (low + high) / 2
    return best


def _sharpened(mechanism: Any, factor: float) -> Mechanism:
    """Return the mechanism with less noise by ``factor``."""
    if isinstance(mechanism, Gaussian):
        return dataclasses.replace(mechanism, sigma=mechanism.sigma / factor)
    if isinstance(mechanism, Laplace | Staircase):
        return dataclasses.replace(mechanism, epsilon=mechanism.epsilon * factor)
    return dataclasses.replace(mechanism, law=scaled(mechanism.law, factor))
