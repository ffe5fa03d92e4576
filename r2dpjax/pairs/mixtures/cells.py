"""The loss table of noise with a random rate, from its density and its tail.

The outputs on both sides of `integral` are cut into cells. A cell's probabilities under P and Q
are differences of the tail, its range of losses follows from the monotonicity that `integral`
describes, and it is split between the two ends of that range, in the shares that keep its
probability under both inputs. So any cells are valid, and good ones only make the table tight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.nn import log_sigmoid

from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.special import expm1
from r2dpjax.pairs.mixtures.shifted import LOWEST, ShiftPair
from r2dpjax.pairs.rounding import SMALLEST
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable, log_or_minus_inf
from r2dpjax.runtime.tracing import frozen
from r2dpjax.runtime.types import Numeric

_CELLS = 512  # on each side
_ROUNDS = 4

_FLAT = 1e-7
"""A cell whose losses differ by a smaller share is not split, as the shares would be noise."""

_interpolate = jnp.vectorize(jnp.interp, signature="(n),(m),(m)->(n)")


class _Cells(NamedTuple):
    """Cells along a first axis, for the far and the near side along a second."""

    low: Array
    high: Array
    slack: Array  # how far ``high`` is above the losses at both edges
    width: Array
    log_density: Array  # at the edges, under P and under Q along a further first axis
    log_tail: Array  # the same


def _bend(distances: Array, log_density: Array, rounding: float) -> Array:
    """Bound how far a Gaussian mixture's loss in each far cell can leave that at its two edges.

    The log-density is convex in the squared distance. So it lies under the cell's own chord, and
    over the chords of the cells on either side, extended. The result is NaN for an empty cell.
    """
    steps = jnp.diff(distances, axis=1)
    widths = steps * (distances[:, 1:] + distances[:, :-1])
    slopes = jnp.diff(log_density, axis=1) / widths
    doubts = 4 * rounding * (1 + jnp.abs(log_density[:, 1:])) / widths
    turns = jnp.abs(jnp.diff(slopes, axis=1)) + doubts[:, 1:] + doubts[:, :-1]
    unknown = jnp.full_like(turns[:, :1], jnp.inf)
    before, after = (jnp.concatenate(x, axis=1) for x in ([unknown, turns], [turns, unknown]))
    sag = widths * (1 / (1 / before + 1 / after) + doubts)
    # The two chords differ by a parabola in the distance.
    return sag.sum(0) + jnp.abs(slopes[0] - slopes[1]) * steps[0] ** 2 / 4


def _measure(pair: ShiftPair, edges: Array) -> _Cells:
    """Measure the cells between ``edges``, which hold log(a/shift)."""
    a = pair.shift * jnp.exp(edges)
    other = jnp.abs(pair.shift + leading(np.array([1.0, -1.0]), a.ndim - 2) * a)
    distances = jnp.stack([a, other])
    log_density = pair.log_density(distances)
    loss = pair.rounded_loss(stop_gradient(pair.largest_loss()), *log_density)
    low, high = loss[1:], loss[:-1]
    least, most = jnp.where(low < high, low, high), jnp.where(low < high, high, low)
    if not pair.log_convex:
        growth = (a + other)[1:] / (a + other)[:-1]  # of 2a + shift, and 1 on the near side
        low, high = low / growth, high * growth
        far = stop_gradient((distances[:, :, :1], log_density[:, :, :1]))
        bend = _bend(*far, pair.loss_rounding)
        bend = jnp.concatenate([bend, jnp.full_like(bend, jnp.nan)], axis=1)
        low = jnp.where(least - bend > low, least - bend, low)
        high = jnp.where(most + bend < high, most + bend, high)
    return _Cells(
        jnp.where(low < high, low, high),
        high,
        jnp.maximum(high - most, 0.0),
        jnp.diff(a, axis=0),
        jnp.maximum(log_density, -1e290),
        jnp.maximum(pair.log_tail(distances), -1e290),
    )


def _choose_edges(pair: ShiftPair, log_negligible: Numeric, count: int) -> Array:
    """Start with even steps in log a, and move the edges to where the loss varies."""
    zero = jnp.zeros(pair.batch_shape)
    first = jnp.minimum(jnp.log(pair.noise_scale() / pair.shift), -1.0) + LOG_NEGLIGIBLE
    last = jnp.stack([pair.top_edge(pair.shift) - jnp.log(pair.shift) + zero, np.log(0.5) + zero])
    even = leading(np.linspace(0.0, 1.0, count), last.ndim)
    is_far = leading(np.array([True, False]), zero.ndim)

    def improve(_: int, edges: Array) -> Array:
        cells = _measure(pair, edges)
        tail, spread = cells.log_tail[0], cells.high - cells.low
        counts = tail[:-1] > log_negligible
        mass = jnp.exp(tail[:-1]) * jnp.abs(jnp.expm1(jnp.diff(tail, axis=0)))
        # The first need minimizes the variance that is added. The next two serve a small δ, which
        # unlikely losses decide. The last keeps every cell narrow, or its envelope would be wide.
        needs = jnp.cbrt(mass * spread**2), spread, jnp.sqrt(cells.slack), jnp.diff(edges, axis=0)
        need = jnp.zeros(spread.shape)
        for weight, part in zip((1.0, 1.0, 1.0, 0.5), needs, strict=True):
            part = jnp.where(counts, part, 0.0)
            need += weight * part / (part.sum(0) + SMALLEST)
        total = jnp.cumsum(jnp.concatenate([0 * need[:1], need]), axis=0)
        moved = (jnp.moveaxis(x, 0, -1) for x in (even * total[-1], total, edges))
        end = jnp.where(is_far, jnp.where(counts, edges[1:], -jnp.inf).max(0), edges[-1])
        return jnp.minimum(jnp.moveaxis(_interpolate(*moved), -1, 0).at[-1].set(end), end)

    edges = jax.lax.fori_loop(0, _ROUNDS, improve, first + (last - first) * even)
    return jnp.concatenate([jnp.full_like(edges[:1], LOWEST), edges])


def _cell_mass(cells: _Cells, under: int, rounding: float) -> tuple[Array, Array, Array]:
    """Return the log of a scale for each cell's probability, and bounds on it in that scale."""
    tails, log_density = cells.log_tail[under], cells.log_density[under]
    falls = tails[:-1] >= tails[1:]
    larger = jnp.where(falls, tails[:-1], tails[1:])
    share = -expm1(jnp.where(falls, tails[1:], tails[:-1]) - larger)
    error = stop_gradient(jnp.minimum(2 * rounding * (1 - larger), 1.0))
    # The tails of a narrow cell differ by less than their rounding, and the density says more.
    log_scale, ends = larger - np.log(2), jnp.stack([log_density[:-1], log_density[1:]])
    log_width = log_or_minus_inf(jnp.where(cells.width > 0, cells.width, 0.0))
    doubt = stop_gradient(2 * rounding * (1 + jnp.abs(ends).max(0) - larger))
    least, most = (
        jnp.exp(jnp.minimum(jnp.maximum(height + log_width - log_scale, -600.0), 1.0))
        for height in (ends.min(0) - doubt, ends.max(0) + doubt)
    )
    least = jnp.where(share - error > least, share - error, jnp.where(least > 1e-250, least, 0.0))
    return log_scale, least, jnp.where(share + error < most, share + error, most)


