"""The metrics with a prior, against a plain NumPy simulation."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads

import r2dpjax as r2

PRIOR = np.array([0.0, 1, 1, 2, 3, 5, 8, 40])
LAW = r2.TwoPoint(0.8, 5.0, 0.3)


def simulate(distance):
    rng = np.random.default_rng(0)
    shape = (200_000, len(PRIOR))
    noisy = PRIOR + rng.laplace(size=shape) / np.where(rng.random(shape) < 0.3, 0.8, 5.0)
    return distance(noisy).mean()


def mallows(p):
    return lambda noisy: (abs(np.sort(noisy) - PRIOR) ** p).mean(1) ** (1 / p)


def renyi(order):
    def distance(noisy):
        p, q = (x / x.sum(-1, keepdims=True) for x in (PRIOR + 0.5, noisy.clip(0) + 0.5))
        if order == 1:
            return (p * np.log(p / q)).sum(1)
        return np.log((p**order * q ** (1 - order)).sum(1)) / (order - 1)

    return distance


CASES = [
    (r2.Mallows(1, PRIOR), mallows(1)),
    (r2.Mallows(2, PRIOR), mallows(2)),
    (r2.KLDivergence(PRIOR), renyi(1)),
    (r2.RenyiDivergence(3, PRIOR), renyi(3)),
]


@pytest.mark.parametrize(("metric", "distance"), CASES)
def test_value_matches_a_simulation(metric, distance):
    assert metric(r2.R2DP(LAW)) == pytest.approx(simulate(distance), rel=0.03)


@pytest.mark.parametrize("kind", [r2.Mallows, r2.RenyiDivergence])
@pytest.mark.slow
def test_pathwise_gradients(kind, x64):
    function = jax.jit(lambda law, p: kind(p, PRIOR, draws=16)(r2.R2DP(law)))
    check_grads(function, (LAW, 2.0), order=2, eps=1e-6)


def test_the_repr_shows_the_parameters():
    assert repr(r2.Mallows(2, PRIOR)).endswith("key=Data(array=<key>), draws=2048, p=2.0)")


def test_batches_broadcast():
    found = r2.Mallows([[1.0], [2.0]], PRIOR)(r2.Laplace([1.0, 2.0, 3.0]))
    assert found.shape == (2, 3)
    assert found[1, 2] == pytest.approx(r2.Mallows(2, PRIOR)(r2.Laplace(3.0)), rel=1e-12)


@pytest.mark.slow
def test_the_optimum_is_valued_on_fresh_samples():
    metric = r2.Mallows(1, PRIOR, draws=256)
    s = r2.optimize(metric, 7.0)
    assert s.success
    assert not s.certified
    assert "no certificate" in s.message
    assert s.value != pytest.approx(metric(s.mechanism), rel=1e-6)
    precise = r2.Mallows(1, PRIOR, draws=20_000, key=jax.random.key(5))
    assert s.value == pytest.approx(precise(s.mechanism), rel=0.05)
    assert precise(s.mechanism) < 0.7 * precise(r2.Laplace(7.0))


@pytest.mark.parametrize("prior", [[], [[1.0]], [1.0, np.nan], [1.0, -1.0]])
def test_bad_priors_are_refused(prior):
    with pytest.raises(ValueError, match="prior"):
        r2.KLDivergence(prior)


@pytest.mark.parametrize("length", [1, 7, 256, 257])
def test_mallows_matches_sorted_samples_even_with_ties(length, x64):
    prior, noisy = np.split(np.random.default_rng(0).integers(0, 9, (length, 5)) / 2, [1], axis=1)
    gaps = np.sort(noisy, axis=0) - np.sort(prior, axis=0)
    found = jax.jit(r2.Mallows._distance)(r2.Mallows(3, prior[:, 0]), prior, noisy)
    np.testing.assert_allclose(found, np.mean(abs(gaps) ** 3, axis=0) ** (1 / 3), 1e-13, 1e-290)
