"""Finite mixtures that stand in for continuous laws."""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import r2dpjax as r2
from r2dpjax.exact.dominance import curve_is_below
from r2dpjax.exact.finite_laws import exact_law, finite_epsilon
from r2dpjax.secure.plan import plan
from tests import oracle
from tests.oracle import mp
from tests.secure.audit import assert_follows


class InverseGaussian(r2.Law):
    mean_: jax.Array

    def log_mgf(self, t):
        return (1 - jnp.sqrt(1 - 2 * self.mean_**2 * t)) / self.mean_


def density(atoms, x):
    rates, probs = np.array([(float(u), float(p)) for u, p in atoms.items()]).T
    return np.exp(-np.abs(x)[:, None] * rates) @ (probs * rates) / 2


@pytest.mark.parametrize("seed", range(5))
def test_epsilon_of_atoms_is_a_tight_upper_bound(seed):
    rng = np.random.default_rng(seed)
    law, entries = oracle.random_law(r2.TwoPoint, rng), int(rng.integers(1, 5))
    total = oracle.log_uniform(rng, 1e-8, 1e2) / law.high
    bound = finite_epsilon(exact_law(law), entries, Fraction(total))
    truth = entries * oracle.epsilon(law, mp.mpf(total) / entries)
    excess = mp.mpf(bound.numerator) / bound.denominator / truth - 1
    assert -1e-60 < excess < 1e-30  # the oracle's own error is below 1e-60


def test_the_papers_bernoulli_counterexample():
    atoms = exact_law(r2.TwoPoint(0.01, 2.0, 0.9))
    assert float(finite_epsilon(atoms, 1, Fraction(1))) == pytest.approx(1.7594, abs=1e-4)


def test_nested_finite_laws_are_read_exactly():
    coin = r2.TwoPoint(1.0, 2.0, 0.25)
    pair = r2.LinearCombination([1.0, 1.0, 0.0], [coin, coin, r2.Gamma(1.0, 1.0)])
    atoms = exact_law(r2.Mixture([0.5, 0.5], [pair, r2.Uniform(3.0, 3.0)]))
    assert atoms == {2: Fraction(1, 32), 3: Fraction(22, 32), 4: Fraction(9, 32)}


def test_a_subclass_is_released_by_its_own_mgf():
    class Halved(r2.PointMass):
        def log_mgf(self, t):
            return self.value * t / 2

    assert 0.999 < max(plan(r2.R2DP(Halved(2.0))).sampler.rates) < 1.01


@pytest.mark.parametrize(
    ("law", "shift"),
    [
        (r2.Gamma(3.5, 0.4), 1.0),
        (r2.Gamma(0.01, 1.0), 1.0),
        (r2.Gamma(1e9, 1e-9), 1.0),
        (r2.Gamma(2.0, 1e-30), 1e26),
        (r2.Gamma(2.0, 1.0), 1e6),
        (r2.Uniform(0.0, 1.0), 3.0),
        (r2.Uniform(100.0, 200.0), 1.0),
        (r2.NoncentralChi2(7.0, 1.5), 0.5),
    ],
    ids=repr,
)
def test_stand_in_costs_no_more_and_has_the_same_noise(law, shift):
    atoms = plan(r2.R2DP(law, shift)).sampler.rates
    pairs = [(oracle.exact(u), oracle.exact(p)) for u, p in atoms.items()]
    slopes = [mp.fsum(p * u * mp.exp(-u * x) for u, p in pairs) for x in (0, shift)]
    assert 0.999 < mp.log(slopes[0] / slopes[1]) / oracle.epsilon(law, shift) < 1
    for x in np.array([0.01, 0.3, 1.0, 5.0]) / law.mean():
        tail = mp.fsum(p * mp.exp(-u * x) for u, p in pairs)
        assert 1 <= tail / oracle.mgf(law, -x) < 1.005


def test_stand_in_has_a_lower_delta_by_direct_integration():
    atoms = plan(r2.R2DP(r2.Gamma(3.5, 0.4))).sampler.rates
    x, step = np.linspace(-30, 0.5, 61_001, retstep=True)
    own = density(atoms, x), density(atoms, x - 1)
    ideal = [0.7 * (1 + 0.4 * np.abs(y)) ** -4.5 for y in (x, x - 1)]
    for epsilon in np.linspace(0, 1.5, 16):
        found, allowed = (
            np.trapezoid(np.maximum(p - math.exp(epsilon) * q, 0), dx=step) for p, q in (own, ideal)
        )
        assert allowed - 1e-3 < found < allowed


def test_a_lower_epsilon_does_not_pass_for_a_lower_curve():
    law = r2.Gamma(2.0, 1.0)  # ε = log 8, and δ(0) = 5/9
    assert finite_epsilon({Fraction(2): Fraction(1)}, 1, Fraction(1)) < math.log(8)
    with np.errstate(all="ignore"):
        assert not curve_is_below({Fraction(2): Fraction(1)}, law, 1.0)
        assert curve_is_below({Fraction(1, 2): Fraction(1)}, law, 1.0)


def test_a_law_with_only_an_mgf_is_released_with_unbounded_l0():
    mechanism = r2.R2DP(InverseGaussian(2.0), r2.VectorSensitivity(l1=0.5))
    atoms = plan(mechanism).sampler.rates
    slope = sum(p * u * u for u, p in atoms.items()) / sum(p * u for u, p in atoms.items())
    assert 5.99 < slope <= 6  # E[u²]/E[u] = mean + mean²
    sizes = np.abs(r2.release(mechanism, np.zeros(20_000)))
    assert_follows(sizes, lambda x: -np.expm1((1 - np.sqrt(1 + 8 * x)) / 2))


def test_a_law_too_extreme_to_fit_is_drawn_exactly():
    noisy = r2.release(r2.R2DP(r2.Gamma(2.0, 1.0), r2.VectorSensitivity(1, 1e-14)), np.zeros(1500))
    assert_follows(np.abs(noisy), stats.lomax(2.0).cdf)


def test_a_function_that_is_no_mgf_is_refused():
    class Bent(r2.Law):
        scale: jax.Array

        def log_mgf(self, t):
            return self.scale * t - t * t

    with pytest.raises(ValueError, match="not that of a positive rate"):
        r2.release(r2.R2DP(Bent(1.0)), 0.0)


def test_a_users_law_under_gaussian_noise_is_refused():
    with pytest.raises(ValueError, match="Use the built-in laws"):
        r2.release(r2.R2DPGaussian(InverseGaussian(2.0)), 0.0)
