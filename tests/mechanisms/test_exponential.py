"""Private selection, with its guarantee checked by brute force."""

import itertools

import jax
import numpy as np
import pytest
from scipy import special, stats

import r2dpjax as r2
from tests import oracle

LOSSES = np.array(list(itertools.product([0.0, 0.25, 0.5, 1.0, 1.5, 6.0], repeat=3)))


@pytest.mark.parametrize(
    "law",
    [r2.PointMass(1.5), r2.TwoPoint(0.01, 20.0, 0.1), r2.Gamma(0.3, 9.0), r2.Uniform(0.0, 4.0)],
    ids=oracle.name,
)
@pytest.mark.never_below
def test_no_neighbours_cost_more_than_reported(law):
    mechanism = r2.R2DPExponential(law, sensitivity=0.5)
    logs = mechanism.log_probs(LOSSES)
    first, second = np.nonzero(np.abs(LOSSES[:, None] - LOSSES).max(-1) <= 0.5)
    p, loss = np.exp(logs[first]), logs[first] - logs[second]
    assert loss.max() <= r2.epsilon(mechanism)
    assert np.log((p * np.exp(loss)).sum(-1)).max() <= r2.rdp(mechanism, 2.0)
    assert (p * np.maximum(-np.expm1(0.2 - loss), 0)).sum(-1).max() <= r2.delta(mechanism, 0.2)


def test_the_guarantee_is_reached_with_many_candidates():
    mechanism, losses = r2.R2DPExponential(r2.Gamma(2.0, 1.0)), np.append(0.0, np.ones(10**6))
    loss = mechanism.log_probs(losses)[0] - mechanism.log_probs(1 - losses)[0]
    assert loss == pytest.approx(r2.epsilon(mechanism), rel=1e-5)


def test_a_batch_of_point_masses_is_the_exponential_mechanism():
    mechanism, losses = r2.R2DPExponential(r2.PointMass([0.5, 2.0])), np.array([0.0, 1.0, 2.0])
    expected = special.softmax(-np.outer([0.5, 2.0], losses), axis=1)
    np.testing.assert_allclose(mechanism.probs(losses), expected, rtol=1e-13)
    np.testing.assert_allclose(r2.epsilon(mechanism), [1.0, 4.0], rtol=1e-12)
    draws = mechanism.sample(jax.random.key(0), losses, 5000)
    for column, probs in zip(draws.T, expected, strict=True):
        assert stats.chisquare(np.bincount(column), 5000 * probs).pvalue > 0.01


@pytest.mark.parametrize("losses", [[-0.1, 1.0], [np.nan, 1.0], [np.inf], [], 1.0])
def test_bad_losses(losses):
    with pytest.raises(ValueError, match="losses must"):
        r2.R2DPExponential(r2.PointMass(1.0)).log_probs(losses)


def test_bad_traced_losses_choose_nothing(x64):
    mechanism = r2.R2DPExponential(r2.PointMass(1.0))
    choose = jax.jit(lambda losses: mechanism.sample(jax.random.key(0), losses))
    assert choose(np.array([[900.0, 0.0], [-1.0, 0.0]])).tolist() == [1, -1]


@pytest.mark.never_below
def test_delta_is_that_of_the_worst_two_candidates():
    mechanism, lead = r2.R2DPExponential(r2.PointMass(0.05)), np.linspace(0, 80, 8001)
    p, q = (mechanism.probs(np.stack([lead + x, 40 + 0 * lead + 1 - x], -1)) for x in (0, 1))
    epsilon = r2.epsilon(mechanism, 0.01)
    assert 0.01 * (1 - 1e-6) < np.maximum(p - np.exp(epsilon) * q, 0).sum(-1).max() <= 0.01
    assert epsilon < r2.epsilon(mechanism, 0.01, method="renyi")
