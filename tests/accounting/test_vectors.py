"""No way to spread a change over entries costs more than what is reported."""

import dataclasses
import functools

import numpy as np
import pytest

import r2dpjax as r2
from r2dpjax.runtime.batches import member
from tests import oracle

LAW = r2.TwoPoint(0.5, 12.0, 0.2)


def splits(l0, linf, l1):
    """Return allowed changes as counts of equal shifts, and one more shift for what is left."""
    counts = np.array([1, 2, 3, 4, 6, 9, 14, 30, 100, 1000, 10**6, 10**8])
    counts = np.minimum(np.repeat(counts, 2), l0)
    shifts = np.minimum(l1 / (counts + np.tile([0, 0.5], 12) * (counts < l0)), linf)
    return counts, shifts, np.clip((l1 - counts * shifts) * (counts < l0), 1e-30, linf)


@pytest.mark.parametrize("kind", [r2.R2DP, r2.R2DPGaussian])
@pytest.mark.never_below
@pytest.mark.slow
def test_rdp_covers_every_split_and_is_close_to_the_worst(kind):
    cases = [(3, 1, 3), (9, 1, 1), (4, 0.3, 1), (1e9, 1, 1), (np.inf, 0.5, 2), (1, 1, 5)]
    l0, linf, l1 = np.array(cases, float).T
    reported = r2.rdp(kind(LAW, r2.VectorSensitivity(l0, linf, l1)), 3.0)
    for value, case in zip(reported, cases, strict=True):
        if kind is r2.R2DPGaussian and case[0] == np.inf:
            assert value == np.inf
            continue
        counts, shifts, rests = splits(*case)
        worst = (counts * r2.rdp(kind(LAW, shifts), 3.0) + r2.rdp(kind(LAW, rests), 3.0)).max()
        assert worst * (1 - 1e-10) <= value <= 1.25 * worst, case


def test_laplace_and_gaussian_noise_pay_for_the_fullest_split():
    sensitivity = r2.VectorSensitivity(linf=1.0, l1=2.5)
    expected = r2.rdp(r2.Laplace([1.0, 1.0, 0.5]), 4.0).sum()
    assert r2.rdp(r2.Laplace(2.5, sensitivity), 4.0) == pytest.approx(expected, rel=1e-12)
    vector, scalar = r2.Gaussian(2.0, sensitivity), r2.Gaussian(2.0, 1.5)
    for function, argument in [(r2.rdp, 3.0), (r2.delta, 1.0), (r2.tradeoff, 0.1)]:
        assert function(vector, argument) == pytest.approx(function(scalar, argument), rel=1e-12)


def test_a_staircase_pays_more_than_its_share():
    mechanism = r2.Staircase(4.0, r2.VectorSensitivity(l0=4, linf=1.0, l1=1.0), step=0.25)
    x = np.arange(-50, 50, 0.25) + 0.125
    p, q = (np.exp(mechanism.log_prob(x - shift)) / 4 for shift in (0, 0.25))
    even = 4 * np.log((p * p / q).sum())
    assert r2.rdp(mechanism, 2.0) == pytest.approx(even, rel=1e-11)
    assert even > r2.rdp(r2.Staircase(1.0, step=0.25), 2.0)


@pytest.mark.parametrize(
    "mechanism",
    [
        r2.R2DP(LAW, r2.VectorSensitivity(linf=0.6, l1=1.0)),
        r2.R2DPGaussian(LAW, r2.VectorSensitivity(l0=5, linf=0.6, l1=1.0)),
    ],
    ids=oracle.name,
)
@pytest.mark.slow
def test_a_pld_covers_every_split(mechanism):
    reported = r2.delta(mechanism, 3.0, method="pld")
    assert r2.pld(mechanism, 1e-3).get_delta_for_epsilon(3.0) == pytest.approx(reported, rel=1e-3)
    for shifts, counts in [([0.6, 0.4], [1, 1]), ([0.2], [5]), ([0.6, 0.1], [1, 4])]:
        entries = [dataclasses.replace(mechanism, sensitivity=shift) for shift in shifts]
        assert r2.delta(entries, 3.0, counts, "pld") <= reported


def test_a_box_is_a_composition():
    vector, entry = r2.Laplace(1.5, r2.VectorSensitivity(l0=3, linf=2.0)), r2.Laplace(0.5, 2.0)
    assert r2.epsilon(vector, 1e-2, 2) == pytest.approx(r2.epsilon(entry, 1e-2, 6), rel=1e-9)
    assert r2.delta(vector, 0.5) == pytest.approx(r2.delta(entry, 0.5, 3), rel=1e-9)


def test_the_tradeoff_of_a_vector():
    alpha, epsilon = np.linspace(0, 1, 11)[:, None], np.array([0.5, 2.0])
    found = r2.tradeoff(r2.Laplace(epsilon, r2.VectorSensitivity(l1=1.0)), alpha)
    exact = r2.tradeoff(r2.Laplace(epsilon), alpha)
    assert (found <= exact).all()
    np.testing.assert_allclose(found, exact, atol=1e-4)


def test_gaussian_mixtures_need_a_bound_on_l0():
    with pytest.raises(ValueError, match="l0"):
        r2.pld(r2.R2DPGaussian(LAW, r2.VectorSensitivity(l1=1.0)))


@pytest.mark.never_below
@pytest.mark.parametrize(
    ("vector", "entries"),
    [
        (r2.Laplace(1.0, r2.VectorSensitivity(linf=1.0, l1=2.5)), r2.Laplace([0.4, 0.4, 0.2])),
        (r2.Laplace(1.0, r2.VectorSensitivity(4, 1.0, 2.5)), r2.Laplace([0.25] * 4)),
        (r2.R2DP(LAW, r2.VectorSensitivity(3, 0.6, 1.0)), r2.R2DP(LAW, np.full(3, 1 / 3))),
    ],
    ids=oracle.name,
)
def test_a_pld_keeps_within_the_pure_epsilon(vector, entries):
    found, pure = r2.pld(vector), r2.epsilon(vector)
    split = [member(entries, entries.batch_shape, (i,)) for i in range(entries.batch_shape[0])]
    assert pure <= found.get_epsilon_for_delta(0.0) <= pure + 2e-4
    one_split = functools.reduce(lambda a, b: a.compose(b), map(r2.pld, split))
    for uses in (1, 3):
        both = found.self_compose(uses), one_split.self_compose(uses)
        for epsilon in np.array([0.0, 0.5, 0.95]) * uses * pure:
            delta, of_split = (x.get_delta_for_epsilon(epsilon) for x in both)
            assert of_split <= delta * (1 + 1e-6)
            assert delta <= r2.delta(r2.RandomizedResponse(pure + 2e-4), epsilon, uses, "pld")
