"""A training run as people describe it: its mechanism, its length, and what it assumes."""

import argparse
import dataclasses
import math
from fractions import Fraction
from typing import Any, Self

import r2dpjax as r2
from r2dpjax.cli.arguments import BATCHES
from r2dpjax.runtime.checks import PROBABILITY, check, check_count

_BY_EPOCH = ("allocation", "shuffled")
"""With these batches, one use of the mechanism is a whole epoch."""


@dataclasses.dataclass(frozen=True)
class Batching:
    """How batches are drawn. The fields are the options of those names, and are saved in files."""

    batches: str
    dataset_size: int | None = None
    batch_size: int | None = None
    probability: float | None = None
    max_batch_size: int | None = None
    neighbours: str = "add-or-remove"
    group_size: int = 1

    @classmethod
    def from_options(cls, options: argparse.Namespace) -> Self | None:
        """Return what the options describe, or None if they say nothing of batches."""
        given = {field.name: getattr(options, field.name) for field in dataclasses.fields(cls)}
        given = {name: value for name, value in given.items() if value is not None}
        if not given:
            return None
        if given.keys() <= {"neighbours", "group_size"}:
            given["probability"] = 1.0
        given.setdefault("batches", "truncated" if "max_batch_size" in given else "poisson")
        return cls(**given)

    def __post_init__(self) -> None:
        if self.batches not in BATCHES or self.neighbours not in ("add-or-remove", "replace"):
            raise ValueError(f"unknown batches or neighbours: {self.batches}, {self.neighbours}")
        for name in ("dataset_size", "batch_size", "max_batch_size", "group_size"):
            if (value := getattr(self, name)) is not None:
                check_count(f"--{name.replace('_', '-')}", value)
        kind, is_poisson = f"--batches {self.batches}", self.batches in ("poisson", "truncated")
        if self.probability is not None:
            check("--probability", self.probability, PROBABILITY)
            if not is_poisson:
                raise ValueError(f"{kind} takes --batch-size and --dataset-size, not --probability")
        elif self.batch_size is None or self.dataset_size is None:
            other = ", or --probability" * is_poisson
            raise ValueError(f"{self.batches} batches need --batch-size and --dataset-size{other}")
        elif self.batch_size > self.dataset_size:
            raise ValueError("--batch-size must be at most --dataset-size")
        if self.batches == "truncated" and None in (self.max_batch_size, self.dataset_size):
            raise ValueError("truncated batches need --max-batch-size and --dataset-size")
        if self.batches != "truncated" and self.max_batch_size is not None:
            raise ValueError(f"{kind} takes no --max-batch-size: use --batches truncated")
        if self.group_size > 1 and self.batches not in ("poisson", "shuffled"):
            raise ValueError(f"--group-size needs poisson or shuffled batches, not {self.batches}")
        if self.batches == "allocation" and self.neighbours == "replace":
            raise ValueError(f"{kind} has a guarantee only for --neighbours add-or-remove")

    @property
    def rate(self) -> Fraction:
        """The share of the records that a batch holds."""
        if self.probability is None:
            return Fraction(self.batch_size or 0, self.dataset_size)
        return Fraction(repr(self.probability))

    @property
    def steps_per_epoch(self) -> int:
        return math.ceil(1 / self.rate)

    def wrap(self, noise: r2.AbstractMechanism) -> r2.AbstractMechanism:
        """Return the mechanism that adds ``noise`` to these batches."""
        if noise.neighbouring_relation() is not None:
            raise ValueError(
                "the saved mechanism is subsampled already: leave out --probability, --batch-size "
                "and the other options for batches"
            )
        sizes: Any = self.dataset_size, self.batch_size, self.max_batch_size
        rate, (size, batch, most) = float(self.rate), sizes
        relation: Any = self.neighbours.replace("-", "_")
        match self.batches:
            case "fixed":
                return r2.FixedBatches(noise, batch, size, neighbours=relation)
            case "truncated":
                return r2.TruncatedBatches(noise, rate, size, most, neighbours=relation)
            case "allocation":
                return r2.RandomAllocation(noise, self.steps_per_epoch)
            case "shuffled":  # a record is used once in an epoch, and the order hides nothing
                rate = 1.0
        return r2.Subsampled(noise, rate, neighbours=relation, group_size=self.group_size)

    def uses(self, epochs: Fraction | None, steps: int | None) -> int:
        """Return how many uses of the mechanism cover so many epochs, or else steps."""
        if epochs is None:
            each = self.steps_per_epoch if self.batches in _BY_EPOCH else 1
            return math.ceil(Fraction(steps or 0, each))
        if not self.rate:
            raise ValueError("at --probability 0 an epoch never ends: give --steps")
        return math.ceil(epochs if self.batches in _BY_EPOCH else epochs / self.rate)

    def assumptions(self, uses: int) -> list[str]:
        """Say what must be true of the run for its guarantee to hold."""
        rate = f"{float(self.rate):.6g}"
        if self.probability is None:
            rate = f"{self.batch_size:,}/{self.dataset_size:,}"
        if self.batches in _BY_EPOCH:
            length = f"{counted(uses, 'epoch')} of {counted(self.steps_per_epoch, 'step')}"
            length += ", and a use is one epoch"
        else:
            length = counted(uses, "step")
        match self.batches:
            case "fixed":
                drawn = (
                    f"Each batch is a fresh, secret sample of exactly {self.batch_size:,} of the "
                    f"{self.dataset_size:,} records. Shuffled batches are not."
                )
            case "allocation":
                drawn = (
                    "In each epoch, each record goes to one step, chosen independently and in "
                    "secret. Shuffled batches of a fixed size are not drawn so."
                )
            case "shuffled":
                drawn = "Each record is in one batch of an epoch. The order earns no privacy."
            case "poisson" if self.rate == 1:
                drawn = "Every step sees every record."
            case _:
                drawn = f"Each batch is a fresh, secret Poisson sample at the rate {rate}"
                if self.batches == "truncated":
                    drawn += (
                        f", cut at random to at most {self.max_batch_size:,} of the "
                        f"{self.dataset_size:,} records"
                    )
                drawn += ". Shuffled batches are not."
        change = "added or removed"
        if self.neighbours == "replace":
            change = "replaced"
        elif self.batches == "shuffled":  # to remove a record would move others to other batches
            change = "blanked out, so that the others stay in their batches"
        return [
            f"The run has at most {length}.",
            drawn,
            f"Neighbouring datasets differ by {counted(self.group_size, 'record')}, {change}.",
            "The sensitivity, such as the clipping norm, bounds what one record adds to a batch.",
        ]


