"""Searches under Rényi DP and (ε, δ), and the inverse questions."""

import dp_accounting
import jax
import numpy as np
import pytest
from scipy import integrate

import r2dpjax as r2

METRIC = r2.Usefulness(0.1)


@pytest.mark.slow
def test_renyi_constraint():
    found = r2.compare(METRIC, 0.5, order=2, family=None)
    assert (found.winner, found["best_any"].value >= 0.162) == ("best_any", True)
    assert found["best_r2dp"].value >= 0.119
    assert found["r2dp_gaussian"].value >= 0.126
    assert found["laplace"].value == pytest.approx(0.083, abs=1e-3)
    assert found["gaussian"].mechanism.sigma == pytest.approx(2**0.5, rel=1e-8)
    x = np.linspace(-150, 150, 3_000_001)
    for name in ("best_r2dp", "r2dp_gaussian"):
        mechanism = found[name].mechanism
        ratio = np.exp(2 * mechanism.log_prob(x) - mechanism.log_prob(x - 1))
        assert np.log(integrate.simpson(ratio, x=x)) == pytest.approx(0.5, rel=1e-6)
        assert found[name].epsilon <= 0.5
        assert not found[name].certified


@pytest.mark.slow
def test_a_relaxed_guarantee_is_never_worse_than_the_pure_one():
    epsilon = np.array([0.3, 1.9, 2.0, 12.0, 100.0])
    relaxed = r2.optimize(METRIC, epsilon, order=[[1.0], [1e4]])
    assert (relaxed.value >= r2.optimize(METRIC, epsilon).value).all()


@pytest.mark.slow
def test_one_use_at_epsilon_and_delta():
    s = r2.optimize(METRIC, 3.0, delta=1e-5, noise=r2.R2DPGaussian)
    assert 0.999e-5 < r2.delta(s.mechanism, 3.0) <= 1e-5
    assert s.value > METRIC(r2.Gaussian(dp_accounting.get_sigma_gaussian(3.0, 1e-5)))


@pytest.mark.slow
def test_many_uses_are_calibrated_by_the_tightest_accountant(x64):
    arguments = {"delta": 1e-6, "compositions": 100}
    loose = r2.optimize(METRIC, 10.0, method="renyi", **arguments)
    tight = r2.optimize(METRIC, 10.0, **arguments)
    assert tight.value > loose.value
    assert 9.999 < r2.epsilon(tight.mechanism, **arguments) <= 10
    with pytest.raises(TypeError, match="renyi"):
        jax.grad(lambda e: r2.optimize(METRIC, e, **arguments).value)(10.0)

    most = r2.most_compositions(METRIC, tight.value * 0.9999, 10.0, delta=1e-6)
    assert most.value >= tight.value * 0.9999
    assert most.compositions in (99, 100)
    spent = r2.epsilon(most.mechanism, 1e-6, most.compositions + np.arange(2))
    assert spent[0] <= 10 < spent[1]


def test_least_epsilon_inverts_optimize():
    epsilon = np.array([1e-4, 1.0, 5.0, 15.0])
    for metric in (METRIC, r2.Lp(2)):
        value = r2.optimize(metric, epsilon).value
        s = r2.least_epsilon(metric, value)
        np.testing.assert_allclose(s.epsilon, epsilon, rtol=1e-8)
        assert (s.value >= value if metric.maximize else s.value <= value).all()


@pytest.mark.slow
def test_least_renyi_loss():
    s = r2.least_epsilon(METRIC, 0.119, order=2)
    assert s.value >= 0.119
    assert 0.45 < r2.rdp(s.mechanism, 2) <= 0.5


@pytest.mark.slow
def test_least_epsilon_has_a_gradient(x64):
    """Where Laplace noise is optimal, ε = -log(1 - value)/γ."""
    gradient = jax.grad(lambda g, v: r2.least_epsilon(r2.Usefulness(g), v).epsilon, (0, 1))(
        2.0, 0.5
    )
    np.testing.assert_allclose(gradient, [-np.log(2) / 4, 1.0], rtol=1e-7)


def test_a_value_out_of_reach():
    for s in (r2.least_epsilon(METRIC, 1.5), r2.most_compositions(METRIC, 0.99, 1.0)):
        assert s.status is r2.Status.UNREACHABLE
        assert np.isnan(s.mechanism.law.low)


def test_most_compositions_under_pure_epsilon():
    s = r2.most_compositions(r2.Lp(1), [7.5, 2e9], epsilon=1.0)
    assert s.compositions.tolist() == [7, 1e9]
    assert (s.epsilon <= 1).all()
