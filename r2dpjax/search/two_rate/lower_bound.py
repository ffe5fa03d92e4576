"""Prove a lower bound on the Lagrangian c + multiplier · g over all rates, cell by cell.

For a loss that is never negative, c(v)/v is a Laplace transform, and for a monotone loss so is
c(v). Call it F. Then F⁗ >= 0, and its cubic Hermite interpolant H on a cell [a, b] lies under it:

    F(v) - H(v) = F⁗(ξ) · (v - a)² · (v - b)² / 4! >= 0,   for some ξ in the cell.

The same remainder bounds g from below. So a quartic lies under the Lagrangian, and that quartic is
at least its least Bernstein coefficient (Cargo and Shisha, "The Bernstein form of a polynomial",
1966). A cell is narrowed until this bound is as good as the least value seen. docs/mathematics.md
says why no rate outside the cells is better.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from r2dpjax.runtime.types import Numeric
from r2dpjax.search.two_rate.curve import LOG_RANGE_BELOW, QUADRATURE_ROUNDING, Curve

BOUND_TOLERANCE = 1e-11
"""How far, relatively, a cell's bound may lie under the least value seen."""

_SETTLED = 1e-6
"""Below the scan's lowest rate, c must not fall toward v = 0 with a larger elasticity than this."""

_PROBES = 50
_PROBE_STEP = 3.0
_MOST_CELLS = 30_000


class _Knot(NamedTuple):
    """An end of a cell: v, c(v) and c′(v)."""

    rate: Scalar
    loss: Scalar
    loss_slope: Scalar


class _Walk(NamedTuple):
    cells: Scalar  # how many have been tried
    left: _Knot
    step: Scalar  # the next cell's width in log v
    least_seen: Scalar  # the least value of the Lagrangian at any knot
    floor: Scalar  # the least bound of any accepted cell


def lagrangian_floor(curve: Curve, multiplier: Scalar, estimate: Scalar, monotone: bool) -> Scalar:
    """Return a number that the loss of no private law is below, in the curve's units.

    ``estimate`` is the least value of the Lagrangian that a search found. The result is within
    the tolerance of it unless the search missed a lower one, or the cells ran out.
    """
    epsilon = curve.epsilon
    # Any multiplier gives a bound. One that is not 0 lets g rule out the highest rates.
    multiplier = jnp.maximum(
        multiplier, BOUND_TOLERANCE * estimate / (epsilon * jnp.expm1(epsilon))
    )
    # A monotone loss is worse at every rate below the first. Any other is probed there, since no
    # finite number of values can show that it does not fall again for still wider noise.
    probes = 0 if monotone else _PROBES
    first = epsilon * jnp.exp(-LOG_RANGE_BELOW - _PROBE_STEP * (probes + 1))

    def beyond(rate: Scalar) -> Scalar:
        """Bound the Lagrangian at all higher rates."""
        return multiplier * jnp.where(rate > epsilon, curve.cost(rate), 0.0)

    def advance(walk: _Walk) -> _Walk:
        probing = walk.cells <= probes
        rate = walk.left.rate * jnp.exp(jnp.where(probing, _PROBE_STEP, walk.step))
        log_loss, log_slope = curve.log_loss_and_slope(rate)
        right = _Knot(rate, jnp.exp(log_loss), jnp.exp(log_loss) * log_slope)
        seen = jnp.fmin(walk.least_seen, right.loss + multiplier * curve.cost(rate))
        probed = jnp.fmin(right.loss - multiplier * rate * jnp.exp(epsilon), seen)
        probed = jnp.where(rate * log_slope > _SETTLED, 0.0, probed)
        bound = jnp.where(
            probing, probed, _cell_bound(curve, multiplier, walk.left, right, monotone)
        )
        rounding = QUADRATURE_ROUNDING * jnp.minimum(walk.left.loss, right.loss)
        accepted = probing | ~(bound < seen * (1 - BOUND_TOLERANCE) - rounding)
        return _Walk(
            walk.cells + 1,
            jax.tree.map(lambda new, old: jnp.where(accepted, new, old), right, walk.left),
            jnp.minimum(walk.step * jnp.where(accepted, 1.5, 0.4), _PROBE_STEP),
            seen,
            jnp.where(accepted, jnp.minimum(walk.floor, bound), walk.floor),
        )

    def unfinished(walk: _Walk) -> Scalar:
        return (beyond(walk.left.rate) < walk.floor) & (walk.cells < _MOST_CELLS)

    one = jnp.ones_like(estimate)
    start = _Walk(jnp.zeros((), int), _Knot(first, one, one), one, estimate, estimate)
    end = jax.lax.while_loop(unfinished, advance, start)
    return jnp.clip(end.floor, 0.0, beyond(end.left.rate))


def _cell_bound(curve: Curve, multiplier: Scalar, a: _Knot, b: _Knot, monotone: bool) -> Scalar:
    """Return a lower bound on the Lagrangian between two points."""
    width, epsilon = b.rate - a.rate, curve.epsilon

    def hermite(left: tuple[Scalar, Scalar], right: tuple[Scalar, Scalar]) -> Float[Array, "4"]:
        """Return the Bernstein coefficients of the cubic with these values and slopes."""
        inner = left[0] + width * left[1] / 3, right[0] - width * right[1] / 3
        return jnp.stack([left[0], *inner, right[0]])

    def times_line(cubic: Float[Array, "4"], left: Numeric, right: Numeric) -> Float[Array, "5"]:
        """Multiply by the line with these values at the cell's ends, in Bernstein form."""
        share = jnp.arange(5) / 4
        return (1 - share) * jnp.pad(cubic, (0, 1)) * left + share * jnp.pad(cubic, (1, 0)) * right

    if monotone:
        losses = times_line(hermite((a.loss, a.loss_slope), (b.loss, b.loss_slope)), 1.0, 1.0)
        least_loss = b.loss
    else:
        transforms = ((p.loss / p.rate, (p.loss_slope - p.loss / p.rate) / p.rate) for p in (a, b))
        losses = times_line(hermite(*transforms), a.rate, b.rate)
        least_loss = b.loss * a.rate / b.rate
    costs = times_line(hermite(*(jax.value_and_grad(curve.cost)(p.rate) for p in (a, b))), 1.0, 1.0)
    # The fourth derivative of g is (4 - v) · e^(ε - v), and t²(1 - t)²/4! is 1/144 of a basis term.
    steepest = jnp.maximum(b.rate - 4, 0.0) * jnp.exp(epsilon - jnp.maximum(a.rate, 4.0))
    costs = costs.at[2].add(-steepest * width**4 / 144)
    # Where c is too steep for a cubic, or infinite, the ends alone bound each term.
    least_cost = jnp.where(a.rate >= jnp.minimum(epsilon, 1.0), costs[0], costs.min())
    quartic = (losses + multiplier * costs).min()
    return jnp.fmax(
        jnp.where(quartic < jnp.inf, quartic, jnp.nan), least_loss + multiplier * least_cost
    )
