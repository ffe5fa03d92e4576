"""What a sweep computes for a row of cells, and how one sweep is told from another."""

import hashlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from r2dpjax.mechanisms import Laplace
from r2dpjax.numerics.kernels import trusted
from r2dpjax.search import baselines
from r2dpjax.search.grid import Axes
from r2dpjax.search.problem import Problem, flatten, make_problem
from r2dpjax.search.settings import Settings
from r2dpjax.search.solution import Solution
from r2dpjax.search.solve import solve
from r2dpjax.search.sweeps.checkpoint import Columns


class Program(eqx.Module):
    """Builds its metric inside the compiled code, where a bad value fails its own cell only."""

    metric: Any
    guarantee: dict[str, Any]
    search_settings: dict[str, Any]

    def make_problem(self, arguments: Columns) -> tuple[Problem, Settings]:
        """Return the problems that the columns describe."""
        parameters = dict(arguments)
        epsilon, sensitivity = parameters.pop("epsilon"), parameters.pop("sensitivity")
        once = self.guarantee["compositions"] == 1
        metric, method = self.metric(**parameters), "best" if once else "renyi"
        problem = make_problem(metric, epsilon, sensitivity, method=method, **self.guarantee)
        return problem, Settings.of(problem, **self.search_settings)

    def __call__(self, arguments: Columns, key: Array) -> tuple[Solution, Array]:
        problem, settings = self.make_problem(arguments)
        cases, shared, _ = flatten(problem)

        def laplace(case: Problem) -> Array:
            one = eqx.combine(case, shared)
            value = one.metric.resampled(jax.random.split(key)[1])(baselines.laplace(one))
            return jnp.where(one.valid, value, jnp.nan)

        with trusted():
            return solve(cases, shared, settings, key), jax.vmap(laplace)(cases)

    def identity(self, axes: Axes, settings: Settings, key: Array) -> dict[str, Any]:
        """Describe the sweep by what the caller gave, in a form that JSON keeps exactly."""
        given = {**self.guarantee, **self.search_settings, "metric": self.metric}
        given["optimizer"] = settings.optimizer is not None
        described = {name: _describe(value) for name, value in given.items() if value is not None}
        hashes = {
            name: hashlib.sha256(x.astype("<f8").tobytes()).hexdigest() for name, x in axes.items()
        }
        rest = {"axes": list(axes), "key": jax.random.key_data(key).tolist()}
        return dict.fromkeys(_OPTIONAL) | described | hashes | rest

    def probes(self, arguments: Columns, settings: Settings) -> list[float]:
        """Tell metrics and optimizers of the same name apart by what they compute."""

        @jax.jit
        def values(arguments: Columns) -> Array:
            metric = self.make_problem(arguments)[0].metric
            with trusted():
                return jnp.stack([metric(Laplace(epsilon)) for epsilon in (0.1, 1.0, 10.0)])

        found = np.ravel(values(arguments)).tolist()
        return found + (_probe_optimizer(settings.optimizer) if settings.optimizer else [])


_OPTIONAL = ("family", "order", "noise", "restarts", "steps")


def _describe(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_describe(item) for item in value]
    return getattr(value, "__name__", type(value).__name__) if callable(value) else float(value)


def _probe_optimizer(optimizer: optax.GradientTransformation) -> list[float]:
    def loss(x: Array) -> Array:
        return (x**4).sum()

    x, steps = jnp.array([1.0, 2.0]), optax.with_extra_args_support(optimizer)
    state = steps.init(x)
    for _ in range(3):
        value, grad = jax.value_and_grad(loss)(x)
        move, state = steps.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        x += move
    return x.tolist()
