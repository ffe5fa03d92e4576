"""Privacy loss distributions: composing them here, and handing them to dp_accounting."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from r2dpjax.accounting import convolution as conv
from r2dpjax.accounting.cells import Atoms, atoms
from r2dpjax.accounting.conversion import Uses
from r2dpjax.accounting.pairs import check_mechanism, gaussian_distance, is_spread
from r2dpjax.accounting.profile import SMALLEST_DELTA
from r2dpjax.accounting.pure import AnyMechanism, initial_slope, pure_epsilon
from r2dpjax.laws import Law, LinearCombination, Mixture
from r2dpjax.mechanisms import R2DP, Gaussian, Laplace, Mechanism
from r2dpjax.mechanisms.sensitivity import bounds
from r2dpjax.numerics.checks import POSITIVE, check, validate
from r2dpjax.numerics.precision import float64
from r2dpjax.numerics.tracing import is_traced
from r2dpjax.numerics.types import Shape

MOST_USES = 1e12
"""Beyond this many independent losses, rounding errors add up to more than Rényi DP's slack."""

Entries = list[tuple[Atoms, float]]


def member(tree: Any, shape: Shape, index: tuple[int, ...]) -> Any:
    """Return one element of a batch of mechanisms, laws or numbers broadcast to ``shape``."""

    def pick(node: Any) -> Any:
        if isinstance(node, LinearCombination | Mixture):
            (numbers, laws), structure = eqx.tree_flatten_one_level(node)
            numbers = np.broadcast_to(numbers, (*shape, len(laws)))[index]
            return structure.unflatten([numbers, member(laws, shape, index)])
        if isinstance(node, Law):  # a user's single law may hold arrays that are not a batch
            return jax.tree.map(pick, node) if node.batch_shape else node
        return np.broadcast_to(node, shape)[index] if eqx.is_array(node) else node

    return jax.tree.map(pick, tree, is_leaf=lambda node: isinstance(node, Law)) if shape else tree


def _entries(mechanism: AnyMechanism) -> Entries:
    """List pairs, with counts, whose product reveals at least as much as any allowed change."""
    if isinstance(mechanism, Gaussian):
        return [(atoms(Gaussian(1.0), float(gaussian_distance(mechanism))), 1.0)]
    if not isinstance(mechanism, Mechanism):
        return [(atoms(mechanism, 1.0), 1.0)]
    l0, linf, l1 = map(float, bounds(mechanism.sensitivity))
    # Laplace noise reveals no more about a spread change than about the same in one entry.
    if not is_spread(mechanism) or (isinstance(mechanism, Laplace) and l1 < 2 * linf):
        return [(atoms(mechanism, l1), 1.0)]
    # The j-th largest shift is at most l1/j. Later entries share a bound in growing blocks.
    done = l0 if l0 * linf <= l1 else math.floor(l1 / linf)
    found = [(atoms(mechanism, linf), float(done))]
    slope = math.inf
    if isinstance(mechanism, R2DP):
        slope = float(initial_slope(mechanism.law))
    elif isinstance(mechanism, Laplace):
        slope = float(mechanism.epsilon) / l1
    elif math.isinf(l0):
        raise ValueError("R2DPGaussian has no guarantee without a bound on l0: give one")
    enough = 1000 * done * min(max(slope * linf, 1.0) ** 2, 1e6) if slope < math.inf else l0
    while done < min(l0, enough):
        count = min(math.ceil(done / (3 if len(found) < 12 else 1)), l0 - done)
        found.append((atoms(mechanism, min(linf, l1 / (done + 1))), float(count)))
        done += count
    if done < l0:
        # Each entry left is ε-DP with ε <= slope · l1/j, and so reveals less than Gaussian noise
        # at the distance √(π/2) · ε.
        distance = math.sqrt(math.pi / 2 / done) * slope * l1
        found.append((atoms(Gaussian(1.0), distance), 1.0))
    return found


