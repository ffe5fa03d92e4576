"""Gaussian noise with a random rate, against direct integration over the rate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import r2dpjax as r2
from tests import oracle


class Exponential(r2.Law):
    scale: jax.Array

    def log_mgf(self, t):
        return jnp.where(self.scale * t < 1, -jnp.log1p(-self.scale * t), jnp.inf)


def truncated(loc, scale, low, high):
    return stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale)


NORMALS = [(2, 1, 0.5, 4), (-30, 1, 0, 5), (50, 1, 1, 3), (10, 1, 0, np.inf)]
CASES = [
    (r2.Gamma([3.5, 1e4], [0.4, 1e-4]), [stats.gamma(3.5, 0, 0.4), stats.gamma(1e4, 0, 1e-4)]),
    (r2.Uniform([0.5, 0.0], 9.0), [stats.uniform(0.5, 8.5), stats.uniform(0, 9)]),
    (r2.TruncatedNormal(*np.transpose(NORMALS)), [truncated(*row) for row in NORMALS]),
    (r2.Rayleigh([1.2]), [stats.rayleigh(0, 1.2)]),
    (r2.NoncentralChi2([7.0], 1.5), [stats.ncx2(7, 1.5)]),
    (Exponential(np.array([2.0])), [stats.expon(0, 2)]),
    (
        r2.LinearCombination([[2.0], 1.0, 0.5], [r2.Gamma(1, 1), r2.Gamma(2, 2), r2.PointMass(1)]),
        [stats.gamma(3, 0.5, 2)],
    ),
]


@pytest.mark.parametrize(("law", "rates"), CASES, ids=oracle.name)
@pytest.mark.slow
def test_density_and_tail(law, rates):
    x = np.array([0, 1e-9, 0.01, 0.3, 1, 3, 10, 20])[:, None] / [rate.mean() for rate in rates]
    mechanism = r2.R2DPGaussian(law)
    log_densities, tails = mechanism.log_prob(x), mechanism.cdf(-x)
    nodes, weights = np.polynomial.legendre.leggauss(20)
    for i, rate in enumerate(rates):
        low, high = rate.support()
        length = min(high, rate.mean() + 40 * rate.std()) - low
        edges = low + length * np.linspace(0, 1, 1000) ** 2  # densities are rough at 0
        u = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
        masses, z = (
            special.softmax(rate.logpdf(u) + np.log(np.outer(np.diff(edges), weights).ravel())),
            x[:, [i]] * u,
        )
        np.testing.assert_allclose(
            log_densities[:, i], np.log(stats.norm.pdf(z) * u @ masses), 0, 1e-11
        )
        np.testing.assert_allclose(tails[:, i], stats.norm.sf(z) @ masses, 1e-11)


@pytest.mark.slow
def test_accounting_of_a_continuous_law():
    # A Rayleigh rate of scale 1 gives Student's t with 2 degrees of freedom, which has a pure ε.
    mechanism, noise = r2.R2DPGaussian(r2.Rayleigh(1.0)), stats.t(2, scale=0.5**0.5)
    moment = integrate.quad(lambda x: noise.pdf(x) ** 3 / noise.pdf(x - 1) ** 2, -np.inf, np.inf)[0]
    assert r2.rdp(mechanism, 3.0) == pytest.approx(np.log(moment) / 2, rel=1e-8)
    ratio = np.exp(2 / 3)  # of 1 + (x - 1)² to 1 + x², where the loss is 1
    ends = np.sort(np.roots([ratio - 1, 2, ratio - 2]))
    delta = np.diff(noise.cdf(ends) - np.e * noise.cdf(ends - 1))[0]
    assert delta <= r2.delta(mechanism, 1.0) <= delta * (1 + 1e-9)


def test_discrete_parts_are_mixed():
    law = r2.Mixture([0.25, 0.75], [r2.PointMass(1.0), r2.TwoPoint(0.1, 2.0, 1e-30)])
    x = np.array([0.0, 1.0, 37.6 / 0.1 / 2, 37.6])[:, None]
    expected = stats.norm.sf(x * [1, 0.1, 2]) @ [0.25, 0.75e-30, 0.75]
    np.testing.assert_allclose(r2.R2DPGaussian(law).cdf(-x[:, 0]), expected, rtol=1e-12)


def test_samples_metrics_and_quantiles_agree():
    mechanism = r2.R2DPGaussian(r2.TwoPoint(0.5, [2.0, 9.0], 0.25))
    draws = mechanism.sample(jax.random.key(0), 20_000)
    assert draws.shape == (20_000, 2)
    assert stats.kstest(mechanism.cdf(draws).ravel(), "uniform").pvalue > 0.01
    np.testing.assert_allclose(r2.Lp(2.0)(mechanism) ** 2, 1 + 0.75 / np.array([4, 81]), 1e-12)
    np.testing.assert_allclose(r2.Usefulness(mechanism.quantile(0.9))(mechanism), 0.8, 1e-12)


def test_gradient_of_the_density(x64):
    log_prob = jax.jit(
        jax.value_and_grad(lambda k: r2.R2DPGaussian(r2.Gamma(k, 0.4)).log_prob(2.0))
    )
    difference = (log_prob(3.0001)[0] - log_prob(2.9999)[0]) / 2e-4
    np.testing.assert_allclose(log_prob(3.0)[1], difference, rtol=1e-7)


def test_a_formula_that_is_not_analytic_is_refused():
    class Folded(r2.Law):
        def log_mgf(self, t):
            return -jnp.log(jnp.abs(1 - t))

    class RealOnly(r2.Law):
        def log_mgf(self, t):
            return jnp.hypot(t, 0.0) * jnp.sign(t)

    with pytest.raises(FloatingPointError, match="analytic"):
        r2.rdp(r2.R2DPGaussian(Folded()), 2.0)
    with pytest.raises(TypeError, match="complex t"):
        r2.R2DPGaussian(RealOnly()).cdf(1.0)


def test_too_many_alternatives_are_refused():
    law = r2.LinearCombination(np.ones(9), [r2.TwoPoint(1.0, 2.0, 0.5)] * 9)
    with pytest.raises(ValueError, match="at most 256"):
        r2.R2DPGaussian(law).cdf(1.0)
