"""The geometric mechanism, against SciPy's discrete Laplace distribution."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.experiments.geometric import Geometric


@pytest.mark.parametrize("epsilon", [0.1, 1.0, 8.0])
def test_closed_forms(epsilon):
    mechanism, k = Geometric(epsilon), np.arange(-1000, 1001)
    masses = stats.dlaplace.pmf(k, epsilon)
    for gamma in (0.1, 1.0, 2.5):
        assert mechanism.usefulness(gamma) == pytest.approx(masses[abs(k) <= gamma].sum(), 1e-12)
    for p in (1, 2):
        assert mechanism.lp(p) == pytest.approx((masses @ abs(k) ** p) ** (1 / p), 1e-12)


@pytest.mark.parametrize("epsilon", [0.1, 1.0, 3.0])
def test_samples_follow_the_distribution(epsilon):
    draws = Geometric(epsilon).sample(np.random.default_rng(0), (400, 500))
    assert draws.shape == (400, 500)
    assert (draws == draws.round()).all()
    observed = np.bincount(np.clip(draws, -3, 3).astype(int).ravel() + 3)
    expected = np.diff([0, *stats.dlaplace.cdf(np.arange(-3, 3), epsilon), 1]) * draws.size
    assert stats.chisquare(observed, expected).pvalue > 1e-3


def test_bad_arguments():
    with pytest.raises(ValueError, match="epsilon must be positive"):
        Geometric(0.0)
    with pytest.raises(ValueError, match="p must be 1 or 2"):
        Geometric(1.0).lp(3)
