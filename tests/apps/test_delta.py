"""Applications under (ε, δ), against the closed forms for Gaussian and Laplace noise."""

import math

import jax
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

import r2dpjax as r2
from r2dpjax import apps
from r2dpjax.mechanisms.sensitivity import exact_bounds
from tests.apps.cases import CASES
from tests.oracle import mp

every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def gaussian_delta(shift, epsilon):
    shift, epsilon = mp.mpf(shift), mp.mpf(float(epsilon))
    a, b = shift / 2, epsilon / shift
    return mp.ncdf(a - b) - mp.exp(epsilon) * mp.ncdf(-a - b)


def longest_shift(mechanism):
    """Return the Euclidean length of the largest change, in standard deviations."""
    _, linf, l1 = exact_bounds(mechanism.sensitivity)
    square = l1 // linf * linf**2 + (l1 % linf) ** 2
    return mp.sqrt(mp.mpf(square.numerator) / square.denominator) / float(mechanism.sigma)


@pytest.mark.never_below
@every_case
def test_the_reported_guarantee_holds_and_is_charged(case):
    budget, data = r2.Budget(0.01, 0.01), [case.universe[0]] * case.size
    result = case.run(data, epsilon=0.01, delta=0.01, budget=budget)  # here Gaussian noise wins
    assert 0.01 * (1 - 1e-6) < result.epsilon <= 0.01
    assert 0.00999 < gaussian_delta(longest_shift(result.mechanism), result.epsilon) <= 0.01
    assert (result.delta, budget.spent, budget.remaining_delta) == (0.01, result.epsilon, 0)


@pytest.mark.parametrize("window", [1, 8, 9, 50])
def test_the_noise_with_less_variance_is_chosen(window):
    budget = r2.Budget(1.0, 1e-6)
    result = apps.moving_average(
        np.zeros(100), window, (0, window), epsilon=1.0, delta=1e-6, budget=budget
    )
    sigma = 1 / mp.findroot(lambda shift: mp.log(gaussian_delta(shift, 1.0) / 1e-6), 0.24)
    laplace, gaussian = 2.0 * window**2, float(sigma**2 * window)
    assert r2.Lp(2.0)(result.mechanism) ** 2 == pytest.approx(min(laplace, gaussian))
    assert result.delta == 1e-6 - budget.remaining_delta == (1e-6 if gaussian < laplace else 0)


def test_laplace_noise_serves_where_no_gaussian_is_found():
    for epsilon, delta in ((1.0, 1e-310), (1e200, 1e-6)):
        result = apps.count([], epsilon=epsilon, delta=delta)
        assert (result.epsilon, result.delta) == (epsilon, 0)


def test_total_error_takes_a_delta():
    many = np.ones((50, 1), int)
    pure, relaxed = (apps.total_error(1, strategy=many, epsilon=1.0, delta=x) for x in (0, 1e-6))
    assert pure == pytest.approx(100)
    assert gaussian_delta(relaxed**-0.5, 1.0) == pytest.approx(1e-6, rel=1e-5)


@pytest.mark.never_below
def test_a_cap_is_checked_at_the_delta():
    def run(mechanism, **limits):
        result = apps.count([], mechanism=mechanism, **limits)
        return result.epsilon, result.delta

    assert run(r2.Laplace(1.0), delta=0.1) == run(r2.Laplace(1.0), epsilon=1, delta=0.1) == (1, 0)
    epsilon, delta = run(r2.Laplace(1.0), epsilon=0.9, delta=0.1)
    assert (0 <= epsilon - (1 + 2 * mp.log(1 - mp.mpf(0.1))) < 1e-9, delta) == (True, 0.1)
    assert 0.999e-6 < gaussian_delta(0.25, run(r2.Gaussian(4.0), delta=1e-6)[0]) <= 1e-6
    assert run(r2.TruncatedLaplace(1.0, 1e-7), delta=1e-6) == (1, 1e-7)
    assert run(r2.TruncatedLaplace(1.0, 1e-7)) == run(r2.Gaussian(4.0), delta=0) == (math.inf, 0)
    with pytest.raises(ValueError, match="more than epsilon"):
        run(r2.Gaussian(4.0), epsilon=1.0, delta=1e-6)
    with pytest.raises(ValueError, match="Raise delta"):
        run(r2.TruncatedLaplace(1.0, 1e-5), delta=1e-6)


