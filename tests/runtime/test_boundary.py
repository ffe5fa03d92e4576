"""Float64 without a global setting, and failure as data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import r2dpjax as r2
from r2dpjax.metrics.breakpoints import find_breakpoints
from r2dpjax.numerics.roots import increasing_root


def test_a_plain_call_returns_numpy_float64_and_leaves_the_setting_alone():
    for result in (r2.epsilon(r2.R2DP(r2.Gamma(2, 1))), r2.optimize(r2.Usefulness(0.1), 5).value):
        assert type(result) is np.float64
    assert jnp.ones(1).dtype == jnp.float32


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: lambda x: jax.vmap(f)(x[None])])
@pytest.mark.parametrize(
    "function",
    [lambda x: r2.Gamma(x, 1.0).mean(), lambda x: r2.optimize(r2.Usefulness(0.1), x).value],
)
def test_tracing_in_float32_is_refused_with_the_fix(transform, function):
    with pytest.raises(RuntimeError, match="jax_enable_x64"):
        transform(function)(jnp.array(2.0))


def test_a_traced_bad_value_spoils_its_own_element_only(x64):
    found = jax.vmap(lambda shape: r2.Gamma(shape, 2.0).mean())(jnp.array([1.0, -1.0, 3.0]))
    np.testing.assert_array_equal(found, [2.0, np.nan, 6.0])


def test_a_law_that_an_update_made_invalid_is_refused():
    with pytest.raises(ValueError, match="shape"):
        jax.tree.map(lambda x: x - 2, r2.Gamma(1.0, 3.0)).mean()


def test_a_root_has_implicit_derivatives(x64):
    def cube_root(a):
        return increasing_root(lambda x: x**3 - a, jnp.ones(()), 0.0, 100.0)

    found = cube_root(8.0), jax.grad(cube_root)(8.0), jax.grad(jax.grad(cube_root))(8.0)
    np.testing.assert_allclose(found, [2, 1 / 12, -1 / 144], rtol=1e-13)


def test_jumps_and_kinks_are_located():
    found = find_breakpoints(lambda x: (x > 3e-7) + np.maximum(x - 2.5, 0))
    assert all(abs(found / point - 1).min() < 1e-8 for point in (3e-7, 2.5))
    assert len(found) <= 6
    assert len(find_breakpoints(lambda x: np.log(1 + x * x))) == 0
