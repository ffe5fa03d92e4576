"""Every law's log-MGF, mean and derivatives, against tables and mpmath."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads

import r2dpjax as r2
from tests import oracle
from tests.oracle import LAW_CLASSES, TYPICAL_LAWS, mp


def stack(laws):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *laws)


@pytest.mark.parametrize("row", oracle.table("laws"), ids=lambda row: row["law"]["law"])
def test_reference_values(row):
    law = oracle.build(row["law"])
    mechanism = r2.R2DP(law)
    assert law.mean() == pytest.approx(row["mean"], rel=1e-9)
    for name, function, tolerance in [
        ("log_mgf", law.log_mgf, 1e-9),
        ("usefulness", lambda gamma: r2.Usefulness(gamma)(mechanism), 1e-9),
        ("lp", lambda p: r2.Lp(p)(mechanism), 1e-6),
    ]:
        found = function(np.array(list(row[name]), float))
        np.testing.assert_allclose(found, list(row[name].values()), rtol=tolerance)


@pytest.mark.parametrize("kind", LAW_CLASSES, ids=oracle.name)
def test_wide_parameters_match_mpmath(kind):
    rng = np.random.default_rng(1)
    laws = [oracle.random_law(kind, rng) for _ in range(60)]
    batch = stack(laws)
    means = batch.mean()
    t = -oracle.log_uniform(rng, 1e-9, 1e4, len(laws)) / means
    exact_means = [float(oracle.mgf_slope(x, 0, 1 / m)) for x, m in zip(laws, means, strict=True)]
    exact_logs = [float(mp.log(oracle.mgf(law, x))) for law, x in zip(laws, t, strict=True)]
    np.testing.assert_allclose(means, exact_means, rtol=1e-11)
    np.testing.assert_allclose(batch.log_mgf(t), exact_logs, rtol=1e-11)


@pytest.mark.parametrize("law", TYPICAL_LAWS, ids=oracle.name)
def test_mgf_right_of_zero(law):
    assert law.mgf(0.2) == pytest.approx(float(oracle.mgf(law, 0.2)), rel=1e-12)
    assert law.log_mgf(0.0) == 0


@pytest.mark.parametrize(
    ("law", "pole"),
    [
        (r2.Gamma(2.0, 0.5), 2.0),
        (r2.NoncentralChi2(3.0, 1.0), 0.5),
        (r2.LinearCombination([2.0, 1.0], [r2.Gamma(2.0, 0.5), r2.PointMass(1.0)]), 1.0),
        (r2.Mixture([1e-9, 1 - 1e-9], [r2.Gamma(2.0, 0.5), r2.PointMass(1.0)]), 2.0),
    ],
    ids=oracle.name,
)
def test_mgf_is_infinite_from_the_pole_on(law, pole):
    values = law.mgf(pole * np.array([0.9, 1.0, 1.1, 1e6]))
    assert np.isfinite(values[0])
    assert (values[1:] == np.inf).all()


@pytest.mark.parametrize("law", TYPICAL_LAWS, ids=oracle.name)
@pytest.mark.slow
def test_metrics_have_second_derivatives(law, x64):
    def metrics(law, gamma, p):
        mechanism = r2.R2DP(law)
        return r2.Usefulness(gamma)(mechanism) + r2.Lp(p)(mechanism)

    with jax.disable_jit():  # much less to compile
        check_grads(metrics, (law, 0.3, 1.2), order=2, modes=("fwd", "rev"), eps=1e-5)


def test_gradients_survive_degenerate_ends(x64):
    """At width 0 a uniform law is a point mass at the middle, whatever the law's shape."""
    for law in (r2.Uniform(2.0, 2.0), r2.TruncatedNormal(-30.0, 1.0, 2.0, 2.0)):
        gradient = jax.grad(lambda law: law.log_mgf(-3.0))(law)
        np.testing.assert_allclose([gradient.low, gradient.high], -1.5, rtol=1e-12)
    far = r2.TruncatedNormal(-1e6, 1.0, 0.0, np.inf)  # an exponential law of rate 1e6
    assert jax.grad(r2.Law.mean)(far).loc == pytest.approx(1e-12, rel=1e-8)


@pytest.mark.parametrize(
    ("build", "argument"),
    [
        (lambda: r2.PointMass(0.0), "value"),
        (lambda: r2.Gamma(np.nan, 1.0), "shape"),
        (lambda: r2.Gamma(1.0, [1.0, np.inf]), r"scale.*index \[1\]"),
        (lambda: r2.Gamma("2", 1.0), "shape"),
        (lambda: r2.Uniform(2.0, 1.0), "high"),
        (lambda: r2.TwoPoint(1.0, 2.0, 1.5), "p_low"),
        (lambda: r2.TruncatedNormal(0.0, 1.0, -1.0, 1.0), "low"),
        (lambda: r2.Mixture([0.5, 0.6], TYPICAL_LAWS[:2]), "probs"),
        (lambda: r2.LinearCombination([1.0], TYPICAL_LAWS[:2]), "weights"),
        (lambda: r2.LinearCombination([0.0, 0.0], TYPICAL_LAWS[:2]), "weights"),
    ],
)
def test_bad_parameters_are_named(build, argument):
    with pytest.raises(ValueError, match=argument):
        build()
