import math

import jax
import numpy as np
import pytest

import r2dpjax as r2
from r2dpjax import apps
from tests.secure.audit import epsilon_at_least

PEOPLE = 40_000
both_paths = pytest.mark.parametrize("key", [None, jax.random.key(0)], ids=["secure", "key"])


def hoeffding(width):
    """The error that a mean of bounded reports exceeds with a chance below 1e-12."""
    return width * math.sqrt(math.log(2e12) / (2 * PEOPLE))


@both_paths
def test_randomized_response_is_unbiased(key):
    people = np.repeat([0, 1, 2, 9], np.array([6, 1, 0, 3]) * PEOPLE // 10)
    result = apps.local_frequencies(
        people, range(3), mechanism=r2.RandomizedResponse(1.0, 3), key=key
    )
    assert result.epsilon == 1
    assert result.value == pytest.approx(
        [0.7, 0.2, 0.1], abs=hoeffding((math.e + 2) / (math.e - 1))
    )


@both_paths
def test_a_mean_through_one_bit_is_unbiased(key):
    people = np.resize([2.5, 3.0, -np.inf, np.nan], PEOPLE)
    result = apps.local_mean(people, (2, 6), mechanism=r2.RandomizedResponse(1.0), key=key)
    assert result.value == pytest.approx(11.5 / 4, abs=hoeffding(4 / math.tanh(0.5)))


@both_paths
def test_audit_of_the_reports_under_randomized_response(key):
    options = {"mechanism": r2.RandomizedResponse(1.0), "key": key}
    means = (apps.local_mean(np.full(PEOPLE, x), (0, 1), **options).noisy for x in (-9, 9))
    assert 0.8 < epsilon_at_least(*means, [0.5]) <= 1
    polls = (apps.local_frequencies(np.full(PEOPLE, x), [0, 1], **options).noisy for x in (0, 1))
    assert 0.8 < epsilon_at_least(*polls, [0.5]) <= 1


def test_additive_reports_are_averaged():
    assert apps.local_mean([1, 99, None], (0, 10), epsilon=1e30).value == pytest.approx(16 / 3)
    shares = apps.local_frequencies(list("aab?"), ["b", "a"], epsilon=1e30).value
    assert shares == pytest.approx([0.25, 0.5])


def test_randomized_response_is_checked_and_charged():
    budget, coin = r2.Budget(1.5), r2.RandomizedResponse(1.0)
    with pytest.raises(ValueError, match="categories=3"):
        apps.local_frequencies([], range(3), mechanism=coin, budget=budget)
    with pytest.raises(ValueError, match="more than epsilon"):
        apps.local_mean([], (0, 1), mechanism=coin, epsilon=0.5, budget=budget)
    assert apps.local_mean([], (0, 1), mechanism=coin, budget=budget).value == 0.5
    assert budget.spent == 1
