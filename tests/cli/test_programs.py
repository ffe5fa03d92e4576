"""Traced programs that are kept between runs, and what a terminal shows meanwhile."""

import io
import sys

import jax
import numpy as np
import pytest

import r2dpjax as r2
from r2dpjax.cli import programs
from r2dpjax.cli.progress import waiting
from r2dpjax.runtime.compilation import run_by


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Do some work as a new process would, and return its result and how much it traced."""
    trace, traced = programs._trace, []
    monkeypatch.setattr(programs, "_trace", lambda *args: traced.append(1) or trace(*args))

    def run(work, folder=tmp_path):
        traced.clear()
        with run_by(programs.StoredPrograms(folder)):
            return work(), len(traced)

    return run


def test_a_second_run_traces_nothing_and_takes_new_numbers(run):
    assert run(lambda: r2.optimize(r2.Usefulness(0.1), 5.0))[1] == 1
    found, traced = run(lambda: r2.optimize(r2.Usefulness(0.3), 7.0))
    assert traced == 0
    jax.tree.map(np.testing.assert_allclose, found, r2.optimize(r2.Usefulness(0.3), 7.0))


def test_another_class_shape_or_code_is_another_program(run, monkeypatch):
    assert run(lambda: r2.Laplace(1.0).cdf(1.0)) == (pytest.approx(1 - np.exp(-1) / 2), 1)
    assert run(lambda: r2.Gaussian(1.0).cdf(1.0)) == (pytest.approx(0.8413447), 1)
    assert run(lambda: r2.Laplace(1.0).cdf([1.0]))[1] == 1
    assert run(lambda: r2.Laplace(2.0).cdf(1.0))[1] == 0
    monkeypatch.setattr(programs, "_code", lambda: b"a later version")
    assert run(lambda: r2.Laplace(2.0).cdf(1.0))[1] == 1


def test_damage_a_missing_folder_and_a_local_function_only_cost_time(run, tmp_path):
    def work():
        return r2.Laplace(1.0).cdf(1.0)

    first = run(work)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert run(work) == first == run(work, tmp_path / "gone")
    assert run(work)[1] == 0
    squared = r2.ExpectedLoss(lambda x: x**2)
    assert run(lambda: squared(r2.Laplace(1.0))) == (pytest.approx(2.0), 0)


@pytest.mark.parametrize("terminal", [True, False])
def test_a_wait_is_shown_at_once_and_only_on_a_terminal(terminal, monkeypatch, capsys):
    screen = io.StringIO()
    monkeypatch.setattr(screen, "isatty", lambda: terminal)
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    with waiting("Solving [this]."):
        assert ("Solving [this]." in screen.getvalue()) == terminal
        print("the result")
    assert capsys.readouterr().out == "the result\n"
