"""What the accountant asks of a pair, and all that follows from its privacy profile δ(ε) alone.

That is the worse of its two directions, the inverse ε(δ), the trade-off curve and a loss table.
"""

import abc
import functools
from collections.abc import Callable
from fractions import Fraction
from typing import Any, ClassVar, Literal, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax import Array

from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.roots import find_peak, find_root, implicit
from r2dpjax.pairs import renyi
from r2dpjax.pairs.inscribed import inscribed, rounded_down
from r2dpjax.pairs.pieces import Detail, Pieces, Stack, times
from r2dpjax.pairs.rounding import FEW_ULPS, FORMULA_ROUNDING, SMALLEST
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable, log_or_minus_inf
from r2dpjax.runtime.arrays import (
    on_numpy,
    stop_gradient,
    xp,
)
from r2dpjax.runtime.kernels import in_jax, is_library_class
from r2dpjax.runtime.precision import float64
from r2dpjax.runtime.tracing import frozen
from r2dpjax.runtime.types import Numeric, Shape

TABLE_DOTS = 1024
_RENYI_DOTS, _RENYI_NEGLIGIBLE = 512, 1e-30

STEEPEST = 700.0
"""The largest ε for which e^ε is still well inside float64."""

_VISIBLE_SHARE = 1e-9
"""Next to a mass at infinite loss, a far smaller share of δ would be lost in rounding."""

_TIE = 1e-7
"""Two directions within this share of each other differ only by the accountant's own excess."""

_TANGENT_TOLERANCE = 1e-10
"""At a corner of the curve, a line that misses by this share of the largest ε is as far under."""


_AIM_BELOW = 1e-10
"""The search aims this far below log δ, so that the check passes despite rounding."""

_CLOSE_ENOUGH = 1e-11
"""The search stops this near its aim. δ is convex in e^ε, so raising ε by twice as much,
relatively, makes up for it."""

_ROOT_TOLERANCE = 1e-12  # relative to log ε


P = TypeVar("P", bound="Pair")

Factor: TypeAlias = tuple["Pair", Numeric]
"""A pair, and a number of independent uses of it."""

_NUMERIC_METHODS = (
    *("largest_loss", "infinite_mass", "delta", "epsilon", "renyi", "tradeoff"),
    *("zcdp_bound", "renyi_bound", "loss_table"),
)


