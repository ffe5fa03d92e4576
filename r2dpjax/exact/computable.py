"""Real numbers that can be enclosed as tightly as a decision needs, with outward rounding."""

import functools
from collections.abc import Callable, Iterator
from decimal import Decimal
from fractions import Fraction

from r2dpjax.exact.rounding import directed
from r2dpjax.exact.uniform import Lazy

Ends = tuple[Decimal, Decimal]

FIRST_DIGITS = 18


def precisions() -> Iterator[int]:
    """Yield ever larger numbers of decimal digits."""
    digits = FIRST_DIGITS
    while True:
        yield digits
        digits *= 2


def _outward(low: Fraction, high: Fraction, digits: int) -> Ends:
    return (
        directed(digits, False).divide(*low.as_integer_ratio()),
        directed(digits, True).divide(*high.as_integer_ratio()),
    )


class Computable:
    """A real, given by ``ends(digits)``: bounds that close in on it as ``digits`` grows."""

    def __init__(self, ends: Callable[[int], Ends]) -> None:
        self._ends = ends
        self._known: dict[int, Ends] = {}

    @classmethod
    def of(cls, number: "Computable | Fraction | int") -> "Computable":
        """Return an exact number."""
        if isinstance(number, Computable):
            return number
        return cls(functools.partial(_outward, Fraction(number), Fraction(number)))

    @classmethod
    def random(cls, real: Lazy) -> "Computable":
        """Return a real whose digits are drawn as they are needed."""
        return cls(lambda digits: _outward(*real.to_digits(digits).ends(), digits))

    def ends(self, digits: int) -> Ends:
        """Return a lower and an upper bound."""
        if digits not in self._known:
            self._known[digits] = self._ends(digits)
        return self._known[digits]

    def exceeds(self, other: "Computable | Fraction | int") -> bool:
        """Compare with a number that, with probability 1, is not equal to this one."""
        other = Computable.of(other)
        for digits in precisions():
            (low, high), (least, most) = self.ends(digits), other.ends(digits)
            if low > most or high < least:
                break
        return low > most

    def _combine(self, other: "Computable | Fraction | int", operation: str) -> "Computable":
        right = Computable.of(other)

        def ends(digits: int) -> Ends:
            corners = [(x, y) for x in self.ends(digits) for y in right.ends(digits)]
            down, up = (getattr(directed(digits, side), operation) for side in (False, True))
            return min(down(*pair) for pair in corners), max(up(*pair) for pair in corners)

        return Computable(ends)

    def __add__(self, other: "Computable | Fraction | int") -> "Computable":
        return self._combine(other, "add")

    def __sub__(self, other: "Computable | Fraction | int") -> "Computable":
        return self._combine(other, "subtract")

    def __mul__(self, other: "Computable | Fraction | int") -> "Computable":
        return self._combine(other, "multiply")

    def apply(self, name: str) -> "Computable":
        """Return "exp" of this number, or "ln" or "sqrt" of one that is not negative."""

        def ends(digits: int) -> Ends:
            context = directed(digits, True)
            low, high = (
                getattr(context, name)(x if name == "exp" else context.max(x, 0))
                for x in self.ends(digits)
            )
            # These functions round to nearest, whatever the context says.
            return context.next_minus(low), context.next_plus(high)

        return Computable(ends)
