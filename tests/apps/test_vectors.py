"""The mean of vectors, and joint noise in the other applications."""

from fractions import Fraction

import jax
import numpy as np
import pandas as pd
import pytest

import r2dpjax as r2
from r2dpjax import apps
from r2dpjax.apps import noise
from tests.apps.test_contract import ODD


def test_no_row_moves_the_exact_sum_by_more_than_the_norm(monkeypatch):
    seen = []
    monkeypatch.setattr(noise, "paid_sampler", lambda *_: lambda x: seen.append(x) or np.zeros(3))
    long = (np.random.default_rng(0).normal(size=(10, 3)) * 1e3).tolist()
    for row in [*long, [np.inf, -np.inf, 1e308], [0.3, 0, 0, 9], [1], *([x, 1, x] for x in ODD)]:
        result = apps.vector_mean([row], 0.3, 3, mechanism=r2.Gaussian(1.0))
    lengths = [sum(x**2 for x in total) / Fraction(0.3) ** 2 for total in seen]
    assert max(lengths) <= 1
    assert min(lengths[:13]) > 1 - 1e-8
    assert result.mechanism.sensitivity.l2 == 0.6


def test_the_mean_of_a_frame_is_charged():
    rows, budget = pd.DataFrame([[0.3, -0.4], [30.0, 40.0]] * 5000), r2.Budget(5.0)
    result = apps.vector_mean(rows, 1.0, 2, epsilon=5.0, budget=budget)
    np.testing.assert_allclose(result.value, [0.45, 0.2], atol=2e-3)
    assert (type(result.mechanism), budget.spent) == (r2.JointStaircase, 5.0)
    assert apps.vector_mean([], 1.0, 2, epsilon=1.0).value.tolist() == [0, 0]
    with pytest.raises(ValueError, match="has 2 columns"):
        apps.vector_mean(rows, 1.0, 3, epsilon=1.0)


@pytest.mark.slow
def test_a_simulated_mean_under_a_delta():
    result = apps.vector_mean(np.eye(7), 0.5, 7, epsilon=1.0, delta=1e-5, key=jax.random.key(0))
    assert (result.value.shape, result.delta) == ((7,), 1e-5)
    assert r2.Lp(2)(result.mechanism) == pytest.approx(2.6407, rel=1e-4)


@pytest.mark.slow
def test_windows_that_all_overlap_take_joint_noise():
    result = apps.moving_average(np.zeros(19), 10, (0, 10), epsilon=1.0, noise="joint")
    assert (result.value.shape, result.epsilon) == ((10,), 1.0)
    assert r2.Lp(2)(result.mechanism) == pytest.approx(6.63325, rel=1e-5)


@pytest.mark.parametrize(
    "choice", [{"noise": "joint"}, {"mechanism": r2.KNorm(1.0)}], ids=["designed", "given"]
)
def test_joint_noise_is_refused_where_a_record_moves_only_some_answers(choice):
    budget = r2.Budget(10.0)
    for run in (
        lambda **x: apps.histogram([1], [0, 1, 2], **x),
        lambda **x: apps.moving_average(range(9), 2, (0, 9), **x),
        lambda **x: apps.ContinualCounter(1, **x),
        lambda **x: apps.local_mean([1], (0, 1), **x),
    ):
        with pytest.raises(ValueError, match="one record can all move"):
            run(epsilon=1.0, budget=budget, **choice)
    with pytest.raises(ValueError, match="needs that dimension"):
        apps.mean([1], (0, 1), mechanism=r2.KNorm(1.0), budget=budget)
    assert budget.spent == 0
