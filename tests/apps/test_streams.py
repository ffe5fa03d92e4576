import copy
import math
import pickle

import jax
import numpy as np
import pytest
from scipy import stats

from r2dpjax import apps
from tests.secure.audit import assert_follows


def test_totals_are_the_running_sums():
    values = np.random.default_rng(0).normal(size=100)
    counter = apps.ContinualCounter(101, (-1, 2), epsilon=1e30)
    totals = [*counter.extend(values[:37]), *map(counter.update, values[37:])]
    assert totals == pytest.approx(np.cumsum(values.clip(-1, 2)))
    assert counter.update(math.nan) == pytest.approx(totals[-1])


@pytest.mark.parametrize("key", [None, 0])
def test_each_step_adds_one_new_noise_and_reuses_the_rest(key):
    key = None if key is None else jax.random.key(key)
    totals = np.append(0, apps.ContinualCounter(4096, epsilon=1.0, key=key).extend(np.zeros(4096)))
    t = np.arange(1, 4097)
    fresh = totals[t] - totals[t & (t - 1)]
    assert_follows(fresh, stats.laplace(0, 13).cdf)
    assert len(np.unique(fresh.round(7))) > 4000


def test_a_simulation_does_not_depend_on_how_it_is_fed():
    one, other = (apps.ContinualCounter(2000, epsilon=1.0, key=jax.random.key(0)) for _ in "ab")
    pieces = [*other.extend(np.ones(1023)), other.update(1), *other.extend(np.ones(6))]
    assert one.extend(np.ones(1030)).tolist() == pieces


def test_the_horizon_is_enforced_and_a_refusal_changes_nothing():
    counter = apps.ContinualCounter(2, epsilon=1e30)
    with pytest.raises(ValueError, match="past its horizon"):
        counter.extend([1, 1, 1])
    assert counter.extend([1, 1]).tolist() == [1, 2]


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, pickle.dumps])
def test_a_counter_cannot_be_duplicated(duplicate):
    with pytest.raises(RuntimeError, match="cannot be copied"):
        duplicate(apps.ContinualCounter(2, epsilon=1.0))
