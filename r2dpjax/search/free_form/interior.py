"""Minimize a linear cost of the masses under privacy constraints: a primal-dual barrier method.

Each privacy constraint is convex and homogeneous in the masses, so it lies above a linear function
through 0. Any multipliers therefore give a lower bound on the least cost, converged or not.
"""

import abc
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.pairs.rounding import FEW_ULPS, SMALLEST
from r2dpjax.search.free_form import newton
from r2dpjax.search.free_form.lattice import Lattice

_MOST_STEPS = 400
_TO_BOUNDARY = 0.99
_LEAST_CENTRING, _MOST_CENTRING = 0.1, 0.5

_LAG, _LAGGING_CENTRING = 10.0, 0.7
"""The value converges long before the tails, and the bound needs the tails. So the barrier falls
slowly while the bound is this many duality gaps away."""

_CAP_WEIGHT = 0.1
"""The barrier's weight for the cap, as a share of that of all the masses."""

Arrays: TypeAlias = tuple[Array, ...]


class Positives(NamedTuple):
    """Variables that stay positive. The barrier aims each primal · dual at μ times its weight."""

    primal: Arrays
    dual: Arrays


class Local(NamedTuple):
    """The privacy constraints, near one point. A move y of the masses is relative to them."""

    system: newton.System  # their share of it, with a border row for each shift
    slopes: Array  # of a linear function of the masses
    allowance: Array  # that no private noise takes above this
    excess: Array  # the most by which a constraint is broken, relatively
    move: Callable[[Array, Array], tuple[Positives, Array]]
    """From y and the border's w, their own variables' move, and the longest step to trust."""


class Constraints(eqx.Module):
    """A privacy constraint for each shift."""

    epsilon: Array

    most_pairs: ClassVar[float] = math.inf
    """With more pairs of cells than this, a solve would take minutes."""

    @abc.abstractmethod
    def geometric_rate(self) -> Array:
        """Return a pure ε that implies the constraints. It sets the scale of the best noise."""

    @abc.abstractmethod
    def window(self, bounded_loss: Array, precise: bool) -> Array:
        """Estimate how many sensitivities hold all but 3e-5 of the least loss, or else 3e-8."""

    @abc.abstractmethod
    def shares(self, lattice: Lattice, masses: Array) -> Array:
        """Return what each shift costs, over the most that it may."""

    def tightened(self, margin: float) -> Self:
        """Return the constraints with this share less to spend."""
        return jax.tree.map(lambda x, y: x - margin * y, self, self.spendable())

    def spendable(self) -> Self:
        """Return the fields that are an amount of privacy loss, and 0 for the others."""
        return self

    def is_tractable(self) -> Array:
        """Say whether the barrier method can be expected to converge."""
        return jnp.ones((), bool)

    def relaxed_to_tractable(self) -> Self:
        """Return constraints that are tractable, and no stricter than these."""
        return self

    @abc.abstractmethod
    def barrier_weights(self, lattice: Lattice) -> Arrays:
        """Return the weights of their own variables, which are 0 for those that are not in use."""

    @abc.abstractmethod
    def start(self, lattice: Lattice, masses: Array, barrier: Array) -> Positives:
        """Return their own variables, at masses that are strictly private."""

    @abc.abstractmethod
    def linearize(self, lattice: Lattice, masses: Array, own: Positives, barrier: Array) -> Local:
        """Describe the step toward the central point of this barrier."""

    @abc.abstractmethod
    def lagrangian(self, lattice: Lattice, masses: Array, own: Positives) -> Array:
        """Return a number whose derivatives in this object's fields are the least cost's."""


class Optimum(NamedTuple):
    """The last point, and the best bound that was seen on the way."""

    masses: Array
    own: Positives
    cap_price: Array
    bound: Array
    converged: Array


class _State(NamedTuple):
    variables: Positives  # the masses, the cap's slack, and then the constraints' own
    level: Array  # the multiplier of the total mass
    centring: Array
    bound: Array
    steps: Array
    done: Array


