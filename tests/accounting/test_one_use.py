"""Rényi DP, δ, its inverse and the trade-off curve, for a scalar sensitivity."""

import jax
import numpy as np
import pytest
from dp_accounting import dp_event
from dp_accounting.pld import privacy_loss_mechanism
from dp_accounting.rdp import rdp_privacy_accountant
from scipy import stats

import r2dpjax as r2
from tests import oracle
from tests.accounting.reference import pairs, table_batches, wide_two_points

SIZE = 24
LAWS = wide_two_points(np.random.default_rng(0), SIZE)
KINDS = pytest.mark.parametrize(("power", "kind"), [(1, r2.R2DP), (2, r2.R2DPGaussian)])
RATES = np.geomspace(1e-3, 30, SIZE)
POINT_MASSES = r2.TwoPoint(RATES, RATES, np.full(SIZE, 0.5))


@pytest.mark.parametrize(("law", "rows"), table_batches(), ids=oracle.name)
@pytest.mark.slow
def test_matches_the_table(law, rows):
    for name, function in [("rdp", r2.rdp), ("delta", r2.delta)]:
        arguments = np.array(list(map(float, rows[0][name])))[:, None]
        expected = np.array([list(row[name].values()) for row in rows]).T
        # One δ is 2.5e-10, at an ε only 5e-10 below the pure one, which is itself rounded up.
        np.testing.assert_allclose(function(r2.R2DP(law), arguments), expected, 1e-7, 2e-13)


@KINDS
@pytest.mark.never_below
def test_rdp_of_wide_laws_is_close_and_never_below(power, kind):
    orders = 1 + oracle.log_uniform(np.random.default_rng(1), 1e-2, 1e4, SIZE)
    orders[:2] = 1.0
    true = np.array([pair.rdp(x) for pair, x in zip(pairs(power, LAWS), orders, strict=True)])
    found = r2.rdp(kind(LAWS), orders)
    assert (found >= true).all()
    np.testing.assert_allclose(found, true, rtol=1e-6)


@KINDS
@pytest.mark.never_below
@pytest.mark.slow
def test_delta_of_wide_laws_is_close_and_never_below(power, kind):
    rng = np.random.default_rng(2)
    goals = oracle.log_uniform(rng, 1e-12, 0.9, SIZE)
    least = r2.epsilon(kind(LAWS), goals)
    assert (r2.delta(kind(LAWS), least) <= goals).all()
    assert (r2.delta(kind(LAWS), least * (1 - 1e-8)) > goals)[least > 0].all()
    epsilons = least * rng.random(SIZE)
    true = np.array([pair.delta(x) for pair, x in zip(pairs(power, LAWS), epsilons, strict=True)])
    found = r2.delta(kind(LAWS), epsilons)
    assert (found >= np.minimum(true, 1)).all()
    np.testing.assert_allclose(found, true, rtol=1e-6)


@pytest.mark.slow
def test_a_loss_that_barely_touches_epsilon():
    """The best Gaussian mixtures are like this: their loss has a local peak at about ε."""
    laws = r2.TwoPoint(*np.outer([0.240424795, 1.022576513, 0.436749125], np.ones(SIZE)))
    pair = pairs(2, laws)[0]
    for start in np.linspace(0.9998, 1.0016, 10):
        epsilons = start + np.linspace(0, 1.9e-4, SIZE)
        deltas = r2.delta(r2.R2DPGaussian(laws), epsilons)
        assert (np.diff(deltas) < 0).all()
        assert deltas[0] == pytest.approx(pair.delta(start), rel=1e-6)
        np.testing.assert_allclose(r2.epsilon(r2.R2DPGaussian(laws), deltas), epsilons, rtol=1e-8)


