"""Choose where to sample the transform in `spectrum`, by Chernoff bounds.

Nothing here bears on validity. Each choice moves continuously with the losses, so that the
accountant's small excess does too, and finite differences agree with its gradients.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from r2dpjax.accounting.distributions.losses import Losses, Term, Tilted
from r2dpjax.accounting.distributions.spectrum import Contour, last_index
from r2dpjax.numerics.roots import find_root
from r2dpjax.pairs.renyi import epsilon_at_order, log_delta_at_order
from r2dpjax.pairs.rounding import SMALLEST
from r2dpjax.runtime.arrays import (
    fori_loop,
    map_rows,
    xp,
)
from r2dpjax.runtime.types import Numeric

_LOG_WRAP_AROUND = -23.0
"""The wrap-around is kept to this log-share of the Chernoff bound on δ."""

_OTHER_TILTS = np.concatenate([[1e-9, 0.04, 0.4, 0.7, 0.85], 1 + np.geomspace(0.05, 20, 9)])
"""The multiples of the tilt at which the wrap-around is bounded."""

_LAST_DEVIATIONS = 4.7
"""The last frequency lies this many standard deviations out in the Gaussian factor."""

_SPACING_SHARE = 0.4
"""The Gaussian loss spans this share of a table's spacing, which smooths the table's corners."""

_WIDEST_SPACING = 0.05
"""A spacing counts up to this share of ε. More smoothing would cost more than the corners do."""

_HEADROOM = 1.1
"""Losses are cut this far above ε, out of reach of the Gaussian loss."""

_VISIBLE_SMOOTHING = 1e-3
"""An added Gaussian loss whose deviation is under this share of ε hardly raises it."""

_ESTIMATE_EXCESS = 8.0
"""The Chernoff bound on ε is seldom too high by more than this over the tilt."""

_EXTRA_TILT = 1.5
"""The tilt is that of a δ this much smaller, in logarithms. For a δ near 1 the Chernoff bound's
own is near 0, which would need a very long period."""

_STEEPEST = 1e11
"""The largest tilt, in units of the losses' size. A steeper one would only resolve rounding."""

_ROUGH_TILTS = np.geomspace(1e-3, 1e4, 36)  # in units of the losses' size
_LEAST_SIZE = 1e-100
_BISECTIONS = 24


class CutContour(NamedTuple):
    """A contour, for the losses after `Losses.cut_at` the ceiling."""

    ceiling: Array
    contour: Contour


class _Estimate(NamedTuple):
    ceiling: Array
    tilt: Array
    epsilon: Array


def needs_another_plan(losses: Losses, plan: CutContour, estimate: Array, epsilon: Array) -> Array:
    """Say whether the ``epsilon`` that a plan gave is too far below its estimate to be tight.

    Rare large losses can put Chernoff's bound, or the ceiling, far above ε. The wrap-around or the
    smoothing of the contour then decides the answer, which is a better estimate in turn.
    """
    wrapped = (estimate - epsilon) * plan.contour.tilt > _ESTIMATE_EXCESS
    blurred = xp.sqrt(plan.contour.added_variance) > _VISIBLE_SMOOTHING * epsilon
    return wrapped | (blurred & (_HEADROOM * epsilon + sizes(losses)[0] < plan.ceiling / 2))


def sizes(losses: Losses) -> tuple[Array, Array]:
    """Return how far below 0 the sum is at all likely to fall, and how large it can be."""

    def of_term(term: Term) -> tuple[Array, ...]:
        loss = xp.where(term.log_mass > -xp.inf, term.loss, 0.0)
        each = xp.vecdot(xp.exp(term.log_mass), loss**2), -loss.min(-1), loss.max(-1)
        return tuple(term.repeats * x for x in each)

    square, lowest, highest = losses.add_up(of_term)
    fall = xp.minimum(4 * xp.sqrt(square), lowest) + 4 * xp.sqrt(losses.variance)
    # Any privacy loss is below -x with a probability of at most e^-x.
    fall = xp.clip(fall, _LEAST_SIZE, 12.0)
    return fall, highest + fall


def _best_tilt(losses: Losses, residual: Callable[[Array, Tilted], Array], guess: Array) -> Array:
    steepest = xp.log(_STEEPEST / sizes(losses)[1])

    def of_log(log_tilt: Array) -> Array:
        value = residual(xp.exp(log_tilt), losses.tilted(xp.exp(log_tilt)))
        return xp.where((value < 0) & (log_tilt > steepest), 0.0, value)

    log_tilt = find_root(of_log, xp.log(guess), -60.0, steepest + 5, 1e-6)
    return xp.exp(xp.minimum(log_tilt, steepest))


def _renyi(losses: Losses, tilt: Array) -> Array:
    tilted = losses.tilted(tilt)
    return tilted.mean - tilted.divergence / tilt


def renyi_at(losses: Losses, tilts: Array) -> Array:
    """Return log E[e^(tilt · S); S finite]/tilt at each of some positive tilts."""
    return map_rows(functools.partial(_renyi, losses), tilts, at_once=True)


def chernoff_epsilon(losses: Losses, delta: Numeric) -> Array:
    """Return a rough ε past which the finite losses add less than ``delta`` to δ."""
    tilts = xp.divide(_ROUGH_TILTS, sizes(losses)[0])
    found = epsilon_at_order(tilts, renyi_at(losses, tilts), xp.log(delta)).min()
    return xp.clip(found, _LEAST_SIZE, xp.maximum(losses.largest(), _LEAST_SIZE))


