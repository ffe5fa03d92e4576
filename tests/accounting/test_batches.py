"""Groups, replaced records, and fixed, cut and allocated batches, against independent sums."""

import itertools
import math

import mpmath
import numpy as np
import pytest
from dp_accounting import NeighboringRelation
from dp_accounting.pld import privacy_loss_distribution
from scipy import integrate, special, stats

import r2dpjax as r2
from r2dpjax.pairs.batches.truncated import overflow
from r2dpjax.runtime.arrays import using_numpy
from tests import oracle
from tests.accounting import sums

NOISE = r2.Gaussian(1.0)
KINDS = {
    "group": r2.Subsampled(NOISE, 0.01, group_size=3),
    "replace": r2.Subsampled(NOISE, 0.01, "replace"),
    "fixed": r2.FixedBatches(NOISE, 100, 10_000),
    "fixed_replace": r2.FixedBatches(NOISE, 100, 10_000, "replace"),
    "truncated": r2.TruncatedBatches(NOISE, 0.01, 10_000, 140),
    "allocation": r2.RandomAllocation(NOISE, 4),
    "random_sensitivity": r2.RandomSensitivity(NOISE, [0, 0.5, 2], [0.9, 0.09, 0.01]),
}
each_kind = pytest.mark.parametrize("step", KINDS.values(), ids=KINDS)
ROWS = oracle.table("training")


def described(row):
    noise, kind = r2.Gaussian(row["sigma"]), row["batches"]
    neighbours = "replace" if kind.endswith("replace") else "add_or_remove"
    if kind == "random_allocation":
        return r2.RandomAllocation(noise, row["steps"])
    if kind.startswith("fixed"):
        return r2.FixedBatches(noise, round(row["probability"] * 10_000), 10_000, neighbours)
    return r2.Subsampled(noise, row["probability"], neighbours, row["group_size"])


@pytest.mark.parametrize(
    "row", [pytest.param(x, marks=[pytest.mark.slow] * (x.get("steps", 0) > 16)) for x in ROWS]
)
def test_reference_runs(row):
    least, most = row.get("epsilon_between") or (row["epsilon"], row["epsilon"] * (1 + 2e-4))
    lower, upper = r2.epsilon_bounds(described(row), row["delta"], row["compositions"])
    assert least <= upper <= least * 1.005
    assert most * 0.99 <= lower <= most


def log_densities(sigma, q, records, replace, x):
    """Return the log-densities of a group's two outputs, in units of σ."""
    taken = np.arange(records + 1)[:, None]
    weights = stats.binom.logpmf(taken, records, q)
    p = special.logsumexp(weights + stats.norm.logpdf(x - taken / sigma), axis=0)
    other = special.logsumexp(weights + stats.norm.logpdf(x + replace * taken / sigma), axis=0)
    return p, other


def narrow_outputs(kind, sigma, q, records):
    """Return the losses of many narrow outputs, and their probabilities under Q."""
    if kind.startswith("fixed"):
        sigma, records = sigma / 2, 1
    x, step = np.linspace(-12 - records / sigma, 12 + records / sigma, 100_001, retstep=True)
    log_p, log_q = log_densities(sigma, q, records, kind == "poisson_replace", x)
    loss, under_q = log_p - log_q, np.exp(log_q) * step
    if kind != "fixed_replace":
        return loss, under_q
    loss, under_q = loss[loss > 0], under_q[loss > 0]
    under_p = under_q * np.exp(loss)
    rest = 1 - under_p.sum() - under_q.sum()
    return np.concatenate([loss, -loss, [0]]), np.concatenate([under_q, under_p, [rest]])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["poisson", "poisson_replace", "fixed", "fixed_replace"])
