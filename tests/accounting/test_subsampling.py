"""Poisson sampling, against brute force, mpmath, an independent FFT and dp_accounting."""

import functools

import mpmath
import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution as theirs
from scipy import special, stats

import r2dpjax as r2
from tests import oracle
from tests.accounting import sums
from tests.mechanisms.own import Lopsided
from tests.mechanisms.test_contract import EPSILONS, LAW, hockey_stick, outputs

KINDS = {
    "gaussian": (r2.Gaussian, sums.gaussian_outputs, theirs.from_gaussian_mechanism),
    "laplace": (lambda b: r2.Laplace(1 / b), sums.laplace_outputs, theirs.from_laplace_mechanism),
}
BASES = [
    r2.R2DP(LAW),
    r2.R2DPGaussian(LAW),
    r2.Gaussian(1.3),
    r2.TruncatedLaplace(np.log(3.0), 1 / 80),
    Lopsided(np.float64(2**-6)),
]
each_base = pytest.mark.parametrize(
    "base",
    [r2.Staircase(1.5, step=0.25), *(pytest.param(x, marks=pytest.mark.slow) for x in BASES)],
    ids=oracle.name,
)


def random_problems(count, seed):
    """Return σ, the probability, the number of steps and δ, each even in its logarithm."""
    ends = np.log([[0.5, 1e-5, 1, 1e-10], [50, 1, 1e6, 1e-3]])
    sigma, q, steps, delta = np.exp(np.random.default_rng(seed).uniform(*ends, (count, 4))).T
    return sigma, q, np.round(steps), delta


def sampled_outputs(base, q, **options):
    present, absent = outputs(base, **options)
    return (1 - q) * absent + q * present, absent


@pytest.mark.never_below
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_epsilon_is_just_above_an_independent_sum(kind):
    build, narrow_outputs, _ = KINDS[kind]
    sigma, q, steps, delta = problems = random_problems(16, seed=0)
    found = r2.epsilon(r2.Subsampled(build(sigma), q), delta, steps)
    true = np.array(
        [sums.epsilon(narrow_outputs(s), *rest) for s, *rest in zip(*problems, found, strict=True)]
    )
    assert (found >= true * (1 - sums.ERROR)).all()
    np.testing.assert_allclose(found, true, rtol=2e-3)


