"""The best of all noise: against tables, a general solver, and sums over its own probabilities."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import r2dpjax as r2
from r2dpjax.search.free_form import best as best_noise
from r2dpjax.search.free_form.pool import BestSoFar
from r2dpjax.search.problem import flatten, make_problem
from tests import lattice, oracle

L2 = r2.Lp(2)
slow = pytest.mark.slow


def renyi_cost(noise, order):
    return lattice.renyi(*lattice.log_masses(noise)[1:], order)


def name(row):
    return "-".join(f"{value}" for value in list(row.values())[:6])


@slow
@pytest.mark.parametrize("row", oracle.table("free_noise"), ids=name)
def test_reference_optima(row):
    metric = r2.Lp(row["p"]) if row["metric"] == "lp" else r2.Usefulness(row["gamma"])
    noise, goal = ("integer", 1e-6) if row["integer"] else ("any", 1e-3)
    s = r2.optimize(metric, row["epsilon"], row["sensitivity"], order=row["order"], noise=noise)
    sign = -1 if metric.maximize else 1
    assert s.value == pytest.approx(row["reached"], rel=goal)
    assert sign * (s.value - row["bound"]) > -1e-8 < sign * (row["reached"] - s.bound)
    assert 0 <= s.gap <= goal
    assert s.bound_covers == f"all {'integer' if row['integer'] else 'additive'} noise"
    assert renyi_cost(s.mechanism, row["order"]) <= s.epsilon <= row["epsilon"]


@pytest.mark.parametrize(
    ("noise", "count", "deviations"),
    [
        ("integer", 40, (0.2, 3)),
        pytest.param("integer", 420, (0.2, 50), marks=slow),
        pytest.param("any", 40, (0.7, 20), marks=slow),
    ],
)
@pytest.mark.slow
def test_random_problems(noise, count, deviations):
    low, high = np.log([(1, 64), deviations]).T
    order, deviation = np.exp(np.random.default_rng(count).uniform(low, high, (count, 2))).T
    order[:2] = 1
    epsilon = np.minimum(order / (2 * deviation**2), 2**0.5 / deviation)
    s = r2.optimize(L2, epsilon, order=order, noise=noise)
    assert np.all((s.gap >= 0) & (s.gap <= (1e-6 if noise == "integer" else 1e-3)))
    for i in range(count):
        x, logs, cells = lattice.log_masses(s[i].mechanism, 4096)
        assert lattice.renyi(logs, cells, order[i]) <= s.epsilon[i] <= epsilon[i]
        square = np.exp(logs) @ x**2 + (noise == "any") / (12 * cells**2)
        assert s.value[i] ** 2 == pytest.approx(square, rel=1e-8)


def highs(costs, shifts, epsilon, delta):
    """Solve over all integer noise, symmetric or not, in a window that pairs cannot leave."""
    cells, factor = sparse.eye(len(costs), format="csr"), np.exp(epsilon)
    pairs = [(cells[t:], cells[:-t]) for t in range(1, shifts + 1)]
    steps = [a - factor * b for pair in pairs for a, b in (pair, pair[::-1])]
    sums = sparse.block_diag([np.ones((1, step.shape[0])) for step in steps])
    charges = sums.shape[1]
    rows = sparse.bmat([[sparse.vstack(steps), -sparse.eye(charges)], [None, sums]])
    limits = np.append(np.zeros(charges), np.full(len(steps), delta))
    objective, total = (np.pad(x, (0, charges)) for x in (costs, np.ones(len(costs))))
    # A total of 1e4 keeps the far tail above the solver's own tolerance.
    return optimize.linprog(objective, rows, 1e4 * limits, [total], [1e4]).fun / 1e4


@slow
def test_one_use_under_delta_and_pure_epsilon_match_a_general_solver():
    epsilon, delta, shifts = np.array([[1.0, 0.2, 3], [2.0, 1e-3, 2], [0.7, 0.03, 4]]).T
    relaxed = r2.optimize(L2, epsilon, shifts, delta=delta, noise="integer")
    pure = r2.optimize(L2, epsilon, shifts, noise="integer")
    squares = np.arange(-110.0, 111) ** 2
    for i, shift in enumerate(map(int, shifts)):
        for s, allowed in ((relaxed[i], delta[i]), (pure[i], 0.0)):
            least = highs(squares, shift, epsilon[i], allowed)
            assert (s.bound**2, s.value**2) == pytest.approx((least, least), rel=1e-5)
        assert lattice.delta(*lattice.log_masses(relaxed[i].mechanism)[1:], epsilon[i]) <= delta[i]
        assert lattice.pure(*lattice.log_masses(pure[i].mechanism)[1:]) <= epsilon[i]
        # Integer noise, spread over its cells, is real noise, which the theorem's bound covers.
        staircase = r2.optimize(L2, epsilon[i], shift, noise="any")
        assert pure.bound[i] ** 2 - 1 / 4 <= staircase.bound**2 <= pure.value[i] ** 2 + 1 / 12


def test_pure_epsilon_has_the_known_optimum():
    real = r2.optimize(r2.Lp(1), [0.5, 8.0], noise="any")
    np.testing.assert_allclose(real.value, 1 / (2 * np.sinh(np.array([0.25, 4.0]))), rtol=1e-8)
    whole = r2.optimize(L2, 3.0, r2.VectorSensitivity(2, 1), compositions=3, noise="integer")
    assert whole.value == pytest.approx(0.5**0.5 / np.sinh(0.25), rel=1e-9)
    assert (whole.status, real.bound_covers) == (r2.Status.OPTIMAL, "all additive noise")
    assert whole.bound_covers == "all independent integer noise"  # joint noise can do better
    assert "covers all independent integer noise" in whole.message


def least_staircase_square(epsilon, period):
    """Return the least E[k²] over every length of a discrete staircase's top stair."""
    top, b = np.arange(1, period + 1, dtype=np.longdouble), np.exp(-np.longdouble(epsilon))
    # Stair j >= 0 below the top has the weight b^(j + 1) on the integers top + j · period + i.
    sums = b / (1 - b), b**2 / (1 - b) ** 2, b**2 * (1 + b) / (1 - b) ** 3
    middle = top + (period - 1) / 2
    lower = (middle**2 + (period**2 - 1) / 12) * sums[0] + 2 * middle * period * sums[1]
    squares = (top - 1) * top * (2 * top - 1) / 6 + period * (lower + period**2 * sums[2])
    return float((squares / (top - 0.5 + period * sums[0])).min())


