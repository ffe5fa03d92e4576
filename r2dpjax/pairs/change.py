"""The changes that one person can make to a vector."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from jax import Array

from r2dpjax.runtime.arrays import (
    xp,
)

_FINE_BLOCKS = 12


class Change(NamedTuple):
    """At most ``l0`` entries move, each by ``linf``, in all by ``l1``.

    Each bound is tightened by the others, so only ``l0`` can be inf.
    """

    l0: Array
    linf: Array
    l1: Array

    def fullest(self) -> tuple[Array, Array]:
        """Return how many entries can move by the whole ``linf``, and what is left for one more.

        This split is the worst for every cost that is a sum of convex functions of the shifts.
        """
        count = xp.floor(self.l1 / self.linf)
        rest = self.l1 - count * self.linf
        return count, xp.where(rest > 0, rest, 0.0)

    def largest_shifts(self, entries: float) -> Iterator[tuple[float, float]]:
        """Yield shifts, with counts, that cover the ``entries`` largest of any concrete change.

        The j-th largest shift is at most l1/j. Later entries share a bound in growing blocks.
        """
        l0, linf, l1 = map(float, self)
        done = l0 if l0 * linf <= l1 else float(math.floor(l1 / linf))
        yield linf, done
        blocks = 1
        while done < min(l0, entries):
            count = min(float(math.ceil(done / (3 if blocks < _FINE_BLOCKS else 1))), l0 - done)
            yield min(linf, l1 / (done + 1)), count
            done, blocks = done + count, blocks + 1
