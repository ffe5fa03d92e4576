"""The formulas for Rényi divergence, and for its conversion to (ε, δ).

They take t = order - 1, which float64 holds better than the order. A pair that looks the same
swapped has the divergence log(1 + t·X)/t, where the *excess* is

    X = E[(e^(tL) - 1)/t · (1 - e^(-order·L))]    over the positive privacy losses L.

Every factor is positive, so this is accurate for a tiny loss and at order 1, where X is the
Kullback-Leibler divergence.
"""

import math

import numpy as np
from jax import Array

from r2dpjax.numerics.special import expm1, horner, log_exprel
from r2dpjax.pairs.rounding import LOGARITHM_ROUNDING, SMALLEST
from r2dpjax.pairs.table import LossTable
from r2dpjax.runtime.arrays import (
    stop_gradient,
    xp,
)
from r2dpjax.runtime.types import Numeric

_EXP_REMAINDER = [1 / math.factorial(n + 2) for n in range(15)]


def log_weight(t: Array, loss: Array) -> Array:
    """Return the log of X's integrand, less t · loss."""
    return xp.log(loss) + log_exprel(-t * loss) + xp.log(-expm1(-(1 + t) * loss))


def from_log_excess(t: Array, log_excess: Array) -> Array:
    """Return the divergence log(1 + t·X)/t from log X."""
    small = log_excess + xp.log(stop_gradient(t)) < -9
    excess = xp.exp(xp.where(small, log_excess, 0.0))
    series = excess * horner((1, -1 / 2, 1 / 3, -1 / 4), t * excess)
    t = xp.where(small, 1.0, t)
    return xp.where(small, series, xp.logaddexp(0.0, log_excess + xp.log(t)) / t)


def log_exp_remainder(x: Array) -> Array:
    """Return log h(x), for h(x) = (e^x - 1 - x)/x²."""
    small = xp.abs(x) < 0.5
    far = xp.where(small, 1.0, x)
    rise = xp.where(far > 0, far, 0.0)
    direct = rise + xp.log(xp.exp(far - rise) - (1 + far) * xp.exp(-rise))
    series = xp.log(horner(_EXP_REMAINDER, xp.where(small, x, 0.0)))
    return xp.where(small, series, direct - 2 * xp.log(xp.abs(far)))


def of_table(t: Array, table: LossTable, log_rest: Numeric = -math.inf) -> Array:
    """Return `Pair.renyi` of any pair from its table, with e^``log_rest`` added to X.

    X = E[(e^(tL) - 1)/t] has terms of both signs. Adding e^-L - 1 to each makes it the positive
    L² · (t · h(tL) + h(-L)), and the mean of what was added follows from the infinite masses.
    """
    table = table.broadcast(np.shape(t))
    counts = (table.log_weight != -xp.inf) & (table.loss != 0)
    loss, log_mass = xp.where(counts, table.loss, 1.0), xp.where(counts, table.log_mass, 0.0)
    up, down = log_exp_remainder(t * loss), log_exp_remainder(-loss)
    top = stop_gradient(xp.maximum(up, down))
    weight = xp.maximum(t * xp.exp(up - top) + xp.exp(down - top), SMALLEST)
    logs = log_mass + 2 * xp.log(xp.abs(loss)) + top + xp.log(weight)
    logs = xp.where(counts, logs, -xp.inf)
    rest = xp.log(xp.maximum(table.infinite_swapped - table.infinite, SMALLEST))
    rest = xp.logaddexp(rest, log_rest)
    logs = xp.concatenate([logs, xp.broadcast_to(rest, logs[:1].shape)])
    return (1 + LOGARITHM_ROUNDING) * from_log_excess(t, xp.logsumexp(logs, axis=0))


def log_delta_at_order(t: Array, rdp: Array, epsilon: Array) -> Array:
    """Return a log δ that follows from Rényi DP of order 1 + t.

    For every loss L, max(0, 1 - e^(ε - L)) <= e^(t(L - ε)) · t^t / (1 + t)^(1 + t). This is the
    expectation of that inequality: Proposition 12 of arXiv 2004.00010, as dp_accounting cites it.
    """
    return t * (rdp - epsilon - xp.log1p(1 / t)) - xp.log1p(t)


def epsilon_at_order(t: Array, rdp: Array, log_delta: Array) -> Array:
    """Invert `log_delta_at_order`."""
    return rdp - xp.log1p(1 / t) - (log_delta + xp.log1p(t)) / t
