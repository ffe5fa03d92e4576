"""Cut an array into pieces of one size, so that a new length compiles nothing."""

from typing import TypeVar

import jax
import numpy as np

A = TypeVar("A", np.ndarray, jax.Array)


def padded(rows: A, length: int) -> A:
    """Repeat the last row until there are ``length``. A real row is a valid input, as 0 is not."""
    if len(rows) == length:
        return rows
    return rows[np.minimum(np.arange(length), len(rows) - 1)]


def in_chunks(rows: A, size: int) -> A:
    """Split the first axis into chunks of ``size`` rows, the last of them `padded`."""
    count = -(-len(rows) // size)
    return padded(rows, count * size).reshape(count, size, *rows.shape[1:])
