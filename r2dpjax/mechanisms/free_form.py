"""Noise of any shape: a table of cells, with geometric tails."""

import abc
import dataclasses
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from r2dpjax.exact.base import PrivacyMap, Sampler
from r2dpjax.exact.tables import Cells, Histogram
from r2dpjax.mechanisms.abstract import basic_guarantee
from r2dpjax.mechanisms.base import PANEL_NODES, Mechanism
from r2dpjax.mechanisms.integer import SUMMED, IntegerMechanism
from r2dpjax.mechanisms.laplace import standard_laplace
from r2dpjax.mechanisms.sensitivity import (
    SensitivityField,
    bounds,
    exact_bounds,
    finite_l0_rules,
    largest_step,
    sensitivity_field,
)
from r2dpjax.numerics.cell_table import CellTable
from r2dpjax.numerics.quadrature import leading, panels
from r2dpjax.pairs import Pair
from r2dpjax.pairs.rounding import FEW_ULPS
from r2dpjax.pairs.shifted_table import ShiftedTablePair, most_shifts
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.checks import (
    POSITIVE,
    PROBABILITY,
    Interval,
    Rule,
    as_real,
    parameter,
    whole_rule,
)
from r2dpjax.runtime.derivatives import first_derivative_only
from r2dpjax.runtime.tracing import array_module
from r2dpjax.runtime.types import Numeric, Parameter, Shape

MOST_ENTRIES = 2**16
_MOST_SHOWN = 8

_EXACT_TAIL = 256
"""Expectations follow this many cells of a tail exactly, and a smooth envelope beyond them."""


def _log_weights_field() -> Any:
    def convert(value: Any) -> Array:
        logs = as_real("log_weights", value)
        if not logs.ndim or not 1 <= logs.shape[-1] <= MOST_ENTRIES:
            raise ValueError(
                f"log_weights must list 1 to {MOST_ENTRIES} cells along its last axis, got shape "
                f"{logs.shape}"
            )
        return logs

    return eqx.field(converter=convert, metadata={"event_ndim": 1})


