"""dp_accounting's events, against its own accountants and closed forms."""

import copy
import math
import pickle
import subprocess
import sys
import unittest
from pathlib import Path

import dp_accounting as dp
import jax
import numpy as np
import pytest
from dp_accounting import dp_event, privacy_accountant_test
from scipy import stats

import r2dpjax as r2
from r2dpjax import interop
from r2dpjax.interop.mechanisms import NonPrivate, ResponseOrBlank

SAMPLES = Path(__file__).parents[1] / "formats"
ADD, REPLACE, SPECIAL = RELATIONS = tuple(dp.NeighboringRelation)
Gaussian, Laplace, Poisson = dp.GaussianDpEvent, dp.LaplaceDpEvent, dp.PoissonSampledDpEvent
Repeated, Series = dp.SelfComposedDpEvent, dp.ComposedDpEvent
Response, Fixed = dp.RandomizedResponseDpEvent, dp.SampledWithoutReplacementDpEvent
Discrete, Mixture = dp_event.DiscreteLaplaceDpEvent, dp_event.MixtureOfGaussiansDpEvent
Truncated, ZCDP = dp_event.TruncatedSubsampledGaussianDpEvent, dp_event.ZCDpEvent

# Each kind of event, and the relations under which it is supported.
EVENTS = {
    "gaussian": (Gaussian(4.0), RELATIONS),
    "laplace": (Laplace(4), RELATIONS),
    "discrete": (Discrete(0.1, 3), RELATIONS),
    "poisson": (Poisson(0.1, Gaussian(2.0)), RELATIONS),
    "poisson laplace": (Poisson(0.3, Laplace(1.0)), (ADD, SPECIAL)),
    "truncated": (Truncated(1000, 0.1, 110, 3.0), RELATIONS),
    "never truncated": (Truncated(10, 0.1, 50, 2.0), RELATIONS),
    "mixture": (Mixture(4.0, [0, 1, 2.5], [0.6, 0.3, 0.1]), (ADD, SPECIAL)),
    "response": (Response(0.6, 5), (REPLACE, SPECIAL)),
    "zcdp": (ZCDP(0.1, 0.01), RELATIONS),
    "fixed": (Fixed(100, 10, Gaussian(2.0)), (ADD, REPLACE)),
    "shared sample": (Poisson(0.1, Series([Laplace(2.0), Gaussian(2.0)])), (ADD, SPECIAL)),
    "sampled response": (Poisson(0.1, Response(0.5, 2)), ()),
    "sampled twice": (Poisson(0.1, Fixed(100, 10, Gaussian(2.0))), ()),
    "fixed laplace": (Fixed(100, 10, Laplace(2.0)), ()),
    "with replacement": (dp.SampledWithReplacementDpEvent(100, 10, Gaussian(2.0)), ()),
    "tree": (dp.SingleEpochTreeAggregationDpEvent(1.0, 8), ()),
    "select": (dp_event.RepeatAndSelectDpEvent(Gaussian(2.0), 10, 1), ()),
}


def ours(event, relation=ADD, delta=1e-5):
    return interop.Accountant(relation).compose(event).get_epsilon(delta)


def peer(event, relation=ADD, interval=1e-3):
    return dp.pld.PLDAccountant(relation, interval).compose(event)


@pytest.mark.parametrize("relation", RELATIONS)
@pytest.mark.parametrize("name", EVENTS)
def test_it_says_what_it_supports(name, relation):
    event, relations = EVENTS[name]
    accountant, nested = interop.Accountant(relation), Series([Gaussian(1.0), Repeated(event, 2)])
    assert accountant.supports(nested) == (relation in relations)
    if relation not in relations:
        assert not dp.pld.PLDAccountant(relation).supports(event)
        for refuse in (accountant.compose, lambda x: interop.from_dp_event(x, relation)):
            with pytest.raises(dp.UnsupportedEventError, match=type(event).__name__):
                refuse(nested)
    assert (accountant.ledger, accountant.get_epsilon(0)) == (dp.NoOpDpEvent(), 0)


