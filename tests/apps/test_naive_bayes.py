import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.naive_bayes import CategoricalNB, GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import r2dpjax as r2
from r2dpjax.apps import NaiveBayes

rng = np.random.default_rng(0)
Y = rng.integers(3, size=1800)
NUMBERS = rng.normal(Y[:, None] * [2.0, -1.0], 1 + Y[:, None] / 4).clip(-8, 8)
CODES = (Y[:, None] + rng.binomial(2, 0.2, (1800, 2))) % 4
FRAME = pd.DataFrame(
    {"id": range(1800), "x": NUMBERS[:, 0], "c": np.array(list("pqrs"))[CODES[:, 0]]}
)
SCHEMA = {"categories": {"c": list("pqrs")}, "bounds": {"x": (-8, 8)}}
PRIOR = (np.bincount(Y) + 1) / (len(Y) + 3)


def test_without_noise_it_is_scikit_learns_gaussian_model():
    ours = NaiveBayes(range(3), bounds=(-8, 8), epsilon=1e30).fit(NUMBERS, Y)
    theirs = GaussianNB(priors=PRIOR).fit(NUMBERS, Y)
    np.testing.assert_allclose(
        ours.predict_proba(NUMBERS), theirs.predict_proba(NUMBERS), atol=1e-5
    )


def test_without_noise_it_is_scikit_learns_categorical_model():
    theirs = CategoricalNB(class_prior=PRIOR).fit(CODES, Y).predict_proba(CODES)
    listed = NaiveBayes([2, 0, 1], categories={0: range(4), 1: range(4)}, epsilon=1e30)
    binned = NaiveBayes(range(3), bounds=(-0.5, 3.5), bins=4, epsilon=1e30)
    np.testing.assert_allclose(listed.fit(CODES.tolist(), Y).predict_proba(CODES), theirs)
    np.testing.assert_allclose(binned.fit(CODES, Y).predict_proba(CODES), theirs)


def test_cross_validation_of_a_pipeline_charges_every_fold():
    budget = r2.Budget(100.0)
    model = NaiveBayes(range(3), **SCHEMA, epsilon=30.0, budget=budget)
    pipeline = make_pipeline(FunctionTransformer(lambda x: x[["c", "x"]]), model)
    assert cross_val_score(pipeline, FRAME, Y, cv=3, scoring="roc_auc_ovr").min() > 0.85
    assert budget.spent == 90


def test_a_grid_search_over_mechanisms():
    model = NaiveBayes(range(3), **SCHEMA, key=jax.random.key(0))
    grid = {"mechanism": [r2.Laplace(1e-4), r2.Laplace(10.0)]}
    assert GridSearchCV(model, grid, cv=2).fit(FRAME, Y).best_estimator_.epsilon_ == 10


def test_the_total_is_the_sum_over_the_queries_that_a_row_enters():
    mechanism = r2.R2DP(r2.TwoPoint(0.5, 3.0, 0.4))
    model = NaiveBayes(range(3), **SCHEMA, mechanism=mechanism).fit(FRAME, Y)
    assert model.query_epsilon_ == pytest.approx(r2.epsilon(mechanism))
    assert model.epsilon_ == pytest.approx(4 * r2.epsilon(mechanism))
    assert model.noisy_.shape == (3, 1 + 2 + 4)


def test_a_missing_or_unknown_feature_says_nothing():
    model = NaiveBayes(range(3), **SCHEMA, epsilon=1e30).fit(FRAME, Y)
    np.testing.assert_allclose(model.predict_proba([[0, np.nan, "?"]]), [PRIOR])


def test_classes_come_from_the_caller_and_not_the_data():
    model = NaiveBayes(["yes", "no"], bounds=(0, 1), epsilon=1e30)
    model.fit(np.ones((3, 1)), ["yes", "maybe", None])
    assert model.classes_.tolist() == ["no", "yes"]
    assert model.noisy_[:, 0] == pytest.approx([0, 1])


def test_a_pickle_predicts_the_same_and_a_clone_draws_new_noise():
    model = NaiveBayes(range(3), **SCHEMA, epsilon=1.0, budget=r2.Budget(2.0)).fit(FRAME, Y)
    thawed = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(thawed.predict_proba(FRAME), model.predict_proba(FRAME))
    assert not np.array_equal(clone(model).fit(FRAME, Y).noisy_, model.noisy_)


def test_prediction_checks_its_input():
    model = NaiveBayes(range(3), **SCHEMA, epsilon=1.0)
    with pytest.raises(NotFittedError):
        model.predict(FRAME)
    for other in (FRAME[["x", "c"]], FRAME[["c", "x", "id"]]):
        with pytest.raises(ValueError, match="columns"):
            model.fit(FRAME, Y).predict(other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "never read from X"),
        ({"bounds": {"z": (0, 1)}}, "no column 'z'"),
        ({"bounds": {1: (0, 1)}, "categories": {"x": [0]}}, "only once"),
        ({"bounds": (0, 1), "alpha": 0}, "alpha"),
        ({"bounds": (0, 1), "bins": 0}, "bins"),
    ],
)
def test_a_bad_schema_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        NaiveBayes(range(3), epsilon=1.0, **options).fit(FRAME, Y)
