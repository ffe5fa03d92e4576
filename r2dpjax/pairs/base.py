"""What the accountants ask of a pair, and what follows from its δ(ε) alone."""

import abc
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.pairs import inversion, profile, renyi
from r2dpjax.pairs.atoms import Atoms, Entries, connect_the_dots
from r2dpjax.pairs.rounding import FEW_ULPS, FORMULA_ROUNDING, LOGARITHM_ROUNDING, refuse_nan
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable
from r2dpjax.runtime.kernels import kernel
from r2dpjax.runtime.precision import float64
from r2dpjax.runtime.types import Numeric, Shape

TABLE_DOTS = 1024
_RENYI_DOTS, _DISTRIBUTION_DOTS = 512, 4096
_RENYI_NEGLIGIBLE = 1e-30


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
    """If not, `delta` is a rough bound, and `loss_distribution` serves even for one use."""

    is_gaussian: ClassVar[bool] = False
    """Whether both distributions are normal, so that `renyi` is linear in the order."""

    is_laplace: ClassVar[bool] = False
    """Whether the noise has one Laplace rate, so that nothing is lost by `renyi_bound`."""

    has_fine_table: ClassVar[bool] = False
    """Whether the pair is symmetric, and its `loss_table` raises no ε by more than 0.1%."""

    has_wide_renyi: ClassVar[bool] = False
    """Whether `renyi` needs so much memory that a batch is taken one member at a time."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name in ("largest_loss", "infinite_mass", "delta", "epsilon", "renyi", "tradeoff"):
            if name in vars(cls):  # so that not even a direct call is rounded to float32
                setattr(cls, name, float64(vars(cls)[name]))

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
        return jax.eval_shape(lambda: self.delta(jnp.zeros_like(self.largest_loss()))).shape

    @float64
    def epsilon(self, delta: Array) -> Array:
        """Invert `delta`.

        Args:
            delta: Between `infinite_mass` and 1. It is not checked.

        Returns:
            ε at each δ, for this order of P and Q only.
        """
        return inversion.invert(self, lambda pair, epsilon: jnp.log(pair.delta(epsilon)), delta)

    @float64
    def renyi(self, t: Array) -> Array:
        """Bound log E[e^(tL); L finite] / t from above.

        Args:
            t: The order minus 1: a finite number, 0 or more.

        Returns:
            The bound. With no infinite loss it is one on the Rényi divergence of order 1 + t.
        """
        largest = self.largest_loss()
        bounded = largest < jnp.inf
        top, other = jnp.where(bounded, largest, 1.0), self.swapped()
        tops = top, top if other is self else profile.span(other, _RENYI_NEGLIGIBLE)
        table = connect_the_dots(self, tops, _RENYI_DOTS)
        return jnp.where(bounded, renyi.of_table(t, table), jnp.inf)

    def zcdp_bound(self) -> Array:
        """Return a ρ for which `renyi` is at most ρ · (1 + t) at every t. It need not be least."""
        return (1 + FEW_ULPS) * profile.worse(self, lambda one: one.largest_loss()) ** 2 / 2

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
        return profile.best_line(self, profile.tangent_epsilons(self, alpha), alpha)

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE) -> LossTable:
        """Return a finite pair that dominates this one, by JAX operations.

        A tail whose probability is below e^``log_negligible`` may count as an infinite loss.
        """
        return _dots(self, jnp.exp(log_negligible), TABLE_DOTS)

    def as_repeated(self) -> tuple["Pair", Numeric]:
        """Return a pair, and how many uses of it dominate this one. That is how it composes."""
        return self, 1.0

    def can_spread(self) -> bool:
        """Say of a single, concrete pair whether `loss_distribution` knows more than that."""
        return False

    def loss_distribution(self, log_negligible: float) -> Entries:
        """Return finite pairs whose product dominates this one, which is single and concrete.

        Unlike `loss_table` this runs on the host, and can be as fine as the pair needs.
        """
        return as_entries(_dots(self, math.exp(log_negligible), _DISTRIBUTION_DOTS))


def as_entries(table: LossTable) -> Entries:
    """Bring the table of a single pair to the host."""
    loss = refuse_nan(np.asarray(table.loss))
    mass = refuse_nan(np.exp(np.asarray(table.log_mass))) * (1 + LOGARITHM_ROUNDING)
    return [(Atoms(loss + FORMULA_ROUNDING * np.abs(loss), mass, float(table.infinite)), 1.0)]


@kernel()
def _dots(pair: Pair, negligible: Numeric, count: int) -> LossTable:
    top, other = profile.span(pair, negligible), pair.swapped()
    tops = top, top if other is pair else profile.span(other, negligible)
    return connect_the_dots(pair, tops, count)


class SymmetricPair(Pair):
    """A pair that looks the same swapped, and by default has no infinite loss.

    The loss -L then has e^-L times the probability of L, so the positive losses fix the rest.
    """

    def infinite_mass(self) -> Numeric:
        return 0.0

    def swapped(self) -> Pair:
        return self
