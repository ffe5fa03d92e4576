"""Minimize a linear cost of the masses under privacy constraints: a primal-dual barrier method.

With a mass p_i and a cost c_i for each cell, and a privacy constraint for each shift t:

    minimize c · p   subject to   G_t(p) <= B,   q · p <= 1,   Σ p = 1,   p >= 0

The row q is the cap on the mean square, if there is one. Each inequality has a slack x > 0 and a
multiplier z > 0. A step is Newton's for the optimality conditions, with x · z = μ · weight in place
of x · z = 0, and μ is a share of the last step's mean product. This is the method of Boyd and
Vandenberghe, "Convex Optimization", section 11.7, and of Nocedal and Wright, "Numerical
Optimization", 2nd edition, chapters 14 and 19.

The masses span many orders of magnitude, so a step moves them relatively, to p · (1 + y). With z
the multiplier of p >= 0, ν that of Σ p = 1 and κ that of the cap, eliminating z leaves

    (diag(p · z) + H) · y + borderᵀ · w = μ - p · (c + κ · q - ν) - g

where g and H are the gradient and the Hessian in y of Σ λ_t · G_t. The border has a row for each
shift, one for the cap and one for the total, and w is the move of their multipliers.

**The bound.** G_t is convex and homogeneous of degree 1, so G_t(p′) >= ∇G_t(p) · p′ for all p and
p′. By weak duality, for any p and any λ, κ >= 0, no private noise costs less than

    min over i of (c_i + κ · q_i + Σ λ_t · ∂G_t/∂p_i)  -  B · Σ λ_t  -  κ

So every iterate gives a bound, whether the method converges or not.
"""

import abc
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from r2dpjax.pairs.rounding import FEW_ULPS, SMALLEST
from r2dpjax.search.free_form.lattice import Lattice
from r2dpjax.search.free_form.newton import NewtonSystem, solve

_MOST_STEPS = 400

_TO_BOUNDARY = 0.99
"""A step goes at most this share of the way to where a slack or a multiplier is 0."""

_LEAST_CENTRING, _MOST_CENTRING = 0.1, 0.5
"""The range of μ over the mean product. The shorter the last step was, the higher it is."""

_LAG, _LAGGING_CENTRING = 10.0, 0.7
"""The value converges long before the tails, and the bound needs the tails. So the barrier falls
slowly while the bound is this many duality gaps away."""

_CAP_WEIGHT = 0.1
"""The barrier's weight for the cap, as a share of that of all the masses."""

Arrays: TypeAlias = tuple[Array, ...]


class PrimalDual(NamedTuple):
    """Variables that stay positive. The barrier aims each primal · dual at μ times its weight."""

    primal: Arrays
    dual: Arrays


class Linearization(NamedTuple):
    """The privacy constraints, near one point. A move y of the masses is relative to them."""

    system: NewtonSystem  # H, -g and a border row for each shift
    slopes: Float[Array, "length"]  # Σ λ_t · ∂G_t/∂p, rounded down
    allowance: Array  # B · Σ λ_t, which slopes · p exceeds for no private noise
    excess: Array  # the most by which a constraint is broken, relatively
    move: Callable[[Float[Array, "length"], Float[Array, "band"]], tuple[PrimalDual, Array]]
    """From y and the shifts' w: the move of the constraints' variables, and the longest step."""


