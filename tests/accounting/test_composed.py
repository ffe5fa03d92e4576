"""Several steps as one mechanism, schedules, and steps that are known by their zCDP."""

import math

import numpy as np
import pytest
from scipy import optimize

import r2dpjax as r2
from tests.accounting import sums
from tests.mechanisms.own import Lopsided


def sampled(sigma, q=0.01):
    return r2.Subsampled(r2.Gaussian(sigma), q)


@pytest.mark.slow
def test_it_costs_what_the_list_does():
    steps, counts = [r2.Laplace(0.1), sampled(1.0), r2.ApproximateDP(0.1, 1e-9)], [2, 30, 1]
    both = r2.Composed(steps, counts)
    for delta, method in [(1e-8, "basic"), (1e-6, "renyi"), (1e-6, "best")]:
        listed = r2.epsilon(steps, delta, 3 * np.array(counts), method)
        assert r2.epsilon(both, delta, 3, method) == pytest.approx(listed, rel=1e-9)
    assert r2.epsilon(r2.Composed([both, both]), 1e-6) == pytest.approx(r2.epsilon(both, 1e-6, 2))
    assert r2.rdp(r2.Composed(steps[:2], counts[:2]), 3.0) == pytest.approx(
        2 * r2.rdp(steps[0], 3.0) + 30 * r2.rdp(steps[1], 3.0)
    )


def test_gaussian_steps_are_one_gaussian():
    for both in (
        r2.Composed(r2.Gaussian([3.0, 4.0])),
        r2.Composed([r2.Gaussian(3), r2.Gaussian(4)]),
    ):
        assert r2.zcdp(both) == pytest.approx(r2.zcdp(r2.Gaussian(2.4)), rel=1e-12)
        shared, same = r2.FixedBatches(both, 1, 50), r2.FixedBatches(r2.Gaussian(2.4), 1, 50)
        assert r2.epsilon(shared, 1e-6) == pytest.approx(r2.epsilon(same, 1e-6))


@pytest.mark.slow
def test_queries_that_share_a_sample_against_every_outcome():
    leak, q = Lopsided(np.float64(2**-6)), 0.3
    p, other = (np.asarray(x, float) for x in leak.tables())
    response = np.array([math.e, 1]) / (1 + math.e)
    p, other = (
        np.einsum("i,j,k,l", x, y, y, y).ravel()
        for x, y in [(p, response), (other, response[::-1])]
    )
    step = r2.Subsampled(r2.Composed([leak, r2.RandomizedResponse(1.0)], [1, 3]), q)
    for uses, epsilon in [(1, 0.4), (2, 1.0), (3, 2.5)]:
        true = sums.few_uses_delta((1 - q) * other + q * p, other, uses, epsilon)
        assert true <= r2.delta(step, epsilon, uses) <= true * 1.002
    lower, upper = r2.epsilon_bounds(step, true, 3)
    assert 2.5 * 0.99 <= lower <= 2.5 <= upper


@pytest.mark.slow
def test_sampled_pure_steps_keep_their_largest_loss_at_high_orders():
    step, largest = r2.Subsampled(r2.Composed([r2.Laplace(0.1)], 200), 0.5), 20.0
    assert r2.epsilon(step) == pytest.approx(math.log((1 + math.exp(largest)) / 2))
    # One outcome alone: the record is sampled, and each of the 200 losses is at its largest.
    least = math.log(0.5) + largest + 201 * math.log(0.5) / 999
    assert least <= r2.rdp(step, 1000.0) <= r2.epsilon(step)


@pytest.mark.slow
def test_a_short_schedule_is_its_list_and_other_axes_are_a_batch():
    sigmas, counts = np.array([[2.0, 1.5, 1.0], [1.0, 1.0, 3.0]]), [10, 0, 30]
    schedule = r2.Composed(sampled(sigmas, [0.01, 0.5, 0.02]), counts)
    assert schedule.batch_shape == (2,)
    for found, row in zip(r2.epsilon(schedule, 1e-6), sigmas, strict=True):
        steps = [sampled(row[0]), sampled(row[2], 0.02)]
        assert found == pytest.approx(r2.epsilon(steps, 1e-6, [10, 30]), rel=1e-6)
    stairs = r2.Staircase(np.array([0.1, 0.2]), r2.VectorSensitivity(l0=[2, 3], linf=1.0))
    steps = [r2.Staircase(x, r2.VectorSensitivity(n, 1.0)) for x, n in [(0.1, 2), (0.2, 3)]]
    assert r2.epsilon(r2.Composed(stairs), 1e-3, 9) == pytest.approx(r2.epsilon(steps, 1e-3, 9))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "last", "q", "repeats"), [(2.0, 0.8, 0.01, 10), (0.5, 0.7, 1e-3, 1), (20, 5, 0.2, 50)]
)
def test_a_long_schedule_is_close_to_its_phases(first, last, q, repeats):
    phases = np.linspace(first, last, 4)
    shuffled = np.random.default_rng(0).permutation(np.repeat(phases, 25))
    least, most = r2.epsilon_bounds([sampled(x, q) for x in phases], 1e-6, 25 * repeats)
    schedule = r2.Composed(sampled(shuffled, q), repeats)
    lower, upper = r2.epsilon_bounds(schedule, 1e-6)
    assert most * (1 - 1e-4) <= upper <= most * 1.002
    assert least * 0.992 <= lower <= most
    assert r2.delta(schedule, upper) == pytest.approx(1e-6, rel=0.03)
    true = sum(25 * repeats * r2.rdp(sampled(x, q), 2.5) for x in phases)
    assert r2.rdp(schedule, 2.5) == pytest.approx(true, rel=1e-9)


