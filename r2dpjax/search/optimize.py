"""Find the best noise."""

from collections.abc import Callable
from typing import Any

import jax
import optax
from jax import Array

from r2dpjax.mechanisms import Mechanism
from r2dpjax.metrics import Metric
from r2dpjax.numerics.precision import Real, float64
from r2dpjax.search.chunks import run_batch
from r2dpjax.search.problem import Problem, flatten, make_problem
from r2dpjax.search.settings import Settings
from r2dpjax.search.solution import Solution
from r2dpjax.search.solve import call_size, solve
from r2dpjax.search.tighten import can_tighten, tighten

AnyMetric = Metric | Callable[[Mechanism], Array]


@float64
def optimize(
    metric: AnyMetric,
    epsilon: Real,
    sensitivity: Any = 1.0,
    family: Any = None,
    *,
    delta: Real = 0.0,
    order: Real = None,
    compositions: Real = 1,
    method: str = "best",
    noise: type[Mechanism] | None = None,
    restarts: int | None = None,
    steps: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    key: Array | None = None,
) -> Solution:
    """Find the law of the rate that is best for a metric, within a privacy guarantee.

    Arrays among the numbers and the metric's parameters broadcast, and the solution takes their
    shape. It works under jit, grad and vmap. The direct solver's whole solution has derivatives
    of every order. With a family, the value has first derivatives by the envelope theorem, and
    the law's own derivatives hold its shape fixed.

    Args:
        metric: A metric, or any JAX function of a mechanism, which is minimized.
        epsilon: The target, in [1e-6, 100]. The mechanism's true cost never exceeds it.
        sensitivity: A number in [1e-12, 1e12], or a `VectorSensitivity`.
        family: A law class, or a tuple of them for their linear combination, to be searched by
            the augmented Lagrangian. With None, an expected loss under pure ε gets the best of
            all laws from the direct solver, and any other problem searches `TwoPoint`.
        delta: Above 0, the guarantee is (``epsilon``, ``delta``)-DP.
        order: If given, the guarantee is Rényi DP of this order, at most ``epsilon``.
        compositions: How many uses of the mechanism the guarantee covers.
        method: How uses are composed under a ``delta``, as in `epsilon`: ``"best"``, or
            ``"renyi"``, which is the one that works under jit, grad and vmap.
        noise: `R2DP`, the default, or `R2DPGaussian`.
        restarts: The number of starting points: by default two for each law, and at least six.
        steps: The most steps for one start: by default 400, or 1,000 with your ``optimizer``.
        optimizer: The inner optax optimizer. The default is a batched BFGS.
        key: For the starting points and for fresh samples. The default is a fixed key.

    >>> import r2dpjax as r2
    >>> s = optimize(r2.Usefulness(0.1), epsilon=5.0)
    >>> print(s.value.round(4), s.status.name, s.gap < 1e-8)
    0.6601 OPTIMAL True
    """
    problem = make_problem(metric, epsilon, sensitivity, delta, order, compositions, method)
    settings = Settings.of(problem, family, noise, restarts, steps, optimizer)
    key = as_key(key)
    tight = can_tighten(problem, method)
    solution = search(problem, settings, key)
    return tighten(problem, solution, key, settings) if tight else solution


def search(problem: Problem, settings: Settings, key: Array) -> Solution:
    """Solve a checked problem of any shape."""
    return run_batch(solve, flatten(problem), settings, key, call_size(problem, settings))


def as_key(key: Any) -> Array:
    """Return a typed JAX key, which by default is a fixed one."""
    if key is None:
        return jax.random.key(0)
    if getattr(key, "shape", None) == (2,) and key.dtype == "uint32":
        return jax.random.wrap_key_data(key)
    if not (isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}")
    return key
