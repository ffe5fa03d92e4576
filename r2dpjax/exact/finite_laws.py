"""Laws with finitely many rates, in rational arithmetic."""

import collections
import itertools
import math
from fractions import Fraction
from typing import Any

import numpy as np

from r2dpjax.exact.rounding import directed, exp_sum, log_above
from r2dpjax.laws import Law, LinearCombination, Mixture, PointMass, TwoPoint, Uniform

Atoms = dict[Fraction, Fraction]
"""Each rate, with its probability. Both are positive."""

MOST_ATOMS = 4096
_DIGITS = 60


def rational(number: Any) -> Fraction:
    """Return the exact value of a finite parameter."""
    return Fraction(float(np.asarray(number)))


def normalized(pairs: Any) -> Atoms:
    """Collect pairs of a rate and a weight into a law."""
    weights: Atoms = collections.defaultdict(Fraction)
    for rate, weight in pairs:
        weights[rate] += weight
    total = sum(weights.values())
    return {rate: weight / total for rate, weight in weights.items() if weight}


def exact_atoms(law: Law) -> Atoms | None:
    """Return a law's atoms, or None unless it is known to have `MOST_ATOMS` at most."""
    # Exact types only: a subclass may have another MGF, and the MGF is what is accounted for.
    if type(law) is PointMass:
        return {rational(law.value): Fraction(1)}
    if type(law) is Uniform and float(law.low) == float(law.high):
        return {rational(law.low): Fraction(1)}
    if type(law) is TwoPoint:
        p_low = rational(law.p_low)
        return normalized([(rational(law.low), p_low), (rational(law.high), 1 - p_low)])
    if type(law) is Mixture:
        numbers, laws = law.probs, law.laws
    elif type(law) is LinearCombination:
        numbers, laws = law.weights, law.laws
    else:
        return None

    parts = []
    for number, part in zip(map(rational, np.asarray(numbers)), laws, strict=True):
        if number:
            if (atoms := exact_atoms(part)) is None:
                return None
            parts.append((number, atoms))
    if type(law) is Mixture:
        mixed = normalized((u, share * p) for share, atoms in parts for u, p in atoms.items())
        return mixed if len(mixed) <= MOST_ATOMS else None
    if math.prod(len(atoms) for _, atoms in parts) > MOST_ATOMS:
        return None
    terms = ([(weight * u, p) for u, p in atoms.items()] for weight, atoms in parts)
    return normalized(
        (sum(u for u, _ in draw), math.prod(p for _, p in draw))
        for draw in itertools.product(*terms)
    )


def atoms_epsilon(atoms: Atoms, entries: float, total: Fraction) -> Fraction:
    """Bound from above the ε of a change of ``total``, spread over at most ``entries``."""
    mean = sum((p * u for u, p in atoms.items()), Fraction(0))
    tangent = total * sum(p * u * u for u, p in atoms.items()) / mean
    if entries == math.inf:
        return tangent
    shift, least = total / int(entries), min(atoms)
    terms = ((p * u / mean, (u - least) * shift) for u, p in atoms.items())
    ratio = directed(_DIGITS, up=True).divide(1, exp_sum(terms, _DIGITS, up=False))
    return min(tangent, int(entries) * (least * shift + log_above(ratio, _DIGITS)))
