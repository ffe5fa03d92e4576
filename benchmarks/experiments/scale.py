"""How much work a run does."""

import dataclasses
from typing import Any, TypeVar

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Scale:
    """A full run, or a quick one that takes every step on fewer cases."""

    quick: bool

    def pick(self, full: T, quick: T) -> T:
        """Return whichever applies to this run."""
        return quick if self.quick else full

    @property
    def repeats(self) -> int:
        """How often a simulation is repeated with fresh noise."""
        return self.pick(10, 3)

    @property
    def epsilons(self) -> tuple[float, ...]:
        """The values of ε where a design is cheap."""
        return self.pick((0.1, 0.2, 0.5, 1, 1.5, 2.3, 3, 4, 5, 6, 7, 8, 9, 10), (0.1, 2.3, 5, 10))

    @property
    def sparse_epsilons(self) -> tuple[float, ...]:
        """The values of ε where each design is a search over simulations."""
        return self.pick((1, 2, 4, 6, 8), (1, 8))

    @property
    def search(self) -> dict[str, Any]:
        """The settings of every search. A quick one may stop short of the optimum."""
        return self.pick({}, {"restarts": 2, "steps": 30})
