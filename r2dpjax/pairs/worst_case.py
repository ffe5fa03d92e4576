"""The pair that dominates every (ε, δ)-DP mechanism."""

import jax.numpy as jnp
from jax import Array

from r2dpjax.pairs.atoms import Entries
from r2dpjax.pairs.base import SymmetricPair, as_entries
from r2dpjax.pairs.rounding import FEW_ULPS
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable, log_or_minus_inf
from r2dpjax.pairs.three_point import ThreePointPair
from r2dpjax.runtime.types import Numeric


class WorstCasePair(SymmetricPair):
    """With probability ``mass`` it tells the truth, and else is randomized response at ``loss``."""

    loss: Array
    mass: Array

    def largest_loss(self) -> Array:
        return self.loss

    def infinite_mass(self) -> Array:
        return self.mass

    def delta(self, epsilon: Array) -> Array:
        return (self.mass + (1 - self.mass) * self._response().delta(epsilon)) * (1 + FEW_ULPS)

    def renyi(self, t: Array) -> Array:
        moves = self.loss > 0
        return jnp.where(moves, ThreePointPair.worst(jnp.where(moves, self.loss, 1.0)).renyi(t), 0)

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE) -> LossTable:
        table = self._response().loss_table().broadcast(jnp.shape(self.mass))
        log_weight = table.log_weight + log_or_minus_inf((1 - self.mass) * (1 + FEW_ULPS))
        return LossTable.of(table.loss, log_weight, (self.mass, self.mass))

    def loss_distribution(self, log_negligible: float) -> Entries:
        return as_entries(self.loss_table())

    def _response(self) -> ThreePointPair:
        return ThreePointPair.worst(self.loss)
