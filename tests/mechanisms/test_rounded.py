"""Rounded noise, against the real noise's distribution function and sums over the integers."""

import pickle
from pathlib import Path

import numpy as np
import opendp.prelude as dp
import pytest
from scipy import stats

import r2dpjax as r2
from tests import lattice
from tests.test_files import assert_identical

SAMPLES = Path(__file__).parents[1] / "formats"
KINDS = [
    r2.Rounded(r2.Staircase(1.0, 5, step=0.37)),
    r2.Rounded(r2.FreeForm([0.0, -2.0, -0.5, -2.5, -1.0], 0.5, 3, 7, centred=0)),
    r2.Rounded(r2.TruncatedLaplace(0.5, 0.1, 3)),  # ends at 8.67, within the cell of 9
]
each = pytest.mark.parametrize("mechanism", KINDS, ids=lambda m: type(m.noise).__name__)
K = np.arange(-255.0, 256)


def masses(mechanism):
    return np.diff(mechanism.noise.cdf(np.append(-abs(K[:256]) - 0.5, 0.5)))[
        255 - abs(K).astype(int)
    ]


@each
@pytest.mark.never_below
def test_it_is_the_real_noise_rounded_and_costs_no_more(mechanism):
    true = masses(mechanism)
    np.testing.assert_allclose(np.exp(mechanism.log_prob(K)), true, rtol=1e-11)
    assert r2.Lp(2)(mechanism) ** 2 == pytest.approx(true @ K**2, rel=1e-12)
    levels = np.linspace(0.01, 0.99, 23)
    np.testing.assert_equal(mechanism.quantile(levels), K[np.searchsorted(true.cumsum(), levels)])
    logs = np.log(np.maximum(true, 1e-300))
    assert lattice.delta(logs, int(mechanism.sensitivity), 0.3) <= r2.delta(mechanism, 0.3)


@each
def test_a_release_has_these_masses_and_keeps_every_digit(mechanism, x64):
    value, count = 2**62 + 1, 20_000
    drawn = mechanism.exact_sampler()([value] * count) - value
    expected = count * masses(mechanism)
    seen = np.bincount(drawn + 255, minlength=len(K))
    often = expected > 10
    assert not seen[expected == 0].any()
    statistic = ((seen - expected)[often] ** 2 / expected[often]).sum()
    assert stats.chi2.sf(statistic, often.sum()) > 1e-9
    with pytest.raises(TypeError, match="integer"):
        r2.release(mechanism, 1.0)


def test_expectations_reach_past_the_summed_integers():
    epsilon, period, top = np.array([[0.02, 20, 7], [2, 5000, 4100], [0.001, 2, 1], [9, 9000, 3]]).T
    noise = r2.Rounded(r2.Staircase(epsilon, period, (top - 0.5) / period))
    k = np.arange(2**19)[:, None]
    weights = np.exp(-epsilon * ((k + period - top) // period)) * np.where(k, 2, 1)
    weights /= weights.sum(0)
    np.testing.assert_allclose(r2.Lp(6)(noise) ** 6, (weights * (1.0 * k) ** 6).sum(0), rtol=3e-8)
    np.testing.assert_allclose(
        r2.Entropy()(noise), stats.entropy(weights) + np.log(2) * (1 - weights[0]), rtol=1e-6
    )


def test_noise_beyond_float64s_integers_is_as_often_odd_as_even(x64):
    drawn = r2.Rounded(r2.Staircase(1e-6, 1e12)).exact_sampler().draw(400)
    assert max(map(abs, drawn)) > 2**60
    assert 120 < sum(x % 2 for x in drawn) < 280


def test_opendp_charges_a_stair_for_each_entry_that_can_move():
    one = r2.to_opendp(KINDS[0])
    assert [one.map(distance) for distance in (1, 5, 6)] == [1.0, 1.0, 2.0]
    vector = r2.Rounded(r2.Staircase(1.0, r2.VectorSensitivity(2, 5)))
    assert r2.to_opendp(vector, dp.vector_domain(dp.atom_domain(T="i64"))).map(3) == 1.5


def test_stored_noise_opens(tmp_path):
    records = (SAMPLES / "rounded-v1.jsonl").read_text().splitlines()
    for record, mechanism in zip(records, KINDS, strict=True):
        (tmp_path / "m.json").write_text(record)
        assert_identical(r2.load(tmp_path / "m.json"), mechanism)
    assert_identical(pickle.loads((SAMPLES / "rounded-v1.pickle").read_bytes()), KINDS)


def test_bad_arguments():
    with pytest.raises(ValueError, match="whole number"):
        r2.Rounded(r2.Staircase(1.0, 1.5))
    for noise in (r2.Laplace(1.0), 1.0, type("Mine", (r2.Staircase,), {})(1.0)):
        with pytest.raises(TypeError, match="must be a Staircase"):
            r2.Rounded(noise)


def test_a_vector_with_one_changed_entry_and_an_application_take_it():
    scalar, vector = (r2.Rounded(r2.Staircase(1.0, x)) for x in (5, r2.VectorSensitivity(1, 5)))
    assert r2.epsilon(vector, 1e-3) == r2.epsilon(scalar, 1e-3) < 1
    counted = r2.apps.count([1, 2], mechanism=r2.Rounded(r2.Staircase(1.0)))
    assert (type(counted.mechanism), counted.epsilon) == (r2.Rounded, 1.0)
