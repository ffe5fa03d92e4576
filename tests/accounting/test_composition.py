"""Many uses, different mechanisms together, and the hand-over to dp_accounting."""

import jax
import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution as theirs
from scipy import stats

import r2dpjax as r2
from tests import oracle

SMALL = r2.R2DP(r2.TwoPoint(0.005, 0.011, 0.3))  # ε = 0.01


def binomial_delta(each, uses, epsilon):
    """Return the exact δ of repeated binary randomized response."""
    truths = np.arange(uses + 1)
    gain = -np.expm1(np.minimum(epsilon - each * (2 * truths - uses), 0))
    return stats.binom.pmf(truths, uses, 1 / (1 + np.exp(-each))) @ gain


@pytest.mark.parametrize(
    "mechanism",
    [
        SMALL,
        r2.R2DP(r2.TwoPoint(1.116, 48.585, 0.043)),
        r2.R2DP(r2.TwoPoint(1e-40, 3.0, 0.999)),
        r2.R2DPGaussian(r2.TwoPoint(0.1, 3.0, 0.01)),
        r2.Laplace(0.7),
        r2.Gaussian(2.0),
        r2.Staircase(2.0),
        r2.RandomizedResponse(1.0, 5),
    ],
    ids=oracle.name,
)
@pytest.mark.never_below
@pytest.mark.slow
def test_a_pld_is_close_to_the_exact_delta_and_never_below(mechanism):
    epsilons = np.linspace(0, 1, 24) * min(r2.epsilon(mechanism), 30.0)
    exact, found = r2.delta(mechanism, epsilons), r2.pld(mechanism).get_delta_for_epsilon
    found = np.array([found(float(x)) for x in epsilons])
    assert (found >= exact * (1 - 1e-7) - 1e-299).all()  # `exact` is rounded up itself
    np.testing.assert_allclose(found, exact, atol=3e-5)


def test_a_pld_composes_with_dp_accountings_own():
    gaussian = theirs.from_gaussian_mechanism(4.0)
    reference = theirs.from_laplace_mechanism(10.0).self_compose(20).compose(gaussian)
    expected = pytest.approx(reference.get_epsilon_for_delta(1e-6), rel=2e-5)
    point = r2.R2DP(r2.TwoPoint(0.1, 0.1, 0.5))
    assert r2.pld(point).self_compose(20).compose(gaussian).get_epsilon_for_delta(1e-6) == expected
    ours = r2.pld(r2.Laplace(0.1)).self_compose(20)
    assert gaussian.compose(ours).get_epsilon_for_delta(1e-6) == expected
    assert r2.epsilon([r2.Laplace(0.1), r2.Gaussian(4.0)], 1e-6, [20, 1]) == expected


@pytest.mark.parametrize(("each", "uses"), [(0.01, 10_000), (2.0, 7), (0.3, 200)])
@pytest.mark.parametrize("delta", [0.3, 1e-6, 1e-18, 1e-100])
@pytest.mark.never_below
def test_composition_against_the_binomial_law(each, uses, delta):
    mechanism = r2.RandomizedResponse(each)
    best, renyi = (r2.epsilon(mechanism, delta, uses, method) for method in ("best", "renyi"))
    assert best <= renyi <= each * uses
    assert binomial_delta(each, uses, best) <= delta < binomial_delta(each, uses, best - 1e-4)
    true = binomial_delta(each, uses, 0.9 * best)
    assert true <= r2.delta(mechanism, 0.9 * best, uses) <= true * (1 + 1e-4)
    assert r2.delta(mechanism, renyi, uses, "renyi") <= delta * (1 + 1e-9)


@pytest.mark.never_below
def test_gaussian_noise_composes_exactly():
    deltas, noises = np.array([1e-3, 1e-18, 1e-30]), [r2.Gaussian(100.0), r2.Gaussian(2.0)]
    exact = r2.epsilon(r2.Gaussian(1.0, 2**0.5), deltas)
    np.testing.assert_allclose(r2.epsilon(noises, deltas, [10_000, 4]), exact, rtol=1e-10)
    convolved = r2.epsilon(noises, deltas, [10_000, 4], "pld")
    assert (convolved >= exact).all()
    np.testing.assert_allclose(convolved, exact, rtol=1e-4)


def test_the_order_is_the_best_one():
    t, mechanism = np.geomspace(1e-2, 1e3, 5000), r2.Laplace(0.1)
    bounds = 300 * r2.rdp(mechanism, 1 + t) - np.log1p(1 / t) - np.log(1e-7 * (1 + t)) / t
    assert bounds.min() - 1e-4 < r2.epsilon(mechanism, 1e-7, 300, "renyi") <= bounds.min()


