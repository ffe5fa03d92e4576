"""Lower bounds on ε, against exact values."""

import math

import numpy as np
import pytest
from scipy import stats

import r2dpjax as r2
from tests import oracle
from tests.accounting import sums
from tests.mechanisms.own import Logistic
from tests.mechanisms.test_contract import BUILT_IN, is_exact, outputs


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", list(filter(is_exact, BUILT_IN)), ids=oracle.name)
def test_every_mechanism_against_its_own_outputs(mechanism):
    p, q = outputs(mechanism)
    epsilon = 1.3
    delta = sums.few_uses_delta(p, q, 2, epsilon)
    lower, upper = r2.epsilon_bounds(mechanism, delta, 2)
    assert epsilon * 0.995 <= lower <= epsilon <= upper


@pytest.mark.parametrize(("uses", "delta"), [(1, 1e-5), (1000, 0.3), (10**6, 1e-12), (7, 1e-60)])
def test_gaussian_noise(uses, delta):
    lower, upper = r2.epsilon_bounds(r2.Gaussian(30.0), delta, uses)
    assert upper * 0.999 <= lower < upper * (1 - 1e-9)  # the upper one is exact


@pytest.mark.slow
@pytest.mark.parametrize(("uses", "epsilon"), [(3, 1.49), (40, 6.2), (3000, 480.0)])
def test_randomized_response_against_the_binomial_law(uses, epsilon):
    truths = np.arange(uses + 1)
    gain = -np.expm1(np.minimum(epsilon - 0.5 * (2 * truths - uses), 0))
    delta = stats.binom.pmf(truths, uses, 1 / (1 + math.exp(-0.5))) @ gain
    lower, upper = r2.epsilon_bounds(r2.RandomizedResponse(0.5), delta, uses)
    assert epsilon * 0.999 <= lower <= epsilon <= upper


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sigma", "q", "steps", "delta"),
    [(0.5, 1e-5, 10**4, 1e-10), (0.6, 1e-3, 3, 1e-8), (20.0, 1e-4, 10**6, 1e-5)],
)
def test_rare_large_losses_and_tiny_ones(sigma, q, steps, delta):
    lower, upper = r2.epsilon_bounds(r2.Subsampled(r2.Gaussian(sigma), q), delta, steps)
    true = sums.epsilon(sums.gaussian_outputs(sigma), q, steps, delta, upper)
    assert true * 0.99 <= lower <= true


def test_a_replaced_record_that_is_hardly_ever_drawn():
    step = r2.Subsampled(r2.Gaussian(0.2), 1e-7, "replace")
    lower, upper = r2.epsilon_bounds(step, 1e-9, 50)
    assert 0.99 * upper <= lower <= r2.epsilon(step, 1e-9 / 50) * 1.001  # one step decides


@pytest.mark.parametrize("dimension", [2, 7, 1000])
def test_euclidean_noise_whose_one_use_is_exact(dimension):
    noise = r2.KNorm(3.0, r2.L2Sensitivity(1.0), dimension)
    lower, upper = r2.epsilon_bounds(noise, 1e-3)
    assert 0.998 * upper <= lower < upper * (1 - 1e-8)


@pytest.mark.slow
def test_the_ends():
    bounds = r2.epsilon_bounds
    assert bounds(r2.Laplace(0.5), 0.0, 4) == pytest.approx((2.0, 2.0), rel=1e-5)
    assert bounds(r2.Laplace(0.5), 1.0, 4) == bounds(r2.Laplace(0.5), 1e-6, 0) == (0, 0)
    assert bounds([], 1e-6) == (0, 0)
    assert bounds(r2.Subsampled(r2.Gaussian(1.0), 0.1), 0.0) == (math.inf, math.inf)
    assert bounds(r2.TruncatedLaplace(1.0, 1e-3), 1e-3, 2) == (math.inf, math.inf)


@pytest.mark.slow
def test_arrays_broadcast_and_a_vector_takes_its_fullest_change():
    noise = r2.Laplace(np.array([[1.0], [2.0]]), r2.VectorSensitivity(l0=5, linf=1.0, l1=2.5))
    lower, upper = r2.epsilon_bounds(noise, [1e-3, 1e-6], 10)
    assert lower.shape == upper.shape == (2, 2)
    assert np.all((0.999 * upper <= lower) & (lower < upper))


@pytest.mark.parametrize(
    "mechanism",
    [
        r2.ZCDP(0.1),
        r2.Subsampled(r2.R2DPExponential(r2.PointMass(1.0)), 0.1),
        Logistic(np.float64(1)),
    ],
    ids=oracle.name,
)
@pytest.mark.slow
def test_a_guarantee_alone_has_no_lower_bound(mechanism):
    with pytest.raises(TypeError, match="upper bound"):
        r2.epsilon_bounds(mechanism, 1e-6)
