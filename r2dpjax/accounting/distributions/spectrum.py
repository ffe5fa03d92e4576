"""The δ of a sum of independent privacy losses, from its Fourier transform.

With S the sum, δ(ε) = E[max(0, 1 - e^(ε - S))] is the inverse Laplace transform of
E[e^(sS)] / (s · (s + 1)), along the line s = tilt + iω. The transform of a sum is a product, and
each loss's own is a sum over its table, so no common grid is needed. Every shortcut adds to δ:

- Sampling ω at steps of 2π/period adds δ(ε + n · period) · e^(n · period · tilt), for each whole
  n other than 0. This is the wrap-around, and each of its terms is positive.
- A Gaussian mechanism is composed in, too weak to matter, which makes the transform fall fast.
  A bound on the frequencies that are left out is added.
- So is a bound on the rounding of each transform, which its power multiplies by the count.
"""

import math
from typing import NamedTuple

from jax import Array
from jaxtyping import Complex

from r2dpjax.accounting.distributions.losses import CoarseLosses, FineLosses, Losses, Term
from r2dpjax.pairs.rounding import FEW_ULPS
from r2dpjax.runtime.arrays import (
    as_complex,
    iterates,
    stop_gradient,
    xp,
)

_COARSE_SIDE, _SIDE, _FINE_SIDE, _FINEST_SIDE = 48, 64, 256, 1280
"""The number of frequencies is the square of one of these."""

_FEW_OUTPUTS, _FEWEST_OUTPUTS = 64, 5
"""The sum of losses with so few values has a δ with corners, which take more frequencies to
resolve. Their transforms cost little."""

_MANY_LOSSES = 64

_SUM_ROUNDING = 1.2e-16
"""Each term of a sum can add this much to its error, relative to the sum of the sizes."""


class Contour(NamedTuple):
    """Where the transform is sampled. Any choice is valid, and a good one is tight."""

    tilt: Array
    period: Array
    added_variance: Array  # of the Gaussian loss that is composed in


class Spectrum(NamedTuple):
    """The integrand of δ, less the factor e^(log_scale - s · (ε - centre))."""

    contour: Contour
    terms: Complex[Array, "side side"]  # at the frequencies of `_indices`
    log_scale: Array
    centre: Array
    error: Array  # bounds the error of the terms' sum
    phase_error: Array  # and its growth with the distance from ε to the centre


def _side(losses: Losses) -> int:
    outputs = sum(term.loss.size for term in losses.terms)
    if isinstance(losses, CoarseLosses):
        return _COARSE_SIDE
    if isinstance(losses, FineLosses) and sum(x.repeats.size for x in losses.terms) > _MANY_LOSSES:
        return _FINE_SIDE // 2
    if isinstance(losses, FineLosses):
        return _FINEST_SIDE if outputs <= _FEWEST_OUTPUTS else _FINE_SIDE
    return _FINE_SIDE if outputs <= _FEW_OUTPUTS else _SIDE


def _indices(side: int) -> tuple[Array, Array]:
    """Return a column and a row whose sums are the frequencies, in steps, from -side/2 on."""
    return side * xp.arange(side, dtype=float)[:, None], xp.arange(side, dtype=float) - side // 2


def last_index(losses: Losses) -> int:
    """Return how many steps the highest frequency is."""
    side = _side(losses)
    return side * side - side // 2 - 1


def _turns(angle: Array, count: int) -> Array:
    """Return e^(ij · angle) - 1 for j below ``count``, with relative accuracy at small angles."""
    first = as_complex(-2 * xp.sin(angle / 2) ** 2, xp.sin(angle))
    return iterates(lambda last: last + first + last * first, xp.zeros_like(first), count)


def _transform_less_one(mass: Array, angle: Array, side: int) -> Array:
    """Return Σ mass · (e^(ij · angle) - 1) at every j of `_indices`, by one matrix product."""
    half = side // 2
    rows, columns = _turns(side * angle, side), _turns(angle, half + 1)
    # (1 + u)(1 + v) - 1 = uv + u + v. A negative offset has the conjugate v, so it needs no
    # products of its own.
    one = xp.ones_like(mass)[None]
    left = xp.concatenate([rows.real, rows.imag, one])
    right = xp.concatenate([columns.real, columns.imag, one]) * mass
    sums = xp.moveaxis(left, 0, -2) @ xp.moveaxis(right, 0, -1)
    with_u, alone = as_complex(sums[..., :side, :], sums[..., side:-1, :]), sums[..., -1:, :]
    real = with_u[..., : half + 1] + alone[..., : half + 1] + with_u[..., -1:]
    imaginary = 1j * (with_u[..., half + 1 : -1] + alone[..., half + 1 : -1])
    return xp.concatenate([(real - imaginary)[..., :0:-1], (real + imaginary)[..., :-1]], axis=-1)