class Tabulated(Mechanism):
    """What the two kinds of table have in common."""

    if TYPE_CHECKING:

        @property
        def log_weights(self) -> Array: ...

        @property
        def decay(self) -> Array: ...

    @abc.abstractmethod
    def cell_table(self) -> CellTable:
        """Return the distribution of the cell that the noise falls in."""

    @abc.abstractmethod
    def cells_per_sensitivity(self) -> Array:
        """Return over how many cells one entry can move."""

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        largest, cells = abs(self.log_weights).max(-1), self.cells_per_sensitivity()
        yield Rule("log_weights", largest, largest < math.inf, "finite: a cell with no mass leaks")
        most = most_shifts(self.log_weights.shape[-1])
        limit = f"at most {most} cells for this table. With as many entries it can be up to 1024"
        yield Rule("the sensitivity", cells, cells <= most, limit)

    def with_less_noise(self, factor: Numeric) -> Self:
        """Raise the weights to a power, which multiplies every privacy loss by it."""
        logs = self.log_weights * array_module(factor).asarray(factor)[..., None]
        return dataclasses.replace(self, log_weights=logs, decay=self.decay * factor)  # type: ignore[call-arg]

    def with_length(self, length: int) -> Self:
        """Return the same noise, with cells of its tail written into a longer table."""
        library = array_module(self)
        logs = library.broadcast_to(
            self.log_weights, (*self.batch_shape, self.log_weights.shape[-1])
        )
        steps = np.arange(1, length - logs.shape[-1] + 1)
        tail = logs[..., -1:] - library.asarray(self.decay)[..., None] * steps
        return eqx.tree_at(lambda m: m.log_weights, self, library.concatenate([logs, tail], -1))

    def __repr__(self) -> str:
        size = " × ".join(map(str, np.shape(self.log_weights)))
        whole = super().__repr__()
        if np.size(self.log_weights) <= _MOST_SHOWN:
            return whole
        return (
            f"{type(self).__name__}(log_weights=<{size} numbers>{whole[whole.index(', decay=') :]}"
        )

    def _peak_probability(self) -> Array:
        return jnp.exp(self.cell_table().listed_logs().max(-1))

    def _stepwise_map(self, entries: float) -> PrivacyMap:
        """Charge each entry that moves one entry's pure ε, for each sensitivity that it starts."""
        if entries == math.inf and not self.is_integer:
            raise ValueError(
                "a FreeForm can cost its whole ε for each entry that changes, so input_domain must "
                "have a size: pass dp.vector_domain(dp.atom_domain(T=float, nan=False), size=...)"
            )
        period = exact_bounds(self.sensitivity)[1]
        single = dataclasses.replace(self, sensitivity=float(period))  # type: ignore[call-arg]
        epsilon = Fraction(float(basic_guarantee(single)[0]))

        def cost(distance: Fraction) -> Fraction:
            if not self.is_integer:
                return (int(entries) - 1 + math.ceil(distance / period)) * epsilon
            moved = int(min(entries, math.floor(distance)))
            return (moved + (distance - moved) // period) * epsilon

        return PrivacyMap("pure", cost)


class FreeForm(Tabulated):
    """Symmetric noise of any shape, whose density is flat on each of many equal cells.

    ``optimize(..., noise="any")`` designs one. It need not be unimodal: the accounting covers
    every shift up to the sensitivity. For a vector, each of ``l0`` entries may move by ``linf``.

    Attributes:
        log_weights: The log-density in each cell from 0 outward, up to a constant. They run along
            the last axis, and there may be up to 65,536.
        decay: Past the table, the log-density falls by this much from each cell to the next.
        cells: How many cells make one sensitivity, so each is sensitivity/cells wide. Above 64 it
            can be at most the table's length, and at most 1024.
        sensitivity: A number or a `VectorSensitivity`. The noise scales with it.
        centred: 1 if the first cell lies across 0, and 0 if it starts there.

    Raises:
        ValueError: If a log-weight is not finite, ``decay`` is not positive, the table or
            ``cells`` is out of range, or a `VectorSensitivity` has no finite ``l0``.
        TypeError: If ``sensitivity`` is an `L2Sensitivity`.

    Examples:
        >>> import r2dpjax as r2
        >>> comb = FreeForm([0.0, -2.0, -0.5, -2.5, -1.0], decay=0.5, cells=2)
        >>> print(r2.epsilon(comb).round(9))  # half the sensitivity reveals more than all of it
        2.0
    """

    log_weights: Parameter = _log_weights_field()
    decay: Parameter = parameter("decay", POSITIVE)
    cells: Parameter = parameter("cells", Interval(1, math.inf, "[)"), default=1.0)
    sensitivity: SensitivityField = sensitivity_field()
    centred: Parameter = parameter("centred", PROBABILITY, default=1.0)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield whole_rule("cells", self.cells)
        yield Rule("centred", self.centred, self.centred == self.centred.round(), "0 or 1")
        yield from finite_l0_rules(self.sensitivity, "each changed entry can cross a cell's edge")

    def cell_table(self) -> CellTable:
        return CellTable(self.log_weights, self.decay, self.centred)

    def cells_per_sensitivity(self) -> Array:
        return self.cells

    def noise_scale(self) -> Array:
        return self._width() / (2 * self._peak_probability())

    def log_density(self, x: Array) -> Array:
        cell = jnp.floor(self._place(x))
        return self.cell_table().log_probability(cell) - jnp.log(self._width())

    def log_tail(self, x: Array) -> Array:
        table, place = self.cell_table(), self._place(x)
        cell = jnp.floor(place)
        left = jnp.log(1 - (place - cell)) + table.log_probability(cell)
        logs = math.log(2) + jnp.logaddexp(left, table.log_beyond(cell))
        return logs - jax.lax.stop_gradient(jnp.maximum(logs, 0.0))

    def inverse_tail(self, log_tail: Array) -> Array:
        table, one_side = self.cell_table(), log_tail - math.log(2)
        cell = table.first_with(one_side)
        left = jnp.exp(one_side - table.log_probability(cell))
        left *= -jnp.expm1(table.log_beyond(cell) - one_side)
        return self._width() * (cell + 1 - self.centred / 2 - jnp.clip(left, 0.0, 1.0))

    def draw_noise(self, key: Array, shape: Shape) -> Array:
        draws = standard_laplace(key, shape + self.batch_shape)
        # The quantile's kinks move with the parameters, which a second derivative would miss.
        smooth = jax.tree.map(first_derivative_only, self)
        return jnp.sign(draws) * smooth.inverse_tail(-jnp.abs(draws))

    def quadrature_rule(self, breakpoints: Array) -> tuple[Array, Array, Array]:
        table, width = self.cell_table(), self._width()
        batch = jnp.broadcast_shapes(self.batch_shape, breakpoints.shape[1:])
        count = table.length + _EXACT_TAIL
        corners = (leading(np.arange(1.0, count + 1), len(batch)) - self.centred / 2) * width
        parts = corners, leading(breakpoints, len(batch))
        edges = self._edges(jnp.concatenate([jnp.broadcast_to(x, (len(x), *batch)) for x in parts]))
        x, weights = panels(edges, PANEL_NODES)
        # The envelope is exponential with the same mass in each cell. Moving its nodes gives it
        # about the same mean there too.
        place = self._place(x)
        far, rate = place > count, self.decay
        logs = table.log_probability(jnp.where(far, place, jnp.floor(place)))
        logs += jnp.where(far, jnp.log(rate / -jnp.expm1(-rate)), 0.0)
        moved = jnp.where(far, width * jnp.minimum(rate, 6.0) / 12, 0.0)
        return x + moved, weights, logs + jnp.log(2 / width)

    def log_moment(self, p: Array) -> Array:
        x, weights, log_density = self.quadrature_rule(jnp.zeros((0, *jnp.shape(p))))
        logs = jnp.where(weights > 0, p * jnp.log(jnp.where(x > 0, x, 1.0)) + log_density, -jnp.inf)
        return logsumexp(logs, axis=0, b=weights)

    def entry_pair(self, shift: Array) -> Pair:
        share = shift / bounds(self.sensitivity).linf * (1 + FEW_ULPS)
        return ShiftedTablePair(
            self.cell_table(), xp.clip(xp.ceil(share * self.cells), 1, self.cells)
        )

    def exact_sampler(self) -> Sampler:
        return Histogram(self.cell_table(), exact_bounds(self.sensitivity)[1] / int(self.cells))

    def privacy_map(self, sampler: Sampler, entries: float) -> PrivacyMap:
        return self._stepwise_map(entries)

    def _width(self) -> Array:
        return bounds(self.sensitivity).linf / self.cells

    def _place(self, x: Array) -> Array:
        """Return the cell's number, plus how much of the cell lies before x."""
        return x / self._width() + self.centred / 2


class IntegerFreeForm(IntegerMechanism, Tabulated):
    """Symmetric integer noise of any shape, which ``optimize(..., noise="integer")`` designs.

    It need not be unimodal: the accounting covers every shift up to the sensitivity. `release`
    takes only values of an integer type.

    Attributes:
        log_weights: log P(noise = k) for k = 0, 1 and so on, up to a constant. They run along the
            last axis, and there may be up to 65,536.
        decay: Past the table, the log-mass falls by this much from each integer to the next.
        sensitivity: A whole number, or a `VectorSensitivity` of whole numbers. Above 64, one entry
            can move by at most the table's length, and by at most 1024.

    Raises:
        ValueError: If a log-weight is not finite, ``decay`` is not positive, the table is empty or
            too long, or the sensitivity is not whole or is too large for the table.
        TypeError: If ``sensitivity`` is an `L2Sensitivity`.

    Examples:
        >>> import r2dpjax as r2
        >>> flat_top = IntegerFreeForm([0.0, 0.0, -0.5], decay=1.0)
        >>> print(r2.epsilon(flat_top).round(9), r2.Usefulness(1)(flat_top).round(4))
        1.0 0.6099
    """

    log_weights: Parameter = _log_weights_field()
    decay: Parameter = parameter("decay", POSITIVE)
    sensitivity: SensitivityField = sensitivity_field()

    def cell_table(self) -> CellTable:
        return CellTable(self.log_weights, self.decay, np.ones(()))  # type: ignore[arg-type]

    def cells_per_sensitivity(self) -> Array:
        return largest_step(self.sensitivity)

    def summed_integers(self) -> int:
        return self.log_weights.shape[-1] + SUMMED

    def noise_scale(self) -> Array:
        return 1 / (2 * self._peak_probability())

    def log_mass(self, k: Array) -> Array:
        return self.cell_table().log_probability(k)

    def log_tail(self, x: Array) -> Array:
        return math.log(2) + self.cell_table().log_beyond(jnp.floor(x))

    def inverse_tail(self, log_tail: Array) -> Array:
        return self.cell_table().first_with(log_tail - math.log(2))

    def entry_pair(self, shift: Array) -> Pair:
        return ShiftedTablePair(self.cell_table(), xp.floor(shift))

    def exact_sampler(self) -> Sampler:
        return Cells(self.cell_table())

    def privacy_map(self, sampler: Sampler, entries: float) -> PrivacyMap:
        return self._stepwise_map(entries)
