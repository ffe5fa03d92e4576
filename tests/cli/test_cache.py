"""The command's folder of compiled programs."""

import os
import subprocess
import sys
import zlib

import jax
import pytest

from r2dpjax.cli import cache

WHOLE = zlib.compress(bytes(range(256)) * 8)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "home").mkdir(mode=0o700)
    (tmp_path / "home/r2dpjax").mkdir(mode=0o700)
    return tmp_path / "home/r2dpjax"


@pytest.fixture
def run(folder, monkeypatch):
    """Return the folder that a run gives JAX, without letting this process use it."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder.parent))

    def run(meanwhile=lambda: None, given=None):
        settings = {"jax_compilation_cache_dir": given}
        with monkeypatch.context() as patch:
            patch.setattr(type(jax.config), "values", settings)
            patch.setattr(jax.config, "update", settings.__setitem__)
            with cache.compilation_cache():
                meanwhile()
        return settings["jax_compilation_cache_dir"]

    return run


def names(folder):
    return sorted(path.name.removesuffix("-cache") for path in folder.glob("*-cache"))


def test_damaged_entries_are_removed_and_whole_ones_kept(folder, run):
    flipped = WHOLE[:100] + bytes([WHOLE[100] ^ 4]) + WHOLE[101:]
    for name, data in {"a": WHOLE, "b": WHOLE, "c": WHOLE[:-3], "d": b"", "e": flipped}.items():
        (folder / f"{name}-cache").write_bytes(data)
    assert run() == str(folder)
    assert names(folder) == ["a", "b"]
    os.truncate(folder / "a-cache", 50)
    run()
    assert names(folder) == ["b"]


def test_the_entries_used_longest_ago_make_room(folder, run, monkeypatch):
    def compile_programs():
        for name, (used, written) in {"a": (9, 1), "b": (2, 2), "c": (3, 3), "d": (4, 4)}.items():
            (folder / f"{name}-cache").write_bytes(WHOLE)
            os.utime(folder / f"{name}-cache", (used, written))

    monkeypatch.setattr(cache, "MOST_BYTES", 2 * len(WHOLE) + 1)
    run(compile_programs)
    assert names(folder) == ["a", "d"]


@pytest.mark.parametrize(
    ("place", "mode", "used"),
    [
        (".", 0o755, True),
        (".", 0o770, False),
        (".", 0o707, False),
        (".", 0o1777, False),
        ("..", 0o777, False),
        ("..", 0o1777, True),
    ],
)
def test_a_folder_that_others_can_write_to_is_not_used(folder, run, capsys, place, mode, used):
    (folder / place).chmod(mode)
    assert run() == (str(folder) if used else None)
    assert ("XDG_CACHE_HOME" in capsys.readouterr().err) != used


def test_a_folder_that_another_user_owns_is_not_used(folder, run, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert run() is None


def test_a_link_is_judged_by_where_it_leads(folder, run, tmp_path):
    target = folder.rename(tmp_path / "elsewhere")
    folder.symlink_to(target)
    assert run() == str(target)
    target.chmod(0o777)
    assert run() is None


def test_a_folder_that_jax_was_given_is_left_alone(folder, run):
    (folder / "a-cache").write_bytes(b"")
    assert run(given=str(folder)) == str(folder)
    assert os.listdir(folder) == ["a-cache"]


@pytest.mark.slow
def test_a_second_run_compiles_only_what_was_truncated(folder):
    environment = os.environ | {"XDG_CACHE_HOME": str(folder.parent), "JAX_LOG_COMPILES": "1"}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)

    def sweep(epsilon):
        command = [sys.executable, "-m", "r2dpjax", "sweep", "--gamma", "0.1", "--epsilon", epsilon]
        done = subprocess.run(command, env=environment, capture_output=True, check=True)
        return done.stderr, {path: path.stat().st_mtime_ns for path in folder.glob("*-cache")}

    _, first = sweep("1")
    damaged = min(first, key=lambda path: path.stat().st_size)
    size = damaged.stat().st_size
    os.truncate(damaged, size // 2)
    log, second = sweep("2,3")
    assert b"cache hit" in log
    assert b"Error reading" not in log
    assert damaged.stat().st_size > size // 2
    assert [path for path in second if second[path] != first.get(path)] == [damaged]