@pytest.mark.never_below
@pytest.mark.parametrize("kind", ["gaussian", pytest.param("laplace", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("sigma", "q", "steps", "delta"),
    [(1.0, 0.01, 1000, 1e-5), (0.8, 0.3, 3, 1e-8), (10.0, 1e-3, 100_000, 1e-6)],
)
def test_dp_accounting_agrees(kind, sigma, q, steps, delta):
    build, _, peer = KINDS[kind]
    step = r2.Subsampled(build(sigma), q)
    found = r2.epsilon(step, delta, steps)
    grid = min(1e-4, q / sigma / 50)
    expected = peer(sigma, sampling_prob=q, value_discretization_interval=grid).self_compose(steps)
    assert found == pytest.approx(expected.get_epsilon_for_delta(delta), rel=5e-4)
    assert r2.delta(step, found, steps) == pytest.approx(delta, rel=2e-3)
    assert (
        found <= r2.epsilon(step, delta, steps, "renyi") <= r2.epsilon(step, delta, steps, "basic")
    )
    handed_over = r2.pld(step, grid).self_compose(steps).get_epsilon_for_delta(delta)
    assert found * (1 - 5e-4) < handed_over < found * 1.005


@each_base
@pytest.mark.never_below
def test_one_use_against_brute_force(base):
    q = np.array([[0.03], [0.6]])
    step, epsilons = r2.Subsampled(base, q), EPSILONS / 3
    true = np.array([hockey_stick(*sampled_outputs(base, x), epsilons) for x in q.ravel()])
    found = r2.delta(step, epsilons)
    assert (found >= true * (1 - 1e-11)).all()
    np.testing.assert_allclose(found, true, atol=1e-6)
    goals = np.array([0.3, 0.02, 0.015])
    least = r2.epsilon(step, goals)
    for row, x in zip(least, q.ravel(), strict=True):
        pair = sampled_outputs(base, x)
        assert (hockey_stick(*pair, row) <= goals * (1 + 1e-11)).all()
        assert (hockey_stick(*pair, row * (1 - 1e-4)) > goals)[row > 1e-9].all()


@each_base
@pytest.mark.never_below
@pytest.mark.parametrize("q", [0.03, 0.6])
def test_a_few_uses_against_brute_force(base, q):
    step, pair = r2.Subsampled(base, q), sampled_outputs(base, q, step=2.0**-7)
    epsilon = q / 2
    for uses in (2, 3):
        true = sums.few_uses_delta(*pair, uses, epsilon)
        found = r2.delta(step, epsilon, uses, "pld")
        assert true * (1 - 1e-12) <= found <= true * (1 + 2e-3)
        if true > 1.01 * r2.delta(step, np.inf, uses, "basic"):  # or ε does not follow from it
            assert epsilon * (1 - 1e-9) <= r2.epsilon(step, true, uses, "pld") <= epsilon * 1.01


@each_base
@pytest.mark.never_below
def test_renyi_and_pure_epsilon_against_brute_force(base):
    orders = np.array([1.5, 2.0, 4.0])
    p, q = sampled_outputs(base, 0.2)
    p, q = p[np.maximum(p, q) > 1e-200], q[np.maximum(p, q) > 1e-200]
    with np.errstate(divide="ignore", invalid="ignore"):
        moments = [[np.nansum(a * (a / b) ** (x - 1)) for x in orders] for a, b in [(p, q), (q, p)]]
        largest = np.abs(np.log(p / q)).max()
    step, true = r2.Subsampled(base, 0.2), np.log(np.max(moments, 0)) / (orders - 1)
    assert (r2.rdp(step, orders) >= true * (1 - 1e-11)).all()
    np.testing.assert_allclose(r2.rdp(step, orders), true, rtol=1e-3)
    assert r2.epsilon(step) >= largest - 1e-9
    if np.isfinite(r2.epsilon(base)):
        assert r2.epsilon(step) == pytest.approx(largest, rel=1e-3)


@each_base
@pytest.mark.slow
def test_no_test_beats_the_tradeoff_curve(base):
    alpha, (p, q) = np.array([0.0, 0.05, 0.3, 0.8]), sampled_outputs(base, 0.4)
    curves = []
    for null, other in [(p, q), (q, p)]:
        ranking = np.argsort(np.arctan2(null, other))
        sizes, powers = (np.append(0, x[ranking].cumsum()) for x in (null, other))
        curves.append(1 - np.interp(alpha, sizes, powers))
    found, true = r2.tradeoff(r2.Subsampled(base, 0.4), alpha), np.min(curves, 0)
    assert (found <= true + 1e-12).all()
    # The lesser curve has a corner near the diagonal, which the convex one cuts.
    np.testing.assert_allclose(found[[0, 1, 3]], true[[0, 1, 3]], atol=1e-5)


@pytest.mark.never_below
@pytest.mark.slow
def test_gaussian_renyi_against_mpmath():
    def true(sigma, q, order):
        def excess(z):
            change = q * mpmath.expm1(z / sigma - 0.5 / sigma**2)
            return mpmath.npdf(z) * ((1 + change) ** order - 1 - order * change)

        with mpmath.workdps(40):
            sigma, q, order = map(mpmath.mpf, (sigma, q, order))
            ends = mpmath.linspace(-14, order / sigma + 14, 20)
            return float(mpmath.log1p(mpmath.quad(excess, ends)) / (order - 1))

    cases = [(1, 0.01, 2), (0.5, 1e-5, 1.01), (0.5, 1e-5, 6.5), (50, 1e-5, 900), (2, 0.9, 31.5)]
    sigma, q, order = np.array(cases).T
    found, expected = r2.rdp(r2.Subsampled(r2.Gaussian(sigma), q), order), [true(*x) for x in cases]
    assert (found >= expected).all()
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.never_below
@pytest.mark.slow
@pytest.mark.parametrize("base", [r2.Gaussian(2.0), r2.Laplace(0.5)], ids=oracle.name)
def test_certain_sampling_gains_nothing_and_none_costs_nothing(base):
    costs = [
        r2.epsilon,
        functools.partial(r2.epsilon, delta=1e-6),
        functools.partial(r2.epsilon, delta=1e-6, compositions=30),
        functools.partial(r2.delta, epsilon=0.2, compositions=30),
        functools.partial(r2.rdp, order=3.0),
    ]
    for cost in costs:
        plain = cost(base)
        assert cost(r2.Subsampled(base, 1.0)) == plain
        never, always = cost(r2.Subsampled(base, [0.0, 1.0]))  # a batch takes the general route
        assert never == 0
        assert plain * (1 - 1e-8) <= always <= plain * (1 + 1e-4)


@pytest.mark.slow
def test_sampling_twice_multiplies_the_probabilities():
    twice = r2.Subsampled(r2.Subsampled(r2.Laplace(2.0), 0.5), 0.2)
    once = r2.Subsampled(r2.Laplace(2.0), 0.1)
    assert r2.epsilon(twice) == pytest.approx(np.log1p(0.1 * np.expm1(2.0)), rel=1e-12)
    for uses in (1, 50):
        assert r2.epsilon(twice, 1e-5, uses) == pytest.approx(r2.epsilon(once, 1e-5, uses), 1e-6)


@pytest.mark.slow
def test_a_list_joins_sampled_steps_and_a_generic_one():
    steps = [r2.Subsampled(r2.Gaussian(2.0), 0.05), r2.ApproximateDP(0.3, 1e-7), r2.Gaussian(9.0)]
    generic = theirs.from_privacy_parameters(theirs.common.DifferentialPrivacyParameters(0.3, 1e-7))
    expected = theirs.from_gaussian_mechanism(2.0, sampling_prob=0.05).self_compose(200)
    expected = expected.compose(generic.self_compose(3)).compose(theirs.from_gaussian_mechanism(9))
    found = r2.epsilon(steps, 1e-6, [200, 3, 1])
    assert found == pytest.approx(expected.get_epsilon_for_delta(1e-6), rel=2e-4)
    assert r2.epsilon(steps, 2.9e-7, [200, 3, 1]) == np.inf


@pytest.mark.never_below
@pytest.mark.slow
def test_a_generic_step_costs_what_the_worst_one_does():
    step, chance = r2.ApproximateDP(0.8, 0.01), np.exp(0.8) / (1 + np.exp(0.8))
    p = np.array([0.01, 0.99 * chance, 0.99 * (1 - chance), 0.0])
    for mechanism, pair in [
        (step, (p, p[::-1])),
        (r2.Subsampled(step, 0.25), (0.75 * p[::-1] + 0.25 * p, p[::-1])),
    ]:
        for uses in (1, 3):
            true = sums.few_uses_delta(*pair, uses, 0.1)
            assert true * (1 - 1e-12) <= r2.delta(mechanism, 0.1, uses) <= true * (1 + 1e-4)
    assert r2.epsilon(step, 0.01) == pytest.approx(0.8, rel=1e-9)
    assert r2.epsilon(step, 0.009) == r2.epsilon(step) == r2.rdp(step, 2.0) == np.inf


def test_a_euclidean_sensitivity_scales_the_noise():
    clipped = r2.Gaussian(6.0, r2.L2Sensitivity(3.0))
    found = r2.epsilon(r2.Subsampled(clipped, 0.1), 1e-6, 100)
    assert found == pytest.approx(r2.epsilon(r2.Subsampled(r2.Gaussian(2.0), 0.1), 1e-6, 100), 1e-7)
    assert np.std(r2.release(clipped, np.zeros(4000))) == pytest.approx(6.0, rel=0.1)
    for build in (r2.Laplace, r2.Staircase, lambda _, x: r2.R2DPGaussian(LAW, x)):
        with pytest.raises(TypeError, match="Gaussian"):
            build(1.0, r2.L2Sensitivity(3.0))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [r2.Laplace, r2.Staircase])
def test_a_sampled_vector_covers_both_entries_moving(kind):
    vector = kind(1.0, r2.VectorSensitivity(l0=2, linf=1.0))
    entry = kind(0.5, 1.0)
    present, absent = (np.outer(x, x).ravel() for x in outputs(entry, step=2.0**-3))
    true = sums.few_uses_delta(0.7 * absent + 0.3 * present, absent, 1, 0.1)
    assert true <= r2.delta(r2.Subsampled(vector, 0.3), 0.1) < r2.delta(vector, 0.1)


def test_what_draws_no_sample_refuses_it():
    step, budget = r2.Subsampled(r2.Laplace(1.0), 0.1), r2.Budget(5.0)
    with pytest.raises(TypeError, match="draws no sample"):
        r2.release(step, 1.0, budget=budget)
    with pytest.raises(TypeError, match="draws no sample"):
        r2.to_opendp(step)
    with pytest.raises(TypeError, match="no noise to release"):
        r2.release(r2.ApproximateDP(1.0), 1.0, budget=budget)
    with pytest.raises(TypeError, match="mechanism"):
        r2.Lp(1)(step)
    assert budget.spent == 0


@pytest.mark.parametrize("probability", [-0.1, 1.5, np.nan, 1e-200])
def test_a_bad_probability_is_refused(probability):
    with pytest.raises(ValueError, match="probability"):
        r2.epsilon(r2.Subsampled(r2.Laplace(1.0), probability))


def test_only_a_mechanism_is_sampled():
    for wrong in (r2.Gamma(1.0, 1.0), [r2.Laplace(1.0)], 1.0):
        with pytest.raises(TypeError, match="one mechanism"):
            r2.Subsampled(wrong, 0.5)


@pytest.mark.never_below
@pytest.mark.slow
def test_sampled_randomized_response_against_the_binomial_law():
    def true_delta(each, q, uses, epsilon):
        yes, truths = special.expit(-each), np.arange(uses + 1)
        rise = q * np.tanh(each / 2)  # of the chance of a yes, when the record is present
        loss = truths * np.log1p(rise / yes) + (uses - truths) * np.log1p(-rise / (1 - yes))
        return max(
            stats.binom.pmf(truths, uses, chance) @ -np.expm1(np.minimum(epsilon - sign * loss, 0))
            for chance, sign in [(yes + rise, 1), (yes, -1)]
        )

    ends = np.log([[1e-2, 1e-5, 2, 1e-20], [8, 1, 1e5, 0.1]])
    each, q, uses, delta = np.exp(np.random.default_rng(0).uniform(*ends, (40, 4))).T
    found = r2.epsilon(r2.Subsampled(r2.RandomizedResponse(each), q), delta, uses.round())
    for *problem, goal, epsilon in zip(each, q, uses.round(), delta, found, strict=True):
        assert true_delta(*problem, epsilon) <= goal
        assert epsilon == 0 or true_delta(*problem, epsilon * 0.999) > goal
