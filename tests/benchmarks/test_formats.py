"""The benchmarks' files keep their version 1 layout."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from benchmarks.__main__ import table
from benchmarks.experiments import matrix, runner
from benchmarks.experiments.scale import Scale
from benchmarks.speed.harness import Row

ROOT = Path(__file__).parents[2]
BENCH, EXPERIMENT = (ROOT / "tests/formats" / x for x in ("bench-v1.json", "experiment-v1.csv"))


def test_a_stored_benchmark_is_laid_out_again():
    stored = json.loads(BENCH.read_text())["rows"]
    rows = [Row(**{key: row[key] for key in row.keys() - {"ratio"}}) for row in stored]
    assert [row.ratio for row in rows] == [row["ratio"] for row in stored]
    assert "| 0.54× | ≥ 0.5×, met | KS p-value 0.496 |" in table(rows)


def test_a_stored_experiment_is_drawn_again():
    figure = matrix.draw(pd.read_csv(EXPERIMENT))
    assert [bool(axes.lines) for axes in figure.axes] == [True] * 8


@pytest.mark.slow
def test_a_new_benchmark_has_the_stored_fields(tmp_path):
    command = [sys.executable, "-m", "benchmarks", "--quick", "--only", "sampling"]
    subprocess.run([*command, "--out", tmp_path], cwd=ROOT, check=True, capture_output=True)
    new, old = (json.loads(path.read_text()) for path in (tmp_path / "bench.json", BENCH))
    assert new["version"] == old["version"] == 1
    assert new.keys() >= old.keys()
    assert new["machine"].keys() >= old["machine"].keys()
    assert new["rows"][0].keys() >= old["rows"][0].keys()


@pytest.mark.slow
def test_a_new_experiment_has_the_stored_table(tmp_path):
    runner.run_one("matrix", Scale(quick=True), [], tmp_path)
    new, old = map(pd.read_csv, (tmp_path / "matrix.csv", EXPERIMENT))
    # A quick search of the ensemble stops short of its optimum, so it may have come closer since.
    searched, errors = old.mechanism == "ensemble", ["exact", "relative_to_laplace"]
    assert (new.loc[searched, errors] <= old.loc[searched, errors] * (1 + 1e-6)).all(axis=None)
    new.loc[searched, errors] = old.loc[searched, errors]
    pd.testing.assert_frame_equal(new, old, rtol=1e-6)
