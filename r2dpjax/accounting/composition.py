"""The (ε, δ) of any number of uses of any mechanisms, by the tightest route that is valid."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.accounting.conversion import Uses, basic_epsilon, renyi_delta, renyi_epsilon
from r2dpjax.accounting.distribution import Composition, member
from r2dpjax.accounting.pairs import check_mechanism, gaussian_distance, is_spread, refuse_nan
from r2dpjax.accounting.profile import EPSILONS, exact_delta, exact_epsilon
from r2dpjax.accounting.pure import AnyMechanism
from r2dpjax.mechanisms import Gaussian
from r2dpjax.numerics.checks import NON_NEGATIVE, PROBABILITY, Rule, check
from r2dpjax.numerics.precision import Real, float64
from r2dpjax.numerics.tracing import is_traced

Mechanisms = AnyMechanism | Sequence[AnyMechanism]
Method = Literal["best", "basic", "renyi", "pld"]


class _Routes(NamedTuple):
    """The ways to get one of ε and δ from the other."""

    exact: Callable[[AnyMechanism, Real], Array]
    renyi: Callable[[Uses, Real], Array]
    pld: Callable[[Composition, float], float]


_TO_EPSILON = _Routes(exact_epsilon, renyi_epsilon, Composition.epsilon)
_TO_DELTA = _Routes(exact_delta, renyi_delta, lambda total, x: total.deltas([x], around=x)[0])


def _as_uses(mechanism: Mechanisms, compositions: Any, method: str) -> Uses:
    if method not in ("best", "basic", "renyi", "pld"):
        raise ValueError(f'method must be "best", "basic", "renyi" or "pld", got {method!r}')
    mechanisms, counts = [mechanism], [compositions]
    if isinstance(mechanism, list | tuple):
        mechanisms = list(mechanism)
        each = isinstance(compositions, list | tuple) or np.ndim(compositions) > 0
        counts = list(compositions) if each else [compositions] * len(mechanisms)
        if len(counts) != len(mechanisms):
            raise ValueError(
                f"compositions must be a number, or one for each of the {len(mechanisms)} "
                f"mechanisms, got {len(counts)}"
            )
    for one in mechanisms:
        check_mechanism(one)
    pairs = zip(mechanisms, counts, strict=True)
    return [(one, check("compositions", count, NON_NEGATIVE)) for one, count in pairs]  # type: ignore[misc]


def _is(value: Real, number: float) -> bool:
    """Say whether every element is known, without tracing, to be that number."""
    return not is_traced(value) and bool(np.all(value == number))


def _exactly(routes: _Routes, uses: Uses, given: Real) -> Array | None:
    """Return the exact answer, if a single pair of outputs describes all the uses."""
    if len(uses) == 1 and _is(uses[0][1], 1) and not is_spread(uses[0][0]):
        return routes.exact(uses[0][0], given) * uses[0][1]
    if not all(isinstance(mechanism, Gaussian) for mechanism, _ in uses):
        return None
    square = sum(k * gaussian_distance(m) ** 2 for m, k in uses)  # type: ignore[arg-type]
    unused = sum(count for _, count in uses) == 0
    joint = Gaussian(1.0, (1 + 1e-15) * jnp.sqrt(jnp.where(unused, 1.0, square)))
    return jnp.where(unused, 0.0, routes.exact(joint, given))


def _account(routes: _Routes, uses: Uses, given: Real, method: str, basic: Array) -> Array:
    if method == "renyi":
        return routes.renyi(uses, given)
    if method == "best" and (exact := _exactly(routes, uses, given)) is not None:
        return jnp.where(jnp.isnan(basic), jnp.nan, exact)  # a bad traced argument
    if is_traced(uses, given, basic):
        raise TypeError(
            "composing privacy loss distributions runs on the host, so it cannot be used under "
            'jit, grad or vmap. Pass method="renyi", which can.'
        )
    for _, count in uses:
        Rule(
            "compositions", count, count == np.round(count), 'whole, or use method="renyi"'
        ).enforce()
    shape = np.broadcast_shapes(basic.shape, np.shape(given))
    result, givens = np.empty(shape), np.broadcast_to(given, shape)
    for index in np.ndindex(shape):
        if basic.shape or not any(index):
            total = Composition(member(uses, shape, index))
        result[index] = routes.pld(total, float(givens[index]))
    return (
        jnp.minimum(result, routes.renyi(uses, given)) if method == "best" else jnp.asarray(result)
    )


@float64
def epsilon(
    mechanism: Mechanisms, delta: Real = 0.0, compositions: Any = 1, method: Method = "best"
) -> Array:
    """Return an ε for which all the uses together are (ε, ``delta``)-DP, rounded up.

    Args:
        mechanism: A mechanism, or a list of different ones that all see the same people.
        delta: In [0, 1]. At 0 the result is the pure ε, which is inf for Gaussian noise.
        compositions: How many times it is used. For a list, one number or one for each.
        method: ``"basic"`` adds up the pure ε. ``"renyi"`` adds up Rényi DP and converts it at
            the best order. ``"pld"`` convolves privacy loss distributions on the host.
            ``"best"`` is the least of them, and is exact for one use with a scalar sensitivity
            and for plain Gaussian noise.

    The exact cases, ``"basic"`` and ``"renyi"`` work under jit, grad and vmap, and the last two
    take any real ``compositions``.

    >>> import r2dpjax as r2
    >>> m = r2.R2DP(r2.Gamma(4.0, 0.02))
    >>> print(epsilon(m).round(6), epsilon(m, delta=1e-6, compositions=100).round(2))
    0.099013 3.73
    """
    uses = _as_uses(mechanism, compositions, method)
    delta = check("delta", delta, PROBABILITY)
    basic = refuse_nan(basic_epsilon(uses))
    if method == "basic" or _is(delta, 0) or not uses:
        return basic + 0 * delta
    result = _account(_TO_EPSILON, uses, delta, method, basic)
    return refuse_nan(jnp.where(basic < result, basic, result))


@float64
def delta(
    mechanism: Mechanisms, epsilon: Real, compositions: Any = 1, method: Method = "best"
) -> Array:
    """Return a δ for which all the uses together are (``epsilon``, δ)-DP, rounded up.

    For one use with a scalar sensitivity this is exactly ∫ max(0, P - e^ε · Q), over the
    outputs P and Q on the worst pair of neighbouring inputs. The other arguments are as in
    `epsilon`. With ``"basic"`` the result is 0 from the sum of the pure ε on, and 1 below it.

    >>> import r2dpjax as r2
    >>> print(delta(r2.R2DP(r2.Gamma(2.0, 1.0)), [0.0, 0.5, 3.0]).round(6))
    [0.555556 0.426336 0.      ]
    """
    uses = _as_uses(mechanism, compositions, method)
    epsilon = check("epsilon", epsilon, EPSILONS)
    basic = refuse_nan(basic_epsilon(uses))
    if method == "basic" or not uses:
        result = jnp.where(epsilon < basic, 1.0, jnp.nan)
    else:
        result = _account(_TO_DELTA, uses, epsilon, method, basic)
    return refuse_nan(jnp.where(epsilon >= basic, 0.0, result))
