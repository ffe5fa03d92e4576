"""The types of numbers that go in and come out.

Public functions take an `ArrayLike` and return a `jax.Array`. With JAX's x64 mode off the result
is a NumPy array instead, since JAX would round it to float32 at its next use.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Generic, TypeAlias, TypeVar

import jax

Numeric: TypeAlias = jax.Array | float
"""A number or an array that is ready for arithmetic."""

ArrayLike: TypeAlias = jax.typing.ArrayLike | Sequence["ArrayLike"]
"""A number, a NumPy or JAX array, or a nested list of them. It may be traced."""

Mask: TypeAlias = jax.Array | bool
"""Which elements of a batch meet a condition."""

Shape: TypeAlias = tuple[int, ...]

Exact: TypeAlias = int | float | Fraction
"""A number that is taken at its exact value."""

Given = TypeVar("Given")
Stored = TypeVar("Stored")


class Converted(Generic[Given, Stored]):
    """Annotates a field whose converter takes a ``Given`` and keeps a ``Stored``.

    Type checkers read a descriptor's two methods as the types of the constructor's argument and
    of the attribute. No instance is ever made.
    """

    if TYPE_CHECKING:

        def __get__(self, instance: object, owner: type | None = None) -> Stored: ...

        def __set__(self, instance: object, value: Given) -> None: ...


Parameter: TypeAlias = Converted[ArrayLike, jax.Array]
"""A field that is declared with `parameter`."""
