"""Private selection among candidates, with an MGF in place of the exponential."""

import dataclasses
from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.exact.base import Sampler
from r2dpjax.exact.finite_laws import MOST_RATES, exact_law
from r2dpjax.exact.selection import Selection
from r2dpjax.laws.base import Law
from r2dpjax.laws.linear_combination import scaled
from r2dpjax.mechanisms import random_rate
from r2dpjax.mechanisms.abstract import AbstractMechanism
from r2dpjax.pairs import Pair
from r2dpjax.pairs.mixtures.entry import LAW_ROUNDING
from r2dpjax.pairs.rounding import SMALLEST
from r2dpjax.pairs.three_point import BoundedRangePair
from r2dpjax.runtime.checks import (
    NON_NEGATIVE,
    POSITIVE,
    Checked,
    Rule,
    as_real,
    nan_unless,
    parameter,
)
from r2dpjax.runtime.imports import tfd
from r2dpjax.runtime.kernels import in_jax, kernel, sampler
from r2dpjax.runtime.precision import float64
from r2dpjax.runtime.types import ArrayLike, Exact, Numeric, Parameter, Shape


class R2DPExponential(AbstractMechanism):
    """Choose candidate r with probability proportional to M(-loss[r]), for the law's MGF M.

    Losses are 0 or more, and one person changes each by at most ``sensitivity``. The choice is
    then ε-DP with ε = -2 · K(-sensitivity): K is convex and increasing, so no log-weight moves
    by more than -K(-sensitivity), and neither does the log of their sum. A point mass at
    ε/(2 · sensitivity) gives the usual exponential mechanism.

    Unlike there, adding a constant to every loss changes the probabilities. Subtracting the
    smallest loss, which depends on the data, can double the sensitivity.

    Attributes:
        law: The `Law` whose MGF weighs the candidates. `release` needs one with finitely many
            rates: a `PointMass`, a `TwoPoint` or a `Mixture` of them.
        sensitivity: The most that one person changes any loss. By default it is 1.

    Raises:
        TypeError: If ``law`` is not a law.
        ValueError: If ``sensitivity`` is not positive and finite.

    Examples:
        >>> import r2dpjax as r2
        >>> m = R2DPExponential(r2.Gamma(1.0, 1.0))
        >>> print(m.probs([0.0, 1.0, 1.0]), r2.epsilon(m).round(6))
        [0.5  0.25 0.25] 1.386294
    """

    law: Law
    sensitivity: Parameter = parameter("sensitivity", POSITIVE, default=1.0)

    def __check_init__(self) -> None:
        random_rate.check_law(self.law)

    @property
    def batch_shape(self) -> Shape:
        """The shape of a batch of mechanisms, or () for a single one."""
        return jnp.broadcast_shapes(self.law.batch_shape, jnp.shape(self.sensitivity))

    @float64
    def log_probs(self, losses: ArrayLike) -> Array:
        """Return each candidate's log-probability.

        Args:
            losses: Finite numbers, 0 or more. Candidates run along the last axis, and the other
                axes broadcast against the batch.

        Returns:
            The log-probabilities, with the candidates along the last axis.

        Raises:
            ValueError: If there is no candidate, or a loss is out of range. A traced one gives NaN.

        Examples:
            >>> import r2dpjax as r2
            >>> print(R2DPExponential(r2.Gamma(1.0, 1.0)).log_probs([0.0, 1.0, 1.0]).round(4))
            [-0.6931 -1.3863 -1.3863]
        """
        losses = as_real("losses", losses)
        if losses.ndim == 0 or losses.shape[-1] == 0:
            raise ValueError(
                f"losses must list one or more candidates along its last axis, got shape "
                f"{losses.shape}"
            )
        valid = Rule("losses", losses, NON_NEGATIVE.contains(losses), NON_NEGATIVE).enforce()
        # With the candidates in front, a mechanism's traced checks broadcast correctly.
        batch = jnp.broadcast_shapes(losses.shape[:-1], self.batch_shape)
        losses = jnp.broadcast_to(nan_unless(losses, valid), (*batch, losses.shape[-1]))
        return jnp.moveaxis(self._log_probs(jnp.moveaxis(losses, -1, 0)), 0, -1)

    @float64
    def probs(self, losses: ArrayLike) -> Array:
        """Return each candidate's probability.

        Args:
            losses: Finite numbers, 0 or more, arranged as in `log_probs`.

        Returns:
            Probabilities that add up to 1 along the last axis.

        Raises:
            ValueError: If there is no candidate, or a loss is out of range. A traced one gives NaN.
        """
        return jnp.exp(self.log_probs(losses))

    @float64
    def sample(self, key: Array, losses: ArrayLike, shape: Shape = ()) -> Array:
        """Draw candidates, for simulation only.

        A JAX key is no secret, and floating point rounds tiny probabilities to 0, so use `release`
        on real data.

        Args:
            key: A JAX key.
            losses: Finite numbers, 0 or more, arranged as in `log_probs`.
            shape: How many choices to draw from each list of candidates.

        Returns:
            Indices of shape ``shape + log_probs(losses).shape[:-1]``. Traced losses that are out
                of range give the index -1.

        Raises:
            ValueError: If there is no candidate, a loss is out of range, or a size is negative.
            TypeError: If ``key`` is not a JAX key.

        Examples:
            >>> import jax, r2dpjax as r2
            >>> m = R2DPExponential(r2.Gamma(1.0, 1.0))
            >>> m.sample(jax.random.key(0), [0.0, 1.0, 1.0], shape=5).shape
            (5,)
        """
        return _Choice(self.log_probs(losses)).sample(key, shape)

    def with_less_noise(self, factor: Numeric) -> Self:
        return dataclasses.replace(self, law=scaled(self.law, factor))

    @in_jax
    def pair(self) -> Pair:
        # All candidates share one normalizer, so the losses lie in an interval of length ε.
        peak, low = (self.law.log_mgf(t) for t in (0.0, -self.sensitivity))
        return BoundedRangePair(jnp.maximum(2 * (1 + LAW_ROUNDING) * (peak - low), SMALLEST))

    def accounting_rules(self) -> Iterator[Rule]:
        return random_rate.underflow_rules(self.law, self.sensitivity)

    def exact_sampler(self) -> Sampler:
        if finite := exact_law(self.law):
            return Selection(finite)
        raise ValueError(
            f"R2DPExponential can be released only with a law of at most {MOST_RATES} rates: "
            f"a PointMass, a TwoPoint or a Mixture of them, got {self.law!r}"
        )

    def checked_value(self, entries: list[Exact], shape: Shape) -> list[Exact]:
        if len(shape) != 1 or not entries or min(entries) < 0:
            raise ValueError(
                "value must list a loss of 0 or more for each of one or more candidates"
            )
        return entries

    @kernel()
    def _log_probs(self, losses: Array) -> Array:
        return jax.nn.log_softmax(self.law.log_mgf(-losses), axis=0)


class _Choice(Checked):
    """A categorical law over the last axis."""

    log_probs: Array

    @sampler
    def sample(self, key: Array, shape: Shape = ()) -> Array:
        draws = tfd().Categorical(logits=self.log_probs).sample(shape, seed=key)
        return jnp.where(jnp.isnan(self.log_probs).any(-1), -1, draws)
