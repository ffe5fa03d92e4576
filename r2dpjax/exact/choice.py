"""An exact random choice among weights that may be irrational."""

import bisect
import functools
import itertools
from collections.abc import Sequence

import numpy as np

from r2dpjax.exact.rounding import Term, directed, exp_sum
from r2dpjax.exact.uniform import WORD, refine, words


class Choice:
    """Draws index i with probability proportional to the sum of the terms in ``weights[i]``.

    A uniform real is compared with bounds on the cumulative probabilities. When its digits fall
    between two bounds, it and they are both refined, so a probability of 1e-300 is as exact as
    one of 1/2.
    """

    def __init__(self, weights: Sequence[Sequence[Term]], bits: int = WORD) -> None:
        self._weights, self._bits = weights, bits
        self._below, self._above = (np.array(x, np.uint64) for x in self._thresholds(bits))

    def draw(self, count: int) -> np.ndarray:
        """Draw ``count`` independent indices."""
        digits = words(count, self._bits)
        indices = np.searchsorted(self._above, digits, side="right")
        unsure = indices != np.searchsorted(self._below, digits, side="right")
        thresholds = functools.cache(self._thresholds)
        for i in np.flatnonzero(unsure):
            real = int(digits[i]), self._bits
            while True:
                real = refine(*real)
                most, least = (bisect.bisect_right(x, real[0]) for x in thresholds(real[1]))
                if least == most:
                    indices[i] = least
                    break
        return indices

    def _thresholds(self, bits: int) -> tuple[list[int], list[int]]:
        """Bound each cumulative probability but the last, times 2^bits, from both sides."""
        precision = bits // 3 + 20
        sums = {
            up: list(
                itertools.accumulate(
                    (exp_sum(terms, precision, up) for terms in self._weights),
                    directed(precision, up).add,
                )
            )
            for up in (False, True)
        }

        def side(up: bool) -> list[int]:
            context, total = directed(precision, up), sums[not up][-1]
            scaled = (context.multiply(context.divide(x, total), 1 << bits) for x in sums[up][:-1])
            return [min(int(context.to_integral_value(x)), 1 << bits) for x in scaled]

        return side(False), side(True)
