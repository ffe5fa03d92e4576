"""The search's short rules lose no value, and its estimates never stand in for a guarantee."""

import jax
import numpy as np
import pytest
from scipy import integrate, optimize

import r2dpjax as r2
from r2dpjax.search import guarantees
from r2dpjax.search.cost_estimate import CostEstimate
from r2dpjax.search.family.rough import RoughR2DP

GAPS = np.array([0.0, 2.0, 7.0, 16.0, 40.0, 95.0])  # between the logarithms of two rates


def entropy(low, high, p_low):
    def integrand(log_x):
        x = np.exp(log_x)
        log_f = np.logaddexp(np.log(p_low * low) - low * x, np.log((1 - p_low) * high) - high * x)
        return -np.exp(log_f + log_x) * (log_f - np.log(2))

    log_x = np.arange(-np.log(high) - 40, 5 - np.log(low), 0.02)
    return integrate.trapezoid(integrand(log_x), log_x)


@pytest.mark.parametrize("low", [0.05, 1.0, 60.0])
def test_the_short_rule_for_entropy(low, x64):
    high = low * np.exp(GAPS)
    rough = jax.jit(jax.vmap(lambda x: RoughR2DP(r2.TwoPoint(low, x, 0.05)).noise_entropy()))
    np.testing.assert_allclose(rough(high), [entropy(low, x, 0.05) for x in high], atol=1e-4)


def test_the_short_rule_for_moments(x64):
    shape, p = np.array([3.0, 2.1, 0.3, 50.0, 9.0]), np.array([2.0, 2.0, 0.2, 8.0, 0.1])
    found = jax.jit(RoughR2DP.log_moment)(RoughR2DP(r2.Gamma(shape, 0.7)), p)
    gammaln = jax.scipy.special.gammaln
    true = gammaln(p + 1) + gammaln(shape - p) - gammaln(shape) - p * np.log(0.7)
    np.testing.assert_allclose(found, true, atol=1e-4)


def test_the_short_rule_for_renyi_divergence(x64):
    low, gap, order = np.random.default_rng(0).uniform([-6, 0, -3], [2, 9, 5], (32, 3)).T
    noise, t = r2.R2DP(r2.TwoPoint(np.exp(low), np.exp(low + gap), 0.3)), np.exp(order)

    def estimate(law, t):
        return CostEstimate.of(RoughR2DP(law), smooth=True).renyi(t)

    laws = jax.tree.map(lambda x: np.broadcast_to(x, 32), noise.law)
    np.testing.assert_allclose(jax.jit(jax.vmap(estimate))(laws, t), r2.rdp(noise, 1 + t), 1e-3)


@pytest.mark.slow
def test_least_entropy_with_rates_far_apart():
    """Nelder-Mead moves the two rates, and the low one's weight follows from the constraint."""

    def on_the_constraint(logs, epsilon):
        low, high = np.exp(logs)
        costs = [-rate * np.expm1(epsilon - rate) for rate in (low, high)]
        p_low = costs[1] / (costs[1] - costs[0])
        return entropy(low, high, p_low) if 0 < p_low < 1 else np.inf

    epsilons = [8.0, 30.0, 100.0]
    least = [
        optimize.minimize(on_the_constraint, [0.1, x - 4], (x,), "Nelder-Mead").fun
        for x in epsilons
    ]
    np.testing.assert_allclose(r2.optimize(r2.Entropy(), epsilons).value, least, atol=1e-4)


@pytest.mark.slow
def test_an_estimate_that_is_too_low_is_never_reported(monkeypatch):
    estimate = guarantees.Approximate.estimate
    monkeypatch.setattr(guarantees.Draft, "estimate", lambda *args: estimate(*args) / 3)
    # A metric of its own, so that the program is traced with that estimate.
    s = r2.optimize(lambda noise: r2.Lp(2)(noise), 1.0, delta=1e-6, compositions=50)
    assert 0.9999 < r2.epsilon(s.mechanism, 1e-6, 50) == s.epsilon <= 1
