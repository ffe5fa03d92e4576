"""The least noise for a target, and zCDP."""

import jax
import mpmath
import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution as theirs

import r2dpjax as r2
from tests import oracle
from tests.mechanisms.own import Lopsided
from tests.mechanisms.test_contract import BUILT_IN


def gaussian_delta(sigma, epsilon):
    with mpmath.workdps(40):
        half, centre = 1 / (2 * mpmath.mpf(sigma)), mpmath.mpf(epsilon) * sigma
        return mpmath.ncdf(half - centre) - mpmath.exp(epsilon) * mpmath.ncdf(-half - centre)


@pytest.mark.never_below
def test_a_gaussians_sigma_against_mpmath():
    epsilon, delta = np.array([[1e-3], [1.0], [30.0]]), np.array([1e-15, 1e-5, 0.1])
    found = r2.calibrate(r2.Gaussian(1e6, 3.0), epsilon, delta)
    assert (found.sensitivity, found.batch_shape) == (3.0, (3, 3))
    for sigma, *target in np.broadcast(found.sigma / 3, epsilon, delta):
        assert gaussian_delta(sigma, target[0]) <= target[1]
        assert gaussian_delta(sigma * (1 - 1e-8), target[0]) > target[1]


@pytest.mark.never_below
def test_closed_forms():
    assert 0.25 - 1e-9 < r2.calibrate(r2.Laplace(9.0), 1.0, compositions=4).epsilon <= 0.25
    assert 4 <= r2.calibrate(r2.Gaussian(1.0), rho=0.25, compositions=8).sigma < 4 + 1e-8
    assert 2 <= r2.calibrate(r2.Gaussian(1.0), 0.5, order=4.0).sigma < 2 + 1e-8
    clipped = r2.calibrate(r2.Gaussian(1.0, r2.L2Sensitivity(3.0)), rho=0.5)
    assert 3 <= clipped.sigma < 3 + 1e-8
    sampled = r2.calibrate(r2.Subsampled(r2.Laplace(1.0), 0.01), 0.1)
    assert sampled.mechanism.epsilon == pytest.approx(np.log1p(np.expm1(0.1) / 0.01), rel=1e-8)


