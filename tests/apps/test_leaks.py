"""No fitted object, message or repr holds a record, and what version 0.1 stored still opens."""

import pickle
import struct
import traceback
from pathlib import Path

import numpy as np
import pytest

import r2dpjax as r2
from r2dpjax import apps
from r2dpjax.io.containers import read_column, read_table
from r2dpjax.io.values import unpack
from tests.io.containers import COLUMNS, TABLES, build

NUMBER = 987654321
PLANTED = [b"PLANTED", "PLANTED".encode("utf-32-le"), str(NUMBER).encode()]
PLANTED += [struct.pack(form, NUMBER) for form in ("<i", "<d", ">d")]


def assert_clean(*things):
    for thing in things:
        held = thing if isinstance(thing, bytes) else repr(thing).encode() + pickle.dumps(thing)
        assert not [secret for secret in PLANTED if secret in held]


def assert_clean_error(function, *args, **options):
    with pytest.raises((TypeError, ValueError)) as caught:
        function(*args, **options)
    assert_clean("".join(traceback.format_exception(caught.value)).encode())


def held(container, *choices):
    found = [data for records in choices if (data := build(container, records)) is not None]
    assert found
    return found


@pytest.mark.parametrize("name", TABLES)
def test_a_model_and_its_errors_hold_no_row(name):
    for X in held(TABLES[name], [("PLANTED", NUMBER, 1)] * 4, [(1, NUMBER, NUMBER)] * 4):
        y = [0, 1, "PLANTED", NUMBER]
        model = apps.NaiveBayes([0, 1], categories={0: [1, "a"]}, bounds={2: (0, 9)}, epsilon=1.0)
        model.fit(X, y).score(X, y)
        assert_clean(model, vars(model), repr(read_table(X, 3, "X")).encode())
        assert_clean_error(model.fit, X, y[:3])
        assert_clean_error(model.predict, build(TABLES[name], [(NUMBER, NUMBER)]))
        assert_clean_error(model.predict, ["PLANTED"])
        assert_clean_error(apps.NaiveBayes([0], bounds={"z": (0, 1)}, epsilon=1.0).fit, X, y)


@pytest.mark.parametrize("name", sorted(COLUMNS.keys() - {"iterator"}))
def test_a_release_and_its_errors_hold_no_record(name):
    for data in held(COLUMNS[name], ["PLANTED"] * 2, [NUMBER] * 2):
        counter = apps.ContinualCounter(3, epsilon=1.0)
        counter.extend(data)
        assert_clean(
            apps.histogram(data, categories=["a", 1], epsilon=1.0),
            apps.mean(data, (0, 3e9), epsilon=1.0),
            apps.local_frequencies(data, ["a", 1], epsilon=1.0),
            f"{counter!r} {read_column(data)!r} {unpack(NUMBER)!r}".encode(),
        )
        assert_clean_error(counter.extend, data)
        assert_clean_error(apps.histogram, [], categories=data, epsilon=1.0)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickles_of_version_0_1_open_whole_and_shed_their_records():
    frozen = (Path(__file__).parents[1] / "formats/apps-v1.pickle").read_bytes()
    assert b"PLANTED" in frozen
    stored = pickle.loads(frozen)
    for model, probabilities, classes, epsilon in stored["models"].values():
        for copy in (model, pickle.loads(pickle.dumps(model))):
            rows = [row[: model.n_features_in_] for row in stored["rows"]]
            for X in (rows, np.array(rows, object)):
                np.testing.assert_allclose(copy.predict_proba(X), probabilities, rtol=1e-12)
            assert (copy.predict(rows).tolist(), copy.epsilon_) == (classes, epsilon)
            assert (copy.delta_, copy.get_params()["delta"]) == (0, None)
        assert_clean(model)
    assert stored["models"]["pandas"][0].feature_names_in_.tolist() == ["c", "x", "secret"]
    assert stored["unfitted"].fit(np.ones((2, 1)), [0, 1]).epsilon_ == 1
    release, value = stored["release"]
    assert (release.value.tolist(), release.epsilon, release.delta) == (value, 2, 0)
    for bound, value in stored["bounds"]:
        assert bound(r2.Laplace(0.7)) == pytest.approx(value, rel=1e-12)
