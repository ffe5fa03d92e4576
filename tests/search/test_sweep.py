"""Sweeps: their cells, their checkpoints, and their devices."""

import re
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
import xarray as xr
from rich.progress import Progress

import r2dpjax as r2
from r2dpjax.search.sweeps.distinct import DistinctProblems
from r2dpjax.search.sweeps.program import Program

AXES = {"epsilon": [8.0, 1.0, 5.0], "sensitivity": [1.0, 3.0], "gamma": [0.1, 0.3, 0.9, 0.02]}
WORKER = Path(__file__).with_name("sweep_worker.py")


def assert_same(first, second):
    for x, y in zip(*(jax.tree.leaves(grid[...]) for grid in (first, second)), strict=True):
        np.testing.assert_array_equal(x, y)


@pytest.mark.parametrize(
    ("kind", "name", "family"),
    [(r2.Usefulness, "gamma", None), (r2.Lp, "p", None), (r2.Usefulness, "gamma", (r2.Gamma,))],
)
@pytest.mark.slow
def test_cells_match_optimize(kind, name, family):
    epsilon, sensitivity, values = AXES.values()
    grid = r2.sweep(kind, epsilon, sensitivity, family, **{name: values})
    epsilon, sensitivity, values = np.meshgrid(epsilon, sensitivity, values, indexing="ij")
    expected = r2.optimize(kind(values), epsilon, sensitivity, family)
    np.testing.assert_allclose(grid.value, expected.value, rtol=1e-7)
    np.testing.assert_allclose(grid.bound, expected.bound, rtol=1e-12)
    np.testing.assert_allclose(kind(values)(grid.mechanism), grid.value, rtol=1e-12)
    np.testing.assert_allclose(grid.laplace, kind(values)(r2.Laplace(epsilon, sensitivity)))
    np.testing.assert_array_equal(grid.mechanism.sensitivity, sensitivity)
    assert (r2.epsilon(grid.mechanism) <= epsilon).all()
    assert (grid.gain > -1e-8).all()


def test_problems_equal_under_scaling_are_solved_once():
    assert DistinctProblems(r2.Usefulness, AXES).count == 3 * 6
    assert (
        DistinctProblems(r2.Lp, {"epsilon": [1, 1, 2], "sensitivity": [1, 2, 3], "p": [1, 2]}).count
        == 4
    )


def test_a_bad_cell_fails_alone():
    grid = r2.sweep(r2.Usefulness, [5.0, np.nan, -1.0], [1.0, 0.0, -1.0], gamma=[0.1, -0.1, np.inf])
    assert np.flatnonzero(grid.success).tolist() == [0]
    assert (grid.status.ravel()[1:] == r2.Status.INVALID_ARGUMENT).all()
    assert np.isnan(grid.value.ravel()[1:]).all()
    assert grid[0, 0, 0].value == pytest.approx(0.6601, abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"epsilon": -1.0, "gamma": [0.1]}, "epsilon"),
        ({"epsilon": [], "gamma": 0.1}, "epsilon"),
        ({"epsilon": 1.0, "gama": 0.1}, "gama"),
        ({"epsilon": np.ones(10**4), "gamma": np.ones(10**4)}, "cells"),
        ({"epsilon": 1.0, "gamma": 0.1, "chunk_size": 0}, "chunk_size"),
    ],
)
def test_bad_sweeps_are_refused(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        r2.sweep(r2.Usefulness, **arguments)


def test_labelled_results():
    grid = r2.sweep(r2.Usefulness, epsilon=[1.0, 5.0], gamma=[0.1, 0.4, 0.6])
    dataset, frame = grid.to_xarray(), grid.to_pandas()
    assert dataset["value"].dims == ("epsilon", "gamma")
    assert dataset["law_high"].sel(epsilon=5.0, gamma=0.1) == grid.mechanism.law.high[1, 0]
    assert frame.loc[(5.0, 1.0, 0.1), "value"] == grid.value[1, 0]
    assert set(frame["status"]) == {"OPTIMAL"}
    assert len(r2.sweep(r2.Usefulness, epsilon=1.0, gamma=0.1).to_pandas()) == 1


def test_chunk_size_changes_nothing_and_progress_goes_to_stderr(capsys, monkeypatch):
    advance = Progress.advance

    def advance_and_draw(bar, *args):  # or the bar would be drawn by a timer
        advance(bar, *args)
        bar.refresh()

    monkeypatch.setattr(Progress, "advance", advance_and_draw)
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "100"}.items():
        monkeypatch.setenv(name, value)
    quiet = r2.sweep(r2.Usefulness, **AXES)
    assert capsys.readouterr() == ("", "")
    assert_same(r2.sweep(r2.Usefulness, **AXES, chunk_size=5, progress=True), quiet)
    out, error = capsys.readouterr()
    assert out == ""
    assert "Solving 18 problems" in error
    assert {int(share) for share in re.findall(r"(\d+)%", error)} == {0, 28, 56, 83, 100}


