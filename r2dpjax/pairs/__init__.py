"""Pairs of output distributions on neighbouring inputs, from which every guarantee follows."""

from r2dpjax.pairs.base import Pair
from r2dpjax.pairs.discrete import DiscretePair

__all__ = ["DiscretePair", "Pair"]
