"""The trade-off curve and the μ of a whole run, and calibration to them."""

import math

import numpy as np
import pytest
from scipy import special, stats

import r2dpjax as r2

ALPHAS = np.array([0.0, 1e-9, 1e-4, 0.03, 0.3, 0.9, 1.0])


def response_curve(epsilon, uses):
    """Return the corners of the best tests, which count the reports that are true."""
    truths, honesty = np.arange(uses, -2, -1), special.expit(epsilon)
    return stats.binom.sf(truths, uses, 1 - honesty), stats.binom.cdf(truths, uses, honesty)


@pytest.mark.parametrize(("epsilon", "uses"), [(0.5, 3), (0.05, 400)])
def test_randomized_response(epsilon, uses):
    step, (alpha, beta) = r2.RandomizedResponse(epsilon), response_curve(epsilon, uses)
    found, true = r2.tradeoff(step, ALPHAS, uses), np.interp(ALPHAS, alpha, beta)
    assert np.all(found <= true)
    np.testing.assert_allclose(found, true, atol=2e-4)
    covered = np.minimum(alpha, beta) >= 1e-10
    mu = -(special.ndtri(alpha[covered]) + special.ndtri(beta[covered])).min()
    assert mu <= r2.gdp(step, uses) <= mu * 1.001


def test_composing_gaussian_noise_by_distributions_gives_its_closed_form():
    steps, mu = [r2.Gaussian(4.0), r2.Subsampled(r2.Laplace(1.0), 0.0)], 1.5
    true = special.ndtr(-special.ndtri(ALPHAS) - mu)
    np.testing.assert_allclose(r2.tradeoff(steps[0], ALPHAS, 36), true, rtol=1e-10)
    found = r2.tradeoff(steps, ALPHAS, 36)
    assert np.all(found <= true)
    np.testing.assert_allclose(found, true, atol=1e-7)
    assert mu <= r2.gdp(steps[0], 36) <= mu * (1 + 1e-12)
    assert mu <= r2.gdp(steps, 36) <= mu * (1 + 1e-4)


@pytest.mark.parametrize("floor", [1e-10, 1e-3])
@pytest.mark.parametrize("group_size", [1, 2])
def test_one_sampled_step_is_decided_at_the_floor(floor, group_size):
    """The best test is a threshold on the output, and its μ grows as the threshold does."""
    taken = np.arange(group_size + 1)
    power = stats.binom.pmf(taken, group_size, 0.05) @ special.ndtr(special.ndtri(floor) + taken)
    true = special.ndtri(power) - special.ndtri(floor)
    step = r2.Subsampled(r2.Gaussian(1.0), 0.05, group_size=group_size)
    assert true <= r2.gdp(step, floor=floor) <= true * 1.001
    assert 1 - power * 1.002 <= r2.tradeoff(step, floor) <= 1 - power


def test_the_published_run():
    step = r2.Subsampled(r2.Gaussian(9.4), 2**14 / 50_000)
    assert r2.gdp(step, 2000) == pytest.approx(1.567, abs=5e-4)  # as gdpnum has it
    assert r2.epsilon(step, 1e-5, 2000) == pytest.approx(7.4244, rel=1e-4)


def test_rates_and_runs_broadcast_along_any_axes():
    steps, alpha = r2.Laplace(np.array([0.1, 0.3])), np.array([[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]])
    found = r2.tradeoff(steps, alpha, 20)
    np.testing.assert_allclose(found[:, 1], r2.tradeoff(r2.Laplace(0.3), alpha[:, 1], 19.5))
    turned = r2.tradeoff(r2.Laplace(np.array([[0.1], [0.3]])), alpha.T, 20)
    np.testing.assert_array_equal(turned, found.T)


def test_the_ends():
    assert r2.gdp([]) == 0
    none = r2.Laplace(np.ones(0))
    empty = r2.gdp(none), r2.tradeoff(r2.Laplace(1.0), [], 2), *r2.epsilon_bounds(none, 1e-6, 2)
    assert [x.shape for x in empty] == [(0,)] * 4
    assert r2.gdp(r2.Laplace(1.0), 0) < 1e-9
    assert r2.tradeoff(r2.Laplace(1.0), 0.25, 0) == pytest.approx(0.75)
    assert r2.gdp(r2.Laplace(10.0), 50) == math.inf
    assert r2.gdp(r2.Gaussian(0.01)) == pytest.approx(100)


def test_gaussian_noise_is_calibrated_to_a_risk():
    assert r2.calibrate(r2.Gaussian(1.0), mu=0.5, compositions=4).sigma == pytest.approx(
        4, rel=1e-6
    )
    found = r2.calibrate(r2.Gaussian(1.0), advantage=[0.01, 0.9]).sigma
    np.testing.assert_allclose(found, 0.5 / special.ndtri([0.505, 0.95]), rtol=1e-8)


@pytest.mark.slow
def test_a_run_is_calibrated_to_a_risk():
    step = r2.Subsampled(r2.Gaussian(1.0), 0.01, "replace")
    assert 0.4999 <= r2.gdp(r2.calibrate(step, mu=0.5, compositions=1000), 1000) <= 0.5
    found = r2.calibrate(step, advantage=0.1, compositions=1000)
    assert 0.1 * (1 - 1e-6) <= r2.delta(found, 0.0, 1000) <= 0.1
    assert r2.tradeoff(found, 0.45, 1000) == pytest.approx(0.45, abs=1e-5)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m: r2.calibrate(m, 1.0, mu=1.0), "not both epsilon and mu"),
        (lambda m: r2.calibrate(m, advantage=1.0), "advantage"),
        (lambda m: r2.calibrate(m, mu=1.0, delta=1e-6), "mu takes no delta"),
        (lambda m: r2.gdp(m, floor=0.0), "floor"),
        (lambda m: r2.tradeoff(m, 0.1, -1), "compositions"),
    ],
)
def test_bad_arguments(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(r2.Gaussian(1.0))
