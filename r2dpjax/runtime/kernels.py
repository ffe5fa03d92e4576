"""The decorator behind every public numerical function: float64, checks and jit."""

import contextlib
import contextvars
import functools
import inspect
import operator
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from r2dpjax.runtime.checks import Interval, Rule, as_real, nan_unless, validate
from r2dpjax.runtime.compilation import compiled, job
from r2dpjax.runtime.precision import float64
from r2dpjax.runtime.tracing import is_traced
from r2dpjax.runtime.types import Mask

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

_trusted = contextvars.ContextVar("trusted", default=False)


@contextlib.contextmanager
def trusted() -> Iterator[None]:
    """Skip the checks of the kernels called inside, whose arguments are already checked."""
    token = _trusted.set(True)
    try:
        yield
    finally:
        _trusted.reset(token)


def is_trusted() -> bool:
    """Say whether the caller runs inside `trusted`."""
    return _trusted.get()


def widen(tree: T) -> T:
    """Make every floating-point leaf a float64 array."""

    def convert(leaf: Any) -> Any:
        if not (isinstance(leaf, float) or eqx.is_inexact_array(leaf)):
            return leaf
        if is_traced(leaf):
            return jnp.asarray(leaf, dtype=jnp.float64)
        return leaf if getattr(leaf, "dtype", None) == np.float64 else np.asarray(leaf, np.float64)

    return jax.tree.map(convert, tree)


def kernel(**allowed: Interval) -> Callable[[F], F]:
    """Make an elementwise JAX function safe to call from anywhere.

    It runs compiled and in float64. The arguments named in ``allowed``, and every law,
    mechanism or metric among the others, are checked by the outermost kernel of a call: a
    concrete bad value raises, and a traced one makes its element of the result NaN.
    """

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        program = compiled(function)

        @float64
        @functools.wraps(function)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            valid: Mask = True
            for name, interval in allowed.items():
                value = bound.arguments[name] = as_real(name, bound.arguments[name])
                if not _trusted.get():
                    valid = valid & Rule(name, value, interval.contains(value), interval).enforce()
            args, kwargs = widen((bound.args, bound.kwargs))
            if not _trusted.get():
                valid = valid & validate((args, kwargs))
            with trusted():
                return nan_unless(program(*args, **kwargs), valid)

        return cast(F, wrapper)

    return decorate


def sampler(method: F) -> F:
    """Make a ``sample(self, key, shape)`` method a kernel that takes any spelling of a shape."""

    @kernel()
    @functools.wraps(method)
    def draw(*args: Any) -> Any:
        with warnings.catch_warnings():  # TFP's own use of deprecated JAX behaviour
            warnings.filterwarnings("ignore", "shape requires ndarray", DeprecationWarning)
            return method(*args)

    @functools.wraps(method)
    def wrapper(self: Any, key: jax.Array, shape: Any = ()) -> Any:
        if not eqx.is_array(key) or isinstance(key, np.integer):
            raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}")
        sizes = tuple(map(operator.index, shape if np.iterable(shape) else (shape,)))
        if any(size < 0 for size in sizes):
            raise ValueError(f"shape must hold sizes of 0 or more, got {shape!r}")
        with job(small=False):  # its arguments are small, whatever it draws
            return draw(self, key, sizes)

    return cast(F, wrapper)
