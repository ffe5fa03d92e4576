"""Keep a budget's charges in an SQLite file, which processes share and which outlives them.

The table ``ledger`` has one row: the budget's terms, the sum of its charges, and a checksum.

The table ``marks`` shows whether the file still continues the history that a budget has seen. A
mark is the number of a charge and the random token of the process that made it. A process keeps its
token only while the file holds its latest mark, so all the charges under one token lie on one line
of history, and that latest mark vouches for the earlier ones. The table therefore needs one row for
each process, and keeps those of the last `MOST_WRITERS`.

Version 1 gave every charge a token of its own, and left the number of marks out of the checksum.
Its marks are valid as they are, and its next charge makes it version 2.
"""

import contextlib
import dataclasses
import hashlib
import json
import os
import secrets
import sqlite3
import time
import warnings
from collections.abc import Callable, Iterator
from decimal import Decimal
from fractions import Fraction
from pathlib import Path, PurePath
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

from r2dpjax.io.atomic import PARTIAL, check_writable
from r2dpjax.secure.locks import exclusive, unforked
from r2dpjax.secure.rules import Amounts

T = TypeVar("T")

VERSION = 2
MOST_WRITERS = 4096
"""Part of the format: a table with fewer marks has dropped none."""
WAIT = 60.0
"""The seconds to wait for another process, which holds the file only while it writes one charge."""

_PAUSE = 0.005
_APPLICATION = int.from_bytes(b"r2dp")
_SCHEMA = f"""
    PRAGMA application_id = {_APPLICATION};
    CREATE TABLE ledger (terms TEXT, charged TEXT, checksum TEXT);
    CREATE TABLE marks (number INTEGER PRIMARY KEY, token TEXT);
"""
_BUSY_ERRORS = ("BUSY", "LOCKED", "PROTOCOL")
_SYSTEM_ERRORS = ("CANTOPEN", "FULL", "IOERR", "NOLFS", "NOMEM", "PERM", "READONLY")

Mark: TypeAlias = tuple[int, str]

_written: dict[Path, Mark] = {}
"""The latest mark that this process has made in each ledger."""
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_written.clear)