class Composition:
    """The privacy loss of several uses of single mechanisms, on a grid chosen to suit them."""

    def __init__(self, uses: Uses) -> None:
        self.entries = [(x, float(k) * n) for m, k in uses if k > 0 for x, n in _entries(m)]
        self.infinite = sum(entry.infinite * count for entry, count in self.entries)
        self.count = sum(count for _, count in self.entries)

    def _step(self) -> float:
        span = max(entry.loss.max() for entry, _ in self.entries)
        moments = [(count, *entry.moments()) for entry, count in self.entries]
        typical = math.sqrt(sum(k * square for k, _, square in moments) / self.count)
        spread = math.sqrt(sum(k * max(square - mean**2, 0.0) for k, mean, square in moments))
        step = max(min(span / 2**14, typical / 2**8), span / 2**18, 24 * spread / 2**19)
        return span / math.ceil(span / step)  # the largest loss is often an atom: keep it exact

    def _sum(self, epsilon: float | None, delta: float) -> tuple[conv.Sum, float]:
        """Add up the losses, most accurately around ``epsilon``, or else around ``delta``."""
        step = self._step()
        while True:
            terms = [conv.on_grid(entry, count, step) for entry, count in self.entries]
            rate = _best_rate(terms, step, epsilon, delta)
            low, high = conv.window(terms, rate)
            if high - low < conv.MOST_POINTS // 4:
                return conv.convolve(terms, rate, low, high), step
            step *= 2

    def epsilon(self, delta: float) -> float:
        """Return an ε that holds at ``delta``: inf if this method cannot give one."""
        if self.count == 0 or delta == 1:
            return 0.0
        if delta <= max(self.infinite, SMALLEST_DELTA) or self.count > MOST_USES:
            return math.inf
        total, step = self._sum(None, delta)
        goal = math.log(delta - self.infinite) - 1e-12

        def holds(point: float) -> bool:
            return conv.log_delta(total, step, point) <= goal

        first, last = max(total.start, 0), max(total.start + len(total.mass), 0)
        if not holds(last):
            return math.inf
        return step * (1 + 1e-14) * (first if holds(first) else conv.bisect(holds, first, last, 36))

    def deltas(self, epsilons: Sequence[float] | np.ndarray, around: float) -> np.ndarray:
        """Return a δ that holds at each ε. They are tightest near the ε ``around``."""
        if self.count == 0 or self.count > MOST_USES:
            return np.full(len(epsilons), float(self.count > 0))
        total, step = self._sum(around, 1.0)
        points = np.asarray(epsilons) / step * (1 - 1e-14)
        points = np.minimum(points, total.start + len(total.mass))
        logs = [conv.log_delta(total, step, x) if x >= total.start else 0.0 for x in points]
        deltas = (1 + 1e-12) * np.exp(np.minimum(logs, 0.0)) + self.infinite
        return np.clip(deltas, SMALLEST_DELTA, 1.0)


def _best_rate(terms: list[conv.Term], step: float, epsilon: float | None, delta: float) -> float:
    """Return the tilt per grid step at which the Rényi bound on the other of ε and δ is least."""

    def enough(log_rate: float) -> bool:
        rate = math.exp(log_rate)
        level, mean, _ = conv.cumulants(terms, rate)
        if epsilon is None:
            return rate * mean - level + math.log1p(rate / step) > -math.log(delta)
        return mean * step - math.log1p(step / rate) > epsilon

    return math.exp(conv.bisect(enough, math.log(step) - 20, 2.0, 16))


@float64
def pld(mechanism: AnyMechanism, discretization: float = 1e-4) -> Any:
    """Return a pessimistic ``PrivacyLossDistribution`` of the dp_accounting package.

    Its δ is at least the true one at every ε. It composes with any other that has the same
    ``discretization``, and the default is dp_accounting's own. That package's composition is
    good down to a δ of about 1e-12; `epsilon` has no such floor.

    >>> import r2dpjax as r2
    >>> steps = pld(r2.R2DP(r2.Gamma(4.0, 0.02))).self_compose(100)
    >>> print(round(steps.get_epsilon_for_delta(1e-6), 2))
    3.73
    """
    from dp_accounting.pld import pld_pmf, privacy_loss_distribution

    check_mechanism(mechanism)
    step = check("discretization", discretization, POSITIVE)
    validate(mechanism)
    if is_traced(mechanism, step, pure_epsilon(mechanism)):
        raise TypeError("pld runs on the host: call it outside jit, grad and vmap")
    if mechanism.batch_shape or np.ndim(step):
        raise ValueError("pld takes one mechanism and one discretization: loop over a batch")
    step, parts = float(step), Composition([(mechanism, 1.0)])
    terms = [conv.on_grid(entry, count, step) for entry, count in parts.entries]
    single, infinite = parts.count == 1, parts.infinite
    index = terms[0].points
    low, high = (int(index.min()), int(index.max())) if single else conv.window(terms, 0.0)
    if high - low >= conv.MOST_POINTS or parts.count > MOST_USES:
        raise ValueError(
            f"this distribution needs {high - low:.3g} grid points for {parts.count:g} entries, "
            f"and the limits are {conv.MOST_POINTS} and {MOST_USES:g}: pass a larger "
            "discretization, or use r2.epsilon"
        )
    if single:
        mass = np.bincount((index - low).astype(np.int64), terms[0].mass)
    else:
        total = conv.convolve(terms, 0.0, low, high)
        mass = total.mass[: high - low + 1] * math.exp(total.log_scale)
        infinite += 2 * math.exp(total.log_scale + conv.LOG_OUTSIDE)
    pmf = pld_pmf.DensePLDPmf(step, low, mass, infinite, pessimistic_estimate=True)
    return privacy_loss_distribution.PrivacyLossDistribution(pmf)
