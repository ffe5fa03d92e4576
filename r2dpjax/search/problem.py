"""A search's arguments: checked, broadcast and laid out along one axis."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax import Array

from r2dpjax.mechanisms import L2Sensitivity, Laplace, Mechanism, VectorSensitivity
from r2dpjax.mechanisms.integer import whole_rules
from r2dpjax.mechanisms.joint.base import dimension_rules
from r2dpjax.mechanisms.sensitivity import (
    Sensitivity,
    SensitivityLike,
    as_sensitivity,
    largest_step,
)
from r2dpjax.metrics.assumptions import is_function_of_loss
from r2dpjax.metrics.base import Data, Metric, as_metric
from r2dpjax.runtime.checks import POSITIVE, Interval, Rule, as_real, validate, whole_rule
from r2dpjax.runtime.kernels import trusted, widen
from r2dpjax.runtime.tracing import (
    array_module,
    is_concrete,
    is_known,
    is_traced,
    under_transformation,
)
from r2dpjax.runtime.types import ArrayLike, Shape
from r2dpjax.search.guarantees import Approximate, Guarantee, Pure, Renyi

EPSILON = Interval(1e-6, 100, "[]")
SENSITIVITY = Interval(1e-12, 1e12, "[]")
COMPOSITIONS = Interval(1, 1e9, "[]")
DELTA = Interval(0, 1)
ORDER = Interval(1, math.inf, "[]")

MetricLike: TypeAlias = Metric | Callable[[Mechanism], Array]


class Problem(eqx.Module):
    """What to optimize, for which query, under which guarantee.

    ``valid`` is false where a traced argument is out of range, and on the padding of a chunk.
    """

    metric: Metric
    sensitivity: Sensitivity
    guarantee: Guarantee
    valid: Array = eqx.field(default=True)
    max_rms: Array | None = None  # a cap on the root mean square of the noise
    dimension: Array | None = None  # for joint noise, whose sensitivity may be Euclidean


class Batch(NamedTuple):
    """Many problems: the leaves that vary, along a first axis, and those that are shared."""

    cases: Problem
    shared: Problem
    shape: Shape


def make_problem(
    metric: MetricLike,
    epsilon: ArrayLike,
    sensitivity: SensitivityLike | L2Sensitivity,
    delta: ArrayLike = 0.0,
    order: ArrayLike | None = None,
    compositions: ArrayLike = 1,
    method: str = "best",
    *,
    integer: bool = False,
    max_rms: ArrayLike | None = None,
    dimension: ArrayLike | None = None,
) -> Problem:
    """Check the arguments. A concrete bad one raises, and a traced one clears ``valid``."""
    if method not in ("best", "renyi"):
        raise ValueError(f'method must be "best" or "renyi", got {method!r}')
    size = None if dimension is None else as_real("dimension", dimension)
    change: Any = sensitivity
    if size is None or not isinstance(change, L2Sensitivity):
        change = as_sensitivity(change)
    target, probability = as_real("epsilon", epsilon), as_real("delta", delta)
    count = as_real("compositions", compositions)
    guarantee: Guarantee = Pure(target, count)
    relaxed = is_traced(probability) or np.any(probability != 0)
    if order is not None:
        if relaxed:
            raise ValueError("give order for Rényi DP or delta for (ε, δ)-DP, but not both")
        guarantee = Renyi(target, count, as_real("order", order))
    elif relaxed:
        once = method == "best" and not is_traced(count) and np.all(count == 1)
        single = not isinstance(change, VectorSensitivity) or is_known(change.l0, 1)
        single = single or size is not None
        guarantee = Approximate(target, count, probability, one_use=bool(once and single))
    cap = None if max_rms is None else as_real("max_rms", max_rms)
    problem = Problem(widen(as_metric(metric)), change, guarantee, max_rms=cap, dimension=size)
    return _checked(problem, integer)


def features(problem: Problem, *, integer: bool = False, family: bool = False) -> set[str]:
    """Return what a problem has of the things that a row of a comparison may need."""
    l0 = getattr(problem.sensitivity, "l0", 1.0)
    has = {
        "delta": isinstance(problem.guarantee, Approximate),
        "order": isinstance(problem.guarantee, Renyi),
        "family": family,
        "l0": is_traced(l0) or np.all(l0 < np.inf),
        "loss": is_function_of_loss(problem.metric),
        "dimension": problem.dimension is not None,
        "integer" if integer else "real": True,
    }
    return {name for name in has if has[name]}


def _checked(problem: Problem, integer: bool) -> Problem:
    """Enforce the limits of a search."""
    guarantee, sensitivity = problem.guarantee, problem.sensitivity
    count = guarantee.compositions
    limits = [("epsilon", guarantee.epsilon, EPSILON), ("compositions", count, COMPOSITIONS)]
    limits.append(("sensitivity", largest_step(sensitivity), SENSITIVITY))
    if isinstance(guarantee, Renyi):
        limits.append(("order", guarantee.order, ORDER))
    if isinstance(guarantee, Approximate):
        limits.append(("delta", guarantee.delta, DELTA))
    if problem.max_rms is not None:
        limits.append(("max_rms", problem.max_rms, POSITIVE))
    rules = [Rule(name, x, allowed.contains(x), allowed) for name, x, allowed in limits]
    rules.append(whole_rule("compositions", count))
    rules += whole_rules(sensitivity) if integer else []
    if problem.dimension is not None:
        rules += dimension_rules(sensitivity, problem.dimension)
    valid = problem.valid & validate(problem)
    for rule in rules:
        valid = valid & rule.enforce()
    return dataclasses.replace(problem, valid=valid)


def flatten(problem: Problem, shape: Shape = ()) -> Batch:
    """Broadcast a problem's arrays together and against ``shape``, and flatten them."""
    batched = _is_batch(problem.metric)

    def varies(leaf: Array) -> bool:
        # A metric whose value is a single number holds any array of its own as data.
        return eqx.is_inexact_array(leaf) and (leaf.ndim == 0 or batched)

    mask = jax.tree.map(lambda _: True, problem)
    of_metric = jax.tree.map(varies, problem.metric, is_leaf=lambda x: isinstance(x, Data))
    mask = dataclasses.replace(mask, metric=of_metric)
    cases, shared = eqx.partition(problem, mask)
    shapes = sorted({shape, *map(np.shape, jax.tree.leaves(cases))})
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"epsilon, sensitivity and the metric's parameters must broadcast, got shapes {shapes}"
            ". For every combination of their values, use r2.sweep."
        ) from None
    xp = array_module(cases)
    return Batch(jax.tree.map(lambda x: xp.broadcast_to(x, shape).ravel(), cases), shared, shape)


def is_on_host(batch: Batch, *others: object) -> bool:
    """Say whether a batch's solution will be concrete. A user's function may hide a tracer."""
    hidden = under_transformation() and batch.shared.metric.closes_over_tracer()
    return not hidden and is_concrete(batch.cases, batch.shared, others)


def _is_batch(metric: Metric) -> bool:
    """Say whether the metric gives an array of values for a single mechanism."""
    declared = (field for field in dataclasses.fields(metric) if "allowed" in field.metadata)
    if any(np.ndim(getattr(metric, field.name)) for field in declared):
        return True
    if all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(metric)):
        return False
    with trusted():
        return eqx.filter_eval_shape(lambda metric: metric(Laplace(1.0)), metric).shape != ()
