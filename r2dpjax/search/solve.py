"""The compiled program: search approximately, then check conservatively."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.laws import TwoPoint
from r2dpjax.mechanisms import R2DP, Mechanism
from r2dpjax.metrics.base import TwoBasinMetric
from r2dpjax.numerics.kernels import trusted
from r2dpjax.search.family.lagrangian import Lagrangian, first_guess
from r2dpjax.search.family.members import positive
from r2dpjax.search.family.restarts import successive_halving
from r2dpjax.search.final_check import check
from r2dpjax.search.guarantees import Pure
from r2dpjax.search.problem import Problem
from r2dpjax.search.settings import Settings
from r2dpjax.search.solution import Solution
from r2dpjax.search.two_rate.certificate import (
    Certificate,
    best_pure_law,
    certify,
    frozen,
    is_certifiable,
    is_linear,
    locate,
)


def block_size(shared: Problem, settings: Settings) -> int:
    """Return how many problems are vmapped together: on a CPU, what stays in its cache."""
    if settings.family is None:
        size = 4096 if isinstance(shared.metric, TwoBasinMetric) else 1
    else:
        size = 96 if shared.metric.is_closed_form and isinstance(shared.guarantee, Pure) else 1
    return size if jax.default_backend() == "cpu" else 64 * size


def call_size(shared: Problem, settings: Settings) -> int:
    """Return how many problems one call of `solve` should get."""
    block = block_size(shared, settings)
    return block * 6 if settings.family and block > 1 else block


@eqx.filter_jit
def solve(cases: Problem, shared: Problem, settings: Settings, key: Array) -> Solution:
    """Solve the problems along the first axis of ``cases``."""
    count = len(cases.valid)
    block = min(block_size(shared, settings), count)
    start_key, fresh_key = jax.random.split(key)

    def each(function: Callable[..., Any], *rows: Any, in_blocks: bool = True) -> Any:
        def one(row: Any) -> Any:
            return function(eqx.combine(row[0], shared), *row[1:])

        if not in_blocks or count <= call_size(shared, settings):
            return jax.vmap(one)((cases, *rows))
        results = jax.lax.map(one, _pad((cases, *rows), block), batch_size=block)
        return jax.tree.map(lambda x: x[:count], results)

    def direct(problem: Problem, certificate: Certificate) -> Solution:
        mechanism = R2DP(certificate.law, problem.sensitivity)
        return check(problem, mechanism, certificate, jnp.zeros((), bool), fresh_key)

    def finish(problem: Problem, certificate: Any, hint: Any, found: Any) -> Solution:
        x, factor, done = found
        mechanism = _settle(problem, settings, hint, x, factor)
        return check(problem, mechanism, certificate, done, fresh_key)

    with trusted():
        certificates, hints, wanted = None, None, cases.valid
        if is_certifiable(shared):
            certificates = each(certify, each(locate), in_blocks=False)
            if settings.family is None:
                return each(direct, certificates, in_blocks=False)
            hints = jax.lax.stop_gradient(certificates.law)
            if settings.family.laplace() is not None:
                wanted &= ~certificates.laplace_optimal
        elif is_linear(shared.metric):
            hints = each(best_pure_law)
        search = Lagrangian(frozen(shared), settings)
        found = _search(search, frozen(cases), hints, wanted, block, start_key)
        return each(finish, certificates, hints, jax.lax.stop_gradient(found))


def _pad(rows: Any, block: int) -> Any:
    """Repeat the last row up to a whole number of blocks."""

    def pad(x: Array) -> Array:
        return jnp.concatenate([x, jnp.repeat(x[-1:], -len(x) % block, axis=0)])

    return jax.tree.map(pad, rows)


def _search(
    search: Lagrangian, cases: Problem, hints: Any, wanted: Array, block: int, key: Array
) -> Any:
    """Race the wanted problems, which are sorted to the front so that whole blocks are skipped."""
    order = jnp.argsort(~wanted)
    cases = eqx.tree_at(lambda problem: problem.valid, cases, wanted)
    blocks = jax.tree.map(lambda x: _pad(x[order], block).reshape(-1, block), (cases, hints))
    size = len(search.family.retreat())

    def run(rows: tuple[Problem, Any]) -> Any:
        skipped = jnp.zeros((block, size)), jnp.ones(block), jnp.ones(block, bool)
        return jax.lax.cond(
            rows[0].valid.any(), lambda: successive_halving(search, *rows, key), lambda: skipped
        )

    x, factor, converged = (
        result.reshape(-1, *result.shape[2:])[jnp.argsort(order)]
        for result in jax.lax.map(run, blocks)
    )
    return jnp.where(wanted[:, None], x, jnp.nan), jnp.where(wanted, factor, jnp.nan), converged


def _settle(problem: Problem, settings: Settings, hint: Any, x: Array, factor: Array) -> Mechanism:
    """Scale the winner and some known members onto the constraint, and return the best.

    Only the scale has derivatives. By the envelope theorem that gives the value its own.
    """
    family, guarantee = settings.family, problem.guarantee
    assert family is not None
    known: list[Any] = [] if (laplace := family.laplace()) is None else [laplace]
    # Successive halving may drop an imitation that is exact, or that the sketch has misjudged.
    if hint is not None and (TwoPoint in family.classes or not is_certifiable(problem)):
        known += map(jnp.array, family.imitations(hint))
    parameters = jnp.stack([*known, positive(x)])
    guesses = jnp.stack([first_guess(problem)] * len(known) + [factor])

    def make(parameters: Array, factor: Array) -> Mechanism:
        return settings.noise(family.build(tuple(parameters), factor), problem.sensitivity)

    def objective(parameters: Array, factor: Array) -> Array:
        mechanism = make(parameters, factor)
        value = problem.metric.search_objective(mechanism)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    # A skipped problem has no winner. Laplace noise stands in, to keep NaN out of gradients.
    skipped = jnp.isnan(guesses)
    parameters = jnp.where(skipped[:, None], parameters[0], parameters)
    guesses = jnp.where(skipped, guesses[0], guesses)
    factors = jax.vmap(lambda row, guess: guarantee.calibrate(lambda f: make(row, f), guess))(
        parameters, guesses
    )
    # The winner also runs unscaled if that is more noise, which a few metrics prefer.
    parameters = jnp.concatenate([parameters, parameters[-1:]])
    unscaled = jax.lax.stop_gradient(guesses[-1])
    factors = jnp.append(factors, jnp.where(unscaled < 0.99 * factors[-1], unscaled, factors[-1]))
    best = jnp.argmin(jax.vmap(objective)(parameters, jax.lax.stop_gradient(factors)))
    return make(parameters[best], factors[best])
