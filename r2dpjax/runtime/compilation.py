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
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from r2dpjax.runtime.tracing import under_transformation

F = TypeVar("F", bound=Callable[..., Any])

_LIGHT = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
_ONE_THREAD: dict[str, object] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
if jax.__version_info__ < (0, 11):  # later versions abort on these two, which cannot be caught
    _LIGHT["xla_cpu_use_fusion_emitters"] = False
    _ONE_THREAD["xla_cpu_experimental_ynn_fusion_type"] = ""

_FEW = 8
"""Outside any `job`, a call is small if none of its arrays is longer than this."""

_small: contextvars.ContextVar[bool | None] = contextvars.ContextVar("small", default=None)


@contextlib.contextmanager
def _sized(small: bool | None) -> Iterator[None]:
    token = _small.set(small)
    try:
        yield
    finally:
        _small.reset(token)


def job(*, small: bool) -> contextlib.AbstractContextManager[None]:
    """Say how all the programs called inside are compiled. The outermost job decides."""
    return _sized(small if _small.get() is None else _small.get())


def fully() -> contextlib.AbstractContextManager[None]:
    """Optimize the programs called inside, which run long even on one problem."""
    return _sized(False)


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


def _xla_accepts(options: dict[str, Any]) -> bool:
    """Try the options on an empty program. They are no stable interface, and XLA drops some."""
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


@functools.cache
def _cpu_options(light: bool, one_thread: bool) -> dict[str, Any]:
    """Return those of the wanted options that this XLA has. Without one, only speed changes."""
    wanted = (_LIGHT if light else {}) | (_ONE_THREAD if one_thread else {})
    if not wanted or _xla_accepts(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if _xla_accepts({name: value})}


def compiled(function: F, *, one_thread: bool = False) -> F:
    """Do as `equinox.filter_jit`, lightly for a small job on a CPU.

    With ``one_thread``, XLA leaves the other cores to a caller that makes several calls at once:
    handing a short loop to another thread takes longer than running it.
    """
    plain = eqx.filter_jit(function)
    programs: dict[tuple[str, ...], Any] = {(): plain}

    def with_options(options: dict[str, Any]) -> Any:
        if (names := tuple(options)) not in programs:
            # By way of `plain`, so that the function is traced once however it is compiled.
            inner = functools.wraps(function)(lambda *args, **kwargs: plain(*args, **kwargs))
            program = eqx.filter_jit(inner, compiler_options=options)  # type: ignore[call-overload]
            programs.setdefault(names, program)  # threads that race here must share one program
        return programs[names]

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if under_transformation() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return plain(*args, **kwargs)  # only the outermost jit takes options
        light, device = is_small(args, kwargs), jax.default_device.value or jax.default_backend()
        on_cpu = getattr(device, "platform", device) == "cpu"
        options = _cpu_options(light, one_thread) if on_cpu else {}
        return with_options(options)(*args, **kwargs)

    return cast(F, call)
