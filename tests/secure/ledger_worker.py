"""Processes that share a ledger. They are forked from this one, so JAX is imported only once.

Each scenario prints what it saw as one line of JSON.
"""

import contextlib
import itertools
import json
import os
import pickle
import random
import shutil
import signal
import sqlite3
import sys
import threading
import time
import traceback
from pathlib import Path

import r2dpjax as r2
from r2dpjax.exact import additive
from r2dpjax.secure import ledger


def start(function, *args):
    if child := os.fork():
        return child
    try:
        function(*args)
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def finish(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def spend_all(budget, receipts):
    """Write a byte after each charge, where a release would draw its noise."""
    with open(receipts, "ab", buffering=0) as file, contextlib.suppress(r2.BudgetExceeded):
        while True:
            budget.spend(1.0)
            file.write(b".")


def racing_to_create(folder):
    """Six processes each create the ledger at the same moment, and spend until it is empty."""
    outcomes = []
    for name in "abc":
        wait, go = os.pipe()

        def work(name=name, wait=wait):
            os.read(wait, 1)
            spend_all(r2.Budget(20.0, path=folder / name), folder / f"{name}.receipts")

        children = [start(work) for _ in range(6)]
        os.write(go, b"." * 6)
        codes = list(map(finish, children))
        outcomes.append([codes, (folder / f"{name}.receipts").stat().st_size])
    return outcomes


def forked_among_threads(folder):
    """Children inherit or unpickle a budget while the parent's threads are charging it."""
    budget, receipts = r2.Budget(100.0, path=folder / "ledger"), folder / "receipts"
    threads = [threading.Thread(target=spend_all, args=(budget, receipts)) for _ in range(2)]
    for thread in threads:
        thread.start()
    children = [
        start(spend_all, x, receipts) for x in [budget, pickle.loads(pickle.dumps(budget))] * 3
    ]
    for thread in threads:
        thread.join()
    return [list(map(finish, children)), receipts.stat().st_size, budget.spent]


def copied_while_charging(folder):
    """In mid-charge the folder is copied, which drops SQLite's lock, and another process tries."""
    budget = r2.Budget(9.0, path=folder / "ledger")
    wait, go = os.pipe()

    def rival():
        ledger.WAIT = 0.0
        os.read(wait, 1)
        with contextlib.suppress(TimeoutError):
            budget.spend(1.0)
            raise AssertionError("it got in")

    child, codes = start(rival), []

    def change(charged):
        shutil.copytree(folder, folder.with_suffix(".backup"))
        os.write(go, b".")
        codes.append(finish(child))
        return charged[0] + 2, charged[1]

    budget._store.update(change)
    return [*codes, budget.spent]


def killed_at_each_statement(folder):
    """A process dies before its nth SQL statement, from creation to the end of one charge."""

    def work(path, fatal):
        connect, count = sqlite3.connect, itertools.count()

        def traced(*args, **kwargs):
            database = connect(*args, **kwargs)
            database.set_trace_callback(lambda _: next(count) == fatal and die())
            return database

        sqlite3.connect = traced
        r2.Budget(2.0, path=path).spend(1.0)

    outcomes = []
    while not outcomes or outcomes[-1][0]:
        path = folder / str(len(outcomes))
        code = finish(start(work, path, len(outcomes)))
        outcomes.append([code, r2.Budget(2.0, path=path).spent])
    return outcomes


def killed_at_random(folder, rounds=150):
    """Two processes charge without pause, and are killed together."""
    path, receipts, rng = folder / "ledger", folder / "receipts", random.Random(0)
    receipts.touch()
    outcomes = []
    for _ in range(rounds):
        paid = receipts.stat().st_size
        children = [start(lambda: spend_all(r2.Budget(1e9, path=path), receipts)) for _ in "ab"]
        while receipts.stat().st_size == paid:
            time.sleep(0.001)
        time.sleep(rng.uniform(0, 0.01))
        for child in children:
            os.kill(child, signal.SIGKILL)
        codes, midway = list(map(finish, children)), (folder / "ledger-journal").exists()
        outcomes.append([codes, r2.Budget(1e9, path=path).spent - receipts.stat().st_size, midway])
    return outcomes


def killed_while_drawing(folder):
    def work():
        additive.magnitudes = die
        r2.release(r2.Laplace(0.25), 0, budget=r2.Budget(1.0, path=folder / "ledger"))

    return [finish(start(work)), r2.Budget(1.0, path=folder / "ledger").spent]


if __name__ == "__main__":
    r2.Budget(1.0)  # so that no child has to import it
    for scenario in sys.argv[2:]:
        folder = Path(sys.argv[1], scenario)
        folder.mkdir()
        print(json.dumps(globals()[scenario](folder)), flush=True)
