"""What all the ways to draw a batch have in common."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any, Self, cast, get_args

import equinox as eqx
from jax import Array

from r2dpjax.exact.base import Sampler
from r2dpjax.mechanisms.abstract import AbstractMechanism, Neighbours, shared_relation
from r2dpjax.mechanisms.batches.composed import Composed
from r2dpjax.mechanisms.gaussian import Gaussian
from r2dpjax.pairs.gaussian import GaussianPair
from r2dpjax.runtime.batches import batch_shape_of_fields
from r2dpjax.runtime.checks import Interval, Rule, check_type
from r2dpjax.runtime.types import Numeric, Shape

RECORDS = Interval(1, 1e12, "[]")


def neighbours_field(*, added_later: bool = False) -> Any:
    """Declare the neighbouring relation, which is adding or removing a record by default."""

    def convert(value: Any) -> Neighbours:
        if not isinstance(value, str) or value not in get_args(Neighbours):
            raise ValueError(f'neighbours must be "add_or_remove" or "replace", got {value!r}')
        return cast(Neighbours, str(value))

    metadata = {"added_later": added_later, "is_text": True}
    return eqx.field(static=True, converter=convert, default="add_or_remove", metadata=metadata)


class Batches(AbstractMechanism):
    """Runs ``mechanism`` on some of the records. It describes a step, and cannot be released."""

    mechanism: eqx.AbstractVar[AbstractMechanism]

    def __check_init__(self) -> None:
        example = "one mechanism, such as r2.Gaussian(1.0), or an r2.Composed of several"
        check_type("mechanism", self.mechanism, AbstractMechanism, example)
        if self.needs_gaussian_noise and not _is_gaussian(self.mechanism):
            raise TypeError(
                f"mechanism must be r2.Gaussian noise, or an r2.Composed of it: {self._name} is "
                f"proved for no other, got {self.mechanism!r}. r2.Subsampled with its default "
                "neighbours and group_size takes any mechanism."
            )
        shared_relation([self, self.mechanism])

    @property
    def needs_gaussian_noise(self) -> bool:
        """Whether its pair is known only for Gaussian noise."""
        return True

    @property
    def batch_shape(self) -> Shape:
        """The shape of a batch of mechanisms, or () for a single one."""
        return batch_shape_of_fields(self)

    @abc.abstractmethod
    def neighbouring_relation(self) -> Neighbours:
        """Return the neighbours that its guarantee is for."""

    def accounting_rules(self) -> Iterator[Rule]:
        return self.mechanism.accounting_rules()

    def with_less_noise(self, factor: Numeric) -> Self:
        return dataclasses.replace(self, mechanism=self.mechanism.with_less_noise(factor))

    def exact_sampler(self) -> Sampler:
        raise TypeError(
            f"{type(self).__name__} is for accounting only: a release draws no sample, so it would "
            "not have that guarantee. Draw the sample yourself, and release its statistic with the "
            "inner mechanism."
        )

    @property
    def _name(self) -> str:
        return f"this guarantee of {type(self).__name__}"

    def _shift(self) -> Array:
        """Return how many standard deviations one record can move the answer."""
        pair = self.mechanism.pair()
        if not isinstance(pair, GaussianPair):  # a subclass has given it another pair
            raise TypeError(f"{self._name} is proved only for Gaussian noise: use r2.Gaussian")
        return pair.shift


def _is_gaussian(mechanism: AbstractMechanism) -> bool:
    if isinstance(mechanism, Composed):
        return all(map(_is_gaussian, mechanism.parts))
    return isinstance(mechanism, Gaussian)
