"""Tables that reveal at most as much as their pair, for lower bounds on ε."""

from jax import Array

from r2dpjax.numerics.special import amplified, expm1
from r2dpjax.pairs.table import LossTable, log_or_minus_inf
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.types import Numeric

_DOUBT = 1e-7
"""Bounds the relative error of a table's probabilities, which were rounded up."""

_TOTAL_ROUNDING = 1e-14


def inscribed(table: LossTable, infinite: tuple[Numeric, Numeric]) -> LossTable:
    """Turn a table whose δ is exact at each of its losses into one that the pair dominates.

    In the plane of the probabilities (Q, P) of tests, such a table is a polygon with one edge for
    each output, and the pair's concave curve touches every edge somewhere. Along an edge the curve
    therefore lies above one of the two diagonals that join it to a neighbouring edge. The result is
    the least of all those diagonals. Each has the loss of two neighbouring outputs merged, and they
    divide an edge where they cross. Its error, like the table's own, is of second order in the
    spacing. The pair's true ``infinite`` masses replace the table's, which include cut tails.
    """
    order = xp.argsort(table.loss, axis=0)
    loss, log_weight = (xp.take_along_axis(x, order, 0) for x in (table.loss, table.log_weight))
    log_q = xp.maximum(log_weight - xp.maximum(loss, 0.0), -1e290)
    gap = xp.diff(loss, axis=0)
    rise = xp.clip(amplified(gap, xp.expit(xp.diff(log_q, axis=0))), 0.0, gap)

    # How far each inner output's likelihood ratio lies from those of the merged ones beside it.
    above, below = expm1(xp.minimum(rise[1:], 700.0)), -expm1(rise[:-1] - gap[:-1])
    apart = above + below > 0
    total, whole = xp.where(apart, above + below, 1.0), xp.ones_like(loss[:1])
    upward = xp.concatenate([whole, xp.where(apart, above / total, 0.5)])
    downward = xp.concatenate([xp.where(apart, below / total, 0.5), whole])
    parts = log_q[:-1] + log_or_minus_inf(upward), log_q[1:] + log_or_minus_inf(downward)
    log_q, merged = xp.logaddexp(*parts), loss[:-1] + rise
    log_weight = xp.where(log_q > -1e289, log_q + xp.maximum(merged, 0.0), -xp.inf)
    return LossTable.of(merged, log_weight, infinite)


def rounded_down(table: LossTable) -> LossTable:
    """Allow for the rounding of a table from below: now and then, withhold the output."""
    infinite = (1 - _DOUBT) * table.infinite, (1 - _DOUBT) * table.infinite_swapped
    table = LossTable.of(table.loss, table.log_weight - _DOUBT, infinite)

    def placed(way: LossTable) -> Array:
        return xp.exp(way.log_mass).sum(0, keepdims=True) + way.infinite

    total = xp.maximum(placed(table), placed(table.swapped())) + _TOTAL_ROUNDING
    excess, withheld = xp.log(xp.maximum(total, 1.0)), xp.maximum(1 - total, 0.0)
    log_weight = xp.concatenate([table.log_weight - excess, log_or_minus_inf(withheld)])
    return LossTable.of(xp.concatenate([table.loss, 0 * withheld]), log_weight, infinite)
