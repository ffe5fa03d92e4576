"""Counts, sums, means, histograms and moving averages."""

from typing import Unpack

import numpy as np

from r2dpjax.apps.noise import Noise, Options, Release, entries
from r2dpjax.apps.records import Range, cells, column, size_of, tally
from r2dpjax.exact.rounding import round_up
from r2dpjax.io.containers import Records
from r2dpjax.runtime.checks import check_count
from r2dpjax.runtime.types import ArrayLike


def count(data: Records, **noise: Unpack[Options]) -> Release:
    """Count the records, or a table's rows, whatever they hold. Filter them first for a subset.

    Neighbours differ by adding or removing one record, so the sensitivity is 1.

    The other applications choose their noise with the same keywords. Give at least ``epsilon`` or
    ``mechanism``:

    - ``epsilon``: The most ε to spend. Alone it gives Laplace noise.
    - ``delta``: The most δ to spend, by default 0. Above 0, Gaussian noise is a candidate too.
    - ``metric``: What to design R²DP noise for, as in `r2dpjax.optimize`.
    - ``noise``: ``"any"`` or ``"integer"`` designs the best of all such noise for ``metric``, by
      default for the squared error. Only applications that count take integer noise.
      ``"joint"`` draws the answers' noise together, and is refused unless one record can move all.
    - ``mechanism``: In place of those two, your own additive noise, or a function of the
      sensitivity that returns it. Its sensitivity is replaced by the derived one.
    - ``key``: A JAX key makes the call a simulation, which is repeatable and **not private**.
      Without one the noise is drawn as in `r2dpjax.release`, which needs the ``secure`` extra.
    - ``budget``: A `r2dpjax.Budget` to charge before noise is drawn. It cannot go with a key.

    Args:
        data: The records: a list, array, Series or data frame.
        **noise: The keywords above.

    Returns:
        A `Release` whose ``value`` is the noisy count. It is unbiased, so it may be negative.

    Raises:
        ValueError: If the keywords are out of range or do not go together, ``mechanism`` costs
            more than ``epsilon``, or no noise is found for ``metric``.
        TypeError: If a keyword is unknown, or the records are not in a container that can be read.
        BudgetExceeded: If the release does not fit in ``budget``.
        RuntimeError: Under jit, grad or vmap.

    Examples:
        >>> count([31, 58, 47], epsilon=1.0).epsilon
        1.0
    """
    size = size_of(data)
    source = Noise(1.0, noise, counts=True, answers=1)
    noisy = source.add(size)
    return source.result(noisy, noisy)


def bounded_sum(data: Records, bounds: tuple[float, float], **noise: Unpack[Options]) -> Release:
    """Add up the records, each clipped to ``bounds``. One that is no number is left out.

    Neighbours differ by adding or removing one record, so the sensitivity is the larger of
    |low| and |high|.

    Args:
        data: One number for each record, as a list, array or Series.
        bounds: Public limits (low, high), with low below high.
        **noise: ``epsilon``, ``delta``, ``metric``, ``mechanism``, ``noise``, ``key`` and
            ``budget``, as in `count`.

    Returns:
        A `Release` whose ``value`` is the noisy sum.

    Raises:
        ValueError: If ``bounds`` is not such a pair, ``data`` is not one column, or the keywords
            are refused as in `count`. Integer noise is refused too.
        TypeError: If a keyword is unknown, or the records are not in a container that can be read.
        BudgetExceeded: If the release does not fit in ``budget``.
        RuntimeError: Under jit, grad or vmap.

    Examples:
        >>> print(bounded_sum([1, float("nan"), float("inf")], (0, 10), epsilon=1e6).value.round(2))
        11.0
    """
    limits, values = Range(bounds), column(data).numbers()
    source = Noise(max(-limits.low, limits.high), noise, answers=1)
    noisy = source.add(limits.total(values[~np.isnan(values)]), limits.unit)
    return source.result(noisy, noisy)


