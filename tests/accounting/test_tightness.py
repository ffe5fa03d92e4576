"""No cost is far above the truth, where rare losses, vectors or a δ at its floor could make it."""

import itertools
import math
from fractions import Fraction

import jax
import mpmath
import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution as theirs
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import r2dpjax as r2
from tests.accounting import sums

S, A, V = r2.Subsampled, r2.ApproximateDP, r2.VectorSensitivity


def log_uniform(low, high):
    return st.floats(math.log(low), math.log(high)).map(math.exp)


def multinomial_delta(p, q, uses, epsilon):
    """Return the exact δ of a few uses of a pair with few outputs, in the worse direction."""
    picks = itertools.combinations_with_replacement(range(len(p)), uses)
    counts = np.array([np.bincount(pick, minlength=len(p)) for pick in picks])
    ways = math.factorial(uses) / special.factorial(counts).prod(1)
    p, q = (ways * (np.asarray(x, np.longdouble) ** counts).prod(1) for x in (p, q))
    return max(np.maximum(a - np.exp(epsilon) * b, 0).sum() for a, b in [(p, q), (q, p)])


def sampled_worst_case(epsilon, delta, q):
    truth = special.expit(epsilon)
    p = np.array([delta, (1 - delta) * truth, (1 - delta) * (1 - truth), 0])
    return q * p + (1 - q) * p[::-1], p[::-1]


@pytest.mark.never_below
def test_rare_large_losses_do_not_hide_the_rest():
    ends = np.log([[0.01, 1e-12, 0.01, 2, 1.01], [2, 1e-4, 0.99, 12, 1e3]])
    cases = np.exp(np.random.default_rng(0).uniform(*ends, (24, 5)))
    for each, leak, q, uses, room in [(0.1, 1e-9, 0.5, 5, 4.0), *cases]:
        uses = round(uses)
        pair, delta = sampled_worst_case(each, leak, q), room * uses * q * leak
        found = r2.epsilon(S(A(each, leak), q), delta, uses)
        assert multinomial_delta(*pair, uses, found) <= delta
        assert found == 0 or multinomial_delta(*pair, uses, found * 0.995) > delta


@pytest.mark.never_below
def test_bounded_noise_in_a_sample():
    found = r2.epsilon(S(r2.TruncatedLaplace(0.1, 1e-9), 0.5), 1e-8, 5)
    assert found == pytest.approx(5 * math.log1p(math.expm1(0.1) / 2), rel=1e-5)


@pytest.mark.never_below
@pytest.mark.parametrize("sigma", [1e-8, 0.01, 0.2])
def test_a_delta_that_covers_ever_being_sampled_costs_nothing(sigma):
    assert r2.epsilon(S(r2.Gaussian(sigma), 1e-4), 1e-3, 5) == 0


@pytest.mark.never_below
def test_a_huge_loss_keeps_its_probability_in_a_sample():
    found = r2.delta(S(r2.Gaussian(np.geomspace(1e-12, 1e-4, 8)), 1e-4), 1.0, 5)
    assert (found >= 1 - (1 - 1e-4) ** 5 - 1e-16).all()
    assert (found < 1e-3).all()


def test_and_so_no_noise_is_the_least():
    for start in (0.01, 1.0):
        with pytest.raises(ValueError, match="any amount"):
            r2.calibrate(S(r2.Gaussian(start), 1e-4), 1.0, 1e-3, 5)


@pytest.mark.never_below
def test_the_very_delta_of_the_steps_is_enough_and_no_less_is():
    cases = [
        (S(A(1.0, 1e-6), 0.5), Fraction(1e-6) / 2, math.log1p(math.expm1(1) / 2)),
        (S(A(1.0, 1e-6), 0.3), Fraction(1e-6) * Fraction(0.3), math.log1p(math.expm1(1) * 0.3)),
        ([A(1.0, 0.1), A(2.0, 0.2)], 1 - (1 - Fraction(0.1)) * (1 - Fraction(0.2)), 3.0),
        ([A(1.0, 0.25)] * 3, 1 - Fraction(3, 4) ** 3, 3.0),
    ]
    for steps, floor, expected in cases:
        delta = float(floor) if float(floor) >= floor else math.nextafter(float(floor), 1)
        assert expected <= r2.epsilon(steps, delta) <= expected * (1 + 1e-12)
        assert r2.epsilon(steps, math.nextafter(delta, 0)) == np.inf


def integer_noise(log_mass, shift):
    k = np.arange(-400, 401.0)
    return tuple(special.softmax(log_mass(k - centre)) for centre in (shift, 0))


