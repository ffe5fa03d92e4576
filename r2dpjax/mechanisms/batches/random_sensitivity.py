"""Gaussian noise on a sum that a person moves by a random amount."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np

from r2dpjax.mechanisms.abstract import AbstractMechanism, Neighbours
from r2dpjax.mechanisms.batches.base import Batches
from r2dpjax.pairs import Pair
from r2dpjax.pairs.batches.normal_mixture import MOST_PARTS, NormalMixturePair
from r2dpjax.pairs.table import log_or_minus_inf
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.checks import NON_NEGATIVE, PROBABILITY, Rule, as_real
from r2dpjax.runtime.types import Parameter

_SUM_TOLERANCE = 1e-9


def _list_field(name: str) -> Any:
    return eqx.field(converter=lambda value: as_real(name, value), metadata={"event_ndim": 1})


class RandomSensitivity(Batches):
    """Gaussian noise, where a person moves the answer by a secret multiple of the sensitivity.

    This describes any sampler that takes a random number of a person's records, and is
    dp_accounting's mixture of Gaussians (Choquette-Choo, Ganesh, Steinke and Thakurta, arXiv
    2310.15526). Its neighbours add or remove the person.

    Attributes:
        mechanism: Gaussian noise on a sum, whose sensitivity is what one record contributes.
        multiples: Up to 1,025 numbers of 0 or more, along the last axis.
        probabilities: The probability of each, which add up to 1 within 1e-9.

    Raises:
        TypeError: If ``mechanism`` is not Gaussian noise.
        ValueError: If a number is out of range, or the two lists differ in length.

    Examples:
        >>> import r2dpjax as r2
        >>> step = RandomSensitivity(r2.Gaussian(1.0), [0, 1], probabilities=[0.99, 0.01])
        >>> print(r2.epsilon(step, delta=1e-5, compositions=1000).round(3))
        1.828
    """

    mechanism: AbstractMechanism
    multiples: Parameter = _list_field("multiples")
    probabilities: Parameter = _list_field("probabilities")

    def rules(self) -> Iterator[Rule]:
        multiples, chances = self.multiples, self.probabilities
        lengths = np.shape(multiples)[-1:], np.shape(chances)[-1:]
        if lengths[0] != lengths[1] or not (0,) < lengths[0] <= (MOST_PARTS,):
            raise ValueError(
                f"multiples and probabilities must be lists of one length, from 1 to {MOST_PARTS}, "
                f"got shapes {np.shape(multiples)} and {np.shape(chances)}"
            )
        yield Rule("multiples", multiples, NON_NEGATIVE.contains(multiples).all(-1), NON_NEGATIVE)
        yield Rule("probabilities", chances, PROBABILITY.contains(chances).all(-1), PROBABILITY)
        complete = abs(chances.sum(-1) - 1) <= _SUM_TOLERANCE
        yield Rule("probabilities", chances, complete, "numbers that add up to 1")

    def neighbouring_relation(self) -> Neighbours:
        return "add_or_remove"

    def pair(self) -> Pair:
        weights = self.probabilities / self.probabilities.sum(-1, keepdims=True)
        shifts = xp.asarray(self._shift())[..., None] * self.multiples
        return NormalMixturePair(shifts, log_or_minus_inf(weights), mirrored=False)