@pytest.mark.never_below
@pytest.mark.parametrize("law", [(0.5, 2.0, 0.25), (0.2, 3.0, 0.02), (0.240425, 1.022577, 0.43675)])
def test_delta_is_never_below_where_the_loss_turns(law):
    """Just past a local extremum, the loss crosses ε twice between two nodes of a rule."""
    laws = r2.TwoPoint(*np.outer(law, np.ones(SIZE)))
    pair, a = pairs(2, laws)[0], np.geomspace(1e-2, 30, 200_000).astype(np.longdouble)
    loss = pair.loss(a, 1)
    turns = np.flatnonzero(np.diff(np.sign(np.diff(loss)))) + 1
    assert len(turns) == 2
    for turn in turns:
        inward = np.sign(loss[turn + 1] - loss[turn])
        epsilons = (loss[turn] + inward * np.geomspace(1e-7, 3e-3, SIZE)).astype(float)
        true = np.array([pair.delta(x, near=a[turn]) for x in epsilons])
        found = r2.delta(r2.R2DPGaussian(laws), epsilons)
        assert (found >= true).all()
        np.testing.assert_allclose(found, true, rtol=1e-8, atol=1e-12)  # each loss is rounded up


@KINDS
@pytest.mark.slow
def test_rdp_rises_and_delta_falls(power, kind):
    mechanism, orders = kind(LAWS), [1, 1 + 1e-8, 1.5, 2, 10, 1e3, 1e7, 1e13, np.inf]
    curve = np.array([r2.rdp(mechanism, np.full(SIZE, order)) for order in orders])
    assert (curve[1:] >= curve[:-1]).all()
    np.testing.assert_allclose(curve[1], curve[0], rtol=1e-5)
    np.testing.assert_array_equal(curve[-1], r2.epsilon(mechanism))
    if kind is r2.R2DP:
        assert (curve <= r2.rdp_bound(mechanism, np.array(orders)[:, None])).all()
    deltas = np.array(
        [r2.delta(mechanism, np.full(SIZE, x)) for x in (0, 1e-3, 0.1, 1, 30, np.inf)]
    )
    assert (deltas[1:] <= deltas[:-1]).all()
    assert not deltas[-1].any()


@pytest.mark.parametrize(
    "mechanism",
    [
        r2.Laplace(RATES),
        r2.R2DP(POINT_MASSES),
        r2.Gaussian(1 / RATES),
        r2.R2DPGaussian(POINT_MASSES),
    ],
    ids=oracle.name,
)
def test_agrees_with_dp_accounting(mechanism):
    laplace = isinstance(mechanism, r2.Laplace | r2.R2DP)
    event = dp_event.LaplaceDpEvent if laplace else dp_event.GaussianDpEvent
    loss = getattr(privacy_loss_mechanism, ("Laplace" if laplace else "Gaussian") + "PrivacyLoss")
    orders, epsilons = np.linspace(1.5, 20, SIZE), 0.7 * RATES
    expected = [
        rdp_privacy_accountant.RdpAccountant([order]).compose(event(1 / rate)).rdp[0]
        for order, rate in zip(orders, RATES, strict=True)
    ]
    np.testing.assert_allclose(r2.rdp(mechanism, orders), expected, rtol=1e-8)
    deltas = np.array(
        [loss(1 / u).get_delta_for_epsilon(x) for u, x in zip(RATES, epsilons, strict=True)]
    )
    np.testing.assert_allclose(r2.delta(mechanism, epsilons), deltas, rtol=1e-8)
    np.testing.assert_allclose(r2.epsilon(mechanism, deltas)[:-4], epsilons[:-4], rtol=1e-7)


@pytest.mark.never_below
def test_gaussian_delta_against_mpmath():
    distance, z = np.geomspace(1e-9, 1e3, 25)[:, None], np.array([0, 1, 11.9, 12.1, 30.0, 36.0])
    epsilons, mp = distance * (z + distance / 2), oracle.mp
    found = r2.delta(r2.Gaussian(1.0, distance), epsilons)
    for (row, column), value in np.ndenumerate(found):
        mu, x = oracle.exact(distance[row, 0]), oracle.exact(epsilons[row, column])
        true = mp.ncdf(mu / 2 - x / mu) - mp.exp(x) * mp.ncdf(-mu / 2 - x / mu)
        assert true <= value <= max(true * (1 + 1e-8), 1e-300)


