"""One table for independent pairs of any kind, from above or from below."""

import functools
from typing import Any

import jax
from jax import Array

from r2dpjax.pairs.batches.outputs import (
    INFINITE,
    JOIN_ROUNDING,
    Measured,
    Outputs,
    join_all,
    join_copies,
)
from r2dpjax.pairs.concentrated import with_concentrated_table
from r2dpjax.pairs.gaussian import GaussianPair
from r2dpjax.pairs.pieces import Detail, Pieces, Stack
from r2dpjax.pairs.table import LossTable
from r2dpjax.runtime.arrays import cond, fori_loop, on_numpy, row_of, stop_gradient, xp

_BITS = 32
MOST_REPEATS = 10**9


def _sum(first: Measured, second: Measured, _: Array) -> tuple[Array, Array]:
    loss = xp.clip(first.loss + second.loss, -INFINITE, INFINITE)
    return loss, xp.where(loss > 0, first.p * second.p, first.q * second.q)


def product_of(pieces: Pieces, detail: Detail) -> LossTable:
    """Return one table for all the pieces, as a sample needs: a record is in all or in none."""

    def add_row(stack: Stack, index: Any, total: Outputs) -> Outputs:
        row = row_of(stack, index)

        def more() -> Outputs:
            own = join_copies(_sum, row.table(), xp.minimum(row.count, MOST_REPEATS), _BITS, detail)
            return join_all(_sum, total, own, row.count, detail)

        return cond(row.count > 0, more, lambda: total)

    pieces = with_concentrated_table(pieces, detail)
    some = pieces.variance > 0
    gaussian = GaussianPair(xp.sqrt(xp.where(some, pieces.variance, 1.0))).detailed_table(detail)
    nothing = LossTable.of(xp.zeros(1), xp.zeros(1))
    total = cond(some, lambda: Outputs.of(gaussian, detail), lambda: Outputs.of(nothing, detail))
    for stack in pieces.stacks:
        rows = len(stack.count)
        step = functools.partial(add_row, stack)
        total = fori_loop(0, rows, step, total) if rows > 1 or on_numpy() else step(0, total)
    uses = stop_gradient(sum((stack.count.sum() for stack in pieces.stacks), xp.ones(())))
    table = total.table(2 * JOIN_ROUNDING * uses, detail)
    leaks = 1.0 * ((uses > MOST_REPEATS) & (not detail.from_below))
    infinite = jax.tree.map(
        lambda x: xp.maximum(x, leaks), (table.infinite, table.infinite_swapped)
    )
    return table._replace(infinite=infinite[0], infinite_swapped=infinite[1])
