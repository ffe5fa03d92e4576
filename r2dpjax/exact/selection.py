"""Exact samplers for the mechanisms whose output is a category."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from r2dpjax.exact.choice import Choice
from r2dpjax.exact.finite_laws import FiniteLaw
from r2dpjax.exact.uniform import floor_affine
from r2dpjax.runtime.types import Exact


class Response:
    """Randomized response: the true category is e^epsilon times as likely as each other one."""

    def __init__(self, epsilon: Fraction, categories: int) -> None:
        self.categories = categories
        self._lie = Choice([[(Fraction(1), Fraction(0))], [(Fraction(categories - 1), epsilon)]])

    def __call__(self, values: Sequence[Exact]) -> np.ndarray:
        reports = np.array(values, np.int64)
        for i in np.flatnonzero(self._lie.draw(len(reports))):
            other = floor_affine(0, self.categories - 1, 1, 0, 0)
            reports[i] = other + (other >= reports[i])
        return reports


class Selection:
    """Picks a candidate with probability proportional to M(-loss)."""

    def __init__(self, rates: FiniteLaw) -> None:
        self.rates = rates

    def __call__(self, values: Sequence[Exact]) -> int:
        losses = [Fraction(value) for value in values]
        common = min(self.rates) * min(losses)  # a factor of every weight, which could underflow
        weights = [[(p, u * loss - common) for u, p in self.rates.items()] for loss in losses]
        return int(Choice(weights).draw(1)[0])
