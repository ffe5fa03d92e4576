"""Exact draws of the magnitude of standard Laplace and normal noise, as lazy reals.

The half-line is cut into cells. OpenDP picks a cell in proportion to a bound on the density in it,
a point is placed uniformly inside, and the point is kept with probability density(point) / bound.
What is kept has the continuous density, with no approximation.
"""

import math
from fractions import Fraction

import numpy as np

from r2dpjax.exact.opendp_backend import integer_noise
from r2dpjax.exact.uniform import WORD, Lazy, survives, words

CELL_BITS = 24
"""Cells are 2^-24 wide, so that almost no point is rejected."""

_COIN_BITS = 16
_FAR = 1 << 62


def magnitudes(gaussian: bool, count: int, cell_bits: int = CELL_BITS) -> list[tuple[int, int]]:
    """Draw ``count`` half-normal or exponential reals, each as (digits, bits)."""
    scale, bits = 1 << cell_bits, cell_bits + WORD
    # Up to this cell the log-density is within 2^-_COIN_BITS of its bound, so that a coin
    # with a digit other than 0 keeps the point wherever it lies.
    if gaussian:
        last_flat: float = math.isqrt(max((scale**3 >> _COIN_BITS) - scale**2, 0)) - 1
    else:
        last_flat = np.inf if cell_bits >= _COIN_BITS else -1

    def energy(x: Fraction) -> Fraction:
        return x * x / 2 if gaussian else x

    def least_energy(cell: int) -> Fraction:
        if not gaussian:
            return Fraction(cell, scale)
        # This parabola in the cell lies under the energy at the cell's left end, and touches it.
        return (Fraction(cell + 1, scale + 1) ** 2 - Fraction(1, 2 * scale + 1)) / 2

    def kept(cell: int, word: int, coin: int) -> tuple[int, int] | None:
        point, start = Lazy((cell << WORD) + word, bits), least_energy(cell)
        if survives(point, lambda x: energy(x) - start, Lazy(coin, _COIN_BITS)):
            return point.digits, point.bits
        return None

    reals: list[tuple[int, int]] = []
    while missing := count - len(reals):
        cells = (_half_normal_cells if gaussian else _geometric_cells)(scale, missing)
        inside, coins = (words(len(cells), size).tolist() for size in (WORD, _COIN_BITS))
        points = [
            ((cell << WORD) + word, bits) if coin and cell <= last_flat else kept(cell, word, coin)
            for cell, word, coin in zip(cells, inside, coins, strict=True)
        ]
        reals += filter(None, points)
    return reals


def _half_normal_cells(scale: int, attempts: int) -> list[int]:
    """Draw up to ``attempts`` integers k >= 0, of weight e^(-(k + 1)²/(2 (scale + 1)²)).

    The slightly wider law lets noise of both signs serve, which halves the number of draws.
    """
    noise = integer_noise(True, scale + 1, attempts)
    noise = noise[noise != 0]
    return np.where(noise > 0, noise - 1, ~noise).tolist()


def _geometric_cells(scale: int, attempts: int) -> list[int]:
    """Draw up to ``attempts`` integers k >= 0, of weight e^(-k/scale)."""
    noise = integer_noise(False, scale, attempts)
    noise = noise[noise != 0]
    cells = np.where(noise > 0, noise - 1, ~noise)
    result = cells.tolist()
    # Noise with a largest value has no pure ε. The law is memoryless, so start it again there.
    for i in np.flatnonzero(cells >= _FAR):
        while not (beyond := _geometric_cells(scale, 1)):
            pass
        result[i] = _FAR + beyond[0]
    return result