class Constraints(eqx.Module):
    """A privacy constraint for each shift, with slacks and multipliers of its *own*."""

    epsilon: Array

    most_pairs: ClassVar[float] = math.inf
    """With more pairs of cells than this, a solve would take minutes."""

    @abc.abstractmethod
    def geometric_rate(self) -> Array:
        """Return a pure ε that implies the constraints. It sets the scale of the best noise."""

    @abc.abstractmethod
    def window(self, bounded_loss: Array, precise: bool) -> Array:
        """Estimate how many sensitivities hold all but 3e-5 of the loss, or 3e-8 if precise."""

    @abc.abstractmethod
    def shares(self, lattice: Lattice, masses: Array) -> Array:
        """Return what each shift costs, over the most that it may."""

    def tightened(self, margin: float) -> Self:
        """Return the constraints with this share less to spend."""
        return jax.tree.map(lambda x, y: x - margin * y, self, self.spendable())

    def spendable(self) -> Self:
        """Return the fields that are an amount of privacy loss, and 0 for the others."""
        return self

    def negligible_mass(self) -> Array:
        """Return a chance that is as good as none, if noise can be bounded. Otherwise it is 0."""
        return jnp.zeros(())

    def is_tractable(self) -> Array:
        """Say whether the barrier method can be expected to converge."""
        return jnp.ones((), bool)

    def relaxed_to_tractable(self) -> Self:
        """Return constraints that are tractable, and no stricter than these."""
        return self

    @abc.abstractmethod
    def barrier_weights(self, lattice: Lattice) -> Arrays:
        """Return the barrier's weight for each own variable, which is 0 if it is not in use."""

    @abc.abstractmethod
    def start(self, lattice: Lattice, masses: Array, barrier: Array) -> PrimalDual:
        """Return the own variables to start from, at masses that are strictly private."""

    @abc.abstractmethod
    def linearize(
        self, lattice: Lattice, masses: Array, own: PrimalDual, barrier: Array
    ) -> Linearization:
        """Describe the step toward the central point of this barrier."""

    @abc.abstractmethod
    def lagrangian(self, lattice: Lattice, masses: Array, own: PrimalDual) -> Array:
        """Return a number whose derivatives in this object's fields are the least cost's."""


class BarrierResult(NamedTuple):
    """The last point, and the best bound that was seen on the way."""

    masses: Float[Array, "length"]
    own: PrimalDual
    cap_price: Array  # κ
    bound: Array
    converged: Array


class _BarrierState(NamedTuple):
    variables: PrimalDual  # the masses, the cap's slack, and then the constraints' own
    level: Array  # ν
    centring: Array  # μ over the mean product
    bound: Array
    steps: Array
    done: Array


