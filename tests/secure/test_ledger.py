"""Budgets with a path: sharing, kills and damage."""

import contextlib
import errno
import json
import os
import pickle
import random
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path, PureWindowsPath

import pytest

import r2dpjax as r2
from r2dpjax.exact import additive
from r2dpjax.secure import ledger, locks, rules

ROOT = Path(__file__).parents[2]
KILLED = -signal.SIGKILL
KINDS = [
    {"epsilon": 1, "delta": 1e-6},
    {"epsilon": 1, "delta": 1e-6, "method": "renyi"},
    {"rho": 1},
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a ?#% ledger"


@pytest.fixture
def budget(path):
    budget = r2.Budget(1.0, path=path)
    budget.spend(0.125)
    as_another_process(path, 0.25)
    assert budget.spent == 0.375
    return budget


def as_another_process(path, epsilon, total=1.0):
    """Charge under a new token, and leave this process its own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ledger, "_written", {})
        r2.Budget(total, path=path).spend(epsilon)


def execute(path, script):
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.executescript(script)


def marks(path):
    with contextlib.closing(sqlite3.connect(path)) as database:
        return database.execute("SELECT count(*) FROM marks").fetchone()[0]


def in_processes(folder, *scenarios):
    command = [sys.executable, "-m", "tests.secure.ledger_worker", folder, *scenarios]
    done = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True, timeout=600)
    return list(map(json.loads, done.stdout.splitlines()))


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_a_ledger_counts_as_memory_does_and_only_reopens_as_it_was_made(path, kind):
    budgets = r2.Budget(**kind), r2.Budget(**kind, path=path), r2.Budget(**kind, path=str(path))
    for one in (budgets[0], *budgets):
        r2.release(r2.Gaussian(100.0), 0, budget=one)
    assert len({(x.spent, x.remaining, x.remaining_delta) for x in budgets}) == 1
    before = path.read_bytes()
    with pytest.raises(r2.BudgetExceeded):
        r2.release(r2.Laplace(5.0), 0, budget=budgets[1])
    for other in [*KINDS, {"epsilon": 1}, {"epsilon": 2, "delta": 1e-6}, {"rho": 2}]:
        if other != kind:
            with pytest.raises(ValueError, match="same arguments"):
                r2.Budget(**other, path=path)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


def test_the_stored_order_is_the_one_used(path, monkeypatch):
    first = r2.Budget(1.0, 1e-6, "renyi", path)
    monkeypatch.setattr(rules, "LARGEST_ORDER", 36)
    later = r2.Budget(1.0, 1e-6, "renyi", path)
    assert r2.Budget(1.0, 1e-6, "renyi").order < later.order == first.order
    assert later.remaining == first.remaining


def test_the_charge_is_committed_before_the_noise(budget, path, monkeypatch):
    def look(*_):
        raise LookupError(r2.Budget(1.0, path=path).spent)

    monkeypatch.setattr(additive, "magnitudes", look)
    with pytest.raises(LookupError, match=r"0\.875"):
        r2.release(r2.Laplace(0.5), 123456789, budget=budget)
    assert b"123456789" not in path.read_bytes()


def test_a_pickle_charges_the_same_file_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    budget = r2.Budget(1.0, path="ledger")
    monkeypatch.chdir(ROOT)
    pickled = pickle.dumps(budget)
    pickle.loads(pickled).spend(0.5)
    assert budget.spent == 0.5
    (tmp_path / "ledger").unlink()
    thawed = pickle.loads(pickled)
    assert str(tmp_path / "ledger") in repr(thawed)
    with pytest.raises(RuntimeError, match="deleted"):
        thawed.spend(0.1)
    r2.Budget(1.0, path=tmp_path / "ledger")
    with pytest.raises(RuntimeError, match="another ledger"):
        thawed.spend(0.1)


def test_threads_create_one_ledger_and_cannot_overspend(path):
    def spend(_):
        with contextlib.suppress(r2.BudgetExceeded):
            r2.Budget(20.0, path=path).spend(1.0)
            return 1
        return 0

    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(spend, range(40))) == 20


@pytest.mark.slow
def test_processes_cannot_overspend(tmp_path):
    scenarios = "racing_to_create", "forked_among_threads", "copied_while_charging"
    created, forked, copied = in_processes(tmp_path, *scenarios)
    assert copied == [0, 2]
    assert created == [[[0] * 6, 20]] * 3
    assert forked == [[0] * 6, 100, 100]


@pytest.mark.slow
def test_a_kill_never_gives_budget_back(tmp_path):
    scenarios = "killed_at_each_statement", "killed_at_random", "killed_while_drawing"
    stepped, at_random, drawing = in_processes(tmp_path, *scenarios)
    assert len(stepped) > 20
    assert stepped == [[KILLED, 0]] * (len(stepped) - 1) + [[0, 1]]
    # What was charged beyond the receipts can only grow, by one for each process that is killed.
    unused = 0
    for codes, now, _ in at_random:
        assert codes == [KILLED] * 2
        assert unused <= now <= unused + 2
        unused = now
    assert drawing == [KILLED, 0.25]


def foreign(path):
    path.write_bytes(b"")
    execute(path, "CREATE TABLE ledger (terms, charged, checksum)")


DAMAGE = {
    "emptied": lambda path: os.truncate(path, 0),
    "cut to a page": lambda path: os.truncate(path, 4096),
    "cut by a byte": lambda path: os.truncate(path, path.stat().st_size - 1),
    "garbage": lambda path: path.write_bytes(bytes(range(256)) * 48),
    "amount": lambda path: path.write_bytes(path.read_bytes().replace(b"3/8", b"1/8")),
    "total": lambda path: path.write_bytes(path.read_bytes().replace(b": 1.0", b": 9.0")),
    "foreign": foreign,
    **{
        script: lambda path, script=script: execute(path, script)
        for script in (
            "DELETE FROM ledger",
            "DELETE FROM marks",
            "DELETE FROM marks WHERE number = 1",
            "DELETE FROM marks WHERE number = 2",
            "DROP TABLE marks",
            "INSERT INTO ledger SELECT * FROM ledger",
            "UPDATE ledger SET charged = NULL",
            "UPDATE ledger SET charged = CAST(charged AS BLOB)",
            "PRAGMA user_version = 1",
            "PRAGMA user_version = 3",
        )
    },
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_ledger_refuses_and_is_left_as_it_is(budget, path, damage):
    damage(path)
    before = path.read_bytes()
    for use in (lambda: budget.spend(0.0), lambda: budget.spent, lambda: r2.Budget(1.0, path=path)):
        with pytest.raises(RuntimeError, match=r"is damaged|version 3.*Upgrade"):
            use()
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


def test_no_flipped_byte_changes_what_was_spent(budget, path):
    whole = path.read_bytes()
    used = [i for i in range(len(whole)) if any(whole[max(i - 4, 0) : i + 4])]
    for place in used:
        for bits in (0x01, 0x10, 0x80):
            path.write_bytes(whole[:place] + bytes([whole[place] ^ bits]) + whole[place + 1 :])
            with contextlib.suppress(RuntimeError):
                assert r2.Budget(1.0, path=path).spent == 0.375


def test_a_ledger_that_is_deleted_or_replaced_refuses(budget, path):
    moved = path.rename(path.with_name("moved"))
    with pytest.raises(RuntimeError, match="deleted or moved"):
        budget.spend(0.1)
    assert not path.exists()
    shutil.copy(moved, path)
    with pytest.raises(RuntimeError, match="replaced"):
        budget.spend(0.1)


def test_an_older_copy_refuses_even_once_it_has_caught_up(budget, path):
    older = path.read_bytes()
    budget.spend(0.125)
    path.write_bytes(older)
    for _ in range(3):
        with pytest.raises(RuntimeError, match="older copy"):
            budget.spend(0.1)
        r2.Budget(1.0, path=path).spend(0.125)


@pytest.mark.parametrize("seed", range(5))
def test_a_budget_refuses_exactly_the_files_that_lack_a_charge_it_has_seen(path, seed, monkeypatch):
    """Processes charge, and copies are restored, at random. The model keeps every history whole."""
    rng, processes, history = random.Random(seed), [{}, {}, {}], ()
    r2.Budget(100.0, path=path)
    copies = []
    for step in range(25):
        copies.append((history, path.read_bytes(), pickle.dumps(r2.Budget(100.0, path=path))))
        if rng.random() < 0.3:
            history, contents, _ = rng.choice(copies)
            path.write_bytes(contents)
        monkeypatch.setattr(ledger, "_written", rng.choice(processes))
        r2.Budget(100.0, path=path).spend(1.0)
        history += (step,)
        for seen, _, pickled in copies:
            continues = history[: len(seen)] == seen
            with contextlib.nullcontext() if continues else pytest.raises(RuntimeError):
                assert pickle.loads(pickled).spent == len(history)


def test_the_marks_are_bounded_and_a_budget_that_they_have_outrun_says_so(path, monkeypatch):
    monkeypatch.setattr(ledger, "MOST_WRITERS", 4)
    idle, busy = r2.Budget(100.0, path=path), r2.Budget(100.0, path=path)
    for _ in range(10):
        older = path.read_bytes()
        as_another_process(path, 1.0, total=100.0)
        assert busy.spent
    assert marks(path) == 4
    with pytest.warns(UserWarning, match="cannot tell whether the file was restored"):
        assert idle.spent == 10
    path.write_bytes(older)
    for _ in range(3):
        for one in (idle, busy):
            with pytest.raises(RuntimeError, match="older copy"):
                one.spend(1.0)
        as_another_process(path, 1.0, total=100.0)


@pytest.mark.parametrize("kind", [{"rho": 10.0}, {"epsilon": 50, "delta": 1e-6, "method": "renyi"}])
def test_unlike_charges_do_not_make_a_ledger_grow(path, kind):
    memory, exact = r2.Budget(**kind), Fraction(0)
    for i in range(60):
        cost = Fraction(getattr(memory, "order", 1)) / Fraction(100 + i / 7) ** 2 / 2
        for one in (memory, r2.Budget(**kind, path=path)):
            one._spend((cost,))
        exact += cost
    (charged,) = r2.Budget(**kind, path=path)._store.read()
    assert (charged,) == memory._store.read()
    assert 0 <= charged - exact < 60 * Fraction(5e-324)
    assert (path.stat().st_size, marks(path)) == (3 * 4096, 2)
    assert len(pickle.dumps(memory)) < 1000


def test_a_jammed_ledger_and_pickle_of_version_0_2_work_again(tmp_path, monkeypatch):
    """They hold Gaussian(100 + i/7) for i below 174 and 400, the first in 4,300 digits."""
    monkeypatch.chdir(tmp_path)
    path = Path(shutil.copy(ROOT / "tests/formats/ledger-v1-jammed.sqlite", tmp_path))
    before = path.read_bytes()
    pickled = (ROOT / "tests/formats/budgets-v2-jammed.pickle").read_bytes()
    memory, early = pickle.loads(pickled)
    costs = [0.5 / (100 + i / 7) ** 2 for i in range(400)]
    assert pickle.loads(pickle.dumps(memory, protocol=0)).spent == pytest.approx(sum(costs), 1e-12)

    budget = r2.Budget(rho=10.0, path=path)
    assert budget.spent == pytest.approx(sum(costs[:174]), 1e-12)
    assert path.read_bytes() == before
    for i in (174, 175):
        r2.release(r2.Gaussian(100 + i / 7), 0, budget=budget)
    assert early.spent == pytest.approx(sum(costs[:176]), 1e-12)  # it had seen only three charges
    path.write_bytes(before)
    with pytest.raises(RuntimeError, match="older copy"):
        budget.spend(rho=0.1)


def test_the_frozen_ledger_of_version_2_opens(tmp_path):
    path = shutil.copy(ROOT / "tests/formats/ledger-v2.sqlite", tmp_path)
    budget = r2.Budget(1.0, 1e-6, path=path)
    budget.spend(0.125)
    assert (budget.spent, budget.remaining_delta) == (0.5, pytest.approx(9e-7))


def test_a_charge_waits_for_the_lock_file_and_ignores_a_stale_one(budget, path, monkeypatch):
    monkeypatch.setattr(ledger, "WAIT", 0.0)
    with locks.exclusive(path), pytest.raises(TimeoutError, match="locked"):
        budget.spend(0.5)
    Path(f"{path}-lock").touch()
    budget.spend(0.125)
    assert (budget.spent, list(path.parent.iterdir())) == (0.5, [path])


def test_a_locked_ledger_stalls_no_other(budget, path, monkeypatch):
    waiting, resume = threading.Event(), threading.Event()
    monkeypatch.setattr(ledger.time, "sleep", lambda _: waiting.set() or resume.wait(60))
    with ThreadPoolExecutor(1) as pool:
        with contextlib.closing(sqlite3.connect(path)) as holder:
            holder.execute("BEGIN EXCLUSIVE")
            stalled = pool.submit(budget.spend, 0.125)
            assert waiting.wait(60)
            r2.Budget(1.0, path=path.with_name("other")).spend(0.5)
            assert not stalled.done()
        resume.set()
        stalled.result()
    assert budget.spent == 0.5


def test_a_ledger_in_wal_mode_works(path):
    budget = r2.Budget(1.0, path=path)
    with contextlib.closing(sqlite3.connect(path)) as other:
        # The new table's page is in the log alone, for as long as this connection is open.
        other.executescript("PRAGMA journal_mode = WAL; CREATE TABLE notes (text)")
        budget.spend(0.25)
        assert r2.Budget(1.0, path=path).spent == 0.25
    budget.spend(0.25)
    assert budget.spent == 0.5


def test_a_unc_path_puts_no_host_in_the_uri(budget, path):
    assert ledger._uri(PureWindowsPath(r"C:\a b"), "rw") == "file:///C:/a%20b?mode=rw"
    assert ledger._uri(PureWindowsPath(r"\\nas\share\a"), "rw") == "file:////nas/share/a?mode=rw"
    unc = PureWindowsPath(f"/{path}")  # POSIX reads //tmp/a/b as the local /tmp/a/b
    with contextlib.closing(sqlite3.connect(ledger._uri(unc, "ro"), uri=True)) as database:
        assert database.execute("SELECT count(*) FROM ledger").fetchone() == (1,)


def test_without_hard_links_the_error_gives_a_remedy(path, monkeypatch):
    def link(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", link)
    with pytest.raises(OSError, match="Choose a path on a local disk that has hard links"):
        r2.Budget(1.0, path=path)
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize("kind", ["journal", "wal"])
def test_a_journal_without_its_ledger_is_not_built_on(path, kind):
    Path(f"{path}-{kind}").touch()
    with pytest.raises(RuntimeError, match="journal"):
        r2.Budget(1.0, path=path)
    assert not path.exists()


def test_a_ledger_that_stays_locked_charges_nothing(budget, path, monkeypatch):
    monkeypatch.setattr(ledger, "WAIT", 0.0)
    with contextlib.closing(sqlite3.connect(path)) as reader:
        reader.executescript("BEGIN; SELECT * FROM ledger")
        with pytest.raises(TimeoutError, match="locked"):
            budget.spend(0.5)
    assert budget.spent == 0.375


def test_bad_arguments_leave_no_file(tmp_path):
    for arguments, error in [
        ({"epsilon": -1.0, "path": tmp_path / "ledger"}, ValueError),
        ({"epsilon": 1.0, "method": "renyi", "path": tmp_path / "ledger"}, ValueError),
        ({"epsilon": 1.0, "path": tmp_path / "no" / "ledger"}, FileNotFoundError),
        ({"epsilon": 1.0, "path": tmp_path}, IsADirectoryError),
        ({"epsilon": 1.0, "path": 3}, TypeError),
    ]:
        with pytest.raises(error):
            r2.Budget(**arguments)
    assert not list(tmp_path.iterdir())


def test_the_frozen_ledger_and_pickles_open(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "tests/formats/ledger-v1.sqlite", tmp_path)
    pickled = (ROOT / "tests/formats/budgets-v2.pickle").read_bytes()
    basic, renyi, concentrated, lasting = pickle.loads(pickled)
    assert (basic.spent, basic.remaining_delta) == (0.25, pytest.approx(9e-7))
    assert (concentrated.rho, concentrated.spent) == (1, 0.25)
    opened = r2.Budget(1.0, 1e-6, "renyi", "ledger-v1.sqlite")
    assert opened.spent == lasting.spent == renyi.spent == pytest.approx(0.675, abs=0.005)
    lasting.spend(0.25)
    assert opened.spent == pytest.approx(renyi.spent + 0.25)