@pytest.mark.parametrize("step", [0.0, 0.125, 0.75])
def test_staircase_against_its_density(step):
    mechanism = r2.Staircase(1.3, 2.0, step)
    x = np.arange(-80, 80, 0.25) + 0.125  # the density is constant around each
    p, q = (np.exp(mechanism.log_prob(x - shift)) / 4 for shift in (0, 2))
    assert r2.rdp(mechanism, 3.0) == pytest.approx(np.log((p**3 / q**2).sum()) / 2, rel=1e-11)
    delta = np.maximum(p - np.exp(0.4) * q, 0).sum()
    assert r2.delta(mechanism, 0.4) == pytest.approx(delta, rel=1e-11)
    assert r2.epsilon(mechanism, delta) == pytest.approx(0.4, rel=1e-11)


def test_the_papers_bound():
    mechanism = r2.R2DP(r2.Gamma(2.0, 1.0), 0.5)
    middle = np.log((2 * 0.5**-2 + 2.0**-2) / 3)
    expected = [1 + 1.5**-2 - 1, middle, np.inf, np.inf, np.inf]
    np.testing.assert_allclose(r2.rdp_bound(mechanism, [1, 2, 3, 9, np.inf]), expected, rtol=1e-11)


@pytest.mark.never_below
@pytest.mark.slow
def test_tradeoff_of_log_concave_noise_is_a_threshold_test():
    alpha = np.array([0, 1e-9, 0.01, 0.1, 0.3, 0.5, 0.9, 1])
    for mechanism, law in [
        (r2.Laplace(1.5), stats.laplace),
        (r2.R2DP(r2.PointMass(1.5)), stats.laplace),
        (r2.Gaussian(2.0, 3.0), stats.norm),
        (r2.R2DPGaussian(r2.PointMass(1.5)), stats.norm),
    ]:
        found, true = r2.tradeoff(mechanism, alpha), law.cdf(law.isf(alpha) - 1.5)
        assert (found <= true).all()
        np.testing.assert_allclose(found, true, atol=1e-9)


def test_tradeoff_of_a_mixture_is_the_likelihood_ratio_test():
    x, alpha = np.arange(-60, 60, 1e-3) + 5e-4, np.linspace(0.02, 0.98, 8)
    p, q = (
        (0.15 * np.exp(-0.5 * abs(x - s)) + 0.8 * np.exp(-4 * abs(x - s))) / 1e3 for s in (0, 1)
    )
    ranking = np.argsort(p / q)
    expected = 1 - np.interp(alpha, p[ranking].cumsum(), q[ranking].cumsum())
    found = r2.tradeoff(r2.R2DP(r2.TwoPoint(0.5, 4.0, 0.6)), alpha)
    np.testing.assert_allclose(found, expected, atol=2e-6)


def test_the_gain_at_high_privacy():
    # Two laws found by search, at order 2 and Rényi DP 0.5. Laplace noise reaches 0.083.
    for mechanism, usefulness in [
        (
            r2.R2DP(
                r2.TwoPoint(*np.broadcast_to(np.array([(0.5188, 17.9325, 0.91208)]).T, (3, SIZE)))
            ),
            0.119,
        ),
        (
            r2.R2DPGaussian(
                r2.TwoPoint(*np.broadcast_to(np.array([(0.47153, 15.6467, 0.89529)]).T, (3, SIZE)))
            ),
            0.126,
        ),
    ]:
        assert (r2.rdp(mechanism, np.full(SIZE, 2.0)) <= 0.5).all()
        assert (2 * mechanism.cdf(0.1) - 1 >= usefulness).all()