def mixture_table(pair: ShiftPair, log_negligible: Numeric, fineness: int) -> LossTable:
    """Describe a batch of pairs. Each cell and its mirror image become two randomized responses."""
    edges = stop_gradient(_choose_edges(frozen(pair), log_negligible, _CELLS * fineness))
    cells = _measure(pair, edges)
    low, high, (tail_p, tail_q) = cells.low, cells.high, cells.log_tail
    scale_p, _, most_p = _cell_mass(cells, 0, pair.loss_rounding)
    scale_q, least_q, most_q = _cell_mass(cells, 1, pair.loss_rounding)
    log_p = scale_p + jnp.log(most_p)
    log_both = jnp.logaddexp(log_p, scale_q + jnp.log(most_q))

    splits = high - low > _FLAT * high
    least_loss = low - stop_gradient(4 * pair.loss_rounding * (1 + low))
    excess = 1 - least_q * jnp.exp(jnp.minimum(scale_q + least_loss - log_p, 300.0))
    up = excess / -expm1(jnp.where(splits, low - high, -1.0))
    up *= jnp.exp(log_p - log_sigmoid(high) - log_both)  # as a share of P + Q
    up = jnp.where(splits & (up < 1), jnp.where(up > 0, up, 0.0), 1.0)

    # Past the last edge on the far side, only the loss of Laplace noise is known to fall.
    log_rest = jnp.logaddexp(tail_p[-1, 0], tail_q[-1, 0]) - np.log(2) + pair.loss_rounding
    last_loss, infinite = high[-1, 0], jnp.zeros(log_rest.shape)
    if not pair.log_convex:
        negligible = tail_p[-1, 0] <= log_negligible + 1
        last_loss = pair.remote_loss(pair.top_edge(pair.shift)) + infinite
        infinite = jnp.where(negligible, jnp.maximum(jnp.exp(log_rest), SMALLEST), 0.0)

    def rows(lower: Array, upper: Array, last: Array) -> Array:
        return jnp.concatenate([*(x.reshape(-1, *last.shape) for x in (lower, upper)), last[None]])

    loss = rows(low, high, last_loss)
    parts = (log_both + log_or_minus_inf(share) for share in (1 - up, up))
    log_mass = rows(next(parts), next(parts), log_rest) + log_sigmoid(loss)
    return LossTable.mirrored(loss, log_mass, infinite, cuts_tails=not pair.log_convex)


def merged_table(pair: ShiftPair, log_negligible: Numeric) -> LossTable:
    """Describe the pairs from below, by telling only which cell an output lies in."""
    cells = _measure(pair, _choose_edges(pair, log_negligible, _CELLS))
    scale_p, least_p, _ = _cell_mass(cells, 0, pair.loss_rounding)
    scale_q, least_q, most_q = _cell_mass(cells, 1, pair.loss_rounding)
    log_p, log_q = scale_p + log_or_minus_inf(least_p), scale_q + log_or_minus_inf(least_q)
    # The cell's loss is no lower than either bound, and a weaker randomized response is dominated.
    least_loss = cells.low - 4 * pair.loss_rounding * (1 + cells.low)
    loss = jnp.maximum(jnp.fmax(log_p - scale_q - jnp.log(most_q), least_loss), 0.0)
    loss = jnp.minimum(loss, cells.high)
    log_mass = jnp.logaddexp(log_p, log_q) + log_sigmoid(loss)
    return LossTable.mirrored(*(x.reshape(-1, *x.shape[2:]) for x in (loss, log_mass)))