def test_random_runs_lie_between_their_bounds(kind):
    rng = np.random.default_rng(len(kind))
    for _ in range(2):
        sigma, q, steps, delta = np.exp(
            rng.uniform(*np.log([[0.5, 1e-3, 10, 1e-9], [20, 0.1, 1e4, 1e-4]]))
        )
        q, steps, records = round(q, 4), round(steps), int(rng.integers(2, 5))
        step = described({"batches": kind, "sigma": sigma, "probability": q, "group_size": records})
        lower, upper = r2.epsilon_bounds(step, delta, steps)
        true = sums.epsilon(narrow_outputs(kind, sigma, q, records), 1.0, steps, delta, upper)
        assert true * (1 - sums.ERROR) <= upper <= true * 1.002
        assert true * 0.995 <= lower <= true


@pytest.mark.parametrize("kind", ["poisson", "poisson_replace", "fixed_replace"])
@pytest.mark.parametrize(("sigma", "q"), [(1.0, 0.01), (8.0, 0.3)])
def test_one_use_against_quadrature(kind, sigma, q):
    step = described({"batches": kind, "sigma": sigma, "probability": q, "group_size": 2})
    loss, under_q = narrow_outputs(kind, sigma, q, 2)
    for order in (2.0, 3.5, 5.0):
        true = math.log(under_q @ np.exp(order * loss)) / (order - 1)
        assert true * (1 - 1e-7) <= r2.rdp(step, order) <= true * 1.02
    for epsilon in (0.0, 0.1):
        true = under_q @ np.maximum(np.exp(loss) - math.exp(epsilon), 0)
        assert true * (1 - 1e-7) <= r2.delta(step, epsilon) <= true * 1.002


@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize("order", [12.0, 60.0, 900.0])
def test_high_orders_see_the_tails_that_a_table_cuts(replace, order):
    x, width = np.linspace(-30, 30 + 2 * order, 200_001, retstep=True)
    log_p, log_q = log_densities(2.0, 0.01, 2, replace, x)
    true = (special.logsumexp(order * log_p + (1 - order) * log_q) + math.log(width)) / (order - 1)
    step = r2.Subsampled(r2.Gaussian(2.0), 0.01, "replace" if replace else "add_or_remove", 2)
    assert true * (1 - 1e-9) <= r2.rdp(step, order) <= true * 1.05 + 0.02


@pytest.mark.parametrize(
    ("q", "size", "most"),
    [(0.01, 50_000, 560), (0.01, 50_000, 900), (0.5, 3, 1), (0.9, 40, 39), (1e-3, 10**6, 700)],
)
def test_the_chance_of_a_full_batch(q, size, most):
    with mpmath.workdps(40):

        def at_least(k, n):
            terms = range(k, min(n, k + 3000) + 1)
            rate = mpmath.mpf(q)
            return mpmath.fsum(
                mpmath.binomial(n, j) * rate**j * (1 - rate) ** (n - j) for j in terms
            )

        full = at_least(most, size - 1)
        true = [full, 1 - full, at_least(most + 1, size) * most / size / full]
    with using_numpy():
        found = overflow(np.float64(q), np.float64(size), np.float64(most))
    for bound, exact in zip(found, map(float, true), strict=True):
        assert exact * (1 - 1e-15) <= bound <= exact * (1 + 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sigma", "most", "neighbours"),
    [(2.0, 580, "add_or_remove"), (4.0, 480, "add_or_remove"), (3.0, 560, "replace")],
)
def test_cut_batches_agree_with_dp_accounting(sigma, most, neighbours):
    relation = NeighboringRelation[
        "REPLACE_ONE" if neighbours == "replace" else "ADD_OR_REMOVE_ONE"
    ]
    theirs = privacy_loss_distribution.from_truncated_subsampled_gaussian_mechanism(
        5_000, 0.1, most, sigma, 5e-4, neighboring_relation=relation
    )
    theirs = theirs.self_compose(500).get_epsilon_for_delta(1e-6)
    step = r2.TruncatedBatches(r2.Gaussian(sigma), 0.1, 5_000, most, neighbours)
    lower, upper = r2.epsilon_bounds(step, 1e-6, 500)
    assert upper == pytest.approx(theirs, rel=5e-4)
    assert 0.99 * theirs <= lower <= theirs


