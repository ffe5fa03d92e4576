"""Weighted sums of expected losses."""

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from r2dpjax.mechanisms import Mechanism
from r2dpjax.metrics.assumptions import known_chord_excess, known_loss_kind
from r2dpjax.metrics.base import LossKind, LossMetric
from r2dpjax.numerics.special import log_mix
from r2dpjax.runtime.checks import NON_NEGATIVE, Rule, as_real, check_type
from r2dpjax.runtime.types import ArrayLike, Numeric


class WeightedLoss(LossMetric):
    """The sum of ``weights[i]`` times the loss of ``metrics[i]``. Lower is better.

    The loss of `Usefulness` is the chance of a miss, and that of `Lp` is E|noise|^p, with no
    root taken. The sum is again an expected loss, and its optimum is certified if that of
    each term is.

    Args:
        weights: A finite number for each metric, none negative and not all 0.
        metrics: One or more expected losses, each a `LossMetric`.

    Raises:
        ValueError: If the weights are out of range, or there is not one for each metric.
        TypeError: If a metric is not an expected loss.

    Examples:
        >>> import r2dpjax as r2
        >>> print(WeightedLoss([1.0, 0.5], [r2.Lp(1), r2.Lp(2)])(r2.Laplace(1.0)).round(9))
        2.0
    """

    weights: tuple[Array, ...]
    metrics: tuple[LossMetric, ...]

    def __init__(self, weights: Sequence[ArrayLike], metrics: Sequence[LossMetric]) -> None:
        self.weights = tuple(as_real("weights", weight) for weight in weights)
        self.metrics = tuple(metrics)
        for metric in self.metrics:
            check_type("each of metrics", metric, LossMetric, "an expected loss such as r2.Lp(1)")
        if not self.metrics or len(self.weights) != len(self.metrics):
            raise ValueError(
                "weights must hold one number for each of one or more metrics, got "
                f"{len(self.weights)} for {len(self.metrics)}"
            )

    def rules(self) -> Iterator[Rule]:
        for weight in self.weights:
            yield Rule("weights", weight, NON_NEGATIVE.contains(weight), f"each {NON_NEGATIVE}")
        total = sum(self.weights)
        yield Rule("weights", total, total > 0, "not all 0")

    def stated_loss_kind(self) -> LossKind:
        return max(super().stated_loss_kind(), min(map(known_loss_kind, self.metrics)))

    def is_even(self) -> bool:
        return all(metric.is_even() for metric in self.metrics)

    def largest_jump(self) -> tuple[Numeric, Numeric]:
        places, heights = jnp.array([metric.largest_jump() for metric in self.metrics]).T
        heights *= jnp.array(self.weights)
        return places[heights.argmax()], heights.max()

    def log_chord_excess(self, low: Array, high: Array) -> Array | None:
        logs = [known_chord_excess(metric, low, high) for metric in self.metrics]
        if any(x is None for x in logs):
            return None
        return logsumexp(jnp.array(logs), axis=0, b=jnp.array(self.weights)[:, None])

    def log_expected_loss(self, mechanism: Mechanism) -> Array:
        total = sum(self.weights)
        logs = [metric.log_expected_loss(mechanism) for metric in self.metrics]
        return jnp.log(total) + log_mix([weight / total for weight in self.weights], logs)
