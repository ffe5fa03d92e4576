"""Expectations of the privacy loss of R²DP noise, by quadrature that reports its own error.

An output at distance a from its true answer lies at distance Δ + a or Δ - a from the
neighbouring answer. These are the two *sides*. With g the log-density, the loss is
g(a) - g(Δ ± a), and both Rényi divergence and δ are integrals over a of

    exp(g(a) + tilt · loss) · weight(loss),    summed over the sides,

with a weight that is positive and increasing, so nothing cancels. `choose_panels` is adaptive
Gauss-Lobatto quadrature in log a, and `integrate` is the differentiable sum over its panels. Error
that splitting could not remove is added to the result.

Comparing two rules cannot reveal a peak that both miss, so a panel is trusted only when an
envelope of its integrand agrees. The envelope rests on monotonicity. g falls with a, and so does
the loss on the near side. On the far side the loss falls for Laplace mixtures, whose g is convex
in a, and loss/(2a + Δ) falls for Gaussian mixtures, whose g is convex in a².
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import logsumexp

from r2dpjax.numerics.quadrature import gauss_legendre, leading
from r2dpjax.numerics.roots import implicit
from r2dpjax.pairs.mixtures.shifted import LOWEST, ShiftPair
from r2dpjax.pairs.rounding import LOGARITHM_ROUNDING
from r2dpjax.runtime.derivatives import zero_with_derivatives_of
from r2dpjax.runtime.tracing import frozen
from r2dpjax.runtime.types import Numeric

ALLOWANCE = 1e-10
"""The relative amount by which callers raise a result: ten times the error that is accepted."""

_NODES = 10
_UNSEEN = 1e300  # the log-error of a panel that has not been evaluated yet


class Integrand(NamedTuple):
    """The function of the loss. ``kink`` is the loss at which the weight leaves 0, if any."""

    tilt: Numeric
    log_weight: Callable[[Array], Array]
    kink: Array | None = None


class Panels(NamedTuple):
    """Intervals of log a along a first axis, and what is known of each."""

    low: Array
    high: Array
    log_value: Array
    log_error: Array
    cut: Array  # where to split it
    cut_side: Array  # each *_side is 1 or 2 if that side's kink is there, and otherwise 0
    low_side: Array
    high_side: Array


@functools.cache
def _rules() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the Gauss and Lobatto nodes of one degree, interlaced, and each rule's weights."""
    legendre = np.polynomial.Legendre.basis(_NODES)
    lobatto = np.concatenate([[-1.0], np.sort(legendre.deriv().roots().real), [1.0]])
    nodes, gauss_weights, lobatto_weights = np.zeros((3, 2 * _NODES + 1))
    nodes[1::2], gauss_weights[1::2] = gauss_legendre(_NODES)
    nodes[::2] = (lobatto + 1) / 2
    lobatto_weights[::2] = 1 / (_NODES * (_NODES + 1) * legendre(lobatto) ** 2)
    return nodes, gauss_weights, lobatto_weights


def _curvature(values: Array) -> Array:
    """Measure the curvature on each interval between nodes, which run along the second axis."""
    steps = leading(np.diff(_rules()[0]), values.ndim - 2)
    change = jnp.abs(jnp.diff(jnp.diff(values, axis=1) / steps, axis=1))
    change = jnp.concatenate([change[:, :1], change, change[:, -1:]], axis=1)
    return 3 * steps * jnp.maximum(change[:, :-1], change[:, 1:])


def _interval_bound(values: Array, bend: Array) -> Array:
    """Bound a smooth function on each interval between nodes."""
    higher = jnp.maximum(values[:, :-1], values[:, 1:])
    return higher + jnp.fmax(bend - jnp.abs(jnp.diff(values, axis=1)), 0.0)


def _envelope(pair: ShiftPair, f: Integrand, y: Array, g: Array, loss: Array) -> Array:
    """Return the log of an upper estimate of each panel's integral."""
    steps = jnp.diff(y, axis=0)
    most = loss[:, :-1]
    height = g[:-1] + f.tilt * most
    if not pair.log_convex:
        reach = jnp.exp(y) + pair.shift / 2
        most = jnp.stack([most[0] * reach[1:] / reach[:-1], most[1]])
        close, bend = steps < 1, _curvature(loss)
        most = jnp.where(close, jnp.fmin(most, _interval_bound(loss, bend)), most)
        height = g[:-1] + f.tilt * most
        peak = _interval_bound(g + f.tilt * loss, _curvature(g[None]) + f.tilt * bend)
        height = jnp.where(close, jnp.fmin(height, peak), height)
    log_width = y[1:] + jnp.log(-jnp.expm1(-steps))
    return logsumexp(height + f.log_weight(most) + log_width, axis=(0, 1))


