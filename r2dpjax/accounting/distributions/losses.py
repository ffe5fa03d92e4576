"""The independent privacy losses of many uses in one direction, as arrays of a fixed shape."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from r2dpjax.numerics.special import expm1
from r2dpjax.pairs.pieces import Stack, times
from r2dpjax.pairs.rounding import FORMULA_ROUNDING, LOGARITHM_ROUNDING, SMALLEST
from r2dpjax.pairs.spread import any_infinite
from r2dpjax.runtime.arrays import (
    on_numpy,
    row_of,
    stop_gradient,
    xp,
)

T = TypeVar("T")


class Tilted(NamedTuple):
    """A loss L whose probabilities are multiplied by e^(tilt · L), and scaled to add up to 1."""

    mean: Array
    divergence: Array  # Kullback-Leibler, from the loss before the tilt


class Term(NamedTuple):
    """``repeats`` independent losses, each with the finite values along the last axis."""

    loss: Float[Array, "*stack outputs"]
    log_mass: Float[Array, "*stack outputs"]  # under P
    infinite: Float[Array, "*stack"]  # the probability of an infinite loss
    spacing: Float[Array, "*stack outputs"]  # as in `LossTable`
    repeats: Float[Array, "*stack"]

    def largest(self) -> Array:
        """Return each loss's largest finite value, or 0 if that is more."""
        return xp.maximum(xp.where(self.log_mass == -xp.inf, 0.0, self.loss).max(-1), 0.0)

    def tilted(self, tilt: Array) -> Tilted:
        """Tilt each loss. Both results keep their accuracy under a tilt of any steepness."""
        top = self.largest()
        below = xp.minimum(self.loss - top[..., None], 0.0)
        logs = self.log_mass + tilt * below
        peak = logs.max(-1)
        mass = xp.exp(logs - peak[..., None])
        total = mass.sum(-1)
        mean = xp.vecdot(mass, below) / total
        return Tilted(top + mean, tilt * mean - peak - xp.log(total))

    def cut_at(self, ceiling: Array) -> "Term":
        """Split each loss above the ceiling between it and infinity, as connect-the-dots does.

        The share e^(ceiling - loss) stays at the ceiling, which keeps the probability under Q.
        """
        over = xp.where(self.loss > ceiling, self.loss - ceiling, 0.0)
        moved = (xp.exp(self.log_mass) * -expm1(-over)).sum(-1)
        return self._replace(
            loss=xp.where(self.loss > ceiling, ceiling, self.loss),
            log_mass=self.log_mass - over * (1 - FORMULA_ROUNDING),
            infinite=self.infinite + moved * (1 + 10 * LOGARITHM_ROUNDING),
            spacing=xp.where(self.loss > ceiling, 0.0, self.spacing),
        )


class Losses(NamedTuple):
    """Terms, each a stack of losses of one length, and the variance of all the Gaussian losses.

    A Gaussian loss of variance v has the mean v/2. On the way into `inversion`, every array has a
    further first axis: for removing a record, and if that differs for adding one.
    """

    terms: tuple[Term, ...]
    variance: Array

    def add_up(self, function: Callable[[Term], T]) -> T:
        """Sum a function of a single loss, which NumPy applies to a whole stack at once.

        Memory does not grow with their number: NumPy's stacks are short, and JAX's are scanned.
        """

        def of_stack(stack: Term) -> T:
            first = row_of(stack, 0)
            if len(stack.repeats) == 1:
                return function(first)
            if on_numpy():
                return jax.tree.map(lambda x: x.sum(0), function(stack))

            @jax.checkpoint
            def add(total: T, term: Term) -> tuple[T, None]:
                return jax.tree.map(operator.add, total, function(term)), None

            zeros = jax.tree.map(xp.zeros_like, jax.eval_shape(function, first))
            return jax.lax.scan(add, zeros, stack)[0]

        totals = map(of_stack, self.terms)
        return functools.reduce(lambda a, b: jax.tree.map(operator.add, a, b), totals)

    def tilted(self, tilt: Array) -> Tilted:
        """Tilt the sum."""
        total = self.add_up(lambda term: Tilted(*(term.repeats * x for x in term.tilted(tilt))))
        gaussian = self.variance * (tilt + 0.5), self.variance * tilt**2 / 2
        return Tilted(*map(operator.add, total, gaussian))

    def cut_at(self, ceiling: Array) -> "Losses":
        """Apply `Term.cut_at` to every loss."""
        return self._replace(terms=tuple(term.cut_at(ceiling) for term in self.terms))

    def largest(self) -> Array:
        """Bound the sum where it is finite."""
        total = self.add_up(lambda term: term.repeats * term.largest())
        return xp.where(self.variance == 0, total * (1 + LOGARITHM_ROUNDING), xp.inf)

    def distance(self) -> Array:
        """Bound δ(0), the total variation distance, from the distances of the single uses."""
        gaussian = xp.sqrt(self.variance / (2 * np.pi)) * (1 + FORMULA_ROUNDING)
        return self.cut_at(xp.zeros(())).infinite() + gaussian

    def infinite(self) -> Array:
        """Bound the probability that some loss is infinite."""
        each = [(term.repeats, xp.minimum(term.infinite, 1.0)) for term in self.terms]
        total = sum((count * mass).sum() for count, mass in each)
        return any_infinite(total, -sum(times(k, -xp.log1p(-mass)).sum() for k, mass in each))


class FineLosses(Losses):
    """The same, for a caller who will wait for the transform at many more frequencies."""

    __slots__ = ()


class CoarseLosses(Losses):
    """The same for a long schedule, whose smooth sum needs fewer frequencies."""

    __slots__ = ()


def as_term(stack: Stack) -> Term:
    """Return the uses of some tables, with each loss rounded up past any underflow."""
    # A loss that is never used must not sway the choice of a contour.
    spacing = stop_gradient(xp.where(stack.count[:, None] > 0, stack.spacing, 0.0))
    loss = stack.loss + stop_gradient(FORMULA_ROUNDING * xp.abs(stack.loss) + SMALLEST)
    return Term(loss, stack.table().log_mass.T, stack.infinite, spacing, stack.count)