def counted(number: int, noun: str) -> str:
    """Write a count with its noun, as in "1 use" and "1,000 uses"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def describe(
    options: argparse.Namespace,
    mechanism: r2.AbstractMechanism,
    saved: Batching | None,
    least: int,
) -> tuple[r2.AbstractMechanism, Batching | None, int | None]:
    """Return the mechanism on its batches, how those are drawn, and its uses if they are given."""
    given = Batching.from_options(options)
    if given:
        mechanism = given.wrap(mechanism)
    batching = given or saved
    if options.compositions is not None:
        return mechanism, batching, check_count("compositions", options.compositions, least)
    if options.steps is not None:
        check_count("--steps", options.steps, least)
    elif options.epochs is None:
        if given and given.dataset_size is not None:
            raise ValueError("say how long the run is, with --epochs or --steps")
        return mechanism, batching, None
    elif options.epochs <= 0:
        raise ValueError(f"--epochs must be above 0, got {options.epochs}")
    elif not batching:
        raise ValueError(
            "--epochs needs --dataset-size and --batch-size. For a saved mechanism that has its "
            "own sampling, give --compositions."
        )
    uses = batching.uses(options.epochs, options.steps) if batching else options.steps
    return mechanism, batching, uses


def assumptions(mechanism: r2.AbstractMechanism, batching: Batching | None, uses: int) -> list[str]:
    """Say what the guarantee rests on, beyond the noise and its sensitivity."""
    if batching:
        return batching.assumptions(uses)
    if (relation := mechanism.neighbouring_relation()) is None:
        return []
    change = "replaced" if relation == "replace" else "added or removed"
    return [
        "Each use draws a fresh, secret sample, as the mechanism describes it.",
        f"Between neighbouring datasets, records are {change}.",
    ]