@pytest.mark.slow
def test_a_killed_sweep_resumes(tmp_path):
    killed = subprocess.run([sys.executable, WORKER, "killed", tmp_path], check=False)
    assert killed.returncode == -9
    finished = {path: path.stat().st_ino for path in tmp_path.glob("*.npz")}
    assert len(finished) == 2
    resumed = r2.sweep(r2.Usefulness, **AXES, checkpoint=tmp_path)
    assert_same(resumed, r2.sweep(r2.Usefulness, **AXES))
    assert all(path.stat().st_ino == inode for path, inode in finished.items())
    (tmp_path / "0.npz").write_bytes((tmp_path / "0.npz").read_bytes()[:200])
    assert_same(resumed, r2.sweep(r2.Usefulness, **AXES, checkpoint=tmp_path))


def test_the_checkpoint_of_another_sweep_is_refused(tmp_path):
    r2.sweep(lambda gamma: r2.Usefulness(gamma), **AXES, checkpoint=tmp_path / "a")
    with pytest.raises(ValueError, match="another sweep"):
        r2.sweep(lambda gamma: r2.Usefulness(2 * gamma), **AXES, checkpoint=tmp_path / "a")
    r2.sweep(r2.Usefulness, **AXES, checkpoint=tmp_path / "b")
    for change in ({"gamma": [0.1]}, {"family": r2.Gamma}, {"compositions": 2}):
        with pytest.raises(ValueError, match=f"another sweep.*{next(iter(change))}"):
            r2.sweep(r2.Usefulness, **AXES | change, checkpoint=tmp_path / "b")
    with pytest.raises(ValueError, match="other files"):
        r2.sweep(r2.Usefulness, **AXES, checkpoint=tmp_path)


def test_a_version_1_checkpoint_still_opens(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "formats/checkpoint-v1", tmp_path / "c")
    before = (folder / "0.npz").stat().st_ino
    grid = r2.sweep(r2.Usefulness, epsilon=[1.0, 5.0], gamma=[0.1, 0.4], checkpoint=folder)
    assert (folder / "0.npz").stat().st_ino == before
    np.testing.assert_allclose(grid.value[:, 0], [0.0951626, 0.6600509], atol=1e-7)


@pytest.mark.slow
def test_a_checkpoint_of_integer_tables_still_opens(tmp_path):
    frozen = Path(__file__).parents[1] / "formats/checkpoint-integer-v1"
    folder = shutil.copytree(frozen, tmp_path / "c")
    before = (folder / "0.npz").stat().st_ino
    grid = r2.sweep(r2.Lp, [1.0, 3.0], [2, 3], p=2, noise="integer", checkpoint=folder)
    assert (folder / "0.npz").stat().st_ino == before
    assert isinstance(grid.mechanism, r2.IntegerFreeForm)


@pytest.mark.slow
def test_a_sweep_that_no_table_fits_gets_the_discrete_staircase():
    grid = r2.sweep(r2.Lp, [1e-3, 10.0], [100], p=2, noise="integer")
    assert isinstance(grid.mechanism, r2.Rounded)
    assert grid.certified.all()


def test_wrapped_optimizers_are_told_apart_by_a_checkpoint(x64):
    def probes(rate):
        optimizer = optax.MultiSteps(optax.sgd(rate), every_k_schedule=8)
        guarantee = {"delta": 0.0, "order": None, "compositions": 1.0}
        program = Program(r2.Usefulness, guarantee, {"family": r2.Gamma, "optimizer": optimizer})
        return program.probes(dict.fromkeys(("epsilon", "sensitivity", "gamma"), np.ones(1)))

    assert probes(0.01) == probes(0.01) != probes(0.02)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def test_sigterm_ends_a_distributed_sweep(tmp_path):
    command = [sys.executable, WORKER, "terminated", tmp_path, free_port()]
    assert subprocess.run(command, check=False, timeout=400).returncode == -signal.SIGTERM


@pytest.mark.parametrize(("mode", "processes"), [("devices", 1), ("hosts", 2)])
@pytest.mark.slow
def test_devices_and_hosts_change_nothing(mode, processes, tmp_path):
    command = [sys.executable, WORKER, mode, tmp_path, free_port()]
    workers = [subprocess.Popen([*command, str(rank)]) for rank in range(processes)]
    try:
        assert [worker.wait(timeout=400) for worker in workers] == [0] * processes
    finally:
        for worker in workers:
            worker.kill()
    found = xr.load_dataset(tmp_path / "grid.nc", engine="scipy").squeeze()
    expected = r2.sweep(r2.Usefulness, found["epsilon"], gamma=found["gamma"])
    np.testing.assert_allclose(found["value"], expected.value, rtol=1e-13)
