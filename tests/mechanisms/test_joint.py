"""K-norm noise and the joint staircase, against direct sums and integrals of their densities."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import r2dpjax as r2

ROWS = json.loads((Path(__file__).parents[1] / "reference/joint.json").read_text())
BALL = r2.L2Sensitivity(1.0)
KINDS = pytest.mark.parametrize("kind", [r2.KNorm, r2.JointStaircase])
NORMS = pytest.mark.parametrize("norm", ["l2", "linf"])


def ball(norm, dimension, radius=1.0):
    return r2.L2Sensitivity(radius) if norm == "l2" else r2.VectorSensitivity(dimension, radius)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['norm']}-{row['dimension']}")
def test_reference_rows(row):
    d, guarantee = row["dimension"], (row["epsilon"], row["delta"], row["compositions"])
    noise = r2.calibrate(r2.KNorm(1.0, ball(row["norm"], d), d), *guarantee)
    assert r2.Lp(2)(noise) == pytest.approx(row["k_norm"], rel=1e-4)
    if "staircase" in row:
        stairs = r2.JointStaircase(row["epsilon"], noise.sensitivity, d)
        assert r2.Lp(2)(stairs) == pytest.approx(row["staircase"], rel=1e-5)


def polar_grid(dimension, radii):
    """Return points of space with their volumes, by the midpoint rule in spherical coordinates."""
    count = 720 if dimension == 2 else 64
    turn = (np.arange(count) + 0.5) * 2 * np.pi / count
    directions = np.stack([np.cos(turn), np.sin(turn)], -1)
    if dimension == 3:
        z = np.repeat((np.arange(count) + 0.5) * 2 / count - 1, count)[:, None]
        directions = np.hstack([np.tile(directions, (count, 1)) * np.sqrt(1 - z**2), z])
    return radii[:, None, None] * directions, radii[:, None] ** (dimension - 1)


def delta_by_quadrature(log_density, points, volumes, shift, epsilons):
    p, q = (np.exp(log_density(points - x)) * volumes for x in (0, shift))
    total = np.broadcast_to(p, points.shape[:-1]).sum()
    return np.array([np.maximum(p - np.exp(x) * q, 0).sum() / total for x in epsilons])


@pytest.mark.never_below
@pytest.mark.parametrize("dimension", [2, 3])
def test_euclidean_delta_for_shifts_of_any_length_and_direction(dimension):
    epsilons, (points, volumes) = [0.0, 0.7, 1.5], polar_grid(dimension, np.arange(0.02, 9, 0.04))
    found = r2.delta(r2.KNorm(2.0, BALL, dimension), epsilons)
    for direction, length in [([1, 0, 0], 1), ([1, -2, 2], 1), ([3, 1, 0], 0.9), ([1, 1, 1], 0.4)]:
        shift = length * np.array(direction[:dimension]) / np.linalg.norm(direction[:dimension])
        true = delta_by_quadrature(
            lambda x: -2 * np.linalg.norm(x, axis=-1), points, volumes, shift, epsilons
        )
        if length == 1:
            np.testing.assert_allclose(found, true, rtol=2e-3)
        else:
            assert (true < found).all()


@pytest.mark.never_below
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    ("kind", "norm"), [(r2.KNorm, "linf"), (r2.JointStaircase, "linf"), (r2.JointStaircase, "l2")]
)
def test_the_worst_pair_covers_the_other_noise(kind, norm, dimension):
    def log_density(x):
        size = np.linalg.norm(x, 2 if norm == "l2" else np.inf, axis=-1)
        return -3 * (size if kind is r2.KNorm else np.floor(size + 0.7))

    axis = np.arange(-4.95, 5, 0.1) if dimension == 2 else np.arange(-3.9, 4, 0.2)
    points = np.stack(np.meshgrid(*[axis] * dimension), -1)
    step, epsilons = ({} if kind is r2.KNorm else {"step": 0.3}), [0.0, 1.0, 2.5, 3.001]
    found = r2.delta(kind(3.0, ball(norm, dimension), dimension, **step), epsilons)
    for shift in ([1, 0, 0], [0.6, -0.8, 0], [0.2, 0.4, 0.4], [1, 1, 1] * (norm == "linf")):
        if shift:
            true = delta_by_quadrature(log_density, points, 1.0, shift[:dimension], epsilons)
            assert (true <= found).all()


def loss_expectation(loss, dimension, log_function, least=-1.0):
    """Integrate over the difference t of the distances, with Bessel's K from its recurrence."""
    z, order = loss / 2, dimension / 2 % 1
    ratio = special.kve(order, z) / special.kve(order - 1, z)
    for n in np.arange(order, dimension / 2):
        ratio = 1 / ratio + 2 * n / z

    def log_integral(log_factor, start):
        nodes, weights = np.polynomial.legendre.leggauss(16)
        width = np.arccos(start) / 4000
        angle = width * (np.arange(4000)[:, None] + (nodes + 1) / 2)
        logs = (dimension - 2) * np.log(np.sin(angle)) + z * np.cos(angle)
        logs += np.log((dimension - 1) * ratio / z + np.sin(angle) ** 2)
        return special.logsumexp(logs + log_factor(loss * np.cos(angle)), b=width * weights)

    return log_integral(log_function, least) - log_integral(lambda _: 0.0, -1.0)


