"""Compile a small job lightly, and a large one fully.

XLA spends far longer optimizing a program than one problem takes to run. Light code compiles
several times as fast and runs several times as slowly. The choice follows from the arguments'
shapes alone, so the same call always rounds in the same way.
"""

import contextlib
import contextvars
import functools
import gc
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from r2dpjax.runtime.threads import side_by_side
from r2dpjax.runtime.tracing import under_transformation

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
U = TypeVar("U")

Options: TypeAlias = dict[str, Any]

Runner: TypeAlias = Callable[[str, Callable[..., Any], Options, tuple, dict], Any]
"""Takes a program's name, its function, XLA's options, and the call's arguments.

It returns the result, or NotImplemented to decline the call.
"""

_FEW = 8
"""Outside any `job`, a call is small if none of its arrays is longer than this."""

_small: contextvars.ContextVar[bool | None] = contextvars.ContextVar("small", default=None)
_light = contextvars.ContextVar("light", default=False)
_tracing = threading.RLock()
_rehearsing = contextvars.ContextVar("rehearsing", default=False)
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


def fully() -> contextlib.AbstractContextManager[None]:
    """Optimize the programs called inside, which run long even on one problem."""
    return _setting(_small, False)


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
    def with_options(**options: Any) -> Any:
        # By way of `plain`, so that the function is traced once however it is compiled.
        inner = functools.wraps(function)(lambda *args, **kwargs: plain(*args, **kwargs))
        return eqx.filter_jit(inner, compiler_options=options)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if under_transformation() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return plain(*args, **kwargs)  # only the outermost jit takes options
        light = is_small(args, kwargs)
        options = _options(light=light, one_thread=one_thread)
        with _setting(_light, light):
            runner = _runner.get()
            result = runner(name, plain, options, args, kwargs) if runner else NotImplemented
            if result is not NotImplemented:
                return result
            program = with_options(**options) if options else plain
            _compile_in_turn(program, args, kwargs)
            return None if _rehearsing.get() else program(*args, **kwargs)

    return cast(F, call)


def chained(first: Callable[[], T], second: Callable[[T], U]) -> U:
    """Return ``second(first())`` for two `compiled` calls. A small job compiles both at once."""
    if under_transformation() or _runner.get() or not (_small.get() and is_small()):
        return second(first())
    with tracing_turn():
        shapes = eqx.filter_eval_shape(first)

    def rehearse() -> Any:
        blank = lambda x: np.zeros(x.shape, x.dtype)  # noqa: E731
        arrays, rest = eqx.partition(shapes, lambda x: isinstance(x, jax.ShapeDtypeStruct))
        with _setting(_rehearsing, True):
            second(eqx.combine(jax.tree.map(blank, arrays), rest))

    return second(jax.device_get(side_by_side(first, rehearse)[0]))


@functools.lru_cache(maxsize=4096)
def _record(*signature: Any) -> tuple[threading.Lock, threading.Event]:
    return threading.Lock(), threading.Event()


def _compile_in_turn(program: Any, args: tuple, kwargs: dict) -> None:
    """Fill JAX's cache for a call. Threads take turns to trace, and compile at the same time."""
    leaves, structure = jax.tree.flatten((args, kwargs))
    forms = ((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
    lock, done = _record(id(program), structure, *forms)
    with lock:
        if not done.is_set():
            with tracing_turn(), _setting(_rehearsing, False):
                lowered = program.lower(*args, **kwargs)
            lowered.compile()
            done.set()


@contextlib.contextmanager
def tracing_turn() -> Iterator[None]:
    """Wait until no other thread traces. Two that shared the interpreter would both crawl."""
    with _tracing:
        collecting = gc.isenabled()
        gc.disable()  # tracing makes many objects, and few cycles
        try:
            yield
        finally:
            if collecting:
                gc.enable()
