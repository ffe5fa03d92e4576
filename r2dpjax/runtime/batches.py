"""Tell the axes of a parameter that make a batch from those that belong to each member."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.runtime.arrays import on_numpy, xp
from r2dpjax.runtime.checks import Checked
from r2dpjax.runtime.types import Shape

T = TypeVar("T")
U = TypeVar("U")


def map_parameters(function: Callable[[str, Any, int], Any], tree: T) -> T:
    """Replace each array by ``function(field's name, array, how many last axes are no batch)``.

    A field says how many in its metadata, as ``event_ndim``. Otherwise it is none of them,
    unless the owner is no batch: a user's single law may hold a table.
    """

    def visit(node: Any) -> Any:
        if not isinstance(node, Checked):
            return function("value", node, 0) if _is_number(node) else node
        children, structure = eqx.tree_flatten_one_level(node)
        fields = [f for f in dataclasses.fields(node) if not f.metadata.get("static")]
        pairs = zip(fields, children, strict=True)
        return structure.unflatten([in_field(node, field, child) for field, child in pairs])

    def in_field(owner: Any, field: dataclasses.Field, child: Any) -> Any:
        def in_steps(name: str, array: Any, event_ndim: int) -> Any:
            return function(name, array, min(event_ndim + owner.steps_ndim, np.ndim(array)))

        def leaf(node: Any) -> Any:
            if not _is_number(node):
                return map_parameters(in_steps, node) if owner.steps_ndim else visit(node)
            event_ndim = field.metadata.get("event_ndim")
            if event_ndim is None:
                event_ndim = 0 if np.ndim(node) and owner.batch_shape else np.ndim(node)
            return function(field.name, node, min(event_ndim, np.ndim(node)))

        return jax.tree.map(leaf, child, is_leaf=_is_checked)

    return jax.tree.map(visit, tree, is_leaf=_is_checked)


def batch_shape_of_fields(owner: Any) -> Shape:
    """Broadcast the batch shapes of a dataclass's fields: arrays, and other such dataclasses."""

    def shape(field: dataclasses.Field) -> Shape:
        value = getattr(owner, field.name)
        if isinstance(value, Checked):
            return (
                value.batch_shape if hasattr(value, "batch_shape") else batch_shape_of_fields(value)
            )
        return np.shape(value)[: np.ndim(value) - field.metadata.get("event_ndim", 0)]

    return np.broadcast_shapes(*map(shape, dataclasses.fields(owner)))


def member(tree: T, shape: Shape, index: tuple[int | slice, ...]) -> T:
    """Return an element, or a slice, of a batch of mechanisms, laws or numbers of ``shape``."""

    def pick(_: str, array: Any, event_ndim: int) -> Any:
        event = np.shape(array)[np.ndim(array) - event_ndim :]
        return np.broadcast_to(array, shape + event)[index] if np.ndim(array) else array

    return map_parameters(pick, tree) if shape else tree


def map_members(function: Callable[[T], Array], tree: T, shape: Shape) -> Array:
    """Apply a function of one `member` to a whole batch, in JAX by `jax.vmap`."""
    if not shape:
        return function(tree)
    if on_numpy():
        results = [function(member(tree, shape, index)) for index in np.ndindex(shape)]
        return xp.reshape(results, shape + np.shape(results)[1:])
    varying, shared = _partition(tree, shape)
    mapped = jax.vmap(lambda one: function(eqx.combine(one, shared)), axis_size=math.prod(shape))
    stack = mapped(varying)
    return stack.reshape(shape + stack.shape[1:])


def map_blocks(function: Callable[[T], U], tree: T, length: int, size: int) -> list[U]:
    """Apply a function to a batch of shape (``length``,), ``size`` members at a time.

    It must take one member, and if ``size`` is above 1 a batch too. Each array of each result gets
    a further first axis, along which the results for several members or blocks lie.
    """
    if on_numpy():
        places = (i if size == 1 else slice(i, i + size) for i in range(0, length, size))
        results = (function(member(tree, (length,), (place,))) for place in places)
        return [jax.tree.map(lambda x: np.asarray(x)[None], result) for result in results]
    varying, shared = _partition(tree, (length,))
    one = jax.checkpoint(lambda row: function(eqx.combine(row, shared)))
    # Blocks of equal size share one compiled program.
    size = max(n for n in range(1, size + 1) if length % n == 0)
    return [jax.lax.map(one, varying, batch_size=size if size > 1 else None)]


def _partition(tree: T, shape: Shape) -> tuple[T, T]:
    """Split a batch into the arrays that vary, each with one batch axis, and the rest."""

    def flat(_: str, array: Any, event_ndim: int) -> Any:
        if np.ndim(array) == event_ndim:
            return array
        event = np.shape(array)[np.ndim(array) - event_ndim :]
        return jnp.broadcast_to(array, shape + event).reshape(math.prod(shape), *event)

    varies = map_parameters(lambda _, array, event_ndim: np.ndim(array) > event_ndim, tree)
    varies = jax.tree.map(lambda leaf, flag: _is_number(leaf) and flag, tree, varies)
    return eqx.partition(map_parameters(flat, tree), varies)


def _is_checked(node: object) -> bool:
    return isinstance(node, Checked)


def _is_number(node: object) -> bool:
    return isinstance(node, float) or eqx.is_array(node)
