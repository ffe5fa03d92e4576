"""Batches of a fixed size, drawn afresh for each step."""

from collections.abc import Iterator

from r2dpjax.mechanisms.abstract import AbstractMechanism, Neighbours
from r2dpjax.mechanisms.batches.base import RECORDS, Batches, neighbours_field
from r2dpjax.pairs import Pair
from r2dpjax.pairs.batches.symmetrized import SymmetrizedPair
from r2dpjax.pairs.gaussian import GaussianPair
from r2dpjax.pairs.rounding import FEW_ULPS
from r2dpjax.pairs.subsampled import subsampled
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.checks import Rule, parameter, whole_rule
from r2dpjax.runtime.types import Parameter


class FixedBatches(Batches):
    """Run Gaussian noise on ``batch_size`` different records, drawn afresh and at random.

    A record that enters the batch pushes another out, so the sum can move by twice what one record
    contributes. That is allowed for here, and it costs far more than Poisson sampling at the same
    rate (Lebeda, Regehr, Kamath and Steinke, arXiv 2405.20769). Shuffling once an epoch is no fresh
    draw, and does not have this guarantee.

    Attributes:
        mechanism: Gaussian noise on a sum, whose sensitivity is what one record contributes.
        batch_size: A whole number, from 1 to ``dataset_size``.
        dataset_size: The number of records, up to 10¹². If it is secret, give a public number that
            it is known to reach.
        neighbours: ``"add_or_remove"`` or ``"replace"``.

    Raises:
        TypeError: If ``mechanism`` is not Gaussian noise.
        ValueError: If a size is out of range or not whole, or ``neighbours`` is unknown.

    Examples:
        >>> import r2dpjax as r2
        >>> step = FixedBatches(r2.Gaussian(2.0), batch_size=500, dataset_size=50_000)
        >>> print(r2.epsilon(step, delta=1e-5, compositions=1000).round(3))
        1.828
    """

    mechanism: AbstractMechanism
    batch_size: Parameter = parameter("batch_size", RECORDS)
    dataset_size: Parameter = parameter("dataset_size", RECORDS)
    neighbours: Neighbours = neighbours_field()

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield whole_rule("batch_size", self.batch_size)
        yield whole_rule("dataset_size", self.dataset_size)
        fits = self.batch_size <= self.dataset_size
        yield Rule("batch_size", self.batch_size, fits, "at most dataset_size")

    def neighbouring_relation(self) -> Neighbours:
        return self.neighbours

    def pair(self) -> Pair:
        rate = self.batch_size / self.dataset_size
        rate = xp.broadcast_to(xp.where(rate < 1, rate * (1 + FEW_ULPS), rate), self.batch_shape)
        removal = subsampled(GaussianPair(2 * self._shift()), rate)
        return SymmetrizedPair(removal) if self.neighbours == "replace" else removal