@pytest.mark.parametrize(("sigma", "epsilon"), [(0.5, 7.0), (1.0, 0.0), (1.0, 3.0), (20.0, 0.1)])
def test_two_allocated_steps_against_quadrature(sigma, epsilon):
    def given_the_first(x):
        """The second step's part is a call option on a lognormal ratio."""
        strike = 2 * math.exp(epsilon) - math.exp(x / sigma - 0.5 / sigma**2)
        if strike <= 0:
            return (1 - strike) / 2
        z = sigma * math.log(strike)
        return (special.ndtr(0.5 / sigma - z) - strike * special.ndtr(-0.5 / sigma - z)) / 2

    kink = sigma * (epsilon + math.log(2)) + 0.5 / sigma
    true = integrate.quad(
        lambda x: given_the_first(x) * stats.norm.pdf(x), -12, 25, points=[0, kink], epsabs=0
    )[0]
    step = r2.RandomAllocation(r2.Gaussian(sigma), 2)
    assert true <= r2.delta(step, epsilon) <= true * 1.005
    assert r2.epsilon_bounds(step, true)[0] <= epsilon


def test_allocation_has_the_moments_of_balls_in_bins():
    sigma, steps, orders = 1.5, 3, np.array([2, 3, 6])

    def divergence(order):
        throws = itertools.product(range(steps), repeat=order)
        collisions = np.array([special.comb(np.bincount(x), 2).sum() for x in throws])
        return math.log(np.exp(collisions / sigma**2).mean()) / (order - 1)

    true = np.array([divergence(order) for order in orders])
    found = r2.rdp(r2.RandomAllocation(r2.Gaussian(sigma), steps), [*orders, 2.5, 1000])
    assert np.all((true <= found[:3]) & (found[:3] <= true * (1 + 1e-8)))
    assert true[0] < found[3] < true[1]
    one_step_holds_all = 1000 / (2 * sigma**2) - math.log(steps)
    assert one_step_holds_all <= found[4] <= one_step_holds_all * 1.01


@pytest.mark.parametrize(
    ("step", "same"),
    [
        (r2.Subsampled(NOISE, 1.0, "replace", 3), r2.Gaussian(1.0, 6.0)),
        (r2.Subsampled(NOISE, 1.0, group_size=2), r2.Gaussian(1.0, 2.0)),
        (r2.FixedBatches(NOISE, 7, 7, "replace"), r2.Gaussian(1.0, 2.0)),
        (r2.RandomAllocation(NOISE, 1), NOISE),
        (r2.TruncatedBatches(NOISE, 0.1, 50, 50), r2.Subsampled(NOISE, 0.1)),
        (r2.RandomSensitivity(NOISE, [0, 1], [0.9, 0.1]), r2.Subsampled(NOISE, 0.1)),
        (
            r2.FixedBatches(r2.Gaussian(6.0, r2.L2Sensitivity(3.0)), 5, 50),
            r2.Subsampled(NOISE, 0.1),
        ),
    ],
)
def test_special_cases(step, same):
    assert r2.epsilon(step, 1e-6, 5) == pytest.approx(r2.epsilon(same, 1e-6, 5), rel=2e-4)


def test_a_shift_too_wide_for_a_table_takes_the_renyi_route():
    step = r2.Subsampled(r2.Gaussian(1e-4), 0.5, "replace")
    assert r2.epsilon(r2.Subsampled(step.mechanism, 0.5), 1e-9) < r2.epsilon(step, 1e-9) < 3e8


def test_a_record_that_is_never_drawn_costs_nothing():
    for step in (
        r2.Subsampled(NOISE, 0.0, "replace", 2),
        r2.TruncatedBatches(NOISE, 0.0, 100, 5),
        r2.RandomSensitivity(NOISE, [0.0, 4.0], [1.0, 0.0]),
    ):
        assert r2.epsilon(step, 0.0, 100) == r2.epsilon(step, 1e-9, 100) == 0