class Pair(eqx.Module):
    """The output distributions P and Q of one use, on the worst neighbouring inputs.

    P is the output with a person's record and Q the output without it. If a record is replaced
    instead, so that either input can come first, the pair must look the same swapped. The
    *privacy loss* is L = log(P/Q) at an output drawn from P. Any pair whose δ(ε) is at least the
    true one at every ε will do; that is called a dominating pair.

    A subclass declares its parameters as fields, and writes the four abstract methods with JAX
    operations that broadcast. Each number must be rounded up. The other methods have defaults
    that follow from those, and that a closed form can replace. For finitely many outputs use
    `DiscretePair`.

    Examples:
        >>> import r2dpjax as r2
        >>> pair = r2.Laplace(1.0).pair()
        >>> print(pair.largest_loss(), pair.delta(0.5).round(6))
        1.0 0.221199
    """

    has_tight_delta: ClassVar[bool] = True
    """If not, `delta` is a rough bound, and `factors` serve even for one use."""

    is_gaussian: ClassVar[bool] = False
    """Whether both distributions are normal, so that `renyi` is linear in the order."""

    is_laplace: ClassVar[bool] = False
    """Whether the noise has one Laplace rate, so that nothing is lost by `renyi_bound`."""

    removal_is_worse: ClassVar[bool] = False
    """Whether removing a record is known to have the larger `renyi` at every order."""

    has_wide_renyi: ClassVar[bool] = False
    """Whether `renyi` needs so much memory that a batch is taken one member at a time."""

    table_kind: ClassVar[Literal["listed", "dots"] | None] = None
    """What `loss_table` is, if the pair is known exactly: a list of its very losses, or a table
    whose δ is exact at each of its own. `lower_table` follows from either."""

    has_coarse_table: ClassVar[bool] = False
    """Whether `loss_table` takes a ``fineness`` below 1, and a batch of dozens costs little."""

    has_costly_renyi: ClassVar[bool] = False
    """Whether the Rényi route takes longer than composing the tables does."""

    is_long: ClassVar[bool] = False
    """Whether `loss_pieces` gives so many tables that they are coarse."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        own, is_users = dict(vars(cls)), not is_library_class(cls)
        if is_users:  # it may have changed what its parent knew
            cls.table_kind, cls.has_coarse_table = None, False
        for name in own.keys() & _NUMERIC_METHODS:  # float64 even in a direct call
            setattr(cls, name, float64(in_jax(own[name]) if is_users else own[name]))
        if is_users and "swapped" in own:
            cls.swapped = _keeping_symmetry(own["swapped"])  # type: ignore[method-assign, assignment]

    @abc.abstractmethod
    def largest_loss(self) -> Array:
        """Return a bound, 0 or more, on the finite privacy losses. It may be inf.

        Returns:
            The bound. With no `infinite_mass` either way round, the larger of this pair's and the
                swapped pair's is the pure ε.
        """

    @abc.abstractmethod
    def infinite_mass(self) -> Numeric:
        """Return the probability under P of the outputs that Q cannot give.

        Returns:
            A number in [0, 1]. No δ below it has a finite ε.
        """

    @abc.abstractmethod
    def delta(self, epsilon: Array) -> Array:
        """Return E[max(0, 1 - e^(ε - L))], the hockey-stick divergence of P from Q.

        Args:
            epsilon: From 0 to `largest_loss`. The accountants ask for no other, and it is not
                checked.

        Returns:
            δ at each ε, rounded up. It includes `infinite_mass`.
        """

    @abc.abstractmethod
    def swapped(self) -> "Pair":
        """Exchange the two inputs.

        Returns:
            The pair (Q, P), or ``self`` if that has the same privacy loss.
        """

    @property
    @float64
    def batch_shape(self) -> Shape:
        """The shape of a batch of pairs, or () for a single one."""
        at_zero = lambda: self.delta(xp.zeros_like(self.largest_loss()))  # noqa: E731
        return np.shape(at_zero() if on_numpy() else jax.eval_shape(at_zero))

    @float64
    def epsilon(self, delta: Array) -> Array:
        """Invert `delta`.

        Args:
            delta: Between `infinite_mass` and 1. It is not checked.

        Returns:
            ε at each δ, for this order of P and Q only.
        """
        return invert(self, lambda pair, epsilon: xp.log(pair.delta(epsilon)), delta)

    @float64
    def renyi(self, t: Array) -> Array:
        """Bound log E[e^(tL); L finite] / t from above.

        Args:
            t: The order minus 1: a finite number, 0 or more.

        Returns:
            The bound. With no infinite loss it is one on the Rényi divergence of order 1 + t.
        """
        largest = self.largest_loss()
        bounded = largest < xp.inf
        top, other = xp.where(bounded, largest, 1.0), self.swapped()
        tops = top, top if other is self else span(other, _RENYI_NEGLIGIBLE)
        table = connect_the_dots(self, tops, _RENYI_DOTS)
        return xp.where(bounded, renyi.of_table(t, table), xp.inf)

    def zcdp_bound(self) -> Array:
        """Return a ρ for which `renyi` is at most ρ · (1 + t) at every t. It need not be least."""
        return (1 + FEW_ULPS) * worse(self, lambda one: one.largest_loss()) ** 2 / 2

    def renyi_bound(self, t: Array) -> Array | None:
        """Return `renyi` as it would be if a random rate were made public, if there is one."""
        return None

    def estimated_loss(self) -> Array:
        """Return `largest_loss` for a search, which may leave out the allowance for rounding."""
        return self.largest_loss()

    @float64
    def tradeoff(self, alpha: Array) -> Array:
        """Bound from below the false-negative rate at ``alpha``, whichever input is the null.

        Args:
            alpha: False-positive rates in [0, 1]. They are not checked.

        Returns:
            The bound at each ``alpha``.
        """
        return best_line(self, _tangent_epsilons(self, alpha), alpha)

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE, fineness: int = 1) -> LossTable:
        """Return a finite pair that dominates this one.

        A tail whose probability is below e^``log_negligible`` may count as an infinite loss. Where
        the table samples a density, it has ``fineness`` times as many outputs as by default.
        """
        negligible, other = xp.exp(log_negligible), self.swapped()
        top = span(self, negligible)
        tops = top, top if other is self else span(other, negligible)
        return connect_the_dots(self, tops, int(TABLE_DOTS * fineness))

    @property
    def has_tight_table(self) -> bool:
        """Whether the tables say all that `renyi` does, so that it gives no lower ε."""
        return self.table_kind is not None

    def lower_table(self, detail: Detail) -> LossTable:
        """Return a finite pair that this one dominates, but for rounding."""
        if self.table_kind is None:
            raise TypeError(
                "a lower bound needs the mechanism's own worst outputs, and only a guarantee is "
                f"known of this one ({type(self).__name__}). r2.epsilon gives its upper bound."
            )
        if self.table_kind == "listed":
            return self.loss_table()
        infinite = self.infinite_mass(), self.swapped().infinite_mass()
        return inscribed(
            self.detailed_table(Detail(detail.log_negligible, 2 * detail.fineness)), infinite
        )

    def detailed_table(self, detail: Detail) -> LossTable:
        """Return `loss_table`, or `lower_table` with its allowance for rounding."""
        if detail.from_below:
            return rounded_down(self.lower_table(detail))
        return self.loss_table(detail.log_negligible, cast(int, detail.fineness))

    def loss_pieces(self, count: Numeric, detail: Detail) -> Pieces:
        """Tabulate the `factors` of ``count`` uses. All the members of a batch are composed."""
        pieces = Pieces()
        for pair, repeats in self.factors():
            uses = times(count, repeats)
            if pair.is_gaussian:  # its transform has a closed form
                pieces = pieces.joined(Pieces(variance=xp.sum(2 * uses * pair.zcdp_bound())))
            elif not (on_numpy() and np.all(uses == 0)):
                pieces = pieces.joined(Pieces((Stack.of(pair.detailed_table(detail), uses),)))
        return pieces

    def factors(self) -> list[Factor]:
        """Return independent uses of pairs which together dominate this one, for composition."""
        return [(self, 1.0)]

    def can_spread(self) -> bool:
        """Say of a single, concrete pair whether NumPy gives tighter `factors` than JAX can."""
        return False

    def for_many_orders(self) -> "Pair":
        """Return the same pair, with whatever `renyi` needs at every order made once."""
        return self

    def exact_infinite_mass(self) -> Fraction:
        """Return `infinite_mass` of a single, concrete pair, with no needless allowance."""
        return Fraction(float(self.infinite_mass()))


def _keeping_symmetry(swapped: Callable[[Pair], Pair]) -> Callable[[Pair], Pair]:
    """Run a user's `Pair.swapped` in JAX. A symmetric pair is known by returning itself."""
    other = in_jax(lambda pair: None if (new := swapped(pair)) is pair else new, jit=False)
    return functools.wraps(swapped)(lambda pair: other(pair) or pair)


