"""Choose where to sample the transform in `spectrum`, by Chernoff bounds.

Nothing here bears on validity. Each choice moves continuously with the losses, so that the
accountant's small excess does too, and finite differences agree with its gradients.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.accounting.losses import Losses, Term, Tilted
from r2dpjax.accounting.spectrum import Contour, last_index
from r2dpjax.numerics.roots import find_root
from r2dpjax.pairs.renyi import epsilon_at_order, log_delta_at_order
from r2dpjax.pairs.rounding import SMALLEST
from r2dpjax.runtime.types import Numeric

_LOG_WRAP_AROUND = -23.0
"""The wrap-around is kept to this log-share of the Chernoff bound on δ."""

_OTHER_TILTS = np.concatenate([[1e-9, 0.04, 0.4, 0.7, 0.85], 1 + np.geomspace(0.05, 20, 9)])
"""The multiples of the tilt at which the wrap-around is bounded."""

_LAST_DEVIATIONS = 4.7
"""The last frequency lies this many standard deviations out in the Gaussian factor."""

_SPACING_SHARE = 0.4
"""The Gaussian loss spans this share of a table's spacing, which smooths the table's corners."""

_HEADROOM = 1.1
"""Losses are cut this far above ε, out of reach of the Gaussian loss."""

_ESTIMATE_EXCESS = 8.0
"""The Chernoff bound on ε is seldom too high by more than this over the tilt."""

_EXTRA_TILT = 1.5
"""The tilt is that of a δ this much smaller, in logarithms. For a δ near 1 the Chernoff bound's
own is near 0, which would need a very long period."""

_STEEPEST = 1e11
"""The largest tilt, in units of the losses' size. A steeper one would only resolve rounding."""

_LEAST_SIZE = 1e-100
_BISECTIONS = 24


class Plan(NamedTuple):
    """A contour, for the losses after `Losses.cut_at` the ceiling."""

    ceiling: Array
    contour: Contour


def _sizes(losses: Losses) -> tuple[Array, Array]:
    """Return how far below 0 the sum is at all likely to fall, and how large it can be."""

    def of_term(term: Term) -> Array:
        loss = jnp.where(term.log_mass > -jnp.inf, term.loss, 0.0)
        return term.repeats * jnp.stack([jnp.exp(term.log_mass) @ loss**2, -loss.min(), loss.max()])

    square, lowest, highest = losses.add_up(of_term)
    fall = jnp.minimum(4 * jnp.sqrt(square), lowest) + 4 * jnp.sqrt(losses.variance)
    # Any privacy loss is below -x with a probability of at most e^-x.
    fall = jnp.clip(fall, _LEAST_SIZE, 12.0)
    return fall, highest + fall


def _best_tilt(losses: Losses, residual: Callable[[Array, Tilted], Array], guess: Array) -> Array:
    steepest = jnp.log(_STEEPEST / _sizes(losses)[1])

    def of_log(log_tilt: Array) -> Array:
        value = residual(jnp.exp(log_tilt), losses.tilted(jnp.exp(log_tilt)))
        return jnp.where((value < 0) & (log_tilt > steepest), 0.0, value)

    log_tilt = find_root(of_log, jnp.log(guess), -60.0, steepest + 5, 1e-6)
    return jnp.exp(jnp.minimum(log_tilt, steepest))


def _renyi(losses: Losses, tilt: Array) -> Array:
    tilted = losses.tilted(tilt)
    return tilted.mean - tilted.divergence / tilt


def _contour(losses: Losses, tilt: Array, epsilon: Array, doubt: Numeric, single: Array) -> Contour:
    """Return the shortest period with little wrap-around, and the smoothing that it needs.

    δ will be read up to ``doubt`` below ``epsilon``, where no one loss above ``single`` matters.
    """
    tilts = tilt * np.append(_OTHER_TILTS, 1.0)
    bounds = jax.vmap(lambda t: log_delta_at_order(t, _renyi(losses, t), epsilon))(tilts)
    reach = (jnp.maximum(bounds[:-1] - bounds[-1], 0.0) - _LOG_WRAP_AROUND) / abs(tilts[:-1] - tilt)
    period = jnp.maximum(reach[_OTHER_TILTS < 1].min(), reach[_OTHER_TILTS > 1].min() + doubt)

    # Where one loss alone decides δ, the corners of its table would show in the derivatives.
    spacing = jnp.zeros(())
    for term in losses.terms:
        nearness = jnp.where(term.loss > single, (single / term.loss) ** 2, term.loss > 0)
        spacing = jnp.maximum(spacing, (term.spacing * nearness).max())
    least = _LAST_DEVIATIONS * period / (2 * math.pi * last_index(losses))
    deviation = jnp.maximum(least, _SPACING_SHARE * jnp.minimum(spacing, 1 / tilt))
    return Contour(tilt, period, jnp.maximum(deviation**2 - losses.variance, 0.0))


def plan_for_delta(losses: Losses, epsilon: Array) -> Plan:
    """Plan to find δ at ``epsilon``.

    A loss that takes the sum past ε whatever the others are can be cut at no cost. Without the
    cut, the rare large losses of a subsampled step would take over the tilted distribution.
    """
    fall = _sizes(losses)[0]
    ceiling = _HEADROOM * epsilon + fall
    losses = losses.cut_at(ceiling)

    def residual(tilt: Array, tilted: Tilted) -> Array:
        return jnp.arcsinh((1 + tilt) * (tilted.mean - 2 * _EXTRA_TILT / tilt - epsilon))

    tilt = _best_tilt(losses, residual, 16 / fall)
    return Plan(ceiling, _contour(losses, tilt, epsilon, 0.0, epsilon))


def plan_for_epsilon(losses: Losses, delta: Array) -> tuple[Plan, Array]:
    """Plan to find ε at ``delta``, and return also an estimate of it from above."""
    fall, largest = _sizes(losses)
    spare = delta - losses.infinite()

    def bisect(_: int, ends: Array) -> Array:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        moved = losses.add_up(
            lambda x: x.repeats * jnp.exp(x.log_mass) @ jnp.clip(x.loss - middle, 0.0, 1.0)
        )
        return ends.at[(moved < spare / 2).astype(int)].set(middle)

    def improve(_: int, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ceiling = _HEADROOM * jnp.maximum(last[2], lowest) + fall
        cut = losses.cut_at(ceiling)
        log_delta = jnp.log(delta - cut.infinite())

        def residual(tilt: Array, tilted: Tilted) -> Array:
            reached = jnp.maximum(tilted.divergence + jnp.log1p(tilt), SMALLEST)
            return jnp.log(reached / (_EXTRA_TILT - log_delta))

        tilt = _best_tilt(cut, residual, last[1])
        return ceiling, tilt, jnp.maximum(epsilon_at_order(tilt, _renyi(cut, tilt), log_delta), 0.0)

    # The first ceiling is as low as half of δ can pay for, and gives an estimate for the second.
    lowest = jax.lax.fori_loop(0, _BISECTIONS, bisect, jnp.stack([fall / 1000, largest]))[1]
    ceiling, tilt, epsilon = jax.lax.fori_loop(
        0, 2, improve, (lowest, 16 / (fall + lowest), lowest)
    )
    doubt, single = jnp.minimum(epsilon, _ESTIMATE_EXCESS / tilt), jnp.minimum(epsilon, lowest)
    return Plan(ceiling, _contour(losses.cut_at(ceiling), tilt, epsilon, doubt, single)), epsilon
