"""The costs of noise on cells, by plain sums over its public probabilities."""

import numpy as np
from dp_accounting.pld import privacy_loss_distribution
from scipy.special import logsumexp


def log_masses(noise, reach=None):
    """Return the cells' middles and log-probabilities, and how many cells make a sensitivity."""
    linf = float(getattr(noise.sensitivity, "linf", noise.sensitivity))
    cells = int(linf if noise.is_integer else noise.cells)
    width, centred = linf / cells, int(getattr(noise, "centred", 1))
    if reach is None:
        reach = len(noise.log_weights) + cells + int(45 / noise.decay)
    reach = 2 ** int(np.ceil(np.log2(reach)))  # few shapes, so few compilations
    x = (np.arange(1 - reach, reach) + (1 - centred) / 2) * width
    logs = np.asarray(noise.log_prob(x)) + np.log(width)
    assert abs(logsumexp(logs)) < 1e-11
    return x, logs, cells


def _shifted(logs, cells):
    return ((logs[t:], logs[:-t]) for t in range(1, cells + 1))


def renyi_at(logs, shift, order):
    """Sum in long double, with a term of mean 0 added that makes each one positive."""
    p, t = logs[shift:].astype(np.longdouble), order - 1
    loss = p - logs[:-shift]
    if order == 1:
        return np.exp(p) @ (loss + np.expm1(-loss))
    if (top := (p + t * loss).max()) > 1 or t * loss.max() > 5000:
        return (top + np.log(np.exp(p + t * loss - top).sum())) / t
    return np.log1p(np.exp(p) @ (np.expm1(t * loss) + t * np.expm1(-loss))) / t


def renyi(logs, cells, order):
    return float(max(renyi_at(logs, shift, order) for shift in range(1, cells + 1)))


def delta(logs, cells, epsilon):
    shifts = _shifted(logs, cells)
    return max(np.exp(p) @ -np.expm1(np.minimum(epsilon - (p - q), 0)) for p, q in shifts)


def pure(logs, cells):
    return max(np.abs(p - q).max() for p, q in _shifted(logs, cells))


def composed(logs, shift, uses, delta, step=2e-5):
    """Return dp_accounting's ε for so many uses, at one shift."""
    kept = np.flatnonzero(logs[shift:] > -60)
    p, q = (dict(zip(kept.tolist(), x[kept], strict=True)) for x in (logs[shift:], logs[:-shift]))
    one = privacy_loss_distribution.from_two_probability_mass_functions(
        q, p, value_discretization_interval=step
    )
    return one.self_compose(uses).get_epsilon_for_delta(delta)
