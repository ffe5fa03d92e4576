"""How one column enters naive Bayes: the sums that get noise, and the likelihood they give.

Every sum is an integer count of `UNIT`, to which one record adds at most 1 in size.
"""

from fractions import Fraction

import numpy as np

from r2dpjax.apps.records import Bins, Categories, Range, numbers

_ONE = 2**24
UNIT = Fraction(1, _ONE)


def class_counts(labels: np.ndarray, classes: int) -> np.ndarray:
    """Return the number of records in each class, as a column."""
    return np.bincount(labels, minlength=classes)[:, None] * _ONE


class Counted:
    """A feature with a count for each class and cell. A record in no cell says nothing."""

    changed = 1

    def __init__(self, cells: Bins | Categories) -> None:
        self.cells, self.size = cells, cells.size

    def sums(self, records: np.ndarray, labels: np.ndarray, classes: int) -> np.ndarray:
        found = self.cells.locate(records)
        flat = (labels * self.size + found)[found >= 0]
        return np.bincount(flat, minlength=classes * self.size).reshape(classes, -1) * _ONE

    def log_likelihood(
        self, records: np.ndarray, noisy: np.ndarray, sizes: np.ndarray, alpha: float, blur: float
    ) -> np.ndarray:
        counts = np.maximum(noisy, 0.0) + alpha
        logs = np.log(counts) - np.log(counts.sum(axis=1, keepdims=True))
        return np.vstack([logs.T, np.zeros(len(logs))])[self.cells.locate(records)]


class Normal:
    """A feature that is normal in each class. In training, no number counts as the middle.

    It is mapped to z in [-1, 1], and the sums are of z and of 2z² - 1. Both span [-1, 1], which
    leaves the least noise for a sensitivity of 1.
    """

    changed = size = 2

    def __init__(self, limits: Range) -> None:
        self.limits = limits

    def _standard(self, values: np.ndarray) -> np.ndarray:
        limits = self.limits
        with np.errstate(under="ignore"):
            share = (limits.clip(values, limits.middle) - limits.low) / (limits.high - limits.low)
        return np.clip(2 * share - 1, -1.0, 1.0)

    def sums(self, records: np.ndarray, labels: np.ndarray, classes: int) -> np.ndarray:
        z = self._standard(numbers(records))
        totals = np.zeros((2, classes), np.int64)
        for total, term in zip(totals, (z, 2 * z * z - 1), strict=True):
            np.add.at(total, labels, np.rint(term * _ONE).astype(np.int64))
        return totals.T

    def log_likelihood(
        self, records: np.ndarray, noisy: np.ndarray, sizes: np.ndarray, alpha: float, blur: float
    ) -> np.ndarray:
        values, sizes = numbers(records), np.maximum(sizes, 1.0)
        mean, second = np.clip(noisy.T / sizes, -1.0, 1.0)
        # A variance below its own error is an accident of the noise, and would let this one
        # feature decide every prediction.
        least = np.clip(blur / sizes, float(UNIT), 1.0)
        variance = np.maximum((second + 1) / 2 - mean**2, least)
        logs = -((self._standard(values)[:, None] - mean) ** 2 / variance + np.log(variance)) / 2
        return np.where(np.isnan(values)[:, None], 0.0, logs)
