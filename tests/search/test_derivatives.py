"""A solution's derivatives are right, or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import r2dpjax as r2
from r2dpjax.search.classic import StaircaseSolver
from r2dpjax.search.optimize import solve
from r2dpjax.search.problem import make_problem

pytestmark = pytest.mark.usefixtures("x64")


def differences(function, point, step=1e-5):
    steps = step * np.eye(len(point))
    return np.stack([(function(point + h) - function(point - h)) / (2 * step) for h in steps], -1)


def best_gamma_usefulness(x):
    """Search the shape alone: ε = (shape + 1) · log(1 + scale · sensitivity) gives the scale."""
    epsilon, sensitivity, gamma = x

    def miss(shape):
        return (1 + gamma / sensitivity * np.expm1(epsilon / (shape + 1))) ** -shape

    return 1 - optimize.minimize_scalar(miss, (0.3, 1.0, 5.0), tol=1e-10).fun


def in_gamma_family(x):
    s = r2.optimize(r2.Usefulness(x[2]), x[0], x[1], family=r2.Gamma)
    law = s.mechanism.law
    cancelling = law.shape - law.scale
    return jnp.stack(
        [s.value, s.epsilon, s.mechanism.sensitivity, law.mean(), law.shape, cancelling]
    )


@pytest.mark.parametrize("jacobian", [jax.jacrev, pytest.param(jax.jacfwd, marks=pytest.mark.slow)])
def test_a_familys_value_has_a_gradient_and_its_law_has_none(jacobian):
    derivatives, point = jax.jit(jacobian(in_gamma_family)), np.array([7.0, 1.5, 0.1])
    found = derivatives(point)
    np.testing.assert_allclose(found[0], differences(best_gamma_usefulness, point), rtol=1e-5)
    np.testing.assert_allclose(found[1:3], np.eye(3)[:2], atol=1e-7)
    assert np.isnan(found[3:]).all()
    # Where Laplace noise is proved optimal, the mean rate is ε/sensitivity.
    found = derivatives(np.array([1.0, 2.0, 0.1]))
    np.testing.assert_allclose(found[3], [1 / 2, -1 / 4, 0], atol=1e-7)


def second_derivative_in_a_scan(value):
    return jax.grad(jax.grad(lambda x: jax.lax.map(value, x[None])[0]))


@pytest.mark.slow
@pytest.mark.parametrize("second", [jax.hessian, second_derivative_in_a_scan])
def test_a_familys_value_has_no_second_derivative_unless_its_shape_is_known(second):
    curvature = jax.jit(second(lambda e: r2.optimize(r2.Usefulness(0.1), e, family=r2.Gamma).value))
    assert np.isnan(curvature(7.0))
    assert curvature(1.0) == pytest.approx(-0.01 * np.exp(-0.1), rel=1e-6)


@pytest.mark.slow
def test_a_family_of_one_shape_has_all_derivatives():
    def mean(epsilon):
        return r2.optimize(r2.Usefulness(0.1), epsilon[0], family=r2.Rayleigh).mechanism.law.mean()

    point = np.array([5.0])
    np.testing.assert_allclose(jax.jit(jax.grad(mean))(point), differences(mean, point), rtol=1e-5)


@pytest.mark.slow
def test_under_renyi_dp():
    def results(x):
        s = r2.optimize(r2.Usefulness(x[2]), x[0], order=x[1])
        return jnp.stack([s.value, s.mechanism.law.high])

    point = np.array([2.0, 2.0, 0.1])
    value, high = jax.jit(jax.jacrev(results))(point)
    np.testing.assert_allclose(value, differences(results, point, 1e-3)[0], rtol=1e-3)
    assert np.isnan(high).all()


@pytest.mark.slow
def test_a_number_inside_a_users_function_counts_too():
    def results(gamma, **settings):
        s = r2.optimize(lambda m: 2 * m.cdf(-gamma), 7.0, 1.5, r2.Gamma, **settings)
        return jnp.stack([1 - s.value, s.mechanism.law.shape])

    value, shape = jax.jacfwd(results)(0.1)
    expected = differences(best_gamma_usefulness, np.array([7.0, 1.5, 0.1]))[2]
    assert value == pytest.approx(expected, rel=1e-4)
    assert np.isnan(shape)
    # Short of an optimum, the envelope theorem says nothing.
    assert np.isnan(jax.jacfwd(lambda gamma: results(gamma, restarts=1, steps=2))(0.1)).all()


@pytest.mark.slow
def test_least_epsilon_in_a_family():
    def results(value):
        s = r2.least_epsilon(r2.Usefulness(0.1), value, 1.5, r2.Gamma)
        return jnp.stack([s.epsilon, s.mechanism.law.shape])

    point = np.array([7.0, 1.5, 0.1])
    epsilon, shape = jax.jit(jax.jacrev(results))(best_gamma_usefulness(point))
    assert epsilon == pytest.approx(1 / differences(best_gamma_usefulness, point)[0], rel=1e-4)
    assert np.isnan(shape)


@pytest.mark.slow
def test_least_epsilon_follows_a_number_inside_a_users_function():
    def least(gamma):
        return r2.least_epsilon(lambda m: 2 * m.cdf(-gamma), 0.5, family=r2.PointMass).epsilon

    assert jax.grad(least)(2.0) == pytest.approx(-np.log(2) / 4, rel=1e-5)
    with pytest.raises(TypeError, match="host"):
        jax.grad(lambda gamma: r2.most_compositions(lambda m: m.cdf(-gamma), 0.1, 9.0).value)(2.0)


def staircase(tuned_for):
    def results(x):
        s = solve(make_problem(r2.Usefulness(x[1]), x[0], 1.0), StaircaseSolver(tuned_for))
        return jnp.stack([s.value, s.mechanism.step])

    return results


def test_a_staircases_step_follows_a_kink():
    def exact(x):
        """The most useful step is γ."""
        ratio, step = np.exp(-x[0]), x[1]
        return np.array([(1 - ratio) * step / (step + (1 - step) * ratio), step])

    derivatives, point = jax.jit(jax.jacrev(staircase(None))), np.array([3.0, 0.2])
    np.testing.assert_allclose(derivatives(point), differences(exact, point), 1e-4, atol=1e-5)
    # At γ = 1 every step gives 1 - e^-ε.
    value, step = derivatives(np.array([3.0, 1.0]))
    assert value[0] == pytest.approx(np.exp(-3.0), rel=1e-9)
    assert np.isnan(step).all()


def test_a_staircase_tuned_for_another_metric_moves_its_step_too():
    def exact(x):
        step = 1 / (1 + np.exp(x[0] / 2))
        return np.array([r2.Usefulness(x[1])(r2.Staircase(x[0], step=step)), step])

    point = np.array([3.0, 0.1])
    found = jax.jit(jax.jacfwd(staircase(r2.Lp(1.0))))(point)
    np.testing.assert_allclose(found, differences(exact, point), rtol=1e-5)