@pytest.mark.never_below
def test_dp_sgd_is_confirmed_by_dp_accounting():
    found = r2.calibrate(r2.Subsampled(r2.Gaussian(1.0), 0.02), 3.0, 1e-6, 2000)
    assert found.probability == 0.02
    assert 3.0 * (1 - 3e-7) < r2.epsilon(found, 1e-6, 2000) <= 3.0
    step = theirs.from_gaussian_mechanism(float(found.mechanism.sigma), sampling_prob=0.02)
    assert step.self_compose(2000).get_epsilon_for_delta(1e-6) == pytest.approx(3.0, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", BUILT_IN, ids=oracle.name)
def test_every_mechanism_spends_its_target(mechanism):
    for uses in (1, 3):
        found = r2.calibrate(mechanism, 2.0, 0.05, uses)
        assert type(found) is type(mechanism)
        assert 2.0 * (1 - 3e-7) < r2.epsilon(found, 0.05, uses) <= 2.0


def test_a_list_is_scaled_by_one_factor():
    first, second = r2.calibrate((r2.Gaussian(1.0), r2.Gaussian(2.0)), rho=1.0, compositions=[1, 4])
    np.testing.assert_allclose([first.sigma, second.sigma], [1, 2], rtol=1e-8)


@pytest.mark.slow
def test_a_list_with_one_real_count_meets_its_target():
    found = r2.calibrate([r2.Laplace(1.0), r2.Laplace(2.0)], 3.0, 1e-3, 2.5)
    assert 3.0 * (1 - 3e-7) < r2.epsilon(found, 1e-3, 2.5) <= 3.0


def test_gradients_of_one_use(x64):
    def sigma(epsilon, delta):
        return r2.calibrate(r2.Gaussian(1.0), epsilon, delta).sigma

    function = jax.jit(jax.vmap(jax.value_and_grad(sigma, (0, 1))))
    values, slopes = function(np.array([1.0, -1.0, 1.0]), np.array([1e-5, 1e-5, 0.0]))
    assert np.isnan(values).tolist() == [False, True, True]
    expected = [
        (sigma(1.0001, 1e-5) - sigma(0.9999, 1e-5)) / 2e-4,
        (sigma(1.0, 1.001e-5) - sigma(1.0, 0.999e-5)) / 2e-8,
    ]
    np.testing.assert_allclose(np.array(slopes)[:, 0], expected, rtol=1e-4)


@pytest.mark.slow
def test_gradients_of_dp_sgd(x64):
    def sigma(x):
        step = r2.Subsampled(r2.Gaussian(x[4]), x[0])
        return r2.calibrate(step, x[1], x[2], x[3]).mechanism.sigma

    point = np.array([0.01, 2.0, 1e-5, 1000.0, 5.0])
    value, slopes = jax.jit(jax.value_and_grad(sigma))(point)
    assert value == pytest.approx(float(sigma(point)), rel=1e-6)
    expected = [(sigma(point + h) - sigma(point - h)) / 0.02 for h in np.diag(0.01 * point)]
    np.testing.assert_allclose(slopes * point, expected, rtol=2e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("mechanism", "target", "message"),
    [
        (r2.Gaussian(1.0), {"epsilon": 1.0}, "no amount of Gaussian"),
        (r2.Gaussian(1.0), {"epsilon": 1.0, "delta": [1e-5, 0.0]}, r"at index \[1\]"),
        (r2.Laplace(1.0), {"epsilon": 1.0, "compositions": 0}, "any amount of Laplace"),
        (r2.Laplace(1.0), {}, "epsilon or as rho"),
        (r2.Laplace(1.0), {"epsilon": 1.0, "rho": 1.0}, "not both"),
        (r2.Laplace(1.0), {"rho": 1.0, "delta": 0.1}, "no delta"),
        (r2.Laplace(1.0), {"epsilon": 1.0, "delta": 0.1, "order": 2.0}, "not both"),
        (r2.Laplace(1.0), {"epsilon": 0.0}, "epsilon"),
        (r2.Laplace(1.0), {"epsilon": 1.0, "delta": 1.0}, "delta"),
        ([], {"epsilon": 1.0}, "empty"),
    ],
    ids=range(10),
)
def test_refusals(mechanism, target, message):
    with pytest.raises(ValueError, match=message):
        r2.calibrate(mechanism, **target)


def test_a_mechanism_with_no_amount_of_noise_is_refused():
    with pytest.raises(TypeError, match="with_less_noise"):
        r2.calibrate(Lopsided(np.float64(2**-6)), 1.0, 0.1)


@pytest.mark.never_below
@pytest.mark.slow
def test_zcdp_in_closed_form():
    epsilon = np.array([1e-4, 0.3, 2.0, 30.0])
    # For these two the supremum is at order 1, where Rényi DP is the Kullback-Leibler divergence.
    for mechanism, true in [
        (r2.Laplace(epsilon), epsilon + np.expm1(-epsilon)),
        (r2.RandomizedResponse(epsilon), epsilon * np.tanh(epsilon / 2)),
        (r2.Gaussian(1 / epsilon), epsilon**2 / 2),
        (r2.Subsampled(r2.Gaussian(1 / epsilon), 0.01), epsilon**2 / 2),
    ]:
        assert (r2.zcdp(mechanism) >= true).all()
        np.testing.assert_allclose(r2.zcdp(mechanism), true, rtol=2e-4)
    leaky = r2.TruncatedLaplace(1.0, 1e-6), r2.R2DPGaussian(r2.Gamma(2.0, 1.0))
    assert [r2.zcdp(mechanism) for mechanism in leaky] == [np.inf, np.inf]


@pytest.mark.never_below
@pytest.mark.slow
@pytest.mark.parametrize(
    "mechanism",
    [
        r2.R2DP(r2.TwoPoint(0.01, 5.0, 0.9999)),
        r2.Laplace(1.0, r2.VectorSensitivity(l0=2, linf=1.0)),
        r2.RandomizedResponse(1.0, 1000),
        r2.Subsampled(r2.Laplace(2.0), 0.01),
        r2.Staircase(3.0),
    ],
    ids=oracle.name,
)
def test_zcdp_is_the_supremum_over_the_orders(mechanism):
    orders = 1 + np.append(0, np.geomspace(1e-3, 1e4, 1500))
    largest = (r2.rdp(mechanism, orders) / orders).max()
    assert largest * (1 - 1e-9) <= r2.zcdp(mechanism) <= largest * (1 + 3e-4)


@pytest.mark.slow
def test_the_gradient_of_zcdp(x64):
    def rho(epsilon):
        return r2.zcdp(r2.RandomizedResponse(epsilon, 1000))

    np.testing.assert_allclose(jax.grad(rho)(1.0), (rho(1.01) - rho(0.99)) / 0.02, rtol=5e-3)
