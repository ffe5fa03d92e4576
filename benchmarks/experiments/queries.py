"""Count and moving-average queries on the sensor data, one for each sensitivity."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.experiments.loaders import working_sensors

ZONES = 10


class Query(NamedTuple):
    """The sum over ``zones`` zones of the moving average of ``window`` hours.

    Neighbours differ by one person, who is counted once in each of those zones in one hour. That
    moves ``window`` answers, each by ``zones / window``.
    """

    name: str
    zones: int
    window: int

    @property
    def sensitivity(self) -> float:
        """The most that one person moves one answer."""
        return self.zones / self.window

    def answers(self, counts: pd.DataFrame) -> np.ndarray:
        """Answer at every hour, for each disjoint group of zones."""
        sensors = np.array_split(working_sensors(counts), ZONES, axis=1)
        zones = np.array([group.sum(axis=1) for group in sensors])
        groups = ZONES // self.zones
        sums = zones[: groups * self.zones].reshape(groups, self.zones, -1).sum(axis=1)
        return sliding_window_view(sums, self.window, axis=1).mean(axis=2).ravel()


COUNT = Query("count", 1, 1)
TWO_HOURS = Query("2-hour average", 1, 2)
TEN_HOURS = Query("10-hour average", 1, 10)
THREE_ZONES = Query("2-hour average of 3 zones", 3, 2)
