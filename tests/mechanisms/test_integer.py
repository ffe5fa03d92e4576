"""Discrete Laplace and discrete Gaussian noise, against sums in mpmath and dp_accounting."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution
from scipy import stats

import r2dpjax as r2
from tests import lattice

LAPLACE = [(1e-3, 1), (0.02, 3), (1.0, 1), (1.0, 2), (2.5, 7), (40.0, 4), (3.0, 300)]
GAUSSIAN = [(0.2, 1), (0.5, 3), (1.0, 1), (3.0, 2), (9.9, 1), (10.1, 25), (150.0, 1)]
CASES = pytest.mark.parametrize(
    ("kind", "rows"), [(r2.DiscreteLaplace, LAPLACE), (r2.DiscreteGaussian, GAUSSIAN)]
)


def exact_logs(kind, amount, shift, order=1):
    """Return the integers that matter, and their log-probabilities in long double."""
    laplace = kind is r2.DiscreteLaplace
    reach = shift + 60 * shift / amount if laplace else 40 * amount + (order + 1) * shift
    k = np.arange(-int(reach) - 3, int(reach) + 4).astype(np.longdouble)
    logs = -abs(k) * amount / shift if laplace else -((k / amount) ** 2) / 2
    return k, logs - np.log(np.exp(logs).sum())


@CASES
@pytest.mark.never_below
def test_delta_is_the_sum_over_the_integers(kind, rows):
    amounts, shifts = np.array(rows).T
    size = amounts if kind is r2.DiscreteLaplace else 6 * shifts / amounts
    epsilons = np.array([0.0, 0.13, 0.5, 0.97])[:, None] * size
    found = r2.delta(kind(amounts, shifts), epsilons)
    for (i, j), epsilon in np.ndenumerate(epsilons):
        true = lattice.delta(exact_logs(kind, *rows[j])[1], rows[j][1], np.longdouble(epsilon))
        assert true * (1 - 1e-15) <= found[i, j] <= true * (1 + 1e-8)


@CASES
@pytest.mark.never_below
def test_renyi_is_the_sum_over_the_integers(kind, rows):
    orders = np.array([1.0, 1 + 1e-4, 1.37, 2.0, 11.5])
    found = r2.rdp(kind(*np.array(rows).T), orders[:, None])
    for (i, order), (j, row) in itertools.product(enumerate(orders), enumerate(rows)):
        logs = exact_logs(kind, *row, order)[1]
        true = lattice.renyi_at(logs, row[1], order)
        assert true * (1 - 1e-13) <= found[i, j] <= true * (1 + 1e-10)


def test_a_wide_discrete_gaussian_has_accurate_tails():
    sigma, k = 1e4, np.array([0, 3000, 50_000, 370_000])
    with mp.workdps(30):
        term = lambda j: mp.exp(-((j / sigma) ** 2) / 2)  # noqa: E731
        tails = [mp.sumem(term, [int(x) + 1, mp.inf]) / (sigma * mp.sqrt(2 * mp.pi)) for x in k[:3]]
    found = r2.DiscreteGaussian(sigma).cdf(-k - 1)
    np.testing.assert_allclose(found[:3], np.array(tails, float), rtol=1e-12)
    assert found[3] == pytest.approx(stats.norm.sf(37.00005), rel=1e-6)


@CASES
@pytest.mark.slow
def test_the_distribution_and_its_metrics(kind, rows):
    noise, q = kind(*np.array(rows).T), np.array([1e-9, 0.2, 0.5, 0.5001, 0.999])
    quantiles, points = noise.quantile(q[:, None]), np.array([-3.0, -0.5, 0.0, 2.7])
    cdfs, step = noise.cdf(points[:, None]), r2.ExpectedLoss(lambda x: 1.0 * (x >= 1500), [1500])
    metrics = [r2.Lp(2), r2.Lp(0.5), r2.Usefulness(2.0), r2.Entropy(), step]
    values = np.array([metric(noise) for metric in metrics])
    for j, row in enumerate(rows):
        k, logs = exact_logs(kind, *row)
        p = np.exp(logs)
        np.testing.assert_allclose(cdfs[:, j], [float(p[k <= x].sum()) for x in points], 1e-12)
        np.testing.assert_array_equal(quantiles[:, j], k[np.searchsorted(p.cumsum(), q)])
        true = [(p @ k**2) ** 0.5, (p @ abs(k) ** 0.5) ** 2, p[abs(k) <= 2].sum(), -p @ logs]
        np.testing.assert_allclose(values[:4, j], np.float64(true), rtol=1e-7)
        assert values[4, j] == pytest.approx(float(p[k >= 1500].sum()), rel=1e-5, abs=1e-20)
    assert np.all(noise.log_prob(0.5) == -np.inf)
    k = np.arange(-2.0, 2.0)
    np.testing.assert_array_equal(kind(1.0).quantile(kind(1.0).cdf(k)), k)


@pytest.mark.parametrize("noise", [r2.DiscreteLaplace(0.7), r2.DiscreteGaussian(1.6)], ids=repr)
def test_samples_follow_the_masses_and_have_no_derivative(noise, x64):
    drawn, k = np.asarray(noise.sample(jax.random.key(0), 100_000)), np.arange(-5, 6)
    np.testing.assert_array_equal(drawn, drawn.round())
    expected = np.diff(np.concatenate([[0], noise.cdf(k), [1]])) * len(drawn)
    assert stats.chisquare(np.bincount(np.searchsorted(k, drawn)), expected).pvalue > 1e-3
    assert jnp.isnan(jax.grad(lambda x: type(noise)(x).sample(jax.random.key(0)))(1.0))


@pytest.mark.slow
@pytest.mark.never_below
def test_many_uses_agree_with_dp_accounting():
    exact = {"value_discretization_interval": 1e-5, "pessimistic_estimate": False}
    for amount, shift, uses in [(5.0, 1, 10), (0.8, 1, 3), (18.2574, 1, 10), (400.0, 20, 100)]:
        gaussian = privacy_loss_distribution.from_discrete_gaussian_mechanism
        laplace = privacy_loss_distribution.from_discrete_laplace_mechanism
        for noise, theirs in [
            (r2.DiscreteGaussian(amount, shift), gaussian(amount, shift, **exact)),
            (r2.DiscreteLaplace(shift / amount, shift), laplace(1 / amount, shift, **exact)),
        ]:
            below = theirs.self_compose(uses).get_epsilon_for_delta(1e-6)
            assert below <= r2.epsilon(noise, 1e-6, uses) <= below * 1.001 + uses * 1e-5


@pytest.mark.slow
@pytest.mark.never_below
@pytest.mark.parametrize("kind", [r2.DiscreteLaplace, r2.DiscreteGaussian])
def test_a_vector_covers_every_whole_split(kind):
    noise = kind(1.5, r2.VectorSensitivity(linf=2, l1=3))
    logs = np.asarray(noise.log_prob(np.arange(-45, 46)))
    found = r2.delta(noise, 1.0), r2.rdp(noise, 3.0), r2.zcdp(noise)
    for split in [(2, 1), (1, 1, 1)]:
        p, q = (sum(np.ix_(*x)) for x in zip(*((logs[s:], logs[:-s]) for s in split), strict=True))
        assert found[0] >= np.maximum(np.exp(p) - np.e * np.exp(q), 0).sum()
        assert min(found[1], 3 * found[2]) >= np.log(np.exp(3 * p - 2 * q).sum()) / 2 - 1e-12
    if kind is r2.DiscreteLaplace:
        assert r2.epsilon(noise) == 1.5
    else:
        assert found[2] == pytest.approx(5 / (2 * 1.5**2))


@pytest.mark.parametrize("sensitivity", [1.5, r2.VectorSensitivity(2, 0.5)], ids=repr)
def test_the_sensitivity_must_be_whole(sensitivity):
    for kind in (r2.DiscreteLaplace, r2.DiscreteGaussian):
        with pytest.raises(ValueError, match="whole number for integer noise"):
            kind(1.0, sensitivity)
