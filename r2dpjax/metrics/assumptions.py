"""What may be assumed of a metric's loss, and so what a certificate may rest on.

A statement about a loss is never inherited: it is void in a subclass that replaces a method
that it was about.
"""

import inspect

from jax import Array

from r2dpjax.metrics.base import (
    LevelMetric,
    LossKind,
    LossMetric,
    Metric,
    TwoBasinMetric,
    definition_depth,
)

_STATEMENTS = {"monotone", "stated_loss_kind"}
_DEFINING = (
    "__call__",
    "evaluate",
    "maximize",
    "log_expected_loss",
    "value_at_log_loss",
    "rate_at_slope",
    "loss_at",
    "log_level",
)


def has_two_basins(metric: Metric) -> bool:
    """Say whether the proof that the Lagrangian has at most two local minima covers a metric."""
    return isinstance(metric, TwoBasinMetric) and _is_unchanged(type(metric), TwoBasinMetric)


def known_loss_kind(metric: Metric) -> LossKind:
    """Return what is proved of a metric's loss, or stated by its user and still in force."""
    kind = type(metric)
    if has_two_basins(metric):
        return LossKind.MONOTONE
    if isinstance(metric, LevelMetric):
        proved = _is_unchanged(kind, LevelMetric) and has_two_basins(metric.loss_at(1.0))
        return LossKind.MONOTONE if proved else LossKind.UNKNOWN
    if isinstance(metric, LossMetric):
        author = next(base for base in kind.__mro__ if _STATEMENTS & vars(base).keys())
        if _is_unchanged(kind, author):
            return metric.stated_loss_kind()
    return LossKind.UNKNOWN


def known_chord_excess(metric: LossMetric, low: Array, high: Array) -> Array | None:
    """Return the metric's `log_chord_excess`, unless that was written for another loss."""
    stated, loss = (
        definition_depth(type(metric), x) for x in ("log_chord_excess", "log_expected_loss")
    )
    return metric.log_chord_excess(low, high) if stated <= loss else None


def is_function_of_loss(metric: Metric) -> bool:
    """Say whether a metric's value follows from an expected loss, which is linear in the law."""
    if not isinstance(metric, LossMetric | LevelMetric):
        return False
    kind = type(metric)
    value = definition_depth(kind, "evaluate", "__call__")
    return value >= definition_depth(kind, "log_expected_loss", "loss_at")


def _is_unchanged(kind: type, author: type) -> bool:
    """Compare a class with its first concrete ancestor under the one that made a statement."""
    lineage = (base for base in reversed(kind.__mro__) if issubclass(base, author))
    original = next(base for base in lineage if not inspect.isabstract(base))
    return kind is original or all(
        inspect.getattr_static(kind, name, None) is inspect.getattr_static(original, name, None)
        for name in _DEFINING
    )
