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

Options: TypeAlias = dict[str, Any] | None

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


def light_options() -> Options:
    """Return the options with which the default device compiles quickly. A GPU has none."""
    device = jax.default_device.value or jax.default_backend()
    if getattr(device, "platform", device) != "cpu":
        return None
    options = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
    if jax.__version_info__ < (0, 11):  # later versions abort on this option
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def compiled(function: F) -> F:
    """Do as `equinox.filter_jit`, lightly for a small job."""
    full = eqx.filter_jit(function)
    name = f"{function.__module__}.{function.__qualname__}"

    @functools.cache
    def light(**options: Any) -> Callable[..., Any]:
        # By way of `full`, so that the function is traced once however it is compiled.
        inner = functools.wraps(function)(lambda *args, **kwargs: full(*args, **kwargs))
        return eqx.filter_jit(inner, compiler_options=options)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if under_transformation():  # only the outermost jit takes options
            return full(*args, **kwargs)
        options = light_options() if is_small(args, kwargs) else None
        with _setting(_light, options is not None):
            if runner := _runner.get():
                return runner(name, full, options, args, kwargs)
            return (light(**options) if options else full)(*args, **kwargs)

    return cast(F, call)