class SymmetricPair(Pair):
    """A pair that looks the same swapped, and by default has no infinite loss.

    The loss -L then has e^-L times the probability of L, so the positive losses fix the rest.
    """

    def infinite_mass(self) -> Numeric:
        return 0.0

    def swapped(self) -> Pair:
        return self


def worse(pair: Pair, cost: Callable[[Pair], Numeric]) -> Array:
    """Return the larger cost of removing a record and of adding one."""
    other = pair.swapped()
    removing = xp.asarray(cost(pair))
    return removing if other is pair else larger(removing, xp.asarray(cost(other)))


def adding_decides(removing: Array, adding: Array) -> Array:
    """Say where adding a record costs clearly more than removing one.

    At a sampling probability of 1 the two tie, and the derivative from below is removal's.
    """
    return ~(adding <= removing * (1 + _TIE)) & ~xp.isnan(removing)


def larger(removing: Array, adding: Array) -> Array:
    """Return the larger cost, with the derivatives of the one that decides."""
    tie = (adding > removing) & ~adding_decides(removing, adding)
    raised = removing + stop_gradient(xp.where(tie, adding - removing, 0.0))
    return xp.where(adding_decides(removing, adding), adding, raised)


def directed_delta(pair: Pair, epsilon: Array) -> Array:
    """Return δ in the pair's own direction, for any ε of 0 or more."""
    past = epsilon >= pair.largest_loss()
    delta = pair.delta(xp.where(past, 0.0, epsilon))
    return xp.where(past, pair.infinite_mass(), xp.clip(delta, SMALLEST, 1.0))


