"""Design every kind of noise for one problem, and set them side by side."""

import dataclasses
import threading
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from r2dpjax.mechanisms import R2DP
from r2dpjax.mechanisms.sensitivity import L2Sensitivity, SensitivityLike
from r2dpjax.metrics import Metric
from r2dpjax.runtime.precision import float64
from r2dpjax.runtime.threads import in_threads
from r2dpjax.runtime.tracing import under_transformation
from r2dpjax.runtime.types import ArrayLike
from r2dpjax.search.choice import Noise, check_dimension, refuse_cap, refuse_unknown, warn_of_unused
from r2dpjax.search.family.members import THREE_LAWS, FamilyLike
from r2dpjax.search.joint import Candidate, for_independent_noise
from r2dpjax.search.optimize import solve
from r2dpjax.search.problem import MetricLike, Problem, features, make_problem
from r2dpjax.search.rows import ROWS
from r2dpjax.search.solution import Solution

_TIE = 1e-7
"""Values this close, relatively, differ only by the margins that their solvers left."""


class Comparison(eqx.Module, Mapping[str, Solution]):  # type: ignore[misc]
    """A `Solution` for each kind of mechanism, by name, as `compare` returns it.

    It is a read-only mapping, and printing it gives a table.

    Attributes:
        metric: The metric that every row is measured by.
        names: The names of the rows, in order.
        solutions: The solution of each row, in the same order.
        max_rms: The cap on the root mean square of the noise, or None.

    Raises:
        KeyError: If it is indexed by a name that is not one of its rows.

    Examples:
        >>> import r2dpjax as r2
        >>> rows = compare(r2.Usefulness(0.1), epsilon=5.0, family=None)
        >>> print(rows.winner, rows["laplace"].value.round(4))
        staircase_tuned 0.3935
        >>> rows.label("best_r2dp")
        'R²DP, best of all laws'
    """

    metric: Metric
    names: tuple[str, ...] = eqx.field(static=True)
    solutions: tuple[Solution, ...]
    max_rms: Array | None = None

    def __getitem__(self, name: str) -> Solution:
        if name not in self.names:
            raise KeyError(f"there is no row {name!r}; the rows are {', '.join(self.names)}")
        return self.solutions[self.names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def winner(self) -> str | np.ndarray:
        """The best row's name, or an array of names. In a tie the simpler mechanism wins.

        A row whose `Solution.rms_error` is over ``max_rms`` cannot win.
        """
        names = sorted(self, key=lambda name: ROWS[name].rank)
        sign = -1 if self.metric.maximize else 1
        losses = np.nan_to_num([sign * np.asarray(self[name].value) for name in names], nan=np.inf)
        if self.max_rms is not None:
            within = [self[name].rms_error <= self.max_rms for name in names]
            losses = np.where(within, losses, np.finfo(float).max)
        best = losses.min(0)
        # Near 1, the digits of a probability that matter are those of its complement.
        size = np.minimum(abs(best), abs(1 + best)) if self.metric.maximize else abs(best)
        winner = np.array(names)[np.argmax(losses - _TIE * size <= best, axis=0)]
        return winner if winner.ndim else str(winner)

    def label(self, name: str) -> str:
        """Return a row's name in words.

        Args:
            name: One of ``names``.

        Returns:
            A label for a table or a legend. It says "best of all" only if the row is certified.

        Raises:
            KeyError: If there is no such row.
        """
        row = ROWS[name]
        return row.label if np.any(self[name].certified) else row.unproved_label or row.label

    def __repr__(self) -> str:
        if np.ndim(self.solutions[0].value):
            return f"Comparison of {', '.join(self)} on shape {self.solutions[0].value.shape}"
        width = max(map(len, self)) + 1
        lines = [f"{'':<{width}}{'value':>12}{'epsilon':>10}{'rms error':>12}"]
        for name, s in self.items():
            mark = "  <- winner" if name == self.winner else ""
            lines.append(
                f"{name:<{width}}{s.value:>12.6g}{s.epsilon:>10.6g}{s.rms_error:>12.4g}{mark}"
            )
        return "\n".join(lines)


@float64
def compare(
    metric: MetricLike,
    epsilon: ArrayLike,
    sensitivity: SensitivityLike | L2Sensitivity = 1.0,
    family: FamilyLike | None = THREE_LAWS,
    *,
    delta: ArrayLike = 0.0,
    order: ArrayLike | None = None,
    compositions: ArrayLike = 1,
    method: str = "best",
    noise: Noise = None,
    dimension: ArrayLike | None = None,
    max_rms: ArrayLike | None = None,
    key: Array | None = None,
    **search_settings: Any,
) -> Comparison:
    """Design every kind of mechanism for one metric and one guarantee.

    The rows are ``laplace``, ``ensemble`` (the best in ``family``, left out if that is None),
    ``best_r2dp``, ``staircase_l1``, ``staircase_l2`` and ``staircase_tuned``. A ``delta`` or an
    ``order`` adds ``gaussian`` and ``r2dp_gaussian``, and a ``delta`` also ``truncated_laplace``.
    That and the staircase need a finite ``l0``. For an expected loss or an `ErrorBound`, the last
    row is ``best_any``, the best of all additive noise.

    With ``noise="integer"`` the rows are instead ``discrete_laplace``, ``discrete_gaussian`` and
    ``best_integer``. The best of all noise keeps to ``max_rms``, and no row that is over it wins.

    ``noise="joint"`` adds ``k_norm``, ``joint_staircase`` and ``best_joint`` to the usual rows. For
    an `L2Sensitivity`, those but ``gaussian`` pay for a `VectorSensitivity` that covers it.

    Args:
        metric: A metric, or any JAX function of a mechanism, which is minimized.
        epsilon: The target, in [1e-6, 100].
        sensitivity: A number in [1e-12, 1e12], or a `VectorSensitivity`. Joint noise takes an
            `L2Sensitivity` too.
        family: The law class, or tuple of them, for the ``ensemble`` row. The default combines
            `Gamma`, `Uniform` and `TruncatedNormal`. None leaves the row out, which is faster.
        delta: Above 0, the guarantee is (``epsilon``, ``delta``)-DP.
        order: If given, the guarantee is Rényi DP of this order, at most ``epsilon``.
        compositions: How many uses of the mechanism the guarantee covers.
        method: How uses are composed under a ``delta``: ``"best"`` or ``"renyi"``.
        noise: ``"integer"`` compares integer noise, and ``"joint"`` adds joint noise. None,
            `R2DP` and ``"any"`` all give the usual rows.
        dimension: With ``"joint"``, the number of entries, up to 10,000.
        max_rms: A cap on the root mean square of the noise.
        key: For the starting points and for fresh samples. The default is a fixed key.
        **search_settings: ``restarts``, ``steps`` and ``optimizer``, as in `optimize`. It warns of
            them if no row searches a family.

    Returns:
        A `Comparison`, which maps each row's name to its `Solution`.

    Raises:
        ValueError: If a number is out of range, the arrays do not broadcast, both ``delta`` and
            ``order`` are given, or ``noise`` is none of the above.
        TypeError: If ``metric`` is neither a metric nor a function, or ``sensitivity`` is an
            `L2Sensitivity` and the noise is not joint.

    Examples:
        >>> import r2dpjax as r2
        >>> compare(r2.Usefulness(0.1), epsilon=5.0, family=None)
                               value   epsilon   rms error
        laplace             0.393469         5      0.2828
        best_r2dp           0.660051         5      0.6683
        staircase_l1        0.919883         5      0.1924
        staircase_l2        0.661088         5      0.1724
        staircase_tuned     0.936473         5      0.1796  <- winner
        best_any            0.936473         5      0.1796
    """
    if noise not in (None, R2DP, "any", "integer", "joint"):
        raise ValueError(
            'compare designs every kind of noise: leave noise out, pass "integer" or "joint", or '
            "use optimize"
        )
    refuse_unknown(search_settings)
    check_dimension(noise, dimension)
    if noise == "joint":
        refuse_cap(noise, max_rms)
    integer, guarantee = noise == "integer", (delta, order, compositions, method)
    kind: dict[str, Any] = {"integer": integer, "max_rms": max_rms, "dimension": dimension}
    problem = make_problem(metric, epsilon, sensitivity, *guarantee, **kind)
    given = features(problem, integer=integer, family=family is not None)
    options = {"family": family, **search_settings}
    # All solvers are built first, so that a bad setting is refused before any of them compiles.
    independent = for_independent_noise(problem)
    solvers = {
        name: row.solver(problem if "dimension" in row.needs else independent, options)
        for name, row in ROWS.items()
        if not row.unmet(given)
    }
    warn_of_unused(search_settings, solvers.values())
    rows = _solve_rows(problem, solvers, key, method)
    if not integer:
        proved = rows["best_r2dp"].laplace_optimal
        rows["laplace"] = dataclasses.replace(rows["laplace"], laplace_optimal=proved)
    return Comparison(problem.metric, tuple(rows), tuple(rows.values()), problem.max_rms)


def _solve_rows(
    problem: Problem, solvers: dict[str, Any], key: Array | None, method: str
) -> dict[str, Solution]:
    """Solve the rows side by side, so that one is traced while another is compiled."""
    rows: dict[str, Solution] = {}
    independent = [name for name in solvers if "dimension" not in ROWS[name].needs]
    locks = {name: threading.Lock() for name in solvers}

    def row(name: str) -> Solution:
        with locks[name]:
            if name not in rows:
                joint = "dimension" in ROWS[name].needs
                others = (x for x in solvers if x != name and (joint or x in independent))
                rows[name] = _solve_row(name, problem, solvers[name], key, method, map(row, others))
        return rows[name]

    if not under_transformation():  # a trace cannot be continued in another thread
        # The best of all noise takes longest, and asks for the other rows only at its end.
        order = sorted(solvers, key=lambda name: (not ROWS[name].is_best, ROWS[name].is_classic))
        in_threads(lambda index: row(order[index]), range(len(order)))
    return {name: row(name) for name in solvers}


def _solve_row(
    name: str,
    problem: Problem,
    solver: Any,
    key: Array | None,
    method: str,
    rivals: Iterator[Solution],
) -> Solution:
    if problem.dimension is not None and "dimension" not in ROWS[name].needs:
        if name == "gaussian":
            solver = Candidate(solver, "euclidean")
        else:
            problem = for_independent_noise(problem)
            method = "renyi" if under_transformation() else method
    return solve(problem, solver, key, method, rivals=rivals)