def test_pure_epsilon_has_the_optimum_at_any_whole_sensitivity():
    cases = [(10.0, 1000), (10.0, 10**6), (1.0, 1), (0.01, 20), (0.5, 7), (3.0, 5000), (80.0, 300)]
    epsilon, period = np.array(cases).T
    s = r2.optimize(L2, epsilon, period, noise="integer")
    least = np.sqrt([least_staircase_square(*case) for case in cases])
    np.testing.assert_allclose(s.value, least, rtol=1e-8)
    assert np.all((s.bound <= least) & (s.status == r2.Status.OPTIMAL) & (s.epsilon <= epsilon))
    budget = r2.Budget(10.0)
    assert abs(r2.release(s[0].mechanism, 10**15, budget=budget) - 10**15) < 10**4
    assert budget.spent == 10


@slow
def test_a_discrete_staircase_falls_just_past_its_tolerance(x64):
    def useful(epsilon, period, gamma):
        b, (stairs, top) = np.exp(-epsilon), divmod(np.floor(gamma), period)
        return 1 - b**stairs * period * b / ((top + 0.5) * (1 - b) + period * b)

    def value(epsilon, period):
        return r2.optimize(r2.Usefulness(2030.7), epsilon, period, noise="integer").value

    found, slopes = jax.jit(jax.value_and_grad(value, (0, 1)))(2.0, 1000.0)
    around = useful(2 + np.array([-1e-5, 0, 1e-5]), 1000, 2030.7)
    assert found == pytest.approx(around[1], rel=1e-12)
    assert slopes[0] == pytest.approx((around[2] - around[0]) / 2e-5, rel=1e-6)
    assert np.isnan(slopes[1])
    confidence = np.array([1e-4, 0.5, 0.8646, 0.8647, 0.999])
    s = r2.optimize(r2.ErrorBound(confidence), 2.0, 1000, noise="integer")
    np.testing.assert_equal(s.value, np.searchsorted(useful(2, 1000, np.arange(9999)), confidence))
    assert np.all(s.status == r2.Status.OPTIMAL)


@slow
def test_a_large_sensitivity_gets_the_best_real_noise_rounded():
    real = r2.optimize(L2, 1.0, order=2, noise="any")
    period = np.array([400, 10**6])
    s = r2.optimize(L2, 1.0, period, order=2, noise="integer")
    np.testing.assert_allclose([s.value, s.bound], [real.value * period] * 2, rtol=1e-3)
    assert np.all((s.gap > 0) & (s.status == r2.Status.CONVERGED))
    logs = s[0].mechanism.log_prob(np.arange(-(2**14), 2**14))
    assert lattice.renyi(logs, 400, 2) <= s.epsilon[0] <= 1


