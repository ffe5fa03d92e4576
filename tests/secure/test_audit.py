"""Attack `release` on neighbouring inputs, and show that the attack catches broken mechanisms."""

import numpy as np
import pytest

import r2dpjax as r2
from r2dpjax.secure.plan import plan
from tests.secure.audit import epsilon_at_least, privacy_loss

LAW = r2.TwoPoint(0.5, 3.0, 0.4)
EACH = r2.VectorSensitivity(l0=1, linf=1.0)
SPREAD = r2.VectorSensitivity(l0=2, l1=1.0)
SHARES = np.linspace(-0.95, 0.95, 11)


def audit(mechanism, change, epsilon, trials, delta=0.0):
    zero = np.zeros_like(change)
    outputs = (r2.release(mechanism, np.tile(x, (trials, 1))) for x in (zero, change))
    losses = (privacy_loss(mechanism, y, zero, change) for y in outputs)
    return epsilon_at_least(*losses, epsilon * SHARES, delta)


@pytest.mark.parametrize(
    ("mechanism", "change"),
    [
        (r2.Laplace(1.0, EACH), [1.0]),
        (r2.Laplace(1.0, r2.VectorSensitivity(l1=1.0)), [0.5, -0.5]),
        (r2.Staircase(1.5, EACH), [1.0]),
        (r2.Staircase(2.0, r2.VectorSensitivity(2, 1.0)), [1.0, 1.0]),
        (r2.R2DP(LAW, EACH), [1.0]),
        (r2.R2DP(LAW, SPREAD), [0.5, 0.5]),
        (r2.R2DP(r2.Gamma(3.5, 0.4), EACH), [1.0]),
    ],
    ids=lambda x: type(x).__name__,
)
@pytest.mark.slow
def test_pure_mechanisms_show_no_more_than_their_epsilon(mechanism, change):
    epsilon = r2.epsilon(mechanism)
    assert epsilon / 3 < audit(mechanism, np.array(change), epsilon, 10_000) <= epsilon


@pytest.mark.parametrize("kind", [r2.Gaussian, lambda _, s: r2.R2DPGaussian(LAW, s)])
def test_gaussian_mechanisms_show_no_more_than_their_curve(kind):
    delta = r2.delta(kind(0.7, 1.0), epsilon=2.0)
    outputs = (r2.release(kind(0.7, EACH), np.full(8000, x)) for x in (0, 1))
    distances = (np.abs(y + 0.5) for y in outputs)
    assert 0.3 < epsilon_at_least(*distances, [0.5, 0.75, 1.0], delta) <= 2


def test_randomized_response_shows_no_more_than_its_epsilon():
    respond = plan(r2.RandomizedResponse(1.0, 3)).sampler
    assert 0.7 < epsilon_at_least(respond([0] * 30_000), respond([2] * 30_000), [0.5, 1.5]) <= 1


def test_selection_shows_no_more_than_its_epsilon():
    mechanism = r2.R2DPExponential(LAW)
    select = plan(mechanism).sampler
    picks = ([select(losses) for _ in range(2500)] for losses in ([0, 1, 1], [1, 0, 0]))
    assert 0.8 < epsilon_at_least(*picks, [0.5]) <= r2.epsilon(mechanism)


def test_a_scalar_epsilon_on_a_vector_is_caught():
    law = r2.TwoPoint(1.0, 16.0, 0.35)
    claimed, mechanism = r2.epsilon(r2.R2DP(law)), r2.R2DP(law, r2.VectorSensitivity(3, l1=1.0))
    true = r2.epsilon(mechanism)
    assert claimed < audit(mechanism, np.full(3, 1 / 3), true, 30_000) <= true


def test_a_rate_shared_by_all_entries_is_caught():
    law, trials = r2.TwoPoint(0.5, 8.0, 0.8), 10_000
    claimed = r2.epsilon(r2.R2DP(law, EACH))

    def shared(value):
        low = np.random.default_rng(0).random(trials) < 0.8
        parts = ((0.5, low.sum()), (8.0, (~low).sum()))
        return np.vstack(
            [r2.release(r2.Laplace(u, EACH), np.tile(value, (n, 1))) for u, n in parts]
        )

    def fresh(value):
        return r2.release(r2.R2DP(law, EACH), np.tile(value, (trials, 1)))

    def attack(mechanism):
        # The entries that are known to be 0 give the rate away.
        outputs = (mechanism([first, 0, 0, 0]) for first in (0, 1))
        scores = (np.abs(y).max(1) for y in outputs)
        return epsilon_at_least(*scores, [0.3, 0.4, 0.5])

    assert attack(fresh) <= claimed < attack(shared)
