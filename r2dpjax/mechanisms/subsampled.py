"""Privacy amplification by Poisson sampling."""

import dataclasses
from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np

from r2dpjax.exact.base import Sampler
from r2dpjax.mechanisms.abstract import AbstractMechanism
from r2dpjax.pairs import Pair
from r2dpjax.pairs.subsampled import LEAST_PROBABILITY, subsampled
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.checks import PROBABILITY, Rule, check_type, magnitude_rule, parameter
from r2dpjax.runtime.tracing import is_traced
from r2dpjax.runtime.types import Numeric, Parameter, Shape


class Subsampled(AbstractMechanism):
    """Run ``mechanism`` on a sample that holds each record independently with ``probability``.

    This describes a step for the accounting, as in DP-SGD. The guarantee is for adding or removing
    one record, so the mechanism's sensitivity must be too. It holds only if a fresh sample is
    really drawn for each use and kept secret: shuffled batches, or batches of a fixed size, do not
    have it. `release` and the applications draw no sample, and refuse it.

    The output must not show who was sampled. With `RandomizedResponse`, people outside the sample
    must therefore still send a report, drawn as for some fixed answer.

    Attributes:
        mechanism: Any mechanism.
        probability: In [0, 1]. At 1 nothing is gained, and at 0 nothing is spent.

    Raises:
        TypeError: If ``mechanism`` is not one mechanism.
        ValueError: If ``probability`` is out of range.

    Examples:
        >>> import r2dpjax as r2
        >>> step = Subsampled(r2.Gaussian(1.0), probability=0.01)
        >>> print(r2.epsilon(step, delta=1e-5, compositions=1000).round(3))
        1.828
    """

    mechanism: AbstractMechanism
    probability: Parameter = parameter("probability", PROBABILITY)

    def __check_init__(self) -> None:
        example = "one mechanism, such as r2.Gaussian(1.0)"
        check_type("mechanism", self.mechanism, AbstractMechanism, example)

    @property
    def batch_shape(self) -> Shape:
        """The shape of a batch of mechanisms, or () for a single one."""
        return jnp.broadcast_shapes(self.mechanism.batch_shape, jnp.shape(self.probability))

    def pair(self) -> Pair:
        return subsampled(
            self.mechanism.pair(), xp.broadcast_to(self.probability, self.batch_shape)
        )

    def accounting_rules(self) -> Iterator[Rule]:
        yield magnitude_rule("probability", self.probability, 1 / LEAST_PROBABILITY)
        yield from self.mechanism.accounting_rules()

    def with_less_noise(self, factor: Numeric) -> Self:
        return dataclasses.replace(self, mechanism=self.mechanism.with_less_noise(factor))

    def exact_sampler(self) -> Sampler:
        raise TypeError(
            "Subsampled is for accounting only: a release draws no sample, so it would not have "
            "that guarantee. Draw the Poisson sample yourself, and release its statistic with the "
            "inner mechanism."
        )


def without_sure_sampling(mechanism: AbstractMechanism) -> AbstractMechanism:
    """Take off any sampling whose probability is known to be 1, so that closed forms apply."""
    while type(mechanism) is Subsampled:
        probability = mechanism.probability
        if is_traced(probability) or np.ndim(probability) or probability != 1:
            break
        mechanism = mechanism.mechanism
    return mechanism
