"""The exact samplers, with coarse settings that make their rare paths the usual ones."""

import decimal
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import r2dpjax as r2
from r2dpjax.exact import choice, standard, uniform
from r2dpjax.exact.additive import ScaleMixture, Stairs
from r2dpjax.exact.computable import Computable
from r2dpjax.exact.continuous import ContinuousMixture
from r2dpjax.exact.rates import StandardDraws, rate_sampler
from r2dpjax.exact.rounding import exp_sum, round_down, round_up
from tests.oracle import mp
from tests.secure.audit import assert_follows, assert_frequencies

ONE, ZERO = Fraction(1), Fraction(0)


def to_mp(number):
    top, bottom = number.as_integer_ratio()
    return mp.mpf(top) / bottom


@given(st.fractions(-(10**30), 10**30))
def test_directed_rounding_gives_the_adjacent_floats(number):
    low, high = round_down(number), round_up(number)
    assert low <= number <= high <= math.nextafter(low, math.inf)


@given(st.fractions(Fraction(1, 10**9), 500), st.integers(3, 40))
def test_exp_sum_encloses_the_truth(x, digits):
    terms = [(Fraction(1, 3), ZERO), (Fraction(-1, 3), x), (Fraction(2, 7), 2 * x)]
    truth = -mp.expm1(-to_mp(x)) / 3 + 2 * mp.exp(-2 * to_mp(x)) / 7
    with decimal.localcontext(prec=1, traps=[decimal.Inexact]):
        low, high = (to_mp(exp_sum(terms, digits, up)) for up in (False, True))
    assert low <= truth <= high <= low + mp.mpf(10) ** (2 - digits)


@given(st.fractions(Fraction(1, 100), 50), st.sampled_from([5, 18, 72]))
def test_computable_reals_enclose_the_truth(x, digits):
    number = (Computable.of(x).apply("ln") * Fraction(-2, 3)).apply("exp")
    number = number - Computable.of(x).apply("sqrt") + 1
    low, high = map(to_mp, number.ends(digits))
    truth = to_mp(x) ** (mp.mpf(-2) / 3) - mp.sqrt(to_mp(x)) + 1
    assert low <= truth <= high <= low + mp.mpf(10) ** (4 - digits)


def test_comparison_goes_as_deep_as_it_must():
    third = Computable.of(Fraction(1, 3))
    assert third.exceeds(Fraction(1, 3) - Fraction(1, 10**200))
    assert not third.exceeds(Fraction(1, 3) + Fraction(1, 10**200))


@pytest.mark.parametrize("bits", [1, 63])
def test_choice_has_irrational_probabilities(bits):
    weights = [[(ONE, ONE)], [(ZERO, ZERO)], [(ONE, ZERO), (-ONE, Fraction(2))], [(ONE / 3, ZERO)]]
    probs = np.array([math.exp(-1), 0.0, 1 - math.exp(-2), 1 / 3])
    draws = choice.Choice(weights, bits).draw(30_000)
    assert_frequencies(np.bincount(draws), len(draws), probs / probs.sum())


@pytest.mark.parametrize(("zero_words", "index"), [(15, 1), (16, 0)])
def test_choice_reaches_a_probability_of_1e_minus_300(monkeypatch, zero_words, index):
    # 1e-300 lies between 2^-(63·16) and 2^-(63·15).
    stream = iter([0] * (zero_words - 1) + [2**63 - 1])
    monkeypatch.setattr(choice, "words", lambda count, bits: np.zeros(count, np.uint64))
    monkeypatch.setattr(uniform.secrets, "randbits", lambda bits: next(stream))
    weights = [[(Fraction(1e-300), ZERO)], [(ONE, ZERO)]]
    assert choice.Choice(weights).draw(1) == [index]


@pytest.mark.parametrize(("gaussian", "law"), [(False, stats.expon), (True, stats.halfnorm)])
def test_rejection_makes_wide_cells_continuous(gaussian, law):
    reals = standard.magnitudes(gaussian, 7000, cell_bits=0)
    assert_follows([digits / 2**bits for digits, bits in reals], law.cdf)


def test_laplace_noise_has_no_largest_value(monkeypatch):
    draw = standard.integer_noise
    monkeypatch.setattr(standard, "integer_noise", lambda *args: draw(*args).clip(-4, 4))
    monkeypatch.setattr(standard, "_FAR", 3)
    cells = np.array(standard._geometric_cells(2, 5000))
    hits = (cells[:, None] >= np.arange(1, 8)).sum(0)
    assert_frequencies(hits, len(cells), np.exp(-np.arange(1, 8) / 2))


@pytest.mark.parametrize(
    ("noise", "cdf"),
    [
        (ScaleMixture({ONE: ONE}), stats.laplace.cdf),
        (ScaleMixture({ONE: ONE}, gaussian=True), stats.norm.cdf),
        (Stairs(ONE, 2 * ONE, ONE / 4), r2.Staircase(1.0, 2.0, 0.25).cdf),
        (ContinuousMixture(r2.PointMass(1), lambda _: Computable.of(1), False), stats.laplace.cdf),
    ],
    ids=["laplace", "normal", "stairs", "continuous"],
)
def test_output_is_the_real_sum_rounded_to_nearest(noise, cdf):
    noise.step, value = Fraction(2), Fraction(-4, 3)
    outputs = noise([value] * 6000)
    points = np.arange(-8.0, 8.0, 2.0)
    assert (outputs % 2 == 0).all()
    hits = (outputs[:, None] <= points).sum(0)
    assert_frequencies(hits, len(outputs), cdf(points + 1 - float(value)))


def truncated(loc, scale, low, high):
    reference = stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale)
    return r2.TruncatedNormal(loc, scale, low, high), reference.cdf


@pytest.mark.parametrize(
    ("law", "cdf"),
    [
        (r2.Uniform(0.5, 9.0), stats.uniform(0.5, 8.5).cdf),
        (r2.Rayleigh(1.2), stats.rayleigh(scale=1.2).cdf),
        (r2.Gamma(1.0, 0.4), stats.gamma(1.0, scale=0.4).cdf),
        (r2.Gamma(0.05, 2.0), stats.gamma(0.05, scale=2.0).cdf),
        (r2.Gamma(1e12, 1.0), stats.norm(1e12, 1e6).cdf),
        (r2.NoncentralChi2(0.5, 2.0), stats.ncx2(0.5, 2.0).cdf),
        truncated(-30.0, 1.0, 0.0, 5.0),
        truncated(9.0, 2.0, 0.0, 7.0),
        truncated(1.0, 1.0, 0.5, np.inf),
        truncated(0.0, 1.0, 1.0, 3.0),
        (
            r2.LinearCombination([2.0, 3.0], [r2.Gamma(1.0, 1.0), r2.PointMass(1.0)]),
            stats.expon(3.0, 2.0).cdf,
        ),
        (
            r2.Mixture([0.25, 0.75], [r2.Uniform(0.0, 1.0), r2.Uniform(1.0, 4.0)]),
            stats.uniform(0.0, 4.0).cdf,
        ),
    ],
    ids=lambda x: repr(x)[:40] if isinstance(x, r2.Law) else "",
)
@pytest.mark.slow
def test_rates_follow_their_law(law, cdf):
    draw, draws = rate_sampler(law), StandardDraws(1024)
    assert_follows([float(draw(draws).ends(18)[0]) for _ in range(1800)], cdf)
