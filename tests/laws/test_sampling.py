"""Kolmogorov-Smirnov tests of every sampler, against CDFs that share no code with it."""

import jax
import numpy as np
import pytest
from scipy import stats

import r2dpjax as r2
from tests import oracle

COUNT = 20_000
LAWS = [oracle.build(row["law"]) for row in oracle.table("laws")]
HARD = [
    r2.Gamma(1e-3, 1.0),
    r2.TruncatedNormal(40.0, 1.0, 0.0, 5.0),
    r2.TruncatedNormal(-200.0, 1.0, 1.0, np.inf),
    r2.TruncatedNormal(1.0, 1e4, 0.5, 2.0),
    r2.NoncentralChi2(0.01, 0.5),
]
SCIPY = {
    r2.Gamma: lambda x: stats.gamma(x.shape, scale=x.scale),
    r2.Uniform: lambda x: stats.uniform(x.low, x.high - x.low),
    r2.Rayleigh: lambda x: stats.rayleigh(scale=x.scale),
    r2.NoncentralChi2: lambda x: stats.ncx2(x.df, x.noncentrality),
    r2.TruncatedNormal: lambda x: stats.truncnorm(
        (x.low - x.loc) / x.scale, (x.high - x.loc) / x.scale, x.loc, x.scale
    ),
}


def assert_fits(samples, cdf, representable):
    """Compare where float64 can tell the values apart, which is all but the very ends."""
    samples = np.sort(samples)
    steps, inside = cdf(samples) * len(samples), representable(samples)
    ranks = np.arange(len(samples))
    distance = np.maximum(ranks + 1 - steps, steps - ranks)[inside].max() / len(samples)
    assert stats.kstwo(len(samples)).sf(distance) > 1e-3


@pytest.mark.parametrize("law", [x for x in LAWS + HARD if type(x) in SCIPY], ids=oracle.name)
@pytest.mark.slow
def test_rates_follow_their_law(law):
    rates = law.sample(jax.random.key(0), COUNT)
    assert (rates > 0).all()
    assert_fits(rates, SCIPY[type(law)](law).cdf, lambda x: x > 1e-300)


@pytest.mark.parametrize("law", LAWS + HARD, ids=oracle.name)
@pytest.mark.slow
def test_noise_follows_the_mgf(law):
    """The noise's CDF determines the law, so this also covers sums and discrete laws."""
    mechanism = r2.R2DP(law)
    noise = mechanism.sample(jax.random.key(1), COUNT)
    assert np.isfinite(noise).all()
    assert_fits(noise, mechanism.cdf, lambda x: abs(x) < 1e300)


def test_a_rare_rate_is_drawn_as_often_as_it_should_be():
    rates = r2.TwoPoint(1.0, 50.0, 1e-4).sample(jax.random.key(2), 10**6)
    assert stats.binomtest(int((rates == 1).sum()), 10**6, 1e-4).pvalue > 1e-3


def test_entries_of_a_batch_get_independent_rates():
    law = r2.LinearCombination(np.ones((3, 1)), [r2.Uniform(0.0, 1.0)])
    rates = law.sample(jax.random.key(3), 2000)
    assert rates.shape == (2000, 3)
    assert abs(np.corrcoef(rates.T) - np.eye(3)).max() < 0.1


def test_a_large_draw_of_two_point_noise_begins_with_a_small_one(x64):
    noise, keys = r2.R2DP(r2.TwoPoint(1.0, 20.0, 0.3)), jax.random.split(jax.random.key(0))
    large = jax.vmap(lambda key: noise.sample(key, 2**18))(keys)
    np.testing.assert_allclose(large[:, :99], [noise.sample(key, 99) for key in keys], 1e-14)
