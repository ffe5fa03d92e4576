"""What a mechanism hands to `release` and to OpenDP."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from r2dpjax.runtime.types import Exact

Sampler: TypeAlias = Callable[[Sequence[Exact]], np.ndarray | int]
"""Takes a value's entries, and returns a flat array with a result for each, or one choice among
them. It draws from the operating system and keeps no random state."""

Cost: TypeAlias = Fraction | float


class PrivacyMap(NamedTuple):
    """Bounds the cost of a change of a given positive, finite size.

    For ``"pure"`` that is ε at an L1 distance, for ``"approximate"`` (ε, δ) at an L1 distance,
    and for ``"zcdp"`` ρ at an L2 distance.
    """

    measure: Literal["pure", "approximate", "zcdp"]
    cost: Callable[[Fraction], Cost | tuple[Cost, Cost]]
