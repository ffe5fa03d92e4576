"""Match records to public labels. The rule is in docs/data.md.

`LabelIndex._find` is the rule for one record. A typed column gets the same answers faster: the
rule is applied to the few values of its dtype that could match, and the column is searched for
those.
"""

import datetime as dt
import functools
import warnings
from collections.abc import Hashable
from decimal import Decimal
from typing import Any

import numpy as np

from r2dpjax.io import narrow_floats
from r2dpjax.io.columns import Column, each
from r2dpjax.io.scalars import meaning, number, unwrap
from r2dpjax.io.text import marks_missing
from r2dpjax.io.times import ticks

_COMPARABLE = frozenset({bool, int, float, str, bytes, Decimal, dt.date})
"""Types whose equal values always have equal meanings, so that a hit needs no parsing."""

_KNOWN_KEYS = frozenset({int, float, str, bytes, tuple, type(None)})
_MOST_SPAN = 2**24
"""Integers that span less than this are found in a table, and others by binary search."""


class LabelIndex:
    """Finds the position of each record's label, among labels that are unequal to one another."""

    def __init__(self, labels: list[Any], name: str) -> None:
        self._labels, self._name = labels, name
        self._collisions: dict[Hashable, list[int]] = {}
        self._by_value: dict[Any, int]
        self._by_key: dict[Any, int]
        if set(map(type, labels)) == {int}:  # millions of nodes need no parsing
            self._by_value = self._by_key = dict(zip(labels, range(len(labels)), strict=True))
            return
        self._by_value = {x: i for i, x in enumerate(labels) if type(x) in _COMPARABLE}
        self._by_key = {}
        for i, key in enumerate(map(meaning, labels)):
            if (first := self._by_key.setdefault(key, i)) != i:
                self._collisions.setdefault(key, [first]).append(i)
        for key, positions in self._collisions.items():
            self._by_key[key] = min(positions, key=lambda i: _text_length(labels[i]))

    def locate(self, records: Column) -> np.ndarray:
        """Return the position of each record's label, or -1."""
        if records.typed:
            self._check_collisions()
        with np.errstate(all="ignore"):
            return records.map(self._locate, self._find(None))

    def _check_collisions(self) -> None:
        """Object to labels that a container could merge, from the labels alone."""
        groups = [[self._labels[i] for i in group] for group in self._collisions.values()]
        for group in groups:
            if len({(isinstance(x, str), isinstance(x, bytes)) for x in group}) > 1:
                raise ValueError(
                    f"{self._name} holds {group}, which are one value stored in different ways. "
                    "An array or dataframe picks one type for a whole column, so one record could "
                    "move all the others between these labels. Keep only one of them, or pass a "
                    "list in which each record has kept its own type."
                )
        if groups:
            warnings.warn(
                f"{self._name} holds {groups[0]}, which are spellings of one value. A reader that "
                "infers types merges them unless some record prevents it, and then ε does not "
                "hold. Keep only one of them, or read the column as text (dtype=str) and then "
                "pass it as a list or filter this warning.",
                stacklevel=4,
            )

    def _find(self, record: object) -> int:
        kind = type(record)
        try:
            if kind in _COMPARABLE and (found := self._by_value.get(record)) is not None:
                return found
        except TypeError:  # a signalling NaN has no hash
            pass
        key = record if kind is int or (kind is float and record == record) else meaning(record)
        try:
            for position in self._collisions.get(key, ()):
                if _identical(record, self._labels[position]):
                    return position
            if (found := self._by_key.get(key)) is not None:
                return found
        except Exception:  # a record's own __eq__ may raise
            return -1
        if type(key) is float:
            return self._aliases.get(key, -1)
        if type(key) is str and None in self._by_key and marks_missing(key):
            return self._by_key[None]
        return -1

    @functools.cached_property
    def _numbers(self) -> dict[float, int]:
        if self._by_key is self._by_value:
            return self._by_key
        return {key: i for key, i in self._by_key.items() if type(key) in (int, float)}

    @functools.cached_property
    def _aliases(self) -> dict[float, int]:
        return narrow_floats.aliases(self._numbers)

    def _locate(self, values: np.ndarray) -> np.ndarray:
        kind = values.dtype.kind
        if (
            kind not in "biufmM"
            or values.dtype.itemsize > 8
            or len(values) < len(self._labels)
            or not set(map(type, self._by_key)) <= _KNOWN_KEYS  # a user's class may equal anything
        ):
            return each(self._find, values, np.int64)
        if kind in "biu":
            return self._locate_integers(values.view(np.uint8) if kind == "b" else values)
        found = self._locate_floats(values) if kind == "f" else self._locate_times(values)
        found[np.isnan(values)] = self._find(None)
        return found

    def _locate_integers(self, values: np.ndarray) -> np.ndarray:
        low, high = int(values.min()), int(values.max())
        wanted = [int(x) for x in self._numbers if low <= x <= high and x % 1 == 0]
        positions = list(map(self._find, wanted))
        if high - low >= _MOST_SPAN or high >= 2**63:
            return _search(values, np.array(wanted, values.dtype), positions)
        table = np.full(high - low + 1, -1)
        table[np.array(wanted, np.int64) - low] = positions
        return table[values.astype(np.int64, copy=False) - low]

    def _locate_floats(self, values: np.ndarray) -> np.ndarray:
        wanted = [*map(number, self._numbers), *self._aliases]
        return _search(values.astype(np.float64), np.array(wanted), list(map(self._find, wanted)))

    def _locate_times(self, values: np.ndarray) -> np.ndarray:
        kind, counts, length = ticks(values)
        wanted = {
            key[1] // length: position
            for key, position in self._by_key.items()
            if type(key) is tuple and key[:1] == (kind,)
            if key[1] % length == 0 and abs(key[1] // length) < 2**63
        }
        return _search(counts, np.array(list(wanted), np.int64), list(wanted.values()))


def _search(values: np.ndarray, wanted: np.ndarray, positions: list[int]) -> np.ndarray:
    """Return the position that goes with each value, or -1 if it is not wanted."""
    if not len(wanted):
        return np.full(len(values), -1)
    order = np.argsort(wanted)
    wanted = wanted[order]
    place = np.searchsorted(wanted[:-1], values)
    return np.where(wanted[place] == values, np.array(positions)[order][place], -1)


def _text_length(label: object) -> int:
    return len(label) if isinstance(label, str | bytes) else -1


def _identical(record: object, label: object) -> bool:
    """Say whether a record that has a label's meaning is also written as that label is."""
    record, label = unwrap(record), unwrap(label)
    if isinstance(record, bytes) and isinstance(label, str):
        record = record.decode()
    elif isinstance(record, str) and isinstance(label, bytes):
        label = label.decode()
    elif isinstance(record, list | np.ndarray):
        record = tuple(record)
    return bool(record == label)
