"""Exact noise from a table of cells with geometric tails."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from r2dpjax.exact.additive import Additive, signs
from r2dpjax.exact.choice import Choice
from r2dpjax.exact.integer import Geometric, IntegerNoise
from r2dpjax.exact.uniform import words
from r2dpjax.numerics.cell_table import CellTable
from r2dpjax.runtime.types import Exact


class Cells(IntegerNoise):
    """Draws a cell's signed number. The table's floats are taken as exact logarithms."""

    def __init__(self, table: CellTable) -> None:
        logs, decay = list(map(Fraction, table.log_weights.tolist())), Fraction(float(table.decay))
        top, self._centred, self._length = max(logs), int(table.centred), len(logs)
        copies = [Fraction(2 - self._centred), *[Fraction(2)] * (len(logs) - 1)]
        # All weights are multiplied by 1 - e^-decay, which makes the tail's a single term.
        weights = [[(c, top - x), (-c, top - x + decay)] for c, x in zip(copies, logs, strict=True)]
        self._listed = Choice([*weights, [(Fraction(2), top - logs[-1] + decay)]])
        self._tail = Geometric(decay)

    def draw(self, count: int) -> np.ndarray:
        cells = self._listed.draw(count)
        outside = cells == self._length
        further = self._tail.draw(int(outside.sum()))
        cells = cells.astype(further.dtype)
        cells[outside] += further
        return np.where(words(count, 1), self._centred - 1 - cells, cells)


class Histogram(Additive):
    """Real noise that is uniform within a cell of this ``width``."""

    def __init__(self, table: CellTable, width: Fraction) -> None:
        super().__init__(width)
        self._cells, self._centred = Cells(table), int(table.centred)
        self._half = (width / 2 / self.step).as_integer_ratio()

    def __call__(self, values: Sequence[Exact]) -> np.ndarray:
        # Counting in half cells puts both kinds of table on whole numbers.
        drawn = zip(self._cells.draw(len(values)).tolist(), signs(len(values)), strict=True)
        reals = ((2 * cell - self._centred + half, 0) for cell, half in drawn)
        return self.rounded(values, [self._half] * len(values), reals)
