"""One table for the product of many symmetric pairs, such as the entries of a vector.

Composition multiplies transforms and needs no such table. Sampling does, since a record is in the
sample or out of it for all entries at once.

Two losses are put on one even grid and convolved, and many are added up by doubling. Each loss
moves to the grid points on either side, in the shares that keep its probability under both inputs,
so every step dominates the last. The convolution is a direct sum of positive terms: a Fourier
transform would lose the tails to rounding.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from r2dpjax.numerics.special import expm1
from r2dpjax.pairs.base import STEEPEST, TABLE_DOTS
from r2dpjax.pairs.batches.outputs import by_doubling
from r2dpjax.pairs.rounding import FEW_ULPS, FORMULA_ROUNDING, LOGARITHM_ROUNDING, SMALLEST
from r2dpjax.pairs.table import LossTable, log_or_minus_inf
from r2dpjax.runtime.arrays import cond, stop_gradient, sums_by_index, xp
from r2dpjax.runtime.types import Numeric

_BITS = 40
"""A count of 2^this or more is charged as the worst case, as its roundings would add up."""

_LEAST_REACH = 1e-100


class _Half(NamedTuple):
    """A symmetric pair, by its losses of 0, ``step``, 2 · ``step`` and so on.

    The loss -L has e^-L times the probability of L, and the loss 0 has whatever is left, so
    ``mass[0]`` is never read.
    """

    mass: Float[Array, " points"]
    step: Array
    infinite: Array
    reach: Array  # the losses past this are negligible

    @property
    def loss(self) -> Array:
        return self.step * np.arange(len(self.mass))

    def with_zero(self, placed: Numeric = 0.0) -> Array:
        """Return the masses with that of the loss 0, given the probability ``placed`` elsewhere."""
        placed = placed + self.infinite + self.mass[1:] @ (1 + xp.exp(-self.loss[1:]))
        return xp.concatenate(
            [xp.maximum(1 + LOGARITHM_ROUNDING - placed, 0.0)[None], self.mass[1:]]
        )


def _on_grid(loss: Array, mass: Array, infinite: Array, top: Array, steps: int) -> _Half:
    """Move losses of 0 or more to an even grid. Past its ``top``, the next point is infinity."""
    loss, step = loss * (1 + FORMULA_ROUNDING), top / steps
    mass, over = mass * (1 + LOGARITHM_ROUNDING), xp.where(loss > top, loss - top, 0.0)
    below = xp.clip(xp.floor(stop_gradient(loss / step)), 0, steps - 1)
    up = expm1(xp.where(loss > top, -step, below * step - loss)) / expm1(-step)
    up, kept = xp.where(up < 1, up, 1.0), mass * xp.exp(-over)
    index = xp.concatenate([below, below + 1]).astype(int)
    spread = sums_by_index(index, xp.concatenate([kept * (1 - up), kept * up]), steps + 1)
    return _Half(spread, step, infinite + mass @ -expm1(-over), top)


def _skewed_sum(rows: Array, stride: int) -> Array:
    """Add up rows, each moved ``stride`` places further to the right than the last."""
    count, length = rows.shape[0], rows.shape[1] + (rows.shape[0] - 1) * stride
    wide = xp.pad(rows, ((0, 0), (0, count * stride)))
    return wide.ravel()[: count * length].reshape(count, length).sum(0)


def _convolve(first: Array, second: Array) -> Array:
    """Do as `numpy.convolve` by one matrix product, where that takes a dot product for each sum."""
    block = 4 * math.isqrt(len(first))
    blocks = xp.pad(first, (0, -len(first) % block)).reshape(-1, block)
    length = len(second) + block - 1
    shifted = xp.tile(xp.pad(second, (0, block)), block)[: block * length].reshape(block, length)
    return _skewed_sum(blocks @ shifted, block)[: len(first) + len(second) - 1]


def _add(first: _Half, second: _Half, negligible: Numeric) -> _Half:
    """Return the sum of two independent losses, with as many points as the first has."""
    steps, top = len(first.mass) // 2, xp.maximum(first.reach, second.reach)
    a, b = (_on_grid(x.loss, x.mass, x.infinite, top, steps) for x in (first, second))
    signed = [xp.concatenate([(x.mass * xp.exp(-x.loss))[:0:-1], x.with_zero()]) for x in (a, b)]
    mass = _convolve(*signed)[2 * steps :] * (1 + steps * FEW_ULPS)
    # This counts the points whose tail matters, and is continuous so that ε is too.
    matter = xp.minimum(xp.cumsum(stop_gradient(mass)[::-1])[:-1], negligible).sum() / negligible
    reach = a.step * xp.minimum(matter + 1, 2 * steps) * (1 + 2 * FORMULA_ROUNDING)
    # Products that underflow are charged as infinite losses.
    infinite = (a.infinite + b.infinite * (1 - xp.minimum(a.infinite, 1.0))) * (1 + FEW_ULPS)
    return _Half(mass, a.step, infinite + SMALLEST, reach)


def _power(table: LossTable, count: Numeric, negligible: Numeric, steps: int) -> _Half:
    """Return the sum of ``count`` independent losses, 1 or more, by the binary digits of that."""
    loss = xp.where((table.loss > 0) & (table.log_weight > -xp.inf), table.loss, 0.0)
    top = xp.maximum(loss.max() * (1 + 2 * FORMULA_ROUNDING), _LEAST_REACH)
    one = _on_grid(loss, xp.exp(table.log_mass), table.infinite, top, 2 * steps)

    too_many = ~xp.less(count, 2.0**_BITS)
    count = xp.where(too_many, 1.0, count)
    doubled, one_more = lambda x: _add(x, x, negligible), lambda x, _: _add(x, one, negligible)
    total = by_doubling(one, count, doubled, one_more, _BITS)
    return total._replace(infinite=xp.where(too_many, 1.0, total.infinite))


def _capped(total: _Half, cap: Array, infinite: Numeric) -> LossTable:
    """Tighten a sum by the knowledge that the true δ at the loss ``cap`` is only ``infinite``.

    The true δ is convex in e^ε, so it lies under the tangent from that point to the sum's δ. The
    tangent is the δ of merging the highest losses into one output whose loss is the cap, which
    takes them from the top until their P - e^cap · Q adds up to 0.
    """
    bounded, loss, mass = cap < xp.inf, total.loss, total.with_zero()
    cap, mass = xp.where(bounded, cap, 1.0), xp.where(loss > 0, mass, mass / 2)
    extra = xp.maximum(total.infinite * (1 + FEW_ULPS) - infinite, 0.0)
    surplus = mass * -expm1(xp.minimum(cap - loss, STEEPEST))
    surplus = surplus + len(mass) * FEW_ULPS * xp.abs(surplus)
    above = extra + xp.append(xp.cumsum(surplus[::-1])[-2::-1], 0.0)
    partly = (above > 0) & (above < -surplus)
    share = xp.where(partly, above / xp.where(partly, -surplus, 1.0), (above > 0) | (loss >= cap))
    share = xp.where(bounded, share, 0.0)
    # If even all of them are not enough, what is left is the worst pair with that guarantee.
    merged = xp.minimum(extra + share @ mass, (1 - infinite) * xp.expit(cap))
    merged = xp.where(bounded, merged * (1 + len(mass) * FEW_ULPS), 0.0)
    infinite = xp.where(bounded, infinite, xp.minimum(total.infinite, 1.0))
    rest = total._replace(mass=mass * (1 - share), infinite=infinite)
    mass = rest.with_zero(merged * (1 + xp.exp(-cap)))
    log_mass = log_or_minus_inf(xp.append(xp.where(loss > 0, mass, mass / 2), merged))
    return LossTable.mirrored(xp.append(loss, cap), log_mass, infinite, cuts_tails=True)


def product_table(
    tables: Sequence[tuple[LossTable, Numeric]],
    largest_loss: Array,
    infinite_mass: Numeric,
    log_negligible: Numeric,
    fineness: int,
) -> LossTable:
    """Return a table that dominates so many independent uses of each single, symmetric pair.

    The widest losses come first, and only the last count may be 0. ``largest_loss`` and
    ``infinite_mass`` are what is known of the product by other means.
    """
    negligible, steps = xp.exp(log_negligible), TABLE_DOTS * fineness

    def from_place(place: int) -> _Half:
        # Narrower losses add less error, and a convolution takes the square of its length.
        own = _power(*tables[place], negligible, max(steps >> place // 3, TABLE_DOTS))
        if place + 1 == len(tables):
            return own
        more = lambda: _add(own, from_place(place + 1), negligible)  # noqa: E731
        return cond(tables[place + 1][1] > 0, more, lambda: own)

    total = from_place(0)
    total = _on_grid(total.loss, total.mass, total.infinite, total.reach, steps)
    return _capped(total, largest_loss, infinite_mass)
