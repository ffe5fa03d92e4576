import copy
import math
import os
import pickle
import signal
import sys
from decimal import Decimal
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import r2dpjax as r2
from r2dpjax.io.values import unpack
from r2dpjax.secure.plan import plan
from tests.secure.audit import assert_follows, assert_frequencies

EACH = r2.VectorSensitivity(l0=1, linf=1.0)
LAPLACE = r2.Laplace(1.0, EACH)
LAW = r2.TwoPoint(0.7, 6.0, 0.3)


def mixed(standard):
    return lambda x: 0.3 * standard.cdf(0.7 * x) + 0.7 * standard.cdf(6 * x)


def staircase_cdf(fall, period, step):
    corners = period * np.sort(np.concatenate([np.arange(200), np.arange(200) + step]))
    masses = np.diff(corners) * np.exp(-fall * (np.arange(1, 400) // 2))
    inside = np.append(0, np.cumsum(masses)) / masses.sum()
    return lambda x: (1 + np.sign(x) * np.interp(np.abs(x), corners, inside)) / 2


@pytest.mark.parametrize(
    ("mechanism", "cdf", "size"),
    [
        (r2.Laplace(0.5, r2.VectorSensitivity(3, 2.0, 5.0)), stats.laplace(0, 10).cdf, 12_000),
        (r2.Laplace(0.5, r2.VectorSensitivity(3, 2.0, 7.0)), stats.laplace(0, 12).cdf, 12_000),
        (r2.R2DP(LAW, EACH), mixed(stats.laplace), 12_000),
        (r2.Gaussian(3.0, EACH), stats.norm(0, 3).cdf, 12_000),
        (r2.R2DPGaussian(LAW, EACH), mixed(stats.norm), 10_000),
        (r2.R2DPGaussian(r2.Rayleigh(0.5**0.5), EACH), stats.t(2).cdf, 3000),
        (r2.Staircase(3.0, r2.VectorSensitivity(2, 4.0), 0.2), staircase_cdf(1.5, 4, 0.2), 12_000),
        (r2.Staircase(1.0, EACH, 0.0), staircase_cdf(1.0, 1, 1.0), 10_000),
    ],
    ids=lambda x: type(x).__name__,
)
def test_noise_has_its_law_and_lies_on_one_lattice(mechanism, cdf, size):
    values = np.random.default_rng(0).normal(size=size)
    noisy = r2.release(mechanism, values)
    assert_follows(noisy - values, cdf)
    step = float(plan(mechanism).sampler.step)
    assert math.frexp(step)[0] == 0.5
    assert (noisy % step == 0).all()
    assert (noisy % (2 * step) != 0).any()


def test_every_entry_and_every_release_has_its_own_rate():
    mechanism = r2.R2DP(r2.TwoPoint(1e-20, 1e20, 0.5), EACH)
    wide = np.abs([r2.release(mechanism, np.zeros(2)) for _ in range(600)]) > 1
    same = [(wide[:, 0] == wide[:, 1]).sum(), (wide[::2] == wide[1::2]).sum()]
    assert_frequencies(same, 600, np.array([0.5, 0.5]))


def test_copies_and_pickles_do_not_repeat_noise():
    twins = [LAPLACE, LAPLACE, copy.deepcopy(LAPLACE), pickle.loads(pickle.dumps(LAPLACE))]
    assert len({r2.release(twin, np.zeros(3)).tobytes() for twin in twins}) == 4


def in_a_fork(function):
    reader, writer = os.pipe()
    if (child := os.fork()) == 0:
        try:
            signal.alarm(60)
            os.write(writer, pickle.dumps(function()))
        finally:
            os._exit(0)
    os.close(writer)
    os.waitpid(child, 0)
    with open(reader, "rb") as pipe:
        return pickle.load(pipe)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_forks_repeat_no_noise_and_duplicate_no_budget():
    budget, counter = r2.Budget(9.0), r2.apps.ContinualCounter(4, epsilon=1.0)

    def sizes():
        # Only OpenDP's generator decides these leading digits.
        return tuple(np.abs(r2.release(LAPLACE, np.zeros(40))).round(2))

    def work():
        for action in (lambda: budget.spend(1.0), lambda: counter.update(1)):
            with pytest.raises(RuntimeError, match="fork"):
                action()
        return sizes()

    assert len({sizes(), in_a_fork(work), in_a_fork(work), sizes()}) == 4


def test_float32_is_widened_before_noise_is_added():
    noisy = r2.release(LAPLACE, np.full(5000, 2**25, np.float32))
    assert noisy.dtype == np.float64
    assert_follows(noisy - 2**25, stats.laplace.cdf)


def test_large_integers_are_not_rounded_before_noise_is_added():
    # Floats are 256 apart here. Rounding first would send every one of these down.
    noisy = r2.release(LAPLACE, np.full(3000, 2**60 + 127))
    assert_frequencies((noisy > 2**60).sum(), 3000, math.exp(-1) / 2)


@pytest.mark.parametrize(
    "value",
    [
        [2**60 + 1, 0.5],
        [np.int64(2**60 + 1), jnp.float32(0.5)],
        (Decimal(2**60 + 1), Fraction(1, 2)),
        pd.DataFrame({"a": [2**60 + 1], "b": [0.5]}),
    ],
    ids=lambda x: type(x).__name__,
)
def test_mixed_entries_are_read_exactly(value):
    assert unpack(value)[0] == [2**60 + 1, 0.5]


@pytest.mark.parametrize("shape", [(), (0,), (1,), (2, 0, 3), (2, 3)])
@pytest.mark.parametrize("dtype", [bool, np.int32, np.uint64, np.float16, np.longdouble])
def test_shape_is_kept(shape, dtype):
    noisy = r2.release(r2.Staircase(1e3, EACH), np.ones(shape, dtype))
    assert noisy.dtype == np.float64
    np.testing.assert_array_equal(noisy.round(6), np.ones(shape), strict=True)


def test_labels_are_kept():
    exact = r2.Laplace(1e9, EACH)
    frame = pd.DataFrame({"a": pd.array([1, 2], "Int64"), "b": [3.0, 4.0]}, index=["x", "y"])
    pd.testing.assert_frame_equal(r2.release(exact, frame), frame.astype(float))
    pd.testing.assert_series_equal(r2.release(exact, frame["b"]), frame["b"])
    grid = xr.DataArray([1.0, 2.0], {"town": ["x", "y"]}, name="people")
    xr.testing.assert_identical(r2.release(exact, grid).round(), grid)


@pytest.mark.parametrize(
    "mechanism",
    [
        r2.Laplace(1e-300, r2.VectorSensitivity(1, 1e300)),
        r2.Laplace(1e300, r2.VectorSensitivity(1, 1e-300)),
        r2.Staircase(1e-300, EACH),
        r2.Staircase(1e30, EACH, 1e-300),
        r2.R2DPGaussian(r2.Gamma(1e-9, 1e9), EACH),
    ],
    ids=lambda x: type(x).__name__,
)
def test_extremes_stay_finite(mechanism):
    assert np.isfinite(r2.release(mechanism, [0, 5e-324, -1.7e308, 10**400])).all()


def test_randomized_response_has_its_probabilities():
    mechanism = r2.RandomizedResponse(1.0, 3)
    reports = plan(mechanism).sampler([1] * 30_000)
    assert_frequencies(np.bincount(reports), 30_000, np.array([1, math.e, 1]) / (2 + math.e))
    assert r2.release(r2.RandomizedResponse(100.0, 3), 2.0) == 2


def test_selection_has_its_probabilities():
    losses = np.array([0.5, 0.0, 2.0])
    picks = [r2.release(r2.R2DPExponential(LAW), losses) for _ in range(1500)]
    weights = 0.3 * np.exp(-0.7 * losses) + 0.7 * np.exp(-6 * losses)
    assert_frequencies(np.bincount(picks), 1500, weights / weights.sum())
    assert r2.release(r2.R2DPExponential(LAW), [2e300, 1e300]) == 1


@pytest.mark.parametrize(
    ("mechanism", "value", "error", "message"),
    [
        (r2.Laplace(1.0), [1, 2], ValueError, "VectorSensitivity"),
        (r2.Laplace([1.0, 2.0]), 1, ValueError, "a batch of shape"),
        (LAW, 1, TypeError, "mechanism must be one of"),
        (LAPLACE, [1.0, math.nan], ValueError, "must be finite"),
        (LAPLACE, np.array([math.inf]), ValueError, "must be finite"),
        (LAPLACE, np.ma.array([1, 2], mask=[0, 1]), ValueError, "masked"),
        (LAPLACE, "12", TypeError, "real number"),
        (LAPLACE, [1j], TypeError, "real number"),
        (LAPLACE, [[1], [2, 3]], TypeError, "rectangular"),
        (LAPLACE, np.array([1], "datetime64[ns]"), TypeError, "real numbers"),
        (r2.RandomizedResponse(1.0), [0, 1], ValueError, "local_frequencies"),
        (r2.RandomizedResponse(1.0), 2, ValueError, "from 0 to 1"),
        (r2.R2DPExponential(LAW), [1, -1], ValueError, "0 or more"),
        (r2.R2DPExponential(r2.Gamma(1.0, 1.0)), [1], ValueError, "TwoPoint"),
    ],
)
def test_bad_input_is_refused_before_anything_is_charged(mechanism, value, error, message):
    budget = r2.Budget(100.0)
    with pytest.raises(error, match=message):
        r2.release(mechanism, value, budget=budget)
    assert budget.spent == 0


def test_a_mechanism_broken_by_a_pytree_update_is_refused():
    with pytest.raises(ValueError, match="epsilon must be"):
        r2.release(jax.tree.map(lambda x: -x, r2.Laplace(1.0)), 0.0)


@pytest.mark.usefixtures("x64")
def test_compiled_code_cannot_freeze_the_noise():
    for traced in (
        jax.jit(lambda _: r2.release(LAPLACE, 1.0)),
        jax.vmap(lambda x: r2.release(LAPLACE, x)),
    ):
        with pytest.raises(RuntimeError, match="reuse its noise"):
            traced(jnp.ones(2))


def test_without_opendp_the_error_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "opendp.prelude", None)
    budget = r2.Budget(1.0)
    with pytest.raises(ImportError, match=r'pip install ".\[secure\]"'):
        r2.release(LAPLACE, 0.0, budget=budget)
    assert budget.spent == 0


def test_writing_to_a_released_mechanism_changes_no_later_release():
    def build():
        return r2.R2DP(r2.Gamma(2.0, 0.25), r2.VectorSensitivity(l1=1.0))

    writable = jax.tree.map(np.array, build())
    r2.release(writable, 0.0)
    writable.law.scale[...] = 250
    assert_follows(np.abs(r2.release(build(), np.zeros(500))), stats.lomax(2.0, 0, 4).cdf)
