"""What every additive mechanism promises."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import r2dpjax as r2
from tests import oracle

MECHANISMS = [
    r2.Laplace(0.7, 2.0),
    r2.Gaussian(1.3),
    r2.Staircase(1.0),
    r2.Staircase(5.0, 3.0, step=0.1),
    r2.Staircase(30.0),
    r2.Staircase(0.01, step=1.0),
    r2.R2DP(r2.TwoPoint(0.5, 40.0, 0.2)),
    r2.R2DP(r2.Gamma(0.7, 2.0)),
    r2.R2DPGaussian(r2.TwoPoint(0.5, 4.0, 0.2)),
]
each = pytest.mark.parametrize("mechanism", MECHANISMS, ids=oracle.name)


@each
def test_samples_follow_the_cdf(mechanism):
    assert stats.kstest(mechanism.sample(jax.random.key(0), 20_000), mechanism.cdf).pvalue > 1e-3


@each
def test_quantile_inverts_the_cdf(mechanism):
    q = np.array([1e-100, 1e-12, 0.01, 0.3, 0.499999, 0.5, 0.7, 0.999])
    np.testing.assert_allclose(mechanism.cdf(mechanism.quantile(q)), q, rtol=1e-8)
    assert mechanism.quantile([0.0, 1.0]).tolist() == [-np.inf, np.inf]
    assert mechanism.cdf([-np.inf, np.inf]).tolist() == [0, 1]


@each
def test_density_is_the_slope_of_the_cdf(mechanism):
    x = mechanism.quantile(np.array([1e-9, 0.011, 0.123, 0.31, 0.47]))
    slope = (mechanism.cdf(x * (1 - 1e-6)) - mechanism.cdf(x * (1 + 1e-6))) / (-2e-6 * x)
    np.testing.assert_allclose(np.exp(mechanism.log_prob(x)), slope, rtol=1e-6)
    np.testing.assert_array_equal(mechanism.log_prob(x), mechanism.log_prob(-x))


def test_laplace_and_gaussian_match_scipy():
    x = np.array([-56.4, -30.0, -1.0, 0.0, 0.2, 4.0])
    for ours, peer in [
        (r2.Laplace(0.5, 2.0), stats.laplace(scale=4)),
        (r2.R2DP(r2.PointMass(0.25)), stats.laplace(scale=4)),
        (r2.Gaussian(1.5), stats.norm(scale=1.5)),
    ]:
        np.testing.assert_allclose(ours.log_prob(x), peer.logpdf(x), rtol=1e-13)
        np.testing.assert_allclose(ours.cdf(x), peer.cdf(x), rtol=1e-12, atol=1e-307)
        assert r2.Entropy()(ours) == pytest.approx(peer.entropy(), rel=1e-11)
        assert r2.Lp(2)(ours) == pytest.approx(peer.std(), rel=1e-13)


@pytest.mark.parametrize("epsilon", [1e-3, 0.05, 1.0, 8.0, 40.0])
def test_staircase_has_its_known_mean_error(epsilon):
    expected = 2 * np.exp(epsilon / 2) / np.expm1(epsilon)
    assert r2.Lp(1)(r2.Staircase(epsilon, 2.0)) == pytest.approx(expected, rel=1e-8)


def test_a_shift_changes_the_staircase_by_its_epsilon_at_most():
    mechanism, x = r2.Staircase(2.0, 3.0, step=0.3), np.linspace(-20, 20, 4000)
    shifts = np.array([[0.1], [1.5], [3.0]])
    assert (mechanism.log_prob(x) - mechanism.log_prob(x + shifts)).max() == pytest.approx(2.0)


def test_staircase_entropy():
    mechanism = r2.Staircase(1.5, step=0.25)
    log_density = mechanism.log_prob(np.arange(0.125, 40, 0.25))
    expected = -2 * 0.25 * (np.exp(log_density) * log_density).sum()
    assert r2.Entropy()(mechanism) == pytest.approx(expected, rel=1e-12)


def test_quantile_gradient_is_pathwise(x64):
    """Averaged over q, it is the gradient of the mean error, for a discrete law too."""
    q, weights = np.polynomial.legendre.leggauss(400)
    q, weights = 1 - ((q + 1) / 2) ** 4 / 2, weights * 2 * ((q + 1) / 2) ** 3
    law = r2.TwoPoint(1.0, 4.0, 0.3)
    gradient = jax.grad(lambda law: weights @ r2.R2DP(law).quantile(np.minimum(q, 1 - 1e-15)))(law)
    np.testing.assert_allclose(jax.tree.leaves(gradient), [-0.3, -0.7 / 16, 0.75], rtol=1e-6)


def test_a_staircase_sample_has_a_first_derivative_and_no_second(x64):
    def mean_error(epsilon):
        return abs(r2.Staircase(epsilon, step=0.3).sample(jax.random.key(0), 100_000)).mean()

    exact = jax.grad(lambda epsilon: r2.Lp(1)(r2.Staircase(epsilon, step=0.3)))(1.0)
    np.testing.assert_allclose(jax.grad(mean_error)(1.0), exact, rtol=0.02)
    assert np.isnan(jax.grad(jax.grad(mean_error))(1.0))


def test_density_integrates_to_one():
    mechanism = r2.R2DP(r2.TruncatedNormal(-30.0, 1.0, 0.0, 5.0))
    y = np.linspace(-25, 40, 2000)
    mass = integrate.trapezoid(2 * np.exp(y + mechanism.log_prob(np.exp(y))), y)
    assert mass == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("bad", [0.0, -1.0, np.nan, np.inf])
def test_bad_arguments_are_named(bad):
    for argument, build in [
        ("epsilon", lambda: r2.Laplace(bad)),
        ("epsilon", lambda: r2.Staircase(bad)),
        ("sigma", lambda: r2.Gaussian(bad)),
        ("sensitivity", lambda: r2.R2DP(r2.PointMass(1.0), bad)),
        ("gamma", lambda: r2.Usefulness(bad)),
        ("p", lambda: r2.Lp(bad)),
    ]:
        with pytest.raises(ValueError, match=f"^{argument} must be"):
            build()
