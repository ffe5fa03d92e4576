"""Poisson batches that are cut to a largest size."""

from collections.abc import Iterator

from r2dpjax.mechanisms.abstract import AbstractMechanism, Neighbours
from r2dpjax.mechanisms.batches.base import RECORDS, Batches, neighbours_field
from r2dpjax.pairs import Pair
from r2dpjax.pairs.batches.normal_mixture import binomial_pair
from r2dpjax.pairs.batches.truncated import PublicChoicePair, overflow
from r2dpjax.pairs.gaussian import GaussianPair
from r2dpjax.pairs.subsampled import LEAST_PROBABILITY, subsampled
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.checks import PROBABILITY, Rule, magnitude_rule, parameter, whole_rule
from r2dpjax.runtime.types import Parameter


class TruncatedBatches(Batches):
    """Run Gaussian noise on a Poisson sample, of which a random ``max_batch_size`` records stay.

    Compiled training steps need a fixed shape, so they pad small samples and cut large ones. A
    limit several standard deviations above the mean costs almost nothing (Ganesh, arXiv
    2508.15089).

    Attributes:
        mechanism: Gaussian noise on a sum, whose sensitivity is what one record contributes.
        probability: With which each record is sampled before the cut, in [0, 1].
        dataset_size: The number of records in the larger of the two neighbours, up to 10¹².
        max_batch_size: A whole number, 1 or more.
        neighbours: ``"add_or_remove"`` or ``"replace"``.

    Raises:
        TypeError: If ``mechanism`` is not Gaussian noise.
        ValueError: If a number is out of range, a size is not whole, or ``neighbours`` is unknown.

    Examples:
        >>> import r2dpjax as r2
        >>> step = TruncatedBatches(r2.Gaussian(1.0), 0.01, 50_000, max_batch_size=[600, 700])
        >>> print(r2.epsilon(step, delta=1e-5, compositions=1000).round(2))
        [1.84 1.83]
    """

    mechanism: AbstractMechanism
    probability: Parameter = parameter("probability", PROBABILITY)
    dataset_size: Parameter = parameter("dataset_size", RECORDS)
    max_batch_size: Parameter = parameter("max_batch_size", RECORDS)
    neighbours: Neighbours = neighbours_field()

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield whole_rule("dataset_size", self.dataset_size)
        yield whole_rule("max_batch_size", self.max_batch_size)

    def neighbouring_relation(self) -> Neighbours:
        return self.neighbours

    def pair(self) -> Pair:
        q, shift = xp.broadcast_to(self.probability, self.batch_shape), self._shift()
        full, free, entering = overflow(q, self.dataset_size, self.max_batch_size)
        if self.neighbours == "replace":
            plain = binomial_pair(shift, q, 1, mirrored=True)
        else:
            plain = subsampled(GaussianPair(shift), q)
        pushing = binomial_pair(2 * shift, entering, 1, mirrored=True)
        return PublicChoicePair((plain, pushing), (free, full))

    def accounting_rules(self) -> Iterator[Rule]:
        yield magnitude_rule("probability", self.probability, 1 / LEAST_PROBABILITY)
        yield from super().accounting_rules()
