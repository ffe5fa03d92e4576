"""What ``python -m benchmarks.experiments`` refuses, and how it writes."""

import pandas as pd
import pytest

from benchmarks.experiments import matrix, runner
from benchmarks.experiments.__main__ import main
from benchmarks.experiments.datasets import SOURCES
from benchmarks.experiments.scale import Scale


@pytest.mark.parametrize("folder", [".", "absent"])
def test_every_missing_file_is_named_with_its_address(tmp_path, capsys, folder):
    assert main(["--data", str(tmp_path / folder), "--out", str(tmp_path / "out")]) == 2
    message = capsys.readouterr().err
    for name, source in SOURCES.items():
        assert message.count(f"{name}: {source.address}") == 1
    assert not list(tmp_path.iterdir())


def test_only_the_chosen_files_are_read_and_all_faults_are_named(tmp_path, capsys):
    (tmp_path / "HU_edges.csv").write_text("0,1\n2")
    (tmp_path / "facebook_combined.txt.gz").write_bytes(b"\x1f\x8b")
    assert main(["--data", str(tmp_path), "--out", str(tmp_path), "--only", "mallows"]) == 2
    message = capsys.readouterr().err
    assert "HU_edges.csv, line 2" in message
    assert "facebook_combined.txt.gz is a truncated" in message
    assert "adult" not in message


@pytest.mark.parametrize("out", ["file", "."])
def test_an_unwritable_output_is_refused(tmp_path, capsys, out):
    (tmp_path / "file").touch()
    (tmp_path / "matrix.png").mkdir()
    assert main(["--data", str(tmp_path), "--out", str(tmp_path / out), "--only", "matrix"]) == 2
    assert "--out must name a folder" in capsys.readouterr().err


def test_an_unknown_experiment_lists_the_known_ones(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["--data", ".", "--out", ".", "--only", "nothing"])
    assert "naive_bayes" in capsys.readouterr().err


def test_both_files_are_written_or_neither(tmp_path, monkeypatch):
    row = {"strategy": "haar", "workload": "range", "mechanism": "laplace", "total_epsilon": 1.0}
    monkeypatch.setattr(matrix, "run", lambda scale: [row])
    with pytest.raises(KeyError, match="exact"):  # the table can be written, but not drawn
        runner.run_one("matrix", Scale(quick=True), [], tmp_path)
    assert not list(tmp_path.iterdir())

    row |= {"exact": 2.0, "relative_to_laplace": 1.0}
    runner.run_one("matrix", Scale(quick=True), [], tmp_path)
    table, figure = runner.outputs(tmp_path, "matrix")
    assert pd.read_csv(table).to_dict("records") == [{"format_version": 1, **row, "quick": True}]
    assert figure.read_bytes().startswith(b"\x89PNG")
