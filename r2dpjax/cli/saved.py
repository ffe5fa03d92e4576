"""The file that ``calibrate`` writes: a mechanism file that also holds the run that it is for."""

import dataclasses
import json
from pathlib import Path
from typing import Any, NamedTuple

from r2dpjax import files
from r2dpjax.cli.training import Batching
from r2dpjax.mechanisms import AbstractMechanism
from r2dpjax.runtime.checks import PROBABILITY, check, check_count


class SavedRun(NamedTuple):
    """A mechanism, and what ``calibrate`` knew of its use. Any other file has only the first."""

    mechanism: AbstractMechanism
    compositions: int | None = None
    delta: float | None = None
    batching: Batching | None = None

    def record(self) -> dict[str, Any]:
        """Return the file's content in JSON's types."""
        return {
            "format": files.FORMAT,
            "version": files.VERSION,
            "mechanism": files.encode(self.mechanism),
            "compositions": self.compositions,
            "delta": self.delta,
            "batching": self.batching and dataclasses.asdict(self.batching),
        }


def read_run(path: str) -> SavedRun:
    """Read any mechanism file. It is opened only once, since it may be a pipe."""
    with open(Path(path).expanduser(), "rb") as file:
        content = file.read(files.MOST_BYTES + 1)
    try:
        mechanism, record = files.parse(content), json.loads(content)
        count, delta, batching = map(record.get, ("compositions", "delta", "batching"))
        return SavedRun(
            mechanism,
            None if count is None else check_count("compositions", count),
            None if delta is None else float(check("delta", delta, PROBABILITY)) or None,
            None if batching is None else Batching(**batching),
        )
    except (ValueError, TypeError, RecursionError) as error:
        raise ValueError(f"cannot load {path}: {error}") from None