@pytest.mark.parametrize(
    ("name", "relation"),
    [
        pytest.param(name, relation, marks=[pytest.mark.slow] * (name in ("mixture", "truncated")))
        for name, (event, _) in EVENTS.items()
        for relation in RELATIONS
        if dp.pld.PLDAccountant(relation).supports(event)
    ],
)
def test_it_agrees_with_the_pld_accountant(name, relation):
    """The peer gets a list, since it would charge a repeated randomized response once."""
    event = EVENTS[name][0]
    run = Series([event] * 4) if name == "response" else Repeated(event, 4)
    theirs = peer(run, relation, 2e-3 if name == "mixture" else 2e-4)
    accountant = interop.Accountant(relation).compose(event, 4)
    assert accountant.get_epsilon(1e-5) == pytest.approx(theirs.get_epsilon(1e-5), rel=2e-3)
    assert accountant.get_delta(0.2) == pytest.approx(theirs.get_delta(0.2), rel=5e-3)


@pytest.mark.slow
def test_it_passes_the_suite_that_dp_accounting_has_for_accountants():
    class Suite(privacy_accountant_test.PrivacyAccountantTest):
        def _make_test_accountants(self):
            return [interop.Accountant(relation) for relation in RELATIONS]

    result = unittest.defaultTestLoader.loadTestsFromTestCase(Suite).run(unittest.TestResult())
    assert (result.errors, result.failures, result.skipped) == ([], [], [])
    assert result.testsRun > 10


@pytest.mark.parametrize("relation", [REPLACE, SPECIAL])
def test_each_use_of_randomized_response_is_charged(relation):
    """With two buckets, the number of true reports tells all, and it is binomial."""
    right = np.arange(11)
    p, q = (stats.binom.pmf(right, 10, x) for x in (0.7, 0.3 if relation is REPLACE else 0.5))
    exact = max(np.maximum(a - math.e * b, 0).sum() for a, b in [(p, q), (q, p)])
    found = interop.Accountant(relation).compose(Response(0.6, 2), 10).get_delta(1.0)
    assert exact <= found <= 1.001 * exact


def test_replacing_a_record_doubles_the_sensitivity():
    assert 0.5 <= ours(Laplace(4.0), REPLACE, 0) <= 0.5 + 1e-14
    assert 0.6 <= ours(Discrete(0.1, 3), REPLACE, 0) <= 0.6 + 1e-14
    whole = ours(Fixed(100, 100, Gaussian(2.0)), REPLACE)
    assert whole == pytest.approx(dp.get_epsilon_gaussian(1.0, 1e-5), rel=1e-3)


def test_sampling_without_replacement():
    """The record pushes another out of the batch, so the sum moves by 2."""
    run = Repeated(Fixed(1000, 50, Gaussian(4.0)), 50)
    doubled = Repeated(Poisson(0.05, Gaussian(2.0)), 50)
    lowest = peer(doubled).get_epsilon(1e-5)
    assert ours(run) == pytest.approx(lowest, rel=2e-3)
    renyi = dp.rdp.RdpAccountant(None, REPLACE).compose(Fixed(1000, 50, Gaussian(2.0)), 50)
    assert lowest < ours(run, REPLACE) < renyi.get_epsilon(1e-5)


def test_zcdp_lies_between_gaussian_noise_and_the_renyi_accountant():
    renyi = dp.rdp.RdpAccountant().compose(ZCDP(0.125), 4).get_epsilon(1e-5)
    assert dp.get_epsilon_gaussian(1.0, 1e-5) < ours(Repeated(ZCDP(0.125), 4)) <= renyi
    assert ours(ZCDP(0.5, 0.25)) == pytest.approx(ours(ZCDP(0.5)) + 0.25, rel=1e-3)
    assert ours(ZCDP(0.0, 0.25), delta=0) == 0.25


@pytest.mark.parametrize("relation", [ADD, REPLACE])
def test_queries_share_one_sample(relation):
    shared = Poisson(0.1, Series([Repeated(Gaussian(4.0), 3), Gaussian(4.0)]))
    expected = peer(Repeated(Poisson(0.1, Gaussian(2.0)), 9), relation).get_epsilon(1e-5)
    assert ours(Repeated(shared, 9), relation) == pytest.approx(expected, rel=2e-3)


