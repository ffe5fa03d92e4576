"""Join two independent pairs output by output, and bring the result back to a fixed length.

From above, each output is split between the two losses of a grid on either side, in the shares that
keep its probability under both inputs. From below, the outputs in one cell of the grid are merged.
Both errors are of second order in the spacing, and every sum has positive terms, so tails are kept.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from r2dpjax.numerics.special import expm1
from r2dpjax.pairs.pieces import Detail
from r2dpjax.pairs.rounding import SMALLEST
from r2dpjax.pairs.table import LossTable, log_or_minus_inf
from r2dpjax.runtime.arrays import cond, fori_loop, recomputed, stop_gradient, sums_by_index, xp

T = TypeVar("T")

INFINITE = 1e200
"""Stands for an infinite loss, and unlike inf it can be subtracted."""

_CELLS = np.array([512, 256])
"""The cells for positive and for negative losses. The first decide a small δ more often."""

_EVEN_DEVIATIONS = 2.5
"""The grid is even within this many standard deviations of 0, and geometric further out."""

_LEAST_LOSS = 1e-100

JOIN_ROUNDING = 1e-13
"""Bounds the relative error that one join adds to a probability."""


class Outputs(NamedTuple):
    """The losses and weights of a single `LossTable`, with the infinite losses among them."""

    loss: Float[Array, " outputs"]
    weight: Float[Array, " outputs"]

    @classmethod
    def of(cls, table: LossTable, detail: Detail) -> "Outputs":
        """Bring a table to the fixed length."""
        loss = xp.where(table.log_weight > -xp.inf, table.loss, 0.0)
        loss = xp.concatenate([loss, xp.array([INFINITE, -INFINITE])])
        infinite = xp.stack([table.infinite, table.infinite_swapped])
        return regrid(loss, xp.concatenate([xp.exp(table.log_weight), infinite]), detail)

    def masses(self) -> tuple[Array, Array]:
        """Return the probabilities under P and under Q."""
        smaller = self.weight * xp.exp(xp.where(self.loss > 0, -self.loss, self.loss))
        return (
            xp.where(self.loss > 0, self.weight, smaller),
            xp.where(self.loss > 0, smaller, self.weight),
        )

    def table(self, log_allowance: Array, detail: Detail) -> LossTable:
        """Return a table, whose probabilities are moved to the safe side by this much."""
        log_allowance = stop_gradient(-log_allowance if detail.from_below else log_allowance)
        finite, weight = xp.abs(self.loss) < INFINITE / 2, self.weight * xp.exp(log_allowance)
        infinite = [xp.where(~finite & (x * self.loss > 0), weight, 0.0).sum() for x in (1, -1)]
        loss = xp.where(finite, self.loss, 0.0)
        # Some products have underflowed, and none had a loss beyond the outermost.
        ends = (loss == loss.max()) | (loss == loss.min())
        weight = xp.where(finite, weight + ends * SMALLEST * (not detail.from_below), 0.0)
        table = LossTable.of(
            loss, log_or_minus_inf(weight), (infinite[0], infinite[1]), cuts_tails=True
        )
        spacing = xp.where((loss > 0) & ~ends, xp.diff(loss, prepend=0.0), 0.0)
        return table._replace(spacing=spacing)


def regrid(loss: Array, weight: Array, detail: Detail) -> Outputs:
    """Return a fixed number of outputs, which dominate the given ones or are dominated by them.

    Each side has its `_CELLS`, one out to the largest finite loss, and one for infinite losses.
    The grid moves continuously with the outputs, so finite differences agree with gradients.
    """
    positive = loss > 0
    size = xp.where(positive, loss, -loss)
    finite = size < INFINITE / 2
    size = xp.where(finite, size, 0.0)
    scale = _EVEN_DEVIATIONS * xp.sqrt((weight * size**2).sum() + _LEAST_LOSS**2)
    visible = size * stop_gradient(weight / (weight + xp.exp(detail.log_negligible)))

    cells = _CELLS * int(detail.fineness**0.5 * 4) // 4
    grids, steps = [], []
    for side, count in zip((positive, ~positive), cells, strict=True):
        reach = xp.maximum(xp.where(side, visible, 0.0).max(), scale * 1e-9)
        steps.append(xp.arcsinh(reach / scale) / count)
        last = xp.maximum(xp.where(side, size, 0.0).max(), 1.01 * reach)
        grids.append(xp.append(scale * xp.sinh(steps[-1] * np.arange(count + 1.0)), last))
    place = stop_gradient(xp.arcsinh(size / scale) / xp.where(positive, *steps))
    count = xp.where(positive, *cells)
    index = xp.where(finite, xp.minimum(place, count).astype(int), count + 1)
    index = xp.where(positive, index, index + cells[0] + 2)

    # A cell's other probability, over what it would be at the cell's inner edge, is 1 - gained.
    inner = xp.concatenate(grids)
    total = sums_by_index(index, weight, len(inner))
    gained = sums_by_index(index, weight * -expm1(xp.minimum(inner[index] - size, 0.0)), len(inner))
    first = np.arange(len(inner)) < cells[0] + 2
    sign, is_infinite = np.where(first, 1.0, -1.0), np.isin(np.arange(len(inner)), cells[0] + 1)
    is_infinite[-1] = True
    widths = xp.where(is_infinite, 1.0, xp.diff(inner, append=inner[-1:]))
    if detail.from_below:
        share = xp.minimum(gained / xp.maximum(total, SMALLEST), 1 - 1e-12)
        merged = inner + xp.minimum(-xp.log1p(-share), widths)
        return Outputs(sign * xp.where(is_infinite, INFINITE, merged), total)
    outward = xp.where(is_infinite, 0.0, xp.minimum(gained / -expm1(-widths), total))
    weight = xp.where(is_infinite, 0.0, total - outward) + xp.roll(outward, 1)
    infinite = Outputs(np.array([INFINITE, -INFINITE]), total[is_infinite])  # type: ignore[arg-type]
    return jax.tree.map(xp.append, Outputs(sign * inner, weight), infinite)


def by_doubling(one: T, count: Array, join: Callable[[T, T, Array], T], bits: int) -> T:
    """Join ``count`` copies, from 1 to below 2^``bits``, by the binary digits of that count.

    ``join(first, second, share)`` is told the second one's share of the copies in the result.
    """

    @recomputed
    def step(index: Array, total: T) -> T:
        so_far = xp.floor(count / 2.0 ** (bits - 1 - index // 2))
        doubles = index % 2 == 0
        other = jax.tree.map(lambda a, b: xp.where(doubles, a, b), total, one)
        share = xp.where(doubles, 0.5, 1 / xp.maximum(so_far, 2.0))
        needed = (so_far > 1) & (doubles | (so_far % 2 == 1))
        return cond(needed, lambda: join(total, other, share), lambda: total)

    count = stop_gradient(count)
    return fori_loop(0, 2 * bits, step, one)