@pytest.mark.slow
def test_inputs_that_have_broken_other_accountants():
    pure, mean = r2.epsilon(SMALL), r2.rdp(SMALL, 1.0)
    falling = [r2.epsilon(SMALL, x, 10_000) for x in (0, 1e-30, 1e-18, 1e-17, 1e-12, 1e-6, 0.999)]
    assert falling[0] == 10_000 * pure
    assert (np.diff(falling) < 0).all()
    assert falling[-1] == 0
    # By the central limit theorem, with a loss whose variance is close to twice its mean.
    normal = 1e9 * mean + stats.norm.isf(1e-6) * np.sqrt(2e9 * mean)
    assert r2.epsilon(SMALL, 1e-6, 10**9) == pytest.approx(normal * 1.002, rel=0.002)


@pytest.mark.parametrize("method", ["best", "basic", "renyi", "pld"])
def test_no_uses_cost_nothing(method):
    for mechanism in (r2.Laplace(1.0), r2.Gaussian(1.0), []):
        assert r2.epsilon(mechanism, 1e-6, 0, method) == r2.epsilon(mechanism, 0, 0, method) == 0
        assert r2.delta(mechanism, 0.0, 0, method) == 0


def test_a_list_is_the_same_as_a_count():
    one, other = r2.Laplace(0.2), r2.Staircase(0.5)
    for method in ("basic", "renyi", "pld"):
        listed = r2.epsilon([one, other, one, one], 1e-5, 10, method)
        assert listed == pytest.approx(r2.epsilon([one, other], 1e-5, [30, 10], method), rel=1e-9)


def test_a_batch_is_composed_element_by_element():
    def build(weights):
        return r2.R2DP(r2.LinearCombination(weights, [r2.PointMass(0.1), r2.PointMass(0.2)]))

    found = r2.epsilon(build([[1.0, 2.0], 0.5]), 1e-5, [[3], [40]], "pld")
    expected = [[r2.epsilon(r2.Laplace(x), 1e-5, k, "pld") for x in (0.2, 0.3)] for k in (3, 40)]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_refusals(x64):
    mechanism = r2.Laplace(1.0)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(r2.pld)(mechanism)
    for arguments, message in [
        ((mechanism, 1e-6, -1), "compositions must be in"),
        (([mechanism], 1e-6, [1, 2]), "one for each"),
        ((mechanism, 1e-6, 2, "rdp"), "method must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            r2.epsilon(*arguments)
    with pytest.raises(ValueError, match="larger discretization"):
        r2.pld(mechanism, 1e-9)
    with pytest.raises(ValueError, match="loop over a batch"):
        r2.pld(r2.Laplace([1.0, 2.0]))


def test_a_negative_traced_sigma_is_not_squared_away(x64):
    found = jax.jit(lambda sigma: r2.delta(r2.Gaussian(sigma), 1.0, 5))(np.array([2.0, -2.0]))
    assert np.isnan(found).tolist() == [False, True]


@pytest.mark.never_below
@pytest.mark.parametrize("delta", [1e-9, 1e-12, 1e-16])
def test_a_pld_composed_by_dp_accountings_methods_is_never_below(delta):
    steps = r2.pld(r2.RandomizedResponse(0.01)).self_compose(10_000)
    found = steps.get_epsilon_for_delta(delta)
    assert binomial_delta(0.01, 10_000, found) <= delta < binomial_delta(0.01, 10_000, found - 1e-3)
    half = r2.pld(r2.Gaussian(100.0)).self_compose(5000)
    assert half.compose(half).get_epsilon_for_delta(delta) >= r2.epsilon(r2.Gaussian(1.0), delta)


@pytest.mark.never_below
def test_a_distribution_reaches_the_smallest_delta():
    deltas = np.array([1e-61, 1e-200, 1e-299])
    exact, found = (r2.epsilon(r2.Gaussian(1.0), deltas, 3, x) for x in ("best", "pld"))
    assert ((exact <= found) & (found < exact * 1.0001)).all()
    assert 1e-200 <= r2.delta(r2.Gaussian(1.0), exact[1] - 1e-6, 3, "pld") < 1.1e-200


@pytest.mark.slow
def test_the_default_is_never_above_the_renyi_route():
    low, gap, uses, delta = np.exp(
        np.random.default_rng(0).uniform([-9, 0, 0.7, -40], [1, 6, 18, -1], (60, 4)).T
    )
    noise, uses = r2.R2DP(r2.TwoPoint(low, low * gap, 0.2)), uses.round()
    best, renyi = (r2.epsilon(noise, delta, uses, method) for method in ("best", "renyi"))
    assert (best <= renyi * (1 + 1e-9)).all()
    assert (best < 0.99 * renyi).sum() > 10