@pytest.mark.slow
@each_kind
def test_the_questions_agree(step):
    epsilon = r2.epsilon(step, 1e-6, 20)
    assert r2.epsilon(step) == math.inf
    assert r2.delta(step, epsilon, 20) == pytest.approx(1e-6, rel=5e-3)
    assert epsilon < r2.epsilon(step, 1e-6, 20, "renyi") < math.inf
    assert r2.epsilon([step, step], 1e-6, [15, 5]) == pytest.approx(epsilon, rel=1e-5)
    exported = r2.pld(step, 1e-3).self_compose(20).get_epsilon_for_delta(1e-6)
    assert exported == pytest.approx(epsilon, rel=2e-3)
    assert r2.rdp(step, 50.0) <= 50 * r2.zcdp(step) * (1 + 1e-9)
    assert r2.tradeoff(step, 1e-7, 20) >= 1 - 1.01e-6 - math.exp(epsilon) * 1e-7
    assert epsilon < r2.epsilon(step, 1e-40, 20) < math.inf


@pytest.mark.slow
@each_kind
@pytest.mark.parametrize("epsilon", [0.01, 1000.0])
def test_calibration_at_both_ends(step, epsilon):
    found = r2.calibrate(step, epsilon, 1e-6, compositions=30)
    assert epsilon * (1 - 1e-6) <= r2.epsilon(found, 1e-6, 30) <= epsilon


@each_kind
def test_nothing_is_released(step):
    with pytest.raises(TypeError, match="accounting only"):
        r2.release(step, 1.0)
    with pytest.raises(TypeError, match="accounting only"):
        r2.apps.count([1, 2], mechanism=step)


def test_relations_do_not_mix():
    steps = [KINDS["replace"], r2.Subsampled(NOISE, 1.0)]
    for ask in (
        r2.Composed,
        r2.gdp,
        lambda x: r2.epsilon(x, 1e-6),
        lambda x: r2.calibrate(x, rho=1),
    ):
        with pytest.raises(ValueError, match="mix neighbouring relations"):
            ask(steps)
    with pytest.raises(ValueError, match="mix neighbouring relations"):
        r2.Subsampled(r2.Composed(steps[:1]), 0.5)
    assert r2.epsilon([KINDS["replace"], KINDS["fixed_replace"], r2.Laplace(1.0)], 1e-6) > 1


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: r2.Subsampled(r2.Laplace(1.0), 0.1, "replace"), TypeError, "Gaussian"),
        (lambda: r2.Subsampled(r2.DiscreteGaussian(1.0), 0.1, group_size=2), TypeError, "Gaussian"),
        (lambda: r2.RandomAllocation(r2.Subsampled(NOISE, 0.1), 5), TypeError, "Gaussian"),
        (lambda: r2.FixedBatches([NOISE], 1, 2), TypeError, "Composed"),
        (lambda: r2.Subsampled(NOISE, 0.1, "swap"), ValueError, "add_or_remove"),
        (lambda: r2.Subsampled(NOISE, 0.1, group_size=0), ValueError, "group_size"),
        (lambda: r2.Subsampled(NOISE, 0.1, group_size=2000), ValueError, "1024"),
        (lambda: r2.FixedBatches(NOISE, 11, 10), ValueError, "at most dataset_size"),
        (lambda: r2.FixedBatches(NOISE, 2.5, 10), ValueError, "whole"),
        (lambda: r2.TruncatedBatches(NOISE, 0.1, 10, 0), ValueError, "max_batch_size"),
        (lambda: r2.RandomAllocation(NOISE, 1e8), ValueError, "steps"),
        (lambda: r2.RandomSensitivity(NOISE, [0, 1], [0.5, 0.4]), ValueError, "add up to 1"),
        (lambda: r2.RandomSensitivity(NOISE, [0, -1], [0.5, 0.5]), ValueError, "multiples"),
        (lambda: r2.RandomSensitivity(NOISE, [0, 1], [1.0]), ValueError, "one length"),
    ],
)
def test_bad_arguments(build, error, message):
    with pytest.raises(error, match=message):
        build()
