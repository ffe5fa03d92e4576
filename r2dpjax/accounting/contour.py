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
from r2dpjax.accounting.spectrum import LAST_INDEX, Contour
from r2dpjax.numerics.roots import find_root
from r2dpjax.pairs.renyi import epsilon_at_order, log_delta_at_order

_LOG_WRAP_AROUND = -23.0
"""The wrap-around is kept to this log-share of the Chernoff bound on δ."""

_OTHER_TILTS = np.concatenate([[1e-9, 0.04, 0.4, 0.7, 0.85], 1 + np.geomspace(0.05, 20, 9)])
"""The multiples of the tilt at which the wrap-around is bounded."""

_LAST_DEVIATIONS = 4.7
"""The last frequency lies this many standard deviations out in the Gaussian factor."""

_SPACING_SHARE = 0.5
"""The Gaussian loss spans this share of a table's spacing, which smooths the table's corners."""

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
        largest = jnp.where(term.log_mass > -jnp.inf, jnp.abs(term.loss), 0.0).max()
        return term.count * jnp.stack([jnp.exp(term.log_mass) @ term.loss**2, largest])

    square, largest = losses.add_up(of_term)
    # Any privacy loss is below -x with a probability of at most e^-x.
    fall = jnp.clip(4 * jnp.sqrt(square + losses.variance), _LEAST_SIZE, 12.0)
    return fall, largest + fall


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


def _contour(losses: Losses, tilt: Array, epsilon: Array) -> Contour:
    """Return the shortest period with little wrap-around, and the smoothing that it needs."""
    tilts = tilt * np.append(_OTHER_TILTS, 1.0)
    bounds = jax.vmap(lambda t: log_delta_at_order(t, _renyi(losses, t), epsilon))(tilts)
    reach = (jnp.maximum(bounds[:-1] - bounds[-1], 0.0) - _LOG_WRAP_AROUND) / abs(tilts[:-1] - tilt)
    period = jnp.maximum(reach[_OTHER_TILTS < 1].min(), reach[_OTHER_TILTS > 1].min())

    deviation = _LAST_DEVIATIONS * period / (2 * math.pi * LAST_INDEX)
    for term in losses.terms:  # where one loss alone can reach ε, δ has that table's corners
        nearness = jnp.where(term.loss > epsilon, (epsilon / term.loss) ** 2, term.loss > 0)
        deviation = jnp.maximum(deviation, _SPACING_SHARE * (term.spacing * nearness).max())
    return Contour(tilt, period, jnp.maximum(deviation**2 - losses.variance, 0.0))


def plan_for_delta(losses: Losses, epsilon: Array) -> Plan:
    """Plan to find δ at ``epsilon``.

    A loss that takes the sum past ε whatever the others are can be cut at no cost. Without the
    cut, the rare large losses of a subsampled step would take over the tilted distribution.
    """
    fall = _sizes(losses)[0]
    losses = losses.cut_at(epsilon + fall)

    def residual(tilt: Array, tilted: Tilted) -> Array:
        return jnp.arcsinh((1 + tilt) * (tilted.mean - jnp.log1p(1 / tilt) - epsilon))

    tilt = _best_tilt(losses, residual, 16 / fall)
    return Plan(epsilon + fall, _contour(losses, tilt, epsilon))


def plan_for_epsilon(losses: Losses, delta: Array) -> tuple[Plan, Array]:
    """Plan to find ε at ``delta``, and return also an estimate of it from above."""
    fall, largest = _sizes(losses)
    spare = delta - losses.infinite()

    def bisect(_: int, ends: Array) -> Array:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        moved = losses.add_up(
            lambda x: x.count * jnp.exp(x.log_mass) @ jnp.clip(x.loss - middle, 0.0, 1.0)
        )
        return ends.at[(moved < spare / 2).astype(int)].set(middle)

    def improve(_: int, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ceiling = jnp.maximum(last[2], lowest) + fall
        cut = losses.cut_at(ceiling)
        log_delta = jnp.log(delta - cut.infinite())

        def residual(tilt: Array, tilted: Tilted) -> Array:
            return jnp.log(jnp.maximum(tilted.divergence + jnp.log1p(tilt), 1e-300) / -log_delta)

        tilt = _best_tilt(cut, residual, last[1])
        return ceiling, tilt, jnp.maximum(epsilon_at_order(tilt, _renyi(cut, tilt), log_delta), 0.0)

    # The first ceiling is as low as half of δ can pay for, and gives an estimate for the second.
    lowest = jax.lax.fori_loop(0, _BISECTIONS, bisect, jnp.stack([fall / 1000, largest]))[1]
    ceiling, tilt, epsilon = jax.lax.fori_loop(
        0, 2, improve, (lowest, 16 / (fall + lowest), lowest)
    )
    return Plan(ceiling, _contour(losses.cut_at(ceiling), tilt, epsilon)), epsilon
