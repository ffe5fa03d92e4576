"""Compute in true float64, whatever the user's global JAX settings are."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from r2dpjax.runtime.arrays import on_numpy
from r2dpjax.runtime.tracing import is_traced

P = ParamSpec("P")
T = TypeVar("T")

_IEEE_PLATFORMS = ("cpu", "gpu", "cuda", "rocm")

# The library mixes integers and floats, broadcasts across ranks, and uses NaN and inf as data.
_SETTINGS: tuple[tuple[Any, object], ...] = (
    (jax.enable_x64, True),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.numpy_rank_promotion, "allow"),
    (jax.debug_nans, False),
    (jax.debug_infs, False),
)


@contextlib.contextmanager
def library_settings() -> Iterator[None]:
    """Give this thread the JAX settings that the library is written for, for a moment."""
    with contextlib.ExitStack() as stack:
        for setting, value in _SETTINGS:
            if setting.value != value:
                stack.enter_context(setting(value))
        yield


def require_float64(devices: Iterable[Any] = ()) -> None:
    """Raise unless these devices, or by default JAX's default one, have IEEE float64."""
    for device in tuple(devices) or (jax.default_device.value or jax.default_backend(),):
        platform = getattr(device, "platform", device)
        if platform.lower() not in _IEEE_PLATFORMS:
            raise RuntimeError(
                f"r2dpjax needs true float64, which the {platform} platform is not known to have, "
                "and less precision can under-report epsilon. Use a CPU or a GPU: set "
                'JAX_PLATFORMS=cpu, or work inside jax.default_device("cpu").'
            )


def refuse_float32_tracing(*trees: object) -> None:
    """Raise if a transformation with x64 off has already rounded these values."""
    if not jax.enable_x64.value and is_traced(*trees):
        raise RuntimeError(
            "r2dpjax needs float64 under jit, grad and vmap, because float32 can under-report "
            'epsilon. Call jax.config.update("jax_enable_x64", True) at start-up.'
        )


def to_numpy(tree: T) -> T:
    """Bring every concrete JAX array in a pytree to the host; 0-d arrays become NumPy scalars."""

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer):
            return leaf
        is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return leaf if is_key else np.asarray(leaf)[()]

    return jax.tree.map(convert, tree)


def to_jax(tree: T) -> T:
    """Put every NumPy array or scalar in a pytree on the default device, which compiles nothing."""
    is_numpy = lambda leaf: isinstance(leaf, np.ndarray | np.generic)  # noqa: E731
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if is_numpy(leaf) else leaf, tree)


def float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function under `library_settings`. If x64 is off outside, hand back NumPy values."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if on_numpy():  # an outer call has made the checks and the settings
            return function(*args, **kwargs)
        require_float64()
        refuse_float32_tracing(args, kwargs)
        with library_settings():
            result = function(*args, **kwargs)
        if jax.enable_x64.value:
            return result
        refuse_float32_tracing(result)  # under jit even constant arguments give a tracer
        return to_numpy(result)

    return wrapper
