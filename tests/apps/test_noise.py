"""The keywords that choose the noise."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import stats

import r2dpjax as r2
from r2dpjax import apps
from tests.secure.audit import assert_follows

LAW = r2.TwoPoint(0.5, 3.0, 0.4)


def test_a_metric_gets_the_best_law_for_the_derived_sensitivity():
    metric = r2.Usefulness(0.1)
    result = apps.degree_sequence([(0, 1)], 2, epsilon=10.0, metric=metric)
    assert 10 - 1e-6 < result.epsilon <= 10
    assert metric(result.mechanism) == pytest.approx(0.6601, abs=1e-4)  # each entry has ε = 5


def test_a_function_is_given_the_sensitivity_and_cannot_lower_it():
    per_entry = apps.degree_sequence([], 2, mechanism=lambda s: r2.Laplace(1.5 * s.l0, s))
    assert per_entry.epsilon == 3
    lowered = apps.bounded_sum([], (0, 10), mechanism=lambda _: r2.R2DP(r2.PointMass(1.0), 1.0))
    assert lowered.epsilon == pytest.approx(10)


@pytest.mark.parametrize(
    "mechanism",
    [
        r2.Laplace(1.0, 10),
        lambda _: r2.Laplace(1.0, 10),
        r2.Laplace(1.0, r2.VectorSensitivity(l0=10, linf=1.0)),
        r2.Laplace(1.0, r2.VectorSensitivity(l1=10.0)),
        r2.Gaussian(1.0, r2.L2Sensitivity(3.0)),
    ],
)
def test_a_sensitivity_that_would_be_lowered_warns_before_any_charge(mechanism):
    budget = r2.Budget(100.0, 1e-3)
    with pytest.raises(UserWarning, match="one record"):  # the suite makes warnings errors
        apps.histogram([1], [0, 2], mechanism=mechanism, budget=budget)
    assert budget.spent == 0
    with pytest.warns(UserWarning, match="is replaced by 1.0") as caught:
        assert apps.count([1], mechanism=mechanism).mechanism.sensitivity == 1
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("stated", [1.0, 0.05, 0.1, r2.VectorSensitivity(l1=0.1)], ids=repr)
def test_a_sensitivity_that_is_the_default_or_is_covered_does_not_warn(stated):
    result = apps.bounded_sum([], (0, 0.1), mechanism=r2.Laplace(1.0, stated))
    assert result.mechanism.sensitivity == 0.1


def test_a_staircase_keeps_its_epsilon_and_step():
    result = apps.degree_sequence([], 2, mechanism=r2.Staircase(3.0, step=0.2))
    assert (result.epsilon, result.mechanism.step, result.mechanism.sensitivity.l0) == (3, 0.2, 2)


def test_gaussian_noise_is_accounted_for_through_the_mechanism():
    result = apps.degree_sequence([], 2, mechanism=r2.Gaussian(4.0))
    assert result.epsilon == np.inf
    alone = r2.epsilon(r2.Gaussian(4.0, 2**0.5), delta=1e-6)
    assert r2.epsilon(result.mechanism, delta=1e-6) == pytest.approx(alone)


def test_only_a_key_repeats_and_both_paths_have_the_same_noise():
    def run(key):
        return apps.moving_average(np.ones(8000), 2, (0, 4), stride=2, epsilon=1.0, key=key).value

    for key in (None, jax.random.key(0)):
        assert_follows(run(key), stats.laplace(1, 2).cdf)
        assert np.array_equal(run(key), run(key)) == (key is not None)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "give epsilon"),
        ({"epsilon": np.nan}, ValueError, "epsilon must be in"),
        ({"epsilon": [1.0, 2.0]}, ValueError, "single number"),
        ({"delta": 1e-6}, ValueError, "give epsilon"),
        ({"epsilon": 1.0, "delta": 1.0}, ValueError, "delta must be in"),
        ({"epsilon": 1.0, "delta": [1e-6, 1e-5]}, ValueError, "single number"),
        ({"mechanism": r2.Laplace(1.0), "delta": np.nan}, ValueError, "delta must be in"),
        ({"epsilon": 1.0, "budjet": None}, TypeError, "unexpected keyword 'budjet'"),
        ({"epsilon": 1.0, "budget": 1.0}, TypeError, "r2.Budget"),
        ({"epsilon": 1.0, "key": 0}, TypeError, "JAX key"),
        ({"epsilon": 1.0, "key": 0, "budget": r2.Budget(1.0)}, ValueError, "not both"),
        ({"mechanism": r2.Laplace(1.0), "metric": r2.Lp(1.0)}, ValueError, "not both"),
        ({"mechanism": r2.R2DP(LAW), "epsilon": 1.0}, ValueError, "more than epsilon"),
        ({"mechanism": r2.Laplace([1.0, 2.0])}, ValueError, "batch"),
        ({"mechanism": r2.Laplace}, TypeError, "additive noise"),
        ({"mechanism": r2.RandomizedResponse(1.0)}, TypeError, "additive noise"),
    ],
)
def test_bad_keywords_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        apps.count([], **options)


WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["sklearn", "pandas", "opendp", "xarray"]))
from r2dpjax.apps import *
for call in (lambda: NaiveBayes([0, 1]), lambda: count([], epsilon=1.0)):
    try:
        call()
    except ImportError as error:
        print(error)
"""


def test_the_package_imports_without_its_extras():
    run = subprocess.run([sys.executable, "-c", WITHOUT_EXTRAS], capture_output=True, text=True)
    assert '".[learn]"' in run.stdout, run.stderr
    assert '".[secure]"' in run.stdout, run.stderr
