"""Say on a terminal what a command is waiting for. This imports no JAX, which is one such wait."""

import contextlib
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def waiting(message: str) -> Iterator[None]:
    """Show a spinner and the time so far on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as progress:
        progress.add_task(message, total=None)
        progress.refresh()  # at once, since a long import keeps the drawing thread from running
        yield
