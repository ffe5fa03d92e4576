import math

import jax
import opendp.prelude as dp
import pytest
from opendp.mod import GLOBAL_FEATURES
from scipy import stats

import r2dpjax as r2
from r2dpjax.exact.opendp_backend import features
from tests import oracle
from tests.secure.audit import assert_follows

LAW = r2.TwoPoint(0.7, 6.0, 0.3)
FLOAT = dp.atom_domain(T=float, nan=False)
VECTOR = r2.VectorSensitivity(l1=1.0)


def test_it_composes_with_opendps_own_measurements():
    mechanism = r2.R2DP(LAW)
    ours = r2.to_opendp(mechanism)
    with features("contrib"):
        theirs = dp.m.make_laplace(FLOAT, dp.absolute_distance(T=float), 2.0)
        both = dp.c.make_composition([ours, theirs, ours])
    assert both.map(1.0) == pytest.approx(2 * r2.epsilon(mechanism) + 0.5, rel=1e-12)
    answers = both(1000.0)
    assert answers == pytest.approx([1000.0] * 3, abs=70)
    assert len(set(answers)) == 3


def test_it_follows_an_integer_transformation():
    ours = r2.to_opendp(r2.Laplace(100.0), dp.atom_domain(T="i32"))
    with features("contrib"):
        count = dp.t.make_count(dp.vector_domain(dp.atom_domain(T=str)), dp.symmetric_distance())
        chain = count >> ours
    assert chain.map(3) == 300
    assert round(chain(["a", "b"])) == 2


@pytest.mark.parametrize("distance", [1e-9, 0.3, 1.0, 40.0])
def test_the_map_is_epsilon_at_any_distance(distance):
    found, truth = r2.to_opendp(r2.R2DP(LAW)).map(distance), oracle.epsilon(LAW, distance)
    assert truth <= found <= truth * (1 + 1e-15)


def test_a_vector_may_spread_its_change_over_every_entry():
    mechanism = r2.R2DP(LAW, r2.VectorSensitivity(l0=1, linf=1.0))
    assert r2.to_opendp(mechanism).map(1.0) == pytest.approx(25.347 / 4.41)  # E[u²]/E[u]
    sized = r2.to_opendp(mechanism, dp.vector_domain(FLOAT, size=4))
    assert sized.map(1.0) == pytest.approx(float(4 * oracle.epsilon(LAW, 0.25)))
    gamma = r2.to_opendp(r2.R2DP(r2.Gamma(2.0, 1.0), VECTOR))
    assert 3 <= gamma.map(1.0) < 3 + 1e-9
    assert gamma.map(0.0) == 0


def test_a_staircase_costs_every_stair_that_can_be_crossed():
    stairs = r2.Staircase(0.5, 2.0)
    assert [r2.to_opendp(stairs).map(d) for d in (0.0, 0.1, 2.0, 2.1)] == [0, 0.5, 0.5, 1]
    assert r2.to_opendp(stairs, dp.vector_domain(FLOAT, size=3)).map(2.1) == 2


def test_gaussian_noise_agrees_with_opendps():
    ours = r2.to_opendp(r2.Gaussian(2.0, VECTOR))
    with features("contrib"):
        theirs = dp.m.make_gaussian(dp.vector_domain(FLOAT), dp.l2_distance(T=float), 2.0)
        assert dp.c.make_composition([ours, theirs]).map(3.0) == 2 * theirs.map(3.0)
    assert_follows(ours([1.0] * 3000), stats.norm(1, 2).cdf)


def test_it_is_defined_on_the_whole_domain():
    measurement = r2.to_opendp(r2.Laplace(1.0, VECTOR))
    assert all(map(math.isfinite, measurement([math.inf, -math.inf])))
    assert measurement([]) == []
    assert measurement.map(math.inf) == math.inf
    with pytest.raises(dp.OpenDPException):
        measurement.map(-1.0)


def test_opendps_features_are_left_alone():
    before = set(GLOBAL_FEATURES)
    r2.to_opendp(r2.Laplace(1.0))(0.0)
    assert before == GLOBAL_FEATURES


@pytest.mark.parametrize(
    ("mechanism", "domain", "error", "message"),
    [
        (r2.Staircase(1.0), dp.vector_domain(FLOAT), ValueError, "must have a size"),
        (r2.Laplace(1.0), dp.atom_domain(T=float, nan=True), ValueError, "without NaN"),
        (r2.Laplace(1.0), dp.atom_domain(T=str), ValueError, "of numbers"),
        (r2.R2DPGaussian(r2.Gamma(2.0, 1.0)), None, ValueError, "largest rate"),
        (r2.RandomizedResponse(1.0), None, TypeError, "add noise to numbers"),
    ],
    ids=lambda x: type(x).__name__,
)
def test_what_has_no_valid_map_is_refused(mechanism, domain, error, message):
    with pytest.raises(error, match=message):
        r2.to_opendp(mechanism, domain)


def test_compiled_code_cannot_freeze_the_noise():
    measurement = r2.to_opendp(r2.Laplace(1.0))
    with pytest.raises(dp.OpenDPException, match="reuse its noise"):
        jax.jit(lambda: measurement(0.0))()


def test_an_l2_sensitivity_is_for_vectors():
    measurement = r2.to_opendp(r2.Gaussian(4.0, r2.L2Sensitivity(2.0)))
    assert (len(measurement([1.0, 2.0, 3.0])), measurement.map(2.0)) == (3, 0.125)
