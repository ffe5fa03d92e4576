"""`NaiveBayes` inside scikit-learn's own checks and meta-estimators."""

import jax
import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from sklearn.base import BaseEstimator, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import (
    BaggingClassifier,
    GradientBoostingClassifier,
    StackingClassifier,
    VotingClassifier,
)
from sklearn.metrics import accuracy_score
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import estimator_checks_generator

import r2dpjax as r2
from r2dpjax.apps import NaiveBayes

NOT_PRIVATE = "an error that depends on the records would not be private"
EXPECTED_FAILURES = {
    "check_complex_data": f"one complex record makes the whole array complex, and {NOT_PRIVATE}",
    "check_estimators_empty_data_messages": f"no records is a valid data set, and {NOT_PRIVATE}",
    "check_classifiers_regression_target": f"unknown classes are left out, as {NOT_PRIVATE}",
    "check_supervised_y_no_nan": f"a row with no class is left out, as {NOT_PRIVATE}",
    "check_classifiers_classes": "classes_ comes from the caller, and is never read from y",
    "check_classifiers_train": (
        "it fits on 2 and on 3 classes with one estimator, and on a list of rows, whose width "
        "could only be read from the records"
    ),
}
CHECKS = list(
    estimator_checks_generator(
        NaiveBayes(range(4), bounds=(-10, 10), epsilon=1e9, key=jax.random.key(0))
    )
)


