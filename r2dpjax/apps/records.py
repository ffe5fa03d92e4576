"""Read records so that none can cause an error, a warning, or a change in another's value.

An error here depends only on a container's type and its number of axes, which are public. A
list is never handed to NumPy whole, because one string in it would make them all strings.
"""

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from r2dpjax.numerics.checks import NOT_NAN, Interval, check, check_count
from r2dpjax.secure.plan import refuse_tracing

MOST_BINS = 10**7
_BOUND = Interval(-1e100, 1e100, "[]")
_NARROWEST = 1e-100


def column(data: Any, name: str = "data") -> np.ndarray:
    """Return one record per entry."""
    if hasattr(data, "__array__"):
        array = _array(data)
        if array.ndim != 1:
            raise ValueError(
                f"{name} must have one axis, with a record per entry, got {array.ndim}"
            )
        return array
    if isinstance(data, str | bytes | Mapping) or not isinstance(data, Iterable):
        raise TypeError(f"{name} must be a list, array or Series, got a {type(data).__name__}")
    return np.fromiter(data, object)


def columns(data: Any, width: int | None, name: str) -> list[np.ndarray]:
    """Return a table's columns. The rows of a list are cut or padded to ``width``."""
    if hasattr(data, "iloc") and data.ndim == 2:
        return [_array(data.iloc[:, i]) for i in range(data.shape[1])]
    if hasattr(data, "toarray"):
        data = data.toarray()
    if hasattr(data, "__array__"):
        array = _array(data)
        if array.shape == (0,):
            return [array] * (width or 0)
        if array.ndim != 2:
            raise ValueError(f"{name} must have two axes, with a record per row, got {array.ndim}")
        return list(array.T)
    rows = column(data, name)
    if width is None:
        raise TypeError(f"{name} must be an array or DataFrame, so that its width is public")
    return [np.fromiter((_item(row, i) for row in rows), object) for i in range(width)]


def _array(data: Any) -> np.ndarray:
    refuse_tracing()
    if isinstance(data, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(data), np.array(None), data.data.astype(object))
    if hasattr(data, "iloc") and data.ndim == 1 and not isinstance(data.dtype, np.dtype):
        data = data.astype(object)  # else one missing value turns large integers into floats
    return np.asarray(data)


def _item(row: Any, index: int) -> Any:
    try:
        return row[index]
    except Exception:
        return None


def numbers(records: np.ndarray) -> np.ndarray:
    """Return each record as a float64: ±inf if it is too large, and NaN if it is no number."""
    with np.errstate(all="ignore"):
        if records.dtype.kind in "biuf":
            return records.astype(np.float64)
        return np.fromiter(map(_number, records), np.float64, len(records))


def _number(record: Any) -> float:
    try:
        # NumPy would convert these with a warning.
        if isinstance(record, np.generic | np.ndarray) and (
            record.shape or record.dtype.kind == "c" or np.ma.is_masked(record)
        ):
            return math.nan
        try:
            return float(record)
        except OverflowError:
            return math.inf if record > 0 else -math.inf
    except Exception:
        return math.nan


class Range:
    """Public bounds, and a grid of at most 2^53 steps on which sums of records are exact.

    A floating-point sum is rounded in a way that depends on the other records, so one record
    could move it by more than the bounds allow.
    """

    def __init__(self, bounds: Any, name: str = "bounds") -> None:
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
        with np.errstate(under="ignore"):
            nearest = np.rint(self.clip(values, self.middle) / float(self.unit))
        return np.clip(nearest.astype(np.int64), self.first, self.last).astype(object)


class Categories:
    """A public list of distinct labels."""

    def __init__(self, labels: Any, name: str = "categories") -> None:
        self.labels = _hashable(column(labels, name))
        self.size = len(self.labels)
        self._index = {label: i for i, label in enumerate(self.labels)}
        if not self.size or len(self._index) < self.size:
            raise ValueError(f"{name} must be one or more distinct labels, got {labels!r}")
        if any(isinstance(x, float | np.floating) and np.isnan(x) for x in self.labels):
            raise ValueError(f"{name} must not hold NaN, which equals nothing: use another label")

    def locate(self, records: np.ndarray) -> np.ndarray:
        """Return each record's position, or -1."""
        return np.fromiter(map(self._find, _hashable(records)), np.int64, len(records))

    def _find(self, record: Any) -> int:
        try:
            return self._index.get(record, -1)
        except Exception:
            return -1


def _hashable(records: np.ndarray) -> list:
    return list(records) if records.dtype.kind in "mM" else records.tolist()


class Bins:
    """Public bin edges. As in NumPy, only the last bin holds its right edge."""

    def __init__(self, edges: Any) -> None:
        self.edges = check("bins", edges, NOT_NAN)
        if self.edges.ndim != 1 or len(self.edges) < 2 or (self.edges[1:] <= self.edges[:-1]).any():
            raise ValueError(
                "bins must be two or more increasing edges, such as np.linspace(0, 100, 11). A "
                f"count alone would take its range from the data. Got {edges!r}"
            )
        self.size = check_count("the number of bins", len(self.edges) - 1, most=MOST_BINS)

    def locate(self, records: np.ndarray) -> np.ndarray:
        """Return each record's bin, or -1."""
        values = numbers(records)
        found = np.minimum(np.searchsorted(self.edges, values, side="right"), self.size) - 1
        return np.where(values <= self.edges[-1], found, -1)


def cells(bins: Any, categories: Any) -> Bins | Categories:
    """Return the cells of a histogram."""
    if (bins is None) == (categories is None):
        raise ValueError("give either bins, as public edges, or categories, as public labels")
    return Bins(bins) if categories is None else Categories(categories)


def tally(positions: np.ndarray, size: int) -> np.ndarray:
    """Count the records at each position, leaving out those at -1."""
    return np.bincount(positions[positions >= 0], minlength=size)
