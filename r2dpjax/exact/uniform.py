"""Uniform random reals, whose binary digits come from the operating system as they are needed.

The pair (digits, bits) stands for a real that is uniform on [digits, digits + 1) / 2^bits. A
decision that reads only the digits drawn so far leaves the later ones uniform, so a sampler
built on such decisions is exact. Nothing is buffered: a copy or a fork has no state to repeat.
"""

import os
import secrets
from collections.abc import Callable
from fractions import Fraction

import numpy as np

WORD = 63
"""Digits are drawn this many at a time, so that a word and its successor fit in uint64."""


def words(count: int, bits: int = WORD) -> np.ndarray:
    """Draw ``count`` integers of ``bits`` bits each."""
    return np.frombuffer(os.urandom(8 * count), np.uint64) >> np.uint64(64 - bits)


def refine(digits: int, bits: int) -> tuple[int, int]:
    """Draw more digits of a real."""
    return (digits << WORD) + secrets.randbits(WORD), bits + WORD


def floor_affine(a: int, b: int, c: int, digits: int, bits: int) -> int:
    """Return floor((a + b · real) / c), for positive b and c. It uses up the real."""
    while True:
        divisor = c << bits
        whole, rest = divmod((a << bits) + b * digits, divisor)
        if rest + b <= divisor:
            return whole
        digits, bits = refine(digits, bits)


class Lazy:
    """A real that keeps its digits, so that several decisions can be made about it."""

    def __init__(self, digits: int = 0, bits: int = 0) -> None:
        self.digits, self.bits = digits, bits

    def ends(self) -> tuple[Fraction, Fraction]:
        """Return the ends of the interval in which the real is known to lie."""
        return Fraction(self.digits, 1 << self.bits), Fraction(self.digits + 1, 1 << self.bits)

    def refine(self) -> None:
        """Draw more digits."""
        self.digits, self.bits = refine(self.digits, self.bits)

    def to_digits(self, decimal_digits: int) -> "Lazy":
        """Draw digits until it is known to about so many decimal places, and return it."""
        while self.bits < 10 * decimal_digits // 3:
            self.refine()
        return self


def survives(real: Lazy, hazard: Callable[[Fraction], Fraction], coin: Lazy) -> bool:
    """Return True with probability e^-hazard(real), for an increasing hazard that is >= 0.

    The method is an alternating series. For g <= 1, toss coins of bias g, g/2, g/3 and so on
    until one fails. At least k succeed with probability g^k/k!, so an even number do with
    probability e^-g. A larger hazard is cut into equal parts. ``coin`` is the uniform behind the
    first toss.
    """
    parts = int(hazard(real.ends()[1])) + 1
    for _ in range(parts):
        successes = 0
        while True:
            least, most = (hazard(end) / (parts * (successes + 1)) for end in real.ends())
            low, high = coin.ends()
            if high <= least:
                successes, coin = successes + 1, Lazy()
            elif low >= most:
                coin = Lazy()
                break
            else:
                real.refine()
                coin.refine()
        if successes % 2:
            return False
    return True