def product_outputs(entries):
    """Return the losses of independent entries, and their probabilities without the record."""
    loss, without = np.zeros(1), np.ones(1)
    for p, q in entries:
        seen = (p > 1e-60) & (q > 1e-60)
        loss = np.add.outer(loss, np.log(p[seen] / q[seen])).ravel()
        _, first, place = np.unique(loss.round(9), return_index=True, return_inverse=True)
        loss, without = loss[first], np.bincount(place, np.outer(without, q[seen]).ravel())
    return loss, without


@pytest.mark.never_below
@pytest.mark.parametrize(
    ("vector", "log_mass", "shifts"),
    [
        (r2.DiscreteGaussian(2.0, V(2, 1)), lambda k: -k * k / 8, [1, 1]),
        (r2.DiscreteGaussian(9.0, V(37, 1)), lambda k: -k * k / 162, [1] * 37),
        (r2.DiscreteLaplace(4.0, V(20, 1)), lambda k: -abs(k) / 5, [1] * 20),
        (r2.DiscreteLaplace(2.0, V(linf=3, l1=8)), lambda k: -abs(k) / 4, [3, 3, 2]),
    ],
    ids=range(4),
)
def test_a_sampled_vector_against_an_independent_sum(vector, log_mass, shifts):
    outputs = product_outputs(integer_noise(log_mass, shift) for shift in shifts)
    found = r2.epsilon(S(vector, 0.01), 1e-5, 1000)
    true = sums.epsilon(outputs, 0.01, 1000, 1e-5, found)
    assert true * (1 - sums.ERROR) <= found <= true * 1.001


@pytest.mark.slow
def test_a_sampled_vector_has_gradients(x64):
    def cost(epsilon):
        return r2.epsilon(S(r2.Laplace(epsilon, V(20, 1.0)), 0.01), 1e-5, 1000)

    value, slope = jax.jit(jax.value_and_grad(cost))(4.0)
    assert value == pytest.approx(float(cost(4.0)), rel=1e-6)
    assert value == pytest.approx(1.358, rel=5e-4)
    assert slope == pytest.approx(float(cost(4.01) - cost(3.99)) / 0.02, rel=2e-3)


@pytest.mark.never_below
@pytest.mark.parametrize("rate", [0.2, 1.5])
def test_the_fullest_split_is_the_worst_for_discrete_laplace_noise(rate):
    def delta(split, epsilon):
        entries = (integer_noise(lambda k: -rate * abs(k), shift) for shift in split)
        loss, without = product_outputs(entries)
        return np.maximum(np.exp(loss) - np.exp(epsilon[:, None]), 0) @ without

    epsilon = rate * np.linspace(0, 6.9, 8)
    splits = [x for x in itertools.product(range(4), repeat=4) if sum(x) == 7]
    worst = np.max([delta(split, epsilon) for split in splits], 0)
    found = r2.delta(r2.DiscreteLaplace(7 * rate, V(4, 3, 7)), epsilon)
    assert (found >= worst * (1 - 1e-9)).all()
    np.testing.assert_allclose(found, worst, atol=2e-3)


def test_and_so_a_bound_on_l1_alone_costs_what_one_entry_does():
    found = r2.epsilon(r2.DiscreteLaplace(0.1, V(l1=10)), 1e-6, 365)
    peer = theirs.from_discrete_laplace_mechanism(0.01, 10).self_compose(365)
    assert found == pytest.approx(peer.get_epsilon_for_delta(1e-6), rel=1e-4)


@pytest.mark.never_below
@pytest.mark.parametrize(("sigma", "q"), [(2.5, 0.01), (0.7, 0.2), (25.0, 0.01)])
def test_sampled_discrete_gaussian_renyi_against_its_sum(sigma, q):
    orders, k = np.array([1.5, 8, 50, 58, 64, 300, 4000, 7000]), np.arange(-400, 8000.0)
    log_q = special.log_softmax(-((k / sigma) ** 2) / 2)
    loss = np.logaddexp(np.log1p(-q), np.log(q) + (k - 0.5) / sigma**2)
    true = special.logsumexp(log_q + orders[:, None] * loss, axis=1) / (orders - 1)
    found = r2.rdp(S(r2.DiscreteGaussian(sigma), q), orders)
    assert (found >= true - 1e-15).all()
    np.testing.assert_allclose(found, true, rtol=2e-3)


