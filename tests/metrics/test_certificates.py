"""A certificate is proved, or rests on what the user stated."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import r2dpjax as r2
from r2dpjax.metrics.assumptions import known_loss_kind
from r2dpjax.metrics.base import LossKind
from r2dpjax.search.final_check import check
from r2dpjax.search.problem import make_problem
from r2dpjax.search.solver import Certificate
from r2dpjax.search.two_rate.curve import Curve
from r2dpjax.search.two_rate.lower_bound import lagrangian_floor
from r2dpjax.search.two_rate.solver import is_certifiable


def notch(x):
    return jnp.where((abs(x) > 1) & (abs(x) < 1.01), 0.0, 1.0)


class Notch(r2.LossMetric):
    def log_expected_loss(self, mechanism):
        return jnp.log1p(2 * (mechanism.cdf(-1.01) - mechanism.cdf(-1.0)))


class Stated(r2.LossMetric):
    monotone = True

    def log_expected_loss(self, mechanism):
        return jnp.log(mechanism.cdf(-1.0))


class OldStyle(r2.Usefulness):
    """Written against version 0.1. Its loss, E(|x| - 1)², is least at the rate 2."""

    def _log_loss(self, mechanism):
        return jnp.log(r2.Lp(2)(mechanism) ** 2 - 2 * r2.Lp(1)(mechanism) + 1)

    def _from_log_loss(self, log_loss):
        return -jnp.exp(log_loss)


def subclass(parent, **members):
    return type("Subclass", (parent,), members)


def test_what_is_known_of_each_loss():
    plain, listed = r2.ExpectedLoss(notch), r2.ExpectedLoss(notch, [1.0, 1.01])
    other = {"log_expected_loss": lambda self, mechanism: Notch().log_expected_loss(mechanism)}
    cases = {
        LossKind.MONOTONE: [
            r2.Usefulness(0.1),
            r2.ErrorBound(0.9),
            r2.apps.LinearSVMBound(0.1, 0.05),
            r2.ExpectedLoss(jnp.abs, monotone=True),
            r2.WeightedLoss([1, 1], [r2.Lp(1), Stated()]),
            subclass(r2.Lp)(1.0),
            subclass(r2.Lp, monotone=True, **other)(1.0),
        ],
        LossKind.RESOLVED: [listed, r2.WeightedLoss([1, 1], [r2.Lp(1), listed])],
        LossKind.UNKNOWN: [
            plain,
            Notch(),
            OldStyle(0.1),
            r2.WeightedLoss([1, 1], [r2.Lp(1), r2.WeightedLoss([1], [plain])]),
            r2.ExpectedLoss(lambda x: jnp.floor(abs(x)), np.arange(1.0, 20.0)),
            subclass(Stated, **other)(),
            subclass(r2.Lp, **other)(1.0),
            subclass(r2.Lp, maximize=True)(1.0),
            subclass(r2.Lp, value_at_log_loss=lambda self, x: x * x)(1.0),
            subclass(r2.WeightedLoss, **other)([1], [r2.Lp(1)]),
            subclass(r2.ExpectedLoss, **other)(jnp.abs, monotone=True),
            subclass(r2.ErrorBound, log_level=lambda self: -1.0)(0.9),
            subclass(r2.apps.NaiveBayesBound, **other)(10),
            r2.Entropy(),
        ],
    }
    for kind, metrics in cases.items():
        assert list(map(known_loss_kind, metrics)) == [kind] * len(metrics)


@pytest.mark.parametrize("parent", [r2.Usefulness, r2.ErrorBound])
def test_a_replaced_value_is_searched_for_itself(parent, x64):
    metric = subclass(parent, maximize=False, evaluate=lambda self, m: m.log_prob(0.0))(0.5)
    assert not is_certifiable(make_problem(metric, 1.0, 1.0))
    assert metric.search_objective(r2.Laplace(1.0)) == pytest.approx(-np.log(2))


def test_a_loss_that_is_seen_to_fall_is_not_monotone():
    with pytest.raises(ValueError, match=r"not monotone: it falls between \|x\| = 0\.99"):
        r2.ExpectedLoss(notch, monotone=True)
    assert r2.ExpectedLoss(lambda x: 1 - jnp.exp(-abs(x)), monotone=True).monotone


def test_a_pickle_without_the_newer_fields_opens_uncertified():
    metric = r2.ExpectedLoss(abs, ())
    del vars(metric)["monotone"], vars(metric)["has_all_breakpoints"]
    metric = jax.tree.map(lambda x: x, pickle.loads(pickle.dumps(metric)))
    assert known_loss_kind(metric) == LossKind.UNKNOWN
    assert metric(r2.Laplace(2.0)) == pytest.approx(0.5)


def test_a_subclass_that_replaces_the_loss_is_solved_but_not_certified():
    s = r2.optimize(OldStyle(0.1), [1.0, 5.0])
    np.testing.assert_allclose(s.value, [-1.0, -0.5], rtol=1e-8)
    assert (s.status == r2.Status.CONVERGED).all()
    assert np.isnan([s.bound, s.gap]).all()
    assert not (s.certified | s.laplace_optimal).any()
    assert "monotone=True" in s.message


@pytest.mark.slow
def test_the_notch_is_certified_only_with_its_breakpoints():
    unlisted = r2.optimize(r2.ExpectedLoss(notch), 2.0)
    assert unlisted.status == r2.Status.CONVERGED
    assert not unlisted.certified
    assert not unlisted.laplace_optimal
    listed = r2.optimize(r2.ExpectedLoss(notch, [1.0, 1.01]), 2.0)
    rate = 100 * np.log(1.01)
    least = 1 - np.exp(-rate) + np.exp(-1.01 * rate)
    assert listed.status == r2.Status.OPTIMAL
    assert least - 1e-10 < listed.bound <= least


@pytest.mark.slow
def test_a_loss_that_falls_forever_has_the_bound_zero():
    s = r2.optimize(r2.ExpectedLoss(lambda x: 1 / (1 + abs(x)), ()), 2.0)
    assert s.bound == 0
    assert s.status != r2.Status.OPTIMAL


@pytest.mark.parametrize("monotone", [True, False])
def test_the_floor_holds_whatever_the_search_found(monotone, x64):
    """Each is told that nothing lies under Laplace noise, and must find the basins for itself."""
    gammas, rates = np.array([0.5, 0.02, 0.001]), np.geomspace(1e-3, 1e7, 400_000)
    metric = r2.WeightedLoss([1, 1, 1], list(map(r2.Usefulness, gammas))) if monotone else Notch()
    losses = np.exp(-gammas[:, None] * rates).sum(0)
    losses = losses if monotone else 1 - np.exp(-rates) + np.exp(-1.01 * rates)

    @jax.jit
    def floor(epsilon, multiplier):
        curve = Curve.of(metric, epsilon, jnp.ones(()))
        return lagrangian_floor(curve, multiplier, jnp.ones(()), monotone) * jnp.exp(curve.log_unit)

    for epsilon, multiplier in [(0.5, 0.1), (3.0, 1e-2), (8.0, 1e-4), (12.0, 3e-6)]:
        unit = metric(r2.Laplace(epsilon))
        least = (losses - unit * multiplier * rates * np.expm1(epsilon - rates)).min()
        assert least * (1 - 1e-8) < floor(epsilon, multiplier) <= least


def test_a_mechanism_that_beats_the_bound_is_a_failure(x64):
    problem, law = make_problem(r2.Lp(1), 2.0, 1.0), r2.TwoPoint(1.0, 1.0, 1.0)

    @eqx.filter_jit
    def checked(log_bound):
        certificate = Certificate(law, log_bound, jnp.ones((), bool), log_bound)
        return check(problem, r2.R2DP(law), certificate, jnp.ones((), bool), jax.random.key(0))

    assert checked(jnp.array(1e-12)).status == r2.Status.OPTIMAL
    s = checked(jnp.array(1e-7))
    assert not (s.success | s.certified | s.laplace_optimal)
    assert np.isnan(s.mechanism.law.low)