def wrap_around(losses: Losses, contour: Contour, epsilons: Array) -> Array:
    """Bound what sampling the transform adds to δ at each ε: a geometric series on either side."""
    tilts = contour.tilt * _OTHER_TILTS
    log_bounds = log_delta_at_order(tilts, renyi_at(losses, tilts), epsilons[:, None])
    falls = contour.period * xp.abs(tilts - contour.tilt)
    sums = xp.exp(log_bounds - falls) / -xp.expm1(-falls)
    return sums[:, _OTHER_TILTS < 1].min(1) + sums[:, _OTHER_TILTS > 1].min(1)


def _contour(losses: Losses, tilt: Array, epsilon: Array, doubt: Numeric, single: Array) -> Contour:
    """Return the shortest period with little wrap-around, and the smoothing that it needs.

    δ will be read up to ``doubt`` below ``epsilon``, where no one loss above ``single`` matters.
    """
    tilts = tilt * np.append(_OTHER_TILTS, 1.0)
    bounds = log_delta_at_order(tilts, renyi_at(losses, tilts), epsilon)
    # The wrap-around from either side is at most the Chernoff bound at another tilt on that side,
    # times e^(-period · |the difference of the tilts|).
    reach = (xp.maximum(bounds[:-1] - bounds[-1], 0.0) - _LOG_WRAP_AROUND) / abs(tilts[:-1] - tilt)
    period = xp.maximum(reach[_OTHER_TILTS < 1].min(), reach[_OTHER_TILTS > 1].min() + doubt)

    # Where one loss alone decides δ, the corners of its table would show in the derivatives.
    spacing = xp.zeros(())
    for term in losses.terms:
        nearness = xp.where(term.loss > single, (single / term.loss) ** 2, term.loss > 0)
        spacing = xp.maximum(spacing, (term.spacing * nearness).max())
    least = _LAST_DEVIATIONS * period / (2 * math.pi * last_index(losses))
    spacing = xp.minimum(spacing, xp.minimum(1 / tilt, _WIDEST_SPACING * epsilon))
    deviation = xp.maximum(least, _SPACING_SHARE * spacing)
    return Contour(tilt, period, xp.maximum(deviation**2 - losses.variance, 0.0))


def _past(epsilon: Array, tilt: Array, tilted: Tilted) -> Array:
    """Return a number that is 0 at the tilt which centres the sum just past ``epsilon``."""
    return xp.arcsinh((1 + tilt) * (tilted.mean - 2 * _EXTRA_TILT / tilt - epsilon))


def plan_for_delta(losses: Losses, epsilon: Array) -> CutContour:
    """Plan to find δ at ``epsilon``.

    A loss that takes the sum past ε whatever the others are can be cut at no cost. Without the
    cut, the rare large losses of a subsampled step would take over the tilted distribution.
    """
    fall = sizes(losses)[0]
    ceiling = _HEADROOM * epsilon + fall
    losses = losses.cut_at(ceiling)

    tilt = _best_tilt(losses, functools.partial(_past, epsilon), 16 / fall)
    return CutContour(ceiling, _contour(losses, tilt, epsilon, 0.0, epsilon))


def plan_for_epsilon(losses: Losses, delta: Array, known: Array) -> tuple[CutContour, Array]:
    """Plan to find ε at ``delta``, and return also an estimate of it from above.

    The estimate is Chernoff's bound, or an ε that is ``known`` to hold already, which may be inf.
    """
    fall, largest = sizes(losses)
    spare, is_first = delta - losses.infinite(), known == xp.inf
    known = xp.where(is_first, 0.0, known)

    def bisect(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = xp.sqrt(ends[0]) * xp.sqrt(ends[1])
        moved = losses.add_up(
            lambda x: x.repeats * xp.vecdot(xp.exp(x.log_mass), xp.clip(x.loss - middle, 0.0, 1.0))
        )
        fits = moved < spare / 2
        return xp.where(fits, ends[0], middle), xp.where(fits, middle, ends[1])

    def improve(_: int, last: _Estimate) -> _Estimate:
        ceiling = _HEADROOM * xp.where(is_first, xp.maximum(last.epsilon, lowest), known) + fall
        cut = losses.cut_at(ceiling)
        log_delta = xp.log(delta - cut.infinite())

        def residual(tilt: Array, tilted: Tilted) -> Array:
            reached = xp.maximum(tilted.divergence + xp.log1p(tilt), SMALLEST)
            at_delta = xp.log(reached / (_EXTRA_TILT - log_delta))
            return xp.where(is_first, at_delta, xp.maximum(at_delta, _past(known, tilt, tilted)))

        tilt = _best_tilt(cut, residual, last.tilt)
        chernoff = xp.maximum(epsilon_at_order(tilt, _renyi(cut, tilt), log_delta), 0.0)
        return _Estimate(ceiling, tilt, xp.where(is_first, chernoff, xp.fmin(chernoff, known)))

    # The first ceiling is as low as half of δ can pay for, and gives an estimate for the second.
    lowest = fori_loop(0, _BISECTIONS, bisect, (fall / 1000, largest))[1]
    start = _Estimate(lowest, 16 / (fall + lowest), lowest)
    ceiling, tilt, epsilon = fori_loop(0, 2, improve, start)
    doubt, single = xp.minimum(epsilon, _ESTIMATE_EXCESS / tilt), xp.minimum(epsilon, lowest)
    contour = _contour(losses.cut_at(ceiling), tilt, epsilon, doubt, single)
    return CutContour(ceiling, contour), epsilon
