"""The matching rule of docs/data.md."""

import datetime as dt
import enum
import io
import itertools
import math
import zoneinfo
from decimal import Decimal
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest

from r2dpjax.io.containers import read_column
from r2dpjax.io.labels import LabelIndex
from r2dpjax.io.scalars import number
from tests.io.containers import NEW_YORK, ODD


def locate(data, labels):
    return LabelIndex(list(labels), "labels").locate(read_column(data)).tolist()


class Colour(str, enum.Enum):  # noqa: UP042
    RED = "red"


MIDNIGHT = dt.datetime(2020, 3, 1)
SPELLINGS = [
    [1, 1.0, True, "1", " 01 ", "+1.0", "1e0", "TRUE", "true", b"1", 1 + 0j, "(1+0j)", "0x1"],
    [0, -0.0, False, "False", "-0", np.False_, Decimal("0.00"), np.longdouble(0), pa.scalar(0)],
    [0.1, "0.1", ".10", Decimal("0.1"), Fraction(1, 10), np.float32(0.1), jnp.float32(0.1)],
    [2**53 + 1, str(2**53 + 1), Decimal(2**53 + 1), np.uint64(2**53 + 1), np.array(2**53 + 1)],
    [math.inf, "inf", "Infinity", Decimal("Infinity"), Decimal("1e999999999")],
    ["red", b"red", np.str_("red"), Colour.RED],
    [None, pd.NA, pd.NaT, "nan"],
    [
        *(MIDNIGHT, MIDNIGHT.date(), pd.Timestamp(MIDNIGHT), "2020-03-01", "2020/3/1", "2020-03"),
        *("2020-03-01T00:00:00.000Z", "2020-02-29 19:00-05:00", np.datetime64("2020-03")),
        *(np.datetime64(MIDNIGHT, "ns"), dt.datetime(2020, 2, 29, 19, tzinfo=NEW_YORK)),
    ],
    [np.datetime64("2020-03-01T00:00:00.000000001"), "2020-03-01 00:00:00.000000001"],
    [dt.timedelta(minutes=1), np.timedelta64(1, "m"), np.timedelta64(60 * 10**9, "ns")],
    [dt.time(9, 5), "09:05", "9:05:00.0"],
    [(2, "x"), ("2", b"x")],
]


def test_every_spelling_matches_every_other_of_its_value_and_no_more():
    records = list(itertools.chain(*SPELLINGS))
    for group in SPELLINGS:
        expected = [0 if other is group else -1 for other in SPELLINGS for _ in other]
        for label in group:
            assert locate(records, [label]) == expected, label


@pytest.mark.parametrize(
    ("record", "label"),
    [
        (2**53, 2**53 + 1),
        (2.0**24, 2**24 + 1),
        (64.125, 64.1),
        (0.1 + 1e-9, 0.1),
        ("1824", "18_24"),
        ("A", "a"),
        (" a", "a"),
        ("yes", True),
        ("01/02/2020", dt.date(2020, 2, 1)),
        (None, "None"),
        (None, "NA"),
        (60, dt.timedelta(minutes=1)),
        (0, dt.date(1970, 1, 1)),
        (dt.datetime(2020, 3, 1, 12), dt.date(2020, 3, 1)),
    ],
)
def test_different_values_do_not_match(record, label):
    assert locate([record], [label]) == locate(np.array([record]), [label]) == [-1]


def test_a_rounded_float_goes_to_its_own_label_first():
    assert locate([2.0**53, 2**53 + 1], [2**53 + 1, 2**53]) == [1, 0]
    assert locate(np.float32([0.3]), [0.1 + 0.2, 0.3]) == [1]
    assert locate([2.0**53, 2**53] * 2, [2**53 + 1]) == [0, -1] * 2


@pytest.mark.parametrize(
    "dtype", ["?", "i1", "u1", ">i4", "i8", "u8", "f2", "f4", "f8", "g", "c16", "m8[s]", "M8[D]"]
)
def test_a_typed_column_is_read_as_its_scalars_are(dtype):
    labels = [
        0,
        True,
        -128,
        "127",
        0.1,
        "0.7",
        2**63,
        2**53 + 1,
        10**400,
        1e300,
        None,
        math.inf,
        (),
    ]
    labels += [dt.timedelta(seconds=127), dt.timedelta(milliseconds=1), "1970-01-02", dt.date.max]
    whole = np.array([0, 1, -128, 127, 2**53, 2**53 + 1, -(2**63), 2**63 - 1])
    with np.errstate(all="ignore"):
        values = [whole.astype(dtype)]
        if np.dtype(dtype).kind in "fc":
            values.append(np.array([0.1, 0.7, 1e300, math.nan, math.inf, -0.0]).astype(dtype))
    array = np.tile(np.concatenate(values).astype(dtype), 3)
    assert locate(array, labels) == locate(list(array), labels)
    assert max(locate(array, labels)) >= 0
    np.testing.assert_array_equal(read_column(array).numbers(), [number(x) for x in array])


def test_zones_and_the_repeated_hour():
    zone = zoneinfo.ZoneInfo("America/New_York")
    twice = [dt.datetime(2020, 11, 1, 1, 30, tzinfo=zone, fold=fold) for fold in (0, 1)]
    labels = ["2020-11-01T05:30Z", "2020-11-01T06:30Z"]
    series = pd.Series(pd.to_datetime(labels)).dt.tz_convert(zone)
    for data in (twice, series, pa.array(series), pl.from_pandas(series), series.astype(str)):
        assert locate(data, labels) == [0, 1]


def test_the_label_none_takes_whatever_arrow_may_read_as_null():
    marks = pyarrow.csv.ConvertOptions().null_values
    for last in ("2", "refused"):
        text = "\n".join(f"{cell},0" for cell in ["a", "1", *marks, last])
        column = pyarrow.csv.read_csv(io.BytesIO(text.encode()))["a"]
        assert locate(column, [1, None]) == [0, *[1] * len(marks), -1]
    assert locate(["NA", None, ""], [None, "NA"]) == [1, 0, 0]


def test_odd_records_match_nothing():
    assert set(locate(ODD, [5, "b", (5,), dt.date(2000, 1, 1)])) == {-1}
    endless = []
    endless += [endless, endless]
    assert locate([endless], [()]) == [-1]


def test_colliding_labels_stay_apart_in_a_list():
    assert locate([1, "1", 1.0, "01", "1.0", b"01"], ["01", "1", 1]) == [2, 1, 2, 0, 2, 0]
    assert locate(["1.10", "1.1", 1.1], ["1.10", "1.1"]) == [0, 1, 1]
    assert locate([(1, 2), ("1", "2")], [("1", "2"), (1, 2)]) == [1, 0]


@pytest.mark.parametrize("container", [np.array, pd.Series, pl.Series, pa.array])
@pytest.mark.parametrize(("records", "found"), [([], []), ([1], [1]), (["01", "1"], [0, 1])])
def test_colliding_labels_are_loud_in_a_typed_container_whatever_it_holds(
    container, records, found
):
    with pytest.raises(ValueError, match="one value stored in different ways"):
        locate(container(records), [1, "1"])
    with pytest.warns(UserWarning, match="spellings of one value"):
        assert locate(container(records), ["01", "1"]) == found