@pytest.mark.never_below
@pytest.mark.parametrize("dimension", [2, 3, 8, 101, 10_000])
@pytest.mark.parametrize("loss", [1e-6, 0.3, 5.0, 200.0])
def test_euclidean_delta_and_renyi_are_exact(dimension, loss):
    noise = r2.KNorm(loss, BALL, dimension)
    for share in (0.0, 0.5, 0.99) if dimension < 1000 else (0.0, 0.02, 0.2):
        true = loss_expectation(
            loss, dimension, lambda x, at=share * loss: np.log(-np.expm1(at - x)), share
        )
        assert 0 < np.log(r2.delta(noise, share * loss)) - true + 1e-9 * (true > -2e-9) < 3e-9
    if loss > 0.1:
        for order in (1.5, 30.0):
            true = loss_expectation(loss, dimension, lambda x, t=order - 1: t * x) / (order - 1)
            assert true <= r2.rdp(noise, order) * (1 + 1e-7) <= true * (1 + 3e-7)
    for delta in (0.5, 1e-5, 1e-250):
        assert r2.delta(noise, r2.epsilon(noise, delta)) <= delta


@pytest.mark.never_below
def test_two_uses_against_the_convolution():
    t = (np.arange(1500) + 0.5) / 750 - 1
    mass = np.exp(t) * (5.0 - t**2)  # in 3 dimensions at ε = 2, the mean squared sum is 5
    losses = 2 * np.add.outer(t, t)
    true = (np.outer(mass, mass) * np.maximum(-np.expm1(2.5 - losses), 0)).sum() / mass.sum() ** 2
    assert true * (1 - 1e-5) <= r2.delta(r2.KNorm(2.0, BALL, 3), 2.5, 2) <= true * 1.002


@NORMS
@pytest.mark.parametrize(
    ("kind", "plain"), [(r2.KNorm, r2.Laplace), (r2.JointStaircase, r2.Staircase)]
)
def test_one_dimension_costs_what_the_plain_noise_does(kind, plain, norm):
    joint, single = kind(1.5, ball(norm, 1, 2.0), 1), plain(1.5, 2.0)
    for cost in (
        lambda m: r2.delta(m, [0.0, 1.0]),
        lambda m: r2.epsilon(m, 1e-3, 20),
        lambda m: r2.rdp(m, [1.0, 3.0]),
        lambda m: r2.tradeoff(m, [0.1, 0.4]),
    ):
        np.testing.assert_allclose(cost(joint), cost(single), rtol=1e-8)


