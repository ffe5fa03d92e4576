"""Tables of any shape, against sums over their own probabilities at every shift."""

import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import r2dpjax as r2
from tests import lattice

RNG = np.random.default_rng(0)
LOGS = RNG.normal(size=(6, 9)) - 0.3 * np.arange(9)
DECAYS, CELLS = np.array([0.05, 0.3, 1.0, 0.2, 3.0, 0.4]), np.array([1, 2, 3, 5, 4, 30])
CENTRED = np.array([0, 1, 0, 1, 1, 0])
BATCHES = [r2.FreeForm(LOGS, DECAYS, CELLS, 0.7, CENTRED), r2.IntegerFreeForm(LOGS, DECAYS, CELLS)]
each = pytest.mark.parametrize("batch", BATCHES, ids=["real", "integer"])
COMB = r2.IntegerFreeForm([0.0, -2.0, -0.5, -2.5, -1.0], 0.9, 2)


def members(batch):
    for i, logs in enumerate(LOGS):
        if batch.is_integer:
            yield i, r2.IntegerFreeForm(logs, DECAYS[i], CELLS[i])
        else:
            yield i, r2.FreeForm(logs, DECAYS[i], CELLS[i], 0.7, CENTRED[i])


@each
@pytest.mark.never_below
def test_every_cost_is_the_largest_over_the_shifts(batch):
    orders, epsilons = np.array([1.0, 1.5, 8.0]), np.array([0.0, 0.4, 1.5])
    found = np.vstack(
        [r2.epsilon(batch), r2.rdp(batch, orders[:, None]), r2.delta(batch, epsilons[:, None])]
    )
    for i, noise in members(batch):
        _, logs, cells = lattice.log_masses(noise, 1024)
        true = [lattice.pure(logs, cells), *(lattice.renyi(logs, cells, x) for x in orders)]
        true = np.array([*true, *(lattice.delta(logs, cells, x) for x in epsilons)])
        assert np.all(found[:, i] >= true - 1e-12)  # the sums have rounding of their own
        np.testing.assert_allclose(found[:, i], true, rtol=1e-10, atol=1e-12)


def test_a_shift_between_two_cells_reveals_no_more():
    noise = r2.FreeForm(LOGS[1], 0.8, 2)
    edges = np.arange(-2048, 2049) / 64
    logs = np.asarray(noise.log_prob(edges[1:] - 1 / 128)) - np.log(64)
    assert r2.rdp(noise, 3.0) == pytest.approx(lattice.renyi(logs, 64, 3.0), rel=1e-10)


@pytest.mark.slow
@pytest.mark.never_below
def test_each_use_and_each_entry_may_see_another_shift():
    logs = np.asarray(COMB.log_prob(np.arange(-45, 46)))
    vector = r2.IntegerFreeForm(COMB.log_weights, COMB.decay, r2.VectorSensitivity(3, 2))
    for epsilon in (0.5, 2.0, 4.5):
        worst = 0.0
        for shifts in itertools.combinations_with_replacement((1, 2), 3):
            pairs = zip(*((logs[s:], logs[:-s]) for s in shifts), strict=True)
            p, q = (np.exp(sum(np.ix_(*x))) for x in pairs)
            worst = max(worst, np.maximum(p - np.exp(epsilon) * q, 0).sum())
        exported = r2.pld(COMB).self_compose(3).get_delta_for_epsilon(epsilon)
        for found in (r2.delta(COMB, epsilon, 3), r2.delta(vector, epsilon), exported):
            assert worst <= found <= 1.1 * worst


@each
def test_the_distribution_and_its_metrics(batch):
    q = np.array([1e-12, 0.01, 0.3, 0.77, 0.9999])[:, None]
    quantiles = batch.quantile(q)
    if batch.is_integer:
        assert np.all((batch.cdf(quantiles) >= q) & (batch.cdf(quantiles - 1) < q))
    else:
        np.testing.assert_allclose(batch.cdf(quantiles), q + 0 * DECAYS, rtol=1e-10)
    found = r2.Lp(2)(batch), r2.Entropy()(batch), r2.ExpectedLoss(lambda x: x * x)(batch)
    for i, noise in members(batch):
        x, logs, _ = lattice.log_masses(noise, 1024)
        p, width = np.exp(logs), x[1] - x[0]
        square = p @ x**2 + (not batch.is_integer) * width**2 / 12
        true = np.sqrt(square), np.log(width) - p @ logs, square
        np.testing.assert_allclose([value[i] for value in found], true, rtol=1e-8)
    if not batch.is_integer:
        density = lambda x: np.exp(noise.log_prob(x))  # noqa: E731
        inside = integrate.quad(density, 0, 0.05, points=[0.7 / 30, 1.4 / 30])[0]
        assert r2.Usefulness(0.05)(noise) == pytest.approx(2 * inside, rel=1e-10)


@pytest.mark.parametrize("noise", [r2.FreeForm(LOGS[0], 0.5, 3), COMB], ids=["real", "integer"])
def test_samples_and_releases_follow_the_table(noise):
    edges = np.arange(-8, 9) * (1 if noise.is_integer else 0.41)
    expected = np.diff(np.concatenate([[0], noise.cdf(edges), [1]])) * 40_000
    vector = type(noise)(
        **{**vars(noise), "sensitivity": r2.VectorSensitivity(1, noise.sensitivity)}
    )
    for drawn in (noise.sample(jax.random.key(0), 40_000), r2.release(vector, [7] * 40_000) - 7):
        assert stats.chisquare(np.bincount(np.searchsorted(edges, drawn)), expected).pvalue > 1e-6


def test_a_longer_table_is_the_same_noise():
    k = np.arange(30)
    np.testing.assert_allclose(COMB.with_length(20).log_prob(k), COMB.log_prob(k), rtol=1e-14)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: r2.FreeForm([0.0, -np.inf], 1.0), "a cell with no mass leaks"),
        (lambda: r2.FreeForm([0.0, np.nan], 1.0), "finite"),
        (lambda: r2.FreeForm([], 1.0), "1 to 65536 cells"),
        (lambda: r2.FreeForm(0.0, 1.0), "last axis"),
        (lambda: r2.FreeForm([0.0], 0.0), "decay"),
        (lambda: r2.FreeForm([0.0], 1.0, 2.5), "whole number"),
        (lambda: r2.FreeForm([0.0], 1.0, centred=0.5), "0 or 1"),
        (lambda: r2.FreeForm([0.0], 1.0, 65), "at most 64 cells"),
        (lambda: r2.FreeForm([0.0], 1.0, 1, r2.VectorSensitivity(l1=1)), "l0 must be finite"),
        (lambda: r2.IntegerFreeForm([0.0], 1.0, 65), "at most 64 cells"),
        (lambda: r2.IntegerFreeForm([0.0], 1.0, 0.5), "whole number"),
    ],
)
def test_bad_tables_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
