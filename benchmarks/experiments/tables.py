"""Read a delimited text file strictly, whatever its compression, encoding and line ends."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

_SEPARATORS = ",;\t"
_BLANK = _SEPARATORS + ' "'
_COMMENT = re.compile(r'[ "]*(\||#\s)')  # a bare # would also match a spreadsheet's #N/A


class DataError(ValueError):
    """A data file is missing, damaged or not the one that its name says."""


def read_text(path: Path) -> str:
    """Return a file's text. Its content, not its name, says whether it is gzipped."""
    try:
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise DataError(f"{path} is a truncated or damaged gzip file ({error})") from error
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}") from error
    if content.startswith(b"PK\x03\x04") or content[257:262] == b"ustar":
        raise DataError(f"{path} is an archive, which must be unpacked first")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise DataError(f"{path} is not UTF-8 text (at byte {error.start})") from error
    if "\0" in text:
        raise DataError(f"{path} is not UTF-8 text (it holds zero bytes)")
    return text.removesuffix("\x1a")


def read_table(path: Path, width: int | None = None) -> pd.DataFrame:
    """Return every field as a trimmed string, in rows that are indexed by their line number.

    Blank lines and comments are left out. Each row must have ``width`` fields, or by default as
    many as the first.
    """
    lines = {
        number: line.strip(" ")
        for number, line in enumerate(io.StringIO(read_text(path), newline=None), 1)
        if line.strip(_BLANK + "\n") and not _COMMENT.match(line)
    }
    if not lines:
        raise DataError(f"{path} holds no rows")
    first = next(iter(lines.values())).strip()
    separator = max(_SEPARATORS, key=first.count) if re.search(f"[{_SEPARATORS}]", first) else " "
    padded = first.endswith(separator)
    # Few values are distinct, so sharing them keeps half a million rows small.
    trimmed = _Trimmed()
    rows = []
    reader = csv.reader(map(str.strip, lines.values()), delimiter=separator, skipinitialspace=True)
    try:
        for number, row in zip(lines, reader, strict=False):
            if padded and not row[-1]:
                row.pop()
            width = width or len(row)
            if len(row) != width:
                raise DataError(
                    f"{path}, line {number}: expected {width} fields and found {len(row)}, so the "
                    "file is truncated or of another kind"
                )
            rows.append(tuple(map(trimmed.__getitem__, row)))
    except csv.Error as error:
        raise DataError(f"{path} is not a table ({error})") from error
    if len(rows) != len(lines):
        raise DataError(f"{path} has a quotation mark that is not closed on its line")
    return pd.DataFrame(np.array(rows, object), index=list(lines), dtype=object)


class _Trimmed(dict[str, str]):
    def __missing__(self, field: str) -> str:
        return self.setdefault(field, field.strip())


def require(path: Path, column: pd.Series, good: Iterable[bool], expected: str) -> None:
    """Raise at the first field of a column that is not ``good``."""
    bad = column[~np.asarray(good)]
    if len(bad):
        raise DataError(f"{path}, line {bad.index[0]}: expected {expected}, got {bad.iloc[0]!r}")


def numbers(path: Path, column: pd.Series, *, least: int = 0, whole: bool = True) -> np.ndarray:
    """Convert a column to finite numbers of at least ``least``."""
    codes, distinct = pd.factorize(column)
    values = np.asarray(pd.to_numeric(distinct, errors="coerce"), float)[codes]
    good = (values >= least) & (values < 2**53) & ((values == values.round()) | (not whole))
    require(path, column, good, f"a {'whole ' * whole}number of at least {least}")
    return values