@pytest.mark.slow
@NORMS
@pytest.mark.parametrize(
    ("kind", "plain"), [(r2.KNorm, r2.Laplace), (r2.JointStaircase, r2.Staircase)]
)
def test_one_dimension_gives_what_the_plain_noise_does(kind, plain, norm):
    epsilon = np.array([1e-6, 0.02, 1.5, 60.0])
    joint, single = kind(epsilon, ball(norm, 1, 2.0), 1), plain(epsilon, 2.0)
    x = np.array([1e-12, 0.3, 2.1, 700.7, 1e7 + 0.3])[:, None]
    np.testing.assert_allclose(joint.log_prob(x), single.log_prob(x), rtol=1e-9)
    np.testing.assert_allclose(r2.Usefulness(x)(joint), r2.Usefulness(x)(single), rtol=1e-6)
    for metric in (r2.Lp(0.5), r2.ErrorBound(0.99), r2.Entropy()):
        np.testing.assert_allclose(metric(joint), metric(single), rtol=2e-5)


def entry_tail(kind, norm, epsilon, dimension, x):
    """Mix the exact tails of one entry of a ball over the radius."""

    def outside(r):
        if norm == "linf":
            return np.maximum(1 - x / r, 0)
        return special.betainc((dimension + 1) / 2, 0.5, np.maximum(1 - (x / r) ** 2, 0))

    law = stats.gamma(dimension + 1, scale=1 / epsilon)
    if kind is r2.KNorm:
        ends = max(x, law.ppf(1e-18)), x + law.isf(1e-18)
        return integrate.quad(lambda r: law.pdf(r) * outside(r), *ends, epsabs=0, epsrel=1e-11)[0]
    radii = 0.3 + np.arange(x + law.isf(1e-18) + 3)
    return special.softmax(law.logpdf(radii)) @ outside(radii)


@pytest.mark.slow
@KINDS
@NORMS
def test_one_entry_in_many_dimensions(kind, norm):
    epsilon, dimension = (x.ravel() for x in np.meshgrid([0.1, 0.4, 2, 40], [2, 3, 11, 10_000]))
    step = {} if kind is r2.KNorm else {"step": 0.3}
    noise = kind(epsilon, ball(norm, dimension), dimension, **step)
    rms = np.asarray(r2.Lp(2)(noise))
    x = np.array([0.01, 0.7, 1.7])[:, None] * rms
    true = np.vectorize(lambda *case: entry_tail(kind, norm, *case))(epsilon, dimension, x)
    np.testing.assert_allclose(2 * np.asarray(noise.cdf(-x)), true, rtol=1e-7)
    np.testing.assert_allclose(noise.quantile(true / 2), -x, rtol=1e-5)
    # The density is checked through its second moment, which has another derivation.
    square = r2.ExpectedLoss(lambda x: x**2, breakpoints=())
    np.testing.assert_allclose(square(noise), rms**2, rtol=1e-5)


@pytest.mark.parametrize(
    ("epsilon", "dimension"), [(0.3, 2), (3.0, 2), (100.0, 2), (20.0, 30), (100.0, 100), (90, 5000)]
)
def test_the_default_step_is_the_best_of_a_dense_grid(epsilon, dimension):
    def variance(steps):
        radii = np.arange(10 + 3 * (dimension + 20) / epsilon)[:, None].round() + steps
        return (special.softmax(dimension * np.log(radii) - epsilon * radii, 0) * radii**2).sum(0)

    least = variance(np.append(np.geomspace(1e-20, 1, 3000), np.linspace(0.001, 1, 3000))).min()
    assert variance(r2.JointStaircase(epsilon, BALL, dimension).step) <= least * (1 + 1e-9)


