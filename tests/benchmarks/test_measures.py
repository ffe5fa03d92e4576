"""What the experiments measure and charge, against independent calculations."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import precision_recall_fscore_support

import r2dpjax as r2
from benchmarks.experiments import divergence, mallows, naive_bayes, queries
from benchmarks.experiments.designs import Design
from benchmarks.experiments.simulation import summary


def test_the_error_bar_is_a_student_interval():
    values = [1.0, 2.0, 6.0]
    low, high = stats.ttest_1samp(values, 0).confidence_interval(0.95)
    assert summary(values) == {
        "simulated": 3.0,
        "error": pytest.approx((high - low) / 2),
        "repeats": 3,
    }


def test_a_total_epsilon_is_rounded_up():
    assert Design("laplace", 0.1, None, 0.0).total_epsilon(15) == np.nextafter(1.5, 2)


@pytest.mark.parametrize(
    "query", [queries.COUNT, queries.TWO_HOURS, queries.TEN_HOURS, queries.THREE_ZONES]
)
def test_one_person_moves_a_query_as_it_says(query):
    counts = pd.DataFrame(np.ones((48, queries.ZONES)))
    neighbour = counts.copy()
    neighbour.iloc[20, : query.zones] += 1
    change = query.answers(neighbour) - query.answers(counts)
    np.testing.assert_allclose(change[change != 0], np.full(query.window, query.sensitivity))
    assert np.count_nonzero(change) == query.window


def test_divergences():
    truth, noisy = np.array([3.0, 0.0, 5.5]), np.array([[4.0, -2.0, 1.5]])
    p, q = np.array([3.5, 0.5, 6.0]) / 10, np.array([4.5, 0.5, 2.0]) / 7
    assert divergence.divergence(1, truth, noisy) == pytest.approx([stats.entropy(p, q)])
    assert divergence.divergence(3, truth, noisy) == pytest.approx([np.log(p**3 @ q**-2) / 2])


def test_mallows_distance_is_wassersteins():
    truth, noisy = np.random.default_rng(0).normal(size=(2, 30))
    expected = stats.wasserstein_distance(truth, noisy)
    assert mallows.distance(1, truth, noisy[None]) == pytest.approx([expected])


def test_scores():
    truth, predicted = np.random.default_rng(0).random((2, 200)) < [[0.3], [0.6]]
    expected = [
        precision_recall_fscore_support(truth, predicted, average=average)[:2]
        for average in ("weighted", "binary")
    ]
    assert list(naive_bayes.scores(truth, predicted).values()) == pytest.approx(np.ravel(expected))


def test_reusing_the_counts_equals_a_private_fit():
    generator = np.random.default_rng(0)
    size = generator.random(300)
    word = pd.Categorical(generator.choice(["a", "b"], 300))
    table = pd.DataFrame({"size": size, "word": word, "label": size > generator.random(300)})
    task = naive_bayes.Task(table, {"size": (0, 1)}, test_rows=100)

    key, total = jax.random.key(1), Design("laplace", 0.25, None, 0.0).total_epsilon(task.queries)
    model = r2.apps.NaiveBayes(**task.model.get_params() | {"epsilon": total, "key": key})
    model.fit(*task.train)
    assert (model.epsilon_, model.query_epsilon_) == pytest.approx((0.75, 0.25))
    added = np.asarray(r2.Laplace(0.25).sample(key, task.counts.shape))
    np.testing.assert_allclose(task.counts + added, model.noisy_, rtol=1e-12)
    np.testing.assert_array_equal(task.predict(added), model.predict(task.test[0]))
    assert (task.predict(added) != task.predict(0.0)).any()
