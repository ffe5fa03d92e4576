"""A search's random numbers."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array


class Keys(NamedTuple):
    """Independent keys, so that a value is reported on samples that the search never saw."""

    search: Array
    fresh: Array


def split_key(key: Array) -> Keys:
    """Split a user's key in the one way that every entry point does."""
    return Keys(*jax.random.split(key))


def as_key(key: Array | np.ndarray | None) -> Array:
    """Return a typed JAX key, which by default is a fixed one."""
    if key is None:
        return jax.random.key(0)
    if getattr(key, "shape", None) == (2,) and key.dtype == "uint32":
        return jax.random.wrap_key_data(key)  # type: ignore[arg-type]
    if not (isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}")
    return key
