"""The least noise of a given kind that meets a privacy target."""

import math
from typing import Any, Literal, NamedTuple, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.accounting import composition
from r2dpjax.accounting.composition import Mechanisms, as_uses
from r2dpjax.accounting.concentrated import zcdp
from r2dpjax.accounting.gaussian_dp import gdp
from r2dpjax.accounting.profile import is_one_exact_use
from r2dpjax.accounting.renyi import ORDERS, rdp
from r2dpjax.accounting.uses import Uses, batch_shape_of
from r2dpjax.numerics.roots import implicit, last_below
from r2dpjax.pairs.pieces import times
from r2dpjax.runtime.arrays import using_numpy
from r2dpjax.runtime.checks import POSITIVE, Interval, check, nan_unless, validate
from r2dpjax.runtime.compilation import job
from r2dpjax.runtime.kernels import kernel, suits_numpy
from r2dpjax.runtime.precision import float64, to_numpy
from r2dpjax.runtime.tracing import array_module, frozen, is_concrete, is_known
from r2dpjax.runtime.types import ArrayLike, Shape

M = TypeVar("M", bound=Mechanisms)

_LOG_REACH = 100.0
"""The noise is sought within e^±this of the amount that was given."""

_MARGIN = 2e-10
"""The cost ends between one and two times this far under the target, relatively. That leaves room
for a program that computes it again with other roundings."""

_COMPOSED_MARGIN = 1e-7
"""The same where distributions may be composed, since their contour is found only roughly."""


class _Target(NamedTuple):
    """A total cost: an ε at ``delta``, Rényi DP of ``order``, or the ``measure`` named."""

    total: Array
    delta: Array | None
    order: Array | None
    measure: Literal["epsilon", "rho", "advantage", "mu"]
    # Under jit every count is a tracer, so these facts are noted before it.
    once: bool  # there is one use of one mechanism
    is_exact: bool  # and its δ needs no composed distributions
    shares_count: bool  # a list has one count, and so is interpolated along one axis

    def cost(self, uses: Uses) -> Array:
        if self.measure == "rho" or self.order is not None:
            each = (zcdp(m) if self.order is None else rdp(m, self.order) for m, _ in uses)
            costs = to_numpy(list(each))
            with using_numpy(is_concrete(uses, costs)):
                return cast(Array, sum(map(times, (count for _, count in uses), costs)))
        mechanisms, counts = [m for m, _ in uses], [count for _, count in uses]
        delta = 0.0 if self.delta is None else self.delta
        given: Any = 1 if self.once else counts[0] if self.shares_count else counts
        if self.measure == "advantage":
            return composition.delta(mechanisms, 0.0, given)
        if self.measure == "mu":
            return gdp(mechanisms, given)
        return composition.epsilon(mechanisms, delta, given)

    def excess(self, uses: Uses, log_factor: Any) -> Array:
        """Return a number that is at most 0 where less noise by this factor meets the target."""
        factor = array_module(log_factor).exp(log_factor)
        cost = to_numpy(self.cost([(m.with_less_noise(factor), count) for m, count in uses]))
        library = array_module(cost, self.total)
        with np.errstate(over="ignore"):
            return (
                library.log(library.maximum(cost / self.total, math.exp(-_LOG_REACH))) + self.margin
            )

    @property
    def margin(self) -> float:
        adds_up = self.delta is None and self.measure in ("epsilon", "rho")
        return _MARGIN if adds_up or self.is_exact else _COMPOSED_MARGIN


def _log_factor(uses: Uses, target: _Target, shape: Shape) -> Array:
    fixed_uses, fixed = (uses, target) if is_concrete(uses, target) else frozen((uses, target))
    ends = -_LOG_REACH, _LOG_REACH
    guess = cast(Array, np.zeros(shape))
    likely = getattr(uses[0][0], "likely_factor", None)
    if likely and target.once and target.delta is not None and is_concrete(uses, target):
        # One root in δ spares the search a root in ε at each of its steps.
        factor = to_numpy(likely(target.total * (1 - 1.5 * target.margin), target.delta))
        guess = guess + np.log(np.where(POSITIVE.contains(factor), factor, 1.0))
    return last_below(lambda x: fixed.excess(fixed_uses, x), guess, *ends, target.margin)


@kernel()
def _traced_factor(uses: Uses, target: _Target, shape: Shape) -> Array:
    root = _log_factor(uses, target, shape)
    found = ~jnp.isnan(root)
    root = implicit(lambda x: target.excess(uses, x), jnp.where(found, root, 0.0))
    return nan_unless(jnp.exp(root), found)


