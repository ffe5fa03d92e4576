"""Where a loss is unbounded, which no quadrature sees: at a pole, and past the range of float64."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.metrics.breakpoints import BATCH_SHAPE
from r2dpjax.runtime.tracing import is_traced

Loss = Callable[[Array], Array]
"""An elementwise function of the noise's magnitude."""

_GRID_STEP = 1 / 32
_GRID = np.exp(_GRID_STEP * np.arange(math.prod(BATCH_SHAPE)) - 40)  # up to 1e100
_STRIDE = 4
_LOG_OVERFLOW = 700.0

_STRAIGHT = 1e-6
"""A smaller second difference of log(loss) in log(x) is rounding, or a lower-order term."""

_WHOLE_POWER = 1e-3
"""A fitted power this near a whole number is taken as that: x · e^x grows as e^x does."""

_GROWTH_ROUNDING = 1e-11
"""The fitted growth is rounded up by this, so that a borderline integral counts as divergent."""

_NEAREST_SHARE, _NEAREST_TO_ZERO = 1e-10, 1e-30
"""How close a pole is approached. At this share of a breakpoint, a distance keeps six digits."""

_POLE_DISTANCES = np.array([1.0, 10.0, 100.0])
_POLE_RATIO = 9.99
"""1/distance grows tenfold at each of those steps. The rest allows for rounding of the distance."""


class Growth(NamedTuple):
    """The fit log(loss) = a + b · log(x) + c · x^r, at the last x where the loss is finite."""

    start: Array
    log_loss: Array
    linear: Array  # the rise in each stride that is due to b
    curved: Array  # c · start^r
    power: Array  # r

    def log_loss_at(self, x: Array) -> Array:
        """Continue the logarithm of the loss to x >= ``start``."""
        log_ratio = jnp.log(x) - jnp.log(self.start)
        linear = self.linear * log_ratio / (_STRIDE * _GRID_STEP)
        curved = self.curved * jnp.expm1(jnp.minimum(self.power * log_ratio, 600.0))
        return self.log_loss + (linear + curved) * (1 + _GROWTH_ROUNDING)


def log_of_infinite_loss(loss: Loss, x: Array, log_density: Array) -> Array:
    """Return what to take for log(loss) at those quadrature nodes where it came out as inf.

    A loss that has overflowed is continued by its `Growth`, so e^|x| diverges under a rate of 1
    and converges under 1.01. Any other inf is believed, unless it is the overflow of an
    intermediate result, as in log(cosh(x)), at a node whose density has underflowed.
    """
    x, log_density = jax.lax.stop_gradient((x, log_density))
    underflowed = log_density < -_LOG_OVERFLOW
    believed = jnp.where(underflowed & (x > _GRID[-1]), -jnp.inf, jnp.inf)
    with jax.ensure_compile_time_eval():
        values = jax.lax.stop_gradient(loss(jnp.asarray(_GRID)))
        if not is_traced(values) and not np.isinf(np.asarray(values)[-1]):
            return believed
        growth = _fit_growth(values)
        beyond = growth.start * math.exp(_GRID_STEP)
        overflowed = growth.log_loss_at(beyond) > _LOG_OVERFLOW
        intermediate = ~_has_finite_slope(loss, beyond)
    continued = jnp.isinf(values[-1]) & (x > growth.start)
    continued &= overflowed | (intermediate & underflowed)
    return jnp.where(continued, growth.log_loss_at(x), believed)


def has_pole(loss: Loss, breakpoints: Array) -> Array:
    """Say whether the loss grows like 1/distance, or faster, toward 0 or toward a breakpoint."""
    points = jnp.append(0.0, jnp.abs(jax.lax.stop_gradient(breakpoints)))
    sides = np.array([[1.0], [-1.0]])
    nearest = sides * jnp.where(points > 0, _NEAREST_SHARE * points, _NEAREST_TO_ZERO)
    near, middle, far = jax.lax.stop_gradient(
        loss(points + _POLE_DISTANCES[:, None, None] * nearest)
    )
    steep = (near - middle >= _POLE_RATIO * (middle - far)) & (middle > 2 * far)
    return (steep | ((points == 0) & jnp.isinf(near))).any()


def _fit_growth(values: Array) -> Growth:
    """Fit four points in geometric progression. Second differences leave only the last term."""
    last = jnp.where(jnp.isfinite(values), np.arange(len(_GRID)), 3 * _STRIDE).max()
    logs = jnp.log(values[last - _STRIDE * np.arange(4)])
    rises = -jnp.diff(logs)
    bend, earlier_bend = -jnp.diff(rises)
    bent = (bend > earlier_bend) & (earlier_bend > _STRAIGHT)
    stride = _STRIDE * _GRID_STEP
    power = jnp.where(bent, jnp.log(bend / earlier_bend) / stride, 1.0)
    whole = jnp.maximum(jnp.round(power), 1.0)
    power = jnp.where(jnp.abs(power - whole) < _WHOLE_POWER, whole, power)
    share = -jnp.expm1(-power * stride)
    curved = jnp.where(bent, bend / share**2, 0.0)
    return Growth(jnp.asarray(_GRID)[last], logs[0], rises[0] - curved * share, curved, power)


def _has_finite_slope(loss: Loss, x: Array) -> Array:
    """Tell an inf that the loss states, whose slope is finite, from one that an overflow made."""
    try:
        return jnp.isfinite(jax.jvp(loss, (x,), (jnp.ones_like(x),))[1])
    except (TypeError, ValueError, NotImplementedError):  # JAX cannot differentiate this loss
        return jnp.ones((), bool)
