"""Randomized response, against its table of probabilities."""

import jax
import numpy as np
import pytest
from scipy import stats

import r2dpjax as r2


def table(epsilon, categories, truth):
    weights = np.exp(epsilon * (np.arange(categories) == truth))
    return weights / weights.sum()


@pytest.mark.parametrize("categories", [2, 7])
def test_accounting(categories):
    mechanism = r2.RandomizedResponse(1.2, categories)
    p, q = (table(1.2, categories, truth) for truth in (0, 1))
    expected = [p @ np.log(p / q), np.log(p @ (p / q) ** 4) / 4, 1.2]
    np.testing.assert_allclose(r2.rdp(mechanism, [1, 5, np.inf]), expected, rtol=1e-12)
    assert r2.delta(mechanism, 0.5) == pytest.approx(p[0] - np.exp(0.5) * q[0], rel=1e-12)
    corners = r2.tradeoff(mechanism, [0, p[1], 1 - p[0], 1])
    np.testing.assert_allclose(corners, [1, 1 - q[1], q[0], 0], atol=1e-13)


def test_reports_follow_the_table():
    reports = r2.RandomizedResponse(1.2, 4).sample(jax.random.key(0), [0, 3], 5000)
    for column, truth in zip(reports.T, (0, 3), strict=True):
        assert stats.chisquare(np.bincount(column), 5000 * table(1.2, 4, truth)).pvalue > 0.01


def test_bad_arguments():
    for categories in (1, 2.5, True):
        with pytest.raises(ValueError, match="categories must be"):
            r2.RandomizedResponse(1.0, categories)
    for values in (2, -1, 0.5, np.nan):
        with pytest.raises(ValueError, match="values must be"):
            r2.RandomizedResponse(1.0).sample(jax.random.key(0), values)
