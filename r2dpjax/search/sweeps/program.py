"""What a sweep computes for a row of cells, and how one sweep is told from another."""

import dataclasses
import hashlib
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from r2dpjax.mechanisms import DiscreteLaplace, L2Sensitivity, Laplace, VectorSensitivity
from r2dpjax.metrics import Metric
from r2dpjax.runtime.kernels import trusted
from r2dpjax.search.choice import choose_solver
from r2dpjax.search.classic import calibrated
from r2dpjax.search.execution.program import solve_cases, split_key
from r2dpjax.search.family.solver import Optimizer, as_transformation
from r2dpjax.search.free_form.best import BestNoise
from r2dpjax.search.free_form.many_uses import with_bound
from r2dpjax.search.free_form.pool import for_each_case
from r2dpjax.search.free_form.target import SIZES
from r2dpjax.search.grid import Axes
from r2dpjax.search.joint import BestJoint, for_independent_noise
from r2dpjax.search.problem import Problem, flatten, make_problem
from r2dpjax.search.solution import Solution
from r2dpjax.search.solver import Solver
from r2dpjax.search.sweeps.checkpoint import Columns
from r2dpjax.search.sweeps.distinct import DistinctProblems

_SAMPLE = 1024
_MOST_TABLE_ENTRIES = 2**28


