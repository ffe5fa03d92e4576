"""Privacy amplification by Poisson sampling."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np

from r2dpjax.mechanisms.abstract import AbstractMechanism, Neighbours
from r2dpjax.mechanisms.batches.base import Batches, neighbours_field
from r2dpjax.pairs import Pair
from r2dpjax.pairs.batches.normal_mixture import MOST_PARTS, binomial_pair
from r2dpjax.pairs.subsampled import LEAST_PROBABILITY, subsampled
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.checks import PROBABILITY, Rule, check_count, magnitude_rule, parameter
from r2dpjax.runtime.tracing import is_traced
from r2dpjax.runtime.types import Parameter


def _as_group_size(value: Any) -> int:
    return check_count("group_size", value, most=MOST_PARTS - 1)


class Subsampled(Batches):
    """Run ``mechanism`` on a sample that holds each record independently with ``probability``.

    This describes a step for the accounting, as in DP-SGD. The mechanism's sensitivity is what one
    record contributes, such as the clipping norm. The guarantee holds only if a fresh sample is
    really drawn for each use and kept secret: shuffled batches do not have it, and for batches of a
    fixed size see `FixedBatches`. `release` and the applications draw no sample, and refuse it.

    The output must not show who was sampled. With `RandomizedResponse`, people outside the sample
    must therefore still send a report, drawn as for some fixed answer.

    Attributes:
        mechanism: Any mechanism. With other than the default ``neighbours`` and ``group_size``,
            Gaussian noise on a sum of the records' contributions.
        probability: In [0, 1]. At 1 nothing is gained, and at 0 nothing is spent.
        neighbours: ``"add_or_remove"``, or ``"replace"`` if the number of records is public.
        group_size: How many records one person can have, each sampled by itself. It is one whole
            number from 1 to 1,024, and is not traced.

    Raises:
        TypeError: If ``mechanism`` is not one mechanism, or is not Gaussian where it must be.
        ValueError: If an argument is out of range.

    Examples:
        >>> import r2dpjax as r2
        >>> step = Subsampled(r2.Gaussian(1.0), probability=0.01)
        >>> print(r2.epsilon(step, delta=1e-5, compositions=1000).round(3))
        1.828
    """

    mechanism: AbstractMechanism
    probability: Parameter = parameter("probability", PROBABILITY)
    neighbours: Neighbours = neighbours_field(added_later=True)
    group_size: int = eqx.field(
        static=True, converter=_as_group_size, default=1, metadata={"added_later": True}
    )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from version 0.2 lacks these fields.
        vars(self).update({"neighbours": "add_or_remove", "group_size": 1} | state)

    @property
    def needs_gaussian_noise(self) -> bool:
        """Whether its pair is known only for Gaussian noise."""
        return self.neighbours == "replace" or self.group_size > 1

    def neighbouring_relation(self) -> Neighbours:
        return self.neighbours

    def pair(self) -> Pair:
        probability = xp.broadcast_to(self.probability, self.batch_shape)
        if not self.needs_gaussian_noise:
            return subsampled(self.mechanism.pair(), probability)
        replace = self.neighbours == "replace"
        return binomial_pair(self._shift(), probability, self.group_size, mirrored=replace)

    def accounting_rules(self) -> Iterator[Rule]:
        yield magnitude_rule("probability", self.probability, 1 / LEAST_PROBABILITY)
        yield from super().accounting_rules()


def without_sure_sampling(mechanism: AbstractMechanism) -> AbstractMechanism:
    """Take off any sampling whose probability is known to be 1, so that closed forms apply."""
    while type(mechanism) is Subsampled and not mechanism.needs_gaussian_noise:
        probability = mechanism.probability
        if is_traced(probability) or np.ndim(probability) or probability != 1:
            break
        mechanism = mechanism.mechanism
    return mechanism
