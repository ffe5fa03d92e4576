"""Budgets that add up Rényi DP or ρ, against mpmath and dp_accounting."""

import contextlib
import itertools
import math
import pickle

import dp_accounting
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import r2dpjax as r2
from r2dpjax import accounting
from r2dpjax.secure.plan import plan
from tests.oracle import mp
from tests.secure.test_stand_in import InverseGaussian


def renyi():
    return r2.Budget(1.0, 1e-6, method="renyi")


def offset(order, delta):
    """What Proposition 12 of arXiv 2004.00010 adds to Rényi DP."""
    order = mp.mpf(order)
    return mp.log(1 - 1 / order) - mp.log(mp.mpf(delta) * order) / (order - 1)


def charged(budget):
    return mp.mpf(budget.spent) - offset(budget.order, budget.delta)


def releases(mechanism, budget):
    with contextlib.suppress(r2.BudgetExceeded):
        for count in itertools.count():  # noqa: B007
            r2.release(mechanism, 0, budget=budget)
    return count


def mixture_divergence(atoms, order):
    """Integrate the Rényi divergence of a mixture of Laplace noises, at a shift of 1."""
    rates, probs = np.array([(float(u), float(p)) for u, p in atoms.items()]).T

    def density(x):
        return np.exp(-abs(float(x)) * rates) @ (probs * rates) / 2

    def integrand(x):
        return density(x) * (density(x) / density(x - 1)) ** (order - 1) if density(x - 1) else 0

    with mp.workdps(15):
        points = [-mp.inf, -1e4, -100, -10, -1, 0, 0.5, 1, 10, 100, 1e4, mp.inf]
        return mp.log(mp.quad(integrand, points)) / (order - 1)


@pytest.mark.never_below
def test_most_of_the_private_gaussian_releases_are_allowed(monkeypatch):
    calls, rdp = [], accounting.rdp
    monkeypatch.setattr(accounting, "rdp", lambda *args: calls.append(args) or rdp(*args))
    budget = renyi()
    count = releases(r2.Gaussian(100.0), budget)
    assert 448 <= count <= 560
    assert len(calls) <= 1
    theirs = dp_accounting.rdp.RdpAccountant([budget.order])
    theirs.compose(dp_accounting.GaussianDpEvent(100.0), count)
    assert theirs.get_epsilon(1e-6) <= budget.spent <= min(1, theirs.get_epsilon(1e-6) + 1e-12)
    shift = mp.sqrt(count) / 100
    assert mp.ncdf(shift / 2 - 1 / shift) - mp.e * mp.ncdf(-shift / 2 - 1 / shift) < 1e-6


@pytest.mark.never_below
@pytest.mark.parametrize("epsilon", [1e-6, 0.1, 1.0, 30.0, 1e6])
@pytest.mark.parametrize("delta", [1e-300, 1e-9, 0.01, 0.9])
def test_the_allowance_converts_to_the_total_at_the_best_order(epsilon, delta):
    budget = r2.Budget(epsilon, delta, "renyi")
    order, allowance = budget.order, budget._rule.allowance
    exact = epsilon - offset(order, delta)
    assert exact * (1 - 1e-11) < allowance <= exact
    others = [1 + (order - 1) * factor for factor in (0.01, 0.5, 0.9, 1.1, 2, 100)]
    assert all((epsilon - offset(x, delta)) / x < 1.0001 * exact / order for x in others)


@pytest.mark.never_below
def test_laplace_noise_is_charged_its_own_divergence():
    budget = renyi()
    r2.release(r2.Laplace(0.125), 0, budget=budget)
    order = mp.mpf(budget.order)
    mean = (order * mp.exp((order - 1) / 8) + (order - 1) * mp.exp(-order / 8)) / (2 * order - 1)
    assert 0 <= charged(budget) - mp.log(mean) / (order - 1) < 1e-12


