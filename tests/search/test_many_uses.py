"""The bound for many uses under a δ, against noise whose δ is summed over all its outcomes."""

import itertools

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import r2dpjax as r2
from r2dpjax.search import inverse
from r2dpjax.search.classic import ClassicSolver
from r2dpjax.search.free_form import best
from r2dpjax.search.free_form.many_uses import LeastLoss, with_bound
from r2dpjax.search.free_form.one_use import excluded_tests
from r2dpjax.search.problem import flatten, make_problem

L2 = r2.Lp(2)
pytestmark = pytest.mark.usefixtures("x64")


def three_output_delta(advantage, loss, uses, epsilon):
    """Convolve the chances of the losses -ℓ, 0 and ℓ."""
    b = advantage / np.expm1(loss)
    one, chances = [b, max(1 - 2 * b - advantage, 0), b + advantage], [1.0]
    for _ in range(uses):
        chances = np.convolve(chances, one)
    return chances @ -np.expm1(np.minimum(epsilon - loss * np.arange(-uses, uses + 1), 0))


@pytest.mark.parametrize(
    ("epsilon", "delta", "uses"),
    [(1, 1e-6, 2), (0.01, 0.3, 1), (15, 1e-12, 7), (2, 1e-3, 40), (1, 1e-9, 365)],
)
def test_an_excluded_test_breaks_the_guarantee_and_only_just(epsilon, delta, uses):
    (tests,) = excluded_tests(epsilon, delta, uses, split=False)
    for advantage, loss in list(zip(tests.advantage, tests.loss, strict=True))[:-1:4]:
        assert three_output_delta(advantage, loss, uses, epsilon) > delta
        assert three_output_delta(0.97 * advantage, 0.97 * loss, uses, epsilon) < delta


def exact_delta(masses, sensitivity, uses, epsilon):
    """Take the worst over every shift, either way, in each use."""
    p, pairs = np.pad(masses, sensitivity), []
    for shift in (*range(-sensitivity, 0), *range(1, sensitivity + 1)):
        loss = np.log(p[p > 0] / np.maximum(np.roll(p, shift)[p > 0], 1e-300))
        pairs.append((p[p > 0], loss))
    deltas = []
    for chosen in itertools.combinations_with_replacement(pairs, uses):
        chance, loss = 1.0, 0.0
        for more_chance, more_loss in chosen:
            chance, loss = np.multiply.outer(chance, more_chance), np.add.outer(loss, more_loss)
        deltas.append(np.sum(chance * -np.expm1(np.minimum(epsilon - loss, 0))))
    return max(deltas)


def random_noise(rng, sensitivity):
    """Draw stairs, with bent tails, combs and asymmetry in some, so that many are nearly best."""
    rate = np.exp(rng.uniform(-0.5, 1.6))
    reach = sensitivity * int(1 + rng.uniform(4, 16) / rate)
    x = np.arange(-reach, reach + 1)
    stairs = (abs(x) + rng.integers(sensitivity)) // sensitivity
    bend, comb, jitter = rng.uniform(size=3) * (rng.uniform(size=3) < 0.4)
    logs = -rate * (stairs ** (1 + bend / 2) + comb * (x % sensitivity > 0))
    masses = np.exp(np.maximum(logs + 0.1 * jitter * rng.normal(size=len(x)), -200))
    return x, masses / masses.sum(), rate


@pytest.mark.slow
def test_no_private_noise_beats_the_bound():
    """Real noise is the integer noise plus uniform noise, in units of a third."""
    rng, shares = np.random.default_rng(1), []
    for uses, sensitivity in [(1, 5), (2, 1), (2, 2), (2, 3), (3, 1)] * 3:
        x, masses, rate = random_noise(rng, sensitivity)
        epsilon = uses * rate * rng.choice([0.7, 1.0, 1.0, 1.3])
        delta = exact_delta(masses, sensitivity, uses, epsilon)
        gamma = rng.integers(2 * sensitivity) + 0.5
        for integer, unit in ((True, 1), (False, 3)):
            least = LeastLoss.under(epsilon, delta, uses, sensitivity / unit, integer, split=True)
            losses = [
                (L2, (masses @ x**2 + (not integer) / 12) / unit**2),
                (r2.Lp(1), masses @ np.maximum(abs(x), (not integer) / 4) / unit),
                (r2.Usefulness(gamma / unit), masses @ (abs(x) > gamma)),
            ]
            shares += [np.exp(least.of(metric, np.log(loss))) / loss for metric, loss in losses]
    assert 0.99 < max(shares) <= 1  # some come close, so a bound that is too high would show


def best_staircase(epsilon):
    """Return the root mean square of Geng and Viswanath's staircase."""
    b = np.exp(-epsilon)
    return np.sqrt(2 ** (-2 / 3) * b ** (2 / 3) * (1 + b) ** (2 / 3) + b) / (1 - b)


