"""The best of all laws and its certificate, against tables, HiGHS and mpmath."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import optimize, special

import r2dpjax as r2
from tests import oracle
from tests.oracle import log_uniform


def highs(losses, epsilon, rates):
    """Return the least loss of the laws on a grid of rates, repaired to be exactly private."""
    costs = -rates * np.expm1(epsilon - rates)
    ones = np.ones((1, len(rates)))
    weights = optimize.linprog(losses, [costs], [0], ones, [1], method="highs").x.clip(0)
    overspent = max(weights @ costs, 0)
    weights[costs.argmin()] += overspent / -costs.min()
    return weights @ losses / weights.sum()


@pytest.mark.parametrize("kind", ["usefulness", "lp"])
def test_reference_optima(kind):
    rows = [row for row in oracle.table("optima") if row["metric"] == kind]

    def column(name):
        return np.array([row[name] for row in rows], float)

    metric = r2.Lp(column("p")) if kind == "lp" else r2.Usefulness(column("gamma"))
    found = r2.compare(metric, column("epsilon"), family=None)
    np.testing.assert_allclose(found["laplace"].value, column("laplace"), rtol=1e-9)
    np.testing.assert_allclose(found["best_r2dp"].value, column("best_r2dp"), rtol=1e-7)
    np.testing.assert_allclose(found["staircase_tuned"].value, column("best_staircase"), rtol=1e-7)
    same = np.isclose(column("best_r2dp"), column("laplace"), rtol=1e-11, atol=0)
    np.testing.assert_array_equal(found["best_r2dp"].laplace_optimal, same)


def test_the_gap_closes_on_random_problems():
    rng = np.random.default_rng(0)
    epsilon = np.append(log_uniform(rng, 1e-3, 30, 50_000), rng.uniform(1e-3, 30, 50_000))
    gamma = np.append(log_uniform(rng, 1e-3, 10, 75_000), rng.uniform(1e-3, 1.1, 25_000))
    s = r2.optimize(r2.Usefulness(gamma), epsilon)
    assert (s.status == r2.Status.OPTIMAL).all()
    assert ((s.gap >= 0) & (s.gap <= 1e-6)).all()
    assert (s.bound >= s.value).all()
    assert ((s.epsilon <= epsilon) & (s.epsilon > epsilon * (1 - 1e-8))).all()


@pytest.mark.parametrize("kind", [r2.Usefulness, r2.Lp])
def test_the_limits_are_private_in_mpmath(kind):
    rng = np.random.default_rng(1)
    epsilon = np.concatenate([log_uniform(rng, 1e-6, 100, 3000), rng.uniform(1, 100, 9000)])
    sensitivity = log_uniform(rng, 1e-12, 1e12, len(epsilon))
    epsilon[:4], sensitivity[:4] = [1e-6, 1e-6, 100, 100], [1e-12, 1e12, 1e-12, 1e12]
    parameter = log_uniform(rng, 1e-2, 100, len(epsilon))
    if kind is r2.Usefulness:
        parameter = np.append(log_uniform(rng, 1e-14, 10, 6000), rng.random(6000)) * sensitivity
    s = r2.optimize(kind(parameter), epsilon, sensitivity)
    assert (s.status == r2.Status.OPTIMAL).all()
    for i in [*range(4), *range(4, len(epsilon), 80)]:
        assert oracle.epsilon(s[i].mechanism.law, sensitivity[i]) <= s.epsilon[i] <= epsilon[i]


def test_the_boundary_where_laplace_stops_being_optimal():
    low, high = 1.0, 5.0
    for _ in range(3):
        epsilon = np.linspace(low, high, 1001)
        s = r2.optimize(r2.Usefulness(0.1), epsilon)
        assert (s.gap < 1e-8).all()
        assert (np.diff(s.laplace_optimal.astype(int)) <= 0).all()
        assert (s.value >= -np.expm1(-0.1 * epsilon) * (1 - 1e-9)).all()
        low, high = epsilon[s.laplace_optimal.sum() - 1 :][:2]
    rates = np.geomspace(0.01, 100, 400_000)
    for epsilon, beaten in ((low - 1e-6, False), (high + 1e-6, True)):
        multiplier = 0.1 * np.exp(-0.1 * epsilon) / epsilon
        lagrangian = np.exp(-0.1 * rates) - multiplier * rates * np.expm1(epsilon - rates)
        assert (lagrangian.min() < np.exp(-0.1 * epsilon) - 1e-12) == beaten
    assert "Laplace" in r2.optimize(r2.Usefulness(0.1), low).message


@pytest.mark.slow
def test_highs_never_beats_the_bound():
    rng, rates = np.random.default_rng(2), np.geomspace(0.05, 3000, 3000)
    for epsilon, gamma, p in rng.uniform([0.5, 0.02, 0.5], [10, 1, 3], (12, 3)):
        for losses, bound in [
            (np.exp(-gamma * rates), 1 - r2.optimize(r2.Usefulness(gamma), epsilon).bound),
            (special.gamma(p + 1) * rates**-p, r2.optimize(r2.Lp(p), epsilon).bound ** p),
        ]:
            assert bound <= highs(losses, epsilon, rates) <= bound * 1.001


@pytest.mark.parametrize("kind", oracle.LAW_CLASSES, ids=oracle.name)
@pytest.mark.slow
def test_no_random_law_beats_the_bound(kind):
    rng = np.random.default_rng(3)
    laws = jax.tree.map(lambda *x: np.stack(x), *(oracle.random_law(kind, rng) for _ in range(60)))
    sensitivity = np.clip(log_uniform(rng, 0.1, 30, 60) / laws.mean(), 1e-12, 1e12)
    mechanism = r2.R2DP(laws, sensitivity)
    metric = r2.Usefulness(sensitivity * log_uniform(rng, 1e-3, 3, 60))
    best = r2.optimize(metric, r2.epsilon(mechanism).clip(1e-6), sensitivity)
    assert (metric(mechanism) <= best.bound).all()


def test_any_loss_gets_the_same_answer_as_the_fast_path():
    rng = np.random.default_rng(4)
    epsilon, gamma, p = log_uniform(rng, [0.01, 1e-3, 0.3], [100, 1.2, 5], (40, 3)).T
    epsilon[:20] = rng.uniform(1, 40, 20)
    for metric in (r2.Usefulness(gamma), r2.Lp(p)):
        fast, general = (r2.optimize(m, epsilon) for m in (metric, r2.WeightedLoss([1], [metric])))
        assert (general.status == r2.Status.OPTIMAL).all()
        np.testing.assert_array_equal(general.laplace_optimal, fast.laplace_optimal)
        np.testing.assert_allclose(general.mechanism.law.low, fast.mechanism.law.low, rtol=1e-6)
        np.testing.assert_allclose(general.mechanism.law.high, fast.mechanism.law.high, rtol=1e-6)


@pytest.mark.slow
def test_a_sum_with_many_basins():
    gammas, rates = np.array([0.5, 0.02, 0.001]), np.geomspace(0.05, 3e4, 4000)
    weights, epsilon = np.random.default_rng(5).random((3, 10)), np.linspace(2, 11, 10)
    s = r2.optimize(r2.WeightedLoss(weights, list(map(r2.Usefulness, gammas))), epsilon)
    assert (s.gap < 1e-8).all()
    for i, bound in enumerate(s.bound):
        losses = weights[:, i] @ np.exp(-gammas[:, None] * rates)
        assert bound <= highs(losses, epsilon[i], rates) <= bound * 1.0001


@pytest.mark.slow
def test_a_loss_that_prefers_more_noise_leaves_budget_unspent():
    """E(|x| - 1)² = 2/u² - 2/u + 1 is least at u = 2."""
    s = r2.optimize(r2.ExpectedLoss(lambda x: (abs(x) - 1) ** 2, ()), [1.0, 5.0])
    np.testing.assert_allclose(s.value, [1.0, 0.5], rtol=1e-8)
    np.testing.assert_allclose(s.epsilon, [1.0, 2.0], rtol=1e-7)
    assert (s.status == r2.Status.OPTIMAL).all()


def test_the_best_error_bound():
    s = r2.optimize(r2.ErrorBound(0.9), [1.0, 8.0], sensitivity=2.0)
    best = r2.optimize(r2.Usefulness(s.value), [1.0, 8.0], sensitivity=2.0)
    np.testing.assert_allclose(best.value, 0.9, rtol=1e-8)
    assert ((s.gap >= 0) & (s.gap < 1e-7)).all()


@pytest.mark.slow
def test_gradient_of_the_best_error_bound(x64):
    def best(x):
        return r2.optimize(r2.ErrorBound(x[0]), x[1], x[2]).value

    point, steps = np.array([0.9, 8.0, 2.0]), 1e-6 * np.eye(3)
    expected = (best(point[:, None] + steps) - best(point[:, None] - steps)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.grad(best))(point), expected, rtol=1e-5)


def test_vectors_and_repeated_uses_share_the_budget():
    metric, one = r2.Usefulness(0.1), r2.optimize(r2.Usefulness(0.1), 5.0)
    for s in (
        r2.optimize(metric, 15.0, compositions=3),
        r2.optimize(metric, 15.0, r2.VectorSensitivity(l0=3, linf=1.0)),
        r2.optimize(metric, 15.0, r2.VectorSensitivity(l0=3, l1=3.0)),
    ):
        assert s.value == pytest.approx(one.value, rel=1e-12)
        assert 3 * oracle.epsilon(s.mechanism.law) <= s.epsilon <= 15
    spread = r2.optimize(metric, 15.0, r2.VectorSensitivity(l1=3.0))
    assert spread.laplace_optimal
    assert spread.value == pytest.approx(-np.expm1(-0.5), rel=1e-8)


@pytest.mark.parametrize(
    ("kind", "point"),
    [(r2.Usefulness, (5.0, 1.3, 0.1)), (r2.Usefulness, (1.0, 1.3, 0.4)), (r2.Lp, (7.0, 0.6, 1.5))],
)
@pytest.mark.slow
def test_gradients_match_central_differences(kind, point, x64):
    def results(x):
        s = r2.optimize(kind(x[2]), x[0], x[1])
        return jnp.stack([s.value, s.bound, *jax.tree.leaves(s.mechanism.law)], axis=-1)

    point, steps = np.array(point), 1e-5 * np.eye(3)
    expected = (results(point[:, None] + steps) - results(point[:, None] - steps)).T / 2e-5
    for jacobian in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jacobian(results)(point), expected, rtol=1e-5, atol=1e-9)


@pytest.mark.slow
def test_second_derivatives(x64):
    function = jax.jit(lambda e, g: r2.optimize(r2.Usefulness(g), e).mechanism.law)
    check_grads(function, (5.0, 0.1), order=2, eps=1e-6, atol=1e-4, rtol=1e-5)


@pytest.mark.slow
def test_second_derivatives_of_a_batch_that_is_solved_in_blocks(x64):
    def total(shift):
        s = r2.optimize(r2.WeightedLoss([1.0], [r2.Lp(1)]), jnp.array([6.0, 7.0]) + shift)
        return s.mechanism.law.high.sum()

    highs = r2.optimize(r2.Lp(1), np.add.outer([-1e-3, 0, 1e-3], [6.0, 7.0])).mechanism.law.high
    expected = np.diff(highs.sum(1), 2)[0] / 1e-6
    assert jax.jit(jax.hessian(total))(0.0) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_gradient_in_a_value_that_a_loss_closes_over(x64):
    def best(width):
        return r2.optimize(r2.ExpectedLoss(lambda x: 1 - jnp.exp(-abs(x) / width), ()), 6.0).value

    law = r2.optimize(r2.ExpectedLoss(lambda x: -jnp.expm1(-abs(x) / 0.2)), 6.0).mechanism.law
    rates, weights = np.array([law.low, law.high]), np.array([law.p_low, 1 - law.p_low])
    assert jax.grad(best)(0.2) == pytest.approx(-weights @ (rates / (1 + 0.2 * rates) ** 2))
