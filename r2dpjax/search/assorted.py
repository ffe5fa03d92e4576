"""A batch of mechanisms that are not all of one kind."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from r2dpjax.mechanisms import Mechanism
from r2dpjax.mechanisms.free_form import Tabulated
from r2dpjax.runtime.tracing import array_module, is_traced


class MixedBatch(eqx.Module):
    """Problem i has the i-th member of ``options[which[i]]``. Index the solution to get it."""

    which: np.ndarray  # in float64, so that a failure can be NaN
    options: tuple[Mechanism, ...]

    def simplified(self) -> Any:
        """Return the one option that is in use, if there is only one."""
        if is_traced(self.which):
            return self
        used = np.unique(np.asarray(self.which)[~np.isnan(self.which)])
        return self if len(used) > 1 else self.options[int(used.max(initial=0))]

    def each(self, function: Callable[[Mechanism], Array]) -> Any:
        """Apply a function of a batch of mechanisms."""
        chosen = [self.which == i for i in range(len(self.options))]
        return array_module(self).select(chosen, [function(x) for x in self.options], np.nan)[()]

    def __repr__(self) -> str:
        kinds = " and ".join(type(option).__name__ for option in self.options)
        return f"<a batch of {kinds} noise: take solution[index].mechanism for each>"


Assorted = MixedBatch
"""The name under which stored pickles look for it."""


def gather(parts: Sequence[tuple[np.ndarray, Mechanism]], count: int) -> Any:
    """Join flat batches, each given with its rows. A later one replaces an earlier one."""
    owner = np.zeros(count, int)
    for number, (rows, _) in enumerate(parts):
        owner[rows] = number
    used = [parts[number] for number in np.unique(owner)]
    tables = [x for x in jax.tree.leaves(used, is_leaf=_is_table) if _is_table(x)]
    length = max((table.log_weights.shape[-1] for table in tables), default=0)
    options: dict[Any, Any] = {}
    which = np.zeros(count)
    for rows, part in used:
        part = jax.tree.map(
            lambda x: x.with_length(length) if _is_table(x) else x, part, is_leaf=_is_table
        )
        leaves, kind = jax.tree.flatten(part)
        columns = options.setdefault(kind, [np.full((count, *x.shape[1:]), np.nan) for x in leaves])
        for column, leaf in zip(columns, leaves, strict=True):
            column[rows] = leaf
        which[rows] = list(options).index(kind)
    return MixedBatch(which, tuple(k.unflatten(x) for k, x in options.items())).simplified()


def _is_table(node: object) -> bool:
    return isinstance(node, Tabulated)