def assert_radius_and_direction(kind, norm, noise, x, check):
    """Check vectors of noise, one in each row, with a test of a sample against a CDF."""
    d, epsilon = x.shape[1], float(noise.epsilon)
    size = np.linalg.norm(x, 2 if norm == "l2" else np.inf, axis=1)
    if kind is r2.KNorm:
        check(size, stats.gamma(d, scale=1 / epsilon).cdf)
    else:
        radii = noise.step + np.arange(400)
        weights = special.softmax(d * np.log(radii) - epsilon * radii)
        check(size, lambda r: np.minimum(r[:, None] / radii, 1) ** d @ weights)
    directions = x / size[:, None]
    if norm == "l2":
        for axis in (np.eye(d)[0], np.ones(d) / np.sqrt(d)):
            check(directions @ axis, stats.beta((d - 1) / 2, (d - 1) / 2, -1, 2).cdf)
    else:
        check(directions[abs(directions) < 1], stats.uniform(-1, 2).cdf)
        face = abs(directions).argmax(1) + (directions.max(1) == 1) / 2
        check(face + np.random.default_rng(0).random(len(x)) / 2, stats.uniform(0, d).cdf)


@pytest.mark.slow
@KINDS
@NORMS
def test_simulated_radius_and_direction(kind, norm):
    def check(sample, cdf):
        assert stats.kstest(sample, cdf).pvalue > 1e-4

    epsilons = [0.2, 2.0, 9.0]
    draws = kind(epsilons, ball(norm, 3), 3).sample(jax.random.key(0), 20_000)
    assert draws.shape == (20_000, 3, 3)
    for i, epsilon in enumerate(epsilons):
        noise = kind(epsilon, ball(norm, 3), 3)
        assert_radius_and_direction(kind, norm, noise, np.asarray(draws)[:, i], check)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2, 300])
def test_gradients_match_differences(dimension, x64):
    def costs(epsilon):
        noise, stairs = (kind(epsilon, BALL, dimension) for kind in (r2.KNorm, r2.JointStaircase))
        accounts = r2.delta(noise, 0.2), r2.epsilon(noise, 1e-3), r2.rdp(noise, 3.0)
        gives = r2.Usefulness(0.8)(noise), r2.Usefulness(0.8)(stairs), r2.Lp(1)(stairs)
        return jnp.stack([*accounts, *gives])

    slopes = jax.jit(jax.jacrev(costs))(3.0)
    np.testing.assert_allclose(slopes, (costs(3.001) - costs(2.999)) / 0.002, rtol=3e-4)


@pytest.mark.slow
def test_a_traced_batch_of_dimensions_matches_single_answers(x64):
    def costs(epsilon, dimension):
        noise = r2.KNorm(epsilon, BALL, dimension)
        return r2.epsilon(noise, 1e-6), r2.epsilon(noise, 1e-6, 30)

    epsilons, dimensions = np.array([1.0, 0.5, 40.0, 1.0]), np.array([1.0, 2.0, 1e4, 2.5])
    found = np.transpose(jax.jit(jax.vmap(costs))(epsilons, dimensions))
    np.testing.assert_allclose(found[:3], list(map(costs, epsilons[:3], dimensions)), rtol=1e-6)
    assert np.isnan(found[3]).all()


def test_many_dimensions_approach_gaussian_noise():
    noise, gaussian = r2.KNorm(30.0, BALL, 10_000), r2.Gaussian(np.sqrt(10_001) / 30)
    for step in (lambda m: m, lambda m: r2.Subsampled(m, 0.01)):
        found, limit = (r2.epsilon(step(m), 1e-8, 100) for m in (noise, gaussian))
        assert found == pytest.approx(limit, rel=1e-3)
    assert r2.zcdp(noise) == pytest.approx(r2.zcdp(gaussian), rel=1e-3)


@KINDS
@pytest.mark.parametrize(
    ("sensitivity", "dimension", "message"),
    [
        (BALL, 0, "dimension must be in"),
        (BALL, 10_001, "dimension must be in"),
        (BALL, np.nan, "dimension must be in"),
        (BALL, 2.5, "whole number"),
        (1.0, 3, "name the norm"),
        (r2.VectorSensitivity(2, 1.0), 3, "l0 must be the dimension"),
        (r2.VectorSensitivity(l1=1.0), 3, "l0 must be the dimension"),
    ],
)
def test_refusals(kind, sensitivity, dimension, message):
    with pytest.raises(ValueError, match=message):
        kind(1.0, sensitivity, dimension)
