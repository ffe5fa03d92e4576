"""The search within a family of laws, behind the solver interface."""

import functools
import inspect
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from r2dpjax.laws import PointMass, TwoPoint
from r2dpjax.mechanisms import R2DP, Mechanism
from r2dpjax.metrics import Entropy, Lp
from r2dpjax.metrics.sampled import SampledMetric, common_draws
from r2dpjax.runtime.checks import check_count
from r2dpjax.runtime.padding import in_chunks
from r2dpjax.runtime.tracing import frozen
from r2dpjax.search.family.halving import Winner, successive_halving
from r2dpjax.search.family.lagrangian import AugmentedLagrangian, laplace_rate
from r2dpjax.search.family.members import Family, FamilyLike, Noise, positive
from r2dpjax.search.guarantees import Approximate, Draft, Pure
from r2dpjax.search.problem import Problem
from r2dpjax.search.solver import Certificate, MissingDerivatives, Problems, Proposal, Solver
from r2dpjax.search.two_rate.solver import (
    best_pure_law,
    certificates,
    is_certifiable,
    is_linear,
)

Optimizer: TypeAlias = optax.GradientTransformation | optax.MultiSteps

_BLOCKS_PER_CALL = 6
"""Several, so that the problems that need no search can be gathered into blocks and skipped."""

_SAMPLED_PER_CALL = 4
"""The problems of one call share the work of drawing their random numbers."""

_MANY_SAMPLES, _MANY_RESTARTS = 2**15, 48
"""Beyond either, a search runs for so long that full compilation repays its time."""

_CLEARLY_SLACK = 0.99
"""If the search ends below this share of the rate that ε allows, the metric prefers more noise."""