@slow
def test_an_error_bound_under_delta_stops_where_the_noise_can_end():
    confidence = np.array([0.9, 0.99, 0.9999, 1 - 1e-12])
    s = r2.optimize(r2.ErrorBound(confidence), 0.1, delta=0.01, noise="integer")
    sizes = np.abs(np.arange(-60, 61))
    misses = np.array([highs(1.0 * (sizes > gamma), 1, 0.1, 0.01) for gamma in range(22)])
    least = [np.argmax(misses <= 1 - x) for x in confidence]
    np.testing.assert_allclose([s.value, s.bound], [least, least], rtol=1e-15)
    assert s.value[2] == 18


def test_every_tolerance_is_certified_under_pure_epsilon():
    """At a multiple of the sensitivity all staircases tie, and at the last the step is tiny."""
    epsilon, gamma = np.array([[1, 1], [1, 2], [0.01, 7], [30, 1], [90, 3], [90, 1e-35]]).T
    s = r2.optimize(r2.Usefulness(2 * gamma), epsilon, 2.0, noise="any")
    assert np.all(s.certified & (s.status == r2.Status.OPTIMAL))
    least = np.append(-np.expm1(-epsilon * gamma)[:-1], 1 / (1 + np.exp(-90) / 1e-35))
    np.testing.assert_allclose(s.value, least, rtol=1e-12)
    np.testing.assert_allclose(s.mechanism.step[:-1], r2.Staircase(epsilon).step[:-1])


def test_a_bound_keeps_its_gap_when_its_own_noise_fails(x64):
    """A bound that other noise beats is void."""
    found = r2.optimize(L2, [1.0, 1.0], noise="integer")
    nan, code = np.full(2, np.nan), np.full(2, r2.Status.NOT_CALIBRATED.value)
    bound = found.value * [0.9, 1.1]
    best = BestSoFar(flatten(make_problem(L2, [1.0, 1.0], 1.0)))
    best.offer(best.rows, dataclasses.replace(found, value=nan, gap=nan, bound=bound, code=code))
    best.offer(best.rows, found, bounded=False)
    s = best.solution(too_large=np.zeros(2, bool))
    np.testing.assert_allclose(s.gap, [1 - 0.9**2, np.nan])
    assert (s.certified.tolist(), s.success.all()) == ([True, False], True)


@slow
def test_many_uses_under_delta(monkeypatch):
    """These are the least ε known for a standard deviation of 5, 2 and 5."""
    # With a slightly shorter window all three fit the least size, which is quick and compiles once.
    monkeypatch.setitem(best_noise._STRETCHES, "integer", (0.9,))
    epsilon, uses = np.array([2.6626, 6.8825, 0.8458]), np.array([10, 10, 3])
    s = r2.optimize(L2, epsilon, delta=1e-6, compositions=uses, noise="integer")
    assert np.all(s.value <= np.array([5, 2, 5]) * 1.0001)
    assert s.value[2] <= L2(r2.DiscreteLaplace(0.8458 / 3))
    assert (s.bound_covers, "No bound is known" in s.message) == ("all integer noise", False)
    assert np.all((s.bound / s.value > [0.85, 0.85, 0.99]) & (s.status == r2.Status.CONVERGED))
    np.testing.assert_allclose(s.gap, 1 - (s.bound / s.value) ** 2)
    for i in range(3):
        logs = lattice.log_masses(s[i].mechanism, 256)[1]
        assert lattice.composed(logs, 1, int(uses[i]), 1e-6) <= epsilon[i] + 2e-5 * uses[i]


@slow
def test_an_error_bound_inverts_usefulness():
    guarantee = {"epsilon": 0.3, "order": 2, "noise": "integer"}
    useful = r2.optimize(r2.Usefulness(np.arange(6.0) + 0.5), **guarantee)
    confidence = np.array([0.2, 0.5, 0.9, 0.99])
    s = r2.optimize(r2.ErrorBound(confidence), **guarantee)
    np.testing.assert_array_equal(
        [s.value, s.bound], [np.searchsorted(useful.value, confidence)] * 2
    )
    real = r2.optimize(r2.ErrorBound(0.9), 1.0, order=2, noise="any")
    assert 0 <= real.gap <= 1e-3
    assert r2.Usefulness(real.value)(real.mechanism) == pytest.approx(0.9)
    assert real.bound < r2.ErrorBound(0.9)(r2.calibrate(r2.Gaussian(1.0), 1.0, order=2))
    assert renyi_cost(real.mechanism, 2) <= 1


@slow
def test_a_cap_on_the_error_is_kept_or_refused():
    problem = {"epsilon": 0.1, "order": 2, "noise": "integer"}
    caps = [3.0, 3.3, 100.0, 2.5, 1.0]  # the least is 3.156
    s = r2.optimize(r2.Usefulness(0.5), max_rms=caps, **problem)
    refused, kept = r2.Status.UNREACHABLE, r2.Status.OPTIMAL
    assert s.status.tolist() == [refused, kept, kept, refused, refused]
    assert np.isnan(s[0].mechanism.decay)
    assert 3.299 < s.rms_error[1] <= 3.3 < s.rms_error[2]
    assert s.value[1] < s.bound[1] < s.value[1] + 1e-4 < s.value[2]


