"""Dates, durations and times of day as exact numbers, whatever their unit or time zone."""

import datetime as dt
import enum
from typing import TypeAlias

import numpy as np


class Kind(enum.Enum):
    """What a time is measured from."""

    INSTANT = "1970-01-01T00:00 UTC"
    DURATION = "its own start"
    TIME_OF_DAY = "midnight"


Time: TypeAlias = tuple[Kind, int]
"""A whole number of attoseconds, which is NumPy's finest unit."""

SECOND = 10**18
_DAY = 86400 * SECOND
_YEAR = 31556952 * SECOND  # the mean Gregorian year, which NumPy uses for durations
_UNITS = {
    **{"Y": _YEAR, "M": _YEAR // 12, "W": 7 * _DAY, "D": _DAY},
    **{"h": 3600 * SECOND, "m": 60 * SECOND, "s": SECOND, "generic": SECOND},
    **{"ms": 10**15, "us": 10**12, "ns": 10**9, "ps": 10**6, "fs": 10**3, "as": 1},
}
_EPOCH = dt.datetime(1970, 1, 1)


def ticks(values: np.ndarray) -> tuple[Kind, np.ndarray, int]:
    """Return the kind of datetime64 or timedelta64 values, their ticks, and a tick's length."""
    kind = Kind.INSTANT if values.dtype.kind == "M" else Kind.DURATION
    if kind is Kind.INSTANT and np.datetime_data(values.dtype)[0] in ("Y", "M"):
        values = values.astype("datetime64[D]")  # calendar months differ in length
    unit, multiple = np.datetime_data(values.dtype)
    return kind, values.astype(np.int64), _UNITS[unit] * multiple


def read_time(value: object) -> Time | None:
    """Return the time that ``value`` stands for, or None if it is no time.

    A date is its midnight, and an instant with no zone is in UTC. Arrow and polars assume the
    same when one entry gives a zone to a whole column.
    """
    if isinstance(value, dt.datetime | dt.timedelta) and hasattr(value, "asm8"):
        value = value.asm8  # pandas' subclasses also hold nanoseconds
    if isinstance(value, np.datetime64 | np.timedelta64):
        kind, count, length = ticks(np.asarray(value))
        return kind, int(count) * length
    if isinstance(value, dt.datetime):
        offset = value.utcoffset() or dt.timedelta()
        return Kind.INSTANT, _length(value.replace(tzinfo=None) - _EPOCH - offset)
    if isinstance(value, dt.date):
        return Kind.INSTANT, (value.toordinal() - _EPOCH.toordinal()) * _DAY
    if isinstance(value, dt.timedelta):
        return Kind.DURATION, _length(value)
    if isinstance(value, dt.time) and value.tzinfo is None:
        return Kind.TIME_OF_DAY, _length(dt.datetime.combine(_EPOCH, value) - _EPOCH)
    return None


def _length(duration: dt.timedelta) -> int:
    return duration // dt.timedelta(microseconds=1) * _UNITS["us"]


def seconds(durations: np.ndarray) -> np.ndarray:
    """Return timedelta64 values in seconds, rounded only once so that the unit leaves no trace."""
    _, counts, length = ticks(durations)
    missing = np.isnat(durations)
    if length % SECOND == 0 or SECOND % length == 0:
        result = counts * float(length // SECOND) if length > SECOND else counts / (SECOND / length)
        inexact = (np.abs(counts) > 2**53) & ~missing  # these were rounded on becoming floats
    else:
        result, inexact = np.empty(len(counts)), ~missing
    result[inexact] = counts[inexact].astype(object) * length / SECOND
    result[missing] = np.nan
    return result
