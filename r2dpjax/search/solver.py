"""What the search asks of a solver. docs/extending-solvers.md shows how to write one."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.laws import TwoPoint
from r2dpjax.mechanisms import Mechanism
from r2dpjax.runtime.padding import padded
from r2dpjax.search.problem import Problem
from r2dpjax.search.solution import R2DP_NOISE, Solution

T = TypeVar("T")

_ACCELERATOR_FACTOR = 64
"""A block on a GPU holds this many times as many problems as one on a CPU."""


class Certificate(NamedTuple):
    """The best law found, and what is proved about all laws.

    Attributes:
        law: It has at most two rates. None where the bound is over all noise, and not all laws.
        log_bound: No law has a lower log-loss. None if too little is known of the loss.
        laplace_optimal: Whether Laplace noise is proved to be the best.
        log_estimate: The least log-loss as far as the search can tell, which proves nothing.
    """

    law: TwoPoint | None
    log_bound: Array | None
    laplace_optimal: Array
    log_estimate: Array


class Proposal(NamedTuple):
    """A solver's answer. Nothing in it is taken on trust but the certificate.

    The closing check recomputes what the mechanism costs and gives, and decides the `Status`.
    """

    mechanism: Mechanism
    converged: Array | bool = True
    certificate: Certificate | None = None
    details: Any = None  # arrays for the solver's own `differentiate` and `finish`


class MissingDerivatives(NamedTuple):
    """Which derivatives of a solution would be wrong, and must come out as NaN.

    Attributes:
        mechanism: Those of the mechanism's parameters. The value then has no second derivatives.
        value: The value's first derivatives too, since the envelope theorem does not apply.
    """

    mechanism: Array | bool = True
    value: Array | bool = True


@dataclasses.dataclass(frozen=True)
class Problems:
    """The problems of one compiled call: ``cases`` along a first axis, and what they share."""

    cases: Problem
    shared: Problem
    block_size: int
    call_size: int

    def vmap(self, function: Callable[..., T], *rows: Any) -> T:
        """Call ``function(problem, *row)`` on all problems at once, and stack the results."""
        return jax.vmap(self._on_case(function))((self.cases, *rows))

    def map(self, function: Callable[..., T], *rows: Any) -> T:
        """Do as `vmap`, but a block at a time if there are more problems than one call's worth.

        That happens under a user's jit, where the host cannot cut a batch into calls.
        """
        count, one = len(self.cases.valid), self._on_case(function)
        arguments = (self.cases, *rows)
        if count == 1:  # vmap would run both branches of every `jax.lax.cond`
            result = one(jax.tree.map(lambda x: x[0], arguments))
            return jax.tree.map(lambda x: jnp.asarray(x)[None], result)
        if count <= self.call_size:
            return self.vmap(function, *rows)
        if self.block_size == 1:
            return jax.lax.map(one, arguments)
        whole_blocks = count + -count % self.block_size
        arguments = jax.tree.map(lambda x: padded(x, whole_blocks), arguments)
        results = jax.lax.map(one, arguments, batch_size=self.block_size)
        return jax.tree.map(lambda x: x[:count], results)

    def _on_case(self, function: Callable[..., T]) -> Callable[[Any], T]:
        return lambda row: function(eqx.combine(row[0], self.shared), *row[1:])


class Solver(eqx.Module):
    """A way to find a mechanism for a problem.

    Array fields are arguments of the compiled program. Any other field must be hashable, and a
    new value of it compiles anew.
    """

    finds_exact_optimum: ClassVar[bool] = False
    """Whether its value is the best up to rounding, which lets `least_epsilon` find more digits."""

    checked_in_blocks: ClassVar[bool] = True
    """Whether the closing check runs through `Problems.map`, or else `Problems.vmap`."""

    def takes(self, problem: Problem) -> bool:
        """Say whether this solver applies, from the problem's types and not from its numbers."""
        return True

    def searched(self, problem: Problem) -> str:
        """Name the class of noise that its bound covers."""
        return R2DP_NOISE

    @abc.abstractmethod
    def propose(self, problems: Problems, key: Array) -> Proposal:
        """Return a proposal for each problem, stacked along a first axis. This is traced."""

    def differentiate(
        self, problem: Problem, proposal: Proposal
    ) -> tuple[Mechanism, MissingDerivatives | None]:
        """Return one proposal's mechanism with its derivatives, and say which ones it lacks.

        This is called only under jit, grad or vmap. By default it lacks all of them.
        """
        return proposal.mechanism, MissingDerivatives()

    def finish(
        self, problem: Problem, proposal: Proposal, solution: Solution, differentiable: bool
    ) -> Solution:
        """Add to a checked solution what only the solver knows. Its mechanism must stay."""
        return solution

    def refinements(self, problem: Problem, found: Mechanism) -> list[Mechanism]:
        """Return the `alternatives`, for a solver that needs its own proposal to make them."""
        return self.alternatives(problem)

    def alternatives(self, problem: Problem) -> list[Mechanism]:
        """List mechanisms that may overtake the proposal once a tighter accountant scales them."""
        return []

    def runs_long(self, problem: Problem) -> bool:
        """Say whether even one problem takes so long that its program is worth optimizing."""
        return False

    def cpu_block_size(self, problem: Problem) -> int:
        """Return how many problems of this kind to vectorize: as many as stay in a CPU's cache."""
        return 1

    def block_size(self, problem: Problem) -> int:
        """Return how many problems are vectorized on the default device."""
        on_cpu = jax.default_backend() == "cpu"
        return self.cpu_block_size(problem) * (1 if on_cpu else _ACCELERATOR_FACTOR)

    def call_size(self, problem: Problem) -> int:
        """Return how many problems one compiled call gets."""
        return self.block_size(problem)


def named(solution: Solution, solver: Solver, problem: Problem) -> Solution:
    """Tell a solution which class of noise was searched."""
    return dataclasses.replace(solution, searched=solver.searched(problem))
