"""Join two independent pairs output by output, and bring the result back to a fixed length.

From above, each output is split between the two losses of a grid on either side, in the shares that
keep its probability under both inputs. From below, the outputs in one cell of the grid are merged.
Both errors are of second order in the spacing, and every sum has positive terms, so tails are kept.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from r2dpjax.numerics.special import expm1
from r2dpjax.pairs.pieces import Detail
from r2dpjax.pairs.rounding import SMALLEST
from r2dpjax.pairs.table import LossTable, log_or_minus_inf
from r2dpjax.runtime.arrays import (
    cond,
    fori_loop,
    on_numpy,
    recomputed,
    row_of,
    stop_gradient,
    sums_by_index,
    windows,
    xp,
)

T = TypeVar("T")

INFINITE = 1e200
"""Stands for an infinite loss, and unlike inf it can be subtracted."""

_CELLS = np.array([768, 256])
"""The cells for positive and for negative losses. The first decide a small δ more often."""

_EVEN_DEVIATIONS = 2.5
"""The grid is even within this many standard deviations of 0, and geometric further out."""

_LEAST_LOSS = 1e-100

JOIN_ROUNDING = 1e-13
"""Bounds the relative error that one join adds to a probability."""


class Measured(NamedTuple):
    """Outputs in an array of any shape, with their probabilities under P and under Q."""

    loss: Array
    p: Array
    q: Array


Join: TypeAlias = Callable[[Measured, Measured, Array], tuple[Array, Array]]
"""Maps two independent outputs, and the second one's share of the copies, to a loss and weight."""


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
        return regrid([cls(loss, xp.concatenate([xp.exp(table.log_weight), infinite]))], detail)

    def measured(self) -> "Measured":
        """Return the outputs with their probabilities under both inputs."""
        positive = self.loss > 0
        smaller = self.weight * xp.exp(xp.where(positive, -self.loss, self.loss))
        under_p = xp.where(positive, self.weight, smaller)
        return Measured(self.loss, under_p, xp.where(positive, smaller, self.weight))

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


def _extent(block: Outputs, detail: Detail) -> tuple[Array, Array, Array]:
    """Return the finite losses' mean square, and on each side their last likely and last one."""
    loss = xp.where(xp.abs(block.loss) < INFINITE / 2, block.loss, 0.0)
    likely = loss * stop_gradient(block.weight / (block.weight + xp.exp(detail.log_negligible)))
    reach, last = (xp.stack([x.max(), -x.min()]) for x in (likely, loss))
    return (block.weight * loss * loss).sum(), reach, last


def regrid(blocks: Sequence[Outputs], detail: Detail) -> Outputs:
    """Return a fixed number of outputs, which dominate all the given ones or are dominated by them.

    Each side has its `_CELLS`, one out to the largest finite loss, and one for infinite losses.
    The grid moves continuously with the outputs, so finite differences agree with gradients.
    """
    cells = _CELLS * int(detail.fineness**0.5 * 4) // 4
    squares, reaches, lasts = zip(*(_extent(block, detail) for block in blocks), strict=True)
    scale = _EVEN_DEVIATIONS * xp.sqrt(sum(squares) + _LEAST_LOSS**2)
    reach = xp.maximum(xp.stack(reaches).max(0), scale * 1e-9)
    last, steps = (
        xp.maximum(xp.stack(lasts).max(0), 1.01 * reach),
        xp.arcsinh(reach / scale) / cells,
    )
    grids = (scale * xp.sinh(steps[side] * np.arange(cells[side] + 1.0)) for side in range(2))
    inner = xp.concatenate([xp.append(*ends) for ends in zip(grids, last, strict=True)])

    def cell_sums(block: Outputs) -> Array:
        """A cell's lesser probability is e^-(its inner edge) times the two sums' difference."""
        positive = block.loss > 0
        size = xp.where(positive, block.loss, -block.loss)
        finite, count = size < INFINITE / 2, xp.where(positive, *cells)
        place = stop_gradient(xp.arcsinh(size * finite / scale) / xp.where(positive, *steps))
        index = xp.where(finite, xp.minimum(place, count).astype(int), count + 1)
        index = xp.where(positive, index, index + cells[0] + 2)
        gain = -expm1(xp.minimum(inner[index] - size * finite, 0.0))
        parts = block.weight, block.weight * gain
        return xp.stack([sums_by_index(index, part, len(inner)) for part in parts])

    total, gained = sum(map(cell_sums, blocks), xp.zeros(()))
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


def _rows(length: int) -> list[slice]:
    """Return the blocks in which a join takes its first outputs. NumPy's stay in the cache."""
    size = 32 if on_numpy() else length
    return [slice(start, start + size) for start in range(0, length, size)]


def join_all(join: Join, first: Outputs, second: Outputs, share: Array, detail: Detail) -> Outputs:
    """Join every output of one with every output of the other."""
    column, row = row_of(first.measured(), np.s_[:, None]), second.measured()
    joined = (join(row_of(column, rows), row, share) for rows in _rows(len(first.loss)))
    return regrid([Outputs(loss.ravel(), weight.ravel()) for loss, weight in joined], detail)


def join_copies(join: Join, table: LossTable, count: Array, bits: int, detail: Detail) -> Outputs:
    """Join ``count`` independent copies of a single table, from 1 to below 2^``bits``."""
    # A copy that is added alone has a small share of the whole, and so has its error.
    one, coarse = (
        Outputs.of(table, detail),
        Outputs.of(table, detail._replace(fineness=detail.fineness / 4)),
    )

    def doubled(total: Outputs) -> Outputs:
        # The order of two copies does not matter, so each output meets only the next half of them,
        # going round. It meets itself once, and the opposite one from both sides.
        each, length = total.measured(), len(total.loss)
        offsets = np.arange(length // 2 + 1)
        times = np.where(2 * offsets % length == 0, 1.0, 2.0)
        others = Measured(*(windows(xp.append(x, x[: length // 2]), len(offsets)) for x in each))
        both = row_of(each, np.s_[:, None]), others
        joined = (join(*row_of(both, rows), xp.asarray(0.5)) for rows in _rows(length))
        return regrid(
            [Outputs(x.ravel(), (weight * times).ravel()) for x, weight in joined], detail
        )

    return by_doubling(
        one, count, doubled, lambda x, n: join_all(join, x, coarse, 1 / n, detail), bits
    )


def by_doubling(
    one: T, count: Array, doubled: Callable[[T], T], one_more: Callable[[T, Array], T], bits: int
) -> T:
    """Build ``count`` copies by its binary digits. ``one_more`` is told how many that makes."""
    count = stop_gradient(count)

    @recomputed
    def next_digit(index: Array, total: T) -> T:
        so_far = xp.floor(count / xp.asarray(1 << (bits - 1 - index), float))
        twice = cond(so_far > 1, lambda: doubled(total), lambda: total)
        is_odd = (so_far > 1) & (so_far % 2 == 1)
        return cond(is_odd, lambda: one_more(twice, so_far), lambda: twice)

    return fori_loop(0, bits, next_digit, one)
