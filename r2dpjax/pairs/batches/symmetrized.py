"""The pair for replacing a record, when batches have a fixed size.

Either input can hold the record that moves the answer, and the neighbours may take the other side
in the next step. So the pair has the δ of a removal in both directions: its positive losses, their
mirror images, and the rest of the probability at a loss of 0. This is Theorem 4.2 of Dong, Roth and
Su, arXiv 1905.02383.
"""

from typing import ClassVar

from jax import Array

from r2dpjax.numerics.special import log_exprel
from r2dpjax.pairs import renyi
from r2dpjax.pairs.base import Pair
from r2dpjax.pairs.batches.tabulated import TabulatedPair
from r2dpjax.pairs.pieces import Detail
from r2dpjax.pairs.rounding import FORMULA_ROUNDING, LOGARITHM_ROUNDING, SMALLEST
from r2dpjax.pairs.table import LossTable, log_or_minus_inf
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.types import Shape


class SymmetrizedPair(TabulatedPair):
    """``removal`` is sampled Gaussian noise, whose δ is at least its swap's at every ε."""

    removal: Pair

    has_tight_delta: ClassVar[bool] = True
    has_coarse_table: ClassVar[bool] = True

    @property
    def batch_shape(self) -> Shape:
        return self.removal.batch_shape

    def swapped(self) -> Pair:
        return self

    def largest_loss(self) -> Array:
        return self.removal.largest_loss()

    def delta(self, epsilon: Array) -> Array:
        return self.removal.delta(epsilon)

    def epsilon(self, delta: Array) -> Array:
        return self.removal.epsilon(delta)

    def zcdp_bound(self) -> Array:
        return self.removal.zcdp_bound()  # that of the noise without sampling, which is symmetric

    def renyi_envelope(self, t: Array) -> Array:
        """Double the removal's excess X: a mirror image adds no more to it than its original."""
        one_way = xp.maximum(self.removal.renyi(t), SMALLEST)
        log_excess = xp.log(2 * one_way) + log_exprel(t * one_way)
        bound = (1 + LOGARITHM_ROUNDING) * renyi.from_log_excess(t, log_excess)
        return xp.fmin(bound, (1 + t) * self.zcdp_bound())

    def removal_table(self, detail: Detail) -> LossTable:
        table = self.removal.detailed_table(detail)
        positive = table.loss > 0
        loss = xp.where(positive, table.loss, 0.0)
        log_mass = xp.where(positive, table.log_weight, -xp.inf)
        placed = (xp.exp(log_mass) * (1 + xp.exp(-loss))).sum(0, keepdims=True) + table.infinite
        zero = xp.maximum(1 + FORMULA_ROUNDING - placed, 0.0) / 2
        loss, spacing = (xp.concatenate([x, 0 * zero]) for x in (loss, table.spacing))
        log_mass = xp.concatenate([log_mass, log_or_minus_inf(zero)])
        both = LossTable.mirrored(loss, log_mass, table.infinite, cuts_tails=True)
        return both._replace(spacing=xp.concatenate([spacing, spacing]))
