"""The search for the best noise."""

from r2dpjax.search.optimize import optimize
from r2dpjax.search.solution import Solution, Status

__all__ = ["Solution", "Status", "optimize"]
