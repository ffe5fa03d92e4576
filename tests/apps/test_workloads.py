import itertools

import numpy as np
import pytest

import r2dpjax as r2
from r2dpjax import apps
from r2dpjax.apps.strategies import strategy_matrix

STRATEGIES = ["hierarchical", "haar", "identity"]


def written_out(workload, cells):
    index = np.arange(cells)
    if workload == "range":
        return np.array(
            [(i <= index) & (index <= j) for i, j in np.transpose(np.triu_indices(cells))]
        )
    return np.arange(2**cells)[:, None] >> index & 1


def test_the_strategies_for_four_cells():
    tree = [[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1], *np.eye(4).tolist()]
    assert strategy_matrix("hierarchical", 4).tolist() == tree
    wavelet = [[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 0, 0], [0, 0, 1, -1]]
    assert strategy_matrix("haar", 4).tolist() == wavelet


@pytest.mark.parametrize("workload", ["range", "predicate"])
@pytest.mark.parametrize(("strategy", "cells"), list(itertools.product(STRATEGIES, [1, 6, 8])))
def test_answers_and_error_match_the_explicit_matrices(workload, strategy, cells):
    w, a = written_out(workload, cells), strategy_matrix(strategy, cells)
    data = np.random.default_rng(0).integers(cells, size=50)
    variance = 2 * (np.abs(a).sum(0).max() / 0.5) ** 2
    for given in (workload, w):
        options = {"workload": given, "strategy": strategy}
        sharp = apps.matrix_mechanism(data, np.arange(cells + 1), epsilon=1e30, **options)
        assert sharp.value == pytest.approx(w @ np.bincount(data, minlength=cells), abs=1e-9)
        noisy = apps.matrix_mechanism(data, categories=range(cells), epsilon=0.5, **options)
        assert noisy.value == pytest.approx(w @ np.linalg.pinv(a) @ noisy.noisy, abs=1e-9)
        error = apps.total_error(cells, epsilon=0.5, **options)
        assert error == pytest.approx(variance * np.sum((w @ np.linalg.pinv(a)) ** 2))


def test_error_follows_the_mechanisms_variance():
    law, laplace = r2.TwoPoint(0.5, 2.0, 0.5), r2.R2DP(r2.PointMass(1.0))
    errors = [apps.total_error(64, mechanism=m) for m in (r2.R2DP(law), laplace)]
    assert errors[0] / errors[1] == pytest.approx((4 + 0.25) / 2)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (2, {"strategy": "tree"}, "strategy must be"),
        (2, {"strategy": [[1, 1], [2, 2]]}, "determine every cell"),
        (2, {"strategy": [[1, 0.5], [0, 1]]}, "whole numbers"),
        (2, {"workload": "all"}, "workload must be"),
        (2, {"workload": np.ones((2, 3))}, "2 columns"),
        (25, {"workload": "predicate"}, r"\[1, 24\]"),
        (2049, {}, r"\[1, 2048\]"),
    ],
)
def test_bad_matrices_are_refused(cells, options, message):
    with pytest.raises(ValueError, match=message):
        apps.matrix_mechanism([], categories=range(cells), epsilon=1.0, **options)
