"""Keep traced programs between runs of the command.

JAX finds a compiled program by its traced form, and tracing takes most of a run that compiles
nothing. So that form is kept too, under a name that depends on all the code that made it.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import threading
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax

import r2dpjax
from r2dpjax.io.atomic import replacing
from r2dpjax.runtime.compilation import Options, tracing_turn

_TRACED_THROUGH = "jax", "jaxlib", "equinox", "optax", "numpy", "scipy"
_NO_EFFECT = "JAX_LOG_COMPILES", "JAX_TRACEBACK_FILTERING"


class _Traced(NamedTuple):
    """A function of flat arrays, and the tree into which its flat results go."""

    exported: bytes
    template: Any  # with an Ellipsis for each array


class StoredPrograms:
    """Runs the library's programs from a private folder, and adds those that it lacks."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._locks: dict[str, threading.Lock] = {}
        self._loaded: dict[str, Callable[[list[Any]], Any]] = {}

    def __call__(
        self, name: str, function: Callable[..., Any], options: Options, args: tuple, kwargs: dict
    ) -> Any:
        """Return the function's result, or NotImplemented if its arguments cannot be named."""
        arrays, rest = eqx.partition((args, kwargs), eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves]
        if (digest := _digest(name, options, structure, rest, repr(shapes))) is None:
            return NotImplemented

        def of_leaves(leaves: list[Any]) -> Any:
            args, kwargs = eqx.combine(jax.tree.unflatten(structure, leaves), rest)
            return function(*args, **kwargs)

        with self._locks.setdefault(digest, threading.Lock()):
            if digest not in self._loaded:
                path = self._folder / f"traced-{digest}-cache"
                traced = _read(path) or _write(path, _trace(of_leaves, shapes))
                self._loaded[digest] = _load(traced, options)
        return self._loaded[digest](leaves)


@functools.cache
def _code() -> bytes:
    """Identify everything but its arguments that a traced program depends on."""
    digest = hashlib.sha256()
    for path in sorted(Path(r2dpjax.__file__).parent.rglob("*.py")):
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    settings = {k: v for k, v in os.environ.items() if k.startswith("JAX_") and k not in _NO_EFFECT}
    versions = map(importlib.metadata.version, _TRACED_THROUGH)
    digest.update(repr([*versions, jax.default_backend(), sorted(settings.items())]).encode())
    return digest.digest()


def _digest(*parts: object) -> str | None:
    pickler = pickle.Pickler(file := io.BytesIO())
    pickler.fast = True  # equal values then give equal bytes, whichever objects they share
    try:
        pickler.dump(parts)
    except (pickle.PicklingError, AttributeError, TypeError):  # as for a local function
        return None
    return hashlib.sha256(_code() + file.getvalue()).hexdigest()


def _trace(function: Callable[[list[Any]], Any], shapes: list[jax.ShapeDtypeStruct]) -> _Traced:
    templates = []

    def program(*leaves: Any) -> list[Any]:
        result = function(list(leaves))
        templates.append(jax.tree.map(lambda x: ... if eqx.is_array(x) else x, result))
        return jax.tree.leaves(eqx.filter(result, eqx.is_array))

    with tracing_turn():
        exported = jax.export.export(jax.jit(program))(*shapes)
    return _Traced(bytes(exported.serialize()), templates[0])


def _load(traced: _Traced, options: Options) -> Callable[[list[Any]], Any]:
    exported = jax.export.deserialize(bytearray(traced.exported))
    program = jax.jit(exported.call, compiler_options=options)

    def run(leaves: list[Any]) -> Any:
        results = iter(program(*leaves))
        return jax.tree.map(lambda x: next(results) if x is ... else x, traced.template)

    return run


def _read(path: Path) -> _Traced | None:
    try:
        return _Traced(*pickle.loads(zlib.decompress(path.read_bytes())))
    except (OSError, zlib.error):  # not there, or damaged
        return None


def _write(path: Path, traced: _Traced) -> _Traced:
    """Keep a program if the disk allows it, and return it either way."""
    with contextlib.suppress(OSError), replacing(path) as temporary:
        temporary.write_bytes(zlib.compress(pickle.dumps(tuple(traced)), 1))
    return traced
