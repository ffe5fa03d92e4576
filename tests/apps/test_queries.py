import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from r2dpjax import apps

SHARP = {"epsilon": 1e30}
DATA = np.random.default_rng(0).normal(2, 3, 200)


@pytest.mark.parametrize("container", [np.array, pd.Series, jnp.array])
def test_int32_does_not_overflow(container):
    values = container(np.array([2**31 - 1, 1], np.int32))
    assert apps.bounded_sum(values, (0, 2**31), **SHARP).value == 2**31


@pytest.mark.parametrize("container", [list, iter, np.array, pd.Series, np.float32])
def test_nan_is_left_out_and_inf_is_clipped(container):
    records = [1, math.nan, math.inf]
    assert apps.bounded_sum(container(records), (0, 10), **SHARP).value == 11
    assert apps.mean(container(records), (0, 10), **SHARP).value == 5.5
    assert apps.count(container(records), **SHARP).value == 3


def test_missing_values_of_every_container_are_left_out():
    for records in (pd.Series([1, None], dtype="Int64"), np.ma.array([1, 5], mask=[0, 1])):
        assert apps.bounded_sum(records, (0, 10), **SHARP).value == 1


def test_one_record_does_not_change_how_another_is_read():
    big = 2**60 + 1
    for records in ([big, "x"], [big, 0.5], pd.Series([big, None], dtype="Int64")):
        assert apps.histogram(records, categories=[big], **SHARP).value == [1]


def test_sums_do_not_cancel_in_floating_point():
    assert apps.bounded_sum([2**52, *[1] * 9, 2**52, 1], (0, 2**52), **SHARP).value == 2**53 + 10


def test_queries_agree_with_numpy():
    clipped, edges = DATA.clip(-1, 4), [-np.inf, 0, DATA.max() / 2, DATA.max()]
    assert apps.count(DATA.reshape(50, 4), **SHARP).value == 50
    assert apps.bounded_sum(DATA, (-1, 4), **SHARP).value == pytest.approx(clipped.sum())
    assert apps.mean(DATA, (-1, 4), **SHARP).value == pytest.approx(clipped.mean())
    assert apps.histogram(DATA, edges, **SHARP).value == pytest.approx(np.histogram(DATA, edges)[0])
    averages = apps.moving_average(DATA, 7, (-1, 4), stride=3, **SHARP).value
    assert averages == pytest.approx(np.convolve(clipped, np.ones(7) / 7, "valid")[::3])


def test_empty_data_gets_noise_too():
    assert apps.histogram(np.array([]), [0, 1, 2], epsilon=1.0).value.any()
    assert 3 <= apps.mean([], (3, 4), epsilon=1.0).value <= 4
    assert apps.moving_average([1, 2], 3, (0, 1), epsilon=1.0).value.shape == (0,)


def test_degrees_are_those_of_the_simple_graph():
    edges = [("a", "b"), ("b", "a"), ("b", "c"), ("c", "c"), ("c", "?"), ("a",), None]
    degrees = apps.degree_sequence(edges, list("abcd"), **SHARP).value
    assert degrees == pytest.approx([0, 1, 1, 2])
    for table in (np.array, pd.DataFrame):
        degrees = apps.degree_sequence(table([[0, 1], [1, math.nan], [-1, 2]]), 3, **SHARP).value
        assert degrees == pytest.approx([0, 1, 1])


def test_degrees_are_the_isotonic_fit_of_the_noisy_ones():
    result = apps.degree_sequence([(i, (i + 1) % 12) for i in range(12)], 12, epsilon=1.0)
    y = result.noisy
    fit = [
        max(min(y[i : j + 1].mean() for j in range(k, 12)) for i in range(k + 1)) for k in range(12)
    ]
    assert result.value == pytest.approx(np.clip(fit, 0, 11))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: apps.bounded_sum([], (1, 1), **SHARP), "pair"),
        (lambda: apps.bounded_sum([], (0, math.inf), **SHARP), "bounds must be in"),
        (lambda: apps.mean([], None, **SHARP), "bounds must be"),
        (lambda: apps.mean(np.ones((2, 2)), (0, 1), **SHARP), "one axis"),
        (lambda: apps.histogram([], **SHARP), "either bins"),
        (lambda: apps.histogram([], 10, **SHARP), "range from the data"),
        (lambda: apps.histogram([], [0, 2, 1], **SHARP), "increasing"),
        (lambda: apps.histogram([], categories=[1, 1.0], **SHARP), "distinct"),
        (lambda: apps.histogram([], categories=[math.nan], **SHARP), "NaN"),
        (lambda: apps.moving_average([], 0, (0, 1), **SHARP), "window"),
        (lambda: apps.degree_sequence(np.ones((2, 3)), 3, **SHARP), "2 columns"),
        (lambda: apps.degree_sequence([], 0, **SHARP), "nodes"),
    ],
)
def test_bad_public_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
