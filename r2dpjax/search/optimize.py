"""Find the best noise."""

from collections.abc import Iterable
from typing import Any

from jax import Array

from r2dpjax.mechanisms.sensitivity import L2Sensitivity, SensitivityLike
from r2dpjax.runtime.compilation import job
from r2dpjax.runtime.precision import float64
from r2dpjax.runtime.types import ArrayLike
from r2dpjax.search.choice import Noise, check_dimension, choose_solver, refuse_cap, warn_of_unused
from r2dpjax.search.execution.chunks import solve_batch
from r2dpjax.search.execution.program import as_key
from r2dpjax.search.execution.tighten import needs_tightening, solve_tightly
from r2dpjax.search.family.members import FamilyLike
from r2dpjax.search.family.solver import Optimizer
from r2dpjax.search.free_form.best import BestNoise
from r2dpjax.search.joint import BestJoint, Candidate
from r2dpjax.search.problem import MetricLike, Problem, flatten, make_problem
from r2dpjax.search.solution import Solution
from r2dpjax.search.solver import Solver, named


@float64
def optimize(
    metric: MetricLike,
    epsilon: ArrayLike,
    sensitivity: SensitivityLike | L2Sensitivity = 1.0,
    family: FamilyLike | None = None,
    *,
    delta: ArrayLike = 0.0,
    order: ArrayLike | None = None,
    compositions: ArrayLike = 1,
    method: str = "best",
    noise: Noise = None,
    dimension: ArrayLike | None = None,
    max_rms: ArrayLike | None = None,
    restarts: int | None = None,
    steps: int | None = None,
    optimizer: Optimizer | None = None,
    key: Array | None = None,
) -> Solution:
    """Find the noise that is best for a metric, within a privacy guarantee.

    Arrays among the numbers and the metric's parameters broadcast, and the solution takes their
    shape. It works under jit, grad and vmap. The direct solver's whole solution has derivatives
    of every order. After a search in a family, the value has first derivatives by the envelope
    theorem. Its higher ones are NaN, as are those of the law, unless the law's shape is known:
    the family has only one, or Laplace noise is proved optimal. At `Status.STEP_LIMIT` the
    value's first derivatives are NaN too. A table's value has first derivatives only.

    Args:
        metric: A metric, or any JAX function of a mechanism, which is minimized.
        epsilon: The target, in [1e-6, 100]. The mechanism's true cost never exceeds it.
        sensitivity: A number in [1e-12, 1e12], or a `VectorSensitivity`. Joint noise takes an
            `L2Sensitivity` too.
        family: A law class, or a tuple of them for their linear combination, to be searched by
            the augmented Lagrangian. With None, an expected loss under pure ε gets the best of
            all laws from the direct solver, and any other problem searches `TwoPoint`.
        delta: Above 0, the guarantee is (``epsilon``, ``delta``)-DP.
        order: If given, the guarantee is Rényi DP of this order, at most ``epsilon``.
        compositions: How many uses of the mechanism the guarantee covers.
        method: How uses are composed under a ``delta``, as in `epsilon`: ``"best"``, or
            ``"renyi"``, which is the one that works under jit, grad and vmap.
        noise: ``"any"`` for the best of all additive noise, or ``"integer"`` for the best of all
            integer noise: both take an expected loss or an `ErrorBound`. By default the law of
            `R2DP` noise is searched, and with `R2DPGaussian` that of its Gaussian kin.
            ``"joint"`` is for a vector whose entries can all change. It gives `KNorm` or
            `JointStaircase` noise, or independent noise where that is better.
        dimension: With ``"joint"``, the number of entries, up to 10,000. The metric scores one.
        max_rms: With ``"any"`` or ``"integer"``, a cap on the root mean square of the noise.
        restarts: The number of starting points: by default two for each law, and at least six.
            The direct solver has no use for it, ``steps`` or ``optimizer``, and warns of them.
        steps: The most steps for one start: by default 400, or 1,000 with your ``optimizer``.
        optimizer: The inner optax optimizer. The default is Powell-damped BFGS.
        key: For the starting points and for fresh samples. The default is a fixed key.

    Returns:
        A `Solution`. A search that fails does not raise, so check its ``success``.

    Raises:
        ValueError: If a number is out of range, the arrays do not broadcast, or the keywords do
            not go together, as ``delta`` and ``order`` do not. A traced number that is out of
            range gives `Status.INVALID_ARGUMENT` instead.
        TypeError: If ``metric`` is neither a metric nor a function, or ``sensitivity`` is an
            `L2Sensitivity` and the noise is not joint.

    Examples:
        >>> import r2dpjax as r2
        >>> s = optimize(r2.Usefulness(0.1), epsilon=5.0)
        >>> print(s.value.round(4), s.status.name, s.gap < 1e-8)
        0.6601 OPTIMAL True
        >>> s = optimize(r2.Lp(2), epsilon=0.1, order=2, noise="integer")
        >>> print(s.value.round(6), s.bound_covers, s.gap < 1e-6)
        3.156269 all integer noise True
    """
    refuse_cap(noise, max_rms)
    check_dimension(noise, dimension)
    guarantee = delta, order, compositions, method
    kind: dict[str, Any] = {"integer": noise == "integer", "max_rms": max_rms}
    problem = make_problem(metric, epsilon, sensitivity, *guarantee, **kind, dimension=dimension)
    solver = choose_solver(problem, family, noise, restarts, steps, optimizer)
    warn_of_unused({"restarts": restarts, "steps": steps, "optimizer": optimizer}, [solver])
    return solve(problem, solver, key, method)


@float64
def solve(
    problem: Problem,
    solver: Solver | BestNoise | BestJoint | Candidate,
    key: Array | None = None,
    method: str = "best",
    *,
    rivals: Iterable[Solution] | None = None,
) -> Solution:
    """Run a solver on a problem of any shape, and check what it proposes.

    The best of all noise is never worse than the ``rivals``, which it then need not design.
    """
    if not solver.takes(problem):
        raise ValueError(f"{type(solver).__name__} does not take this problem: choose another")
    batch, key = flatten(problem), as_key(key)
    with job(small=batch.shape == ()):
        if isinstance(solver, Candidate):
            return solver.solve(batch, key, method)
        if not isinstance(solver, Solver):
            return solver.solve(batch, key, method, rivals=rivals)
        run = solve_tightly if needs_tightening(batch, method) else solve_batch
        return named(run(batch, solver, key), solver, problem)
