"""Compute in float64 whatever the user's global JAX setting is."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import numpy as np

from r2dpjax.numerics.tracing import is_traced

Real: TypeAlias = Any
"""A real number or an array of them: Python, NumPy or JAX, concrete or traced."""

P = ParamSpec("P")
T = TypeVar("T")


def refuse_float32_tracing(*trees: Any) -> None:
    """Raise if a transformation with x64 off has already rounded these values."""
    if not jax.enable_x64.value and is_traced(*trees):
        raise RuntimeError(
            "r2dpjax needs float64 under jit, grad and vmap, because float32 can under-report "
            'epsilon. Call jax.config.update("jax_enable_x64", True) at start-up.'
        )


def to_numpy(tree: T) -> T:
    """Bring every JAX array in a pytree to the host; 0-d arrays become NumPy scalars."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and not jax.dtypes.issubdtype(
            leaf.dtype, jax.dtypes.prng_key
        ):
            return np.asarray(leaf)[()]
        return leaf

    return jax.tree.map(convert, tree)


def float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function with x64 on. If it is off outside, hand back NumPy values."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if jax.enable_x64.value:
            return function(*args, **kwargs)
        refuse_float32_tracing(args, kwargs)
        with jax.enable_x64(True):
            result = function(*args, **kwargs)
        refuse_float32_tracing(result)  # under jit even constant arguments give a tracer
        return to_numpy(result)

    return wrapper
