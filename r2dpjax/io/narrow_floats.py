"""The floats that a number turns into when a container stores it with fewer bits.

They are recognized by value and not by dtype, since one record can widen a float32 column.
"""

import sys
from collections.abc import Iterator, Mapping
from decimal import Decimal

import jax
import numpy as np

_EXACT_INTEGERS = 2**53
"""Every integer up to this size is a float64."""

_HALF_LABEL_DIGITS, _HALF_ALIAS_DIGITS = 4, 7
"""A 16-bit float is so coarse that it may be a number in its own right, as 64.125 is beside 64.1.
It stands only for a label of at most 4 digits, and only if it has at least 7 itself."""


def may_be_rounded(value: float) -> bool:
    """Say whether a number is finite, and has a fraction or is too large to count with."""
    size = abs(value)
    return size <= sys.float_info.max and (size >= _EXACT_INTEGERS or size % 1 != 0)


def aliases(numbers: Mapping[float, int]) -> dict[float, int]:
    """Map each rounded form of the given numbers to the position of the number it stands for.

    A form that several numbers share goes to the one that was rounded to the most bits, and then
    to the one that is shortest to write.
    """
    inexact = sorted(filter(may_be_rounded, numbers), key=lambda x: len(repr(x)))
    found: dict[float, int] = {}
    for number, alias in _rounded_forms(inexact):
        if may_be_rounded(alias):
            found.setdefault(alias, numbers[number])
    return found


def _rounded_forms(numbers: list[float]) -> Iterator[tuple[float, float]]:
    doubles = np.array(numbers, np.float64)
    with np.errstate(all="ignore"):
        singles = doubles.astype(np.float32)
        halves = [doubles.astype(x).astype(np.float64) for x in (np.float16, jax.dtypes.bfloat16)]
    yield from zip(numbers, doubles.tolist(), strict=True)
    for number, single in zip(numbers, singles, strict=True):
        # If the label is itself a float32, then it stands for the decimal that it prints as.
        yield number, float(str(single)) if float(single) == number else float(single)
    for half in halves:
        for number, alias in zip(numbers, half.tolist(), strict=True):
            if _digits(number) <= _HALF_LABEL_DIGITS and _digits(alias) >= _HALF_ALIAS_DIGITS:
                yield number, alias


def _digits(number: float) -> int:
    return len(Decimal(repr(number)).as_tuple().digits)


def as_single(numbers: np.ndarray) -> np.ndarray:
    """Return the float32 that stands for each number, or NaN where it has no other form."""
    with np.errstate(all="ignore"):
        singles = numbers.astype(np.float32).astype(np.float64)
        return np.where((singles != numbers) & (singles % 1 > 0), singles, np.nan)
