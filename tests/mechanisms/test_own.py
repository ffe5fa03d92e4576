"""Mechanisms that a user writes, beyond what the contract covers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import r2dpjax as r2
from tests.mechanisms.own import Logistic, Lopsided
from tests.secure.audit import assert_frequencies


def test_noise_has_metrics_but_no_release_without_a_sampler():
    noise, budget = Logistic(0.8), r2.Budget(9.0)
    assert r2.Lp(2)(noise) == pytest.approx(stats.logistic(0, 0.8).std(), rel=1e-12)
    assert r2.Entropy()(noise) == pytest.approx(stats.logistic(0, 0.8).entropy(), rel=1e-10)
    with pytest.raises(TypeError, match="exact_sampler"):
        r2.release(noise, 0.0, budget=budget)
    assert budget.spent == 0


def test_a_vector_is_charged_for_every_entry():
    vector = Logistic(2.0, r2.VectorSensitivity(l0=3, linf=1.0))
    assert r2.epsilon(vector) == pytest.approx(1.5)
    assert r2.delta(vector, 0.5, 1, "pld") == r2.delta(Logistic(2.0), 0.5, 3, "pld")
    assert r2.epsilon(Logistic(2.0, r2.VectorSensitivity(l1=1.0))) == np.inf


def test_an_exact_sampler_is_used():
    reports = [r2.release(Lopsided(0.25), 1) for _ in range(1500)]
    assert_frequencies(np.bincount(reports), 1500, np.array([0.125, 0.625, 0.25]))
    with pytest.raises(ValueError, match="is for one"):
        r2.release(Lopsided(0.25), [1, 0])


class Table(r2.AbstractMechanism):
    p: jax.Array
    q: jax.Array
    batch_shape = ()

    def pair(self):
        return r2.DiscretePair(self.p, self.q)


class Curve(r2.Pair):
    """Knows a table by its δ alone, so that everything else takes the defaults."""

    table: r2.DiscretePair

    def largest_loss(self):
        return self.table.largest_loss()

    def infinite_mass(self):
        return self.table.infinite_mass()

    def delta(self, epsilon):
        return self.table.delta(epsilon)

    def swapped(self):
        return Curve(self.table.swapped())


class TableByCurve(Table):
    def pair(self):
        return Curve(super().pair())


@pytest.mark.never_below
@pytest.mark.parametrize("kind", [Table, TableByCurve])
@pytest.mark.slow
def test_asymmetric_pairs_compose_in_the_worse_direction(kind):
    rng = np.random.default_rng(0)
    for case in range(8):
        p, q = rng.dirichlet(np.ones(4), 2)
        p[0], q[1] = p[0] * (case % 2), q[1] * (case // 2 % 2)
        p, q = p / p.sum(), q / q.sum()
        mechanism, joint = kind(p, q), [np.einsum("i,j,k", x, x, x) for x in (p, q)]
        true = max(np.maximum(a - np.e * b, 0).sum() for a, b in (joint, joint[::-1]))
        assert true <= r2.delta(mechanism, 1.0, 3, "pld") <= true + 2e-3
        assert true <= r2.pld(mechanism, 1e-3).self_compose(3).get_delta_for_epsilon(1.0)
        assert true <= r2.delta(mechanism, 1.0, 3, "renyi")
        if case % 4 == 3:
            renyi = np.log(max((p * p / q).sum(), (q * q / p).sum()))
            assert renyi <= r2.rdp(mechanism, 2.0) <= renyi * 1.001
        else:
            assert r2.rdp(mechanism, 2.0) == r2.epsilon(mechanism) == np.inf


def test_no_loss_and_nothing_but_loss():
    same, apart = (Table(np.array([1.0, 0.0]), np.array(q)) for q in ([1.0, 0.0], [0.0, 1.0]))
    assert r2.epsilon(same, 1e-9, 10, "pld") < 1e-12
    assert r2.epsilon(apart, 0.999, 10, "pld") == r2.epsilon(apart, 0.999) == np.inf
    assert r2.delta(apart, 5.0, 10, "pld") == r2.pld(apart).get_delta_for_epsilon(5.0) == 1


def test_probabilities_that_miss_an_output_are_refused():
    with pytest.raises(FloatingPointError, match="add up to 1"):
        r2.epsilon(Table(np.array([0.5, 0.4]), np.array([0.5, 0.5])))


def test_noise_written_with_the_former_method_names_still_works():
    class Former(r2.Mechanism):
        width: jax.Array
        sensitivity: float = 1.0

        def _log_density(self, x):
            return self._log_tail(x) - jnp.log(2 * self.width)

        def _log_tail(self, x):
            return -x / self.width

        def _log_moment(self, p):
            return jax.scipy.special.gammaln(p + 1) + p * jnp.log(self._scale())

        def _sample(self, key, shape):
            return self.width * jax.random.laplace(key, shape)

    class Wider(r2.Laplace):
        def _scale(self):
            return 2 * super()._scale()

    for noise in (Former(2.0), Wider(1.0)):
        assert noise.cdf(1.0) == pytest.approx(stats.laplace(0, 2).cdf(1.0))
        assert r2.Lp(1)(noise) == pytest.approx(2.0)
        assert noise.sample(jax.random.key(0), 3).shape == (3,)
