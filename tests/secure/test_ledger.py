"""Budgets with a path: sharing, kills and damage."""

import contextlib
import json
import os
import pickle
import shutil
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import r2dpjax as r2
from r2dpjax.exact import additive
from r2dpjax.secure import ledger, rules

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
    budget.spend(0.25)
    return budget


def execute(path, script):
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.executescript(script)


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


def test_processes_cannot_overspend(tmp_path):
    created, forked = in_processes(tmp_path, "racing_to_create", "forked_among_threads")
    assert created == [[[0] * 6, 20]] * 3
    assert forked == [[0] * 6, 100, 100]


@pytest.mark.slow
def test_a_kill_never_gives_budget_back(tmp_path):
    scenarios = "killed_at_each_statement", "killed_at_random", "killed_while_drawing"
    stepped, random, drawing = in_processes(tmp_path, *scenarios)
    assert len(stepped) > 20
    assert stepped == [[KILLED, 0]] * (len(stepped) - 1) + [[0, 1]]
    # What was charged beyond the receipts can only grow, by one for each process that is killed.
    unused = 0
    for codes, now, _ in random:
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
            "PRAGMA user_version = 2",
        )
    },
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_ledger_refuses_and_is_left_as_it_is(budget, path, damage):
    damage(path)
    before = path.read_bytes()
    for use in (lambda: budget.spend(0.0), lambda: budget.spent, lambda: r2.Budget(1.0, path=path)):
        with pytest.raises(RuntimeError, match=r"is damaged|version 2.*Upgrade"):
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


def test_a_journal_without_its_ledger_is_not_built_on(path):
    Path(f"{path}-journal").touch()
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
