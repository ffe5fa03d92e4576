"""The decorators behind every public numerical function: float64, checks, and NumPy or jit."""

import contextlib
import contextvars
import functools
import inspect
import math
import operator
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from r2dpjax.runtime.arrays import on_numpy, using_numpy
from r2dpjax.runtime.checks import Checked, Interval, Rule, as_real, nan_unless, validate
from r2dpjax.runtime.compilation import compiled, is_small, job
from r2dpjax.runtime.precision import float64, to_jax, to_numpy
from r2dpjax.runtime.tracing import is_concrete, is_traced
from r2dpjax.runtime.types import Mask

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

FEW_MEMBERS, _FEW_POINTS = 8, 1024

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


def suits_numpy(members: int, points: int = 1) -> bool:
    """Say whether concrete work on this many mechanisms, at this many points, is too small for JAX.

    Compiling takes seconds, which NumPy needs only for hundreds of answers. The limits are lower
    than that, since a batch that is called again has its program already.
    """
    return on_numpy() or (members <= FEW_MEMBERS and points <= _FEW_POINTS and is_small())


def _is_few(arguments: object) -> bool:
    if not is_concrete(arguments):
        return False
    parts = jax.tree.leaves(arguments, is_leaf=lambda part: isinstance(part, Checked))
    batch = {part.batch_shape for part in parts if isinstance(part, Checked)}  # type: ignore[attr-defined]
    points = {part.shape for part in parts if eqx.is_array(part)}
    return suits_numpy(*(math.prod(np.broadcast_shapes(*x)) for x in (batch, batch | points)))


def is_library_class(kind: type) -> bool:
    """Say whether a class is one of this library's own, and not a user's subclass of one."""
    return kind.__module__.startswith("r2dpjax.")


def in_jax(function: F, *, jit: bool = True) -> F:
    """Let code that runs on NumPy call a function that needs JAX. Elsewhere nothing changes."""
    program = compiled(function) if jit else lambda *a, **k: function(*to_jax(a), **to_jax(k))

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if not on_numpy():
            return function(*args, **kwargs)
        args, kwargs = widen((args, kwargs))
        with using_numpy(False), trusted():
            return to_numpy(program(*args, **kwargs))

    return cast(F, wrapper)


def kernel(**allowed: Interval) -> Callable[[F], F]:
    """Make an elementwise JAX function safe to call from anywhere.

    It runs compiled and in float64. The arguments named in ``allowed``, and every law,
    mechanism or metric among the others, are checked by the outermost kernel of a call: a
    concrete bad value raises, and a traced one makes its element of the result NaN.
    """

    def decorate(function: F) -> F:
        return in_jax(_checked(function, compiled(function), allowed), jit=False)

    return decorate


def portable(**allowed: Interval) -> Callable[[F], F]:
    """Make a `kernel` of a function of `arrays.xp`. It runs in NumPy where that `suits_numpy`."""

    def decorate(function: F) -> F:
        program = compiled(function)

        def run(*args: Any, **kwargs: Any) -> Any:
            if on_numpy():
                return function(*args, **kwargs)
            if not _is_few((args, kwargs)):
                return program(*args, **kwargs)
            with using_numpy():
                return to_jax(function(*to_numpy(args), **to_numpy(kwargs)))

        return _checked(function, run, allowed)

    return decorate


def _checked(function: F, run: Callable[..., Any], allowed: dict[str, Interval]) -> F:
    """Return ``run`` with the signature of ``function``, behind the checks of a `kernel`."""
    signature = inspect.signature(function)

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
            return nan_unless(run(*args, **kwargs), valid)

    return cast(F, wrapper)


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
