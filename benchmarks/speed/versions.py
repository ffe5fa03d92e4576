"""Run the same work in new processes, with version 0.1 and with this one."""

import compileall
import contextlib
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

RELEASE = "9ef1af0"
JOBS = str(Path(__file__).with_name("jobs.py"))
ROOT = Path(__file__).parents[2]


class Version(NamedTuple):
    """A folder that holds a copy of the package."""

    folder: Path

    def run(self, *arguments: str) -> tuple[str, float]:
        """Return what Python prints, and the time from its start to its exit."""
        start = time.perf_counter()
        with self._start(*arguments) as process:
            printed, _ = process.communicate()
        if process.returncode:
            raise RuntimeError(f"{process.args!r} failed, with the error above")
        return printed, time.perf_counter() - start

    @contextlib.contextmanager
    def batches(self, job: str) -> Iterator[Callable[[int], dict[str, Any]]]:
        """Yield a function that times a batch of a given size, always in the same process."""
        with self._start(JOBS, "warm", job) as process:

            def solve(count: int) -> dict[str, Any]:
                assert process.stdout
                print(count, file=process.stdin, flush=True)
                if not (line := process.stdout.readline()):
                    raise RuntimeError(f"{process.args!r} failed, with the error above")
                return json.loads(line)

            yield solve

    def _start(self, *arguments: str) -> subprocess.Popen[str]:
        settings = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        settings |= {"PYTHONPATH": str(self.folder), "XDG_CACHE_HOME": str(self.folder / "cache")}
        command, pipe = [sys.executable, *arguments], subprocess.PIPE
        return subprocess.Popen(
            command, cwd=self.folder, env=settings, stdin=pipe, stdout=pipe, text=True
        )


@contextlib.contextmanager
def both_versions() -> Iterator[tuple[Version, Version] | None]:
    """Yield this version and 0.1, each with its bytecode, or None with no history to read."""
    command = ["git", "archive", RELEASE, "r2dpjax"]
    archive = (
        shutil.which("git")
        and subprocess.run(command, cwd=ROOT, capture_output=True, check=False).stdout
    )
    if not archive:
        print(f"Skipped: this needs a clone whose history reaches commit {RELEASE}.")
        yield None
        return
    with tempfile.TemporaryDirectory() as scratch:
        new, old = Path(scratch, "new"), Path(scratch, "old")
        shutil.copytree(ROOT / "r2dpjax", new / "r2dpjax")
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(old, filter="data")
        compileall.compile_dir(scratch, quiet=1)
        yield Version(new), Version(old)
