"""An ε that the sum of the losses is known to exceed.

`spectrum` bounds δ from above, and each of its shortcuts adds a known amount at most. Here those
amounts are taken off again. Where what is left is still above the given δ, that ε is too low.
"""

import numpy as np
from jax import Array

from r2dpjax.accounting.distributions.contour import CutContour, renyi_at, sizes, wrap_around
from r2dpjax.accounting.distributions.inversion import directed_epsilon
from r2dpjax.accounting.distributions.losses import Losses, Term
from r2dpjax.accounting.distributions.spectrum import log_finite_delta, spectrum
from r2dpjax.pairs.renyi import log_delta_at_order
from r2dpjax.pairs.rounding import FORMULA_ROUNDING, SMALLEST
from r2dpjax.runtime.arrays import map_rows, xp

_SHORTFALLS = np.geomspace(1e-7, 1.0, 64)
"""The ε that are tried lie these shares below the upper bound."""

_SMOOTHING_SHARE = 1e-4
"""The Gaussian loss that smooths the sum is charged this share of δ."""

_MASS_ROUNDING = 4e-12
"""Bounds the share by which `spectrum` raises the probabilities of one use."""

_FALLS = np.geomspace(0.1, 1000.0, 16)
"""The negative tilts, less 1, at which the lower tail is bounded, in units of its size."""


def lower_epsilon(losses: Losses, delta: Array) -> Array:
    """Return an ε of 0 or more, such that no smaller one holds at ``delta``."""

    def directed(losses: Losses) -> Array:
        found = xp.fmax(_by_inversion(losses, delta), _by_largest_loss(losses, delta))
        # Each loss was rounded up on its way here.
        rounding = losses.add_up(lambda term: term.repeats * xp.abs(term.loss).max(-1))
        found = found * (1 - 1e-9) - 2 * FORMULA_ROUNDING * rounding
        return xp.where(delta < losses.infinite(), xp.inf, xp.fmax(found, 0.0))

    return map_rows(directed, losses).max()


def _by_largest_loss(losses: Losses, delta: Array) -> Array:
    """Use the one event that every loss takes its largest value, and the Gaussian its mean."""

    def top(term: Term) -> tuple[Array, Array]:
        largest = term.largest()
        there = xp.where(term.loss >= largest[..., None], xp.exp(term.log_mass), 0.0).sum(-1)
        return term.repeats * largest, term.repeats * xp.log(xp.maximum(there, SMALLEST))

    largest, log_mass = losses.add_up(top)
    log_mass = log_mass - xp.where(losses.variance > 0, np.log(2), 0.0)
    return largest + xp.log1p(-xp.exp(xp.minimum(xp.log(delta) - log_mass, 0.0)))


def _by_inversion(losses: Losses, delta: Array) -> Array:
    upper, plan = directed_epsilon(losses, delta)
    contour, cut = plan.contour, losses.cut_at(plan.ceiling)
    epsilons = upper * (1 - _SHORTFALLS)
    sampled = spectrum(cut, contour)
    sampled = sampled._replace(error=-sampled.error, phase_error=-sampled.phase_error)
    found = xp.exp(log_finite_delta(sampled, epsilons))  # NaN where the errors swamp it

    smoothed = cut._replace(variance=cut.variance + contour.added_variance)
    rdp = renyi_at(smoothed, xp.reshape(contour.tilt, 1))[0]
    chernoff = xp.exp(log_delta_at_order(contour.tilt, rdp, epsilons))
    raised = chernoff * xp.expm1(_MASS_ROUNDING * (1 + cut.add_up(lambda term: term.repeats)))
    added = raised + wrap_around(smoothed, contour, epsilons)
    added = added + _cost_of_cut(losses, smoothed, plan, epsilons)

    # If the sum were (ε, δ)-DP, then with the smoothing it would be (ε + reach, δ + charge)-DP.
    charge, variance = _SMOOTHING_SHARE * delta, contour.added_variance
    reach = variance / 2 + xp.sqrt(-2 * variance * xp.log(charge))
    fails = cut.infinite() + xp.fmax(found, 0.0) - added > delta + charge
    return xp.where(fails & (upper < xp.inf), epsilons - reach, 0.0).max()


def _cost_of_cut(losses: Losses, cut: Losses, plan: CutContour, epsilons: Array) -> Array:
    """Bound what cutting the losses at the ceiling added to δ.

    δ = E[1 - e^(ε - S)] + E[max(0, e^(ε - S) - 1)], and the cut keeps the first term. It changes
    the second only where a loss was moved down to the ceiling and the others then undo it. For
    s > 1, max(0, e^x - 1) <= e^(sx)/s bounds that by a moment of the others. So does their total
    variation distance, which is less where large losses are rare.
    """

    def kept(term: Term) -> Array:
        over = term.loss - plan.ceiling
        return term.repeats * xp.where(over > 0, xp.exp(term.log_mass - xp.abs(over)), 0.0).sum(-1)

    def log_moment(s: Array) -> Array:
        # No use counts below 1, so that leaving out the one that was cut raises nothing.
        each = cut.add_up(
            lambda x: x.repeats * xp.maximum(xp.logsumexp(x.log_mass - s * x.loss, axis=-1), 0.0)
        )
        return each + cut.variance * s * (s - 1) / 2

    s, moved = 1 + xp.divide(_FALLS, sizes(losses)[0]), losses.add_up(kept)
    logs = map_rows(log_moment, s) - xp.log(s) + s * (epsilons[:, None] - plan.ceiling)
    undone = xp.fmin(xp.exp(logs.min(1)), xp.exp(epsilons - plan.ceiling) * cut.distance())
    return xp.where(moved > 0, moved * undone, 0.0)
