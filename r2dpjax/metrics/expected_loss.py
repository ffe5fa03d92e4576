"""The expectation of a user's own loss of the noise."""

import functools
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.mechanisms import Mechanism
from r2dpjax.mechanisms.base import PANEL_NODES
from r2dpjax.metrics.base import Data, LossKind, LossMetric
from r2dpjax.metrics.breakpoints import find_breakpoints, find_fall
from r2dpjax.metrics.unbounded import has_pole, log_of_infinite_loss
from r2dpjax.numerics.quadrature import leading
from r2dpjax.runtime.checks import FINITE, Rule, as_real, check_type
from r2dpjax.runtime.tracing import is_traced
from r2dpjax.runtime.types import ArrayLike, Numeric

# Panels after each breakpoint, in units of the noise's scale. Far in the tail, they hold all
# of a loss that starts there.
_AFTER = np.array([0.0, 2.0, 6.0, 14.0, 30.0])

_SAME_POINT = 1e-9
"""A breakpoint that is found this near a listed one, relatively, is that one."""

_LEAST_JUMP = 1e-3
"""A loss that changes by this share across `_SAME_POINT` jumps there."""

_TAIL_ROUNDING = 1e-11
"""A tail that falls by less than this from one panel to the next is level, and so diverges. Each
panel is the exponential of a sum of logarithms in the hundreds."""

_NEGLIGIBLE_TAIL = 1e-30
"""A last panel with less than this share of the largest term is not continued as a series."""


class ExpectedLoss(LossMetric):
    """E[loss(noise)] for your own ``loss``, and inf where that diverges. Lower is better.

    The loss is searched for jumps and kinks, but no search can rule out a narrow dip. So the
    optimum is certified only if you give ``breakpoints`` or ``monotone``.

    Args:
        loss: A JAX function of one number that is never negative. It need not be smooth,
            symmetric or monotone.
        breakpoints: Every point but 0 where the loss has a jump, a kink or a pole, and both ends
            of any narrow peak or dip. ``()`` states that there are none. A loss that uses a
            traced value cannot be searched, so it needs them.
        monotone: States that loss(x) + loss(-x) never falls as |x| grows.

    Raises:
        ValueError: If the loss is seen to be negative, or to fall though stated ``monotone``, or
            if it cannot be searched and ``breakpoints`` is missing.
        TypeError: If ``loss`` is not callable, or ``monotone`` is not a boolean.

    Examples:
        >>> import jax.numpy as jnp, r2dpjax as r2
        >>> capped = ExpectedLoss(lambda x: jnp.minimum(abs(x), 1.0), monotone=True)
        >>> print(capped(r2.Laplace(1.0)).round(9))  # 1 - 1/e
        0.632120559
    """

    loss: Callable[[Array], Numeric]
    breakpoints: Data
    # With defaults, so that a pickle from version 0.1 opens.
    monotone: bool = eqx.field(static=True, default=False, kw_only=True)
    has_all_breakpoints: bool = eqx.field(static=True, default=False, kw_only=True)

    def __init__(
        self,
        loss: Callable[[Array], Numeric],
        breakpoints: ArrayLike | None = None,
        *,
        monotone: bool = False,
    ) -> None:
        check_type("loss", loss, Callable, "a function of the noise such as jnp.abs")  # type: ignore[arg-type]
        check_type("monotone", monotone, (bool, np.bool_), "True or False")
        self.loss, self.monotone = loss, bool(monotone)
        points: Array | np.ndarray
        on_host = functools.partial(_on_host, loss)
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            searchable = not is_traced(_both_signs(loss, np.ones(1)))
            if monotone and searchable and (fall := find_fall(on_host)):
                raise ValueError(
                    f"loss is not monotone: it falls between |x| = {fall[0]:g} and {fall[1]:g}. "
                    "List its jumps and kinks as breakpoints=[...] instead."
                )
            if breakpoints is not None:
                points, complete = as_real("breakpoints", breakpoints).ravel(), True
                if searchable and not is_traced(points):
                    points, complete = _completed(np.asarray(points), on_host)
            elif searchable:
                points, complete = find_breakpoints(on_host, wide=self.monotone), self.monotone
            else:
                raise ValueError(
                    "loss uses a traced value, so its jumps and kinks cannot be found. List them "
                    "as breakpoints=[...], or pass breakpoints=() if it is smooth away from 0."
                )
        self.breakpoints, self.has_all_breakpoints = Data(as_real("breakpoints", points)), complete

    def rules(self) -> Iterator[Rule]:
        points = self.breakpoints.array
        yield Rule("breakpoints", points, FINITE.contains(points).all(), "finite")

    def stated_loss_kind(self) -> LossKind:
        if not self.has_all_breakpoints:
            return LossKind.UNKNOWN
        return LossKind.MONOTONE if self.monotone else LossKind.RESOLVED

    def largest_jump(self) -> tuple[Numeric, Numeric]:
        places = jnp.append(jnp.abs(self.breakpoints.array), 0.0)
        before, after = (
            self._symmetric_loss(places * (1 + x)) for x in (-_SAME_POINT, _SAME_POINT)
        )
        heights = jnp.abs(after - before)
        heights = jnp.where((heights > _LEAST_JUMP * after) & (places > 0), heights, 0.0)
        return places[heights.argmax()], heights.max()

    def log_expected_loss(self, mechanism: Mechanism) -> Array:
        rank = len(mechanism.batch_shape)
        scale = jax.lax.stop_gradient(mechanism.noise_scale())
        edges = leading(jnp.abs(self.breakpoints.array), rank + 1) + leading(_AFTER, rank) * scale
        edges = edges.reshape(len(edges) * len(_AFTER), *edges.shape[2:])
        x, weights, log_density = mechanism.quadrature_rule(edges)
        losses = self._symmetric_loss(x)
        infinite, counts = jnp.isinf(losses), (weights > 0) & (losses != 0)
        log_losses = jnp.where(
            infinite,
            log_of_infinite_loss(self._symmetric_loss, x, log_density),
            jnp.log(jnp.where(counts & ~infinite, losses, 1.0)),
        )
        logs = jnp.where(counts & (log_density != -jnp.inf), log_losses + log_density, -jnp.inf)
        log_terms = jax.lax.stop_gradient(logs + jnp.log(weights))
        top = log_terms.max(0)
        terms = weights * jnp.exp(logs - jnp.where(jnp.isfinite(top), top, 0.0))
        # Beyond the last panel a heavy tail goes on as a geometric series, or diverges.
        before, last = terms[-2 * PANEL_NODES :].reshape(2, PANEL_NODES, *terms.shape[1:]).sum(1)
        heavy = last > _NEGLIGIBLE_TAIL
        ratio = jnp.where(heavy, last, 0.0) / jnp.where(heavy, before, 1.0)
        total = top + jnp.log(terms.sum(0) + last * ratio / (1 - ratio))
        # A tail of any weight diverges if a growing loss keeps it from falling.
        rise, growth = (y[-1] - y[-1 - PANEL_NODES] for y in (log_terms, log_losses))
        diverges = (ratio > 1 - _TAIL_ROUNDING) | (
            (rise > -_TAIL_ROUNDING) & (growth > _TAIL_ROUNDING)
        )
        diverges |= has_pole(self._symmetric_loss, self.breakpoints.array)
        return jnp.where(diverges, jnp.inf, jnp.where(jnp.isinf(top), top, total))

    def _symmetric_loss(self, x: Array) -> Array:
        return _both_signs(self.loss, x).mean(0)