class Program(eqx.Module):
    """Builds its metric inside the compiled code, where a bad value fails its own cell only."""

    metric: Callable[..., Metric]
    guarantee: dict[str, Any]
    search_settings: dict[str, Any]
    solver: Solver | BestJoint | None = None  # set by `sized_for`, in a sweep over all noise
    norm: str | None = None  # for joint noise, what the sensitivity bounds: "l2" or "linf"

    def make_problem(self, arguments: Columns) -> tuple[Problem, Solver]:
        """Return the problems that the columns describe, and their solver."""
        parameters = dict(arguments)
        epsilon = parameters.pop("epsilon")
        sensitivity: Any = parameters.pop("sensitivity")
        dimension = parameters.pop("dimension") if self._joint else None
        if self.norm == "l2":
            sensitivity = L2Sensitivity(sensitivity)
        elif self.norm == "linf":
            sensitivity = VectorSensitivity(dimension, sensitivity)
        once = self.guarantee["compositions"] == 1
        metric, method = self.metric(**parameters), "best" if once else "renyi"
        kind = {"integer": self._integer, "dimension": dimension, **self.guarantee}
        problem = make_problem(metric, epsilon, sensitivity, method=method, **kind)
        return problem, self.solver or choose_solver(problem, **self.search_settings)  # type: ignore[return-value]

    def sized_for(self, problems: DistinctProblems) -> "Program":
        """Choose the one solver of a sweep over all noise, from a sample of its problems."""
        picked = np.linspace(0, problems.count - 1, min(problems.count, _SAMPLE)).astype(int)
        sample = jax.tree.map(
            lambda *x: np.concatenate(x), *(problems.arguments(i, i + 1, 1) for i in picked)
        )
        problem, _ = eqx.filter_eval_shape(self.make_problem, sample)
        if self._joint:
            return dataclasses.replace(self, solver=BestJoint.of(problems.axes["dimension"]))
        best = BestNoise.of(jnp.asarray(problems.axes["sensitivity"]), self._integer)
        theorem = best.by_theorem(problem)
        if theorem and not best.may_list_masses:
            return dataclasses.replace(self, solver=theorem)

        @jax.jit
        def gaps(arguments: Columns) -> tuple[Array, Array]:
            cases, shared, _ = flatten(self.make_problem(arguments)[0])
            return for_each_case(best.gaps, shared, cases), cases.valid

        (estimates, valid), cells = jax.device_get(gaps(sample)), math.prod(problems.shape)
        size = best.common_size(estimates)
        too_many = cells * size.length > _MOST_TABLE_ENTRIES
        fits = np.isfinite(estimates[valid, SIZES.index(size)]).all()
        if theorem and (too_many or not fits):
            return dataclasses.replace(self, solver=theorem)
        if too_many:
            raise ValueError(
                f"these problems need tables of {size.length} entries, so a sweep can have "
                f"{_MOST_TABLE_ENTRIES // size.length:,} cells, got {cells:,}. Split it along "
                "one axis."
            )
        return dataclasses.replace(self, solver=best.common.solver(size))

    def bounded(self, problems: DistinctProblems, solution: Solution) -> Solution:
        """Add the bounds for many uses under a δ, which the compiled code cannot find."""
        if not (self.solver and self.guarantee["delta"] and self.guarantee["compositions"] != 1):
            return solution
        arguments = problems.arguments(0, problems.count, problems.count)
        batch = eqx.filter_jit(lambda x: flatten(self.make_problem(x)[0]))(arguments)
        return with_bound(batch, solution, self._integer, "renyi")

    @property
    def _integer(self) -> bool:
        return self.search_settings.get("noise") == "integer"

    @property
    def _joint(self) -> bool:
        return self.search_settings.get("noise") == "joint"

    def __call__(self, arguments: Columns, key: Array) -> tuple[Solution, Array]:
        problem, solver = self.make_problem(arguments)
        cases, shared, _ = flatten(problem)

        plain = DiscreteLaplace if self._integer else Laplace

        def laplace(case: Problem) -> Array:
            one = for_independent_noise(eqx.combine(case, shared))
            value = one.metric.resampled(split_key(key).fresh)(calibrated(plain, one))
            return jnp.where(one.valid, value, jnp.nan)

        with trusted():
            if isinstance(solver, BestJoint):
                found = solver.solve_cases(cases, shared, key)
            else:
                found = solve_cases(cases, shared, solver, key)
            return found, jax.vmap(laplace)(cases)

    def identity(self, axes: Axes, key: Array) -> dict[str, Any]:
        """Describe the sweep by what the caller gave, in a form that JSON keeps exactly."""
        given = {**self.guarantee, **self.search_settings, "metric": self.metric, "norm": self.norm}
        given["optimizer"] = given["optimizer"] is not None
        described = {name: _describe(value) for name, value in given.items() if value is not None}
        hashes = {
            name: hashlib.sha256(x.astype("<f8").tobytes()).hexdigest() for name, x in axes.items()
        }
        rest = {"axes": list(axes), "key": jax.random.key_data(key).tolist()}
        return dict.fromkeys(_OPTIONAL) | described | hashes | rest

    def probes(self, arguments: Columns) -> list[float]:
        """Tell metrics and optimizers of the same name apart by what they compute."""

        @jax.jit
        def values(arguments: Columns) -> Array:
            metric = self.make_problem(arguments)[0].metric
            with trusted():
                return jnp.stack([metric(Laplace(epsilon)) for epsilon in (0.1, 1.0, 10.0)])

        found = np.ravel(values(arguments)).tolist()
        optimizer = self.search_settings["optimizer"]
        return found + ([] if optimizer is None else _probe_optimizer(optimizer))


_OPTIONAL = ("family", "order", "noise", "restarts", "steps", "max_rms")


def _describe(value: Any) -> Any:
    if isinstance(value, str):
        return value
    if isinstance(value, tuple | list):
        return [_describe(item) for item in value]
    return getattr(value, "__name__", type(value).__name__) if callable(value) else float(value)


def _probe_optimizer(optimizer: Optimizer) -> list[float]:
    """Return where the optimizer's first steps lead on a fixed problem."""

    def loss(x: Array) -> Array:
        return (x**4).sum()

    @jax.jit
    def step(x: Array, state: Any) -> tuple[Array, Any]:
        value, grad = jax.value_and_grad(loss)(x)
        move, state = steps.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return x + move, state

    x, steps = jnp.array([1.0, 2.0]), optax.with_extra_args_support(as_transformation(optimizer))
    state = steps.init(x)
    # A wrapper such as MultiSteps may not move at all in its first few steps.
    for _ in range(3 if isinstance(optimizer, optax.GradientTransformation) else 200):
        x, state = step(x, state)
    return x.tolist()