def test_randomized_response_reports_the_delta_that_it_needs():
    coin = r2.RandomizedResponse(math.log(3))  # δ(ε) = (3 - e^ε)/4
    for run, domain in ((apps.local_mean, (0, 1)), (apps.local_frequencies, [0, 1])):
        assert run([0], domain, mechanism=coin, delta=0.25).delta == 0
        result = run([0], domain, mechanism=coin, epsilon=1.0, delta=0.25)
        assert (result.epsilon, result.delta) == (pytest.approx(math.log(2)), 0.25)


def test_other_budgets_are_charged_the_mechanisms_own_cost():
    renyi, concentrated, direct = (
        r2.Budget(1.0, 1e-6, "renyi"),
        r2.Budget(rho=1.0),
        r2.Budget(1.0, 1e-6, "renyi"),
    )
    for budget in (renyi, concentrated):
        apps.degree_sequence([], 2, mechanism=r2.Gaussian(16.0), delta=0.01, budget=budget)
    direct.spend(rho=1 / 256)
    assert (concentrated.spent, renyi.spent) == (1 / 256, direct.spent)


@pytest.mark.never_below
def test_one_querys_epsilon_is_not_the_total_shared_out():
    model = apps.NaiveBayes([0, 1], bounds=(0, 1), epsilon=1.0, delta=1e-6)
    model = clone(model).fit(np.zeros((2, 8)), [0, 1])
    assert model.epsilon_ / 17 < model.query_epsilon_ < model.epsilon_
    found = gaussian_delta(1 / float(model.mechanism_.sigma), model.query_epsilon_)
    assert 0.999e-6 < found <= model.delta_ == 1e-6


@pytest.mark.slow
def test_a_metric_gets_the_best_of_all_the_candidates():
    def run(gamma, epsilon, delta):
        metric = r2.Usefulness(gamma)
        result = apps.count([], epsilon=epsilon, delta=delta, metric=metric)
        assert r2.delta(result.mechanism, result.epsilon) <= result.delta * (1 + 1e-9)
        assert result.epsilon <= epsilon
        return metric(result.mechanism), type(result.mechanism), result.delta

    value, kind, delta = run(0.1, 8.0, 0.01)
    assert (value > 0.959, kind, delta) == (True, r2.R2DP, 0.01)  # 0.9544 is the best at δ = 0
    assert run(100.0, 0.01, 0.01)[1:] == (r2.Gaussian, 0.01)
    assert run(0.1, 5.0, 1e-300)[0] >= 0.66005
    metric = r2.Usefulness(0.1)
    cells = apps.histogram([], [0, 1, 2], epsilon=8.0, delta=0.01, metric=metric)
    assert metric(cells.mechanism) == pytest.approx(value, rel=1e-4)
    assert r2.epsilon(cells.mechanism, cells.delta) == cells.epsilon <= 8


@pytest.mark.slow
def test_worker_processes_charge_one_ledger(tmp_path):
    budget = r2.Budget(2.0, path=tmp_path / "ledger")
    model = apps.NaiveBayes([0, 1], bounds=(0, 1), epsilon=0.5, budget=budget)
    cross_val_score(model, np.zeros((6, 1)), [0, 1] * 3, cv=3, n_jobs=2, error_score="raise")
    assert budget.spent == 1.5


@every_case
def test_a_subsampled_mechanism_is_refused(case):
    budget, data = r2.Budget(10.0, 0.1), [case.universe[0]] * case.size
    for mechanism in (
        r2.Subsampled(r2.RandomizedResponse(1.0), 0.1),
        lambda sensitivity: r2.Subsampled(r2.Gaussian(5.0, sensitivity), 0.1),
    ):
        for way in ({"budget": budget}, {"key": jax.random.key(0)}, {"delta": 1e-6}):
            with pytest.raises(TypeError, match="draws no sample"):
                case.run(data, mechanism=mechanism, **way)
    assert budget.spent == 0
