"""Custom derivatives inside a user's own scan, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import r2dpjax as r2
from r2dpjax.numerics.roots import increasing_root
from r2dpjax.numerics.special import expm1, log_exprel
from r2dpjax.runtime.derivatives import nan_derivative, zero_with_derivatives_of
from tests.oracle import mp

pytestmark = pytest.mark.usefixtures("x64")
SCALES = np.array([1.0, 2.5])


def in_map(function):
    return lambda a: jax.lax.map(function, a * SCALES).sum()


def in_scan(function):
    def step(total, scale):
        return (total[0] + function(total[1] * scale), total[1]), None

    return lambda a: jax.lax.scan(step, (0.0, a), SCALES)[0][0]


def in_batched_map(function):
    return lambda a: jax.lax.map(jax.checkpoint(function), a * SCALES, batch_size=2).sum()


def expected(exact, at, order):
    with mp.workdps(40):
        return float(mp.diff(lambda a: sum(exact(a * float(s)) for s in SCALES), at, order))


def cube_root(a):
    return increasing_root(lambda x: x**3 - a, jnp.ones(()), 0.0, 10.0)


@pytest.mark.parametrize(
    "loop", [in_scan, *(pytest.param(x, marks=pytest.mark.slow) for x in (in_map, in_batched_map))]
)
def test_a_root_has_derivatives_of_every_order(loop):
    total = loop(cube_root)
    for order, derivative in [
        (2, jax.hessian(total)),
        (2, jax.grad(jax.grad(total))),
        (3, jax.jacfwd(jax.grad(jax.grad(total)))),
    ]:
        assert derivative(2.0) == pytest.approx(expected(mp.cbrt, 2, order), rel=1e-11)


@pytest.mark.parametrize(
    ("function", "exact", "at"),
    [
        (expm1, mp.exp, -40.0),
        (log_exprel, lambda x: mp.log(mp.expm1(x) / x), 0.4),
        (
            lambda x: x * zero_with_derivatives_of(x) + x * jax.lax.stop_gradient(x),
            lambda x: x * x,
            1.0,
        ),
    ],
    ids=["expm1", "log_exprel", "zero_with_derivatives_of"],
)
def test_special_functions_have_second_derivatives(function, exact, at):
    found = jax.hessian(in_map(function))(at)
    assert found == pytest.approx(expected(exact, at, 2), rel=1e-11, abs=0)


def test_a_quantile_has_second_derivatives_in_a_scan():
    """With a Gamma law of shape a, P(|noise| > x) = (1 + x)^-a."""
    total = in_scan(lambda shape: r2.R2DP(r2.Gamma(shape, 1.0)).quantile(0.9))
    exact = expected(lambda shape: 5 ** (1 / shape) - 1, 2, 2)
    assert jax.hessian(total)(2.0) == pytest.approx(exact, rel=1e-9)


@pytest.mark.slow
def test_an_optimum_has_second_derivatives_in_a_map():
    def high(epsilon):
        return r2.optimize(r2.Usefulness(0.1), epsilon).mechanism.law.high

    highs = high(np.outer([4.999, 5.0, 5.001], SCALES)).sum(1)
    found = jax.jit(jax.hessian(in_map(high)))(5.0)
    assert found == pytest.approx(np.diff(highs, 2)[0] / 1e-6, rel=1e-4)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_a_nan_derivative_spares_the_other_parameters(jacobian):
    def function(x):
        return jax.lax.map(lambda s: (s * x[0]) ** 2 * nan_derivative(s * x[1]), SCALES).sum()

    x, squares = jnp.array([3.0, 0.5]), (SCALES**2).sum()
    assert function(x) == 9 * squares
    np.testing.assert_array_equal(jacobian(function)(x), [6 * squares, np.nan])
    second = jacobian(jax.grad(function))(x)
    np.testing.assert_array_equal(second, [[2 * squares, np.nan], [np.nan, np.nan]])