def delta_at(pair: Pair, epsilon: Array) -> Array:
    """Return the δ at which one use is (``epsilon``, δ)-DP."""
    return worse(pair, lambda one: directed_delta(one, epsilon))


def directed_epsilon(pair: Pair, delta: Array) -> Array:
    """Invert `directed_delta`, for any δ from 0 to 1."""
    largest, floor = pair.largest_loss(), pair.infinite_mass()
    strict, vacuous = delta - floor < SMALLEST + FEW_ULPS * floor, delta == 1
    epsilon = pair.epsilon(xp.where(strict | vacuous, (1 + floor) / 2, delta))
    epsilon = xp.where(strict | (epsilon > largest), largest, epsilon)
    return xp.where(vacuous, 0.0, xp.where(delta < floor, xp.inf, epsilon))


def epsilon_at(pair: Pair, delta: Array) -> Array:
    """Return the least ε at which `delta_at` is at most ``delta``, rounded up."""
    return worse(pair, lambda one: directed_epsilon(one, delta))


def span(pair: Pair, negligible: Numeric | None = None) -> Array:
    """Return a finite ε past which δ has no more to fall, or no more than ``negligible``."""
    largest = pair.largest_loss()
    if negligible is None:
        return xp.minimum(largest, STEEPEST)
    delta = xp.minimum(pair.infinite_mass() * (1 + _VISIBLE_SHARE) + negligible, 1 - FEW_ULPS)
    reach = xp.minimum(pair.epsilon(delta), STEEPEST)
    return xp.where(largest < xp.inf, largest, reach)


def best_line(pair: Pair, epsilon: Array, alpha: Array) -> Array:
    """Bound the false-negative rate at ``alpha`` by the guarantees at ``epsilon``'s first axis."""
    best = xp.maximum(*_lines(epsilon, delta_at(pair, epsilon), alpha)).max(0)
    return xp.maximum(best - FEW_ULPS * (alpha > 0), 0.0)


def _lines(epsilon: Array, delta: Array, alpha: Array) -> tuple[Array, Array]:
    """Return the steep and the shallow line under the trade-off curve of (ε, δ)-DP.

    A test with the false-positive rate α has a false-negative rate of at least 1 - δ - e^ε · α,
    and of at least e^-ε · (1 - δ - α). Each line alone is valid, so missing the best ε is safe.
    """
    return 1 - delta - xp.exp(epsilon) * alpha, xp.exp(-epsilon) * (1 - delta - alpha)


def _tangent_epsilons(pair: Pair, alpha: Array) -> Array:
    """Find, along a new first axis, where the steep and the shallow line touch the curve.

    δ is convex in e^ε. So the steep line is concave in e^ε and the shallow one in e^-ε, and each
    has one peak.
    """
    top = worse(pair, span)
    shape = (2, *np.broadcast_shapes(np.shape(alpha), pair.batch_shape))
    pair, alpha, fixed = frozen((pair, alpha, top))

    def heights(share: Array) -> Array:
        steep, shallow = _lines(share * fixed, delta_at(pair, share * fixed), alpha)
        return xp.stack([steep[0], shallow[1]])

    # As a share of the largest loss, a line that touches at a corner moves with that corner.
    return top * find_peak(heights, shape, _TANGENT_TOLERANCE)


def invert(
    pair: P, log_delta: Callable[[P, Array], Array], delta: Array, distance: Numeric = 1.0
) -> Array:
    """Return the least ε at which ``log_delta`` meets ``delta``, or else the largest loss."""
    fixed = frozen(pair)
    root = approximate_root(pair, lambda epsilon: log_delta(fixed, epsilon), delta, distance)
    return checked_root(pair, lambda epsilon: log_delta(pair, epsilon), delta, root)


