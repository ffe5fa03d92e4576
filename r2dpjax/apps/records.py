"""The public domains that records are placed in: a range, categories or bins."""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from r2dpjax.io.columns import Column, RecordTable
from r2dpjax.io.containers import Records, count_records, read_column, read_table
from r2dpjax.io.labels import LabelIndex
from r2dpjax.io.narrow_floats import as_single
from r2dpjax.runtime.checks import NOT_NAN, Interval, check, check_count
from r2dpjax.runtime.types import ArrayLike
from r2dpjax.secure.plan import refuse_tracing

MOST_BINS = 10**7
_BOUND = Interval(-1e100, 1e100, "[]")
_NARROWEST = 1e-100
"""With `_BOUND`, this keeps squares of the bounds and of their width within float64."""


def column(data: Records, name: str = "data") -> Column:
    """Return one record per entry."""
    refuse_tracing()
    return read_column(data, name)


def table(data: Records, width: int | None, name: str) -> RecordTable:
    """Return one record per row. The rows of a list are cut or padded to ``width``."""
    refuse_tracing()
    return read_table(data, width, name)


def size_of(data: Records) -> int:
    """Return the number of records."""
    refuse_tracing()
    return count_records(data)


class Range:
    """Public bounds, and a grid of at most 2^53 steps on which sums of records are exact.

    A floating-point sum is rounded in a way that depends on the other records, so one record
    could move it by more than the bounds allow.
    """

    def __init__(self, bounds: ArrayLike, name: str = "bounds") -> None:
        ends = check(name, bounds, _BOUND)
        if ends.shape != (2,) or not ends[1] - ends[0] >= _NARROWEST:
            raise ValueError(
                f"{name} must be a pair (low, high) with high - low at least {_NARROWEST}, got "
                f"{bounds!r}"
            )
        self.low, self.high = ends.tolist()
        self.middle = (self.low + self.high) / 2
        self.width = Fraction(self.high) - Fraction(self.low)
        self.unit = Fraction(math.ulp(max(-self.low, self.high)))
        self.first = math.ceil(Fraction(self.low) / self.unit)
        self.last = math.floor(Fraction(self.high) / self.unit)

    def clip(self, values: np.ndarray, missing: float) -> np.ndarray:
        """Clip to the bounds, with ``missing`` in place of NaN."""
        return np.clip(np.where(np.isnan(values), missing, values), self.low, self.high)

    def steps(self, values: np.ndarray) -> np.ndarray:
        """Return Python integers that count ``unit``, inside the bounds. NaN is the middle."""
        return self._steps(values).astype(object)

    def total(self, values: np.ndarray) -> int:
        """Return the exact sum of `steps`."""
        # Each part has at most 27 bits, so int64 holds the sum of 2^36 of them.
        steps = self._steps(values)
        return (int((steps >> 27).sum()) << 27) + int((steps & (2**27 - 1)).sum())

    def _steps(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(under="ignore"):
            nearest = np.rint(self.clip(values, self.middle) / float(self.unit))
        return np.clip(nearest.astype(np.int64), self.first, self.last)


class Categories:
    """A public list of distinct labels."""

    def __init__(self, labels: Records, name: str = "categories") -> None:
        zoned = getattr(getattr(labels, "dtype", None), "tz", None)  # reading would drop the zone
        listed = column(list(labels) if zoned else labels, name).tolist()  # type: ignore[arg-type]
        try:
            distinct = len(set(listed))
        except TypeError:
            raise TypeError(f"{name} must be hashable labels, such as tuples for lists") from None
        # The labels are not shown, as a caller may have passed the records here by mistake.
        if not listed or distinct < len(listed):
            raise ValueError(
                f"{name} must be one or more distinct labels, got {len(listed)} labels of which "
                f"{distinct} are distinct"
            )
        if any(isinstance(x, float | np.floating) and np.isnan(x) for x in listed):
            raise ValueError(f"{name} must not hold NaN: the label for missing records is None")
        self.__setstate__({"labels": listed, "name": name})

    def locate(self, records: Column) -> np.ndarray:
        """Return each record's position, or -1."""
        return self._index.locate(records)

    def __getstate__(self) -> dict[str, Any]:
        return {"labels": self.labels, "name": self._name}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.labels, self._name = state["labels"], state.get("name", "categories")
        self.size, self._index = len(self.labels), LabelIndex(self.labels, self._name)


class Bins:
    """Public bin edges. As in NumPy, only the last bin holds its right edge."""

    def __init__(self, edges: ArrayLike) -> None:
        self.edges = check("bins", edges, NOT_NAN)
        if self.edges.ndim != 1 or len(self.edges) < 2 or (self.edges[1:] <= self.edges[:-1]).any():
            raise ValueError(
                "bins must be two or more increasing edges, such as np.linspace(0, 100, 11). A "
                "count alone would take its range from the data."
            )
        self.size = check_count("the number of bins", len(self.edges) - 1, most=MOST_BINS)

    def locate(self, records: Column) -> np.ndarray:
        """Return each record's bin, or -1."""
        values, edges = records.numbers(), self.edges
        found = np.searchsorted(edges, values, side="right") - 1
        inside = values <= edges[-1]
        # 0.7 as a float32 is below 0.7, and as text it is not. Both must fall in one bin.
        if not np.isnan(singles := as_single(np.asarray(edges))).all():
            below = np.append(singles, np.nan)[found + 1] == values
            found += below & (values != edges[found])
            inside |= values == singles[-1]
        return np.where(inside, np.minimum(found, self.size - 1), -1)


def cells(bins: ArrayLike | None, categories: Records | None) -> Bins | Categories:
    """Return the cells of a histogram."""
    if bins is not None and categories is None:
        return Bins(bins)
    if categories is not None and bins is None:
        return Categories(categories)
    raise ValueError("give either bins, as public edges, or categories, as public labels")


def tally(positions: np.ndarray, size: int) -> np.ndarray:
    """Count the records at each position, leaving out those at -1."""
    return np.bincount(positions[positions >= 0], minlength=size)
