"""Mechanisms as versioned JSON."""

import dataclasses
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from r2dpjax import laws, mechanisms
from r2dpjax.io.atomic import replacing
from r2dpjax.mechanisms import AbstractMechanism
from r2dpjax.runtime.checks import Checked, validate

FORMAT, VERSION = "r2dpjax.mechanism", 1
MOST_BYTES = 2**28

_BUILT_IN = {
    name: getattr(package, name) for package in (laws, mechanisms) for name in package.__all__
}
_INFINITE = {"inf": math.inf, "-inf": -math.inf}


def save(mechanism: AbstractMechanism, path: str | os.PathLike[str]) -> None:
    """Write a mechanism, or a batch of them, so that `load` reads it back bit for bit.

    The file is replaced in one step, and holds only the mechanism's parameters, as JSON.
    Those are safe to publish.

    Args:
        mechanism: The mechanism, such as ``solution.mechanism``.
        path: The file to write. Its folder must exist.

    Raises:
        TypeError: If ``mechanism`` is not one, or has a field that is not a number or a law.
        ValueError: If a parameter is out of range, as after a failed search, or the file would be
            over 256 MiB.
        OSError: If the file cannot be written.

    Examples:
        >>> import json, pathlib, tempfile, r2dpjax as r2
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "noise.json")
        ...     save(r2.Laplace(0.5), path)
        ...     print(json.loads(path.read_text())["mechanism"])
        {'type': 'Laplace', 'epsilon': 0.5, 'sensitivity': 1.0}
    """
    if not isinstance(mechanism, AbstractMechanism):
        raise TypeError(f"save takes a mechanism, such as solution.mechanism, got {mechanism!r}")
    validate(mechanism)
    record = {"format": FORMAT, "version": VERSION, "mechanism": encode(mechanism)}
    text = json.dumps(record, indent=1, allow_nan=False) + "\n"
    if len(text) > MOST_BYTES:
        raise ValueError(f"a mechanism file can have {MOST_BYTES:,} bytes: save a smaller batch")
    _decode(json.loads(text)["mechanism"])  # what could not be read back is not written
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def load(path: str | os.PathLike[str]) -> Any:
    """Read a mechanism that `save` wrote.

    No code is run or imported, so define your own law's or mechanism's class beforehand.

    Args:
        path: A file from `save`, or from ``r2dpjax design --out``.

    Returns:
        The mechanism, or the batch of them.

    Raises:
        ValueError: If the file is not a mechanism file of this version, names an unknown class, or
            holds a parameter that is out of range.
        OSError: If the file cannot be read.

    Examples:
        >>> import tempfile, r2dpjax as r2
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     r2.save(r2.R2DP(r2.Gamma(2.0, 1.0)), f"{folder}/noise.json")
        ...     load(f"{folder}/noise.json")
        R2DP(law=Gamma(shape=2.0, scale=1.0), sensitivity=1.0)
    """
    with open(Path(path).expanduser(), "rb") as file:
        content = file.read(MOST_BYTES + 1)
    try:
        return parse(content)
    except (ValueError, TypeError, RecursionError) as error:
        raise ValueError(f"cannot load {path}: {error}") from None


def parse(content: bytes) -> Any:
    """Return the mechanism in the bytes of a file that `save` wrote."""
    if len(content) > MOST_BYTES:
        raise ValueError(f"it has more than {MOST_BYTES:,} bytes")
    origin = "Give a file from r2.save or r2dpjax design --out."
    try:
        record = json.loads(content, object_pairs_hook=_without_repeats)
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"it is not JSON ({error}). {origin}") from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError(f'it lacks "format": "{FORMAT}". {origin}')
    if record.get("version") != VERSION or record["version"] is True:
        raise ValueError(
            f"its version is {record.get('version')!r}, and must be the number {VERSION}. "
            "A later version needs a newer r2dpjax."
        )
    mechanism = _decode(record.get("mechanism"))
    if not isinstance(mechanism, AbstractMechanism):
        raise ValueError(f"it holds no mechanism. {origin}")
    return mechanism


def encode(value: Any) -> Any:
    """Return a mechanism, a law or an array in JSON's types. Infinities become strings."""
    if isinstance(value, Checked):
        record = {"type": _type_name(type(value))}
        for field in dataclasses.fields(value):
            item = getattr(value, field.name)
            # Without a later field's default, the file still opens in an earlier version.
            if not (field.metadata.get("added_later") and item == field.default):
                record[field.name] = item if field.metadata.get("is_text") else encode(item)
        return record
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if np.asarray(value).dtype.kind not in "fiu":
        raise TypeError(f"only numbers and laws can be saved as fields, got {value!r}")
    value = np.asarray(value).tolist()
    if isinstance(value, list):
        return encode(value)
    return repr(value) if math.isinf(value) else value


def _decode(value: Any) -> Any:
    if isinstance(value, dict):
        fields = dict(value)
        kind = _find_type(fields.pop("type", None))
        # A missing field never takes its default, which could lower the sensitivity, unless files
        # were written before it existed.
        known = {field.name: field.metadata for field in dataclasses.fields(kind)}
        expected = [name for name in known if name in fields or not known[name].get("added_later")]
        if set(fields) != set(expected):
            raise ValueError(f"{kind.__name__} needs exactly {expected}, got {list(fields)}")
        texts = {name: fields.pop(name) for name in expected if known[name].get("is_text")}
        return kind(**texts, **{name: _as_field(_decode(item)) for name, item in fields.items()})
    if isinstance(value, list):
        return [_decode(item) for item in value]
    value = _INFINITE.get(value, value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"expected a number or a typed object, got {value!r}")
    return value


def _as_field(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    return tuple(value) if any(isinstance(x, Checked) for x in value) else np.array(value)


def _type_name(kind: type) -> str:
    built_in = _BUILT_IN.get(kind.__name__) is kind
    return kind.__name__ if built_in else f"{kind.__module__}.{kind.__qualname__}"


def _find_type(name: Any) -> Any:
    if isinstance(name, str) and dataclasses.is_dataclass(_BUILT_IN.get(name)):
        return _BUILT_IN[name]
    pending = [*laws.Law.__subclasses__(), *AbstractMechanism.__subclasses__()]
    while pending:  # from the end, so that the latest definition wins
        if _type_name(kind := pending.pop()) == name:
            return kind
        pending += kind.__subclasses__()
    raise ValueError(f"the type {name!r} is unknown. If it is your own, import it first.")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(record := dict(pairs)) < len(pairs):
        raise ValueError(f"a key is repeated among {[key for key, _ in pairs]}")
    return record