def test_calibration_scales_each_schedule_of_a_batch():
    schedule = r2.Composed(r2.Laplace(np.array([1.0, 3.0])), [2, 1])
    found = r2.calibrate(schedule, [1.0, 10.0])
    np.testing.assert_allclose(found.mechanisms.epsilon, [[0.2, 0.6], [2.0, 6.0]], rtol=1e-8)


def converted(rho, delta):
    """Return ε by the conversion of Canonne, Kamath and Steinke."""

    def at(log_t):
        order = 1 + math.exp(log_t)
        return rho * order + math.log1p(-1 / order) - math.log(delta * order) / (order - 1)

    return optimize.minimize_scalar(at, bounds=(-10, 15), options={"xatol": 1e-9}).fun


@pytest.mark.parametrize("rho", [1e-6, 0.02, 2.56, 300.0])
def test_zcdp_converts_as_published(rho):
    true = converted(rho, 1e-10)
    for found in (r2.epsilon(r2.ZCDP(rho), 1e-10), r2.epsilon(r2.ZCDP(rho / 8), 1e-10, 8)):
        assert true * (1 - 1e-12) <= found <= true * (1 + 1e-7)
    assert r2.epsilon(r2.ZCDP(rho / 2), 1e-10, 2, "pld") == pytest.approx(true, rel=1e-3)
    assert r2.calibrate(r2.ZCDP(1.0), true, 1e-10).rho == pytest.approx(rho, rel=1e-6)
    assert r2.epsilon(r2.ZCDP(rho, xi=0.5), 1e-10) == pytest.approx(true + 0.5)
    assert (r2.zcdp(r2.ZCDP(rho)), r2.rdp(r2.ZCDP(rho), 3)) == pytest.approx((rho, 3 * rho))


@pytest.mark.parametrize("other", [r2.Gaussian(2.0), r2.RandomizedResponse(0.2), r2.Laplace(3.0)])
def test_zcdp_covers_what_has_that_guarantee(other):
    step, epsilons = r2.ZCDP(r2.zcdp(other)), np.array([0.0, 0.05, 0.19, 1.0, 2.9])
    assert np.all(r2.delta(step, epsilons) >= r2.delta(other, epsilons))
    sampled_steps = (r2.Subsampled(x, 0.1) for x in (step, other))
    generic, particular = (r2.epsilon(x, 1e-6, 100) for x in sampled_steps)
    assert particular < generic < 2.5 * particular


def test_no_rho_costs_nothing():
    assert r2.epsilon(r2.ZCDP(0.0), 0.0, 5) == r2.epsilon(r2.ZCDP(0.0), 1e-9) == 0
    assert r2.epsilon([r2.ZCDP(0.0), r2.Gaussian(2.0)], 1e-6) == pytest.approx(
        r2.epsilon(r2.Gaussian(2.0), 1e-6), rel=1e-4
    )


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: r2.Composed([]), ValueError, "1 to 100,000"),
        (lambda: r2.Composed([1.0]), TypeError, "list of mechanisms"),
        (lambda: r2.Composed(np.ones(3)), TypeError, "list of mechanisms"),
        (lambda: r2.Composed(r2.Gaussian([1.0, 2.0]), [1, 2, 3]), ValueError, "each of the 2"),
        (lambda: r2.Composed([r2.Gaussian(1.0)], 1.5), ValueError, "whole"),
        (lambda: r2.Composed([r2.Gaussian(1.0)], -1), ValueError, "compositions"),
        (lambda: r2.release(r2.Composed([r2.Laplace(1.0)]), 1.0), TypeError, "accounting only"),
        (lambda: r2.release(r2.ZCDP(1.0), 1.0), TypeError, "no noise"),
        (lambda: r2.ZCDP(-1.0), ValueError, "rho"),
    ],
)
def test_bad_arguments(build, error, message):
    with pytest.raises(error, match=message):
        build()