@pytest.mark.parametrize("epsilon", [0.1, 1, 4, 16, 40])
def test_two_uses_are_bounded_near_the_optimum_of_pure_epsilon(epsilon):
    real, geometric = best_staircase(epsilon / 2), 0.5**0.5 / np.sinh(epsilon / 4)
    cases = [(2.5, False, 2.5 * real), (1, True, geometric), (1e12, True, 1e12 * real)]
    for sensitivity, integer, error in cases:
        least = LeastLoss.under(epsilon, 1e-7 * epsilon, 2, sensitivity, integer, split=False)
        assert 0.98 < np.exp(least.of(L2, 2 * np.log(error)) / 2) / error <= 1


@pytest.mark.parametrize(
    ("epsilon", "delta", "uses"),
    [(1, 1e-6, 100), (0.3, 1e-9, 365), (8, 1e-2, 365), (30, 1e-5, 10**6)],
)
def test_many_uses_are_bounded_near_gaussian_noise(epsilon, delta, uses):
    def excess(mu):
        near, far = stats.norm.cdf(-epsilon / mu + np.array([mu, -mu]) / 2)
        return near - np.exp(epsilon) * far - delta

    sigma = uses**0.5 / optimize.brentq(excess, 1e-3, 20)
    least = LeastLoss.under(epsilon, delta, uses, 1.0, False, split=False)
    assert 0.75 < np.exp(least.of(L2, 2 * np.log(sigma)) / 2) / sigma < 1


@pytest.mark.parametrize("confidence", [0.3, 0.8, 0.99])
def test_an_error_bound_is_bounded_by_the_tail(confidence):
    """With so small a δ, two uses at ε = 1 are all but pure, and the staircase is best."""
    metric, b = r2.ErrorBound(confidence), np.exp(-0.5)
    stairs = np.floor(np.log1p(-confidence) / -0.5)
    real = stairs + (b ** (stairs + 1) / (1 - confidence) - b) / (1 - b)
    whole = np.argmax(2 * b ** np.arange(1, 99) / (1 + b) <= 1 - confidence)
    found = [
        np.exp(LeastLoss.under(1.0, 1e-12, 2, 1.0, integer, split=False).of(metric, np.log(20.0)))
        for integer in (False, True)
    ]
    assert 0.98 * real < found[0] <= real
    assert found[1] == pytest.approx(whole)


@pytest.mark.parametrize(
    ("epsilon", "delta", "uses"),
    [(100, 1e-320, 1), (100, 1 - 1e-12, 2), (1e-6, 0.5, 3), (100, 1e-300, 10**15)],
)
def test_extreme_guarantees_give_a_number(epsilon, delta, uses):
    least = LeastLoss.under(epsilon, delta, uses, 1.0, False, split=True)
    assert least.of(L2, 0.0) <= 2 * np.log(best_staircase(epsilon / min(uses, 1e9)))


@pytest.mark.slow
def test_sweeps_vectors_and_counts_get_the_bound_of_their_own_guarantee(monkeypatch):
    """Geometric noise stands in for the tables, which take long to compile."""
    monkeypatch.setattr(best.Tables, "solver", lambda *_: ClassicSolver(r2.DiscreteLaplace))
    monkeypatch.setattr(best, "_integer_rivals", lambda _: ())
    relaxed = {"delta": 1e-6, "noise": "integer"}

    def bound(epsilon, uses, sensitivity=1):
        least = LeastLoss.under(epsilon, 1e-6, uses, sensitivity, True, split=False)
        return np.exp(least.of(L2, 0.0) / 2)

    grid = r2.sweep(r2.Lp, [1, 3], [2, 1.5, 1], p=2, compositions=40, **relaxed)
    expected = [[bound(x, 40, 2), np.nan, bound(x, 40)] for x in (1, 3)]
    np.testing.assert_allclose(grid.bound, expected)
    np.testing.assert_allclose(grid.gap, 1 - (grid.bound / grid.value) ** 2)

    monkeypatch.setattr(inverse._InverseProblem, "_search_near_laplace", lambda *_: np.log([20.0]))
    most = r2.most_compositions(L2, 99.0, 3.0, **relaxed)
    assert most.compositions > 20  # the tighter accountant found room for more
    assert most.bound == pytest.approx(bound(3, int(most.compositions)))

    change = r2.VectorSensitivity(4, 2, l1=np.array([8, 7]))  # the second can be spread
    batch = flatten(make_problem(L2, 1.0, change, 1e-6, compositions=10))
    s = with_bound(batch, jax.tree.map(lambda x: np.stack([x, x]), grid[0, 0]), True, "best")
    np.testing.assert_allclose(s.bound, [bound(1, 40, 2), np.nan])
