"""Moments, users' losses, entropy and the error bound, against closed forms and mpmath."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import special

import r2dpjax as r2
from tests import oracle
from tests.oracle import mp


def test_gamma_moments_up_to_divergence():
    rng = np.random.default_rng(0)
    shape, scale = oracle.log_uniform(rng, 1e-2, 1e6, 200), oracle.log_uniform(rng, 1e-6, 1e6, 200)
    p = np.minimum(shape, 30) * rng.choice([0.01, 0.5, 0.9, 0.999], 200)
    log_moment = special.gammaln(p + 1) + np.log(special.poch(shape, -p)) - p * np.log(scale)
    found = r2.Lp(p)(r2.R2DP(r2.Gamma(shape, scale)))
    np.testing.assert_allclose(found, np.exp(log_moment / p), rtol=1e-6)


def test_uniform_moments_on_wide_intervals():
    rng = np.random.default_rng(1)
    low, p = oracle.log_uniform(rng, 1e-9, 1e3, 200), oracle.log_uniform(rng, 0.05, 10, 200)
    high = low * (1 + oracle.log_uniform(rng, 1e-3, 1e12, 200))
    moment = special.gamma(p + 1) * (high ** (1 - p) - low ** (1 - p)) / ((1 - p) * (high - low))
    np.testing.assert_allclose(r2.Lp(p)(r2.R2DP(r2.Uniform(low, high))) ** p, moment, rtol=1e-7)


@pytest.mark.parametrize(
    ("law", "index"),
    [
        (r2.Gamma(1.5, 2.0), 1.5),
        (r2.Rayleigh(0.3), 2.0),
        (r2.NoncentralChi2(5.0, 40.0), 2.5),
        (r2.Uniform(0.0, 1.0), 1.0),
        (r2.TruncatedNormal(9.0, 1.0, 0.0, np.inf), 1.0),
        (r2.LinearCombination([1.0, 2.0], [r2.Gamma(0.5, 1.0), r2.Uniform(0.0, 1.0)]), 1.5),
        (r2.Mixture([1e-12, 1 - 1e-12], [r2.Gamma(3.0, 1.0), r2.PointMass(1.0)]), 3.0),
    ],
    ids=oracle.name,
)
def test_moments_diverge_exactly_from_the_tail_index_on(law, index):
    below, at, above = r2.Lp(index * np.array([0.999, 1.0, 1.5]))(r2.R2DP(law))
    assert np.isfinite(below)
    assert at == above == np.inf


@pytest.mark.parametrize(
    "mechanism",
    [r2.R2DP(r2.Gamma(2.5, 1.0)), r2.Staircase(2.0, step=0.3), r2.Gaussian(0.01)],
    ids=oracle.name,
)
def test_own_losses_agree_with_the_built_in_ones(mechanism):
    miss = r2.ExpectedLoss(lambda x: abs(x) > 0.123)(mechanism)
    assert miss == pytest.approx(2 * mechanism.cdf(-0.123), rel=1e-9)
    one_sided = r2.ExpectedLoss(lambda x: 2 * jnp.maximum(x, 0) ** 2)(mechanism)
    assert one_sided == pytest.approx(r2.Lp(2)(mechanism) ** 2, rel=1e-9)


def test_own_losses_with_heavy_tails():
    square = r2.ExpectedLoss(jnp.square)(r2.R2DP(r2.Gamma([2.01, 2.0, 1.5], 1.0)))
    np.testing.assert_allclose(square, [2 / (1.01 * 0.01), np.inf, np.inf], rtol=1e-8)
    growing = r2.ExpectedLoss(jnp.cosh)(r2.Laplace([2.0, 0.5]))
    np.testing.assert_allclose(growing, [4 / 3, np.inf], rtol=1e-9)


@pytest.mark.parametrize(
    ("loss", "mechanism", "expected"),
    [
        # These overflow float64 while the tail still matters.
        (lambda x: jnp.exp(x * x), r2.Gaussian([0.7, 0.5**0.5, 0.72]), [50**0.5, np.inf, np.inf]),
        (jnp.cosh, r2.R2DP(r2.Gamma(1e4, 3e-4)), np.inf),
        (jnp.cosh, r2.R2DP(r2.TwoPoint([0.9, 2.0], 50.0, 1e-200)), [np.inf, 2500 / 2499]),
        (
            lambda x: x**20,
            r2.R2DP(r2.Gamma([20.0, 20.5], 1.0)),
            [np.inf, special.gamma(21) * special.poch(20.5, -20)],
        ),
        # Only an intermediate result overflows here, where the density is negligible.
        (lambda x: jnp.log(jnp.cosh(x)), r2.Laplace(2.0), np.log(2) - 0.5),
        (lambda x: jnp.where(abs(x) > 1e3, jnp.inf, x * x), r2.Laplace(2.0), np.inf),
        (jnp.square, r2.R2DP(r2.Mixture([1e-200, 1], [r2.Gamma(1, 1), r2.PointMass(1)])), np.inf),
        (lambda x: 1 / abs(x), r2.Laplace(1.0), np.inf),
        (lambda x: 1 / abs(x - 1), r2.Laplace(1.0), np.inf),
        (lambda x: abs(x) ** -0.25, r2.Laplace(1.0), special.gamma(0.75)),
    ],
)
@pytest.mark.slow
def test_an_expectation_is_infinite_exactly_where_it_diverges(loss, mechanism, expected):
    np.testing.assert_allclose(r2.ExpectedLoss(loss, [1.0])(mechanism), expected, rtol=1e-8)


def test_an_exponential_loss_diverges_up_to_the_rate_one():
    found = r2.ExpectedLoss(lambda x: jnp.exp(abs(x)))(r2.Laplace([0.99, 1.0, 1.01]))
    np.testing.assert_allclose(found, [np.inf, np.inf, 101.0], rtol=1e-8)


def test_a_list_of_breakpoints_that_misses_a_jump_is_completed():
    metric = r2.ExpectedLoss(lambda x: (abs(x) > 0.3) + 1.0 * (abs(x) > 1.7), breakpoints=[0.3])
    assert metric(r2.Laplace(1.0)) == pytest.approx(np.exp(-0.3) + np.exp(-1.7), rel=1e-11)


def test_a_moving_jump_has_a_gradient(x64):
    def miss(gamma):
        return r2.ExpectedLoss(lambda x: abs(x) > gamma, breakpoints=[gamma])(r2.Laplace(2.0))

    assert jax.grad(miss)(0.5) == pytest.approx(-2 / np.e, rel=1e-9)
    with pytest.raises(ValueError, match="breakpoints"):
        jax.grad(lambda a: r2.ExpectedLoss(lambda x: abs(a * x))(r2.Laplace(2.0)))(0.5)


@pytest.mark.parametrize(
    ("loss", "cause"), [(lambda x: x, "0 or more"), (lambda x: jnp.floor(abs(x)), "breakpoints")]
)
def test_unsuitable_losses_are_refused(loss, cause):
    with pytest.raises(ValueError, match=cause):
        r2.ExpectedLoss(loss)


def test_weighted_sum():
    metric = r2.WeightedLoss([2.0, [0.0, 3.0]], [r2.Usefulness(0.5), r2.Lp(2)])
    np.testing.assert_allclose(metric(r2.Laplace(2.0)), 2 / np.e + np.array([0, 1.5]), rtol=1e-13)


def test_entropy_of_heavy_tails():
    """With a Gamma law, |noise| has the Lomax law."""
    shape = np.array([0.02, 0.5, 3.0, 1e4])
    expected = np.log(2 / (3 * shape)) + 1 / shape + 1
    np.testing.assert_allclose(r2.Entropy()(r2.R2DP(r2.Gamma(shape, 3.0))), expected, rtol=1e-9)


def test_entropy_of_two_rates():
    def term(x):
        density = (0.2 * mp.exp(-x) + 0.8 * 300 * mp.exp(-300 * x)) / 2
        return -2 * density * mp.log(density)

    with mp.workdps(20):
        expected = float(mp.quad(term, [0, 0.01, 0.02, 0.04, 0.1, 1, 10, 60]))
    assert r2.Entropy()(r2.R2DP(r2.TwoPoint(1.0, 300.0, 0.2))) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "metric", [r2.Entropy(), r2.ErrorBound(0.9), r2.ExpectedLoss(lambda x: jnp.log1p(x * x))]
)
@pytest.mark.slow
def test_second_derivatives(metric, x64):
    function = jax.jit(lambda law: metric(r2.R2DP(law)))
    check_grads(function, (r2.TwoPoint(0.7, 6.0, 0.3),), order=2, eps=1e-5)


def test_error_bound_inverts_usefulness():
    mechanism, confidence = r2.R2DP(r2.Uniform(0.5, 9.0)), np.array([1e-6, 0.5, 0.999999])
    bound = r2.ErrorBound(confidence)(mechanism)
    np.testing.assert_allclose(r2.Usefulness(bound)(mechanism), confidence, rtol=1e-12)
