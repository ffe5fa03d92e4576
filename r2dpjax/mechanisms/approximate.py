"""Steps of which only the guarantee is known."""

import dataclasses
from typing import Self

import jax.numpy as jnp

from r2dpjax.exact.base import Sampler
from r2dpjax.mechanisms.abstract import AbstractMechanism
from r2dpjax.pairs import Pair
from r2dpjax.pairs.concentrated import ConcentratedPair
from r2dpjax.pairs.three_point import WorstCasePair
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.checks import NON_NEGATIVE, Interval, parameter
from r2dpjax.runtime.types import Numeric, Parameter, Shape


class ApproximateDP(AbstractMechanism):
    """Stands in the accounting for any (``epsilon``, ``delta``)-DP step, such as another library's.

    It costs what the worst such mechanism costs. It adds no noise, so it cannot be released.

    Attributes:
        epsilon: 0 or more.
        delta: In [0, 1), and by default 0.

    Raises:
        ValueError: If a parameter is out of range or not finite.

    Examples:
        >>> import r2dpjax as r2
        >>> steps = [ApproximateDP(0.5, 1e-7), r2.Gaussian(5.0)]
        >>> print(r2.epsilon(steps, delta=1e-6).round(3))
        1.318
    """

    epsilon: Parameter = parameter("epsilon", NON_NEGATIVE)
    delta: Parameter = parameter("delta", Interval(0, 1, "[)"), default=0.0)

    @property
    def batch_shape(self) -> Shape:
        """The shape of a batch of mechanisms, or () for a single one."""
        return jnp.broadcast_shapes(jnp.shape(self.epsilon), jnp.shape(self.delta))

    def pair(self) -> Pair:
        return WorstCasePair(*xp.broadcast_arrays(self.epsilon, self.delta))

    def with_less_noise(self, factor: Numeric) -> Self:
        return dataclasses.replace(self, epsilon=self.epsilon * factor)

    def exact_sampler(self) -> Sampler:
        raise TypeError(
            "ApproximateDP only describes a step for the accounting, and has no noise to release. "
            "To charge a budget for that step, call budget.spend(epsilon, delta)."
        )


class ZCDP(AbstractMechanism):
    """Stands in the accounting for any step that is ``rho``-zCDP, such as another library's.

    Its Rényi DP is ``xi`` + ``rho`` · order at every order. That says less than Gaussian noise of
    the same ρ does, so it costs a larger ε. `calibrate` turns an (ε, δ) into a ρ.

    Attributes:
        rho: 0 or more.
        xi: 0 or more, and by default 0.

    Raises:
        ValueError: If a parameter is negative or not finite.

    Examples:
        >>> import r2dpjax as r2
        >>> print(r2.calibrate(ZCDP(1.0), epsilon=1.0, delta=1e-6).rho.round(5))
        0.02436
    """

    rho: Parameter = parameter("rho", NON_NEGATIVE)
    xi: Parameter = parameter("xi", NON_NEGATIVE, default=0.0)

    @property
    def batch_shape(self) -> Shape:
        """The shape of a batch of mechanisms, or () for a single one."""
        return jnp.broadcast_shapes(jnp.shape(self.rho), jnp.shape(self.xi))

    def pair(self) -> Pair:
        return ConcentratedPair(*xp.broadcast_arrays(self.rho, self.xi))

    def with_less_noise(self, factor: Numeric) -> Self:
        return dataclasses.replace(self, rho=self.rho * factor**2, xi=self.xi * factor**2)

    def exact_sampler(self) -> Sampler:
        raise TypeError(
            "ZCDP only describes a step for the accounting, and has no noise to release. "
            "r2.calibrate(r2.Gaussian(1.0), rho=...) gives noise with that guarantee."
        )
