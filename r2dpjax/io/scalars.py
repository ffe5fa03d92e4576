"""What one record means, however it is stored. `meaning` and `number` never raise or warn."""

import datetime as dt
import math
import numbers
import sys
from collections.abc import Hashable
from decimal import Decimal
from typing import Any

import numpy as np

from r2dpjax.io.text import number_in_text, read_text
from r2dpjax.io.times import SECOND, Kind, read_time

_STANDARD = frozenset({bool, int, float, str, bytes, Decimal, dt.date, dt.datetime, type(None)})
_MOST_DIGITS = 4300
"""Python's own limit on integers in text. Decimal("1e999999999") would take hours to expand."""


def is_a(value: object, module: str, *names: str) -> bool:
    """Test for an optional library's classes without importing it."""
    library = sys.modules.get(module)
    return library is not None and any(isinstance(value, getattr(library, x, ())) for x in names)


def unwrap(record: Any) -> Any:
    """Take a value out of a library's scalar or 0-d array, without rounding. Missing is None."""
    if type(record) in _STANDARD:
        return record
    if isinstance(record, np.datetime64 | np.timedelta64):
        return None if np.isnat(record) else record
    if isinstance(record, np.longdouble | np.clongdouble):
        return record
    if isinstance(record, np.void) and record.dtype.names:
        return tuple(record[name] for name in record.dtype.names)
    if isinstance(record, np.generic):
        return record.item()
    if getattr(record, "shape", None) == ():
        if np.ma.is_masked(record):
            return None
        # item() would give a time in nanoseconds as a bare integer.
        timed = getattr(record.dtype, "kind", None) in ("m", "M")
        return unwrap(np.asarray(record)[()] if timed else record.item())
    if is_a(record, "pyarrow", "Scalar"):
        return unwrap(structs_as_tuples(record.as_py()))
    return None if is_a(record, "pandas.api.typing", "NAType", "NaTType") else record


def structs_as_tuples(value: Any) -> Any:
    """Turn the dicts in which polars and Arrow give structs into tuples, at any depth."""
    if type(value) is dict:
        return tuple(map(structs_as_tuples, value.values()))
    return type(value)(map(structs_as_tuples, value)) if type(value) in (list, tuple) else value


def meaning(record: object) -> Hashable:
    """Return a key that is equal for all the ways of storing or spelling one value.

    It is None for a missing value, an int or a float for a number or a truth value, a `Time`,
    a string for other text, or a tuple of keys for a sequence. Anything else stands for itself.
    """
    try:
        key = _meaning(record)
        hash(key)
    except Exception:
        return object()  # equal to nothing
    return key


def _meaning(record: object) -> Any:
    value = unwrap(record)
    if value is None or type(value) is int:
        return value
    if isinstance(value, float):
        return None if math.isnan(value) else float(value)
    if isinstance(value, bytes | bytearray):
        # One entry that is not UTF-8 makes Arrow's CSV reader give its whole column as bytes.
        try:
            value = value.decode()
        except UnicodeDecodeError:
            return bytes(value)
    if isinstance(value, str):
        return read_text(str.__str__(value))  # str() would give the name of an enum's member
    if isinstance(value, Decimal):
        return _real(value)
    if time := read_time(value):
        return time
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return _real(value)
    if isinstance(value, numbers.Complex):
        return value if value.imag else _meaning(value.real)
    if isinstance(value, tuple | list | np.ndarray):
        return tuple(map(_meaning, value))
    return value


def _real(value: Any) -> int | float | None:
    """Keep a whole number exactly, and round any other to float64, as a reader of text would."""
    if isinstance(value, Decimal):
        if value.is_nan():
            return None
        if abs(value.adjusted()) > _MOST_DIGITS:
            return float(value)
    if value != value:
        return None
    if value in (math.inf, -math.inf) or int(value) != value:
        return _to_float(value)
    return int(value)


def _to_float(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def number(record: object) -> float:
    """Return a record as a float: ±inf if it is too large, and NaN if it is no number.

    A duration is its number of seconds.
    """
    try:
        if type(record) is float:
            return record
        if type(record) is int:
            return _to_float(record)
        if type(record) is Decimal:
            return float(record)
        if type(record) is str:
            return number_in_text(record)
        value = unwrap(record)
        if type(value) is float:
            return value
        # float() would convert some arrays of one entry, with a warning.
        axes = getattr(value, "ndim", 0)
        if axes or isinstance(value, tuple | list):
            return math.nan
        key = _meaning(value)
        if isinstance(key, tuple):
            return key[1] / SECOND if key[0] is Kind.DURATION else math.nan
        if isinstance(key, complex | np.complexfloating):
            return math.nan
        return number_in_text(key) if isinstance(key, str) else _to_float(key)
    except Exception:
        return math.nan
