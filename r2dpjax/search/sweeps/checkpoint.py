"""A folder in which a sweep keeps its finished chunks."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from r2dpjax.io.atomic import PARTIAL, replacing

FORMAT, VERSION = "r2dpjax.checkpoint", 1

Columns = dict[str, np.ndarray]


class Checkpoint:
    """``sweep.json`` says which sweep this is, and ``N.npz`` holds the chunk that starts at N.

    Every file appears whole or not at all, so a sweep may be killed at any moment.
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
            stored, size = np.array(record["probes"], float), int(record["chunk_size"])
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"cannot read the checkpoint {manifest}: {error}. {remedy}") from None
        if not differing and not (
            len(stored) == len(probes) and np.allclose(stored, probes, 1e-9, 0, equal_nan=True)
        ):
            differing = ["metric or optimizer"]
        if differing:
            raise ValueError(
                f"{self.folder} is the checkpoint of another sweep, which differs in its "
                f"{', '.join(differing)}. {remedy}"
            )
        return size

    def load(self, start: int) -> Columns | None:
        """Return a finished chunk. A damaged one counts as missing, and is solved again."""
        try:
            with open(self.folder / f"{start}.npz", "rb") as file, np.load(file) as stored:
                return dict(stored)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def store(self, start: int, columns: Columns) -> None:
        """Keep a finished chunk."""
        with replacing(self.folder / f"{start}.npz") as temporary, open(temporary, "wb") as file:
            np.savez(file, allow_pickle=False, **columns)
