"""Exact integer noise: its samplers, and what it takes and gives."""

import decimal
import math
from fractions import Fraction

import numpy as np
import opendp.prelude as dp
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import sparse, stats

import r2dpjax as r2
from r2dpjax.exact import integer

COUNTS = r2.VectorSensitivity(l0=1, linf=1)
SHARP = r2.DiscreteLaplace(200.0, COUNTS)
TABLE = r2.IntegerFreeForm([0.0, -1.0, -0.5], 0.5, 2)


@pytest.mark.parametrize(
    "noise",
    [r2.DiscreteLaplace(x, COUNTS) for x in (2.0, 0.04, 1e-4, 1e-12)]
    + [r2.DiscreteGaussian(x, COUNTS) for x in (0.45, 3.0, 1e9)],
    ids=repr,
)
def test_a_release_has_the_distribution(noise):
    drawn = r2.release(noise, np.full(200_000, 10**17)) - 10**17
    edges = np.unique(noise.quantile(np.linspace(0.001, 0.999, 40)))
    expected = np.diff(np.concatenate([[0], noise.cdf(edges), [1]])) * len(drawn)
    assert stats.chisquare(np.bincount(np.searchsorted(edges, drawn)), expected).pvalue > 1e-6
    if noise.quantile(0.75) > 1000:  # a float64 would have lost the last digits of the sum
        assert stats.chisquare(np.bincount(drawn % 512)).pvalue > 1e-6


def test_the_exact_coin_agrees_with_the_quick_one(monkeypatch):
    monkeypatch.setattr(integer, "_CLEAR", 2.0)  # so that no coin is decided in float64
    drawn = integer.DiscreteNormal(Fraction(7, 10)).draw(4000)
    p = np.exp(r2.DiscreteGaussian(0.7).log_prob(0))
    assert stats.binomtest(int((drawn == 0).sum()), 4000, p).pvalue > 1e-6
    below = sum(integer.is_below_exp(0, 0, Fraction(1)) for _ in range(4000))
    assert stats.binomtest(below, 4000, math.exp(-1)).pvalue > 1e-6


def test_a_sum_beyond_int64_is_clipped():
    largest = np.iinfo(np.int64).max
    assert r2.release(SHARP, [10**30, -(10**30), 5]).tolist() == [largest, -largest - 1, 5]
    assert r2.release(SHARP, np.array([2**64 - 1], np.uint64)).tolist() == [largest]
    for noise in (r2.DiscreteLaplace(1e-40, COUNTS), r2.DiscreteGaussian(1e40, COUNTS)):
        assert set(r2.release(noise, [0] * 60).tolist()) == {largest, -largest - 1}


CONTAINERS = {
    "list": lambda x: x.tolist(),
    "nested": lambda x: [[item] for item in x],
    "array": lambda x: x,
    "objects": lambda x: x.astype(object),
    "structured": lambda x: np.rec.fromarrays([x])["f0"],
    "pandas": pd.Series,
    "nullable": lambda x: pd.Series(x).astype("Int64" if x.dtype == int else "Float64"),
    "categorical": lambda x: pd.Series(x, dtype="category"),
    "pandas sparse": lambda x: pd.Series(x).astype(pd.SparseDtype(x.dtype, 0)),
    "frame": lambda x: pd.DataFrame({"n": x}),
    "polars": pl.Series,
    "arrow": lambda x: pa.table({"n": x}),
    "xarray": xr.DataArray,
    "sparse": lambda x: sparse.coo_array(x[None]),
}


@pytest.mark.parametrize("wrap", CONTAINERS.values(), ids=CONTAINERS)
def test_integers_come_back_and_floats_are_refused_whatever_they_hold(wrap):
    released = r2.release(SHARP, wrap(np.array([0, 2**60 + 1])))
    released = released.toarray() if sparse.issparse(released) else np.asarray(released)
    assert released.dtype == np.int64
    assert released.ravel().tolist() == [0, 2**60 + 1]
    messages, budget = set(), r2.Budget(1000.0)
    for floats in ([0.0, 0.0], [1.0, 2.0], [0.5, 0.0], [np.nan, 1.0], [np.inf, 0.0]):
        with pytest.raises(TypeError, match="integer type") as caught:
            r2.release(SHARP, wrap(np.array(floats)), budget=budget)
        messages.add(str(caught.value))
    assert len(messages) == 1
    assert budget.spent == 0


def test_single_values():
    assert [r2.release(SHARP, x) for x in (3, True, np.uint8(4))] == [3, 1, 4]
    for value in (3.0, np.float32(3), Fraction(3), decimal.Decimal(3), [1, 2.0], np.zeros(0)):
        with pytest.raises(TypeError, match="integer type"):
            r2.release(SHARP, value)
    repeated = sparse.coo_array(([1, 2], ([0, 0], [0, 0])), shape=(1, 2))
    assert r2.release(SHARP, repeated).toarray().tolist() == [[3, 0]]


def test_a_discrete_gaussian_just_fits_its_rho():
    budget = r2.Budget(rho=0.25)
    for _ in range(2):
        r2.release(r2.DiscreteGaussian(2.0), 1, budget=budget)
    with pytest.raises(r2.BudgetExceeded):
        r2.release(r2.DiscreteGaussian(2.0), 1, budget=budget)


def test_opendp():
    assert r2.to_opendp(r2.DiscreteLaplace(0.5, 2)).map(3) == 0.75
    assert r2.to_opendp(r2.DiscreteGaussian(2.0)).map(2) == 0.5
    assert r2.to_opendp(SHARP)([4, 5]) == [4, 5]
    assert type(r2.to_opendp(TABLE, dp.atom_domain(T="i32"))(4)) is int
    single = r2.to_opendp(TABLE)
    vector = r2.to_opendp(TABLE, dp.vector_domain(dp.atom_domain(T="i64")))
    assert [single.map(d) for d in (1, 2, 3)] == pytest.approx([1.0, 1.0, 2.0])
    assert vector.map(3) == pytest.approx(3.0)  # three entries can each move by 1
    assert r2.to_opendp(r2.FreeForm([0.0, -1.0], 0.2, 2)).map(1.5) == pytest.approx(2.4)
    with pytest.raises(ValueError, match="domain of integers"):
        r2.to_opendp(TABLE, dp.atom_domain(T=float, nan=False))
