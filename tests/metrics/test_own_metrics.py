"""A user's own metrics, written from docs/extending-metrics.md with public names alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import r2dpjax as r2


class TailAndMean(r2.LossMetric):
    """The loss is 1 beyond ``gamma``, plus ``slope`` times the error. The value is in decibels."""

    gamma: jax.Array
    slope: jax.Array

    maximize = True
    monotone = True

    def log_expected_loss(self, mechanism):
        return jnp.log(2 * mechanism.cdf(-self.gamma) + self.slope * r2.Lp(1)(mechanism))

    def value_at_log_loss(self, log_loss):
        return -10 * log_loss / jnp.log(10)


class Peak(r2.Metric):
    """The density at ``place``."""

    place: jax.Array

    maximize = True

    def evaluate(self, mechanism):
        return jnp.exp(mechanism.log_prob(self.place))


def best_two_rates(laplace_loss, epsilon):
    """Try every pair of rates on a grid, weighted to spend all of ε."""
    low, high = np.linspace(0.3, epsilon, 900)[:-1, None], np.geomspace(epsilon, 300, 900)[1:]
    gain, cost = low * np.expm1(epsilon - low), -high * np.expm1(epsilon - high)
    return ((cost * laplace_loss(low) + gain * laplace_loss(high)) / (cost + gain)).min()


def test_a_loss_metric_is_solved_and_certified():
    gamma = np.array([0.05, 0.2])
    s = r2.optimize(TailAndMean(gamma, 0.3), 6.0)
    assert (s.status == r2.Status.OPTIMAL).all()
    for i, bound in enumerate(s.bound):
        reached = best_two_rates(lambda u, g=gamma[i]: np.exp(-g * u) + 0.3 / u, 6.0)
        assert bound - 1e-3 < -10 * np.log10(reached) <= s.value[i] <= bound


def test_a_metric_broadcasts_and_has_derivatives(x64):
    place = np.array([0.1, 0.7])
    np.testing.assert_allclose(Peak(place)(r2.Laplace(2.0)), np.exp(-2 * place))
    slope = jax.grad(lambda place: Peak(place)(r2.Laplace(2.0)))(0.7)
    assert slope == pytest.approx(-2 * np.exp(-1.4))


@pytest.mark.slow
def test_a_metric_is_searched():
    s = r2.optimize(Peak(0.05), 6.0)
    assert s.success
    assert not s.certified
    reached = -best_two_rates(lambda u: -u * np.exp(-0.05 * u) / 2, 6.0)
    assert s.value == pytest.approx(reached, rel=1e-4)


@pytest.mark.slow
def test_a_loss_metric_is_swept():
    grid = r2.sweep(TailAndMean, epsilon=[4.0, 6.0], gamma=[0.05, 0.2], slope=0.3)
    direct = r2.optimize(TailAndMean(np.array([0.05, 0.2]), 0.3), [[4.0], [6.0]])
    np.testing.assert_allclose(grid.bound, direct.bound, rtol=1e-10)
