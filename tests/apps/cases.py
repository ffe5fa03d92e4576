"""Every application behind one signature, for the tests that they must all pass."""

import itertools
import math
from typing import Any, NamedTuple

from r2dpjax import apps

NAN, INF = math.nan, math.inf


class Case(NamedTuple):
    run: Any  # (records, **noise) -> Release
    universe: list  # records from which every small data set is made
    size: int
    replace: bool = False  # whether neighbours replace a record, or add one


def counter(values, **noise):
    stream = apps.ContinualCounter(4, (-1, 2), **noise)
    totals = stream.extend(values)
    sums = [x - (totals[(t & t - 1) - 1] if t & t - 1 else 0) for t, x in enumerate(totals, 1)]
    return apps.Release(totals, stream.epsilon, stream.mechanism, sums, stream.delta)


def naive_bayes(rows, **noise):
    model = apps.NaiveBayes([0, 1], categories={0: ["a", "b"]}, bounds={1: (2, 5)}, **noise)
    model.fit(rows, [row[2] if isinstance(row, tuple) else 0 for row in rows])
    value = model.predict_proba([("a", 3.0), *((row, row) for row in rows)])
    return apps.Release(value, model.epsilon_, model.mechanism_, model.noisy_, model.delta_)


def call(function, *args, **fixed):
    return lambda data, **noise: function(data, *args, **fixed, **noise)


def workload(strategy, cells):
    run = call(apps.matrix_mechanism, categories=range(cells), strategy=strategy)
    return Case(run, [*range(cells), None], 1)


CASES = {
    "count": Case(call(apps.count), [1, NAN], 2),
    "sum": Case(call(apps.bounded_sum, (-0.3, 0.1)), [-INF, 1e-17, 0.07, 9, NAN], 2),
    "positive sum": Case(call(apps.bounded_sum, (0.1, 1e16)), [INF, 0, 1, 3, NAN], 2),
    "mean": Case(call(apps.mean, (-0.25, 3)), [-INF, 0.1, 9, NAN], 2),
    "bins": Case(call(apps.histogram, [0, 1, 2]), [0, 1, 2, 3, NAN], 1),
    "categories": Case(call(apps.histogram, categories=["a", 1]), ["a", 1, "1", None], 2),
    "average": Case(call(apps.moving_average, 3, (0.1, 0.7)), [0, INF], 5, True),
    "strided": Case(call(apps.moving_average, 3, (-1, 1), stride=2), [-1, 1], 7, True),
    "short average": Case(call(apps.moving_average, 3, (-1, 1)), [-1, 1, NAN], 3, True),
    "degrees": Case(
        call(apps.degree_sequence, 4), [*itertools.combinations(range(4), 2), (1, 0), (2, 2)], 3
    ),
    "hierarchical": workload("hierarchical", 5),
    "haar": workload("haar", 6),
    "own strategy": workload([[1, -3], [1, 0], [1, 1]], 2),
    "counter": Case(counter, [-INF, 5, NAN], 4, True),
    "local mean": Case(call(apps.local_mean, (-0.1, 0.2)), [-1, 1, NAN], 2, True),
    "local frequencies": Case(call(apps.local_frequencies, list("abc")), list("ab?"), 2, True),
    "naive bayes": Case(naive_bayes, [("a", INF, 0), ("b", 3, 1), ("?", NAN, 1), ("a", 0, 7)], 1),
}


def neighbours(case):
    """Yield every pair of neighbouring data sets up to the case's size, as indices."""
    indices = range(len(case.universe))
    if case.replace:
        for data in itertools.product(indices, repeat=case.size):
            for i, other in itertools.product(range(case.size), indices):
                yield data, (*data[:i], other, *data[i + 1 :])
    else:
        for size in range(case.size + 1):
            for data in itertools.combinations_with_replacement(indices, size):
                for other in indices:
                    yield data, tuple(sorted((*data, other)))
