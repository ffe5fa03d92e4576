"""Saving and loading."""

import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import r2dpjax as r2
from tests import oracle

SAMPLES = Path(__file__).parent / "formats"
EVERY_KIND = [
    *(r2.R2DP(law, 0.1) for law in oracle.TYPICAL_LAWS),
    r2.R2DP(r2.TruncatedNormal(-0.0, 1.0, 0.0, np.inf), r2.VectorSensitivity(l1=2.0)),
    r2.R2DP(r2.LinearCombination(np.arange(1.0, 7).reshape(3, 2), oracle.TYPICAL_LAWS[7:])),
    r2.Laplace([[1.0, 1 / 3]]),
    r2.Staircase(2.0, r2.VectorSensitivity(l0=2, linf=1.0)),
    r2.Gaussian(0.3),
    r2.R2DPGaussian(r2.TwoPoint(1.0, 2.0, 1e-40)),
    r2.R2DPExponential(r2.Gamma(1.0, 2.0)),
    r2.RandomizedResponse(1.0, 5),
]
ACCOUNTING_STEPS = [
    r2.Subsampled(r2.Gaussian(1.1, r2.L2Sensitivity(2.0)), [0.0, 0.01, 1.0]),
    r2.Subsampled(r2.Subsampled(r2.R2DP(r2.Gamma(2.0, 1.0)), 0.5), 1 / 3),
    r2.ApproximateDP(0.5, 1e-7),
]
TRAINING_RUNS = [
    r2.Subsampled(r2.Gaussian(1.1), 0.01, "replace", group_size=3),
    r2.FixedBatches(r2.Gaussian([1.0, 2.0]), 256, 60_000, "replace"),
    r2.TruncatedBatches(r2.Gaussian(1.0), 0.01, 50_000, 600),
    r2.RandomAllocation(r2.Gaussian(0.8, r2.L2Sensitivity(2.0)), [10, 100]),
    r2.RandomSensitivity(r2.Gaussian(1.0), [0, 1, 2.5], [0.5, 0.25, 0.25]),
    r2.Composed(r2.Subsampled(r2.Gaussian([2.0, 1.5, 1.0]), 0.01), [5, 10, 20]),
    r2.Subsampled(r2.Composed([r2.Laplace(0.1), r2.ZCDP(0.01, xi=0.5)], 2), 0.1),
]
LATTICE_NOISE = [
    r2.DiscreteLaplace(0.5, 3),
    r2.DiscreteGaussian([1.5, 20.0], r2.VectorSensitivity(10, 1)),
    r2.FreeForm([[0.0, -0.7, -0.1], [0.0, -1.0, -2.0]], [0.3, 1.0], [2, 5], 0.1, centred=0),
    r2.IntegerFreeForm([-1 / 3], 0.25, 2),
]
JOINT_NOISE = [
    r2.KNorm([0.5, 2.0], r2.L2Sensitivity(0.1), 7),
    r2.KNorm(1.0, r2.VectorSensitivity(10, 1.0), 10),
    r2.JointStaircase(8.0, r2.L2Sensitivity(1.0), 3, step=0.25),
]


class Exponential(r2.Law):
    scale: jax.Array

    def log_mgf(self, t):
        return r2.Gamma(1.0, self.scale).log_mgf(t)


def assert_identical(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for x, y in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert (np.shape(x), np.asarray(x).tobytes()) == (np.shape(y), np.asarray(y).tobytes())


@pytest.mark.parametrize(
    "mechanism",
    [
        *EVERY_KIND,
        *ACCOUNTING_STEPS,
        *TRAINING_RUNS,
        *LATTICE_NOISE,
        *JOINT_NOISE,
        r2.R2DP(Exponential(0.7)),
    ],
    ids=oracle.name,
)
def test_round_trip(mechanism, tmp_path):
    r2.save(mechanism, tmp_path / "m.json")
    assert_identical(r2.load(tmp_path / "m.json"), mechanism)


@given(st.floats(0, exclude_min=True, allow_infinity=False))
def test_every_float_survives(tmp_path_factory, value):
    path = tmp_path_factory.mktemp("floats") / "m.json"
    r2.save(r2.Laplace(value), path)
    assert r2.load(path).epsilon == value


@pytest.mark.parametrize(
    ("name", "mechanisms"),
    [
        ("mechanisms", EVERY_KIND),
        ("steps", ACCOUNTING_STEPS),
        ("lattice", LATTICE_NOISE),
        ("training", TRAINING_RUNS),
        ("joint", JOINT_NOISE),
    ],
)
def test_version_1_still_opens(name, mechanisms, tmp_path):
    records = (SAMPLES / f"{name}-v1.jsonl").read_text().splitlines()
    for record, mechanism in zip(records, mechanisms, strict=True):
        (tmp_path / "m.json").write_text(record)
        assert_identical(r2.load(tmp_path / "m.json"), mechanism)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_again(encoding, tmp_path):
    path = tmp_path / "m.json"
    r2.save(r2.Laplace(2.0), path)
    path.write_bytes(path.read_text().replace("\n", "\r\n").replace("2.0", "2").encode(encoding))
    assert_identical(r2.load(path), r2.Laplace(2.0))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 2', "newer"),
        ("r2dpjax.mechanism", "other", "format"),
        (', "sensitivity": 3.0', "", "sensitivity"),
        ("3.0", '3.0, "sensitivity": 1.0', "repeated"),
        ("3.0", "NaN", "sensitivity"),
        ("3.0", "true", "number"),
        ("3.0", '"3"', "number"),
        ("3.0", "[[1.0], 2.0]", "cannot load"),
        ("Laplace", "os.system", "unknown"),
        ("Laplace", "Mechanism", "cannot load"),
        ("}}", "", "not JSON"),
        ("3.0", "[" * 10**5, "cannot load"),
    ],
    ids=range(12),
)
def test_a_damaged_file_is_refused(old, new, cause, tmp_path):
    path = tmp_path / "m.json"
    r2.save(r2.Laplace(2.0, 3.0), path)
    path.write_text(json.dumps(json.loads(path.read_text())).replace(old, new))
    with pytest.raises(ValueError, match=cause):
        r2.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "m.json"
    r2.save(r2.Laplace(1.0), path)
    with pytest.raises(ValueError, match="epsilon"):
        r2.save(jax.tree.map(lambda x: x * np.nan, r2.Laplace(2.0)), path)

    def full_disk(_):
        raise OSError("no space")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        r2.save(r2.Laplace(2.0), path)
    assert list(tmp_path.iterdir()) == [path]
    assert r2.load(path).epsilon == 1
