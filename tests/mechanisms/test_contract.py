"""What every mechanism promises, against brute force on its own output probabilities."""

import functools
import inspect
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import r2dpjax as r2
from r2dpjax.mechanisms.batches.base import Batches
from tests import oracle
from tests.mechanisms.own import Logistic, Lopsided

LAW = r2.TwoPoint(0.5, 2.0, 0.25)
BUILT_IN = [
    r2.Laplace(0.7, 2.0),
    r2.Gaussian(1.3),
    r2.Staircase(1.5, step=0.25),
    r2.TruncatedLaplace(np.log(3.0), 1 / 80),  # bounded by 4, which is an edge of the grid
    r2.R2DP(LAW),
    r2.R2DPGaussian(LAW),
    r2.R2DPExponential(LAW),
    r2.RandomizedResponse(1.0, 3),
    r2.DiscreteLaplace(1.5, 3),
    r2.DiscreteGaussian(1.3, 2),
    # Unimodal, so that the full shift is the worst. test_tables.py has those that are not.
    # No loss equals one of the EPSILONS, where the brute force would count its own rounding as δ.
    r2.FreeForm([0.0, -0.1, -0.95, -1.1], 0.55, 2, centred=0),
    r2.IntegerFreeForm([0.0, -0.1, -0.9, -1.0], 0.6, 2),
    r2.Rounded(r2.Staircase(1.5, 3, step=0.5)),  # falls between integers, so rounding hides nothing
    # In one dimension, where these tests can list the outputs. test_joint.py has the others.
    r2.KNorm(0.7, 2.0),
    r2.JointStaircase(1.5, step=0.25),
]
OWN = [Logistic(np.float64(0.8)), Lopsided(np.float64(2**-6))]
each = pytest.mark.parametrize("mechanism", BUILT_IN + OWN, ids=oracle.name)
EPSILONS = np.array([0.0, 0.3, 0.9, 1.2, 2.5])


def is_exact(mechanism):
    """Selection's worst neighbours differ from one ε to the next, so no two outputs reach all."""
    return type(mechanism) is not r2.R2DPExponential


def outputs(mechanism, step=2.0**-10):
    """Return the probabilities of the outputs, or of narrow bins of them, on two neighbours."""
    if mechanism.is_integer:
        k = np.arange(-80, 81)
        return np.exp(mechanism.log_prob(k)), np.exp(mechanism.log_prob(k - mechanism.sensitivity))
    if isinstance(mechanism, r2.Mechanism):
        edges = np.arange(-64, 0 + step, step)
        left = np.diff(mechanism.cdf(edges))
        p, shift = np.concatenate([left, left[::-1]]), round(mechanism.sensitivity / step)
        p, q = np.pad(p, (0, shift)), np.pad(p, (shift, 0))
        ends = slice(None) if mechanism.cdf(-8.0) == 0 else slice(shift, -shift)
        return p[ends], q[ends]
    if isinstance(mechanism, r2.R2DPExponential):
        return mechanism.probs([0.0, 1.0, 1.0]), mechanism.probs([1.0, 0.0, 0.0])
    if isinstance(mechanism, r2.RandomizedResponse):
        p = np.array([np.e, 1, 1]) / (np.e + 2)
        return p, p[::-1]
    with jax.enable_x64(True):
        return tuple(map(np.asarray, mechanism.tables()))


def hockey_stick(p, q, epsilons):
    sides = [(p, q), (q, p)]
    return np.array(
        [max(np.maximum(a - np.exp(x) * b, 0).sum() for a, b in sides) for x in epsilons]
    )


def assert_bounds(mechanism, found, true, tolerance):
    assert np.all(found >= true * (1 - 1e-12))  # the brute force has rounding of its own
    if is_exact(mechanism):
        np.testing.assert_allclose(found, true, atol=tolerance)


def test_every_public_mechanism_is_tested():
    public = (getattr(r2, name) for name in r2.__all__)
    kinds = {x for x in public if inspect.isclass(x) and issubclass(x, r2.AbstractMechanism)}
    # These release nothing, and are tested in tests/accounting.
    kinds -= {*Batches.__subclasses__(), r2.Composed, r2.ApproximateDP, r2.ZCDP}
    assert {kind for kind in kinds if not inspect.isabstract(kind)} == set(map(type, BUILT_IN))


@each
@pytest.mark.never_below
@pytest.mark.slow
def test_delta_and_its_inverse(mechanism):
    deltas = r2.delta(mechanism, EPSILONS)
    assert_bounds(mechanism, deltas, hockey_stick(*outputs(mechanism), EPSILONS), 1e-6)
    goals = np.array([0.9, 0.2, 0.1, 0.05, 0.02])
    least = r2.epsilon(mechanism, goals)
    assert (r2.delta(mechanism, least) <= goals).all()
    assert (r2.delta(mechanism, least * (1 - 1e-7)) > goals)[least > 0].all()


@each
@pytest.mark.never_below
def test_renyi_and_pure_epsilon(mechanism):
    p, q = outputs(mechanism)
    seen = np.maximum(p, q) > 1e-200
    p, q, orders = p[seen], q[seen], np.array([1.5, 2.0, 4.0])
    with np.errstate(divide="ignore", invalid="ignore"):
        sums = [[np.nansum(a * (a / b) ** (x - 1)) for x in orders] for a, b in [(p, q), (q, p)]]
        largest = np.abs(np.log(p / q)).max()
    assert_bounds(
        mechanism, r2.rdp(mechanism, orders), np.log(np.max(sums, 0)) / (orders - 1), 1e-5
    )
    assert r2.epsilon(mechanism) >= largest - 1e-9  # a narrow bin's probability loses four digits


