"""How one column enters naive Bayes: the sums that get noise, and the likelihood they give.

Every sum is an integer count of `UNIT`, to which one record adds at most 1 in size.
``labels`` holds each record's class, or -1 to leave the record out.
"""

from fractions import Fraction

import numpy as np

from r2dpjax.apps.records import Bins, Categories, Range, tally
from r2dpjax.io.columns import Column

_ONE = 2**24
UNIT = Fraction(1, _ONE)
"""Terms are rounded to this before they are added, so that int64 sums 2^39 of them exactly."""


def class_counts(labels: np.ndarray, classes: int) -> np.ndarray:
    """Return the number of records in each class, as a column."""
    return tally(labels, classes)[:, None] * _ONE


class Counted:
    """A feature with a count for each class and cell. A record in no cell says nothing."""

    changed = 1
    """How many of its sums one record can change."""

    def __init__(self, cells: Bins | Categories) -> None:
        self.cells, self.size = cells, cells.size

    def sums(self, records: Column, labels: np.ndarray, classes: int) -> np.ndarray:
        found = self.cells.locate(records)
        flat = (labels * self.size + found)[(found >= 0) & (labels >= 0)]
        return np.bincount(flat, minlength=classes * self.size).reshape(classes, -1) * _ONE

    def log_likelihood(
        self, records: Column, noisy: np.ndarray, sizes: np.ndarray, alpha: float, noise_size: float
    ) -> np.ndarray:
        counts = np.maximum(noisy, 0.0) + alpha
        logs = np.log(counts) - np.log(counts.sum(axis=1, keepdims=True))
        return np.vstack([logs.T, np.zeros(len(logs))])[self.cells.locate(records)]


class Normal:
    """A feature that is normal in each class. In training, a missing value counts as the middle.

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

    def sums(self, records: Column, labels: np.ndarray, classes: int) -> np.ndarray:
        known = labels >= 0
        z, labels = self._standard(records.numbers()[known]), labels[known]
        totals = np.zeros((2, classes), np.int64)
        for total, term in zip(totals, (z, 2 * z * z - 1), strict=True):
            np.add.at(total, labels, np.rint(term * _ONE).astype(np.int64))
        return totals.T

    def log_likelihood(
        self, records: Column, noisy: np.ndarray, sizes: np.ndarray, alpha: float, noise_size: float
    ) -> np.ndarray:
        values, sizes = records.numbers(), np.maximum(sizes, 1.0)
        mean, second = np.clip(noisy.T / sizes, -1.0, 1.0)
        # A variance below its own error is an accident of the noise, and would let this one
        # feature decide every prediction.
        least = np.clip(noise_size / sizes, float(UNIT), 1.0)
        variance = np.maximum((second + 1) / 2 - mean**2, least)
        logs = -((self._standard(values)[:, None] - mean) ** 2 / variance + np.log(variance)) / 2
        return np.where(np.isnan(values)[:, None], 0.0, logs)
