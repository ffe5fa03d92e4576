"""What a search returns."""

import dataclasses
import enum
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from r2dpjax.mechanisms import Mechanism, VectorSensitivity
from r2dpjax.mechanisms.joint.base import DIMENSION, JointNoise
from r2dpjax.mechanisms.joint.staircase import least_variance
from r2dpjax.mechanisms.sensitivity import bounds
from r2dpjax.metrics import Lp
from r2dpjax.runtime.arrays import using_numpy
from r2dpjax.runtime.kernels import trusted
from r2dpjax.runtime.precision import float64, to_numpy
from r2dpjax.runtime.tracing import array_module, is_traced
from r2dpjax.search.assorted import MixedBatch

R2DP_NOISE = "R²DP noise"
JOINT_NOISE = "all joint additive noise"
JOINT_HINT = (
    "If the vector has only l0 entries, noise that is drawn for them jointly has a clearly lower "
    'root mean square error: pass noise="joint" and dimension=l0.'
)

_CLEARLY_LESS = 0.9
"""Joint noise is suggested if it has less than this share of independent noise's error."""

_MOST_HINTED = 64  # problems of a batch that are looked at for that

_WIDE_GAP = 0.01


class Status(enum.IntEnum):
    """How the search for one problem ended. The first three and the last are usable.

    Attributes:
        OPTIMAL: A certificate shows that no noise of the class searched does better.
        CONVERGED: The search converged, to an optimum that may be local.
        STEP_LIMIT: The mechanism meets the guarantee, but more steps may improve it.
        INVALID_ARGUMENT: A traced argument, or a value on a sweep's axis, is out of range.
        NO_FINITE_VALUE: The metric is not finite for any law tried.
        NOT_CALIBRATED: No law tried was shown to meet the guarantee, or one beat the bound.
        UNREACHABLE: The required value cannot be reached.
        TOO_LARGE: No table is both large enough and better, so this is classic noise with no bound.

    Examples:
        >>> print(Status(1).name, Status.CONVERGED.message)
        CONVERGED The search converged. Where there is no bound, its optimum may be local.
    """

    OPTIMAL = 0
    CONVERGED = 1
    STEP_LIMIT = 2
    INVALID_ARGUMENT = 3
    NO_FINITE_VALUE = 4
    NOT_CALIBRATED = 5
    UNREACHABLE = 6
    TOO_LARGE = 7

    @property
    def message(self) -> str:
        """What the status means, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OPTIMAL: "The certificate shows that nothing in its class does better, beyond rounding.",
    Status.CONVERGED: "The search converged. Where there is no bound, its optimum may be local.",
    Status.STEP_LIMIT: "The mechanism meets the guarantee, but more steps may improve it.",
    Status.INVALID_ARGUMENT: "An argument is out of range. A call outside jit or vmap names it.",
    Status.NO_FINITE_VALUE: "The metric is not finite for any law tried. Try another family.",
    Status.NOT_CALIBRATED: (
        "No law tried could be shown to meet the guarantee, or one beat the certificate's bound. "
        "Check your own law and what you stated of your loss, or try another family."
    ),
    Status.UNREACHABLE: "The required value cannot be reached. Ask for less, or allow more ε.",
    Status.TOO_LARGE: (
        "The noise is too wide for a table that would do better, so this is classic noise and no "
        "bound is known. A larger ε for each use needs a shorter table."
    ),
}


class Solution(eqx.Module):
    """A mechanism and what is known about it. For array arguments every field is an array.

    Attributes:
        mechanism: The noise found. Its parameters are NaN where the search failed.
        value: The metric's value for that noise.
        epsilon: What it costs, rounded up, under the guarantee that was asked for.
        bound: No noise in `bound_covers` has a better value. NaN where there is no certificate.
        gap: (loss - the bound's loss) / loss. NaN where there is no certificate.
        laplace_optimal: Whether the certificate proves that plain Laplace noise is the best.
        compositions: How many uses of the mechanism ``epsilon`` covers.
        code: The `Status` as an integer.
        searched: The class of noise that was searched, in words.

    Examples:
        >>> import r2dpjax as r2
        >>> s = r2.optimize(r2.Usefulness(0.1), epsilon=5.0)
        >>> print(s.success, s.value.round(4), type(s.mechanism.law).__name__, s.bound_covers)
        True 0.6601 TwoPoint R²DP noise
    """

    mechanism: Mechanism
    value: Array
    epsilon: Array
    bound: Array
    gap: Array
    laplace_optimal: Array
    compositions: Array
    code: Array
    # With a default, so that an older pickle opens.
    searched: str = eqx.field(static=True, default=R2DP_NOISE, kw_only=True)

    @staticmethod
    def is_usable(code: Any) -> Any:
        """Say whether a `Status`, or each of an array of them, comes with a mechanism.

        Args:
            code: A `Status`, or an array of their integers.

        Returns:
            A boolean, or an array of them.

        Examples:
            >>> print(Solution.is_usable(Status.STEP_LIMIT), Solution.is_usable(Status.UNREACHABLE))
            True False
        """
        return (code <= Status.STEP_LIMIT.value) | (code == Status.TOO_LARGE.value)

    @property
    def success(self) -> Array:
        """Whether the mechanism was checked against the guarantee and has a finite value."""
        return self.is_usable(self.code)

    @property
    def certified(self) -> Array:
        """Whether there is a `bound`, which is proved or rests on what you stated of your loss.

        It takes an expected loss: for R²DP under pure ε, and for all noise under any guarantee.
        Your own loss must be stated to be monotone, or for R²DP have all of its breakpoints
        listed. Many uses under a δ have none under jit, grad or vmap.
        """
        return self.bound == self.bound

    @property
    def bound_covers(self) -> str | None:
        """The class of noise that `bound` holds for, or None if no problem has a bound.

        Where several entries can change it is independent noise, unless ``noise="joint"``.
        """
        return self.searched if np.any(self.certified) else None

    @property
    def rms_error(self) -> Array:
        """The root mean square of the noise, which a bounded metric does not look at."""
        with trusted():  # a failed mechanism gives NaN
            noise: Any = self.mechanism
            return noise.each(Lp(2.0)) if isinstance(noise, MixedBatch) else Lp(2.0)(noise)

    @property
    def status(self) -> Status | Any:  # not `Array`, or checkers would refuse `status.name`
        """A `Status`; for a batch or under a trace, integers that compare equal to its members."""
        single = not is_traced(self.code) and np.ndim(self.code) == 0
        return Status(int(self.code)) if single else self.code

    @property
    def message(self) -> str:
        """The outcome in words, with a line for each status that occurs in a batch."""
        lines = [Status(code).message for code in np.unique(self.code).tolist()]
        if np.all(self.laplace_optimal):
            lines.append("Plain Laplace noise is already the best of all laws.")
        if self.searched != R2DP_NOISE:
            if np.any(self.certified):
                lines.append(f"The bound covers {self.searched}.")
            if np.any(self.gap > _WIDE_GAP):
                lines.append("Where the gap is wide, the bound is loose or better noise exists.")
            if self.searched == JOINT_NOISE:
                if np.any(self.success & ~self.certified):
                    lines.append(
                        "This is not certified to be the best. Joint noise has a bound in one "
                        "dimension, and for Lp(2) with an L2Sensitivity under pure ε."
                    )
            elif np.any(self.success & ~self.certified & (self.code != Status.TOO_LARGE.value)):
                lines.append(
                    "No bound is known for a change that can be spread over entries, or for a loss "
                    "that is not stated to be monotone. Many uses under a δ have one only outside "
                    "jit, grad and vmap. Under other guarantees, rounded tables have one only for "
                    "Lp, Usefulness and ErrorBound, with no cap."
                )
        elif np.any(self.success) and not np.any(self.certified):
            lines.append(
                "There is no certificate for this metric and guarantee. Under pure ε, your own "
                "expected loss gets one from monotone=True or a full list of breakpoints."
            )
        if self.searched != JOINT_NOISE and self._joint_is_better():
            lines.append(JOINT_HINT)
        return "\n".join(lines)

    @float64
    def _joint_is_better(self) -> bool:
        """Say whether the joint staircase of the same pure ε beats this noise and Laplace noise."""
        noise: Any = self.mechanism
        options = noise.options if isinstance(noise, MixedBatch) else (noise,)
        if not all(
            isinstance(x.sensitivity, VectorSensitivity)
            and not (x.is_integer or isinstance(x, JointNoise))
            for x in options
        ):
            return False

        def error(one: Mechanism) -> Any:
            with using_numpy():
                l0, linf, l1 = bounds(to_numpy(one.sensitivity))
                epsilon: Any = np.asarray(self.epsilon / self.compositions)
                joint = linf * np.exp(least_variance(epsilon, l0)[1] / 2) / math.sqrt(3)
                wins = (l0 > 1) & DIMENSION.contains(l0)
                wins &= joint < _CLEARLY_LESS * math.sqrt(2) * l1 / epsilon
            return np.where(wins, joint, np.inf)

        if np.size(self.code) > _MOST_HINTED:
            return self[
                np.unravel_index(np.arange(_MOST_HINTED), self.code.shape)
            ]._joint_is_better()
        joint = noise.each(error) if isinstance(noise, MixedBatch) else error(noise)
        return bool(np.any(joint < np.inf) and np.any(joint < _CLEARLY_LESS * self.rms_error))

    def __getitem__(self, index: Any) -> "Solution":
        """Pick problems out of a batch, with any NumPy index on the batch's axes."""
        shape = np.shape(self.code)
        picked = np.arange(np.size(self.code)).reshape(shape)[index]
        found = jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(shape) :])[picked], self)
        if isinstance(found.mechanism, MixedBatch):
            return dataclasses.replace(found, mechanism=found.mechanism.simplified())
        return found

    def __repr__(self) -> str:
        status = self.status
        shown = ("mechanism", "value", "epsilon", "bound", "gap")
        fields = [f"{name}={getattr(self, name)}" for name in shown]
        return f"Solution({', '.join(fields)}, status={getattr(status, 'name', status)})"


def reshaped(solution: Solution, axes: int, shape: Sequence[int]) -> Solution:
    """Give a solution's first ``axes`` axes, which are its batch, another shape."""
    return jax.tree.map(
        lambda x: array_module(x).reshape(x, (*shape, *np.shape(x)[axes:]))[()], solution
    )
