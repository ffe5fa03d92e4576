"""The classic mechanisms, each calibrated to a problem's guarantee."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.mechanisms import Gaussian, Laplace, Mechanism, Staircase
from r2dpjax.mechanisms.sensitivity import bounds
from r2dpjax.metrics import Metric
from r2dpjax.numerics.kernels import trusted
from r2dpjax.search.final_check import check
from r2dpjax.search.guarantees import Pure
from r2dpjax.search.problem import Problem
from r2dpjax.search.solution import Solution
from r2dpjax.search.two_rate.certificate import frozen

_GRID = np.linspace(0.0, 1.0, 33)
_ZOOMS = 10


def _calibrated(problem: Problem, make: Callable[[Array], Mechanism]) -> Mechanism:
    """Calibrate a mechanism whose parameter is its pure ε, if it has one."""
    guarantee = problem.guarantee
    share = guarantee.epsilon / guarantee.compositions
    if isinstance(guarantee, Pure):
        return make(share * jnp.where(guarantee.compositions == 1, 1.0, 1 - 1e-14))
    return make(guarantee.calibrate(make, share))


def laplace(problem: Problem) -> Mechanism:
    """Return the Laplace mechanism."""
    return _calibrated(problem, lambda epsilon: Laplace(epsilon, problem.sensitivity))


def gaussian(problem: Problem) -> Mechanism:
    """Return the Gaussian mechanism, which under (ε, δ) is the analytic one."""
    size = bounds(problem.sensitivity).l1
    return _calibrated(problem, lambda rate: Gaussian(size / rate, problem.sensitivity))


def staircase(problem: Problem, tuned_for: Metric | None = None) -> Mechanism:
    """Return the staircase whose step is best for a metric, by default the problem's own.

    The best step often sits on a kink, so the search zooms in on a grid and uses no derivative.
    """
    metric = problem.metric if tuned_for is None else tuned_for

    def make(problem: Problem, place: Array) -> Mechanism:
        step = jax.nn.sigmoid(jnp.sinh(place))  # from e^-60 to within 1e-7 of 1
        return _calibrated(problem, lambda epsilon: Staircase(epsilon, problem.sensitivity, step))

    def zoom(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        places = state[0] + (state[2] - state[0]) * _GRID
        losses = jax.vmap(lambda place: metric.search_objective(make(frozen(problem), place)))(
            places
        )
        best = jnp.nanargmin(losses)
        return tuple(places[jnp.clip(best + side, 0, len(_GRID) - 1)] for side in (-1, 0, 1))  # type: ignore[return-value]

    whole = jnp.array(-4.8), jnp.array(0.0), jnp.array(3.5)
    return make(problem, jax.lax.stop_gradient(jax.lax.fori_loop(0, _ZOOMS, zoom, whole)[1]))


@eqx.filter_jit
def solve_baseline(
    cases: Problem, shared: Problem, design: Callable[[Problem], Mechanism], key: Array
) -> Solution:
    """Design a classic mechanism for each problem, and check it like any other."""

    def one(case: Problem) -> Solution:
        problem = eqx.combine(case, shared)
        return check(problem, design(problem), None, jnp.ones((), bool), jax.random.split(key)[1])

    with trusted():
        return jax.lax.map(one, cases)
