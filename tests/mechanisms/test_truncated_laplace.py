"""Bounded noise, against SciPy and mpmath."""

import jax
import numpy as np
import pytest
from scipy import stats

import r2dpjax as r2
from tests import oracle
from tests.oracle import mp
from tests.secure.audit import assert_follows

CASES = [(1.0, 1e-6), (1.0, 0.2), (3.0, 0.5), (1e-6, 0.01), (1e-3, 1e-300), (60.0, 1e-9)]
EPSILONS, DELTAS = np.array(CASES).T
NOISE = r2.TruncatedLaplace(EPSILONS, DELTAS, 2.0)


def size(epsilon, delta, sensitivity):
    return stats.truncexpon(np.log1p(np.expm1(epsilon) / 2 / delta), 0, sensitivity / epsilon)


def test_the_noise_is_a_truncated_exponential_with_a_sign():
    peer, q = size(EPSILONS, DELTAS, 2.0), np.array([[1e-9], [0.1], [0.5], [0.999]])
    x = peer.ppf(q)
    np.testing.assert_allclose(NOISE.quantile((1 + q) / 2), x, rtol=1e-6)
    np.testing.assert_allclose(NOISE.cdf(-x), peer.sf(x) / 2, rtol=1e-9)
    np.testing.assert_allclose(NOISE.log_prob(x), peer.logpdf(x) - np.log(2), rtol=1e-11)
    np.testing.assert_allclose(NOISE.quantile(1.0), peer.support()[1], rtol=1e-13)
    outside = 1.001 * peer.support()[1]
    assert (NOISE.log_prob(outside) == -np.inf).all()
    assert (NOISE.cdf(outside) == 1).all()
    draws = NOISE.sample(jax.random.key(0), 5000)
    assert stats.kstest(peer.cdf(abs(draws)).ravel(), "uniform").pvalue > 1e-3


def test_metrics():
    noise, peer = r2.TruncatedLaplace(1.0, 0.2), size(1.0, 0.2, 1.0)
    assert r2.Lp(2)(noise) ** 2 == pytest.approx(0.5771, abs=5e-5)
    assert r2.Lp(1)(noise) == pytest.approx(peer.mean(), rel=1e-12)
    assert r2.ExpectedLoss(abs)(noise) == pytest.approx(peer.mean(), rel=1e-10)
    assert r2.Entropy()(noise) == pytest.approx(peer.entropy() + np.log(2), rel=1e-10)
    assert r2.Usefulness(5.0)(noise) == 1


@pytest.mark.never_below
def test_delta_against_mpmath():
    shares = np.array([[0.0], [0.5], [1 - 1e-9]])
    for (row, column), value in np.ndenumerate(r2.delta(NOISE, shares * EPSILONS)):
        shift, delta = map(oracle.exact, CASES[column])
        epsilon = oracle.exact(shares[row, 0] * EPSILONS[column])
        outside, x = 1 / (1 + mp.expm1(shift) / 2 / delta), (shift - epsilon) / 2
        p, q = (1 - mp.exp(-x) / 2 - outside / 2), (mp.exp(x - shift) - outside) / 2
        true = (p - mp.exp(epsilon) * q) / (1 - outside)
        assert true <= value <= true * (1 + 1e-12)


@pytest.mark.never_below
@pytest.mark.parametrize("sensitivity", [1.0, 49.0, r2.VectorSensitivity(3, 2.0, 5.0)])
def test_it_meets_its_own_guarantee_and_no_smaller_delta(sensitivity):
    noise = r2.TruncatedLaplace(EPSILONS, DELTAS, sensitivity)
    assert (r2.delta(noise, EPSILONS, method="basic") <= DELTAS).all()
    assert (r2.epsilon(noise, DELTAS, method="basic") == EPSILONS).all()
    assert (r2.epsilon(noise, DELTAS / 2, method="basic") == np.inf).all()
    assert (r2.rdp(noise, 2.0) == np.inf).all()


def test_uses_add_up_their_infinite_losses():
    noise = r2.TruncatedLaplace(0.1, 1e-9)
    floor = -np.expm1(100 * np.log1p(-1e-9))
    for method in ("best", "basic", "renyi", "pld"):
        assert r2.delta(noise, 10.5, 100, method) == pytest.approx(floor, rel=1e-12)
        assert r2.epsilon(noise, 0.99 * floor, 100, method) == np.inf
    plain = r2.epsilon(r2.Laplace(0.1), 1e-5 - floor, 100)
    assert r2.epsilon(noise, 1e-5, 100) == pytest.approx(plain, rel=1e-4)


@pytest.mark.parametrize(("epsilon", "delta"), [(2.0, 0.1), (1e-3, 0.4), (900.0, 1e-9)])
def test_released_noise_has_its_law_and_its_bound(epsilon, delta):
    noise = r2.TruncatedLaplace(epsilon, delta, r2.VectorSensitivity(2, 3.0))
    peer, drawn = size(epsilon / 2, delta / 2, 3.0), r2.release(noise, np.full(6000, 7)) - 7
    assert_follows(drawn, lambda x: (1 + np.sign(x) * peer.cdf(abs(x))) / 2)
    assert abs(drawn).max() <= peer.support()[1] * (1 + 1e-8)


def test_a_budget_is_charged_its_own_epsilon_and_delta():
    budget = r2.Budget(1.0, 1e-6)
    for _ in range(2):
        r2.release(r2.TruncatedLaplace(0.25, 5e-7), 0, budget=budget)
    assert (budget.remaining, budget.remaining_delta) == (0.5, 0)
    with pytest.raises(r2.BudgetExceeded):
        r2.release(r2.TruncatedLaplace(0.25, 5e-7), 0, budget=budget)


def test_opendp_gets_the_mass_that_a_neighbour_cannot_give():
    measurement, peer = r2.to_opendp(r2.TruncatedLaplace(1.0, 1e-3)), size(1.0, 1e-3, 1.0)
    assert measurement.map(1.0) == (1.0, 1e-3)
    assert measurement.map(0.0) == (0.0, 0.0)
    assert measurement.map(50.0)[1] == 1
    for distance in (0.3, 2.5):
        mass = peer.sf(peer.support()[1] - distance) / 2
        assert measurement.map(distance) == pytest.approx((distance, mass), rel=1e-10)


def test_bad_arguments():
    for delta in (0.0, 0.6):
        with pytest.raises(ValueError, match="delta must be in"):
            r2.TruncatedLaplace(1.0, delta)
    with pytest.raises(ValueError, match="l0 must be finite"):
        r2.TruncatedLaplace(1.0, 1e-6, r2.VectorSensitivity(l1=1.0))
