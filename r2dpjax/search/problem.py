"""A search's arguments: checked, broadcast and laid out along one axis."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from r2dpjax.mechanisms import Laplace, VectorSensitivity
from r2dpjax.mechanisms.sensitivity import as_sensitivity
from r2dpjax.metrics.base import Data, Metric, as_metric
from r2dpjax.numerics.checks import Interval, Rule, as_real, validate
from r2dpjax.numerics.kernels import trusted, widen
from r2dpjax.numerics.precision import Real
from r2dpjax.numerics.tracing import array_module, is_traced
from r2dpjax.numerics.types import Shape
from r2dpjax.search.guarantees import Approximate, Guarantee, Pure, Renyi

EPSILON = Interval(1e-6, 100, "[]")
SENSITIVITY = Interval(1e-12, 1e12, "[]")
COMPOSITIONS = Interval(1, 1e9, "[]")
DELTA = Interval(0, 1)
ORDER = Interval(1, math.inf, "[]")


class Problem(eqx.Module):
    """What to optimize, for which query, under which guarantee."""

    metric: Metric
    sensitivity: Any
    guarantee: Guarantee
    valid: Real = True


class Batch(NamedTuple):
    """Many problems: the leaves that vary, along a first axis, and those that are shared."""

    cases: Problem
    shared: Problem
    shape: Shape


def make_problem(
    metric: Any,
    epsilon: Real,
    sensitivity: Any,
    delta: Real = 0.0,
    order: Real = None,
    compositions: Real = 1,
    method: str = "best",
) -> Problem:
    """Check the arguments. A concrete bad one raises, and a traced one clears ``valid``."""
    if method not in ("best", "renyi"):
        raise ValueError(f'method must be "best" or "renyi", got {method!r}')
    sensitivity = as_sensitivity(sensitivity)
    epsilon, delta = as_real("epsilon", epsilon), as_real("delta", delta)
    count = as_real("compositions", compositions)
    guarantee: Guarantee = Pure(epsilon, count)
    relaxed = is_traced(delta) or np.any(delta != 0)
    if order is not None:
        if relaxed:
            raise ValueError("give order for Rényi DP or delta for (ε, δ)-DP, but not both")
        guarantee = Renyi(epsilon, count, as_real("order", order))
    elif relaxed:
        once = method == "best" and not is_traced(count) and np.all(count == 1)
        scalar = not isinstance(sensitivity, VectorSensitivity)
        guarantee = Approximate(epsilon, count, delta, one_use=bool(once and scalar))
    return checked(Problem(widen(as_metric(metric)), sensitivity, guarantee))


def checked(problem: Problem) -> Problem:
    """Enforce the limits of a search."""
    guarantee, sensitivity = problem.guarantee, problem.sensitivity
    count = guarantee.compositions
    limits = [("epsilon", guarantee.epsilon, EPSILON), ("compositions", count, COMPOSITIONS)]
    if isinstance(sensitivity, VectorSensitivity):
        xp = array_module(sensitivity)
        sensitivity = xp.minimum(sensitivity.linf, sensitivity.l1)
    limits.append(("sensitivity", sensitivity, SENSITIVITY))
    if isinstance(guarantee, Renyi):
        limits.append(("order", guarantee.order, ORDER))
    if isinstance(guarantee, Approximate):
        limits.append(("delta", guarantee.delta, DELTA))
    rules = [Rule(name, x, allowed.contains(x), allowed) for name, x, allowed in limits]
    rules.append(Rule("compositions", count, count == count.round(), "a whole number"))
    valid = problem.valid & validate(problem)
    for rule in rules:
        valid = valid & rule.enforce()
    return Problem(problem.metric, problem.sensitivity, guarantee, valid)


def flatten(problem: Problem) -> Batch:
    """Broadcast a problem's arrays together, and flatten them."""
    batched = _is_batch(problem.metric)

    def varies(leaf: Any) -> bool:
        # A metric whose value is a single number holds any array of its own as data.
        return eqx.is_inexact_array(leaf) and (leaf.ndim == 0 or batched)

    mask = jax.tree.map(lambda _: True, problem)
    of_metric = jax.tree.map(varies, problem.metric, is_leaf=lambda x: isinstance(x, Data))
    mask = Problem(of_metric, mask.sensitivity, mask.guarantee)
    cases, shared = eqx.partition(problem, mask)
    shapes = sorted({np.shape(leaf) for leaf in jax.tree.leaves(cases)})
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"epsilon, sensitivity and the metric's parameters must broadcast, got shapes {shapes}"
            ". For every combination of their values, use r2.sweep."
        ) from None
    xp = array_module(cases)
    return Batch(jax.tree.map(lambda x: xp.broadcast_to(x, shape).ravel(), cases), shared, shape)


def _is_batch(metric: Metric) -> bool:
    """Say whether the metric gives an array of values for a single mechanism."""
    declared = (field for field in dataclasses.fields(metric) if "allowed" in field.metadata)
    if any(np.ndim(getattr(metric, field.name)) for field in declared):
        return True
    if all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(metric)):
        return False
    with trusted():
        return eqx.filter_eval_shape(lambda metric: metric(Laplace(1.0)), metric).shape != ()
