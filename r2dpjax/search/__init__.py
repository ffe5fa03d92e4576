"""The search for the best noise."""

from r2dpjax.search.compare import Comparison, compare
from r2dpjax.search.grid import Grid
from r2dpjax.search.inverse import least_epsilon, most_compositions
from r2dpjax.search.optimize import optimize
from r2dpjax.search.solution import Solution, Status
from r2dpjax.search.sweeps.sweep import sweep

__all__ = [
    "Comparison",
    "Grid",
    "Solution",
    "Status",
    "compare",
    "least_epsilon",
    "most_compositions",
    "optimize",
    "sweep",
]
