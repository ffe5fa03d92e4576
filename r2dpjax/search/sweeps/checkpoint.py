"""A folder in which a sweep keeps its finished chunks."""

import hashlib
import io
import json
import os
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from r2dpjax.io.atomic import PARTIAL, replacing
from r2dpjax.runtime.checks import check_count

FORMAT, VERSION = "r2dpjax.checkpoint", 1

Columns = dict[str, np.ndarray]

_PROBE_ROUNDING = 1e-9
"""One metric's values may differ by this much, relatively, between devices and JAX versions."""

_DIGEST_SIZE = 64  # SHA-256 in hexadecimal
_NO_COMMENT = re.compile(rb"PK\x05\x06.{16}\x00\x00", re.DOTALL)  # a ZIP file's last 22 bytes


class Checkpoint:
    """``sweep.json`` says which sweep this is, and ``N.npz`` holds the chunk that starts at N.

    Every file appears whole or not at all, so a sweep may be killed at any moment. A chunk's
    ZIP comment is a digest of all the bytes before it.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        identity: dict[str, Any],
        probes: list[float],
        chunk_size: int,
    ) -> None:
        self.folder = Path(folder).expanduser()
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {folder} is a file")
        self.folder.mkdir(parents=True, exist_ok=True)
        manifest = self.folder / "sweep.json"
        present = [path for path in self.folder.iterdir() if path.suffix != PARTIAL]
        if present and not manifest.exists():
            raise ValueError(f"{folder} holds other files: give the checkpoint an empty folder")
        if not manifest.exists():
            record = {"format": FORMAT, "version": VERSION, "sweep": identity}
            record |= {"probes": list(map(repr, probes)), "chunk_size": chunk_size}
            with replacing(manifest) as temporary:
                temporary.write_text(json.dumps(record, indent=1) + "\n")
        self.chunk_size = self._verify(manifest, identity, probes)

    def _verify(self, manifest: Path, identity: dict[str, Any], probes: list[float]) -> int:
        remedy = "Give this sweep another folder, or delete that one."
        try:
            record = json.loads(manifest.read_bytes())
            if (record["format"], record["version"]) != (FORMAT, VERSION):
                raise ValueError(f"it is {record['format']} version {record['version']}")
            differing = [key for key in identity if record["sweep"].get(key) != identity[key]]
            stored = np.array(record["probes"], float)
            size = check_count("its chunk_size", record["chunk_size"])
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"cannot read the checkpoint {manifest}: {error}. {remedy}") from None
        if not differing and not (
            len(stored) == len(probes)
            and np.allclose(stored, probes, _PROBE_ROUNDING, 0, equal_nan=True)
        ):
            differing = ["metric or optimizer"]
        if differing:
            raise ValueError(
                f"{self.folder} is the checkpoint of another sweep, which differs in its "
                f"{', '.join(differing)}. {remedy}"
            )
        return size

    def load(self, start: int, like: Columns) -> Columns | None:
        """Return a finished chunk with these columns. A damaged one counts as missing."""
        try:
            columns = _decode((self.folder / f"{start}.npz").read_bytes(), list(like))
        except Exception:  # zipfile and NumPy answer damage with errors of a dozen types
            return None
        fits = all(
            (columns[n].shape, columns[n].dtype) == (x.shape, x.dtype) for n, x in like.items()
        )
        return columns if fits else None

    def store(self, start: int, columns: Columns) -> None:
        """Keep a finished chunk."""
        with replacing(self.folder / f"{start}.npz") as temporary:
            temporary.write_bytes(_encode(columns))


def _encode(columns: Columns) -> bytes:
    buffer = io.BytesIO()
    # No allow_pickle here: NumPy 2.0 would store it as one more array.
    np.savez(buffer, **columns)  # type: ignore[arg-type]
    with zipfile.ZipFile(buffer, "a") as archive:
        archive.comment = bytes(_DIGEST_SIZE)
    body = buffer.getvalue()[:-_DIGEST_SIZE]
    return body + _digest(body)


def _decode(data: bytes, names: list[str]) -> Columns:
    """Read the named arrays and no others. A chunk with no digest rests on ZIP's own checksums."""
    has_digest = not _NO_COMMENT.fullmatch(data[-22:])
    if has_digest and _digest(data[:-_DIGEST_SIZE]) != data[-_DIGEST_SIZE:]:
        raise ValueError("the chunk does not match its digest")
    # A checksum is tested at the end of its member, which np.load would not reach if the damage
    # had shortened the shape or the dtype in the header.
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: np.load(io.BytesIO(archive.read(f"{name}.npy"))) for name in names}


def _digest(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()