def _hidden_turn(kink: Array, y: Array, g: Array, loss: Array) -> Array:
    """Return the log of the error if the loss crosses the kink and turns back between two nodes.

    Both rules would miss that alike. A parabola through each three nodes locates the turn, and
    is taken to be off by up to a quarter of their spread.
    """
    nodes = leading(_rules()[0], y.ndim - 1)
    left, right = nodes[1:-1] - nodes[:-2], nodes[2:] - nodes[1:-1]
    before, middle, after = loss[:, :-2], loss[:, 1:-1], loss[:, 2:]
    bend = ((after - middle) / right - (middle - before) / left) / (left + right)
    slope = (after - middle) / right - bend * right
    turn = -slope / (2 * bend)
    low, high = (f(before, f(middle, after)) for f in (jnp.minimum, jnp.maximum))
    past = jnp.sign(bend) * (kink - middle - slope * turn / 2) + (high - low) / 4
    unseen = jnp.where(bend > 0, high > kink, low < kink)
    matters = (turn > -left) & (turn < right) & (past > 0) & unseen
    log_mass = (g + y)[1:-1] + jnp.log(y[2:] - y[:-2])
    return logsumexp(jnp.where(matters, log_mass + jnp.log(past), -jnp.inf), axis=(0, 1))


def _evaluate_panels(
    pair: ShiftPair, cap: Array, f: Integrand, low: Array, high: Array
) -> tuple[Array, ...]:
    """Return `Panels`' log_value, log_error, cut and cut_side for the given intervals."""
    nodes, gauss, lobatto = (leading(x, low.ndim) for x in _rules())
    y = low + (high - low) * nodes
    g, loss = pair.losses(cap, jnp.exp(y))
    logs = g + y + f.tilt * loss + f.log_weight(loss)
    top = jnp.maximum(logs.max((0, 1)), -_UNSEEN)
    sides = jnp.exp(logs - top)
    values = sides.sum(0)
    # The rules' difference may vanish by chance, but hardly along with its first moment.
    difference = (gauss - lobatto) * values
    error = jnp.hypot(difference.sum(0), (difference * (2 * nodes - 1)).sum(0))
    unit, envelope = top + jnp.log(high - low), _envelope(pair, f, y, g, loss)
    cut, side = (low + high) / 2, jnp.zeros(low.shape)
    if f.kink is not None:
        before, after = loss[:, :-1] - f.kink, loss[:, 1:] - f.kink
        crosses = (before > 0) != (after > 0)
        # XLA may compute a loss twice and round it differently, so a sign is not to be relied on.
        part = jnp.where(crosses, jnp.fmin(jnp.fmax(before / (before - after), 0.0), 1.0), 0.0)
        missed = jnp.diff(nodes, axis=0) * jnp.minimum(part, 1 - part)
        missed *= sides[:, :-1] + sides[:, 1:]
        limit = jnp.where((gauss * values).sum(0) > 0, 1e-3 * error, 0.0)
        worst = (missed == missed.max((0, 1))) & (missed > limit)
        places = jnp.where(worst, y[:-1] + part * jnp.diff(y, axis=0), -jnp.inf).max(1)
        # If the envelope is far above every node, the doubt is not at the kink: halve the panel.
        explained = envelope <= unit + jnp.log(values.max(0)) + 1
        found = worst.any((0, 1)) & (high - low < 8) & explained
        cut = jnp.where(found, places.max(0), cut)
        side = jnp.where(found, 1.0 + (places[1] > places[0]), 0.0)
        # Rounding each loss up has already raised δ. An error below a tenth of that is noise
        # from rounding, which more panels would not remove.
        growth = jnp.where(loss > f.kink, gauss * jnp.exp(g + y - top + f.kink - loss), 0.0)
        paid = LOGARITHM_ROUNDING / 10 * growth
        error = jnp.maximum(error - paid.sum((0, 1)), 0.0) + missed.sum((0, 1))
    log_value, log_error = (unit + jnp.log(x) for x in ((gauss * values).sum(0), error))
    if f.kink is not None and not pair.log_convex:  # otherwise the loss is monotone on each side
        log_error = jnp.logaddexp(log_error, _hidden_turn(f.kink, y, g, loss))
    trusted = envelope <= log_value + 3
    log_error = jnp.where(trusted, log_error, jnp.maximum(envelope, log_error))
    return log_value, log_error, cut, side


def _unresolved(panels: Panels, f: Integrand) -> Array:
    """Say where the error is above its tolerance, which is relative to the quantity sought."""
    total = logsumexp(panels.log_value, axis=0)
    size = jnp.maximum(total + jnp.log(f.tilt), 1.0)  # Rényi divergence is a logarithm
    tolerance = jnp.maximum(total + jnp.log(ALLOWANCE / 10 * size), -800.0)
    return ~(logsumexp(panels.log_error, axis=0) <= tolerance)