def minimize(
    lattice: Lattice,
    constraints: Constraints,
    costs: Float[Array, "length"],
    *,
    cap: Float[Array, "length"] | None,
    start: Float[Array, "length"],
    tolerance: float,
    negligible: Array,
    needed: Array,
) -> BarrierResult:
    """Minimize costs · masses, with cap · masses at most 1 if that is given.

    It ends at a relative gap of ``tolerance``, or at a ``negligible`` cost: where the least cost
    is 0 no relative gap closes, and steps toward 0 end by breaking the constraints through
    rounding. Unless ``needed``, no step is taken.

    Pairs that leave the window are dropped. The bound holds for noise on all the cells, if no
    cell outside has a lower cost or cap than the last one.
    """
    unit = jnp.maximum(costs @ start, SMALLEST)
    costs = costs / unit
    squares = jnp.zeros((0, len(costs))) if cap is None else cap[None]  # q, as no row or one
    cap_weight = jnp.full(len(squares), _CAP_WEIGHT * lattice.length)
    weights = (jnp.ones_like(costs), cap_weight, *constraints.barrier_weights(lattice))
    total_weight = sum(weight.sum() for weight in weights)

    def advance(state: _BarrierState) -> _BarrierState:
        masses, slack, *primal = state.variables.primal
        reduced_costs, price, *dual = state.variables.dual  # z, κ and the constraints' own
        products = zip(weights, *state.variables, strict=True)
        duality_gap = sum(jnp.where(w > 0, x * z, 0.0).sum() for w, x, z in products)
        barrier = state.centring * duality_gap / total_weight
        local = constraints.linearize(lattice, masses, PrimalDual((*primal,), (*dual,)), barrier)

        priced = costs + (price[:, None] * squares).sum(0)
        least = jnp.minimum((priced + local.slopes).min(), priced[-1])
        bound = least * (1 - 10 * FEW_ULPS) - local.allowance - price.sum()
        cost, square = costs @ masses, squares @ masses
        lags = cost - bound > _LAG * duality_gap
        bound = jnp.fmax(state.bound, bound)
        excess = (square - 1).max(initial=local.excess)
        close = (cost - bound <= tolerance * cost) | (cost * unit <= negligible)
        done = close & (excess <= tolerance)
        done |= duality_gap < 1e-4 * tolerance * cost  # rounding keeps the bound from closing
        done |= bound > 2 * costs.max()  # no noise is within the cap

        own, cap_right = local.system, 1 - square - barrier * cap_weight / price
        system = NewtonSystem(
            diagonal=own.diagonal + masses * reduced_costs,
            off_diagonal=own.off_diagonal,
            right=own.right + barrier - masses * (priced - state.level),
            border=jnp.concatenate([own.border, masses * squares, -masses[None]]),
            corner=jnp.concatenate([own.corner, slack / price, jnp.zeros(1)]),
            border_right=jnp.concatenate(
                [own.border_right, cap_right, masses.sum(keepdims=True) - 1]
            ),
        )
        y, w = solve(lattice, system)
        shifts_move, price_move, level_move = w[: lattice.band], w[lattice.band : -1], w[-1]
        own_move, trusted_step = local.move(y, shifts_move)
        # Each remaining move follows from x · dz + z · dx = μ · weight - x · z.
        slack_move = (barrier * cap_weight - slack * price_move) / price - slack
        move = PrimalDual(
            primal=(masses * y, slack_move, *own_move.primal),
            dual=(barrier / masses - reduced_costs * (1 + y), price_move, *own_move.dual),
        )
        primal_step = jnp.minimum(trusted_step, _longest_step(state.variables.primal, move.primal))
        dual_step = jnp.minimum(trusted_step, _longest_step(state.variables.dual, move.dual))
        shorter = jnp.minimum(primal_step, dual_step)
        done |= ~(shorter > 0)  # as after a NaN, which the last iterate is thus spared

        def moved(xs: Arrays, dxs: Arrays, step: Array) -> Arrays:
            return tuple(jnp.where(done, x, x + step * dx) for x, dx in zip(xs, dxs, strict=True))

        centring = jnp.clip(1 - shorter, _LEAST_CENTRING, _MOST_CENTRING)
        return _BarrierState(
            variables=PrimalDual(
                primal=moved(state.variables.primal, move.primal, primal_step),
                dual=moved(state.variables.dual, move.dual, dual_step),
            ),
            level=state.level + dual_step * level_move,
            centring=jnp.where(lags, jnp.maximum(centring, _LAGGING_CENTRING), centring),
            bound=bound,
            steps=state.steps + 1,
            done=done,
        )

    barrier, zero = 1 / jnp.asarray(total_weight), jnp.zeros(())
    own = constraints.start(lattice, start, barrier)
    first = _BarrierState(
        variables=PrimalDual(
            primal=(start, jnp.ones_like(cap_weight), *own.primal),
            dual=(barrier / start, barrier * cap_weight, *own.dual),
        ),
        level=zero,
        centring=zero + _MOST_CENTRING,
        bound=zero,
        steps=jnp.zeros((), int),
        done=~needed,
    )
    end = jax.lax.while_loop(lambda s: ~s.done & (s.steps < _MOST_STEPS), advance, first)
    (masses, _, *primal), (_, price, *dual) = end.variables
    return BarrierResult(
        masses=masses,
        own=PrimalDual(primal=(*primal,), dual=tuple(unit * x for x in dual)),
        cap_price=unit * price.sum(),
        bound=unit * end.bound,
        converged=end.steps < _MOST_STEPS,
    )


def _longest_step(variables: Arrays, moves: Arrays) -> Array:
    """Return the share of a move, at most 1, that keeps the variables well above 0."""
    falls = [(-move / x).max(initial=0.0) for x, move in zip(variables, moves, strict=True)]
    return _TO_BOUNDARY / jnp.maximum(jnp.stack(falls).max(), _TO_BOUNDARY)
