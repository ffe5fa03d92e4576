"""Composition by distributions under jit, grad and vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import r2dpjax as r2
from r2dpjax.runtime import sequential
from tests.accounting.test_subsampling import KINDS, random_problems

pytestmark = pytest.mark.usefixtures("x64")


def dp_sgd(sigma, q, steps, delta):
    return r2.epsilon(r2.Subsampled(r2.Gaussian(sigma), q), delta, steps)


def central_differences(function, arguments, steps):
    """Return the differences in each argument, by one call of a function that takes batches."""
    moves = np.kron(np.eye(len(arguments)), [[1], [-1]])
    points = np.array(arguments)[:, None] + np.einsum("ma,a...->am...", moves, np.array(steps))
    values = np.asarray(function(*points))
    return (values[0::2] - values[1::2]) / (2 * np.array(steps))


@pytest.mark.slow
def test_tracing_changes_no_value_and_a_bad_element_fails_alone():
    problems = np.array([random_problems(1, seed) for seed in range(8)])[..., 0].T
    expected = dp_sgd(*problems)
    problems[[0, 1, 2, 3], [0, 1, 2, 3]] = -1.0, 1.5, -3.0, 2.0
    problems[0, 4] = np.nan
    found = jax.jit(jax.vmap(dp_sgd))(*problems)
    assert np.isnan(found[:5]).all()
    np.testing.assert_allclose(found[5:], expected[5:], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_gradients_match_central_differences(kind):
    def cost(sigma, q, steps, delta):
        return r2.epsilon(r2.Subsampled(KINDS[kind][0](sigma), q), delta, steps)

    sigma, q, steps, delta = random_problems(32, seed=2)
    problems = sigma, q * 0.999, steps + 1, delta
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(cost, (0, 1, 2, 3))))(*problems)
    moves = 1e-4 * sigma, 1e-4 * q, np.ones_like(steps), 1e-3 * delta
    # Compare changes of ε, since a slope can be 0 up to ε's own rounding.
    changes = np.array(moves) * central_differences(cost, problems, moves)
    assert (abs(np.array(moves) * slopes - changes) <= 0.01 * abs(changes) + 1e-9 * values).all()


@pytest.mark.slow
def test_gradients_of_delta_in_a_law_and_across_a_list():
    def cost(shape, q, epsilon, first, second):
        steps = [r2.Subsampled(r2.R2DP(r2.Gamma(shape, 0.2)), q), r2.Gaussian(20.0)]
        return r2.delta(steps, epsilon, [first, second])

    point = np.array([3.0, 0.1, 2.0, 60.3, 10.5])
    value, slopes = jax.jit(jax.value_and_grad(lambda x: cost(*x)))(point)
    assert value == pytest.approx(float(cost(*point)), rel=1e-7)
    moves = np.diag([1e-4, 1e-5, 1e-4, 1e-3, 1e-3])
    expected = [(cost(*point + h) - cost(*point - h)) / (2 * h.sum()) for h in moves]
    np.testing.assert_allclose(slopes, expected, rtol=2e-3)


@pytest.mark.slow
def test_the_ends_of_the_probability_have_finite_gradients():
    gradient = jax.jit(jax.vmap(jax.value_and_grad(dp_sgd, (0, 1)), (None, 0, None, None)))
    values, (in_sigma, in_q) = gradient(2.0, jnp.array([0.0, 1.0]), 30.0, 1e-6)
    plain, slope = jax.value_and_grad(lambda x: r2.epsilon(r2.Gaussian(x), 1e-6, 30))(2.0)
    np.testing.assert_allclose([values, in_sigma], [[0, plain], [0, slope]], rtol=1e-3)
    below = (values[1] - dp_sgd(2.0, 1 - 1e-4, 30, 1e-6)) / 1e-4
    np.testing.assert_allclose(in_q, [0, below], rtol=0.01)


@pytest.mark.slow
def test_forward_mode_and_scan_agree_and_a_second_derivative_is_loud():
    def cost(epsilon):
        return r2.epsilon(r2.Laplace(epsilon), 1e-6, 200)

    expected = (cost(0.1001) - cost(0.0999)) / 2e-4
    in_scan = jax.grad(lambda x: jax.lax.scan(lambda y, _: (cost(y), None), x, length=1)[0])
    np.testing.assert_allclose([jax.jacfwd(cost)(0.1), in_scan(0.1)], expected, rtol=1e-3)
    assert np.isnan(jax.grad(jax.grad(cost))(0.1))


@pytest.mark.never_below
def test_real_counts_lie_between_whole_ones():
    counts = np.array([0.0, 0.5, 1.0, 1.25, 2.0, 2.75, 3.0, 40.0, 40.5, 41.0])
    found = r2.epsilon(r2.Laplace(0.5), 1e-3, counts)
    assert (np.diff(found) > 0).all()
    whole = counts % 1 == 0
    np.testing.assert_allclose(found[whole], r2.epsilon(r2.Laplace(0.5), 1e-3, counts[whole]), 1e-7)


@pytest.mark.never_below
@pytest.mark.slow
def test_where_the_tables_end_the_renyi_answer_takes_over():
    step = r2.Subsampled(r2.Gaussian(1.0), 0.01)
    found = jax.jit(lambda delta: r2.epsilon(step, delta, 1000))(1e-60)
    assert found == pytest.approx(float(r2.epsilon(step, 1e-60, 1000, "renyi")), rel=1e-9)
    assert 0.9 * found < r2.epsilon(step, 1e-60, 1000) <= found


@pytest.mark.slow
def test_the_blocks_of_an_accelerator_give_the_same_answers(monkeypatch):
    problems = random_problems(5, seed=3)
    expected = jax.vmap(jax.value_and_grad(dp_sgd))(*problems)
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(sequential, "GPU_BLOCK", 2)
    found = jax.vmap(jax.value_and_grad(dp_sgd))(*problems)
    jax.clear_caches()
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cost",
    [
        lambda step, steps, delta: r2.epsilon(step, delta, steps),
        lambda step, steps, delta: r2.epsilon(step, delta, steps, "renyi"),
        lambda step, order, _: r2.rdp(step, order),
    ],
    ids=["best", "renyi", "rdp"],
)
def test_working_memory_does_not_grow_with_the_batch(cost):
    gradient = jax.grad(lambda sigma, q, *rest: cost(r2.Subsampled(r2.Gaussian(sigma), q), *rest))
    program = jax.jit(jax.vmap(gradient)).lower(*random_problems(100_000, seed=0)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1e8


@pytest.mark.slow
def test_gradients_of_the_renyi_route():
    def costs(sigma, q, order):
        step = r2.Subsampled(r2.Gaussian(sigma), q)
        return r2.rdp(step, order) * 1000 + r2.epsilon(step, 1e-6, 100 * order, "renyi")

    points = np.array([[1.0, 4.0], [0.01, 0.3], [2.5, 20.0]])
    slopes = jax.vmap(jax.grad(costs, (0, 1, 2)))(*points)
    np.testing.assert_allclose(slopes, central_differences(costs, points, 1e-5 * points), 1e-5)
    assert np.isnan(jax.vmap(costs)(*points * [[1, 1], [1, 1], [1, 0]])).tolist() == [False, True]