def choose_panels(pair: ShiftPair, f: Integrand) -> Panels:
    """Choose panels for the integral. ``f`` must close over no derivatives."""
    pair = frozen(pair)
    shift = pair.shift
    shapes = (jnp.shape(x) for x in (shift, f.tilt, f.log_weight(jnp.ones(()))))
    batch = jnp.broadcast_shapes(pair.batch_shape, *shapes)
    capacity = 40 if pair.log_convex else 64
    cap, centre = pair.largest_loss(), jnp.log(pair.noise_scale())
    marks: list[Numeric] = [centre + offset for offset in (-36, -12, -2, 2, 6)]
    marks += [LOWEST, jnp.log(shift / 2), pair.top_edge(shift * (1 + f.tilt))]
    edges = jnp.sort(jnp.stack([jnp.broadcast_to(x, batch) for x in marks]), axis=0)
    first = len(marks) - 1
    slots = leading(np.arange(capacity), len(batch))
    low, high = (edges[np.minimum(np.arange(capacity) + end, first)] for end in (0, 1))
    zero = jnp.zeros(low.shape)
    unseen = zero + jnp.where(slots < first, _UNSEEN, -jnp.inf)
    start = Panels(low, high, zero - jnp.inf, unseen, (low + high) / 2, zero, zero, zero)

    def split(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        used, table, busy = state
        worst = jnp.argmax(Panels(*table).log_error, axis=0)
        old = Panels(*jnp.take_along_axis(table, worst[None, None], axis=1)[:, 0])
        low, high = jnp.stack([old.low, old.cut]), jnp.stack([old.cut, old.high])
        ends = jnp.stack([old.low_side, old.cut_side]), jnp.stack([old.cut_side, old.high_side])
        new = jnp.stack([low, high, *_evaluate_panels(pair, cap, f, low, high), *ends])
        table = jnp.where(busy & (slots == worst), new[:, :1], table)
        table = jnp.where(busy & (slots == used), new[:, 1:], table)
        failed = jnp.isnan(Panels(*table).log_value).any(0)
        return used + 1, table, _unresolved(Panels(*table), f) & ~failed

    state = (jnp.asarray(first), jnp.stack(start), jnp.ones(batch, bool))
    state = jax.lax.while_loop(lambda s: s[2].any() & (s[0] < capacity), split, state)
    return Panels(*stop_gradient(state[1]))


def panel_sum(pair: ShiftPair, f: Integrand, panels: Panels) -> Array:
    """Return the log of the integral, with any error above the tolerance added."""
    error = jnp.where(_unresolved(panels, f), logsumexp(panels.log_error, axis=0), -jnp.inf)
    loss = pair.remote_loss(panels.high.max(0))
    remote = f.tilt * loss + f.log_weight(loss)
    return jnp.logaddexp(logsumexp(panels.log_value, axis=0), jnp.logaddexp(error, remote))


def integrate(pair: ShiftPair, f: Integrand, panels: Panels) -> Array:
    """Return `panel_sum`, with the derivatives of the integral."""
    value = stop_gradient(panel_sum(pair, f, panels))
    cap = stop_gradient(pair.largest_loss())
    # A negligible panel may lie where derivatives overflow, so it is moved out of harm's way.
    matters = panels.log_value > panels.log_value.max(0) - 50
    ends = jnp.where(matters, jnp.stack(panels[:2]), stop_gradient(jnp.log(pair.noise_scale())))
    if f.kink is not None:
        # Edges that follow the kink make the second derivatives right.
        sides, fixed, kink = jnp.where(matters, jnp.stack(panels[-2:]), 0), ends, f.kink

        def residual(y: Array) -> Array:
            far, near = pair.losses(cap, jnp.exp(y))[1]
            return jnp.where(sides == 0, y - fixed, jnp.where(sides == 1, far, near) - kink)

        ends = implicit(residual, fixed)
    nodes, weights = (leading(x, ends.ndim - 1) for x in gauss_legendre(_NODES))
    width = ends[1] - ends[0]
    y = ends[0] + width * nodes
    g, loss = pair.losses(cap, jnp.exp(y))
    logs = jnp.where(matters, g + y + f.tilt * loss + f.log_weight(loss), -jnp.inf)
    top = stop_gradient(jnp.maximum(logs.max((0, 1, 2)), -_UNSEEN))
    total = (weights * width * jnp.exp(logs - top)).sum((0, 1, 2))
    return value + zero_with_derivatives_of(jnp.log(jnp.where(total > 0, total, 1.0)))
