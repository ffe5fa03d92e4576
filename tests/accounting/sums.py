"""The ε of many subsampled uses, by an FFT in extended precision that shares nothing with ours.

It estimates the truth, and is no bound. Each loss goes to its three nearest grid points, with
weights that keep its mean and variance, so the grid's error is of third order.
"""

import numpy as np
from scipy import fft, optimize, stats

ERROR = 1e-6
"""Allows for the relative error of `epsilon` itself, whose grid blurs the largest loss."""


def gaussian_outputs(sigma):
    """Return the losses of many narrow outputs, and their probabilities without the record."""
    z, step = np.linspace(-13, 13 + 1 / sigma, 400_001, retstep=True)
    return z / sigma - 0.5 / sigma**2, stats.norm.pdf(z) * step


def laplace_outputs(scale):
    count = 200_000
    x = (np.arange(count) + 0.5) / count
    masses = np.exp(-x / scale) * np.sinh(0.5 / count / scale)
    losses = np.concatenate([[-1], 2 * x - 1, [1]]) / scale
    return losses, np.concatenate([[0.5], masses, [np.exp(-1 / scale) / 2]])


def directions(outputs, probability):
    """Return the losses and their probabilities, for removing a record and for adding one."""
    loss, without = (np.asarray(x, np.longdouble) for x in outputs)
    ratio = 1 - np.longdouble(probability) + probability * np.exp(loss)
    present = without * ratio
    return [(np.log(ratio), present / present.sum()), (-np.log(ratio), without / without.sum())]


def _directed_delta(loss, mass, count, delta, guess, points):
    mean = mass @ loss
    deviation = np.sqrt(count * (mass @ (loss - mean) ** 2))
    # One loss above this takes the sum past ε, so it may be split between here and infinity.
    ceiling = 1.5 * guess + min(10 * deviation, -count * loss.min()) + 1e-9
    over = np.maximum(loss - ceiling, 0)
    infinite = -np.expm1(count * np.log1p(mass @ np.expm1(-over)))
    loss, mass = loss - over, mass * np.exp(-over)

    reach = abs(guess - count * mean) + min(deviation, ceiling)
    start, step = min(guess, count * mean) - 8 * reach, 24 * reach / points
    # The tilt lifts δ over the FFT's rounding. Any more of it would lift the wrap-around too.
    tilt = 0.8 * max(np.log(1e-11 * count / delta), 0.0) / reach
    place = np.rint(loss / step)
    part, place = loss / step - place, place.astype(int)
    mass = mass * np.exp(tilt * loss)
    grid = np.zeros(points, np.longdouble)
    for offset, weight in [
        (-1, (part - 1) * part / 2),
        (0, 1 - part**2),
        (1, (part + 1) * part / 2),
    ]:
        np.add.at(grid, (place + offset) % points, weight * mass / mass.sum())
    first = int(start / step)
    composed = np.roll(fft.irfft(fft.rfft(grid) ** count), -first)
    sums = (first + np.arange(points)) * step
    composed *= np.exp(count * np.log(mass.sum()) - tilt * sums)
    keep = sums > guess - reach
    sums, composed = sums[keep], composed[keep]
    return lambda epsilon: float(infinite - composed @ np.expm1(np.minimum(epsilon - sums, 0)))


def epsilon(outputs, probability, count, delta, guess):
    """Return the ε at ``delta``, which must lie within 5% of ``guess``."""
    found = _epsilon(outputs, probability, count, delta, guess, 2**18)
    if found * (1 - ERROR) > guess:  # so close a call needs the fine grid, which is slow
        return _epsilon(outputs, probability, count, delta, guess, 2**22)
    return found


def _epsilon(outputs, probability, count, delta, guess, points):
    deltas = [
        _directed_delta(*pair, int(count), delta, guess, points)
        for pair in directions(outputs, probability)
    ]
    excess = lambda x: max(one(x) for one in deltas) - delta  # noqa: E731
    if guess == 0:
        return 0.0 if excess(0.0) <= 0 else np.inf
    return optimize.brentq(excess, 0.95 * guess, 1.05 * guess, xtol=1e-10 * guess)


def few_uses_delta(p, q, uses, epsilon):
    """Return δ in the worse direction for up to three uses, by listing every outcome."""

    def directed(p, q):
        with np.errstate(divide="ignore", invalid="ignore"):
            loss, mass = np.log(p / q)[p > 0], p[p > 0]
        # Outputs with one loss are joined, and sorted so that the last use needs no list.
        loss, place = np.unique(loss.round(13), return_inverse=True)
        mass = np.bincount(place, mass)
        likely = mass > 1e-18
        loss, mass = loss[likely], mass[likely]
        total, chance = np.zeros(1), np.ones(1)
        for _ in range(uses - 1):
            total, chance = np.add.outer(total, loss).ravel(), np.outer(chance, mass).ravel()
        tails = (np.append(x[::-1].cumsum()[::-1], 0) for x in (mass, mass * np.exp(-loss)))
        first = np.searchsorted(loss, epsilon - total)
        return chance @ (next(tails)[first] - np.exp(epsilon - total) * next(tails)[first])

    return max(directed(p, q), directed(q, p))
