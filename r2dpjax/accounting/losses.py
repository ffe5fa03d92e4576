"""The independent privacy losses of many uses in one direction, as arrays of a fixed shape."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.accounting.uses import Uses, groups, has_two_directions, stacked
from r2dpjax.mechanisms import AbstractMechanism
from r2dpjax.numerics.special import expm1
from r2dpjax.pairs.rounding import FORMULA_ROUNDING, LOGARITHM_ROUNDING
from r2dpjax.pairs.spread import any_infinite, times
from r2dpjax.pairs.table import LossTable
from r2dpjax.runtime.kernels import kernel

T = TypeVar("T")


class Tilted(NamedTuple):
    """A loss L whose probabilities are multiplied by e^(tilt · L), and scaled to add up to 1."""

    mean: Array
    divergence: Array  # Kullback-Leibler, from the loss before the tilt


class Term(NamedTuple):
    """``repeats`` independent losses, each with the finite values along the last axis."""

    loss: Array
    log_mass: Array
    infinite: Array
    spacing: Array
    repeats: Array

    def largest(self) -> Array:
        """Return a single loss's largest finite value, or 0 if that is more."""
        return jnp.maximum(jnp.where(self.log_mass == -jnp.inf, 0.0, self.loss).max(), 0.0)

    def tilted(self, tilt: Array) -> Tilted:
        """Tilt a single loss. Both results keep their accuracy under a tilt of any steepness."""
        top = self.largest()
        below = jnp.minimum(self.loss - top, 0.0)
        logs = self.log_mass + tilt * below
        mass = jnp.exp(logs - logs.max())
        mean = mass @ below / mass.sum()
        return Tilted(top + mean, tilt * mean - logs.max() - jnp.log(mass.sum()))

    def cut_at(self, ceiling: Array) -> "Term":
        """Split each loss above the ceiling between it and infinity, as connect-the-dots does."""
        over = jnp.where(self.loss > ceiling, self.loss - ceiling, 0.0)
        moved = (jnp.exp(self.log_mass) * -expm1(-over)).sum(-1)
        return self._replace(
            loss=jnp.where(self.loss > ceiling, ceiling, self.loss),
            log_mass=self.log_mass - over * (1 - FORMULA_ROUNDING),
            infinite=self.infinite + moved * (1 + 10 * LOGARITHM_ROUNDING),
            spacing=jnp.where(self.loss > ceiling, 0.0, self.spacing),
        )


class Losses(NamedTuple):
    """Terms, each a stack of losses of one length, and the variance of all the Gaussian losses."""

    terms: tuple[Term, ...]
    variance: Array

    def add_up(self, function: Callable[[Term], T]) -> T:
        """Sum a function of a single loss. Memory does not grow with their number."""

        def of_stack(stack: Term) -> T:
            first = jax.tree.map(lambda x: x[0], stack)
            if len(stack.repeats) == 1:
                return function(first)

            @jax.checkpoint
            def add(total: T, term: Term) -> tuple[T, None]:
                return jax.tree.map(operator.add, total, function(term)), None

            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, first))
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
        return jnp.where(self.variance == 0, total * (1 + LOGARITHM_ROUNDING), jnp.inf)

    def infinite(self) -> Array:
        """Bound the probability that some loss is infinite."""
        each = [(term.repeats, jnp.minimum(term.infinite, 1.0)) for term in self.terms]
        total = sum((count * mass).sum() for count, mass in each)
        return any_infinite(total, -sum(times(k, -jnp.log1p(-mass)).sum() for k, mass in each))


def _term(table: LossTable, count: Array) -> Term:
    # A loss that is never used must not sway the choice of a contour.
    spacing = stop_gradient(jnp.where(count > 0, table.spacing, 0.0))
    loss = table.loss + stop_gradient(FORMULA_ROUNDING * jnp.abs(table.loss))
    return Term(loss, table.log_mass, table.infinite, spacing, count)


@kernel()
def tabulate(uses: Uses) -> Losses:
    """Tabulate uses of single mechanisms, along a first axis of one or two directions."""
    swaps = (False, True) if has_two_directions(uses) else (False,)

    def of_use(use: tuple[AbstractMechanism, Array]) -> Term | Array:
        pair, repeats = use[0].pair().as_repeated()
        count = times(use[1], repeats)
        if pair.is_gaussian:  # its transform has a closed form
            return 2 * count * pair.zcdp_bound()
        table = pair.loss_table()
        terms = (_term(table.swapped() if swap else table, count) for swap in swaps)
        return jax.tree.map(lambda *x: jnp.stack(x), *terms)

    terms, variance = [], jnp.zeros(len(swaps))
    for group in groups(uses):
        found = stacked(of_use, group, in_turn=True)
        if isinstance(found, Term):
            terms.append(jax.tree.map(lambda x: jnp.moveaxis(x, 1, 0), found))
        else:
            variance += found.sum()
    if not terms:  # a loss that is always 0
        one, many = jnp.zeros((len(swaps), 1)), jnp.zeros((len(swaps), 1, 1))
        terms.append(Term(many, many, one, many, one))
    return Losses(tuple(terms), variance)