def minimize(
    lattice: Lattice,
    constraints: Constraints,
    costs: Array,
    cap: Array | None,
    start: Array,
    tolerance: float,
    needed: Array,
) -> Optimum:
    """Minimize costs · masses, with cap · masses at most 1 if that is given.

    Pairs that leave the window are dropped. The bound holds for noise on all the cells, if no
    cell outside has a lower cost or cap than the last one. Unless ``needed``, no step is taken.
    """
    unit = jnp.maximum(costs @ start, SMALLEST)
    costs, squares = costs / unit, jnp.zeros((0, len(costs))) if cap is None else cap[None]
    cap_weight = jnp.full(len(squares), _CAP_WEIGHT * lattice.length)
    weights = (jnp.ones_like(costs), cap_weight, *constraints.barrier_weights(lattice))
    total_weight = sum(weight.sum() for weight in weights)

    def advance(state: _State) -> _State:
        (masses, slack, *primal), (spare, price, *dual) = state.variables
        products = zip(weights, *state.variables, strict=True)
        duality_gap = sum(jnp.where(w > 0, x * z, 0.0).sum() for w, x, z in products)
        barrier = state.centring * duality_gap / total_weight
        local = constraints.linearize(lattice, masses, Positives((*primal,), (*dual,)), barrier)

        priced = costs + (price[:, None] * squares).sum(0)
        least = jnp.minimum((priced + local.slopes).min(), priced[-1])
        bound = least * (1 - 10 * FEW_ULPS) - local.allowance - price.sum()
        cost, square = costs @ masses, squares @ masses
        lags = cost - bound > _LAG * duality_gap
        bound = jnp.fmax(state.bound, bound)
        excess = (square - 1).max(initial=local.excess)
        done = (cost - bound <= tolerance * cost) & (excess <= tolerance)
        done |= duality_gap < 1e-4 * tolerance * cost  # rounding keeps the bound from closing
        done |= bound > 2 * costs.max()  # no noise is within the cap

        own, cap_right = local.system, 1 - square - barrier * cap_weight / price
        system = newton.System(
            own.diagonal + masses * spare,
            own.off_diagonal,
            own.right + barrier - masses * (priced - state.level),
            jnp.concatenate([own.border, masses * squares, -masses[None]]),
            jnp.concatenate([own.corner, slack / price, jnp.zeros(1)]),
            jnp.concatenate([own.border_right, cap_right, masses.sum(keepdims=True) - 1]),
        )
        y, w = newton.solve(lattice, system)
        move, trusted_step = local.move(y, w[: lattice.band])
        price_move = w[lattice.band : -1]
        slack_move = (barrier * cap_weight - slack * price_move) / price - slack
        move = Positives(
            (masses * y, slack_move, *move.primal),
            (barrier / masses - spare * (1 + y), price_move, *move.dual),
        )
        steps = [jnp.minimum(trusted_step, s) for s in map(_longest_step, state.variables, move)]
        done |= ~(jnp.minimum(*steps) > 0)
        moved = (
            tuple(jnp.where(done, x, x + step * dx) for x, dx in zip(xs, dxs, strict=True))
            for step, xs, dxs in zip(steps, state.variables, move, strict=True)
        )
        centring = jnp.clip(1 - jnp.minimum(*steps), _LEAST_CENTRING, _MOST_CENTRING)
        centring = jnp.where(lags, jnp.maximum(centring, _LAGGING_CENTRING), centring)
        level = state.level + steps[1] * w[-1]
        return _State(Positives(*moved), level, centring, bound, state.steps + 1, done)

    barrier = 1 / jnp.asarray(total_weight)
    own = constraints.start(lattice, start, barrier)
    slack, price = jnp.ones_like(cap_weight), barrier * cap_weight
    variables = Positives((start, slack, *own.primal), (barrier / start, price, *own.dual))
    zero = jnp.zeros(())
    state = _State(variables, zero, zero + 0.5, zero, jnp.zeros((), int), ~needed)
    end = jax.lax.while_loop(lambda s: ~s.done & (s.steps < _MOST_STEPS), advance, state)
    (masses, _, *primal), (_, price, *dual) = end.variables
    own = Positives((*primal,), tuple(unit * x for x in dual))
    return Optimum(masses, own, unit * price.sum(), unit * end.bound, end.steps < _MOST_STEPS)


def _longest_step(variables: Arrays, moves: Arrays) -> Array:
    """Return the share of a move, at most 1, that keeps the variables well above 0."""
    falls = [(-move / x).max(initial=0.0) for x, move in zip(variables, moves, strict=True)]
    return _TO_BOUNDARY / jnp.maximum(jnp.stack(falls).max(), _TO_BOUNDARY)