class _Contents(NamedTuple):
    terms: str
    charged: Amounts
    charges: int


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
        journal = any(os.path.exists(f"{ledger.path}-{kind}") for kind in ("journal", "wal"))
        if not ledger.path.exists():
            if journal:
                raise ledger._damaged("it is gone, but its journal is still there")
            ledger._create(json.dumps(terms), zero)
        return ledger

    def terms(self) -> dict[str, Any]:
        """Return the terms that the file was created with."""
        return json.loads(self._transact("DEFERRED", self._verified).terms)

    def read(self) -> Amounts:
        """Return the sum."""
        return self._transact("DEFERRED", self._verified).charged

    def update(self, change: Callable[[Amounts], Amounts]) -> None:
        """Replace the sum by ``change`` of it, and return only once that is on the disk."""

        def write(database: sqlite3.Connection) -> None:
            terms, charged, charges = self._verified(database)
            charged, own = change(charged), _written.get(self.path)
            if own and _remove_mark(database, own):
                mark = charges + 1, own[1]
            else:
                mark = charges + 1, secrets.token_hex(8)
                if _count_marks(database) >= MOST_WRITERS:
                    database.execute("DELETE FROM marks WHERE number = ?", (_oldest(database),))
            _written[self.path] = mark  # first, as a commit that fails may still reach the disk
            _commit(database, terms, charged, mark)
            self.seen = mark
            self._size()  # a charge to a file that was replaced meanwhile would be lost

        self._transact("EXCLUSIVE", write)

    def _create(self, terms: str, zero: Amounts) -> None:
        """Let the file appear whole, so that an empty one is always a damaged one."""
        draft = self.path.with_name(f".{secrets.token_hex(8)}{PARTIAL}")
        try:
            with unforked(self.path), self._connection(draft, "rwc") as database:
                database.executescript(f"BEGIN; {_SCHEMA}")
                _commit(database, terms, zero, (0, secrets.token_hex(8)))
            # Unlike a rename, a link never replaces the file of a process that came first. The
            # first charge syncs the folder, and until then there is nothing to lose.
            try:
                os.link(draft, self.path)
            except FileExistsError:
                pass
            except OSError as error:
                raise OSError(
                    f"cannot create the ledger {self.path}, which takes a hard link: "
                    f"{error.strerror or error}. Choose a path on a local disk that has hard "
                    "links. FAT, exFAT and many shared or cloud folders have none."
                ) from error
        finally:
            draft.unlink(missing_ok=True)

    def _transact(self, kind: str, work: Callable[[sqlite3.Connection], T]) -> T:
        """Run one transaction. While the file is busy, wait with no lock held and start again."""
        deadline = time.monotonic() + WAIT
        while True:
            self._size()
            try:
                with (
                    unforked(self.path),
                    exclusive(self.path),
                    self._connection(self.path, "rw") as database,
                ):
                    database.execute(f"BEGIN {kind}")
                    return work(database)
            except BlockingIOError as error:
                if time.monotonic() >= deadline:
                    raise TimeoutError(
                        f"the ledger {self.path} stayed locked for {WAIT:g} s. Close the program "
                        "that holds it, and try again."
                    ) from error
            time.sleep(_PAUSE)

    @contextlib.contextmanager
    def _connection(self, path: Path, mode: str) -> Iterator[sqlite3.Connection]:
        """Connect for one transaction, which is rolled back unless the block commits it."""
        try:
            with contextlib.closing(
                sqlite3.connect(_uri(path, mode), timeout=0, isolation_level=None, uri=True)
            ) as database:
                # A commit deletes the journal, and only EXTRA syncs that. macOS needs fullfsync.
                database.executescript("PRAGMA synchronous = EXTRA; PRAGMA fullfsync = ON")
                yield database
        except (sqlite3.Error, UnicodeDecodeError) as error:  # a message may quote damaged text
            code = getattr(error, "sqlite_errorname", "").removeprefix("SQLITE_")
            if code.startswith(_BUSY_ERRORS):
                raise BlockingIOError(str(error)) from error
            if code.startswith(_SYSTEM_ERRORS):
                raise OSError(
                    f"cannot use the ledger {self.path}: {error}. Check that the file and its "
                    "folder are writable, and that the disk has room."
                ) from error
            raise self._damaged(str(error)) from error

    def _verified(self, database: sqlite3.Connection) -> _Contents:
        """Return what the file holds, or raise if any of it is in doubt."""
        application, version, pages, page_size, journal = (
            database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in (
                "application_id",
                "user_version",
                "page_count",
                "page_size",
                "journal_mode",
            )
        )
        if application != _APPLICATION:
            raise self._damaged("it is empty, or is another program's file")
        if version not in (1, VERSION):
            raise RuntimeError(
                f"the ledger {self.path} has format version {version}, and this r2dpjax reads "
                f"versions up to {VERSION}. Upgrade r2dpjax."
            )
        # In WAL mode the latest pages are in another file.
        if self._size() != pages * page_size and journal != "wal":
            raise self._damaged("its length is wrong")
        rows = database.execute("SELECT terms, charged, checksum FROM ledger").fetchall()
        count = _count_marks(database)
        query = "SELECT number, token FROM marks ORDER BY number DESC LIMIT 1"
        latest = database.execute(query).fetchone()
        if len(rows) != 1 or latest is None or (version == 1 and latest[0] != count - 1):
            raise self._damaged("rows are missing or were added")
        terms, charged, checksum = rows[0]
        if checksum != _checksum(terms, charged, *latest, *([] if version == 1 else [count])):
            raise self._damaged("its checksum does not match")
        self._check_history(database)
        self.seen = latest
        return _Contents(terms, tuple(map(_from_text, charged.split())), latest[0])

    def _check_history(self, database: sqlite3.Connection) -> None:
        """Raise unless the file continues from the mark ``seen``, or warn if it cannot tell."""
        query = "SELECT 1 FROM marks WHERE number >= ? AND token = ?"
        if not self.seen or database.execute(query, self.seen).fetchone():
            return
        if _count_marks(database) < MOST_WRITERS or _oldest(database) <= self.seen[0]:
            raise self._damaged("it was replaced by an older copy, or by another ledger")
        warnings.warn(
            f"{MOST_WRITERS} or more processes have charged the ledger {self.path} since this "
            "Budget last read it, so it cannot tell whether the file was restored from an older "
            "copy in between. Like a new Budget, it takes the file as it is. Check that no backup "
            "was restored.",
            stacklevel=2,
        )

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


def _uri(path: PurePath, mode: str) -> str:
    """Name a file for SQLite, which refuses a URI with a host: a UNC server goes in the path."""
    rest = path.as_uri().removeprefix("file://")
    return f"file://{'' if rest.startswith('/') else '//'}{rest}?mode={mode}"


def _commit(database: sqlite3.Connection, terms: str, charged: Amounts, mark: Mark) -> None:
    amounts = " ".join(map(_to_text, charged))
    database.execute("INSERT INTO marks VALUES (?, ?)", mark)
    database.execute("DELETE FROM ledger")
    row = terms, amounts, _checksum(terms, amounts, *mark, _count_marks(database))
    database.execute("INSERT INTO ledger VALUES (?, ?, ?)", row)
    database.execute(f"PRAGMA user_version = {VERSION}")
    database.execute("COMMIT")


def _remove_mark(database: sqlite3.Connection, mark: Mark) -> bool:
    """Remove a mark, and say whether it was there."""
    return database.execute("DELETE FROM marks WHERE number = ? AND token = ?", mark).rowcount > 0


def _count_marks(database: sqlite3.Connection) -> int:
    return database.execute("SELECT count(*) FROM marks").fetchone()[0]


def _oldest(database: sqlite3.Connection) -> int:
    return database.execute("SELECT min(number) FROM marks").fetchone()[0]


def _to_text(amount: Fraction) -> str:
    """Write a fraction through Decimal, to which Python's limit on digits does not apply."""
    return f"{Decimal(amount.numerator)}/{Decimal(amount.denominator)}"


def _from_text(text: str) -> Fraction:
    numerator, _, denominator = text.partition("/")
    return Fraction(int(Decimal(numerator)), int(Decimal(denominator or 1)))


def _checksum(*values: object) -> str:
    """Cover what SQLite does not: it checks a file's structure, but not the values in it."""
    return hashlib.sha256("\n".join(map(str, values)).encode()).hexdigest()