class FamilySolver(Solver):
    """An augmented Lagrangian from several starts, which are thinned by successive halving."""

    family: Family = eqx.field(static=True)
    noise: Noise = eqx.field(static=True)
    restarts: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    optimizer: optax.GradientTransformation | None = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        problem: Problem,
        laws: FamilyLike,
        noise: Noise,
        restarts: int | None,
        steps: int | None,
        optimizer: Optimizer | None,
    ) -> "FamilySolver":
        """Check a user's settings, and fill in their defaults."""
        family = Family.of(laws, linear=is_certifiable(problem))
        if restarts is None:
            restarts = max(6, 2 * len(family.classes))
        if steps is None:
            steps = 400 if optimizer is None else 1000
        return cls(
            family,
            noise,
            check_count("restarts", restarts, most=4096),
            check_count("steps", steps, most=1e7),
            None if optimizer is None else as_transformation(optimizer),
        )

    def takes(self, problem: Problem) -> bool:
        return self.noise is R2DP or not isinstance(problem.guarantee, Pure)

    def cpu_block_size(self, problem: Problem) -> int:
        metric, guarantee = problem.metric, problem.guarantee
        if metric.is_closed_form and isinstance(guarantee, Pure):
            return 96
        short_objective = metric.is_closed_form or type(metric) in (Lp, Entropy)
        short_cost = self.noise is R2DP and not isinstance(guarantee, Approximate)
        return 8 if short_objective and short_cost else 1

    def call_size(self, problem: Problem) -> int:
        block = self.block_size(problem)
        if isinstance(problem.metric, SampledMetric) and block == 1:
            return _SAMPLED_PER_CALL
        return block * _BLOCKS_PER_CALL if block > 1 and is_certifiable(problem) else block

    def runs_long(self, problem: Problem) -> bool:
        metric, by_contour = problem.metric, self.family.classes != (TwoPoint,)
        samples = metric.draws * len(metric.prior.array) if isinstance(metric, SampledMetric) else 0
        costly = samples > _MANY_SAMPLES or (self.noise is not R2DP and by_contour)
        return costly or self.restarts > _MANY_RESTARTS

    def propose(self, problems: Problems, key: Array) -> Proposal:
        proofs, best_laws, wanted = None, None, problems.cases.valid
        if is_certifiable(problems.shared):
            proofs = certificates(problems)
            best_laws = jax.lax.stop_gradient(proofs.law)
            if self.family.point_mass() is not None:
                wanted &= ~proofs.laplace_optimal
        elif is_linear(problems.shared.metric):
            best_laws = problems.map(best_pure_law)
        winners = jax.lax.stop_gradient(self._winners(problems, best_laws, wanted, key))

        def finish(
            problem: Problem, proof: Certificate | None, best_law: TwoPoint | None, winner: Winner
        ) -> Proposal:
            return Proposal(
                self._best_calibrated(problem, best_law, winner), winner.converged, proof
            )

        return problems.map(finish, proofs, best_laws, winners)

    def differentiate(
        self, problem: Problem, proposal: Proposal
    ) -> tuple[Mechanism, MissingDerivatives]:
        """Only the law's scale follows the problem, which is all there is if its shape is known.

        Otherwise that gives the value its first derivatives, by the envelope theorem. The shape's
        own would need the Lagrangian's Hessian, which is singular wherever two members of the
        family are the same law.
        """
        known_shape = jnp.asarray(self.family.has_one_shape())
        if proposal.certificate is not None and self.family.point_mass() is not None:
            known_shape |= proposal.certificate.laplace_optimal
        return proposal.mechanism, MissingDerivatives(mechanism=~known_shape, value=False)

    def alternatives(self, problem: Problem) -> list[Mechanism]:
        point_mass = self.family.point_mass()
        if point_mass is None:
            return []
        return [self._member(problem, point_mass, laplace_rate(problem))]

    def _member(self, problem: Problem, parameters: Array | np.ndarray, factor: Array) -> Mechanism:
        return self.noise(self.family.build(tuple(parameters), factor), problem.sensitivity)

    def _has_laplace_formula(self, problem: Problem) -> bool:
        """Say whether the family's constant rate can be scored as a `PointMass`, in closed form.

        `Lp` and `Entropy` also never prefer more noise, so the unscaled winner need not compete.
        """
        own = all(kind.__module__.startswith("r2dpjax.") for kind in self.family.classes)
        return own and type(problem.metric) in (Lp, Entropy)

    def _winners(
        self, problems: Problems, best_laws: TwoPoint | None, wanted: Array, key: Array
    ) -> Winner:
        """Search the wanted problems, sorted to the front so that whole blocks can be skipped."""
        shared = frozen(problems.shared)
        settings = self.family, self.noise, self.steps, self.optimizer
        method = AugmentedLagrangian(shared, *settings, common_draws(shared.metric))
        block, order = min(problems.block_size, len(wanted)), jnp.argsort(~wanted)
        cases = eqx.tree_at(lambda problem: problem.valid, frozen(problems.cases), wanted)
        blocks = jax.tree.map(lambda x: in_chunks(x[order], block), (cases, best_laws))

        def search_block(rows: tuple[Problem, TwoPoint | None]) -> Winner:
            skipped = Winner(
                jnp.zeros((block, self.family.size)), jnp.ones(block), jnp.ones(block, bool)
            )
            return jax.lax.cond(
                rows[0].valid.any(),
                lambda: successive_halving(method, self.restarts, *rows, key),
                lambda: skipped,
            )

        x, factor, converged = (
            result.reshape(-1, *result.shape[2:])[jnp.argsort(order)]
            for result in jax.lax.map(search_block, blocks)
        )
        x, factor = jnp.where(wanted[:, None], x, jnp.nan), jnp.where(wanted, factor, jnp.nan)
        return Winner(x, factor, converged)

    def _best_calibrated(
        self, problem: Problem, best_law: TwoPoint | None, winner: Winner
    ) -> Mechanism:
        """Scale the winner and some known members onto the constraint, and return the best."""
        family, point_mass = self.family, self.family.point_mass()
        known: list[Array | np.ndarray] = [] if point_mass is None else [point_mass]
        # Successive halving may drop a warm start that is exact, or whose cost it overestimated.
        if best_law is not None and (TwoPoint in family.classes or not is_certifiable(problem)):
            known += map(jnp.array, family.warm_starts(best_law))
        parameters = jnp.stack([*known, positive(winner.x)])
        guesses = jnp.stack([laplace_rate(problem)] * len(known) + [winner.factor])

        def calibrate(row: Array, guess: Array) -> Array:
            guarantee, make = problem.guarantee, functools.partial(self._member, problem, row)
            if isinstance(guarantee, Pure | Draft):
                return guarantee.calibrate(make, guess)
            # The exact cost is slow to compute, so its root is sought from the estimate's root.
            fixed = functools.partial(self._member, *frozen((problem, row)))
            near, slope = frozen(guarantee).calibrate_roughly(fixed, frozen(guess))
            return guarantee.calibrate(make, near, jnp.clip(jnp.nan_to_num(slope, nan=1), 0.1, 10))

        def objective(row: Array, factor: Array) -> Array:
            value = problem.metric.search_objective(self._member(problem, row, factor))
            return jnp.where(jnp.isnan(value), jnp.inf, value)

        # A skipped problem has no winner. Laplace noise stands in, to keep NaN out of gradients.
        skipped = jnp.isnan(guesses)
        parameters = jnp.where(skipped[:, None], parameters[0], parameters)
        guesses = jnp.where(skipped, guesses[0], guesses)
        factors = jax.vmap(calibrate)(parameters, guesses)
        if point_mass is not None and self._has_laplace_formula(problem):
            laplace = self.noise(PointMass(frozen(factors[0])), problem.sensitivity)
            others = jax.vmap(objective)(parameters[1:], frozen(factors[1:]))
            best = jnp.argmin(jnp.append(problem.metric.search_objective(laplace), others))
            return self._member(problem, parameters[best], factors[best])
        # The winner also competes unscaled if that is more noise, which a few metrics prefer.
        parameters = jnp.concatenate([parameters, parameters[-1:]])
        unscaled, scaled = jax.lax.stop_gradient(guesses[-1]), factors[-1]
        factors = jnp.append(
            factors, jnp.where(unscaled < _CLEARLY_SLACK * scaled, unscaled, scaled)
        )
        best = jnp.argmin(jax.vmap(objective)(parameters, frozen(factors)))
        return self._member(problem, parameters[best], factors[best])


def as_transformation(optimizer: Optimizer) -> optax.GradientTransformation:
    """Accept anything with optax's ``init`` and ``update``, such as `optax.MultiSteps`."""
    if isinstance(optimizer, optax.GradientTransformation):
        return optimizer
    methods = (getattr(optimizer, name, None) for name in ("init", "update"))
    if isinstance(optimizer, type) or not all(map(callable, methods)):
        raise TypeError(
            f"optimizer must be an optax optimizer such as optax.adam(0.1), got {optimizer!r}"
        )
    parameters = inspect.signature(optimizer.update).parameters.values()
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    return optax.GradientTransformation(optimizer.init, optimizer.update)
