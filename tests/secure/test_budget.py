import copy
import itertools
import math
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import r2dpjax as r2
from r2dpjax.exact import additive
from tests.oracle import mp


@pytest.mark.parametrize("kind", [r2.Laplace, r2.Staircase, lambda x: r2.R2DP(r2.PointMass(x))])
def test_a_budget_of_1_split_in_11(kind):
    budget = r2.Budget(1.0)
    for part in budget.split(11):
        assert part == pytest.approx(1 / 11, rel=1e-11)
        r2.release(kind(part), 0, budget=budget)
    assert 1 - 1e-11 < budget.spent <= 1
    with pytest.raises(r2.BudgetExceeded, match="remain"):
        r2.release(kind(1e-9), 0, budget=budget)


@given(
    st.floats(1e-9, 1e9),
    st.floats(0, 0.99),
    st.integers(1, 200) | st.lists(st.floats(1e-9, 1e9), min_size=1, max_size=20),
)
def test_parts_of_what_remains_always_fit(total, used, parts):
    budget = r2.Budget(total)
    budget.spend(total * used)
    parts = budget.split(parts)
    assert 1 - 1e-11 < (sum(map(Fraction, parts)) + Fraction(total * used)) / Fraction(total) <= 1
    for part in parts:
        budget.spend(part)
    budget.spend(budget.remaining)


def test_weights_set_the_proportions():
    assert r2.Budget(2.0).split([1, 3]) == pytest.approx([0.5, 1.5])


def test_no_charge_is_lost_to_rounding():
    budget = r2.Budget(1.0, 1e-6)
    budget.spend(1e-300, 1e-300)
    for charge in [(1.0, 0.0), (0.0, 1e-6)]:
        with pytest.raises(r2.BudgetExceeded):
            budget.spend(*charge)
    assert (budget.spent, budget.remaining) == (1e-300, math.nextafter(1.0, 0))


def test_a_sum_that_was_rounded_still_takes_all_that_remains():
    budget = r2.Budget(rho=1.0)
    for i in range(200):
        budget._spend((1 / Fraction(100 + i / 7) ** 2,))
    for part in budget.split([1, 2, 3]):
        budget.spend(rho=part)
    budget.spend(rho=budget.remaining)
    budget._spend(budget._left())
    assert (budget.spent, budget.remaining) == (1, 0)


def designed_for(delta):
    """Return geometric noise of ε = 1, with a cliff beyond which it has a mass of about δ.

    That is the shape of the best integer noise for (1, δ). The pure ε is 8.
    """
    cliff = math.ceil(-math.log(delta))
    logs = -np.arange(16.0) - 7.0 * (np.arange(16) > cliff)
    return r2.IntegerFreeForm(logs, decay=1.0), lambda epsilon: exact_delta(logs, epsilon)


def exact_delta(logs, epsilon):
    half = [mp.exp(x) for x in (*logs, *(logs[-1] - np.arange(1, 80)))]
    masses = half[:0:-1] + half
    gaps = (p - mp.exp(epsilon) * q for p, q in itertools.pairwise(masses))
    return sum(max(gap, 0) for gap in gaps) / sum(masses)


@pytest.mark.never_below
@pytest.mark.parametrize(
    ("design", "epsilon", "delta"),
    [(1e-6, 10, 1e-5), (1e-6, 5, 5e-6), (1e-6, 1000, 1e-6), (1e-6, 2, 0.1), (1e-3, 20, 1e-2)],
)
def test_noise_that_was_designed_for_a_delta_is_charged_its_design(design, epsilon, delta):
    (noise, curve), budget = designed_for(design), r2.Budget(epsilon, delta)
    r2.release(noise, 0, budget=budget)
    spent = budget.delta - budget.remaining_delta
    assert budget.spent == pytest.approx(1, rel=2e-3)
    assert spent == pytest.approx(float(curve(1)), rel=2e-3)
    assert curve(budget.spent) <= spent


@pytest.mark.parametrize(("epsilons", "deltas"), [(3, 3), (3, 50), (50, 3)])
@pytest.mark.slow
def test_designed_noise_fits_as_often_as_its_design_says(epsilons, deltas):
    noise, curve = designed_for(1e-6)
    delta = 1.00001 * float(curve(1))
    epsilon = r2.epsilon(noise, delta)
    budget = r2.Budget(epsilons * epsilon * (1 + 1e-11), deltas * delta * (1 + 1e-11))
    for _ in range(3):
        r2.release(noise, 0, budget=budget)
    with pytest.raises(r2.BudgetExceeded):
        r2.release(noise, 0, budget=budget)


