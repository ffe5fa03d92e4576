"""The statements in docs/mathematics.md, and the paper's errors that it lists."""

import numpy as np
import pytest
from scipy import optimize, special

import r2dpjax as r2
from tests import oracle


def test_the_linear_program_needs_two_rates_one_on_each_side():
    rates = np.geomspace(0.05, 300, 2000)
    costs = -rates * np.expm1(5 - rates)
    weights = optimize.linprog(np.exp(-0.1 * rates), [costs], [0], [rates * 0 + 1], [1]).x
    law = r2.optimize(r2.Usefulness(0.1), 5.0).mechanism.law
    np.testing.assert_allclose(rates[weights > 0], [law.low, law.high], rtol=5e-3)
    assert law.low < 5 < law.high


def test_the_lagrangian_has_at_most_two_basins():
    for epsilon in np.geomspace(0.01, 100, 40):
        v = np.linspace(2, epsilon + 30, 20_001)[1:]
        bend = (v - 2) / (np.exp(v - epsilon) + v - 1)
        for curve in (bend, v * bend):
            assert np.count_nonzero(np.diff(np.diff(curve) > 0)) == 1


def test_the_bernoulli_formula_under_reports():
    law = r2.TwoPoint(0.01, 2.0, 0.9)
    assert law.log_mgf(1.0) == pytest.approx(0.4995, abs=1e-4)
    mechanism, x = r2.R2DP(law), np.linspace(-5, 5, 1001)
    assert (mechanism.log_prob(x) - mechanism.log_prob(x - 1)).max() == pytest.approx(
        1.7594, abs=1e-4
    )
    assert r2.epsilon(mechanism) == pytest.approx(1.7594, abs=1e-4)


@pytest.mark.slow
def test_the_tuned_staircase_is_never_beaten():
    epsilon = np.array([[0.5], [2.0], [2.99], [6.0], [12.0]])
    useful = r2.compare(r2.Usefulness([0.05, 0.4, 1.7]), epsilon, family=None)
    assert (useful["staircase_tuned"].value > useful["best_r2dp"].bound).all()
    assert (useful["best_r2dp"].value > useful["staircase_l2"].value).any()
    square = r2.compare(r2.Lp(2), epsilon, family=None)
    assert (square["staircase_tuned"].value < square["best_r2dp"].bound).all()
    assert square["best_r2dp"].laplace_optimal[:3].all()


def test_where_laplace_stops_being_optimal():
    s = r2.optimize(r2.Lp([[1.0], [2.0]]), [2.3, 3.0, 4.0, 5.0])
    assert s.laplace_optimal.tolist() == [[True, True, False, False], [True, True, True, False]]


def test_the_scalar_epsilon_does_not_hold_for_a_vector():
    law = r2.optimize(r2.Usefulness(0.1), 5.0).mechanism.law
    spread = r2.epsilon(r2.R2DP(law, r2.VectorSensitivity(l0=[2, 10], l1=1.0)))
    np.testing.assert_allclose(spread, [8.84, 21.1], rtol=2e-3)
    assert spread[0] == pytest.approx(float(2 * oracle.epsilon(law, 0.5)))


def test_the_closed_form_rdp_is_a_loose_bound():
    mechanism = r2.optimize(r2.Usefulness(0.1), 5.0).mechanism
    assert r2.rdp_bound(mechanism, 2) == pytest.approx(21.85, abs=0.01)
    assert r2.rdp(mechanism, 2) == pytest.approx(4.02, abs=0.01)
    assert r2.rdp_bound(r2.R2DP(r2.Gamma(2.0, 1.0)), 3) == np.inf


def test_a_known_rate_voids_the_guarantee():
    law = r2.optimize(r2.Usefulness(0.1), 5.0).mechanism.law
    assert r2.epsilon(r2.R2DP(r2.PointMass(law.high))) == pytest.approx(22.61, abs=0.01)


def test_the_truncated_normal_example():
    law = r2.TruncatedNormal(0.5223, 1.5454, 0.5223, np.inf)
    assert law.log_mgf(0.6) == pytest.approx(1.2417, abs=1e-4)
    assert r2.epsilon(r2.R2DP(law, 0.6)) == pytest.approx(1.1801, abs=1e-4)


def test_mallows_takes_the_root_after_the_mean():
    """The paper's other definition takes it inside the sum, and so does not depend on p."""
    value = r2.Mallows(3, prior=1e3 * np.arange(4000))(r2.Laplace(1.0))
    assert value == pytest.approx(special.gamma(4) ** (1 / 3), rel=0.03)