@each
@pytest.mark.never_below
@pytest.mark.slow
def test_two_uses_by_every_route(mechanism):
    p, q = outputs(mechanism, step=2.0**-4)
    true = hockey_stick(np.outer(p, p).ravel(), np.outer(q, q).ravel(), [1.0])[0]
    handed_over = r2.pld(mechanism, 1e-3).self_compose(2).get_delta_for_epsilon(1.0)
    assert_bounds(mechanism, handed_over, true, 1e-3)
    assert_bounds(mechanism, r2.delta(mechanism, 1.0, 2, "pld"), true, 1e-3)
    assert r2.epsilon(mechanism, true, 2, "pld") >= 1 - 1e-9
    assert r2.delta(mechanism, 1.0, 2, "basic") >= true


@each
@pytest.mark.slow
def test_the_best_route_is_the_least(mechanism):
    p, q = outputs(mechanism, step=2.0**-4)
    assert r2.delta(mechanism, 1.0, 2, "renyi") >= hockey_stick(np.outer(p, p), np.outer(q, q), [1])
    for uses in (1, 2):
        best, *others = (
            r2.epsilon(mechanism, 0.05, uses, x) for x in ("best", "basic", "renyi", "pld")
        )
        assert best <= min(others) * (1 + 1e-9) < np.inf


@each
@pytest.mark.slow
def test_no_test_beats_the_tradeoff_curve(mechanism):
    p, q = outputs(mechanism)
    alpha = np.array([0.0, 0.05, 0.3, 0.8])
    curves = []
    for null, other in [(p, q), (q, p)]:
        ranking = np.argsort(np.arctan2(null, other))
        sizes, powers = (np.append(0, x[ranking].cumsum()) for x in (null, other))
        curves.append(1 - np.interp(alpha, sizes, powers))
    found, true = r2.tradeoff(mechanism, alpha), np.min(curves, 0)
    assert (found <= true + 1e-12).all()
    if is_exact(mechanism) and type(mechanism) is not Lopsided:  # the lesser curve is not convex
        np.testing.assert_allclose(found, true, atol=1e-6)


@each
@pytest.mark.slow
def test_batches_and_gradients(mechanism, x64):
    leaves, structure = jax.tree.flatten(mechanism)
    varied = next(i for i, leaf in enumerate(leaves) if not np.ndim(leaf))

    def cost(first):
        changed = structure.unflatten([*leaves[:varied], first, *leaves[varied + 1 :]])
        return r2.delta(changed, 0.25) + r2.epsilon(changed, 0.1)

    firsts = leaves[varied] * jnp.array([1 - 1e-5, 1.0, 1 + 1e-5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(cost)))(firsts)
    np.testing.assert_allclose(cost(firsts), values, rtol=1e-9)
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / (firsts[2] - firsts[0]), 1e-4)


@each
def test_files_and_pickles(mechanism, tmp_path):
    r2.save(mechanism, tmp_path / "m.json")
    for twin in (r2.load(tmp_path / "m.json"), pickle.loads(pickle.dumps(mechanism))):
        assert jax.tree.structure(twin) == jax.tree.structure(mechanism)
        np.testing.assert_equal(jax.tree.leaves(twin), jax.tree.leaves(mechanism))


@pytest.mark.parametrize("mechanism", [*BUILT_IN, OWN[1]], ids=oracle.name)
@pytest.mark.slow
def test_a_release_is_random_and_charged(mechanism):
    value = [0, 0] if type(mechanism) is r2.R2DPExponential else 1
    assert len({r2.release(mechanism, value) for _ in range(200)}) > 1
    budget = r2.Budget(20.0, 0.1)
    r2.release(mechanism, value, budget=budget)
    assert r2.delta(mechanism, budget.spent) <= (budget.delta - budget.remaining_delta) * (1 + 1e-9)


@pytest.mark.parametrize("mechanism", BUILT_IN, ids=oracle.name)
def test_less_noise_costs_more(mechanism):
    assert (
        r2.delta(mechanism.with_less_noise(1.5), EPSILONS) >= r2.delta(mechanism, EPSILONS)
    ).all()
    assert r2.delta(mechanism.with_less_noise(1.5), EPSILONS)[0] > r2.delta(mechanism, EPSILONS)[0]


def recast(mechanism, *mixins, **members):
    kind = type(type(mechanism))("Changed", (*mixins, type(mechanism)), members)
    return kind(**vars(mechanism))


@each
def test_a_subclass_that_replaces_a_method_inherits_no_guarantee(mechanism):
    names = ("log_density", "_log_density", "log_prob", "sample", "draw_noise", "tables")
    names = [name for name in names if hasattr(mechanism, name)]
    subclasses = [recast(mechanism, **{name: lambda *_: 0.0}) for name in names]
    subclasses += [recast(mechanism, type("Mixin", (), {name: lambda *_: 0.0})) for name in names]
    for changed in subclasses:
        for function in (r2.epsilon, r2.pld, functools.partial(r2.release, value=0), r2.to_opendp):
            with pytest.raises(TypeError, match="does not inherit"):
                function(changed)


@each
def test_a_subclass_that_only_adds_keeps_its_guarantee(mechanism):
    assert r2.epsilon(recast(mechanism, describe=lambda _: "mine")) == r2.epsilon(mechanism)