@pytest.mark.never_below
@pytest.mark.parametrize("epsilon", [1e-4, 0.05, 0.4])
def test_a_pure_epsilon_is_charged_at_least_the_worst_pair(epsilon):
    budget = renyi()
    budget.spend(epsilon)
    t, truth = mp.mpf(budget.order) - 1, 1 / (1 + mp.exp(-mp.mpf(epsilon)))
    worst = mp.log(truth * mp.exp(t * epsilon) + (1 - truth) * mp.exp(-t * epsilon)) / t
    assert worst <= charged(budget) < 1.2 * worst


@pytest.mark.slow
@pytest.mark.parametrize("law", [r2.Gamma(3.5, 0.04), r2.Uniform(0.01, 0.3)], ids=repr)
def test_a_stand_in_costs_no_more_than_is_charged(law):
    mechanism, budget, concentrated = r2.R2DP(law), renyi(), r2.Budget(rho=1.0)
    r2.release(mechanism, 0, budget=budget)
    r2.release(mechanism, 0, budget=concentrated)
    atoms = plan(mechanism).sampler.rates
    assert 0.99 < mixture_divergence(atoms, budget.order) / charged(budget) <= 1
    assert all(mixture_divergence(atoms, x) <= x * concentrated.spent for x in (1.01, 2, 8))


@pytest.mark.slow
def test_a_stand_in_for_a_spread_change_is_charged_by_its_pure_epsilon():
    mechanism = r2.R2DP(InverseGaussian(2.0), r2.VectorSensitivity(l1=0.5))  # ε = 3
    budget = r2.Budget(rho=5.0)
    r2.release(mechanism, [0, 0], budget=budget)
    assert budget.spent == pytest.approx(4.5)


@pytest.mark.slow
def test_a_stand_in_for_a_spread_change_is_never_charged_a_delta():
    mechanism = r2.R2DP(InverseGaussian(0.02), r2.VectorSensitivity(l0=200, linf=1, l1=100))
    pure = r2.epsilon(mechanism)
    small, large = r2.Budget(0.9 * pure, 1e-3), r2.Budget(2 * pure, 1e-3)
    with pytest.raises(r2.BudgetExceeded, match="only the pure ε is proved"):
        r2.release(mechanism, [0, 0], budget=small)
    r2.release(mechanism, [0, 0], budget=large)
    assert (small.spent, large.spent, large.remaining_delta) == (0, pure, 1e-3)

    noise = {"mechanism": lambda s: r2.R2DP(mechanism.law, s), "delta": 1e-3}
    result = r2.apps.mean([], (0, 1), **noise)
    assert result.delta == 0
    with pytest.raises(ValueError, match="only the pure ε is proved"):
        r2.apps.mean([], (0, 1), epsilon=0.999 * result.epsilon, **noise)


@given(
    st.floats(1e-3, 1e3),
    st.floats(0, 0.99),
    st.integers(1, 200) | st.lists(st.floats(1e-9, 1e9), min_size=1, max_size=20),
    st.sampled_from(["epsilon", "rho"]),
)
def test_parts_fit_together_and_leave_nothing(total, used, parts, unit):
    budget = r2.Budget(rho=total) if unit == "rho" else r2.Budget(total, 1e-6, "renyi")
    budget.spend(**{unit: budget.remaining * used})
    for part in budget.split(parts):
        budget.spend(**{unit: part})
    assert total * (1 - 1e-11) < budget.spent <= total
    budget.spend(**{unit: budget.remaining})
    assert budget.remaining_delta == 0


def test_what_remains_is_the_largest_pure_epsilon_that_fits():
    for rho in (0.0, 0.023):  # on either side of the bend in min(ε, order · ε²/2)
        budget = renyi()
        budget.spend(rho=rho)
        with pytest.raises(r2.BudgetExceeded, match="Rényi DP at order"):
            budget.spend(budget.remaining * (1 + 1e-12))
        r2.release(r2.Laplace(budget.remaining), 0, budget=budget)
    assert renyi().spent == 0


