"""The exact samplers of joint noise: their law, their rounding, and an audit that can fail."""

import functools
import itertools
from fractions import Fraction

import numpy as np
import pytest
from scipy import special

import r2dpjax as r2
from r2dpjax.exact import computable, joint, standard
from r2dpjax.secure.plan import plan
from tests.mechanisms.test_joint import BALL, KINDS, NORMS, assert_radius_and_direction, ball
from tests.secure.audit import assert_follows, assert_frequencies, epsilon_at_least


@pytest.fixture(autouse=True)
def in_bulk(monkeypatch):
    """Hand out OpenDP's integers from large draws, since a call costs more than its numbers."""
    draw = standard.integer_noise

    @functools.cache
    def stream(*law):
        return itertools.chain.from_iterable(draw(*law, 500) for _ in itertools.count())

    def pooled(gaussian, scale, count):
        return np.fromiter(stream(gaussian, scale), np.int64, count)

    monkeypatch.setattr(standard, "integer_noise", pooled)
    monkeypatch.setattr(joint, "_BATCH", 1)


def draws(sampler, value, count):
    return np.array([sampler(value) for _ in range(count)])


@pytest.mark.slow
@KINDS
@NORMS
def test_radius_and_direction(kind, norm):
    noise, value = kind(3.0, ball(norm, 3), 3), [Fraction(1, 3), -7, 0.5]
    x = draws(plan(noise).sampler, value, 2000) - np.array(value, float)
    assert_radius_and_direction(kind, norm, noise, x, assert_follows)


@pytest.mark.slow
@pytest.mark.parametrize(("epsilon", "dimension"), [(0.7, 2), (50.0, 200)])
def test_the_stairs_have_their_probabilities(epsilon, dimension):
    sampler = plan(r2.JointStaircase(epsilon, BALL, dimension, 0.4)).sampler
    radii = 0.4 + np.arange(100)
    hits = np.bincount([sampler._stair() for _ in range(2000)], minlength=100)
    probs = special.softmax(dimension * np.log(radii) - epsilon * radii)
    assert_frequencies(hits.cumsum(), 2000, np.minimum(probs.cumsum(), 1))


@KINDS
@NORMS
def test_each_result_is_the_rounded_exact_sum(kind, norm, monkeypatch):
    """With too few digits at first, most entries need several rounds."""
    sampler, seen = kind(2.0, ball(norm, 20), 20).exact_sampler(), []
    width, values = sampler.width, [Fraction(i, 7) for i in range(20)]
    monkeypatch.setattr(computable, "FIRST_DIGITS", 3)
    monkeypatch.setattr(joint, "signs", lambda count: [0, 1] * (count // 2))
    sampler.width = lambda sizes: seen.extend([sizes, width(sizes)]) or seen[1]
    found, (sizes, factor) = sampler(values), seen
    for i, size in enumerate(sizes):
        noise = Fraction(factor.ends(80)[0]) * size.to_digits(80).ends()[0]
        assert found[i] == round((values[i] + (-1) ** i * noise) / sampler.step) * sampler.step


def audit(noise, sampler, trials=1500):
    """Bound ε from below at the longest change, by the likelihood ratio of K-norm noise."""
    euclidean = isinstance(noise.sensitivity, r2.L2Sensitivity)
    change = np.array([0.6, -0.8] if euclidean else [1.0, -1.0])

    def scores(value):
        y = draws(sampler, value.tolist(), trials)
        far, near = (np.linalg.norm(y - x, 2 if euclidean else np.inf, 1) for x in (change, 0))
        return far - near

    return epsilon_at_least(scores(0 * change), scores(change), [-0.6, 0.0, 0.6])


@pytest.mark.slow
@KINDS
@NORMS
def test_the_audit_shows_no_more_than_epsilon(kind, norm):
    noise = kind(2.0, ball(norm, 2), 2)
    assert 0.4 < audit(noise, plan(noise).sampler) <= 2.0


@pytest.mark.slow
def test_the_audit_catches_planted_faults(monkeypatch):
    cube = ball("linf", 2)
    too_narrow = plan(r2.KNorm(1.0, ball("linf", 2, 0.4), 2)).sampler
    assert audit(r2.KNorm(1.0, cube, 2), too_narrow) > 1.0
    noise = r2.JointStaircase(1.0, cube, 2, 0.5)
    lowest_stair = noise.exact_sampler()
    lowest_stair._stair = lambda: 0
    assert audit(noise, lowest_stair, 400) > 1.0
    gamma = joint.standard_gamma
    monkeypatch.setattr(joint, "standard_gamma", lambda shape, source: gamma(shape - 2, source))
    noise = r2.KNorm(1.0, cube, 2)
    assert audit(noise, noise.exact_sampler()) > 1.0


@KINDS
@NORMS
def test_another_size_is_refused_before_it_is_charged(kind, norm):
    noise, budget = kind(1.0, ball(norm, 4), 4), r2.Budget(1.5)
    for value in (1.0, [], np.zeros(3), np.zeros((2, 4))):
        with pytest.raises(ValueError, match="has the dimension 4"):
            r2.release(noise, value, budget=budget)
    assert r2.release(noise, np.zeros((2, 2)), budget=budget).shape == (2, 2)
    assert budget.spent == 1.0
    with pytest.raises(TypeError, match="no OpenDP measurement"):
        r2.to_opendp(noise)


@KINDS
@pytest.mark.parametrize(("epsilon", "radius"), [(1e-9, 1e12), (1e4, 1e-12), (1e-300, 1e20)])
def test_extreme_scales_stay_finite(kind, epsilon, radius):
    assert np.isfinite(r2.release(kind(epsilon, r2.L2Sensitivity(radius), 2), [0, 1e308])).all()


def test_noise_for_a_delta_fits_the_budget_it_was_made_for():
    noise = r2.calibrate(r2.KNorm(1.0, BALL, 7), 1.0, 1e-5)
    budget = r2.Budget(1.0, 1e-5)
    r2.release(noise, np.zeros(7), budget=budget)
    assert r2.delta(noise, budget.spent) <= (budget.delta - budget.remaining_delta) * (1 + 1e-9)
