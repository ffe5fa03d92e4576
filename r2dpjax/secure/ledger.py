"""Keep a budget's charges in an SQLite file, which processes share and which outlives them.

The table ``ledger`` has one row: the budget's terms, the exact sum of its charges, and a checksum.
The table ``marks`` has a random token for the creation and for each charge. Whoever has seen a
mark can tell from it that the file still continues the same history.
"""

import contextlib
import dataclasses
import hashlib
import json
import os
import secrets
import sqlite3
import threading
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, Self, TypeAlias

from r2dpjax.io.atomic import PARTIAL, check_writable
from r2dpjax.secure.rules import Amounts

VERSION = 1
WAIT = 60.0
"""The seconds to wait for another process, which holds the file only while it writes one charge."""

_APPLICATION = int.from_bytes(b"r2dp")
_SCHEMA = f"""
    PRAGMA application_id = {_APPLICATION};
    PRAGMA user_version = {VERSION};
    CREATE TABLE ledger (terms TEXT, charged TEXT, checksum TEXT);
    CREATE TABLE marks (number INTEGER PRIMARY KEY, token TEXT);
"""
_SYSTEM_ERRORS = ("CANTOPEN", "FULL", "IOERR", "PERM", "READONLY")

Mark: TypeAlias = tuple[int, str]

# A child that is forked in mid-transaction inherits SQLite's note of a lock that nobody will
# release. So a connection lives only under this lock, and a fork waits for it.
_CONNECTED = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_CONNECTED.acquire,
        after_in_parent=_CONNECTED.release,
        after_in_child=_CONNECTED.release,
    )


