"""Custom derivatives that hold at every order, also inside `jax.lax.scan` and `jax.lax.map`.

Reverse mode partially evaluates the body of a scan, and partial evaluation replaces each
`jax.custom_jvp` function by its body. A second derivative then sees no rule, and is silently
wrong wherever the body stops a gradient. A primitive cannot be inlined, so the rules here are
carried by one. It compiles to nothing.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from r2dpjax.runtime.arrays import on_numpy
from r2dpjax.runtime.types import Numeric

TangentRule: TypeAlias = Callable[[Array, Sequence[Array], dict[int, Array]], Array]
"""Maps a result, its inputs, and the tangents of those that move, by position, to its tangent."""


def with_derivative(value: Array, rule: TangentRule, *inputs: Numeric) -> Array:
    """Return ``value``, whose derivative in ``inputs`` is given by ``rule``.

    The rule is linear in the tangents and must not close over a traced value. It is traced only
    when a derivative is asked for, and differentiated in turn for the higher ones.
    """
    if on_numpy():
        return value
    return _with_derivative.bind(jax.lax.stop_gradient(value), *inputs, rule=rule)


def zero_with_derivatives_of(x: Array) -> Array:
    """Return x - stop_gradient(x), for which x is not computed unless it is differentiated."""
    return with_derivative(jnp.zeros_like(x), lambda _, __, tangents: tangents[0], x)


def nan_derivative(parameter: Numeric, where: Array | bool = True, *, jumps: bool = False) -> Array:
    """Return ones, whose derivatives in ``parameter`` are NaN where ``where`` holds.

    A result that is multiplied by this keeps its value and its derivatives in everything else,
    in forward and reverse mode. Mixed derivatives that involve ``parameter`` are NaN too.

    Reverse mode takes a cotangent of 0 to mean that the result is unused. Set ``jumps`` if the
    result jumps as ``parameter`` moves, as even a function that is flat there then depends on it.
    """
    moving = jnp.where(where, parameter, 0.0)
    return with_derivative(jnp.ones_like(moving), functools.partial(_nan_tangent, jumps), moving)


def first_derivative_only(x: Numeric) -> Array:
    """Return x, such that a second derivative in x of anything computed from it is NaN."""
    x = jnp.asarray(x)
    return with_derivative(x, lambda _, inputs, moved: moved[0] * nan_derivative(inputs[0]), x)


def times_slope(slope: Array, tangent: Array) -> Array:
    """Return slope · tangent. A NaN slope spoils only a derivative that depends on it."""
    unknown = ~jnp.isfinite(slope)
    spoiled = _times_nan.bind(jnp.where(unknown, tangent, 0.0), keeps_zero=(True, True))
    return jnp.where(unknown, spoiled, jnp.where(unknown, 0.0, slope) * tangent)


def _nan_tangent(jumps: bool, one: Array, _: Sequence[Array], tangents: dict[int, Array]) -> Array:
    # The factor has a NaN derivative itself, which makes the higher ones NaN too.
    return _times_nan.bind(one * tangents[0], keeps_zero=(True, not jumps))


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], rule: TangentRule) -> tuple[Array, Any]:
    result = _with_derivative.bind(*primals, rule=rule)
    moving = {
        i: tangent
        for i, tangent in enumerate(tangents[1:])
        if not isinstance(tangent, ad.Zero) and jax.typeof(tangent).dtype != jax.dtypes.float0
    }
    if not moving:
        return result, ad.Zero(jax.typeof(result).to_tangent_aval())
    return result, rule(result, primals[1:], moving)


def _batch(args: Sequence[Array], axes: Sequence[Any], rule: TangentRule) -> tuple[Array, int]:
    value = jax.vmap(lambda value, *_: value, tuple(axes))(*args)

    def batched(result: Array, inputs: Sequence[Array], tangents: dict[int, Array]) -> Array:
        in_axes = 0, tuple(axes[1:]), {i: axes[1 + i] for i in tangents}
        return jax.vmap(rule, in_axes)(result, tuple(inputs), tangents)

    return _with_derivative.bind(value, *args[1:], rule=batched), 0


_with_derivative = Primitive("r2dpjax_with_derivative")
_with_derivative.def_impl(lambda value, *_, rule: value)
_with_derivative.def_abstract_eval(lambda value, *_, rule: value)
mlir.register_lowering(_with_derivative, lambda _, value, *__, rule: [value])
ad.primitive_jvps[_with_derivative] = _jvp
batching.primitive_batchers[_with_derivative] = _batch


def _nan_like(tangent: Array, keeps_zero: tuple[bool, bool]) -> Array:
    return jnp.where((tangent == 0) & keeps_zero[0], tangent, jnp.nan)


# Multiplication by NaN. `keeps_zero` says whether 0 · NaN is 0, in this map and in its transpose.
# A plain product would spread NaN over every column of a forward-mode Jacobian, and reverse mode
# cannot transpose a comparison of tangents.
_times_nan = Primitive("r2dpjax_times_nan")
_times_nan.def_impl(_nan_like)
_times_nan.def_abstract_eval(lambda tangent, keeps_zero: tangent)
mlir.register_lowering(_times_nan, mlir.lower_fun(_nan_like, multiple_results=False))
ad.deflinear2(
    _times_nan,
    lambda cotangent, _, keeps_zero: [_times_nan.bind(cotangent, keeps_zero=keeps_zero[::-1])],
)
batching.defvectorized(_times_nan)
