"""Spend what the Rényi route left over, by calibrating again with the tightest accountant."""

import dataclasses
import functools
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from r2dpjax.mechanisms import Mechanism
from r2dpjax.metrics import Metric
from r2dpjax.numerics.host_roots import last_feasible_near
from r2dpjax.runtime.compilation import compiled
from r2dpjax.runtime.kernels import trusted
from r2dpjax.search.execution.chunks import solve_batch
from r2dpjax.search.execution.program import split_key
from r2dpjax.search.final_check import with_status
from r2dpjax.search.guarantees import Approximate, Draft, Guarantee
from r2dpjax.search.problem import Batch, Problem, is_on_host
from r2dpjax.search.solution import Solution, Status
from r2dpjax.search.solver import Solver

_CLOSE = 1e-5  # how near ε must come to its target, relatively: the accountant is no finer
_LONGEST_STEP = 4.0  # in log(factor); far too little noise is slow to compose
_REACH = 40.0  # in log(factor)


def needs_tightening(batch: Batch, method: str) -> bool:
    """Say whether the search's accountant is looser than the one that was asked for."""
    guarantee = batch.cases.guarantee
    if method == "renyi" or not isinstance(guarantee, Approximate) or guarantee.one_use:
        return False
    if not is_on_host(batch):
        raise TypeError(
            "a search ends on the host when it composes distributions, so it cannot be used under "
            'jit, grad or vmap. Pass method="renyi", which can, and r2.calibrate the result.'
        )
    return True


def solve_tightly(batch: Batch, solver: Solver, key: Array) -> Solution:
    """Solve by the Rényi route, and then scale each mechanism until it spends its target."""
    cases, shared, shape = batch
    draft = dataclasses.replace(cases, guarantee=Draft(**vars(cases.guarantee)))
    shared_draft = dataclasses.replace(shared, guarantee=Draft(**vars(shared.guarantee)))
    solution, rows = solve_batch(Batch(draft, shared_draft, shape), solver, key), []
    for row, index in enumerate(np.ndindex(shape)):
        problem = eqx.combine(jax.tree.map(lambda x, row=row: x[row], cases), shared)
        found = jax.device_get(solution[index])
        rows.append(_tighten_one(problem, solver, found, key) if found.success else found)
    if not rows:
        return solution
    return jax.tree.map(lambda *xs: np.reshape(xs, shape + np.shape(xs[0]))[()], *rows)


def _tighten_one(problem: Problem, solver: Solver, found: Solution, key: Array) -> Solution:
    """Calibrate a draft and its alternatives, and keep the best. The draft's ε may be too low."""
    candidates = [found.mechanism, *solver.refinements(problem, found.mechanism)]
    options: list[tuple[Mechanism, Any]]
    options = [x for mechanism in candidates for x in _calibrate(mechanism, problem.guarantee)]
    if not options:
        return jax.device_get(with_status(found, Status.NOT_CALIBRATED, found.success))
    scores = np.array([_scores(problem.metric, mechanism, key) for mechanism, _ in options])
    best = np.argmin(np.nan_to_num(scores[:, 0], nan=np.inf))
    mechanism, epsilon = options[best]
    return dataclasses.replace(found, mechanism=mechanism, value=scores[best, 1], epsilon=epsilon)


@compiled
def _scores(metric: Metric, mechanism: Mechanism, key: Array) -> tuple[Array, Array]:
    with trusted():
        return metric.search_objective(mechanism), metric.resampled(split_key(key).fresh)(mechanism)


def _calibrate(mechanism: Mechanism, guarantee: Guarantee) -> list[tuple[Mechanism, float]]:
    """Return the least noisy version that was seen to meet the guarantee, with its ε.

    The mechanism itself comes first if it meets it too, since a few metrics prefer more noise.
    """
    target = float(guarantee.epsilon)

    @functools.cache
    def trial(log_factor: float) -> tuple[Mechanism, float]:
        changed = mechanism.with_less_noise(math.exp(log_factor))
        return changed, guarantee.tightest_cost(changed, float(guarantee.compositions))

    def excess(log_factor: float) -> float:
        # This is positive exactly when the cost is over the target, as a ratio's log might not be.
        return math.log1p(max((trial(log_factor)[1] - target) / target, -0.999))

    log_factor = last_feasible_near(
        excess, 0.0, -_REACH, _REACH, _CLOSE, longest_step=_LONGEST_STEP, close_enough=_CLOSE
    )
    return [trial(x) for x in dict.fromkeys((0.0, log_factor)) if x == x and excess(x) <= 0]