@pytest.mark.slow
def test_a_histogram_counts_as_several_uses():
    twice = r2.optimize(L2, 1.0, compositions=2, order=3, noise="integer")
    change = r2.VectorSensitivity(2, 1)
    s = r2.optimize(L2, 1.0, change, order=3, noise="integer")
    assert (s.value, s.bound) == pytest.approx((twice.value, twice.bound), rel=1e-9)
    assert r2.rdp(s.mechanism, 3) <= 1


@slow
def test_too_large_a_problem_gets_classic_noise_and_says_so():
    s = r2.optimize(L2, [1e-6, 1.0], [1000, 1], order=2, noise="integer")
    assert s.status.tolist() == [r2.Status.TOO_LARGE, r2.Status.OPTIMAL]
    assert s.success.all()
    assert s[0].mechanism.sigma == pytest.approx(1e6)
    assert (type(s[1].mechanism), s[0].bound_covers) == (r2.IntegerFreeForm, None)
    assert "classic noise" in s[0].message
    np.testing.assert_allclose(s.rms_error, s.value)
    with pytest.raises(TypeError, match=r"solution\[index\]"):
        r2.epsilon(s.mechanism)


@slow
@pytest.mark.parametrize("noise", ["integer", "any"])
def test_gradients_match_central_differences(noise, x64):
    def value(x):
        sensitivity = 1.0 if noise == "integer" else x[3]
        return r2.optimize(r2.Lp(x[0]), x[1], sensitivity, order=x[2], noise=noise).value

    point, traced = np.array([2.0, 0.6, 3.0, 1.5]), jax.jit(jax.value_and_grad(value))
    moves = 0.01 * np.diag(point)
    expected = [(value(point + h) - value(point - h)) / (2 * h.sum()) for h in moves]
    found, slopes = traced(point)
    assert found == pytest.approx(float(value(point)), rel=1e-3)
    np.testing.assert_allclose(slopes, expected, rtol=5e-3)
    assert jnp.isnan(traced(-point)[0])


@slow
def test_the_inverse_questions_and_a_sweep():
    guarantee = {"order": 2, "noise": "integer"}
    assert r2.least_epsilon(L2, 3.15626934, **guarantee).epsilon == pytest.approx(0.1, rel=1e-6)
    most = r2.most_compositions(L2, 3.1563, 1.05, **guarantee)
    assert (most.compositions, most.epsilon <= 1.05, most.value <= 3.1563) == (10, True, True)
    grid = r2.sweep(r2.Lp, [0.1, 0.5], [1, 1.5], p=2, **guarantee)
    assert grid.value[0, 0] == pytest.approx(3.15626934, rel=1e-6)
    assert grid.success.tolist() == [[True, False]] * 2
    assert np.all(grid.gain[:, 0] > 0)
    assert grid.to_pandas()["rms_error"].iloc[0] == pytest.approx(grid.value[0, 0])
    assert (grid[1, 0].bound_covers, renyi_cost(grid[1, 0].mechanism, 2) <= 0.5) == (
        "all integer noise",
        True,
    )


def test_a_comparison_of_integer_noise(tmp_path):
    found = r2.compare(L2, 1.0, order=3, noise="integer")
    assert list(found) == ["discrete_laplace", "discrete_gaussian", "best_integer"]
    assert found.winner == "best_integer"
    assert "rms error" in repr(found)
    assert r2.plot(found, tmp_path / "noise.png").axes[0].get_ylabel() == "probability"
    cap = (found["discrete_laplace"].value + found["best_integer"].value) / 2
    backward = dataclasses.replace(found, metric=r2.Usefulness(1.0), max_rms=cap)
    assert found[backward.winner].rms_error <= cap  # though here the largest value would win


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"metric": r2.Entropy()}, "expected loss or an ErrorBound"),
        ({"noise": "whole"}, '"any" or "integer"'),
        ({"sensitivity": 1.5}, "whole number for integer noise"),
        ({"family": r2.Gamma}, "family is for a search of R²DP laws"),
        ({"max_rms": 0.0}, "max_rms must be"),
        ({"max_rms": 1.0, "noise": None}, 'max_rms needs noise="any"'),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        r2.optimize(**{"metric": L2, "epsilon": 1.0, "noise": "integer"} | arguments)


@slow
def test_a_certified_answer_at_a_tiny_delta_has_its_gap():
    found = r2.optimize(L2, 0.01, 5, delta=1e-10, noise="integer")
    assert found.certified
    assert 0 <= found.gap < 1e-4
    assert found.bound <= found.value