@pytest.mark.slow
def test_several_steps_of_each_kind_are_all_charged():
    def steps(x):
        return [
            *(Gaussian(9 * x), Laplace(9 * x), Discrete(0.05 / x, round(2 * x))),
            *(Poisson(0.1 / x, Gaussian(2 * x)), Poisson(0.1, Laplace(x))),
            *(Truncated(1000, 0.1, 110, 3 * x), Response(0.9 + x / 100, 3)),
        ]

    run = Series([*steps(1.0), *steps(1.5), *steps(1.0)])
    expected = peer(run, SPECIAL, 2e-4).get_epsilon(1e-5)
    assert ours(run, SPECIAL) == pytest.approx(expected, rel=2e-3)


def test_a_schedule_is_one_batch_in_which_equal_steps_are_merged():
    sigmas, run = np.linspace(1, 2, 1500), dp.NoOpDpEvent()
    for sigma in [*sigmas, *sigmas[:500]]:  # nested deeper than Python recurses
        run = Series([run, Poisson(0.01, Gaussian(sigma))])
    mechanism = interop.from_dp_event(run)
    np.testing.assert_array_equal(mechanism.mechanisms.mechanism.sigma, sigmas)
    np.testing.assert_array_equal(mechanism.compositions, [2] * 500 + [1] * 1000)


def test_a_very_long_schedule_is_rounded_toward_less_noise():
    sigmas = np.linspace(64.1, 64.9, 2500)
    accountant = interop.Accountant()
    for sigma in sigmas:
        accountant.compose(Gaussian(sigma))
    exact = dp.get_epsilon_gaussian((sigmas**-2).sum() ** -0.5, 1e-5)
    assert exact < accountant.get_epsilon(1e-5) < 1.001 * exact
    assert not accountant.supports(Gaussian(1e-320))


def test_mixtures_and_fixed_batches_that_change_are_batches_too():
    rates = [0.01, 0.02, 0.03]
    expected = peer(Series([Poisson(q, Gaussian(1.0)) for q in rates])).get_epsilon(1e-5)
    for steps in (
        [Mixture(1.0, [0, 1], [1 - q, q]) for q in rates],
        [Fixed(100, round(100 * q), Gaussian(2.0)) for q in rates],
    ):
        assert interop.from_dp_event(Series(steps)).mechanisms.batch_shape == (3,)
        assert ours(Series(steps)) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    ("event", "relation", "expected"),
    [
        *((x, ADD, math.inf) for x in (Gaussian(0), Laplace(0), Discrete(0, 1), ZCDP(math.inf))),
        *((x, ADD, math.inf) for x in (Poisson(1e-9, Gaussian(0)), Truncated(9, 0.5, 5, 0))),
        *((x, ADD, math.inf) for x in (Mixture(0, [1], [1]), Fixed(9, 1, dp.NonPrivateDpEvent()))),
        (Series([Poisson(0.1, Gaussian(1.0)), Gaussian(0)]), ADD, math.inf),
        *((x, ADD, 0) for x in (Gaussian(math.inf), Laplace(math.inf), Discrete(1, 0), ZCDP(0))),
        *((x, ADD, 0) for x in (Poisson(0, Gaussian(0)), Poisson(0.5, dp.NoOpDpEvent()))),
        *((x, ADD, 0) for x in (Truncated(0, 0.5, 5, 0), Truncated(9, 0.5, 0, 0))),
        *((x, ADD, 0) for x in (Mixture(0, [0], [1]), Fixed(9, 0, Gaussian(1)))),
        (Series([Repeated(Gaussian(0), 0)]), ADD, 0),
        (Response(0, 2), REPLACE, math.inf),
        *((x, SPECIAL, 0) for x in (Response(0, 1), Response(1, 2))),
    ],
)
def test_steps_that_reveal_all_or_nothing(event, relation, expected):
    assert ours(event, relation) == expected
    assert r2.epsilon(interop.from_dp_event(event, relation), 1e-5) == expected


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        (Gaussian(-1.0), "noise_multiplier"),
        (Gaussian(math.nan), "noise_multiplier"),
        (Gaussian(1e-320), "sigma"),
        (Laplace([1.0, 2.0]), "single number"),
        (Poisson(1.5, Gaussian(1.0)), "sampling_probability"),
        (Repeated(Gaussian(1.0), -1), "count"),
        (Repeated(Gaussian(1.0), 1.5), "count"),
        (Discrete(1.0, 0.5), "sensitivity"),
        (Fixed(10, 11, Gaussian(1.0)), "sample_size"),
        (Mixture(1.0, [0, 1], [0.5, 0.4]), "add up to 1"),
        (Mixture(1.0, [0, 1], [1.0]), "same length"),
        (Mixture(1.0, [0, -1], [0.5, 0.5]), "sensitivities"),
        (ZCDP(0.5, -1), "xi"),
    ],
)
def test_a_bad_number_is_refused_and_nothing_is_recorded(event, cause):
    accountant = interop.Accountant().compose(Laplace(1.0))
    assert not accountant.supports(event)
    with pytest.raises(ValueError, match=cause):
        accountant.compose(Series([Laplace(1.0), event]))
    assert (accountant.ledger, round(accountant.get_epsilon(0), 9)) == (Laplace(1.0), 1)


