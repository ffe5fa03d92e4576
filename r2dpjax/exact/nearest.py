"""Real noise that is drawn exactly and rounded to the nearest integer, with no float on the way."""

import math
from fractions import Fraction

import numpy as np

from r2dpjax.exact.additive import Stairs
from r2dpjax.exact.choice import Choice
from r2dpjax.exact.integer import Geometric, IntegerNoise
from r2dpjax.exact.tables import Cells
from r2dpjax.exact.uniform import floor_affine, words
from r2dpjax.numerics.cell_table import CellTable

_ZERO, _HALF, _ONE = Fraction(0), Fraction(1, 2), Fraction(1)


class RoundedCells(IntegerNoise):
    """Rounds noise that is uniform within a table's cells, each of this ``width``."""

    def __init__(self, table: CellTable, width: Fraction) -> None:
        self._cells, self._width, self._offset = Cells(table), width, int(table.centred) * _HALF

    def draw(self, count: int) -> np.ndarray:
        starts = ((cell - self._offset) * self._width for cell in self._cells.draw(count).tolist())
        return np.array([_nearest_to_uniform(start, self._width) for start in starts], object)


class RoundedStairs(IntegerNoise):
    """Rounds the noise of `Stairs`: the top stair, or else a geometric number of lower ones."""

    def __init__(self, stairs: Stairs) -> None:
        self._top, self._period, share = stairs.top, stairs.period, stairs.top / stairs.period
        self._lower = Choice([[(share, _ZERO), (-share, stairs.fall)], [(_ONE, stairs.fall)]])
        self._stairs = Geometric(stairs.fall)

    def draw(self, count: int) -> np.ndarray:
        drawn = zip(self._lower.draw(count), self._stairs.draw(count).tolist(), strict=True)
        sizes = [
            _nearest_to_uniform(self._top + stair * self._period, self._period)
            if is_lower
            else _nearest_to_uniform(_ZERO, self._top)
            for is_lower, stair in drawn
        ]
        return _with_signs(np.array(sizes, object))


class RoundedTruncatedLaplace(IntegerNoise):
    """Rounds Laplace noise of this ``scale`` that is cut off at ±``bound``, for a bound over 1/2.

    The number of whole halves in the noise's size decides the rounding. It is geometric, and so is
    its remainder modulo the number of halves that the bound reaches into. The last of those is
    only partly within the bound, and is kept with that part's share of its mass.
    """

    def __init__(self, scale: Fraction, bound: Fraction) -> None:
        rate, self._count = _HALF / scale, math.ceil(2 * bound)
        within = rate * (2 * bound - (self._count - 1))
        self._halves = Geometric(rate)
        self._beyond = Choice([[(_ONE, _ZERO), (-_ONE, within)], [(_ONE, within), (-_ONE, rate)]])

    def draw(self, count: int) -> np.ndarray:
        halves, pending = np.zeros(count, object), np.arange(count)
        while len(pending):
            halves[pending] = self._halves.draw(len(pending)).astype(object) % self._count
            last = pending[halves[pending] == self._count - 1]
            pending = last[self._beyond.draw(len(last)) == 1]
        return _with_signs((halves + 1) // 2)


def _nearest_to_uniform(start: Fraction, width: Fraction) -> int:
    """Round a real that is uniform from ``start`` to ``start + width``."""
    (a, c), (b, d) = (start + _HALF).as_integer_ratio(), width.as_integer_ratio()
    return floor_affine(a * d, b * c, c * d, digits=0, bits=0)


def _with_signs(sizes: np.ndarray) -> np.ndarray:
    return np.where(words(len(sizes), 1), -sizes, sizes)
