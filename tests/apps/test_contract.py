"""What holds for every application: sensitivity, robustness, accounting and an audit."""

import functools
import math
import warnings
from decimal import Decimal
from fractions import Fraction

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import r2dpjax as r2
from r2dpjax.apps import noise
from r2dpjax.mechanisms.sensitivity import exact_bounds
from tests.apps.cases import CASES, neighbours
from tests.secure.audit import assert_follows, epsilon_at_least, privacy_loss

LAW = r2.TwoPoint(0.5, 3.0, 0.4)
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def true_answers(case):
    """Return a function from a data set to the exact numbers that it hands to the sampler."""

    @functools.cache
    def answers(indices):
        seen = []

        def spy(values):
            seen.extend(map(Fraction, values))
            return np.array(values, float)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(noise, "paid_sampler", lambda *_: spy)
            result = case.run([case.universe[i] for i in indices], epsilon=1.0)
        return np.array(seen, object), result.mechanism.sensitivity

    return answers


@every_case
def test_sensitivity_is_sound_and_tight_by_brute_force(case):
    answers, changes, claims = true_answers(case), [], set()
    for pair in neighbours(case):
        (first, one), (second, other) = map(answers, pair)
        change = abs(first - second)
        changes.append((np.count_nonzero(change), change.max(), change.sum()))
        claims |= {exact_bounds(one), exact_bounds(other)}
    (claim,) = claims
    for found, claimed in zip(map(max, zip(*changes, strict=True)), claim, strict=True):
        assert claimed * (1 - 1e-12) <= found <= claimed


class Hostile:
    def __hash__(self):
        raise RuntimeError

    def __float__(self):
        raise RuntimeError


ODD = [
    *(math.nan, math.inf, -math.inf, 1.7e308, 5e-324, 10**400, -(10**400), True, 1j),
    *(None, "?", b"\xff", [1, [2]], {}, pd.NA, pd.NaT, Decimal("sNaN"), Hostile()),
    *(np.complex64(1j), np.ones(1), np.ones((2, 2)), np.ma.masked, np.longdouble("1e400")),
]


@every_case
def test_no_record_raises_warns_or_gives_nan(case):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for start in range(0, len(ODD), 4):
            assert np.isfinite(case.run(ODD[start : start + 4], epsilon=1.0).value).all()
        assert np.isfinite(case.run([], epsilon=1.0).value).all()
    assert not caught


@every_case
def test_noise_at_the_end_of_float64_gives_no_nan(case):
    data = [case.universe[0]] * case.size
    assert np.isfinite(case.run(data, mechanism=r2.R2DP(r2.PointMass(1e-307))).value).all()


@every_case
def test_the_total_is_reported_and_charged_once(case):
    budget, data = r2.Budget(1e18), [case.universe[0]] * case.size
    result = case.run(data, mechanism=r2.R2DP(LAW, sensitivity=1e-9), budget=budget)
    l0, _, l1 = map(float, exact_bounds(result.mechanism.sensitivity))
    slopes = [np.logaddexp(math.log(0.2) - x / 2, math.log(1.8) - 3 * x) for x in (0, l1 / l0)]
    assert budget.spent == result.epsilon == pytest.approx(l0 * (slopes[0] - slopes[1]))
    with pytest.raises(r2.BudgetExceeded):
        case.run(data, epsilon=1.0, budget=r2.Budget(0.9))


AUDITED = (
    "count,sum,mean,bins,average,degrees,haar,counter,local mean,local frequencies,naive bayes"
)


@pytest.mark.parametrize("name", AUDITED.split(","))
@pytest.mark.slow
def test_audit(name):
    case = CASES[name]
    answers = true_answers(case)
    pair = max(neighbours(case), key=lambda x: abs(answers(x[0])[0] - answers(x[1])[0]).sum())
    centres = [answers(indices)[0].astype(float) for indices in pair]
    l0, linf, _ = exact_bounds(answers(pair[0])[1])
    sets = [[case.universe[i] for i in indices] for indices in pair]

    def audit(size, keys, alpha):
        rate = float(size / (l0 * linf))
        mechanism = r2.R2DP(r2.TwoPoint(rate / 2, rate, 0.3))
        results = [[case.run(x, mechanism=mechanism, key=key) for key in keys] for x in sets]
        outputs = np.array([[np.ravel(one.noisy) for one in side] for side in results])
        losses = (privacy_loss(mechanism, y, *centres) for y in outputs)
        found = epsilon_at_least(*losses, np.array([-1, 0, 1]) * size / 3, alpha=alpha)
        # With no noise at all, this many releases would have shown a violation.
        sure = epsilon_at_least(np.ones(len(keys)), np.zeros(len(keys)), [0.3] * 3, alpha=alpha)
        assert found <= results[0][0].epsilon < sure
        return found, rate * (outputs - np.array(centres)[:, None])

    assert audit(3, list(jax.random.split(jax.random.key(0), 150)), alpha=0.05)[0] > 0.2
    errors = audit(1, [None] * 150, alpha=1e-12)[1].ravel()
    assert_follows(errors, lambda x: 0.3 * stats.laplace.cdf(x / 2) + 0.7 * stats.laplace.cdf(x))