@dataclasses.dataclass
class Ledger:
    """The sum of the charges, in the file at ``path``, whose latest known mark is ``seen``."""

    path: Path
    seen: Mark | None = None
    _inode: int | None = None

    @classmethod
    def open(cls, path: str | os.PathLike[str], terms: dict[str, Any], zero: Amounts) -> Self:
        """Refer to the file at ``path``. If there is none, create it with these terms."""
        ledger = cls(check_writable(path))
        # In this order, as another process may create the file and then its journal meanwhile.
        journal = os.path.exists(f"{ledger.path}-journal")
        if not ledger.path.exists():
            if journal:
                raise ledger._damaged("it is gone, but its journal is still there")
            ledger._create(json.dumps(terms), zero)
        return ledger

    def terms(self) -> dict[str, Any]:
        """Return the terms that the file was created with."""
        with self._transaction("DEFERRED") as database:
            return json.loads(self._verified(database)[0])

    def read(self) -> Amounts:
        """Return the sum."""
        with self._transaction("DEFERRED") as database:
            return self._verified(database)[1]

    def update(self, change: Callable[[Amounts], Amounts]) -> None:
        """Replace the sum by ``change`` of it, and return only once that is on the disk."""
        with self._transaction("IMMEDIATE") as database:
            terms, charged, number = self._verified(database)
            self.seen = _commit(database, terms, change(charged), number + 1)
            self._size()  # a charge to a file that was replaced meanwhile would be lost

    def _create(self, terms: str, zero: Amounts) -> None:
        """Let the file appear whole, so that an empty one is always a damaged one."""
        draft = self.path.with_name(f".{secrets.token_hex(8)}{PARTIAL}")
        try:
            with self._connection(draft, "rwc") as database:
                database.executescript(f"BEGIN; {_SCHEMA}")
                _commit(database, terms, zero, 0)
            # Unlike a rename, a link never replaces the file of a process that came first. The
            # first charge syncs the folder, and until then there is nothing to lose.
            with contextlib.suppress(FileExistsError):
                os.link(draft, self.path)
        finally:
            draft.unlink(missing_ok=True)

    @contextlib.contextmanager
    def _transaction(self, kind: str) -> Iterator[sqlite3.Connection]:
        self._size()
        with self._connection(self.path, "rw") as database:
            database.execute(f"BEGIN {kind}")
            yield database

    @contextlib.contextmanager
    def _connection(self, path: Path, mode: str) -> Iterator[sqlite3.Connection]:
        """Connect for one transaction, which is rolled back unless the block commits it."""
        uri = f"{path.as_uri()}?mode={mode}"
        try:
            with (
                _CONNECTED,
                contextlib.closing(
                    sqlite3.connect(uri, WAIT, isolation_level=None, uri=True)
                ) as database,
            ):
                # A commit deletes the journal, and only EXTRA syncs that. macOS needs fullfsync.
                database.executescript("PRAGMA synchronous = EXTRA; PRAGMA fullfsync = ON")
                yield database
        except (sqlite3.Error, UnicodeDecodeError) as error:  # a message may quote damaged text
            code = getattr(error, "sqlite_errorname", "").removeprefix("SQLITE_")
            if code.startswith("BUSY"):
                raise TimeoutError(
                    f"the ledger {self.path} stayed locked for {WAIT:g} s. Close the program "
                    "that holds it, and try again."
                ) from error
            if code.startswith(_SYSTEM_ERRORS):
                raise OSError(
                    f"cannot use the ledger {self.path}: {error}. Check that the file and its "
                    "folder are writable, and that the disk has room."
                ) from error
            raise self._damaged(str(error)) from error

    def _verified(self, database: sqlite3.Connection) -> tuple[str, Amounts, int]:
        """Return the terms, the sum and the number of charges, or raise if any is in doubt."""
        application, version, pages, page_size = (
            database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version", "page_count", "page_size")
        )
        if application != _APPLICATION:
            raise self._damaged("it is empty, or is another program's file")
        if version != VERSION:
            raise RuntimeError(
                f"the ledger {self.path} has format version {version}, and this r2dpjax reads "
                f"version {VERSION}. Upgrade r2dpjax."
            )
        if self._size() != pages * page_size:
            raise self._damaged("its length is wrong")
        rows = database.execute("SELECT terms, charged, checksum FROM ledger").fetchall()
        (count,) = database.execute("SELECT count(*) FROM marks").fetchone()
        latest = _mark(database, count - 1)
        if len(rows) != 1 or latest is None:
            raise self._damaged("rows are missing or were added")
        terms, charged, checksum = rows[0]
        if checksum != _checksum(terms, charged, latest):
            raise self._damaged("its checksum does not match")
        if self.seen and _mark(database, self.seen[0]) != self.seen:
            raise self._damaged("it was replaced by an older copy, or by another ledger")
        self.seen = latest
        return terms, tuple(map(Fraction, charged.split())), latest[0]

    def _size(self) -> int:
        """Return the file's length, or raise if it is no longer the same file."""
        try:
            status = self.path.stat()
        except FileNotFoundError:
            raise self._damaged("it was deleted or moved") from None
        if self._inode not in (None, status.st_ino):
            raise self._damaged("it was replaced by another file")
        self._inode = status.st_ino
        return status.st_size

    def _damaged(self, reason: str) -> RuntimeError:
        return RuntimeError(
            f"the ledger {self.path} is damaged, and refuses all charges: {reason}. If the path "
            "is right, work out from your own records what was spent, and spend that from a new "
            "ledger at another path."
        )


def _commit(database: sqlite3.Connection, terms: str, charged: Amounts, number: int) -> Mark:
    mark, amounts = (number, secrets.token_hex(8)), " ".join(map(str, charged))
    database.execute("INSERT INTO marks VALUES (?, ?)", mark)
    database.execute("DELETE FROM ledger")
    row = terms, amounts, _checksum(terms, amounts, mark)
    database.execute("INSERT INTO ledger VALUES (?, ?, ?)", row)
    database.execute("COMMIT")
    return mark


def _mark(database: sqlite3.Connection, number: int) -> Mark | None:
    query = "SELECT number, token FROM marks WHERE number = ?"
    return database.execute(query, (number,)).fetchone()


def _checksum(terms: str, amounts: str, mark: Mark) -> str:
    """Cover what SQLite does not: it checks a file's structure, but not the values in it."""
    return hashlib.sha256("\n".join(map(str, (terms, amounts, *mark))).encode()).hexdigest()
