"""The augmented Lagrangian."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import r2dpjax as r2
from r2dpjax.search.family.members import FIVE_LAWS, THREE_LAWS
from tests import oracle

ROWS = oracle.table("ensembles")
EPSILON, GAMMA = (np.array([row[key] for row in ROWS], float) for key in ("epsilon", "gamma"))


@pytest.mark.parametrize(
    ("name", "family"),
    [("three_laws", THREE_LAWS), pytest.param("five_laws", FIVE_LAWS, marks=pytest.mark.slow)],
)
@pytest.mark.slow
def test_the_papers_ensembles(name, family):
    s = r2.optimize(r2.Usefulness(GAMMA), EPSILON, family=family)
    assert (s.status <= r2.Status.CONVERGED).all()
    assert (s.value >= [row[name] - 1e-4 for row in ROWS]).all()
    assert (s.value <= s.bound).all()
    for i, row in enumerate(ROWS):
        law = s[i].mechanism.law
        assert oracle.epsilon(law) <= s.epsilon[i] <= row["epsilon"]
        assert s.value[i] == pytest.approx(float(1 - oracle.mgf(law, -row["gamma"])), rel=1e-10)

    # Between the rows, another key must find the same optimum, and so must a batch of one.
    epsilon, gamma = np.random.default_rng(0).uniform([1, 0.05], [11, 0.7], (90, 2)).T
    first, second = (
        r2.optimize(r2.Usefulness(gamma), epsilon, family=family, key=jax.random.key(seed))
        for seed in (0, 1)
    )
    np.testing.assert_allclose(first.value, second.value, atol=1e-4)
    assert (first.value >= -np.expm1(-epsilon * gamma) * (1 - 1e-9)).all()
    alone = r2.optimize(r2.Usefulness(gamma[7:8]), epsilon[7:8], family=family)
    jax.tree.map(np.testing.assert_array_equal, alone[0], first[7])

    epsilon, sensitivity = np.array([[1e-6], [100.0]]), np.array([1e-12, 1e12])
    s = r2.optimize(r2.Usefulness(0.01 * sensitivity), epsilon, sensitivity, family)
    assert (s.value >= -np.expm1(-0.01 * epsilon) * (1 - 1e-8)).all()
    for i, j in np.ndindex(2, 2):
        assert oracle.epsilon(s[i, j].mechanism.law, sensitivity[j]) <= epsilon[i, 0]


class Uncertified(r2.Metric):
    inner: r2.Usefulness

    maximize = True
    is_closed_form = True

    def evaluate(self, mechanism):
        return self.inner(mechanism)

    def search_objective(self, mechanism):
        return self.inner.search_objective(mechanism)


def test_the_lagrangian_alone_reaches_the_proved_optimum():
    """As a plain metric, usefulness gets no warm start or candidate from the direct solver."""
    rng = np.random.default_rng(1)
    epsilon, gamma = rng.uniform(0.5, 12, 90), oracle.log_uniform(rng, 1e-2, 1, 90)
    found = r2.optimize(Uncertified(r2.Usefulness(gamma)), epsilon, family=r2.TwoPoint)
    best = r2.optimize(r2.Usefulness(gamma), epsilon)
    assert not found.certified.any()
    assert np.sum(best.value > -np.expm1(-epsilon * gamma) * 1.05) > 30  # Laplace would not do
    # Random starts may all end at Laplace noise where it is barely beaten, or run out of steps.
    shortfall = 1 - found.value / best.bound
    assert np.sum(shortfall < 1e-5) >= 80
    assert 0 <= shortfall.min() <= shortfall.max() < 0.01


@pytest.mark.slow
def test_a_family_that_holds_the_best_law_returns_it_with_its_certificate():
    rng = np.random.default_rng(1)
    epsilon, gamma = rng.uniform(0.5, 30, 90), oracle.log_uniform(rng, 1e-3, 1, 90)
    for metric, targets in ((r2.Usefulness(gamma), epsilon), (r2.Lp(2), epsilon[:12])):
        found, best = r2.optimize(metric, targets, family=r2.TwoPoint), r2.optimize(metric, targets)
        np.testing.assert_allclose(found.value, best.value, rtol=1e-5)
        np.testing.assert_allclose(found.bound, best.bound, rtol=1e-12)


def miss(mechanism):
    return 2 * mechanism.cdf(-0.1)


@pytest.mark.parametrize(
    "optimizer", [None, optax.adam(0.05), optax.lbfgs(), optax.MultiSteps(optax.adam(0.1), 2)]
)
@pytest.mark.slow
def test_a_plain_function_reaches_the_optimum_with_no_warm_start(optimizer):
    epsilon = np.array([1.0, 3.0, 5.0, 8.0])
    s = r2.optimize(miss, epsilon, optimizer=optimizer)
    np.testing.assert_allclose(1 - s.value, r2.optimize(r2.Usefulness(0.1), epsilon).value, 1e-5)
    assert not s.certified.any()


def test_too_few_steps_cost_utility_and_never_privacy():
    s = r2.optimize(miss, 8.0, restarts=1, steps=2)
    assert s.status is r2.Status.STEP_LIMIT
    assert oracle.epsilon(s.mechanism.law) <= 8
    assert 0.05 < s.value <= np.exp(-0.8) * (1 + 1e-9)


def best_gamma_law(epsilon, loss):
    """Search the shape alone: ε = (shape + 1) · log(1 + scale) gives the scale."""
    shapes = np.geomspace(0.011, 1e4, 100_000)
    return np.nanmin(loss(shapes, np.expm1(epsilon / (shapes + 1))))


@pytest.mark.slow
def test_gamma_family_where_most_starts_have_an_infinite_moment():
    def moment(shape, scale):
        return np.where(shape > 3, 6 / (scale**3 * (shape - 1) * (shape - 2) * (shape - 3)), np.inf)

    s = r2.optimize(r2.Lp(3), 20.0, family=r2.Gamma)
    assert type(s.mechanism.law) is r2.Gamma
    assert s.value**3 == pytest.approx(best_gamma_law(20.0, moment), rel=1e-5)


class OwnGamma(r2.Law):
    shape: jax.Array
    scale: jax.Array

    def log_mgf(self, t):
        return jnp.where(self.scale * t < 1, -self.shape * jnp.log1p(-self.scale * t), jnp.inf)


@pytest.mark.slow
def test_a_users_own_law():
    s = r2.optimize(r2.Usefulness(0.1), [6.0, 1.0], family=OwnGamma)
    expected = best_gamma_law(6.0, lambda shape, scale: (1 + 0.1 * scale) ** -shape)
    np.testing.assert_allclose(1 - s.value, [expected, np.exp(-0.1)], atol=1e-6)


@pytest.mark.parametrize("family", [r2.PointMass, r2.Uniform, r2.NoncentralChi2, r2.Rayleigh])
@pytest.mark.slow
def test_single_laws(family):
    s = r2.optimize(r2.Usefulness(0.1), [0.5, 6.0], family=family)
    for i, epsilon in enumerate((0.5, 6.0)):
        assert epsilon * (1 - 1e-8) < oracle.epsilon(s[i].mechanism.law) <= epsilon
        assert family is r2.Rayleigh or s.value[i] >= -np.expm1(-0.1 * epsilon) * (1 - 1e-9)


@pytest.mark.slow
def test_curvature_does_not_help_the_truncated_normal():
    """The search for an expected loss leaves it out; the search for a function keeps it."""
    epsilon = np.array([3.0, 8.0])
    flat, curved = (
        r2.optimize(m, epsilon, family=r2.TruncatedNormal) for m in (r2.Usefulness(0.1), miss)
    )
    np.testing.assert_allclose(flat.value, 1 - curved.value, atol=2e-5)


@pytest.mark.slow
def test_a_family_with_no_finite_value_says_so():
    s = r2.optimize(r2.Lp(2), 1.0, family=r2.Rayleigh)
    assert s.status is r2.Status.NO_FINITE_VALUE
    assert not s.success
    assert s.value == np.inf