def test_an_application_charges_designed_noise_the_delta_that_it_is_allowed():
    noise, _ = designed_for(1e-6)
    for keywords, cost in [({"delta": 1e-6}, 1), ({"delta": 1e-6, "epsilon": 9}, 1), ({}, 8)]:
        budget = r2.Budget(10.0, 1e-5)
        result = r2.apps.count([], mechanism=noise, budget=budget, **keywords)
        assert result.epsilon == budget.spent == pytest.approx(cost, rel=1e-5)
        assert result.delta == keywords.get("delta", 0)


@pytest.mark.slow
def test_what_optimize_designs_is_charged_its_target():
    mechanism = r2.optimize(r2.Lp(2), 1.0, delta=1e-6, noise="integer").mechanism
    for totals in [(10, 1e-5), (5, 5e-6), (1, 1e-6), (100, 1e-5), (10, 1e-2)]:
        budget = r2.Budget(*totals)
        r2.release(mechanism, 0, budget=budget)
        charged = budget.spent, budget.delta - budget.remaining_delta
        assert charged == pytest.approx((1, 1e-6), rel=0.01)


@pytest.mark.parametrize(
    "noise",
    [
        r2.Laplace(1e-3),
        r2.Laplace(1.0, r2.VectorSensitivity(100, 1.0)),
        r2.IntegerFreeForm(-1e-3 * np.arange(16.0), 1e-3),
        r2.IntegerFreeForm(-0.01 * np.arange(16.0), 0.01, r2.VectorSensitivity(100, 1.0)),
    ],
    ids=["Laplace", "Laplace on a vector", "geometric", "geometric on a vector"],
)
def test_laplace_noise_in_any_form_spends_no_delta(noise):
    budget = r2.Budget(10.0, 1e-3)
    r2.release(noise, 0, budget=budget)
    assert budget.remaining_delta == 1e-3


def test_the_charge_comes_before_the_noise(monkeypatch):
    def broken(*_):
        raise OSError

    monkeypatch.setattr(additive, "magnitudes", broken)
    budget = r2.Budget(1.5)
    for error in (OSError, r2.BudgetExceeded):
        with pytest.raises(error):
            r2.release(r2.Laplace(1.0), 0, budget=budget)
    assert budget.spent == 1


def test_threads_cannot_overspend():
    budget = r2.Budget(1000.0)

    def spend_all(_):
        for paid in range(2000):
            try:
                budget.spend(0.5)
            except r2.BudgetExceeded:
                return paid
        return 2000

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(8) as pool:
            assert sum(pool.map(spend_all, range(8))) == 2000
    finally:
        sys.setswitchinterval(interval)


def test_a_budget_cannot_be_duplicated():
    budget = r2.Budget(1.0)
    budget.spend(0.25)
    assert copy.copy(budget) is copy.deepcopy(budget) is budget
    thawed = pickle.loads(pickle.dumps(budget))
    assert thawed.spent == 0.25
    with pytest.raises(RuntimeError, match="unpickled or forked"):
        thawed.spend(0.1)


def test_gaussian_noise_is_charged_a_point_on_its_curve():
    budget, sigma = r2.Budget(2.0, 1e-5), 10
    r2.release(r2.Gaussian(sigma), 0, budget=budget)
    epsilon, delta = mp.mpf(budget.spent), budget.delta - budget.remaining_delta
    a, b = mp.mpf(1) / (2 * sigma), epsilon * sigma
    assert delta * (1 - 1e-6) < mp.ncdf(a - b) - mp.exp(epsilon) * mp.ncdf(-a - b) <= delta
    assert delta / 1e-5 == pytest.approx(budget.spent / 2)


def test_gaussian_noise_that_is_calibrated_to_a_part_fits():
    mechanism = r2.Gaussian(7.0)
    budget = r2.Budget(3 * (1 + 1e-11) * r2.epsilon(mechanism, delta=1e-6), 3e-6)
    for _ in range(3):
        r2.release(mechanism, 0, budget=budget)
    assert budget.remaining < 1e-9


@pytest.mark.parametrize(("delta", "message"), [(0.0, "has no δ"), (1e-6, "more noise")])
def test_gaussian_noise_that_cannot_fit_is_refused(delta, message):
    with pytest.raises(r2.BudgetExceeded, match=message):
        r2.release(r2.Gaussian(1.0), 0, budget=r2.Budget(1.0, delta))


@pytest.mark.parametrize(
    "call",
    [
        lambda: r2.Budget(math.nan),
        lambda: r2.Budget(math.inf),
        lambda: r2.Budget([1.0, 2.0]),
        lambda: r2.Budget(1.0, 1.0),
        lambda: r2.Budget(1.0).spend(-0.1),
        lambda: r2.Budget(1.0).spend(math.nan),
        lambda: r2.Budget(1.0).split(0),
        lambda: r2.Budget(1.0).split(2.5),
        lambda: r2.Budget(1.0).split([]),
        lambda: r2.Budget(1.0).split([1, -1]),
    ],
)
def test_bad_arguments_are_refused(call):
    with pytest.raises(ValueError, match="must be"):
        call()
