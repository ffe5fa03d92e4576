"""Compile a small job lightly, and a large one fully.

XLA spends far longer optimizing a program than one problem takes to run. Light code compiles
several times as fast and runs several times as slowly. The choice follows from the arguments'
shapes alone, so the same call always rounds in the same way.
"""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar, cast

import equinox as eqx
import jax

from r2dpjax.numerics.tracing import under_transformation

F = TypeVar("F", bound=Callable[..., Any])

Options: TypeAlias = dict[str, Any]

Runner: TypeAlias = Callable[[str, Callable[..., Any], Options, tuple, dict], Any]
"""Takes a program's name, its function, XLA's options, and the call's arguments."""

_FEW = 8
"""Outside any `job`, a call is small if none of its arrays is longer than this."""

_small: contextvars.ContextVar[bool | None] = contextvars.ContextVar("small", default=None)
_light = contextvars.ContextVar("light", default=False)
_runner: contextvars.ContextVar[Runner | None] = contextvars.ContextVar("runner", default=None)


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def job(*, small: bool) -> contextlib.AbstractContextManager[None]:
    """Say how all the programs called inside are compiled. The outermost job decides."""
    return _setting(_small, small if _small.get() is None else _small.get())


def is_small(*arguments: object) -> bool:
    """Say whether a call with these arguments is part of a small job."""
    choice = os.environ.get("R2DPJAX_COMPILE") or "auto"
    if choice not in ("auto", "full"):
        raise ValueError(f'R2DPJAX_COMPILE must be "auto" or "full", got {choice!r}')
    if choice == "full":
        return False
    if (small := _small.get()) is not None:
        return small
    return all(leaf.size <= _FEW for leaf in jax.tree.leaves(arguments) if eqx.is_array(leaf))


def is_compiling_lightly() -> bool:
    """Say whether the program that is being lowered will be compiled without optimization."""
    return _light.get() or jax.config.values["jax_disable_most_optimizations"]


def run_by(runner: Runner) -> contextlib.AbstractContextManager[None]:
    """Hand the outermost programs to a function that may have kept them from another process."""
    return _setting(_runner, runner)


def _options(*, light: bool, one_thread: bool) -> Options:
    """Return XLA's options for the default device. A GPU gets none."""
    device, options = jax.default_device.value or jax.default_backend(), Options()
    if getattr(device, "platform", device) != "cpu":
        return options
    tested = jax.__version_info__ < (0, 11)  # later versions abort on an option that they dropped
    if light:
        options |= {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
        options |= {"xla_cpu_use_fusion_emitters": False} if tested else {}
    if one_thread:  # handing a short loop to another thread takes longer than running it
        options |= {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
        options |= {"xla_cpu_experimental_ynn_fusion_type": ""} if tested else {}
    return options


def compiled(function: F, *, one_thread: bool = False) -> F:
    """Do as `equinox.filter_jit`, lightly for a small job.

    With ``one_thread``, XLA leaves the other cores to a caller that makes several calls at once.
    """
    plain = eqx.filter_jit(function)
    name = f"{function.__module__}.{function.__qualname__}"

    @functools.cache
    def with_options(**options: Any) -> Callable[..., Any]:
        # By way of `plain`, so that the function is traced once however it is compiled.
        inner = functools.wraps(function)(lambda *args, **kwargs: plain(*args, **kwargs))
        return eqx.filter_jit(inner, compiler_options=options)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if under_transformation():  # only the outermost jit takes options
            return plain(*args, **kwargs)
        light = is_small(args, kwargs)
        options = _options(light=light, one_thread=one_thread)
        with _setting(_light, light):
            if runner := _runner.get():
                return runner(name, plain, options, args, kwargs)
            return (with_options(**options) if options else plain)(*args, **kwargs)

    return cast(F, call)
