"""The ε or δ of a sum of privacy losses, by inverting its transform.

Each function takes one problem. It finds the answer in each direction without derivatives, and
differentiates only the direction that decides, along the contour that was chosen for it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
from jax import Array

from r2dpjax.accounting.distributions.contour import (
    CutContour,
    needs_another_plan,
    plan_for_delta,
    plan_for_epsilon,
)
from r2dpjax.accounting.distributions.losses import Losses
from r2dpjax.accounting.distributions.spectrum import Contour, log_finite_delta, spectrum
from r2dpjax.numerics.roots import find_root
from r2dpjax.pairs.base import adding_decides
from r2dpjax.pairs.rounding import FEW_ULPS, LOGARITHM_ROUNDING, SMALLEST
from r2dpjax.runtime.arrays import (
    cond,
    map_rows,
    row_of,
    stop_gradient,
    while_loop,
    xp,
)

_AIM_BELOW = 1e-9
"""The search aims this far below log δ, so that the check passes despite rounding."""

_AIM_ABOVE = 1e-10
"""Its ε is then raised by this share. Where ε is large, its last digits alone move δ by more."""

_DEEPEST_SEARCH = 25.0
"""ε is sought up to this many times 1/tilt below its estimate. Rounding hides what is lower."""

_MOST_PASSES = 8


class Answer(NamedTuple):
    """An answer, and what is needed to differentiate it."""

    value: Array
    plan: CutContour
    direction: Array


_Directed: TypeAlias = Callable[[Losses, Array], tuple[Array, CutContour]]


def _worse(directed: _Directed, losses: Losses, given: Array) -> Answer:
    values, plans = map_rows(lambda one: directed(one, given), losses)
    direction = adding_decides(values[0], values[-1]).astype(int) * (len(values) - 1)
    return Answer(values.max(), row_of(plans, direction), direction)


def _deciding(losses: Losses, answer: Answer) -> Losses:
    return row_of(losses, answer.direction).cut_at(answer.plan.ceiling)


class _Passes(NamedTuple):
    """The least ε that has been shown to hold, and the plan that showed it."""

    done: Array
    epsilon: Array
    plan: CutContour
    in_doubt: Array


def _next_pass(losses: Losses, delta: Array, last: _Passes) -> _Passes:
    """Solve for ε with one plan, which takes the last answer into account."""
    plan, estimate = plan_for_epsilon(losses, delta, last.epsilon)
    losses, tilt = losses.cut_at(plan.ceiling), plan.contour.tilt
    sampled, spare = spectrum(losses, plan.contour), delta * (1 - FEW_ULPS) - losses.infinite()

    def from_depth(depth: Array) -> Array:
        return xp.maximum(estimate - depth / tilt, 0.0)

    def excess(depth: Array) -> Array:
        value = log_finite_delta(sampled, from_depth(depth)) - xp.log(spare) + _AIM_BELOW
        return xp.where((value < 0) & (from_depth(depth) == 0), 0.0, value)

    depth = find_root(excess, xp.zeros(()), -_DEEPEST_SEARCH, _DEEPEST_SEARCH, 1e-11)
    epsilon = from_depth(depth) * (1 + _AIM_ABOVE)
    holds = log_finite_delta(sampled, epsilon) <= xp.log(spare)
    epsilon = xp.fmin(xp.where(holds, epsilon, xp.inf), losses.largest())
    epsilon = xp.where(spare >= SMALLEST, epsilon, xp.inf)

    better = epsilon < last.epsilon
    in_doubt = better & (epsilon > 0) & needs_another_plan(losses, plan, estimate, epsilon)
    plan = jax.tree.map(functools.partial(xp.where, better), plan, last.plan)
    return _Passes(last.done + 1, xp.where(better, epsilon, last.epsilon), plan, in_doubt)


def directed_epsilon(losses: Losses, delta: Array) -> tuple[Array, CutContour]:
    """Return `find_epsilon`'s number for the losses of one direction, and the plan that gave it."""
    one, infinite = xp.ones(()), xp.full((), xp.inf)
    no_plan = CutContour(infinite, Contour(one, one, one))
    some = delta >= SMALLEST  # a table may have lost smaller probabilities
    free = some & (losses.distance() <= delta)
    end = while_loop(
        lambda passes: passes.in_doubt & (passes.done < _MOST_PASSES),
        functools.partial(_next_pass, losses, delta),
        _Passes(xp.zeros(()), xp.where(free, 0.0, infinite), no_plan, ~free),
    )
    only_infinite = some & (end.epsilon == xp.inf) & (delta >= losses.infinite())
    return xp.where(only_infinite, losses.largest(), end.epsilon), end.plan


def find_epsilon(losses: Losses, delta: Array) -> Answer:
    """Return an ε that holds at ``delta``: inf if this method cannot give one."""
    return _worse(directed_epsilon, losses, delta)


def linear_epsilon(losses: Losses, delta: Array, answer: Answer) -> Array:
    """Return a number with the first derivatives of `find_epsilon`, by implicit differentiation."""
    losses = _deciding(losses, answer)

    def at_the_root() -> Array:
        log_finite = functools.partial(log_finite_delta, spectrum(losses, answer.plan.contour))
        value, slope = jax.jvp(log_finite, (answer.value,), (xp.ones(()),))
        return (xp.log(delta - losses.infinite()) - value) / stop_gradient(slope)

    at_the_top = answer.value >= losses.largest() * (1 - LOGARITHM_ROUNDING)
    case = xp.where(answer.value == 0, 0, xp.where(at_the_top, 1, 2))
    return jax.lax.switch(case, [lambda: xp.zeros(()), losses.largest, at_the_root])


def _delta(losses: Losses, contour: Contour, epsilon: Array) -> Array:
    def finite() -> Array:
        return xp.exp(xp.minimum(log_finite_delta(spectrum(losses, contour), epsilon), 1.0))

    rest = cond(epsilon >= losses.largest(), lambda: xp.zeros(()), finite)
    delta, distance = (losses.infinite() + rest) * (1 + FEW_ULPS), losses.distance()
    return xp.where((delta <= distance) | xp.isnan(distance), delta, distance)


def find_delta(losses: Losses, epsilon: Array) -> Answer:
    """Return a δ that holds at ``epsilon``: 1 if this method cannot give one."""

    def directed(losses: Losses, epsilon: Array) -> tuple[Array, CutContour]:
        plan = plan_for_delta(losses, epsilon)
        delta = _delta(losses.cut_at(plan.ceiling), plan.contour, epsilon)
        return xp.where(delta < 1, xp.maximum(delta, SMALLEST), 1.0), plan

    return _worse(directed, losses, epsilon)


def linear_delta(losses: Losses, epsilon: Array, answer: Answer) -> Array:
    """Return a number with the first derivatives of `find_delta`."""
    delta = _delta(_deciding(losses, answer), answer.plan.contour, epsilon)
    return xp.where(answer.value < 1, delta, 1.0)
