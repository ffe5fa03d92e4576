"""Counts, sums, means, histograms and moving averages."""

from typing import Unpack

import numpy as np

from r2dpjax.apps.noise import Noise, Options, Release, entries
from r2dpjax.apps.records import Range, cells, column, size_of, tally
from r2dpjax.exact.rounding import round_up
from r2dpjax.io.containers import Records
from r2dpjax.numerics.checks import check_count
from r2dpjax.numerics.types import ArrayLike


def count(data: Records, **noise: Unpack[Options]) -> Release:
    """Count the records, or a table's rows, whatever they hold. Filter them first for a subset.

    Neighbours differ by adding or removing one record, so the sensitivity is 1.

    >>> count([31, 58, 47], epsilon=1.0).epsilon
    1.0
    """
    size = size_of(data)
    source = Noise(1.0, noise, counts=True)
    noisy = source.add(size)
    return source.result(noisy, noisy)


def bounded_sum(data: Records, bounds: tuple[float, float], **noise: Unpack[Options]) -> Release:
    """Add up the records, each clipped to ``bounds``. One that is no number is left out.

    Neighbours differ by adding or removing one record, so the sensitivity is the larger of
    |low| and |high|.

    >>> print(bounded_sum([1, float("nan"), float("inf")], (0, 10), epsilon=1e6).value.round(2))
    11.0
    """
    limits, values = Range(bounds), column(data).numbers()
    source = Noise(max(-limits.low, limits.high), noise)
    noisy = source.add(limits.total(values[~np.isnan(values)]), limits.unit)
    return source.result(noisy, noisy)


def mean(data: Records, bounds: tuple[float, float], **noise: Unpack[Options]) -> Release:
    """Average the records, each clipped to ``bounds``. One that is no number is left out.

    Neighbours differ by adding or removing one record, so the number of records is private too.
    The noisy answers are the sums of x - low and of high - x, whose ratio places the mean
    between the bounds. One record changes both, by high - low in all. A metric describes the
    error of these sums. The estimate always lies within the bounds.

    >>> print(mean([2.0, 4.0, 99.0], (0, 6), epsilon=1e6).value.round(2))
    4.0
    """
    limits, values = Range(bounds), column(data).numbers()
    source = Noise(entries(2, limits.width, limits.width), noise)
    present = values[~np.isnan(values)]
    total, size = limits.total(present), len(present)
    noisy = source.add([total - size * limits.first, size * limits.last - total], limits.unit)
    above, below = np.maximum(noisy, 0.0)
    share = above / (above + below) if above + below else 0.5
    estimate = limits.low + share * round_up(limits.width)
    return source.result(np.clip(estimate, limits.low, limits.high), noisy)


def histogram(
    data: Records,
    bins: ArrayLike | None = None,
    *,
    categories: Records | None = None,
    **noise: Unpack[Options],
) -> Release:
    """Count the records between the edges ``bins``, or in each of ``categories``.

    A record that belongs to no cell is left out. Neighbours differ by adding or removing one
    record, which changes one count by 1. The counts are unbiased, so some may be negative.

    >>> print(histogram(["a", "b", "a", "?"], categories=["a", "b"], epsilon=1e6).value.round(2))
    [2. 1.]
    """
    domain = cells(bins, categories)
    counts = tally(domain.locate(column(data)), domain.size)
    source = Noise(entries(1, 1), noise, counts=True)
    noisy = source.add(counts)
    return source.result(noisy, noisy)


def moving_average(
    series: Records,
    window: int,
    bounds: tuple[float, float],
    *,
    stride: int = 1,
    **noise: Unpack[Options],
) -> Release:
    """Average each ``window`` consecutive values, starting at every ``stride``-th one.

    Values are clipped to ``bounds``, and one that is no number counts as their middle. Only
    whole windows are reported. The series' length is public, and neighbours differ in the value
    at one time. That moves up to ceil(window / stride) averages by (high - low) / window each,
    so overlap is what costs: ``stride=window`` needs the least noise.

    >>> print(moving_average([1, 3, 5, 7], 2, (0, 10), epsilon=1e6).value.round(2))
    [2. 4. 6.]
    """
    limits, values = Range(bounds), column(series, "series").numbers()
    window, stride = check_count("window", window, most=2**53), check_count("stride", stride)
    starts = np.array(range(0, len(values) - window + 1, stride), np.int64)
    overlap = max(min(-(-window // stride), len(starts)), 1)
    source = Noise(entries(overlap, limits.width / window), noise)
    running = np.cumsum(np.insert(limits.steps(values), 0, 0))
    noisy = source.add(running[starts + window] - running[starts], limits.unit / window)
    return source.result(noisy, noisy)