def mean(data: Records, bounds: tuple[float, float], **noise: Unpack[Options]) -> Release:
    """Average the records, each clipped to ``bounds``. One that is no number is left out.

    Neighbours differ by adding or removing one record, so the number of records is private too.
    The noisy answers are the sums of x - low and of high - x, whose ratio places the mean
    between the bounds. One record changes both, by high - low in all. A metric describes the
    error of these sums.

    Args:
        data: One number for each record, as a list, array or Series.
        bounds: Public limits (low, high), with low below high.
        **noise: ``epsilon``, ``delta``, ``metric``, ``mechanism``, ``noise``, ``key`` and
            ``budget``, as in `count`.

    Returns:
        A `Release` whose ``value`` is the estimate, which always lies within the bounds. Its
            ``noisy`` holds the two sums.

    Raises:
        ValueError: If ``bounds`` is not such a pair, ``data`` is not one column, or the keywords
            are refused as in `count`. Integer noise is refused too.
        TypeError: If a keyword is unknown, or the records are not in a container that can be read.
        BudgetExceeded: If the release does not fit in ``budget``.
        RuntimeError: Under jit, grad or vmap.

    Examples:
        >>> print(mean([2.0, 4.0, 99.0], (0, 6), epsilon=1e6).value.round(2))
        4.0
    """
    limits, values = Range(bounds), column(data).numbers()
    source = Noise(entries(2, limits.width, limits.width), noise, answers=2)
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
    record, which changes one count by 1.

    Args:
        data: One value for each record, as a list, array or Series.
        bins: Two or more public, increasing edges. Only the last bin holds its right edge.
        categories: In place of ``bins``, public and distinct labels. The label None counts the
            missing records.
        **noise: ``epsilon``, ``delta``, ``metric``, ``mechanism``, ``noise``, ``key`` and
            ``budget``, as in `count`.

    Returns:
        A `Release` whose ``value`` has a count for each cell. The counts are unbiased, so some may
            be negative.

    Raises:
        ValueError: Unless exactly one of ``bins`` and ``categories`` is given and is valid. Also
            if ``data`` is not one column, or the keywords are refused as in `count`.
        TypeError: If a keyword is unknown, or the records are not in a container that can be read.
        BudgetExceeded: If the release does not fit in ``budget``.
        RuntimeError: Under jit, grad or vmap.

    Examples:
        >>> counts = histogram(["a", "b", "a", "?"], categories=["a", "b"], epsilon=1e6)
        >>> print(counts.value.round(2))
        [2. 1.]
    """
    domain = cells(bins, categories)
    counts = tally(domain.locate(column(data)), domain.size)
    source = Noise(entries(1, 1), noise, counts=True, answers=domain.size)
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

    Args:
        series: One number for each time, in order.
        window: How many values each average covers, 1 or more.
        bounds: Public limits (low, high) of one value, with low below high.
        stride: How many steps lie between the starts of two windows, 1 or more.
        **noise: ``epsilon``, ``delta``, ``metric``, ``mechanism``, ``noise``, ``key`` and
            ``budget``, as in `count`.

    Returns:
        A `Release` whose ``value`` has a noisy average for each whole window.

    Raises:
        ValueError: If ``window``, ``stride`` or ``bounds`` is out of range, ``series`` is not one
            column, or the keywords are refused as in `count`. Integer noise is refused too.
        TypeError: If a keyword is unknown, or the records are not in a container that can be read.
        BudgetExceeded: If the release does not fit in ``budget``.
        RuntimeError: Under jit, grad or vmap.

    Examples:
        >>> print(moving_average([1, 3, 5, 7], 2, (0, 10), epsilon=1e6).value.round(2))
        [2. 4. 6.]
    """
    limits, values = Range(bounds), column(series, "series").numbers()
    window, stride = check_count("window", window, most=2**53), check_count("stride", stride)
    starts = np.array(range(0, len(values) - window + 1, stride), np.int64)
    overlap = max(min(-(-window // stride), len(starts)), 1)
    source = Noise(entries(overlap, limits.width / window), noise, answers=len(starts))
    running = np.cumsum(np.insert(limits.steps(values), 0, 0))
    noisy = source.add(running[starts + window] - running[starts], limits.unit / window)
    return source.result(noisy, noisy)