@pytest.mark.parametrize(
    "mechanism",
    [
        r2.R2DP(r2.TwoPoint(0.7, 6.0, 0.3), 0.8),
        r2.R2DPGaussian(r2.TwoPoint(0.7, 3.0, 0.3), 0.8),
        r2.Staircase(2.0, 0.8, 0.3),
        r2.Laplace(2.0),
        r2.Gaussian(0.7),
    ],
    ids=oracle.name,
)
@pytest.mark.slow
def test_gradients(mechanism, x64):
    @jax.jit
    def total(m, x):
        return r2.rdp(m, 2 + x) + r2.epsilon(m, x / 10) + r2.epsilon(m, x / 1e3, 30 * x, "renyi")

    value_and_grad = jax.jit(jax.value_and_grad(total, (0, 1)))
    leaves, structure = jax.tree.flatten((mechanism, np.float64(0.5)))
    gradient = jax.tree.leaves(value_and_grad(mechanism, np.float64(0.5))[1])
    for step, slope in zip(1e-4 * np.eye(len(leaves)), gradient, strict=True):
        up, down = (value_and_grad(*structure.unflatten(leaves + s))[0] for s in (step, -step))
        np.testing.assert_allclose(slope, (up - down) / 2e-4, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_second_derivatives_follow_the_kinks_and_the_order(x64):
    def total(shift):
        m = r2.R2DPGaussian(r2.TwoPoint(0.7, 3.0, 0.3), shift)
        return r2.delta(m, 1.5) + r2.epsilon(r2.Laplace(shift), 1e-5, 50, "renyi") / 50

    curvature = jax.jit(lambda x: jax.jvp(jax.grad(total), (x,), (1.0,)))
    up, down = (curvature(0.8 + step)[0] for step in (1e-4, -1e-4))
    np.testing.assert_allclose(curvature(0.8)[1], (up - down) / 2e-4, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cost",
    [
        lambda x: r2.delta(r2.R2DP(r2.TwoPoint(0.7, 3.0, 0.3), x), 0.5),
        lambda x: r2.epsilon(r2.Laplace(x), 1e-5, 50, "renyi"),
        lambda x: r2.epsilon(r2.Gaussian(x), 1e-5),
    ],
    ids=["quadrature", "order", "root"],
)
def test_second_derivatives_inside_a_scan(cost, x64):
    def scanned(x):
        return jax.lax.scan(lambda total, y: (total + cost(x * y), None), 0.0, np.ones(1))[0]

    curvature = jax.jit(jax.value_and_grad(jax.grad(scanned)))
    up, down = (curvature(0.8 + step)[0] for step in (1e-4, -1e-4))
    np.testing.assert_allclose(curvature(0.8)[1], (up - down) / 2e-4, rtol=1e-5)


@pytest.mark.parametrize("function", [r2.rdp, r2.rdp_bound, r2.delta, r2.epsilon, r2.tradeoff])
@pytest.mark.parametrize("bad", [-0.5, np.nan])
def test_bad_arguments(function, bad):
    with pytest.raises(ValueError, match="must be in"):
        function(r2.Laplace(1.0), bad)
    with pytest.raises(TypeError, match="mechanism must be"):
        function(r2.Gamma(1.0, 1.0), 1.0)


def test_a_bad_traced_element_is_nan_and_alone(x64):
    def everything(rate):
        m = r2.Laplace(rate)
        return [
            r2.rdp(m, 2.0),
            r2.delta(m, 5.0),
            r2.epsilon(m, 1.0),
            r2.epsilon(m, 0.1, 0, "renyi"),
        ]

    for values in jax.jit(jax.vmap(everything))(np.array([1.0, -1.0])):
        assert np.isnan(values).tolist() == [False, True]


def test_a_nan_result_raises():
    class Broken(r2.Law):
        def log_mgf(self, t):
            return t * jax.numpy.sqrt(0.5 + t)

    with pytest.raises(FloatingPointError, match="log_mgf"):
        r2.epsilon(r2.R2DP(Broken()))


def test_a_tiny_delta_beside_the_pure_epsilon_is_never_nan():
    """There the search lands on panels whose edge has a loss of just ε."""
    rng = np.random.default_rng(0)
    for _ in range(150):
        noise = r2.R2DP(r2.TwoPoint(rng.uniform(0.1, 2), rng.uniform(3, 30), rng.random()))
        found = r2.epsilon(noise, 10 ** -rng.uniform(20, 200))
        assert found == pytest.approx(r2.epsilon(noise), rel=1e-6)
