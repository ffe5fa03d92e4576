"""The privacy profile δ(ε) of a whole run, at many ε for the price of a few."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from r2dpjax.accounting.by_distributions import tabulate
from r2dpjax.accounting.checks import pair_form
from r2dpjax.accounting.composition import Mechanisms, as_uses
from r2dpjax.accounting.distributions.contour import chernoff_epsilon, plan_for_delta
from r2dpjax.accounting.distributions.losses import Losses
from r2dpjax.accounting.distributions.spectrum import Spectrum, log_finite_delta, spectrum
from r2dpjax.accounting.members import solve_members
from r2dpjax.accounting.uses import Uses
from r2dpjax.pairs.base import STEEPEST, delta_at, span, worse
from r2dpjax.pairs.rounding import FEW_ULPS, SMALLEST, refuse_nan
from r2dpjax.runtime.arrays import map_rows, xp
from r2dpjax.runtime.checks import validate
from r2dpjax.runtime.precision import float64
from r2dpjax.runtime.tracing import is_concrete, is_known
from r2dpjax.runtime.types import ArrayLike, Numeric

NEGLIGIBLE_DELTA = 1e-16

ROOTS = np.linspace(0.0, 1.0, 1025)
"""The profile is read at their squares, as shares of its span. Rare large losses can make that span
far longer than the range in which most of δ is lost."""

_CONTOURS = np.linspace(0.1, 0.9, 6) ** 2
"""Each contour gives a valid δ at every ε, and a tight one around its own share of the span."""


class Profile(NamedTuple):
    """An upper bound on δ in the worse direction, and the ε by which it has all but ended."""

    span: Array
    delta: Callable[[Float[Array, " points"]], Float[Array, " points"]]

    def sampled(self) -> tuple[Array, Array]:
        """Return ε over the whole span, and δ at each."""
        return self.span * ROOTS**2, self.delta(self.span * ROOTS**2)


def is_one_exact_use(uses: Uses) -> bool:
    """Say whether the run's δ is that of a single pair, with no composing."""
    return len(uses) == 1 and is_known(uses[0][1], 1) and pair_form(uses[0][0]).has_tight_delta


def profile_of(uses: Uses, once: bool, negligible: Numeric = NEGLIGIBLE_DELTA) -> Profile:
    """Return the profile of single mechanisms, whose counts are rounded up."""
    if once:
        pair = uses[0][0].pair()
        top = xp.minimum(worse(pair, lambda one: span(one, negligible)), STEEPEST)
        return Profile(top, lambda epsilon: delta_at(pair, epsilon))
    losses = tabulate([(mechanism, xp.ceil(count)) for mechanism, count in uses])
    top = xp.minimum(map_rows(lambda x: chernoff_epsilon(x, negligible), losses).max(), STEEPEST)

    def spectra(losses: Losses) -> tuple[Array, Spectrum]:
        def around(epsilon: Array) -> tuple[Array, Spectrum]:
            plan = plan_for_delta(losses, epsilon)
            cut = losses.cut_at(plan.ceiling)
            return cut.infinite(), spectrum(cut, plan.contour)

        return map_rows(around, top * _CONTOURS)

    sampled = map_rows(spectra, losses)
    ends = map_rows(lambda x: (x.distance(), x.largest(), x.infinite()), losses)

    def delta(epsilon: Array) -> Array:
        def by_contour(one: tuple[Array, Spectrum]) -> Array:
            return one[0] + xp.exp(xp.fmin(log_finite_delta(one[1], epsilon), 1.0))

        found = map_rows(lambda way: map_rows(by_contour, way).min(0), sampled) * (1 + FEW_ULPS)
        distance, largest, infinite = (x[:, None] for x in ends)
        found = xp.where(epsilon >= largest, infinite, xp.minimum(found, distance))
        return xp.clip(found.max(0), SMALLEST, 1.0)

    return Profile(top, delta)


def _sampled(problem: tuple[Uses, bool]) -> Array:
    return xp.stack(profile_of(*problem).sampled())


@float64
def privacy_profile(
    mechanism: Mechanisms, compositions: ArrayLike = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Return ε from 0 to where δ has all but ended, and δ at each, for one concrete run."""
    uses, _ = as_uses(mechanism, compositions, "best")
    if not uses or not is_concrete(uses) or any(m.batch_shape or np.ndim(k) for m, k in uses):
        raise ValueError("a profile is of one run: give single mechanisms, outside jit and vmap")
    validate(uses)
    epsilons, deltas = refuse_nan(solve_members(_sampled, (uses, is_one_exact_use(uses)), ()))
    return np.asarray(epsilons), np.minimum.accumulate(deltas)
