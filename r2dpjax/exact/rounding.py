"""Arithmetic that is exact, or rounded in a stated direction."""

import decimal
import functools
import math
import sys
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction

Term = tuple[Fraction, Fraction]
"""The pair (c, x), with x >= 0, stands for c · e^-x."""


def round_up(number: Fraction | float) -> float:
    """Return the least float64 that is not below ``number``."""
    if number > sys.float_info.max:
        return math.inf
    nearest = float(number)
    return nearest if nearest >= number else math.nextafter(nearest, math.inf)


def round_down(number: Fraction) -> float:
    """Return the greatest float64 that is not above ``number``, which is in float64's range."""
    return 0.0 - round_up(-number)


@functools.cache
def directed(digits: int, up: bool) -> decimal.Context:
    """Return decimal arithmetic that rounds one way, whatever the caller's own context is."""
    return decimal.Context(
        prec=digits,
        rounding=decimal.ROUND_CEILING if up else decimal.ROUND_FLOOR,
        Emin=decimal.MIN_EMIN,
        Emax=decimal.MAX_EMAX,
        traps=[decimal.InvalidOperation, decimal.DivisionByZero, decimal.Overflow],
    )


def _decimal(number: Fraction, context: decimal.Context) -> Decimal:
    return context.divide(number.numerator, number.denominator)


def exp_sum(terms: Iterable[Term], digits: int, up: bool) -> Decimal:
    """Bound a sum of terms, known not to be negative, from above or from below."""
    context, total = directed(digits, up), Decimal(0)
    for coefficient, x in terms:
        power = Decimal(1)
        if x:
            # `exp` rounds correctly but always to nearest, so one more step makes it a bound.
            larger = up == (coefficient > 0)
            power = context.exp(_decimal(-x, directed(digits, larger)))
            power = context.next_plus(power) if larger else context.next_minus(power)
        total = context.fma(_decimal(coefficient, context), power, total)
    return context.max(total, 0)


def log_above(number: Decimal, digits: int) -> Fraction:
    """Bound a logarithm from above."""
    context = directed(digits, up=True)
    return Fraction(0) if number == 1 else Fraction(context.next_plus(context.ln(number)))
