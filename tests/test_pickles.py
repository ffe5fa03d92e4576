"""Objects that earlier versions pickled."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import r2dpjax as r2
from tests import oracle
from tests.test_files import (
    ACCOUNTING_STEPS,
    EVERY_KIND,
    JOINT_NOISE,
    LATTICE_NOISE,
    TRAINING_RUNS,
    assert_identical,
)


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((Path(__file__).parent / "formats/objects-v1.pickle").read_bytes())


def test_laws_and_mechanisms(stored):
    assert_identical(stored["laws"], oracle.TYPICAL_LAWS)
    assert_identical(stored["mechanisms"], EVERY_KIND)
    assert stored["free"] == r2.Free(0.1, 10.0, 1.0)


def test_accounting_steps():
    stored = pickle.loads((Path(__file__).parent / "formats/steps-v1.pickle").read_bytes())
    assert_identical(stored, ACCOUNTING_STEPS)


def test_training_runs():
    stored = pickle.loads((Path(__file__).parent / "formats/training-v1.pickle").read_bytes())
    assert_identical(stored, TRAINING_RUNS)


def test_joint_noise():
    stored = pickle.loads((Path(__file__).parent / "formats/joint-v1.pickle").read_bytes())
    assert_identical(stored, JOINT_NOISE)


def test_lattice_noise_and_a_solution_of_several_kinds():
    stored = pickle.loads((Path(__file__).parent / "formats/lattice-v1.pickle").read_bytes())
    assert_identical(stored["mechanisms"], LATTICE_NOISE)
    wide, narrow = stored["solution"][0], stored["solution"][1]
    assert (wide.status, type(wide.mechanism)) == (r2.Status.TOO_LARGE, r2.DiscreteGaussian)
    assert narrow.bound_covers == "all integer noise"
    assert narrow.rms_error == pytest.approx(narrow.value, rel=1e-12)


def test_metrics(stored):
    values = [metric(r2.Laplace(1.0)) for metric in stored["metrics"]]
    np.testing.assert_allclose(values, stored["metric_values"], rtol=1e-12)


def test_solutions(stored):
    solution = stored["solution"][1]
    assert (solution.status, solution.certified) == (r2.Status.OPTIMAL, True)
    assert solution.bound_covers == "R²DP noise"
    assert r2.Usefulness(0.1)(solution.mechanism) == pytest.approx(solution.value, rel=1e-13)
    assert r2.epsilon(solution.mechanism) == pytest.approx(solution.epsilon, rel=1e-13)
    assert stored["ensemble"].status is stored["status"] is r2.Status.CONVERGED
    assert oracle.epsilon(stored["ensemble"].mechanism.law) <= stored["ensemble"].epsilon
    assert stored["comparison"].winner == "staircase_tuned"
    assert "best_r2dp           0.660051" in repr(stored["comparison"])
    assert stored["grid"].to_pandas()["value"][5.0, 1.0, 0.1] == pytest.approx(solution.value)


def test_a_budget_keeps_its_count(stored):
    assert (stored["budget"].spent, stored["budget"].delta) == (0.5, 1e-6)
