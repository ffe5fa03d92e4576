"""Let one thread of one process at a time connect to a ledger, where SQLite's locks fall short."""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

_registry = threading.Lock()
_locks: dict[Path, threading.Lock] = {}


def unforked(path: Path) -> threading.Lock:
    """Return the lock under which this process connects to a ledger.

    Threads and forks wait for it, so its holder must not wait for another process.
    """
    with _registry:
        return _locks.setdefault(path, threading.Lock())


@contextlib.contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Lock a file beside the ledger, or raise `BlockingIOError` if another process holds it.

    SQLite takes POSIX locks, which a process loses when it closes any descriptor of the ledger, as
    a thread that copies it does. An ``flock`` lasts as long as its own descriptor. It needs a file
    of its own, since on some systems the two kinds exclude each other.
    """
    if sys.platform == "win32":  # where SQLite's locks belong to their handle already
        yield
        return
    import fcntl

    name = f"{path}-lock"
    with contextlib.ExitStack() as stack:
        try:
            descriptor = os.open(name, os.O_RDONLY | os.O_CREAT, 0o666)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not _is_at(descriptor, name):  # its last holder has removed it since
                raise BlockingIOError
            stack.callback(_remove, name)
        except BlockingIOError:
            raise
        except OSError:  # a read-only folder, or a file system without flock: SQLite's must do
            pass
        yield


def _is_at(descriptor: int, name: str) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), os.stat(name))
    except FileNotFoundError:
        return False


def _remove(name: str) -> None:
    with contextlib.suppress(OSError):  # one that stays, such as another user's, still serves
        os.unlink(name)


def _acquire_all() -> None:
    _registry.acquire()
    for lock in _locks.values():
        lock.acquire()


def _release_all() -> None:
    for lock in _locks.values():
        lock.release()
    _registry.release()


# A child that is forked in mid-transaction inherits SQLite's note of a lock that nobody will
# release. So a fork waits until no thread is connected.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_acquire_all, after_in_parent=_release_all, after_in_child=_release_all
    )
