"""Training runs under jit, grad and vmap. Each test compiles once, so each asks about several."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import r2dpjax as r2

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]


def assert_gradients(cost, point, entries=None):
    """Compare a traced value and its gradient with NumPy's value and its central differences."""
    point = np.array(point)
    value, slopes = jax.jit(jax.value_and_grad(cost))(point)
    assert float(value) == pytest.approx(float(cost(point)), rel=1e-6)
    for i in entries or range(len(point)):
        move = 1e-4 * point[i] * (np.arange(len(point)) == i)
        expected = (cost(point + move) - cost(point - move)) / (2 * move[i])
        assert float(slopes[i]) == pytest.approx(float(expected), rel=0.01)


def test_every_kind_of_batch_in_one_list():
    def cost(x):
        noise = r2.Gaussian(x[0])
        steps = [
            r2.TruncatedBatches(noise, x[1], 50_000, 590),
            r2.Subsampled(r2.Gaussian(x[2]), x[3], group_size=2),
            r2.RandomAllocation(r2.Gaussian(x[4]), 6),
            r2.ZCDP(x[5]),
        ]
        return r2.epsilon(steps, 1e-6, [1000, 500, 3, 1], "pld")

    assert_gradients(cost, [1.0, 0.01, 1.5, 0.02, 2.0, 0.05])


def test_each_step_of_a_schedule_has_a_gradient():
    def cost(sigmas):
        return r2.epsilon(r2.Composed(r2.Subsampled(r2.Gaussian(sigmas), 0.01), 30), 1e-6)

    assert_gradients(cost, np.linspace(2.0, 0.8, 70), entries=[0, 35, 69])


def test_attack_risk_when_records_are_replaced():
    def risk(x):
        step = r2.FixedBatches(r2.Gaussian(x[0]), 10, 500, "replace")
        other = r2.Subsampled(r2.Gaussian(x[1]), 0.02, "replace")
        return r2.gdp(step, 1000) + r2.tradeoff(other, x[2] * jnp.array([1, 50]), 1000).sum()

    assert_gradients(risk, [2.0, 1.5, 0.01])


def test_bounds_under_vmap_where_a_bad_step_fails_its_own_run_alone():
    def bounds(sigmas):
        steps = r2.Subsampled(r2.Gaussian(sigmas), 0.02, "replace")
        return r2.epsilon_bounds(r2.Composed(steps, 50), 1e-6)

    sigmas = np.array([[1.0, 2.0], [1.0, -2.0]])
    found = np.array(jax.jit(jax.vmap(bounds))(sigmas))
    np.testing.assert_allclose(found[:, 0], bounds(sigmas[0]), rtol=1e-5)
    assert np.isnan(found[:, 1]).all()
