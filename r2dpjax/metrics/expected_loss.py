"""The expectation of a user's own loss of the noise."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.mechanisms import Mechanism
from r2dpjax.mechanisms.base import PANEL_NODES
from r2dpjax.metrics.base import Data, LossMetric
from r2dpjax.numerics.breakpoints import find_breakpoints
from r2dpjax.numerics.checks import FINITE, Rule, as_real, check_type
from r2dpjax.numerics.precision import Real
from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.tracing import is_traced

# Panels after each breakpoint, in units of the noise's scale. Far in the tail, they hold all
# of a loss that starts there.
_AFTER = np.array([0.0, 2.0, 6.0, 14.0, 30.0])


class ExpectedLoss(LossMetric):
    """E[loss(noise)] for your own ``loss``, and inf where that diverges. Lower is better.

    ``loss`` is a JAX function of one number that is never negative. It need not be smooth,
    symmetric or monotone. Its jumps and kinks between 1e-15 and 1e15 are found for you. If it
    uses a traced value they cannot be, so list them as ``breakpoints``, or pass ``()``.

    >>> import jax.numpy as jnp, r2dpjax as r2
    >>> capped = ExpectedLoss(lambda x: jnp.minimum(abs(x), 1.0))
    >>> print(capped(r2.Laplace(1.0)).round(9))  # 1 - 1/e
    0.632120559
    """

    loss: Callable[[Array], Real]
    breakpoints: Data

    def __init__(self, loss: Callable[[Array], Real], breakpoints: Any = None) -> None:
        check_type("loss", loss, Callable, "a function of the noise such as jnp.abs")  # type: ignore[arg-type]
        self.loss = loss
        if breakpoints is None:
            with jax.enable_x64(True), jax.ensure_compile_time_eval():
                breakpoints = find_breakpoints(functools.partial(_inspect, loss))
        self.breakpoints = Data(as_real("breakpoints", breakpoints).ravel())

    def rules(self) -> Iterator[Rule]:
        points = self.breakpoints.array
        yield Rule("breakpoints", points, FINITE.contains(points).all(), "finite")

    def log_expected_loss(self, mechanism: Mechanism) -> Array:
        rank = len(mechanism.batch_shape)
        scale = jax.lax.stop_gradient(mechanism.noise_scale())
        edges = leading(jnp.abs(self.breakpoints.array), rank + 1) + leading(_AFTER, rank) * scale
        edges = edges.reshape(len(edges) * len(_AFTER), *edges.shape[2:])
        x, weights, log_density = mechanism.quadrature_rule(edges)
        losses = _both_signs(self.loss, x).mean(0)
        # A loss may overflow where the density has underflowed.
        counts = (weights > 0) & (losses != 0) & ~(jnp.isinf(losses) & (log_density < -700))
        logs = jnp.where(counts, jnp.log(jnp.where(counts, losses, 1.0)) + log_density, -jnp.inf)
        top = jax.lax.stop_gradient((logs + jnp.log(weights)).max(0))
        terms = weights * jnp.exp(logs - jnp.where(jnp.isfinite(top), top, 0.0))
        # Beyond the last panel a heavy tail goes on as a geometric series, or diverges.
        before, last = terms[-2 * PANEL_NODES :].reshape(2, PANEL_NODES, *terms.shape[1:]).sum(1)
        heavy = last > 1e-30
        ratio = jnp.where(heavy, last, 0.0) / jnp.where(heavy, before, 1.0)
        total = top + jnp.log(terms.sum(0) + last * ratio / (1 - ratio))
        return jnp.where(jnp.isinf(top), top, jnp.where(ratio > 1 - 1e-11, jnp.inf, total))


def _both_signs(loss: Callable[[Array], Real], x: Real) -> Array:
    signed = jnp.stack([x, -x])
    values = jax.vmap(lambda x: jnp.asarray(loss(x), float))(signed.ravel())
    if values.ndim != 1:
        raise ValueError(f"loss must return one number for a number, got shape {values.shape[1:]}")
    return values.reshape(signed.shape)


def _inspect(loss: Callable[[Array], Real], x: np.ndarray) -> np.ndarray:
    values = _both_signs(loss, x)
    if is_traced(values):
        raise ValueError(
            "loss uses a traced value, so its jumps and kinks cannot be found. List them as "
            "breakpoints=[...], or pass breakpoints=() if it is smooth away from 0."
        )
    seen = np.asarray(values)
    allowed = seen >= 0
    if not allowed.all():
        side, *index = np.unravel_index(allowed.argmin(), seen.shape)
        raise ValueError(
            f"loss must be 0 or more everywhere, got {seen.flat[allowed.argmin()]:g} at "
            f"{(-1) ** side * x[tuple(index)]:g}. Adding a constant does not change the optimum."
        )
    return seen.mean(0)