@pytest.mark.parametrize(("model", "check"), CHECKS, ids=[x.func.__name__ for _, x in CHECKS])
def test_estimator_check(model, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # or the check on NumPy's array API skips itself
    if check.func.__name__ in EXPECTED_FAILURES:
        with pytest.raises((AssertionError, TypeError)):
            check(model)
    else:
        check(model)


rng = np.random.default_rng(0)
CODES = rng.integers(2, size=120)
X = rng.normal(3.0 * CODES[:, None], 1, (120, 2))
RECODERS = {
    "probabilities": lambda m, y: cross_val_predict(m, X, y, cv=2, method="predict_proba").argmax(
        1
    ),
    "pipeline": lambda m, y: cross_val_predict(
        make_pipeline(m), X, y, cv=2, method="predict_log_proba"
    ).argmax(1),
    "voting": lambda m, y: VotingClassifier([("m", m)]).fit(X, y).predict(X),
    "stacking": lambda m, y: StackingClassifier([("m", m)], cv=2).fit(X, y).predict(X),
    "final": lambda m, y: StackingClassifier([("g", GaussianNB())], m, cv=2).fit(X, y).predict(X),
    "bagging": lambda m, y: BaggingClassifier(m, 3, random_state=0).fit(X, y).predict(X),
    "boosting": lambda m, y: GradientBoostingClassifier(init=m).fit(X, y).predict(X),
    "a search's threads in a vote": lambda m, y: in_threads(vote_on_a_search(m), y).predict(X),
    "one against the rest": lambda m, y: OneVsRestClassifier(m).fit(X, y).predict(X),
    "one against one": lambda m, y: OneVsOneClassifier(m).fit(X, y).predict(X),
}


def vote_on_a_search(model):
    search = GridSearchCV(model, {"alpha": [1.0]}, cv=2, n_jobs=2, error_score="raise")
    return VotingClassifier([("search", search)])


def in_threads(estimator, y):
    with parallel_config("threading"):
        return estimator.fit(X, y)


def model(classes, **options):
    return NaiveBayes(classes, bounds=(-5, 8), epsilon=1e6, **options)


@pytest.mark.parametrize("run", RECODERS.values(), ids=RECODERS)
def test_recoded_labels_are_right_or_refused_before_any_charge(run):
    assert (run(model([1, 0]), CODES) == CODES).mean() > 0.9
    for classes in (["no", "yes"], [1, 2], [-1, 1], ["0", "1"]):
        budget = r2.Budget(1e9)
        with pytest.raises(ValueError, match=r"recodes y.*classes=range\(k\)"):
            run(model(classes, budget=budget), np.array(classes)[CODES])
        assert budget.spent == 0


@pytest.mark.slow
def test_recoding_is_noticed_in_a_worker_process(tmp_path):
    assert cross_val_score(model([1, 2]), X, CODES + 1, cv=2, n_jobs=2).min() > 0.9
    with pytest.raises(ValueError, match="recodes y"):
        VotingClassifier([("m", model([1, 2]))], n_jobs=2).fit(X, CODES + 1)
    with pytest.raises(ValueError, match="recodes y"):
        cross_val_predict(model([1, 2]), X, CODES + 1, method="predict_proba", n_jobs=2)
    budget = r2.Budget(1e9, path=tmp_path / "ledger")
    with pytest.raises(ValueError, match="recodes y"):
        vote_on_a_search(model([1, 2], budget=budget)).fit(X, CODES + 1)
    assert budget.spent == 0


def test_a_part_of_scikit_learn_that_is_not_known_is_refused():
    names = {"__name__": "sklearn.future._meta", "model": model([1, 2]), "X": X, "y": CODES}
    with pytest.raises(ValueError, match=r"sklearn\.future recodes y.*or is not known"):
        exec("model.fit(X, y)", names)


class Recoder(BaseEstimator):
    def __init__(self, inner):
        self.inner = inner

    def fit(self, X, y):
        return clone(self.inner).fit(X, np.unique(y, return_inverse=True)[1])


def test_another_librarys_estimator_gives_a_warning_unless_the_classes_are_codes():
    with pytest.warns(UserWarning, match="if Recoder recodes y"):
        Recoder(model([1, 2])).fit(X, CODES + 1)
    assert Recoder(model([0, 1])).fit(X, CODES).score(X, CODES) > 0.9


@pytest.mark.parametrize("classes", [["no", "yes"], [1, 2]])
def test_any_classes_work_where_y_is_passed_on_as_it_is(classes):
    y = np.array(classes)[CODES]
    assert (cross_val_predict(model(classes), X, y, cv=2) == y).mean() > 0.9
    assert cross_val_score(model(classes), X, y, cv=2, scoring="roc_auc").min() > 0.9
    search = GridSearchCV(make_pipeline(model(classes)), {}, cv=2, n_jobs=2)
    for wrapper in (search, CalibratedClassifierCV(model(classes), cv=2)):
        assert in_threads(wrapper, y).score(X, y) > 0.9


def test_codes_in_place_of_text_classes_give_a_warning():
    with pytest.warns(UserWarning, match="no class is a number"):
        model(["no", "yes"]).fit(X, CODES)


def test_the_score_is_the_accuracy():
    fitted, weights = model([0, 1]).fit(X, CODES), np.linspace(0, 1, len(X))
    y = np.roll(CODES, 1)
    expected = accuracy_score(y, fitted.predict(X), sample_weight=weights)
    assert fitted.score(X, y, weights) == fitted.score(X, y.astype(str), weights)
    assert fitted.score(X, y, weights) == pytest.approx(expected)


def test_classes_are_sorted_and_never_rounded():
    for classes in ([2**63 + 1, -1], [2, 1.5], list(pd.to_datetime(["2021", "2020"]))):
        fitted = model(classes).fit(X, [classes[1 - code] for code in CODES])
        assert fitted.classes_.tolist() == classes[::-1]
        assert fitted.predict([[0, 0], [3, 3]]).tolist() == classes[::-1]


@pytest.mark.parametrize(
    "rows",
    [[1, 2], ["12", "34"], np.ones(2), pd.Series([1, 2]), [[1, 2], None], [{"a": 1, "b": 2}]],
    ids=repr,
)
def test_predict_refuses_what_is_not_rows(rows):
    with pytest.raises(ValueError, match="two axes"):
        model([0, 1]).fit(X, CODES).predict(rows)


@pytest.mark.parametrize(
    "rows", [[[1]], [[1, 2, 3]], [[1, 2], [1]], [[]], np.ones((1, 3))], ids=str
)
def test_predict_refuses_rows_of_the_wrong_length(rows):
    with pytest.raises(ValueError, match="expecting 2 features"):
        model([0, 1]).fit(X, CODES).predict(rows)


def test_rows_with_columns_that_a_list_left_undescribed_predict_with_a_warning():
    fitted = NaiveBayes([0, 1], bounds={0: (-5, 8)}, epsilon=1e6).fit(X.tolist(), CODES)
    with pytest.warns(UserWarning, match="last 1 are ignored"):
        assert (fitted.predict(X.tolist()) == fitted.predict(X[:, :1])).all()
    with pytest.raises(ValueError, match="expecting 1 features"):
        fitted.predict([[1], [1, 2]])
