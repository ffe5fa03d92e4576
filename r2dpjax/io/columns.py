"""The one form that every container is read into."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from r2dpjax.io.scalars import number
from r2dpjax.io.times import seconds


@dataclasses.dataclass(frozen=True, eq=False, repr=False)  # a repr would show records
class Column:
    """One value for each record, as it was stored.

    With ``codes``, record i is ``values[codes[i]]``, or is missing if its code is -1. That keeps
    nulls out of ``values``, where they would turn integers into floats.

    ``typed`` says that the container is of a kind that picks one type for all its entries. It
    follows from the container's class alone, so it is public. So does ``rows_of``, the name of a
    class whose every item is a row of fields.
    """

    values: np.ndarray
    codes: np.ndarray | None = None
    typed: bool = True
    rows_of: str | None = None

    def __len__(self) -> int:
        return len(self.values if self.codes is None else self.codes)

    def map(self, convert: Callable[[np.ndarray], np.ndarray], missing: object) -> np.ndarray:
        """Convert the stored values, and return each record's result."""
        converted = convert(self.values)
        if self.codes is None:
            return converted
        return np.append(converted, np.array([missing], converted.dtype))[self.codes]

    def take(self, codes: np.ndarray) -> "Column":
        """Return the records at the given positions, where -1 gives a missing one."""
        inner = codes if self.codes is None else np.append(self.codes, -1)[codes]
        return Column(self.values, inner, self.typed)

    def tolist(self) -> list[Any]:
        """Return the records as Python objects, with None for a null."""
        if self.codes is None:
            return as_list(self.values)
        return self.map(lambda values: objects(as_list(values)), None).tolist()

    def numbers(self) -> np.ndarray:
        """Return each record's `number`."""
        if self.rows_of:
            raise TypeError(
                f"the records must be numbers, but each item of a {self.rows_of} is a row. Select "
                "one field, as in [row[0] for row in rows]."
            )
        with np.errstate(all="ignore"):
            return self.map(_numbers, np.nan)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RecordTable:
    """Columns of one length. Each is read only when ``column`` is called with its position.

    ``rows`` is given if the container held rows of no fixed length. They were then cut or padded
    to a ``width`` that came from the caller.
    """

    length: int
    width: int
    column: Callable[[int], Column]
    names: list[Hashable] | None = None
    rows: np.ndarray | None = None


def objects(items: Iterable[object]) -> np.ndarray:
    """Return a 1-D array of the items themselves. np.array would find a common type and shape."""
    return np.fromiter(items, object)


def as_list(values: np.ndarray) -> list[Any]:
    """Return an array's entries. Times stay NumPy scalars, as tolist() makes integers of some."""
    return list(values) if values.dtype.kind in "mMV" else values.tolist()


def with_nulls(present: Column, null: np.ndarray) -> Column:
    """Spread records over the places where ``null`` is false."""
    return present.take(np.where(null, -1, np.cumsum(~null) - 1)) if null.any() else present


def from_array(array: np.ndarray) -> Column:
    """Read a 1-D NumPy array, which may be masked."""
    if isinstance(array, np.ma.MaskedArray):
        if array.dtype.names:
            fields = (from_array(array[name]).tolist() for name in array.dtype.names)
            return Column(objects(zip(*fields, strict=True)))
        null = np.ma.getmaskarray(array)
        return with_nulls(from_array(array.data[~null]), null)
    if array.dtype.type.__module__ == "ml_dtypes":  # JAX's bfloat16, float8 and int4
        array = array.astype(np.float32)
    return Column(np.asarray(array))


def each(function: Callable[[Any], object], values: np.ndarray, dtype: type) -> np.ndarray:
    """Apply a function to every value, and only once to each distinct piece of text.

    Other values that compare equal may still differ in meaning, as 2**53 and 2.0**53 can. If
    they shared a result, the first of them would decide for the rest.
    """
    items = as_list(values)
    if values.dtype.kind in "US" or (
        items and type(items[0]) is str and set(map(type, items)) <= {str, type(None)}
    ):
        distinct = set(items)
        if 2 * len(distinct) <= len(items):
            function = {text: function(text) for text in distinct}.__getitem__
    return np.fromiter(map(function, items), dtype, len(items))


def _numbers(values: np.ndarray) -> np.ndarray:
    match values.dtype.kind:
        case "b" | "i" | "u" | "f":
            return values.astype(np.float64)
        case "c":
            return np.where(values.imag == 0, values.real.astype(np.float64), np.nan)
        case "m":
            return seconds(values)
        case "M":
            return np.full(len(values), np.nan)
    return each(number, values, np.float64)