class _LogTransform(NamedTuple):
    """What the uses of one loss add to the logarithm of the transform."""

    log_scale: Array
    centre: Array
    log_size: Array
    phase: Array
    log_error: Array  # the log of 1 + a bound on the relative error


def _log_transform(term: Term, contour: Contour, side: int) -> _LogTransform:
    """Tilt each loss, centre it on its mean, and raise its transform to its count."""
    step = 2 * math.pi / contour.period
    centre = stop_gradient(term.tilted(contour.tilt).mean)
    loss = term.loss - centre[..., None]
    logs = term.log_mass + contour.tilt * loss
    size = xp.where(logs > -xp.inf, xp.abs(term.log_mass) + contour.tilt * xp.abs(loss), 0.0)
    logs = logs + stop_gradient(FEW_ULPS * (1 + size))
    # The masses add up to a little under 1, and the transform puts the rest at the centre.
    rounding = _SUM_ROUNDING * (loss.shape[-1] + 1000)
    level = xp.logsumexp(logs, axis=-1) + rounding
    mass = xp.exp(logs - level[..., None])
    change = _transform_less_one(mass, step * loss, side)

    # Each of its terms is at most a few times ω · |loss|, and so is that term's rounding error.
    frequency = step * xp.abs(xp.add(*_indices(side)))
    error = stop_gradient(4 * rounding * frequency * xp.vecdot(mass, xp.abs(loss))[..., None, None])
    near = xp.abs(stop_gradient(change)) < 0.5
    small, large = xp.where(near, change, 0.0), xp.where(near, 1.0, 1 + change)
    squares = small.real * (2 + small.real) + small.imag**2, large.real**2 + large.imag**2 + 1e-200
    log_size = xp.where(near, xp.log1p(squares[0]), xp.log(squares[1])) / 2
    log_error = xp.log1p(error * xp.exp(-stop_gradient(log_size)))
    phase = xp.arctan2(change.imag, xp.where(change == -1, 1.0, 1 + change.real))
    centre = centre + FEW_ULPS * xp.abs(centre)
    sampled = (term.repeats[..., None, None] * x for x in (log_size, phase, log_error))
    return _LogTransform(term.repeats * level, term.repeats * centre, *sampled)


def spectrum(losses: Losses, contour: Contour) -> Spectrum:
    """Sample the integrand of δ for the finite part of the losses."""
    side = _side(losses)
    total = losses.add_up(lambda term: _log_transform(term, contour, side))
    index = xp.add(*_indices(side))
    tilt, step = contour.tilt, 2 * math.pi / contour.period
    frequency, variance = step * index, losses.variance + contour.added_variance
    shift = variance * (tilt + 0.5) * (1 + FEW_ULPS)
    log_scale = total.log_scale - variance * tilt**2 / 2 * (1 - FEW_ULPS)

    s = as_complex(xp.broadcast_to(tilt, frequency.shape), frequency)
    # A frequency stands for its negative too, unless that is listed itself.
    weight = xp.where(index <= side // 2, 1.0, 2.0) * tilt / s * (tilt + 1) / (s + 1)
    log_size = total.log_size - variance * frequency**2 / 2
    terms = weight * xp.exp(as_complex(log_size, total.phase))
    log_scale = log_scale - (xp.log(contour.period * tilt) + xp.log1p(tilt))

    log_size, log_error, variance = stop_gradient((log_size, total.log_error, variance))
    sizes = xp.abs(weight) * xp.exp(log_size + log_error)
    error = (sizes * (xp.minimum(log_error, 1.0) + _SUM_ROUNDING * (side * side + 1000))).sum()
    phase_error = 4 * FEW_ULPS * (sizes * xp.abs(frequency)).sum()
    # Past the last frequency, no transform is larger than at 0, and the Gaussian factor has a
    # tail like Mills'.
    last = step * last_index(losses)
    largest = 2 * (tilt / last) * ((tilt + 1) / last) * xp.exp(-variance * last**2 / 2)
    error = error + largest * last_index(losses) / (variance * last**2)
    return Spectrum(contour, terms, log_scale, total.centre + shift, error, phase_error)


def log_finite_delta(spectrum: Spectrum, epsilon: Array) -> Array:
    """Bound log E[max(0, 1 - e^(ε - S)); S finite] from above, at any ε or array of them."""
    distance = epsilon - spectrum.centre
    angle = -2 * math.pi / spectrum.contour.period * distance
    turn = 1j * xp.asarray(angle)[..., None]
    rows, columns = (xp.exp(turn * index.ravel()) for index in _indices(len(spectrum.terms)))
    total = ((rows @ spectrum.terms) * columns).real.sum(-1)
    error = spectrum.error + spectrum.phase_error * stop_gradient(xp.abs(distance))
    exponent = spectrum.log_scale - spectrum.contour.tilt * distance
    size = xp.abs(spectrum.log_scale) + spectrum.contour.tilt * xp.abs(distance)
    return exponent + stop_gradient(FEW_ULPS * size) + xp.log(xp.maximum(total, 0.0) + error)