@float64
def calibrate(
    mechanism: M,
    epsilon: ArrayLike | None = None,
    delta: ArrayLike = 0.0,
    compositions: ArrayLike = 1,
    order: ArrayLike | None = None,
    *,
    rho: ArrayLike | None = None,
    advantage: ArrayLike | None = None,
    mu: ArrayLike | None = None,
) -> M:
    """Return the mechanism with the least noise that meets a privacy target.

    Only the amount of noise changes: a Gaussian's σ, the scale of a law, or the ε of a mechanism
    that has one. The sensitivity, the noise's shape and any sampling probability stay. Arrays
    broadcast, and it works under jit, grad and vmap, with the derivatives that the cost has.

    Args:
        mechanism: Any mechanism, with any amount of noise. The members of a list are all scaled
            by one factor, so that together they meet the target.
        epsilon: The target for all the uses together.
        delta: Above 0, the target is (``epsilon``, ``delta``)-DP, as `epsilon` computes it.
        compositions: How many times the mechanism is used. For a list, one number or one for each.
        order: If given, the target is Rényi DP of this order.
        rho: In place of ``epsilon``, the target is ``rho``-zCDP.
        advantage: In its place, the most by which a membership attack's true-positive rate may
            pass its false-positive rate, in (0, 1). That is `delta` at ε = 0.
        mu: In its place, the μ of Gaussian DP, as `gdp` computes it with its default floor.

    Returns:
        A mechanism of the same kind, or a list of them. Its cost is at most the target, and
            within 2e-7 of it unless the cost jumps there.

    Raises:
        ValueError: If no amount of this noise meets the target, or every amount does. Under a
            transformation the result is NaN instead. Also if a number is out of range, or the
            target is not exactly one of the four, with the keywords that go with it.
        TypeError: If ``mechanism`` is not a mechanism, or is your own and lacks
            ``with_less_noise`` or a privacy guarantee.

    Examples:
        >>> import r2dpjax as r2
        >>> print(calibrate(r2.Gaussian(1.0), epsilon=1.0, delta=1e-5).sigma.round(4))
        3.7306
        >>> step = r2.Subsampled(r2.Gaussian(1.0), probability=0.01)
        >>> print(calibrate(step, 2.0, 1e-5, compositions=1000).mechanism.sigma.round(3))
        0.959
    """
    uses, valid = as_uses(mechanism, compositions, "best")
    if not uses:
        raise ValueError("mechanism must be a mechanism or a list of one or more, got an empty one")
    totals = {"epsilon": epsilon, "rho": rho, "advantage": advantage, "mu": mu}
    target = _as_target(totals, delta, order, uses)
    valid = valid & validate(uses)
    shape = np.broadcast_shapes(
        batch_shape_of(uses), *(x.shape for x in target[:3] if x is not None)
    )
    factor: Any
    if is_concrete(uses, target):
        with job(small=suits_numpy(math.prod(shape))):
            factor = np.exp(_log_factor(uses, target, shape))
            _refuse_failure(np.isnan(factor), uses, target)
    else:
        factor = nan_unless(_traced_factor(uses, target, shape), valid)
    if isinstance(mechanism, list | tuple):
        return cast(M, type(mechanism)(m.with_less_noise(factor) for m in mechanism))
    return cast(Any, mechanism).with_less_noise(factor)


def _as_target(
    totals: dict[str, ArrayLike | None], delta: ArrayLike, order: ArrayLike | None, uses: Uses
) -> _Target:
    first = uses[0][1]
    once = len(uses) == 1 and is_known(first, 1)
    shared = len(uses) > 1 and np.ndim(first) == 0 and all(count is first for _, count in uses)
    given: list[Any] = [(name, total) for name, total in totals.items() if total is not None]
    if len(given) != 1:
        twice = f", but not both {given[0][0]} and {given[1][0]}" if given else ""
        raise ValueError(f"give the target as epsilon or as rho, advantage or mu{twice}")
    (measure, total), probability = given[0], check("delta", delta, Interval(0, 1, "[)"))
    relaxed = None if is_known(probability, 0) else probability
    if measure != "epsilon" and (relaxed is not None or order is not None):
        raise ValueError(f"{measure} takes no delta and no order: give epsilon in its place")
    if relaxed is not None and order is not None:
        raise ValueError("give order for Rényi DP or delta for (ε, δ)-DP, but not both")
    order = None if order is None else check("order", order, ORDERS)
    total = check(measure, total, Interval(0, 1) if measure == "advantage" else POSITIVE)
    exact = measure != "mu" and is_one_exact_use(uses)
    return _Target(total, relaxed, order, measure, once, exact, shared)


def _refuse_failure(failed: np.ndarray, uses: Uses, target: _Target) -> None:
    if not failed.any():
        return
    index = tuple(map(int, np.unravel_index(failed.argmax(), failed.shape)))
    place = f" at index {list(index)}" if index else ""
    names = " and ".join(sorted({type(m).__name__ for m, _ in uses}))
    if np.broadcast_to(target.excess(uses, np.zeros(failed.shape)), failed.shape)[index] <= 0:
        raise ValueError(
            f"any amount of {names} noise meets the target{place}, so none is the least. That "
            "happens with no uses, or if delta covers the chance that a record is ever sampled."
        )
    raise ValueError(
        f"no amount of {names} noise meets the target{place}. Gaussian noise needs a delta, an "
        "order or rho. A mechanism with a delta of its own needs a larger one, for all its uses."
    )
