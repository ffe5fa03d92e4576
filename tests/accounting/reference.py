"""Divergences of two-point mixtures by brute force, in extended precision.

The panels crowd around every place where something can happen, which is known in closed form
for two rates, and share no code with the product's adaptive rule.
"""

import jax
import numpy as np

import r2dpjax as r2
from tests import oracle

NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)


def stack(trees):
    """Make one batch out of laws or mechanisms of the same structure."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def table_batches():
    """Group the reference table's rows by the structure of their laws, to compile once each."""
    groups = {}
    for row in oracle.table("laws"):
        law = oracle.build(row["law"])
        groups.setdefault(jax.tree.structure(law), []).append((law, row))
    return [
        (stack([law for law, _ in group]), [row for _, row in group]) for group in groups.values()
    ]


def wide_two_points(rng, count):
    """Draw laws that range from typical to the ends that an optimizer drives them to."""
    high = oracle.log_uniform(rng, 1e-2, 2e2, count)
    low = high / oracle.log_uniform(rng, 1.001, 1e3, count)
    p_low = rng.random(count)
    kind = rng.integers(0, 5, count)
    p_low = np.where(kind == 1, oracle.log_uniform(rng, 1e-40, 1e-2, count), p_low)
    p_low = np.where(kind == 2, 1 - oracle.log_uniform(rng, 1e-14, 1e-2, count), p_low)
    low = np.where(kind == 3, high * np.exp(-rng.uniform(10, 100, count)), low)
    high = np.where(kind == 4, low * np.exp(rng.uniform(10, 100, count)), high)
    return r2.TwoPoint(low, high, p_low)


class Pair:
    """Laplace (power 1) or Gaussian (power 2) noise with two rates, and its shift by 1."""

    def __init__(self, power, low, high, p_low):
        self.power, self.rates = power, np.array([low, high], np.longdouble)
        probs = np.array([p_low, 1 - np.longdouble(p_low)], np.longdouble)
        area = 2 if power == 1 else np.sqrt(2 * np.longdouble(np.pi))
        self.heights = np.log(probs * self.rates / area)

    def log_density(self, x):
        return np.logaddexp(
            *(
                h - (u * x) ** self.power / self.power
                for h, u in zip(self.heights, self.rates, strict=True)
            )
        )

    def loss(self, a, side):
        return self.log_density(a) - self.log_density(1 + side * a)

    def edges(self, side, order):
        low, high = self.rates
        fall = (high**self.power - low**self.power) / self.power
        cross = (max(self.heights[1] - self.heights[0], 0) / fall) ** (1 / self.power)
        end = 0.5 if side < 0 else 60 / low + 2 * order
        start = 1e-7 * min(1 / high, 1) / order
        grid = np.exp(np.arange(np.log(start), np.log(end), 0.25))
        places = [cross, side * (cross - 1), order - 1]
        if self.power == 2 and side > 0 and cross > 0:  # the loss has a peak before `cross`
            for share in (0, 1 / order):
                left, right = 0, cross
                for _ in range(5):
                    a = np.linspace(left, right, 101)
                    best = np.argmax(share * self.log_density(a) + (1 - share) * self.loss(a, 1))
                    left, right = a[max(best - 1, 0)], a[min(best + 1, 100)]
                places.append(left)
        parts, offsets = [[0, end], grid], np.geomspace(1e-7, 1, 60)
        for place in places:
            parts += [place * (1 + offsets), place * (1 - offsets)]
        return np.unique(np.clip(np.concatenate(parts), 0, end))

    def nodes(self, edges):
        half = np.diff(edges)[:, None] / 2
        return (edges[:-1, None] + half * (NODES + 1)).ravel(), (half * WEIGHTS).ravel()

    def rdp(self, order):
        t, logs = np.longdouble(order) - 1, []
        for side in (1, -1):
            a, weights = self.nodes(self.edges(side, order))
            loss = np.maximum(self.loss(a, side), 1e-300)
            growth = -np.expm1(-t * loss) / t if t else loss
            logs.append(
                self.log_density(a) + t * loss + np.log(weights * growth * -np.expm1(-order * loss))
            )
        total = np.logaddexp.reduce(np.concatenate(logs))
        return float(np.logaddexp(0, total + np.log(t)) / t if t else np.exp(total))

    def delta(self, epsilon, near=None):
        total = 0
        for side in (1, -1):
            edges = self.edges(side, 1.0)
            if near and side > 0:
                edges = np.union1d(edges, near * np.linspace(0.9, 1.1, 201))
            above = self.loss(edges, side) > epsilon
            (places,) = np.nonzero(above[:-1] != above[1:])
            left, right = edges[places], edges[places + 1]
            for _ in range(50):
                middle = (left + right) / 2
                same = (self.loss(middle, side) > epsilon) == above[places]
                left, right = np.where(same, middle, left), np.where(same, right, middle)
            around = left[:, None] * (1 + np.outer([-1, 1], np.geomspace(1e-7, 0.5, 40)).ravel())
            edges = np.concatenate([edges, left, np.minimum(around.ravel(), edges[-1])])
            a, weights = self.nodes(np.unique(edges))
            gain = -np.expm1(np.minimum(epsilon - self.loss(a, side), 0))
            total += (weights * np.exp(self.log_density(a)) * gain).sum()
        return float(total)


def pairs(power, law):
    return [Pair(power, *row) for row in zip(law.low, law.high, law.p_low, strict=True)]
