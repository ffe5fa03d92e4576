"""Minimize c + multiplier · g on each side of ε, for any loss.

c is a Laplace transform, so it is smooth in log v however rough the loss is. A grid finds the
basins, and the deepest few on each side are followed to their floors by the secant method. This is
a search and not a proof, which `lower_bound` supplies.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from r2dpjax.numerics.roots import find_root
from r2dpjax.search.two_rate.curve import LOG_RANGE_BELOW, QUADRATURE_ROUNDING, Curve, Rates

_Row: TypeAlias = Float[Array, " points"]

_POINTS = 384  # of the grid on each side of ε
_FOLLOWED = 3  # basins on each side

_RATE_TOLERANCE = 1e-13
"""In log v. A finer step would follow the rounding of the quadrature's slope."""


def _log_grids(epsilon: Scalar) -> Float[Array, "2 points"]:
    """Return sorted log-rates below and above ε, dense where g bends."""
    even = np.linspace(0.0, 1.0, _POINTS // 3 + 2)[1:-1]
    spread = np.linspace(0.0, 1.0, 2 * _POINTS // 3)
    centre = jnp.log(epsilon)
    low = jnp.concatenate([jnp.log(epsilon * even), centre - LOG_RANGE_BELOW * spread**2])
    high = jnp.concatenate([jnp.log(epsilon + 32 * even), centre + (epsilon + 50) * spread**1.5])
    return jnp.sort(jnp.stack([low, high]))


class Scan:
    """A global search that starts afresh for every multiplier."""

    rounds = 25
    rounding = QUADRATURE_ROUNDING

    def __init__(self, curve: Curve) -> None:
        self.curve = curve
        self.grids = _log_grids(curve.epsilon)
        rates = jnp.exp(self.grids)
        self.log_losses = jax.lax.map(curve.log_loss, rates.ravel(), batch_size=64).reshape(2, -1)
        self.costs = curve.cost(rates)

    def refine(self, multiplier: Scalar, rates: Rates) -> Rates:
        """Return the two minima. Unlike `Basins`, it ignores the last ones, ``rates``."""
        sides = jax.vmap(self._minimum, in_axes=(None, 0, 0, 0))
        low, high = sides(multiplier, self.grids, self.log_losses, self.costs)
        return jnp.minimum(low, self.curve.epsilon), jnp.maximum(high, self.curve.epsilon)

    def _minimum(self, multiplier: Scalar, grid: _Row, log_losses: _Row, costs: _Row) -> Scalar:
        """Return the best rate on one side of ε, given log v, log c and g on its grid."""
        heights = _heights(log_losses, multiplier * costs)
        padded = jnp.pad(heights, 1, constant_values=jnp.inf)
        floors = jnp.where((heights <= padded[:-2]) & (heights < padded[2:]), heights, jnp.inf)
        deepest = jnp.argsort(floors)[:_FOLLOWED]
        deepest = jnp.where(jnp.isinf(floors[deepest]), deepest[0], deepest)

        def relative_slope(log_v: Scalar) -> Scalar:
            loss_slope, cost_slope = self.curve.slopes(jnp.exp(log_v))
            size = jnp.abs(loss_slope) + multiplier * (1 + jnp.abs(cost_slope))
            slope = (loss_slope + multiplier * cost_slope) / jnp.maximum(size, 1e-300)
            return jnp.where(jnp.isnan(slope), -1.0, slope)  # c is infinite: try higher

        left, right = (grid[jnp.clip(deepest + step, 0, _POINTS - 1)] for step in (-1, 1))
        slopes = jax.vmap(relative_slope)
        found = jnp.exp(find_root(slopes, grid[deepest], left, right, _RATE_TOLERANCE))
        heights = _heights(
            jax.vmap(self.curve.log_loss)(found), multiplier * self.curve.cost(found)
        )
        return found[jnp.argmin(heights)]


def _heights(log_losses: _Row, penalties: _Row) -> _Row:
    """Return c + penalty, less 1 unless that would round away a floor far below 1."""
    whole = jnp.exp(log_losses) + penalties
    heights = jnp.where(jnp.nanmin(whole) < 0.5, whole, jnp.expm1(log_losses) + penalties)
    return jnp.where(jnp.isnan(heights), jnp.inf, heights)