def test_gaussian_noise_that_just_meets_rho_fits():
    assert releases(r2.Gaussian(10.0), r2.Budget(rho=1.0)) == 200
    assert releases(r2.Gaussian(4.0, r2.L2Sensitivity(2.0)), r2.Budget(rho=1.0)) == 8
    budget = r2.Budget(rho=1.125)  # two entries move by 1, and a third by 1/2
    spread = r2.VectorSensitivity(l0=5, linf=1.0, l1=2.5)
    assert releases(r2.Gaussian(1.0, spread), budget) == 1
    assert (budget.rho, budget.spent, budget.remaining) == (1.125, 1.125, 0)


@pytest.mark.never_below
def test_laplace_noise_is_charged_its_own_rho():
    budget = r2.Budget(rho=1.0)
    r2.release(r2.Laplace(1.0), 0, budget=budget)
    assert budget.spent >= mp.exp(-1)  # its KL divergence
    assert budget.spent < 0.4


@pytest.mark.parametrize("make", [renyi, lambda: r2.Budget(rho=1.0)])
def test_a_chance_of_infinite_loss_is_refused(make):
    budget = make()
    with pytest.raises(r2.BudgetExceeded, match="has no finite"):
        r2.release(r2.TruncatedLaplace(0.01, 1e-9), 0, budget=budget)
    with pytest.raises(ValueError, match="δ above 0"):
        budget.spend(0.01, 1e-9)
    assert budget.spent == 0


def test_what_is_for_accounting_only_is_refused_before_any_charge():
    sampled = r2.Subsampled(r2.Laplace(0.1), 0.5)
    for budget in (r2.Budget(1.0), renyi(), r2.Budget(rho=1.0)):
        for mechanism, why in ((sampled, "draws no sample"), (r2.ApproximateDP(0.1), "no noise")):
            with pytest.raises(TypeError, match=why):
                r2.release(mechanism, 0, budget=budget)
        assert budget.spent == 0
    with pytest.raises(TypeError, match="draws no sample"):
        r2.to_opendp(sampled)


def test_a_pickle_keeps_its_rule_and_cannot_be_charged():
    for budget in (renyi(), r2.Budget(rho=1.0)):
        budget.spend(rho=0.01)
        thawed = pickle.loads(pickle.dumps(budget))
        assert (repr(thawed), thawed.spent) == (repr(budget), budget.spent)
        with pytest.raises(RuntimeError, match="unpickled or forked"):
            thawed.spend(rho=0.01)
    assert repr(budget) == "<Budget of ρ = 1.0; ρ = 0.99 left>"


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: r2.Budget(), ValueError, "rho alone"),
        (lambda: r2.Budget(1.0, rho=1.0), ValueError, "rho alone"),
        (lambda: r2.Budget(delta=1e-6, rho=1.0), ValueError, "rho alone"),
        (lambda: r2.Budget(method="renyi", rho=1.0), ValueError, "rho alone"),
        (lambda: r2.Budget(rho=math.nan), ValueError, "rho must be"),
        (lambda: r2.Budget(1.0, 1e-6, "pld"), ValueError, "method must be"),
        (lambda: r2.Budget(1.0, method="renyi"), ValueError, "needs a delta"),
        (lambda: r2.Budget(1e-20, 1e-300, "renyi"), ValueError, "Raise one of them"),
        (lambda: r2.Budget(1.0).spend(rho=0.1), ValueError, "cannot be charged rho"),
        (lambda: r2.Budget(rho=1.0).spend(0.1), ValueError, r"spend\(rho="),
        (lambda: r2.Budget(rho=1.0).spend(rho=-0.1), ValueError, "rho must be"),
        (lambda: renyi().spend(0.1, rho=0.1), ValueError, "rho alone"),
        (lambda: renyi().spend(), ValueError, "rho alone"),
        (lambda: r2.Budget(rho=1.0).epsilon, AttributeError, "has no epsilon"),
    ],
)
def test_bad_arguments_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()