@pytest.mark.parametrize("error", [-5e-10, 5e-10])
def test_a_mixtures_rounding_error_goes_against_privacy(error):
    mechanism = interop.from_dp_event(Mixture(1.0, [3, 0], [1e-9, 1 - 1e-9 + error]))
    assert mechanism.probabilities[0] >= 1e-9 + max(-error, 0) - 1e-15
    assert sum(mechanism.probabilities) == pytest.approx(1, abs=1e-15)


def test_arguments_of_the_wrong_type():
    with pytest.raises(TypeError, match="NeighboringRelation"):
        interop.Accountant("replace")
    with pytest.raises(TypeError, match="NeighboringRelation"):
        interop.from_dp_event(Gaussian(1.0), 2)
    with pytest.raises(TypeError, match="DpEvent"):
        interop.from_dp_event(r2.Gaussian(1.0))


def test_a_copy_and_an_events_list_do_not_change_the_count():
    events = [Laplace(1.0)]
    accountant = interop.Accountant().compose(Series(events))
    events.clear()
    for twin in (copy.deepcopy(accountant), pickle.loads(pickle.dumps(accountant))):
        assert twin.compose(Laplace(1.0)).get_epsilon(0) == pytest.approx(2)
    assert accountant.get_epsilon(0) == pytest.approx(1)


def test_calibration_by_either_library():
    def run(sigma):
        return Repeated(Gaussian(sigma), 4)

    expected = 2 * dp.get_sigma_gaussian(1.0, 1e-5)
    assert dp.calibrate_dp_mechanism(interop.Accountant, run, 1, 1e-5) == pytest.approx(expected)
    found = r2.calibrate(interop.from_dp_event(Gaussian(1.0), REPLACE), 1.0, 1e-5)
    assert found.sigma == pytest.approx(expected)
    found = r2.calibrate(interop.from_dp_event(Response(0.5, 2), SPECIAL), math.log(3))
    assert found.odds == pytest.approx(2)  # a wrong report has the chance 1/6, against 1/2


def test_a_gradient_goes_through_an_event(x64):
    def cost(sigma):
        run = Series([Repeated(Gaussian(sigma), 3), Gaussian(2 * sigma), Gaussian(1.0)])
        return r2.rdp(interop.from_dp_event(run), 2.0)

    assert jax.jit(jax.grad(cost))(2.0) == pytest.approx(-2 * 3.25 / 2**3)


def test_stored_mechanisms_open(tmp_path):
    expected = [NonPrivate(), ResponseOrBlank(1.5, 4)]
    assert pickle.loads((SAMPLES / "interop-v1.pickle").read_bytes()) == expected
    lines = (SAMPLES / "interop-v1.jsonl").read_text().splitlines()
    for line, mechanism in zip(lines, expected, strict=True):
        (tmp_path / "m.json").write_text(line)
        assert r2.load(tmp_path / "m.json") == mechanism


@pytest.mark.slow
def test_only_the_opacus_module_needs_torch():
    code = """
import sys, r2dpjax, r2dpjax.interop
[getattr(r2dpjax, name) for name in r2dpjax.__all__]
assert "torch" not in sys.modules
sys.modules["opacus"] = None
import r2dpjax.interop.opacus
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert 'ImportError: this needs opacus: run pip install ".[opacus]"' in done.stderr