@pytest.mark.never_below
def test_the_tail_of_any_sampled_pair_is_bounded_closely():
    """A whole order has a binomial sum. Two entries take the general route."""
    orders, q = [2, 10, 24, 40, 200], 0.01

    def true(order):
        k = np.arange(order + 1)
        return special.logsumexp(stats.binom.logpmf(k, order, q) + k * (k - 1) / 2.5**2) / (
            order - 1
        )

    found, expected = r2.rdp(S(r2.DiscreteGaussian(2.5, V(2, 1)), q), orders), [*map(true, orders)]
    assert (found >= expected).all()
    np.testing.assert_allclose(found[:3], expected[:3], rtol=1e-3)
    assert (found <= expected + np.log(40) / np.array(orders)).all()


def test_a_sample_of_a_sample_has_the_renyi_dp_of_one():
    twice, once = S(S(r2.Gaussian(2.5), 0.1), 0.1), S(r2.Gaussian(2.5), 0.01)
    np.testing.assert_allclose(r2.rdp(twice, [2, 50, 80]), r2.rdp(once, [2, 50, 80]), rtol=1e-12)


class Directed(r2.DiscretePair):
    """Has the least zCDP of its own direction, which differs from the other's."""

    def swapped(self):
        return Directed(self.q, self.p)

    def zcdp_bound(self):
        t = np.geomspace(1e-4, 1e3, 2000)
        return 1.001 * (self.renyi(t) / (1 + t)).max()


@pytest.mark.never_below
def test_the_zcdp_of_a_sample_covers_adding_a_record():
    class Own(r2.AbstractMechanism):
        batch_shape = ()

        def pair(self):
            return Directed([0.999, 0.001], [0.5, 0.5])

    absent, orders = np.array([0.5, 0.5]), np.linspace(1.01, 5, 400)[:, None]
    present = 0.99 * np.array([0.999, 0.001]) + 0.01 * absent
    adding = np.log((absent**orders * present ** (1 - orders)).sum(1, keepdims=True))
    true = (adding / (orders - 1) / orders).max()
    assert true <= r2.zcdp(S(Own(), 0.99)) <= true * 1.01


@pytest.mark.never_below
@pytest.mark.parametrize("method", ["best", "renyi", "pld"])
@pytest.mark.parametrize("scale", [1e160, 1e200, 1e290])
def test_a_loss_whose_square_underflows_is_still_charged(method, scale):
    gaussian = float(mpmath.erf(1 / (2 * mpmath.mpf(scale))))  # the distance of two uses
    assert r2.delta(r2.Gaussian(scale), 0.0, 2, method) >= gaussian
    assert r2.delta(r2.Laplace(1 / scale), 0.0, 2, method) >= 0.5 / scale
    assert r2.zcdp(r2.Gaussian(scale)) > 0


NOISES = st.one_of(
    st.builds(r2.Gaussian, log_uniform(0.3, 30)),
    st.builds(r2.DiscreteGaussian, log_uniform(0.5, 30)),
    *(st.builds(x, log_uniform(0.01, 4)) for x in (r2.Laplace, r2.Staircase, r2.DiscreteLaplace)),
    st.builds(r2.Laplace, log_uniform(0.1, 4), st.just(V(6, 1.0, 4.5))),
    *(st.builds(x, log_uniform(0.01, 2), st.just(1e-14)) for x in (A, r2.TruncatedLaplace)),
)
RUNS = NOISES, log_uniform(1e-4, 0.9), log_uniform(1, 1e3).map(round), log_uniform(1e-10, 1e-2)
EXCESS = 2e-3  # of the accountant's own, which an ordering may be off by


@settings(max_examples=25)
@given(*RUNS)
def test_epsilon_and_delta_invert_each_other(noise, q, uses, delta):
    step = S(noise, q)
    epsilon = r2.epsilon(step, delta, uses)
    assert r2.delta(step, epsilon * (1 + EXCESS), uses) <= delta * (1 + EXCESS)
    assert epsilon == 0 or r2.delta(step, epsilon * (1 - EXCESS), uses) >= delta * (1 - EXCESS)


@settings(max_examples=15)
@given(*RUNS, log_uniform(1.01, 3))
@pytest.mark.slow
def test_sampling_never_raises_a_cost_and_less_noise_never_lowers_one(
    noise, q, uses, delta, factor
):
    for cost in (lambda m: r2.epsilon(m, delta, uses), lambda m: r2.rdp(m, 1.0 + uses)):
        sampled = cost(S(noise, q))
        assert sampled <= cost(noise) * (1 + EXCESS)
        assert sampled <= cost(S(noise.with_less_noise(factor), q)) * (1 + EXCESS)
