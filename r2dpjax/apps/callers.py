"""Look at the code that has called an application. Unlike the records, it is public."""

import inspect
import warnings
from collections.abc import Iterator
from types import FrameType


def callers() -> Iterator[tuple[str, FrameType]]:
    """Yield each frame of this thread's stack with its module's name, from the caller outward."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        yield frame.f_globals.get("__name__") or "", frame


def warn(message: str) -> None:
    """Warn at the user's own line, since Python shows a warning only once for each line."""
    level = 1
    for module, _ in callers():
        if not module.startswith("r2dpjax."):
            break
        level += 1
    warnings.warn(message, stacklevel=level)
