"""A private histogram of a typed column, beside pandas' plain count of it."""

import numpy as np
import pandas as pd

from benchmarks.speed.harness import Row, measure
from r2dpjax import apps


def run(quick: bool) -> list[Row]:
    """Both count the same nullable integers, of which one in eleven is missing."""
    count = 10**4 if quick else 10**7
    values = np.random.default_rng(0).integers(11, size=count)
    column = pd.Series(values, dtype="Int64").mask(values == 10)
    ours = measure(lambda: apps.histogram(column, categories=range(10), epsilon=1.0).value, 3)
    theirs = measure(lambda: column.value_counts().sort_index().to_numpy(float), 3)
    quality = {"largest error": np.abs(ours.result - theirs.result).max()}
    work = f"Private histogram of {count:,} rows"
    return [Row(work, ours.seconds, ours.compile_seconds, "pandas' count", theirs.seconds, quality)]
