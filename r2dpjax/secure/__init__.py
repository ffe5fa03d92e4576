"""Releases of real data: exact sampling, and the budget."""

from r2dpjax.secure.adapter import to_opendp
from r2dpjax.secure.budget import Budget, BudgetExceeded
from r2dpjax.secure.publish import release

__all__ = ["Budget", "BudgetExceeded", "release", "to_opendp"]
