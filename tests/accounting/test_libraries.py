"""One accountant on two array libraries: NumPy compiles nothing, and JAX agrees with it."""

import contextlib

import jax
import numpy as np
import pytest

import r2dpjax as r2
from r2dpjax.runtime.compilation import job
from tests import oracle
from tests.accounting.test_subsampling import random_problems
from tests.mechanisms.own import Logistic

BOX = r2.VectorSensitivity(l0=3, linf=1.0)
CLASSIC = [
    r2.Gaussian(3.0),
    r2.Laplace(0.3),
    r2.Staircase(0.4),
    r2.DiscreteLaplace(0.3, 2),
    r2.DiscreteGaussian(3.0),
    r2.FreeForm([0.0, -0.4, -0.1, -0.5], 0.1, 2),
    r2.IntegerFreeForm([0.0, -0.1, -0.5], 0.3),
    r2.Laplace(0.3, BOX),
]


@contextlib.contextmanager
def compilations():
    """Yield a list that gets an item for each program that XLA compiles."""
    seen = []

    def listen(event, duration, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_compilations_are_counted():
    with compilations() as seen:
        jax.jit(lambda x: x + 1)(1.0)
    assert len(seen) == 1


@pytest.mark.parametrize("mechanism", CLASSIC, ids=oracle.name)
def test_a_single_answer_compiles_nothing(mechanism):
    step = r2.Subsampled(mechanism, 0.1)
    with compilations() as seen:
        for one in (mechanism, step):
            r2.epsilon(one), r2.epsilon(one, 1e-6), r2.delta(one, 0.1)
            r2.rdp(one, 3.0), r2.zcdp(one), r2.tradeoff(one, [0.1, 0.5])
            r2.calibrate(one, 1.0, order=4.0)
        r2.epsilon([step, mechanism], 1e-6, [30, 2]), r2.delta(step, 0.5, 2.5)
        r2.calibrate(mechanism, 1.0, 1e-6, 5)
    assert not seen


@pytest.mark.parametrize("mechanism", CLASSIC, ids=oracle.name)
def test_a_release_compiles_nothing(mechanism, x64):
    budgets = None, r2.Budget(5.0, 1e-5), r2.Budget(5.0, 1e-5, "renyi"), r2.Budget(rho=1.0)
    with compilations() as seen:
        for budget in budgets:
            r2.release(mechanism, 7, budget=budget)
        assert isinstance(r2.epsilon(mechanism, 1e-6), jax.Array)
    assert not seen


@pytest.mark.parametrize(
    "own", [r2.R2DP(r2.TwoPoint(0.1, 0.3, 0.5)), Logistic(4.0)], ids=oracle.name
)
def test_a_pair_that_needs_jax_is_compiled_once_for_all_lists(own):
    r2.epsilon(own, 1e-6, 10)
    with compilations() as seen:
        r2.epsilon([own, r2.Gaussian(4.0), own], 1e-5, [3, 2, 1])
    assert not seen


def on_both(function):
    with job(small=False):
        in_jax = function()
    return function(), in_jax


def test_the_libraries_agree_on_random_training_runs():
    for sigma, q, steps, delta in zip(*random_problems(12, seed=5), strict=True):
        step = r2.Subsampled(r2.Gaussian(sigma), q)
        found = on_both(lambda: r2.epsilon(step, delta, steps))  # noqa: B023
        np.testing.assert_allclose(*found, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", [*CLASSIC[:5], CLASSIC[6]], ids=oracle.name)
def test_the_libraries_agree_on_every_question(mechanism):
    rng = np.random.default_rng(0)

    def answers(factor, q, uses, delta):
        plain = mechanism.with_less_noise(factor)
        step = r2.Subsampled(plain, q)
        composed = r2.epsilon(step, delta, uses), r2.epsilon(plain, delta), r2.delta(plain, 0.2, 3)
        return *composed, r2.rdp(step, 1 + uses), r2.tradeoff(plain, q)

    for _ in range(4):
        case = np.exp(rng.uniform(*np.log([[0.3, 1e-3, 2, 1e-10], [4, 0.9, 1e4, 1e-3]])))
        case[2] = case[2].round()
        np.testing.assert_allclose(*on_both(lambda: answers(*case)), rtol=1e-6)  # noqa: B023