def approximate_root(
    pair: Pair, log_delta: Callable[[Array], Array], delta: Array, distance: Numeric
) -> Array:
    """Return an ε just above the root, with no derivatives.

    An unbounded loss is first guessed to be that of Gaussian noise at ``distance``.
    """
    goal, cap, distance = stop_gradient((xp.log(delta) - _AIM_BELOW, pair.largest_loss(), distance))

    # In z, log δ is close to linear as ε nears the cap, and log(-log δ) is for a normal tail.
    def from_z(z: Array) -> Array:
        return xp.where(z < -70, 0.0, 1 / (1 / cap + xp.exp(-z)))

    def residual(z: Array) -> Array:
        epsilon = from_z(z)
        found = xp.minimum(log_delta(epsilon), -1e-300)
        at_an_end = xp.where(found < goal, z < -70, z > xp.log(cap) + 26)
        close = xp.abs(found - goal) < _CLOSE_ENOUGH * (1 + epsilon / xp.expm1(cap - epsilon))
        return xp.where(at_an_end | close, 0.0, xp.log(found / goal))

    gaussian = distance * (distance / 2 + xp.sqrt(-goal))
    guess = xp.where(xp.isinf(cap), xp.log(gaussian), xp.log(cap) + 2)
    guess = xp.broadcast_to(guess, np.broadcast_shapes(pair.batch_shape, goal.shape))
    root = from_z(find_root(residual, guess, -300.0, 690.0, tolerance=_ROOT_TOLERANCE))
    size = xp.abs(xp.log(xp.where(root > 0, root, 1.0)))
    return root * (1 + 2 * _CLOSE_ENOUGH + 2 * _ROOT_TOLERANCE * size)


def checked_root(
    pair: Pair, log_delta: Callable[[Array], Array], delta: Array, root: Array
) -> Array:
    """Return ``root`` with its implicit derivatives if it holds, and else the largest loss."""

    def excess(epsilon: Array) -> Array:
        return log_delta(epsilon) - xp.log(delta)

    largest = pair.largest_loss()
    inside = root < largest
    root = xp.where(inside, root, 0.0)
    over = stop_gradient(excess(root))
    moving = implicit(lambda x: xp.where(root > 0, excess(x), x), root)
    return xp.where(xp.isnan(over), xp.nan, xp.where(inside & (over <= 0), moving, largest))


def connect_the_dots(
    pair: Pair, tops: tuple[Array, Array], count: int, stretch: float = 0.0
) -> LossTable:
    """Read δ at ``count`` steps up to ``tops``, for the pair and for its swap.

    The steps are even, or with a ``stretch`` they grow as cosh does from 0 to that.

    δ is convex in e^ε, so its chords lie above it, and they are the δ of a loss that sits on their
    ends. The mass at a dot is e^ε times the rise there of the slope in e^ε. This is
    connect-the-dots: Doroshenko, Ghazi, Kamath, Kumar and Manurangsi, arXiv 2207.04380.
    """
    shares = np.linspace(0.0, 1.0, count + 1)
    shares = np.sinh(stretch * shares) / np.sinh(stretch) if stretch else shares
    shares = leading(shares, len(pair.batch_shape))
    ahead, behind = (xp.where(top > 0, top, 1.0) * shares for top in tops)
    forward, other = directed_delta(pair, ahead), pair.swapped()
    backward = forward if other is pair and tops[0] is tops[1] else directed_delta(other, behind)
    ahead, behind, forward, backward = xp.broadcast_arrays(ahead, behind, forward, backward)
    distance = xp.maximum(forward[:1], backward[:1])  # δ(0) is the same in both directions

    def masses(losses: Array, deltas: Array) -> Array:
        steps = losses[-1] * (np.diff(shares, axis=0, append=2.0) if stretch else 1 / count)
        deltas = xp.concatenate([distance, deltas[1:]])
        slopes = xp.diff(deltas, axis=0, append=deltas[-1:]) / xp.expm1(-steps)
        return slopes[:-1] - (xp.exp(-steps) * slopes)[1:]

    positive, negative = masses(ahead, forward), masses(behind, backward)
    placed = positive.sum(0) + (negative * xp.exp(-behind[1:])).sum(0)
    zero = 1 + FORMULA_ROUNDING - forward[-1:] - placed
    # Rounding can make a mass negative, and each one carries a few roundings of a slope, which
    # is the δ that it stands for times up to as many steps as fit.
    mass = xp.maximum(xp.concatenate([positive, zero, negative]), 0.0)
    mass = mass * (1 + max(count, 1 / shares.flat[1]) * FEW_ULPS)
    loss = xp.concatenate([ahead[1:], ahead[:1], -behind[1:]])
    infinite = forward[-1], backward[-1]
    return LossTable.of(loss, log_or_minus_inf(mass), infinite, cuts_tails=True)