def _both_signs(loss: Callable[[Array], Numeric], x: Array | np.ndarray) -> Array:
    signed = jnp.stack([x, -x])
    values = jax.vmap(lambda x: jnp.asarray(loss(x), float))(signed.ravel())
    if values.ndim != 1:
        raise ValueError(f"loss must return one number for a number, got shape {values.shape[1:]}")
    return values.reshape(signed.shape)


def _on_host(loss: Callable[[Array], Numeric], x: np.ndarray) -> np.ndarray:
    """Return the mean of loss(x) and loss(-x), having checked both."""
    seen = np.asarray(_both_signs(loss, x))
    # A sound formula may give inf/inf or 0/0 this far out, so NaN there is no error.
    allowed = (seen >= 0) | (np.isnan(seen) & ((x < 1e-16) | (x > 1e16)))
    if not allowed.all():
        side, *index = np.unravel_index(allowed.argmin(), seen.shape)
        raise ValueError(
            f"loss must be 0 or more everywhere, got {seen.flat[allowed.argmin()]:g} at "
            f"{(-1) ** side * x[tuple(index)]:g}. Adding a constant does not change the optimum."
        )
    return (seen / 2).sum(0)


def _completed(
    listed: np.ndarray, on_host: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, bool]:
    """Add the panel edges that a search finds, and say whether the loss is then resolved."""
    try:
        found = find_breakpoints(on_host, wide=True, known=np.abs(listed))
    except ValueError:  # too rough, or negative somewhere: usable, but nothing can be proved
        return listed, False
    distances = np.abs(found[:, None] - np.abs(listed))
    return np.append(listed, found[(distances > _SAME_POINT * found[:, None]).all(1)]), True
