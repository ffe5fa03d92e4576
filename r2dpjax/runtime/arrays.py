"""One array namespace and one set of loops, which stand for JAX's or for NumPy's.

Code that is written against them runs in JAX, where it traces and differentiates. Inside
`using_numpy` the same code runs in NumPy and SciPy, where it compiles nothing. It must not update
an array in place, as ``+=`` does in NumPy.

The library is chosen for a block of code and not from each call's arguments, as the array API's
``array_namespace`` would: a loop's state often starts as constants while its body reads traced
values, so the arguments cannot tell.
"""

import contextlib
import contextvars
import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")
U = TypeVar("U")

_numpy = contextvars.ContextVar("numpy", default=False)

_SPECIAL = frozenset({"erf", "erfc", "expit", "logsumexp", "ndtri"})


def on_numpy() -> bool:
    """Say whether `xp` stands for NumPy here."""
    return _numpy.get()


@contextlib.contextmanager
def using_numpy(enabled: bool = True) -> Iterator[None]:
    """Let `xp` stand for NumPy in this block and thread, or if not ``enabled`` for JAX."""
    token = _numpy.set(enabled)
    try:
        with np.errstate(all="ignore"):  # NaN and inf are data, as they are in JAX
            yield
    finally:
        _numpy.reset(token)


@functools.cache
def _function(name: str, numpy: bool) -> Any:
    if name in _SPECIAL:  # imported on first use, since many answers need none
        module = importlib.import_module("scipy.special" if numpy else "jax.scipy.special")
        return getattr(module, name)
    return getattr(np if numpy else jnp, name)


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return _function(name, _numpy.get())


xp: Any = _Namespace()
"""The names that `numpy` and `jax.numpy` share, and a few of SciPy's special functions."""


def stop_gradient(tree: T) -> T:
    """Do as `jax.lax.stop_gradient`."""
    return tree if on_numpy() else jax.lax.stop_gradient(tree)


def as_complex(real: Any, imaginary: Any) -> jax.Array:
    """Join two real arrays of one shape. Unlike ``real + 1j * imaginary``, it keeps an inf."""
    if not on_numpy():
        return jax.lax.complex(real, imaginary)
    joined: Any = np.empty(np.shape(real), complex)
    joined.real, joined.imag = real, imaginary
    return joined


def sums_by_index(index: Any, values: Any, length: int) -> jax.Array:
    """Add each of ``values`` to the entry of a new array that its ``index`` names."""
    return xp.bincount(index, values, **{"minlength" if on_numpy() else "length": length})


def windows(values: Any, width: int) -> jax.Array:
    """Return every run of ``width`` neighbouring values as a row. NumPy copies nothing."""
    if on_numpy():
        view: Any = np.lib.stride_tricks.sliding_window_view(values, width)
        return view
    return values[jnp.arange(len(values) - width + 1)[:, None] + jnp.arange(width)]


def while_loop(unfinished: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """Do as `jax.lax.while_loop`."""
    if not on_numpy():
        return jax.lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def fori_loop(start: Any, stop: Any, step: Callable[[Any, T], T], state: T) -> T:
    """Do as `jax.lax.fori_loop`."""
    if not on_numpy():
        return jax.lax.fori_loop(start, stop, step, state)
    for index in range(start, stop):
        state = step(index, state)
    return state


def recomputed(function: Callable[..., T]) -> Callable[..., T]:
    """Do as `jax.checkpoint`: reverse mode runs the function again, and keeps none of its work."""
    return function if on_numpy() else jax.checkpoint(function)


def iterates(step: Callable[[Any], Any], first: Any, count: int) -> jax.Array:
    """Stack ``first``, ``step(first)`` and so on, ``count`` arrays in all."""
    if not on_numpy():
        return jax.lax.scan(lambda last, _: (step(last), last), first, length=count)[1]
    rows: Any = np.empty((count, *first.shape), first.dtype)
    rows[0] = first
    for index in range(1, count):
        rows[index] = step(rows[index - 1])
    return rows


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """Do as `jax.lax.cond`, for branches with no arguments."""
    if not on_numpy():
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def map_rows(function: Callable[[T], U], rows: T, *, at_once: bool = False) -> U:
    """Do as `jax.lax.map` along the first axis of a pytree, or if ``at_once`` as `jax.vmap`."""
    if not on_numpy():
        return jax.vmap(function)(rows) if at_once else jax.lax.map(function, rows)
    count = len(jax.tree.leaves(rows)[0])
    results = [function(row_of(rows, index)) for index in range(count)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def row_of(rows: T, index: Any) -> T:
    """Index the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], rows)
