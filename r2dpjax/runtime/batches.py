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
        def leaf(node: Any) -> Any:
            if not _is_number(node):
                return visit(node)
            event_ndim = field.metadata.get("event_ndim")
            if event_ndim is None:
                event_ndim = 0 if np.ndim(node) and owner.batch_shape else np.ndim(node)
            return function(field.name, node, event_ndim)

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


def member(tree: T, shape: Shape, index: tuple[int, ...]) -> T:
    """Return one element of a batch of mechanisms, laws or numbers broadcast to ``shape``."""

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
        return xp.reshape(results, shape)

    def flat(_: str, array: Any, event_ndim: int) -> Any:
        if np.ndim(array) == event_ndim:
            return array
        event = np.shape(array)[np.ndim(array) - event_ndim :]
        return jnp.broadcast_to(array, shape + event).reshape(math.prod(shape), *event)

    varies = map_parameters(lambda _, array, event_ndim: np.ndim(array) > event_ndim, tree)
    varies = jax.tree.map(lambda leaf, flag: _is_number(leaf) and flag, tree, varies)
    varying, shared = eqx.partition(map_parameters(flat, tree), varies)
    mapped = jax.vmap(lambda one: function(eqx.combine(one, shared)), axis_size=math.prod(shape))
    return mapped(varying).reshape(shape)


def _is_checked(node: object) -> bool:
    return isinstance(node, Checked)


def _is_number(node: object) -> bool:
    return isinstance(node, float) or eqx.is_array(node)
