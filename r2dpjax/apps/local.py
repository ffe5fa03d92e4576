"""The local model, in which each person's report is private by itself.

The number of people is public, and neighbours differ in one person's value. These functions
make every report and then combine them, so ``noisy`` is what an untrusted collector would see.
On a person's own device, call `r2dpjax.release` with the result's ``mechanism``.
"""

import dataclasses
import math
from typing import Unpack

import jax
import numpy as np

from r2dpjax.apps.design import verified
from r2dpjax.apps.noise import Noise, Options, Release, check_keywords, entries, pay
from r2dpjax.apps.records import Categories, Range, column, tally
from r2dpjax.exact.uniform import words
from r2dpjax.io.containers import Records
from r2dpjax.mechanisms import RandomizedResponse
from r2dpjax.secure.plan import refuse_tracing

MOST_ENTRIES = 10**8
_LEAST_EPSILON = 1e-100
"""Removing the bias divides by ε. This floor keeps the estimate finite, and affects no report."""


def local_mean(data: Records, bounds: tuple[float, float], **noise: Unpack[Options]) -> Release:
    """Estimate a mean without bias, from one private report per person.

    Values are clipped to ``bounds``, and one that is no number counts as their middle. Each
    gets noise for a sensitivity of high - low. With ``mechanism=r2.RandomizedResponse(epsilon)``
    each is instead rounded at random to one of the bounds, and that bit is reported.

    Args:
        data: One number for each person, as a list, array or Series.
        bounds: Public limits (low, high), with low below high.
        **noise: ``epsilon``, ``delta``, ``metric``, ``mechanism``, ``noise``, ``key`` and
            ``budget``, as in `count`.

    Returns:
        A `Release` whose ``value`` is the estimate, which may lie outside the bounds. Its ``noisy``
            holds the reports, and its guarantee is that of each person's report.

    Raises:
        ValueError: If ``bounds`` is not such a pair, ``data`` is not one column, or the keywords
            are refused as in `count`. Also for integer noise, and for randomized response that
            does not have two categories.
        TypeError: If a keyword is unknown, or the records are not in a container that can be read.
        BudgetExceeded: If the release does not fit in ``budget``.
        RuntimeError: Under jit, grad or vmap.

    Examples:
        >>> print(local_mean([1.0, 2.0, 6.0], (0, 10), epsilon=1e6).value.round(2))
        3.0
    """
    limits, values = Range(bounds), column(data).numbers()
    if isinstance(noise.get("mechanism"), RandomizedResponse):
        poll, width = _Poll(2, noise), float(limits.width)
        with np.errstate(under="ignore"):
            chances = (limits.clip(values, limits.middle) - limits.low) / width
        shares = poll.run((poll.uniforms(len(values)) < chances).astype(np.int64))
        estimate = limits.low + width * shares.value[1]
        return dataclasses.replace(shares, value=estimate)
    source = Noise(entries(1, limits.width), noise)
    reports = source.add(limits.steps(values), limits.unit)
    return source.result(reports.mean() if len(reports) else np.float64(limits.middle), reports)


def local_frequencies(data: Records, categories: Records, **noise: Unpack[Options]) -> Release:
    """Estimate each category's share of the people without bias, from one report per person.

    A report is a noisy indicator for every category, of which a change of value moves two by 1.
    With ``mechanism=r2.RandomizedResponse(epsilon, len(categories))`` it is one category. An
    unknown value counts for no category, or under randomized response for a random one.

    Args:
        data: One label for each person, as a list, array or Series.
        categories: The public, distinct labels.
        **noise: ``epsilon``, ``delta``, ``metric``, ``mechanism``, ``noise``, ``key`` and
            ``budget``, as in `count`.

    Returns:
        A `Release` whose ``value`` has a share for each category, which may lie outside [0, 1]. Its
            ``noisy`` holds the reports, and its guarantee is that of each person's report.

    Raises:
        ValueError: If ``categories`` is empty or repeats a label, randomized response has another
            number of categories, the indicators would number over 1e8, or the keywords are
            refused as in `count`.
        TypeError: If a keyword is unknown, or the records are not in a container that can be read.
        BudgetExceeded: If the release does not fit in ``budget``.
        RuntimeError: Under jit, grad or vmap.

    Examples:
        >>> print(local_frequencies(list("aaab"), ["a", "b"], epsilon=1e6).value.round(2))
        [0.75 0.25]
    """
    labels = Categories(categories)
    found = labels.locate(column(data))
    if isinstance(noise.get("mechanism"), RandomizedResponse):
        poll = _Poll(labels.size, noise)
        random = (poll.uniforms(len(found)) * labels.size).astype(np.int64)
        return poll.run(np.where(found >= 0, found, random))
    if len(found) * labels.size > MOST_ENTRIES:
        raise ValueError(
            f"people times categories must be at most {MOST_ENTRIES}, got {len(found)} times "
            f"{labels.size}. Use r2.RandomizedResponse, whose report is one number."
        )
    source = Noise(entries(min(2, labels.size), 1), noise, counts=True)
    reports = source.add((found[:, None] == np.arange(labels.size)).astype(np.int8))
    shares = reports.mean(axis=0) if len(reports) else np.full(labels.size, 1 / labels.size)
    return source.result(shares, reports)


class _Poll:
    """Randomized response that has been checked and paid for."""

    def __init__(self, size: int, options: Options) -> None:
        check_keywords(options)
        refuse_tracing()
        self.size, self.mechanism = size, options["mechanism"]
        self.guarantee = verified(self.mechanism, options)
        if self.mechanism.categories != size:
            raise ValueError(
                f"RandomizedResponse must have categories={size} here, got "
                f"{self.mechanism.categories}"
            )
        self.sampler = pay(self.mechanism, self.guarantee, options)
        key = options.get("key")
        self.keys = None if key is None else jax.random.split(key)

    def uniforms(self, count: int) -> np.ndarray:
        """Draw numbers in [0, 1) to prepare the answers with. Privacy does not rest on them."""
        if self.keys is None:
            return words(count, 32) / 2**32
        return np.asarray(jax.random.bits(self.keys[0], (count,), np.uint32)) / 2**32

    def run(self, answers: np.ndarray) -> Release:
        """Report each answer, and remove the reports' bias toward equal shares."""
        if self.keys is None:
            assert self.sampler is not None
            reports = np.asarray(self.sampler(answers.tolist()))
        else:
            reports = np.asarray(self.mechanism.sample(self.keys[1], answers), np.int64)
        shares = np.full(self.size, 1 / self.size)
        if len(reports):
            epsilon = max(float(self.mechanism.epsilon), _LEAST_EPSILON)
            stretch = 1 + self.size * math.exp(-epsilon) / -math.expm1(-epsilon)
            shares += (tally(reports, self.size) / len(reports) - shares) * stretch
        return Release(
            shares, self.guarantee.epsilon, self.mechanism, reports, self.guarantee.delta
        )
