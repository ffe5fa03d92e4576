"""Keep compiled programs between runs of the command.

JAX runs whatever it finds in its cache, writes an entry in place and never replaces one. So the
folder must be the user's alone, and an entry that a killed run left half written must be removed.
"""

import contextlib
import importlib
import os
import stat
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path

MOST_BYTES = 512 * 2**20
"""Beyond this, the entries that were used longest ago are removed."""

_ENTRIES = "*-cache"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Turn on JAX's persistent cache. A folder that JAX was given is left to its owner."""
    import jax

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    folder = None if jax.config.values["jax_compilation_cache_dir"] else _prepared_folder()
    if folder is None:
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            _trim(folder)


def _prepared_folder() -> Path | None:
    """Return a private folder of whole entries. With None, every run compiles."""
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        home.mkdir(parents=True, exist_ok=True, mode=0o700)
        (home / "r2dpjax").mkdir(exist_ok=True, mode=0o700)
        folder = (home / "r2dpjax").resolve()  # a link could be pointed elsewhere later
        if shared := _open_to_others(folder):
            print(
                f"r2dpjax: not keeping compiled programs, since others own or can write to {shared}"
                ". Set XDG_CACHE_HOME to a folder that is yours alone.",
                file=sys.stderr,
            )
            return None
        folder.chmod(0o700)  # entries get the umask's mode, which may let others write to them
        _trim(folder)
        _remove_damaged(folder)
    except (OSError, RuntimeError):
        return None
    return folder


def _open_to_others(folder: Path) -> Path | None:
    """Return the folder or one above it, if through it another user could plant an entry."""
    if sys.platform == "win32":  # modes mean nothing there, and a profile is private by default
        return None
    status = folder.stat()
    if status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return folder
    for parent in folder.parents:
        status = parent.stat()
        by_group = status.st_mode & stat.S_IWGRP and not _is_own_group(status.st_gid)
        writable = by_group or status.st_mode & stat.S_IWOTH
        # In a sticky folder such as /tmp, nobody else can rename what the user owns.
        if status.st_uid not in (0, os.geteuid()) or (
            writable and not status.st_mode & stat.S_ISVTX
        ):
            return parent
    return None


def _is_own_group(gid: int) -> bool:
    """Say whether this is the group that many systems give each user alone, with umask 002."""
    import grp
    import pwd

    try:
        group, name = grp.getgrgid(gid), pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:
        return False
    return group.gr_name == name and set(group.gr_mem) <= {name}


def _entries(folder: Path) -> Iterator[tuple[Path, os.stat_result]]:
    for path in folder.glob(_ENTRIES):
        with contextlib.suppress(FileNotFoundError):  # another run removed it meanwhile
            yield path, path.lstat()


def _trim(folder: Path) -> None:
    """Limit the size. JAX's own limit fails on entries that were written without it."""
    total = 0
    for path, status in sorted(_entries(folder), key=lambda e: -max(e[1].st_atime, e[1].st_mtime)):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


def _remove_damaged(folder: Path) -> None:
    """Read each entry that has changed since the last run began, and remove it unless whole."""
    checked, checking = folder / "checked", folder / "checking"
    since = checked.stat().st_mtime_ns if checked.exists() else 0
    checking.touch()
    owner = folder.stat().st_uid
    for path, status in _entries(folder):
        changed = max(status.st_ctime_ns, status.st_mtime_ns) >= since
        if status.st_uid != owner or (changed and not _is_whole(path)):
            path.unlink(missing_ok=True)
    with contextlib.suppress(FileNotFoundError):  # another run has done so
        checking.replace(checked)


def _is_whole(path: Path) -> bool:
    """Decompress an entry. JAX uses Zstandard if Python has it or it is installed, else zlib."""
    try:
        data = path.read_bytes()
        if not data.startswith(_ZSTD_MAGIC):
            return bool(zlib.decompress(data))
        module = "compression.zstd" if sys.version_info >= (3, 14) else "zstandard"
        return bool(importlib.import_module(module).decompress(data))
    except Exception:  # each decompressor has an error type of its own
        return False
