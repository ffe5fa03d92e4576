"""The geometric mechanism, the usual baseline for integer counts."""

import dataclasses
import math

import numpy as np


@dataclasses.dataclass(frozen=True)
class Geometric:
    """Integer noise k with probability ∝ e^(-epsilon · |k|): ε-DP for a count of sensitivity 1."""

    epsilon: float

    def __post_init__(self) -> None:
        if not 0 < self.epsilon < math.inf:
            raise ValueError(f"epsilon must be positive and finite, got {self.epsilon}")

    def sample(self, generator: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Draw noise, as the difference of two geometric numbers."""
        up, down = generator.geometric(-math.expm1(-self.epsilon), (2, *shape))
        return (up - down).astype(float)

    def usefulness(self, gamma: float) -> float:
        """Return P(|noise| <= gamma)."""
        ratio = math.exp(-self.epsilon)
        return 1 - 2 * ratio ** (math.floor(gamma) + 1) / (1 + ratio)

    def lp(self, p: float) -> float:
        """Return (E|noise|^p)^(1/p), for p = 1 or 2."""
        if p not in (1, 2):
            raise ValueError(f"p must be 1 or 2, got {p}")
        if p == 1:
            return 1 / math.sinh(self.epsilon)
        return math.sqrt(0.5) / math.sinh(self.epsilon / 2)
