"""An epoch in which each record is put into one step at random."""

from collections.abc import Iterator

from r2dpjax.mechanisms.abstract import AbstractMechanism, Neighbours
from r2dpjax.mechanisms.batches.base import Batches
from r2dpjax.pairs import Pair
from r2dpjax.pairs.batches.allocation import MOST_STEPS, AllocationPair
from r2dpjax.runtime.arrays import on_numpy
from r2dpjax.runtime.checks import Interval, Rule, parameter, whole_rule
from r2dpjax.runtime.derivatives import nan_derivative
from r2dpjax.runtime.types import Parameter


class RandomAllocation(Batches):
    """One epoch of ``steps`` steps of Gaussian noise, with each record in one step at random.

    This is also called balls-and-bins sampling. Every record picks its step by itself, and the
    choice stays secret, so the batches vary in size. Draw it afresh for each epoch, and count the
    epochs as ``compositions``. It usually costs a little less than Poisson sampling at the rate
    1/``steps`` (Feldman and Shenfeld, arXiv 2602.17284). Its neighbours add or remove a record.

    Attributes:
        mechanism: The Gaussian noise of one step, whose sensitivity is what one record contributes.
        steps: A whole number from 1 to 10⁷. Derivatives in it are NaN.

    Raises:
        TypeError: If ``mechanism`` is not Gaussian noise.
        ValueError: If ``steps`` is out of range or not whole.

    Examples:
        >>> import r2dpjax as r2
        >>> print(r2.epsilon(RandomAllocation(r2.Gaussian(1.0), steps=1000), 1e-6).round(3))
        0.172
    """

    mechanism: AbstractMechanism
    steps: Parameter = parameter("steps", Interval(1, MOST_STEPS, "[]"))

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield whole_rule("steps", self.steps)

    def neighbouring_relation(self) -> Neighbours:
        return "add_or_remove"

    def pair(self) -> Pair:
        shift = self._shift()
        if not on_numpy():
            shift = shift * nan_derivative(self.steps, jumps=True)
        return AllocationPair(shift, self.steps)
