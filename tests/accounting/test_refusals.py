"""Inputs on which a plain computation would understate the cost: each is right, or refused."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import r2dpjax as r2
from tests import oracle

SPREAD = r2.VectorSensitivity(l1=1.0)


def law_of(formula):
    class Own(r2.Law):
        scale: jax.Array

        def log_mgf(self, t):
            return formula(self.scale * t)

    return Own


def gamma(guard):
    return law_of(lambda z: -2 * jnp.log1p(-guard(z)))


def uniform(window, series):
    def formula(z):
        near = jnp.abs(z) <= window
        far = jnp.where(near, -1.0, z)
        return jnp.where(near, series(z), jnp.log(jnp.expm1(far) / far))

    return law_of(formula)


HALF_SLOPE = gamma(lambda z: jnp.minimum(z, 0.0))
NO_SLOPE = uniform(0.0, lambda z: 0.0)
GUARDED = {
    "minimum": HALF_SLOPE,
    "where": NO_SLOPE,
    "clip": gamma(lambda z: jnp.minimum(z, -1e-12)),
    "stopped": gamma(lambda z: 0.9999 * z + 0.0001 * jax.lax.stop_gradient(z)),
    "seam at the shift": gamma(lambda z: jnp.maximum(z, -1.0) + jnp.where(z <= -1, z + 1, 0.0)),
    "not normalized": law_of(lambda z: 1e-6 - 2 * jnp.log1p(-z)),
}


@pytest.mark.parametrize("kind", GUARDED.values(), ids=GUARDED)
def test_a_law_with_wrong_derivatives_is_refused(kind):
    with pytest.raises(ValueError, match="agree with its values"):
        r2.epsilon(r2.R2DP(kind(1.0)))


def test_every_route_refuses_it():
    inside = r2.Mixture([0.5, 0.5], [r2.PointMass(1.0), NO_SLOPE(1.0)])
    for mechanism in (r2.R2DP(NO_SLOPE(1.0)), r2.R2DP(inside)):
        for function in (r2.delta, r2.rdp, r2.rdp_bound, r2.tradeoff, r2.release, r2.pld):
            with pytest.raises(ValueError, match="agree with its values"):
                function(mechanism, 1.0)


def test_its_mean_is_refused_too():
    assert gamma(lambda z: z)(1.0).mean() == 2
    with pytest.raises(ValueError, match="agree with its values"):
        HALF_SLOPE(1.0).mean()


def test_under_a_trace_only_its_own_element_fails(x64):
    seamed = GUARDED["seam at the shift"]
    found = jax.jit(lambda s: r2.epsilon(r2.R2DP(seamed(s))))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(found, [np.nan, 3 * np.log(3)], rtol=1e-12)


@pytest.mark.slow
def test_a_search_does_not_profit_from_it():
    assert (
        r2.optimize(r2.Usefulness(0.1), 5.0, family=HALF_SLOPE).status == r2.Status.NOT_CALIBRATED
    )


def test_a_guard_with_no_curvature_serves_only_where_none_is_needed():
    law, true = uniform(1e-5, lambda z: z / 2)(1.0), r2.Uniform(0.0, 1.0)
    assert r2.epsilon(r2.R2DP(law)) == pytest.approx(float(oracle.epsilon(true)), rel=1e-12)
    for sensitivity in (1e-6, SPREAD):
        with pytest.raises(ValueError, match="Taylor series"):
            r2.epsilon(r2.R2DP(law, sensitivity))


@pytest.mark.never_below
@pytest.mark.parametrize(
    ("kind", "true"),
    [
        (uniform(1e-3, lambda z: z / 2 + z**2 / 24 - z**4 / 2880), r2.Uniform(0.0, 1.0)),
        (law_of(lambda z: jnp.log((1 - z) ** -1e-3)), r2.Gamma(1e-3, 1.0)),
        (law_of(lambda z: jnp.logaddexp(1e-9 * z, 30 * z) - np.log(2)), r2.TwoPoint(1e-9, 30, 0.5)),
    ],
    ids=oracle.name,
)
def test_a_sound_law_is_accepted_at_every_shift(kind, true):
    shifts = np.geomspace(1e-7, 1e4, 45)
    expected = np.array([float(oracle.epsilon(true, shift)) for shift in shifts])
    found = r2.epsilon(r2.R2DP(kind(1.0), shifts))
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)
    assert (found >= expected).all()


def test_the_papers_bound_does_not_trust_an_mgf_past_its_pole():
    law = law_of(lambda z: -2 * jnp.log(jnp.abs(1 - z)))(1.0)
    assert r2.rdp_bound(r2.R2DP(law), 2.9) == np.inf


def test_a_subclassed_law_keeps_none_of_its_parents_closed_forms():
    class Halved(r2.TwoPoint):
        def log_mgf(self, t):
            return super().log_mgf(t / 2)

        def mean(self):
            return 1e-3

    own, true = r2.R2DP(Halved(2.0, 6.0, 0.5)), r2.R2DP(r2.TwoPoint(1.0, 3.0, 0.5))
    assert r2.epsilon(own) == pytest.approx(r2.epsilon(true), rel=1e-12)
    assert r2.Lp(1)(own) == pytest.approx(2 / 3, rel=1e-9)


@pytest.mark.parametrize(
    "mechanism",
    [
        r2.R2DP(r2.PointMass(1e308), 2e-308),
        r2.R2DP(r2.TwoPoint(1e-160, 5e-159, 0.04), r2.VectorSensitivity(l1=1e160)),
        r2.R2DP(r2.Gamma(1e299, 1e-299), 1e-10),
        r2.R2DP(r2.LinearCombination([1e-140], [r2.Gamma(1e280, 1e-140)]), 1e-40),
        r2.R2DP(r2.Mixture([1e-310, 1.0], [r2.PointMass(1e140), r2.PointMass(1e-140)]), SPREAD),
        r2.R2DPGaussian(r2.PointMass(1e200), 1e-200),
        r2.R2DPExponential(r2.PointMass(1e308), 2e-308),
        r2.Gaussian(1e-310, 1e-310),
        r2.Gaussian(1e308, 1e308),
        r2.Laplace(1.0, r2.VectorSensitivity(2, 1e-310)),
    ],
    ids=oracle.name,
)
def test_what_can_underflow_is_refused(mechanism, x64):
    for function in (r2.epsilon, r2.delta, r2.rdp, r2.release):
        with pytest.raises(ValueError, match="could underflow"):
            function(mechanism, 1.0)
    assert np.isnan(jax.jit(r2.epsilon)(mechanism))


@pytest.mark.never_below
@pytest.mark.parametrize("sensitivity", [1.0, SPREAD], ids=oracle.name)
def test_units_do_not_matter_up_to_the_limits(sensitivity):
    unit = np.array([1.0, 1e-149, 1e148])
    scaled = jax.tree.map(lambda x: x / unit, sensitivity)
    for law in (r2.TwoPoint(unit, 50 * unit, 0.04), r2.Uniform(unit, 1.0001 * unit)):
        found = r2.epsilon(r2.R2DP(law, scaled))
        np.testing.assert_allclose(found, found[0], rtol=1e-13)


@pytest.mark.never_below
def test_a_cost_too_small_for_float64_is_not_zero():
    for mechanism in (r2.Laplace(1e-170), r2.Gaussian(1e170), r2.RandomizedResponse(1e-170)):
        assert r2.rdp(mechanism, 2.0) > 0
    assert r2.rdp(r2.Laplace(1.0, r2.VectorSensitivity(linf=1e-200, l1=1.0)), 2.0) >= 1e-200
    assert r2.epsilon(r2.R2DP(r2.Gamma(2.0, 1.0), 1e-20)) >= 3e-20
    assert r2.epsilon(r2.R2DP(r2.PointMass(1e-307), 1e-10)) > 0


def test_a_device_without_float64_is_refused(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.raises(RuntimeError, match="true float64"):
        r2.epsilon(r2.Laplace(1.0))


def test_a_fraction_of_an_entry_is_refused(x64):
    stairs = r2.Staircase(1.0, r2.VectorSensitivity(2, 1.0))
    broken = eqx.tree_at(lambda m: m.sensitivity.l0, stairs, 1.9)
    for function in (r2.epsilon, r2.release):
        with pytest.raises(ValueError, match="whole number"):
            function(broken, 0.0)
    assert np.isnan(jax.jit(r2.epsilon)(broken))
