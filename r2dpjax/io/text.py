"""What a piece of text spells.

A CSV reader gives a column as numbers, truth values or dates if every entry parses, and as text
if one does not. So text must mean what the reader would have made of it.
"""

import datetime as dt
import math
import re

from r2dpjax.io.times import SECOND, Kind, Time

_WORDS = {"true": 1, "false": 0} | {
    sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("inf", "infinity")
}
_NUMBER_STARTS = frozenset("+-.0123456789")
_WHOLE = re.compile(r"([+-]?\d+)(?:\.0*)?", re.ASCII)
_HEXADECIMAL = re.compile(r"0[xX][0-9a-fA-F]{1,16}")  # Arrow's reader takes these as integers
_DECIMAL = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_REAL_AS_COMPLEX = re.compile(rf"\(({_DECIMAL.pattern})[+-]0j\)|0j", re.ASCII)
_DATE = re.compile(r"(\d{4})(?:-(\d\d)|([-/])(\d\d?)\3(\d\d?)(?:[T ](.+))?)", re.ASCII)
_CLOCK = re.compile(
    r"(?P<hour>[01]?\d|2[0-3])(?::(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d)(?:\.(?P<fraction>\d{1,18}))?)?)?"
    r"(?P<zone> ?(?:Z|UTC|(?P<sign>[+-])(?P<hours>\d\d)(?::?(?P<minutes>\d\d))?))?",
    re.ASCII,
)

_PRINTED_MISSING = frozenset({"nan", "NaN", "NaT"})
"""How NumPy and polars write a missing value when its column becomes text."""

_MISSING_MARKS = frozenset(
    {"", "na", "n/a", "null", "nan", "+nan", "-nan", "#na", "#n/a", "#n/a n/a"}
    | {"1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan"}
)


def marks_missing(text: str) -> bool:
    """Say whether a CSV reader may turn this text into a null, but only in a column of numbers."""
    return text.strip().lower() in _MISSING_MARKS


def read_text(text: str) -> int | float | Time | str | None:
    """Return the number or time that ``text`` spells, None if it is missing, or else itself."""
    bare = text.strip()
    if real := _REAL_AS_COMPLEX.fullmatch(bare):
        bare = real[1] or "0"
    if bare[:1] not in _NUMBER_STARTS:
        return None if bare in _PRINTED_MISSING else _WORDS.get(bare.lower(), text)
    if whole := _WHOLE.fullmatch(bare):
        try:
            return int(whole[1])
        except ValueError:  # Python refuses to convert thousands of digits
            return text
    if _DECIMAL.fullmatch(bare):
        return float(bare)
    if _HEXADECIMAL.fullmatch(bare):
        return int(bare, 16)
    return _read_time(bare) or _WORDS.get(bare.lower(), text)


def number_in_text(text: str) -> float:
    """Return the number that ``text`` spells, or NaN."""
    try:
        return float(text)
    except ValueError:
        value = read_text(text)
        return float(value) if isinstance(value, int | float) else math.nan


def _read_time(text: str) -> Time | None:
    """Read a date that starts with its year, or a time of day. Other orders are ambiguous."""
    if not (date := _DATE.fullmatch(text)):
        clock = _CLOCK.fullmatch(text)
        if clock and clock["minute"] and not clock["zone"]:
            return Kind.TIME_OF_DAY, _since_midnight(clock)
        return None
    year, month_alone, _, month, day, rest = date.groups()
    try:
        days = dt.date(int(year), int(month or month_alone), int(day or 1)) - dt.date(1970, 1, 1)
    except ValueError:
        return None
    clock = _CLOCK.fullmatch(rest or "00")
    return (Kind.INSTANT, days.days * 86400 * SECOND + _since_midnight(clock)) if clock else None


def _since_midnight(clock: re.Match[str]) -> int:
    hour, minute, second, hours, minutes = (
        int(clock[part] or 0) for part in ("hour", "minute", "second", "hours", "minutes")
    )
    offset = (60 * hours + minutes) * (-1 if clock["sign"] == "-" else 1)
    whole = 60 * (60 * hour + minute - offset) + second
    return whole * SECOND + int((clock["fraction"] or "").ljust(18, "0"))
