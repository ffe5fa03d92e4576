"""The applications that count take integer noise, and the others refuse it."""

import jax
import numpy as np
import pytest

import r2dpjax as r2
from r2dpjax import apps

SHARP = {"epsilon": 100.0, "noise": "integer"}
LETTERS = list("aaab")


@pytest.mark.parametrize("simulation", [{}, {"key": jax.random.key(0)}], ids=["exact", "key"])
def test_counts_are_released_as_integers(simulation):
    options = SHARP | simulation
    for found, true in [
        (apps.count(LETTERS, **options), 4),
        (apps.histogram(LETTERS, categories=["a", "b"], **options), [3, 1]),
        (apps.degree_sequence([(0, 1), (1, 2)], 3, **options), [1, 1, 2]),
        (apps.local_frequencies(["b"], ["a", "b"], **options), [[0, 1]]),
        (apps.matrix_mechanism(LETTERS, categories=["a"], **options), [3]),
    ]:
        assert found.noisy.dtype == np.int64
        assert found.noisy.tolist() == true
        assert type(found.mechanism) is r2.DiscreteLaplace
        assert 99.999 < found.epsilon <= 100
    counter = apps.ContinualCounter(4, (0, 3), mechanism=r2.DiscreteLaplace(900.0), **simulation)
    assert counter.extend([1, 2.4, 9, "?"]).tolist() == [1, 3, 6, 6]


def test_the_others_refuse_before_they_charge():
    budget = r2.Budget(1000.0)
    for options in (SHARP, {"mechanism": r2.DiscreteLaplace(1.0)}):
        for application in (apps.bounded_sum, apps.mean, apps.local_mean):
            with pytest.raises(ValueError, match="applications that count"):
                application([1, 2], (0, 4), budget=budget, **options)
        with pytest.raises(ValueError, match="applications that count"):
            apps.ContinualCounter(4, (0.5, 1.5), budget=budget, **options)
    with pytest.raises(ValueError, match='"any" or "integer"'):
        apps.count([], epsilon=1.0, noise="whole")
    with pytest.raises(ValueError, match="not both"):
        apps.count([], mechanism=r2.Laplace(1.0), noise="integer")
    assert budget.spent == 0


@pytest.mark.slow
def test_a_delta_buys_less_error():
    budget = r2.Budget(1.0, 1e-3)
    found = apps.histogram(
        LETTERS, categories=["a"], epsilon=1.0, delta=1e-3, noise="integer", budget=budget
    )
    assert found.epsilon <= 1.0
    assert r2.delta(found.mechanism, 1.0) <= found.delta <= 1e-3
    r2.release(found.mechanism, 3, budget=r2.Budget(1.0, 1e-3))  # though its pure ε is far more
    assert r2.Lp(2)(found.mechanism) < 0.99 * r2.Lp(2)(r2.DiscreteLaplace(1.0))
