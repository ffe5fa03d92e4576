"""Derivatives through `sample` are right, or NaN. The references are SciPy's CDFs and mpmath."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import r2dpjax as r2
from r2dpjax.runtime.kernels import trusted
from tests import oracle
from tests.oracle import mp

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)


def draws_and_slopes(law, count, transform=lambda x: x, jacobian=jax.jacfwd):
    """For a batch of laws, return the draws and each one's derivatives in its own law's fields."""
    leaves, structure = jax.tree.flatten(law)

    def draw(shifts):
        moved = jax.tree.unflatten(structure, [x + shifts[i] for i, x in enumerate(leaves)])
        return (transform(moved.sample(KEY, count)),) * 2

    slopes, draws = jax.jit(jacobian(draw, has_aux=True))(jnp.zeros(len(leaves)))
    return np.asarray(draws), np.asarray(slopes)


def slope_at_fixed_cdf(cdf, point, index):
    """Return -(∂F/∂parameter) / (∂F/∂x), where x is the first of ``point``."""
    point = [oracle.exact(x) for x in point]

    def partial(i):
        step = mp.mpf(10) ** -40
        up, down = ([x + s * (j == i) for j, x in enumerate(point)] for s in (step, -step))
        return cdf(*up) - cdf(*down)

    return float(-partial(index) / partial(0))


def assert_unbiased(estimates, expected):
    errors = abs(estimates.mean(0) - expected)
    assert (errors <= 4.5 * estimates.std(0) / len(estimates) ** 0.5 + 1e-9).all()


def test_truncated_normal_draws_keep_their_cdf():
    def cdf(x, loc, scale, low, high):
        x, low, high = ((y - loc) / scale for y in (x, low, high))
        return oracle.normal_mass(low, x) / oracle.normal_mass(low, high)

    rows = [
        (2.0, 1.0, 0.5, 4.0),
        (0.0, 1.0, 0.0, np.inf),
        (-30.0, 1.0, 0.0, 5.0),
        (-1e6, 1.0, 0.0, np.inf),
        (40.0, 1.0, 0.0, 5.0),
        (1.0, 1e4, 0.5, 2.0),
        (100.0, 0.5, 0.0, 200.0),
    ]
    draws, slopes = draws_and_slopes(r2.TruncatedNormal(*np.array(rows).T), 3)
    expected = [
        [
            [slope_at_fixed_cdf(cdf, (x, *row), i) for i in (1, 2, 3, 4)]
            for x, row in zip(xs, rows, strict=True)
        ]
        for xs in draws
    ]
    np.testing.assert_allclose(slopes, expected, rtol=1e-8, atol=1e-15)


@pytest.mark.slow
def test_gamma_draws_keep_their_cdf_from_tiny_shapes_to_huge():
    shapes = np.array([1e-3, 0.05, 3.5, 1e4, 1e6, 1e9, 1e13])
    logs, slopes = draws_and_slopes(r2.Gamma(shapes, 2.0), 4000, jnp.log)
    np.testing.assert_allclose(slopes[..., 1], 0.5, rtol=1e-12)
    # E log x = digamma(shape) + log(scale), also where half of the draws underflow.
    trigamma = np.array([float(mp.psi(1, shape)) for shape in shapes])
    assert_unbiased(slopes[..., 0] / trigamma, 1.0)
    x = np.exp(logs[:20, 1:5]) / 2
    tails, step = stats.gamma.cdf(x, shapes[1:5]), 1e-5 * shapes[1:5]
    up, down = (np.log(stats.gamma.ppf(tails, shapes[1:5] + s)) for s in (step, -step))
    np.testing.assert_allclose(slopes[:20, 1:5, 0], (up - down) / (2 * step), rtol=1e-6)


@pytest.mark.slow
def test_noncentral_chi2_gradients_are_unbiased():
    df, centre = np.array([(0.01, 0.5), (0.5, 2.0), (1.0, 30.0), (1.01, 1.0), (7.0, 0.0)]).T
    law = r2.NoncentralChi2(df, centre)
    _, slopes = draws_and_slopes(law, 20_000, lambda x: jnp.exp(-0.1 * x))
    mgf = np.exp(-centre / 12) * 1.2 ** (-df / 2)
    assert_unbiased(slopes, np.stack([-mgf * np.log(1.2) / 2, -mgf / 12], axis=-1))


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_the_chance_of_a_draw_is_loud_and_spares_the_rest(jacobian):
    law = r2.Mixture([0.25, 0.75], [r2.TwoPoint(1.0, 5.0, 0.3), r2.PointMass(2.0)])
    draws = law.sample(KEY, 50)
    found = jacobian(lambda law: law.sample(KEY, 50).mean())(law)
    two_point, point_mass = found.laws
    assert np.isnan([*found.probs, two_point.p_low]).all()
    shares = [(draws == rate).mean() for rate in (1, 5, 2)]
    np.testing.assert_allclose([two_point.low, two_point.high, point_mass.value], shares)


def test_a_chance_is_loud_even_for_a_function_that_is_flat_at_each_draw():
    def clipped(p_low):
        return jnp.clip(r2.TwoPoint(1.0, 5.0, p_low).sample(KEY, 50), 2.0, 3.0).mean()

    assert np.isnan(jax.grad(clipped)(0.3))


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [*oracle.TYPICAL_LAWS, r2.NoncentralChi2(0.5, 2.0), r2.TruncatedNormal(1.0, 1.0, 2.0, 2.0)],
    ids=oracle.name,
)
def test_two_orders_of_every_law_are_right_or_loud(law):
    """E e^(-u/2) is the MGF, whose own derivatives are tested against mpmath."""
    flat, rebuild = ravel_pytree(law)
    leaves = jax.tree_util.tree_leaves_with_path(law)
    names = [path[-1].name for path, leaf in leaves for _ in range(np.size(leaf))]
    chance = np.isin(names, ["p_low", "probs"])

    def estimates(flat):  # in a user's loop, which drops the rules of a `jax.custom_jvp`
        def mean(key):
            return jnp.exp(-rebuild(flat).sample(key, 500) / 2).mean()

        return jax.lax.map(mean, jax.random.split(KEY, 60))

    def exact(flat):
        with trusted():  # a step in one of `probs` alone, or across width 0, is out of range
            return rebuild(flat).mgf(-0.5)

    for jacobian in (jax.jacfwd, jax.jacrev):
        first = np.asarray(jax.jit(jacobian(estimates))(flat))
        np.testing.assert_array_equal(np.isnan(first).any(0), chance)
        assert_unbiased(first[:, ~chance], jax.grad(exact)(flat)[~chance])
    second = np.asarray(jax.jit(jax.jacfwd(jax.jacrev(estimates)))(flat))
    given = ~np.isnan(second).any(0)
    assert given.any() or law.df <= 1
    assert_unbiased(second[:, given], jax.hessian(exact)(flat)[given])


@pytest.mark.slow
@pytest.mark.parametrize(
    "mechanism",
    [
        r2.Laplace(2.0, 1.5),
        r2.Gaussian(0.7),
        r2.Staircase(2.0, 1.5, 0.3),
        r2.R2DP(r2.TruncatedNormal(2.0, 1.0, 0.5, 4.0)),
        r2.R2DPGaussian(r2.Gamma(3.5, 0.4)),
    ],
    ids=oracle.name,
)
def test_noise_has_unbiased_gradients(mechanism):
    def loss(x):
        return jnp.log1p(x * x)

    _, slopes = draws_and_slopes(mechanism, 100_000, loss)
    assert_unbiased(slopes, jax.tree.leaves(jax.grad(r2.ExpectedLoss(loss))(mechanism)))


@pytest.mark.slow
def test_a_huge_df_is_loud():
    _, slopes = draws_and_slopes(r2.NoncentralChi2(1e10, 1.0), 5)
    assert np.isnan(slopes[:, 0]).all()
    assert np.isfinite(slopes[:, 1]).all()
