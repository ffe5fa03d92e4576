"""Find the best noise."""

from collections.abc import Callable
from typing import Any

import jax
import optax
from jax import Array

from r2dpjax.mechanisms import Mechanism
from r2dpjax.metrics import Metric
from r2dpjax.numerics.precision import Real, float64
from r2dpjax.search.chunks import solve_batch
from r2dpjax.search.problem import flatten, pose
from r2dpjax.search.settings import Settings
from r2dpjax.search.solution import Solution


@float64
def optimize(
    metric: Metric | Callable[[Mechanism], Array],
    epsilon: Real,
    sensitivity: Any = 1.0,
    family: Any = None,
    *,
    delta: Real = 0.0,
    order: Real = None,
    compositions: Real = 1,
    noise: type[Mechanism] | None = None,
    restarts: int | None = None,
    steps: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    key: Array | None = None,
) -> Solution:
    """Find the law."""
    problem = pose(metric, epsilon, sensitivity, delta, order, compositions)
    settings = Settings.of(problem, family, noise, restarts, steps, optimizer)
    return solve_batch(flatten(problem), settings, jax.random.key(0) if key is None else key)
