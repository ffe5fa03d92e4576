"""An accountant for programs that are written against dp_accounting."""

import collections
import math
from typing import Any

import dp_accounting as dp
import jax
from dp_accounting import NeighboringRelation

from r2dpjax import accounting
from r2dpjax.accounting.checks import accountable
from r2dpjax.interop.events import NON_PRIVATE, UnsupportedPart, check_relation, read_steps
from r2dpjax.interop.steps import Recipe, as_mechanism
from r2dpjax.mechanisms import AbstractMechanism

_MOST_EXACT_STEPS, _SIGMA_BITS = 2000, 11
"""Time grows with the number of different steps. Beyond so many, σ is rounded down to so many bits,
which is by under 0.1%, and leaves 1,024 values for each doubling."""

_ORDINARY = 1e9
"""No mechanism has a limit of size for a number within this factor of 1."""


class Accountant(dp.PrivacyAccountant):
    """A ``dp_accounting.PrivacyAccountant``, to use in place of its ``PLDAccountant``.

    It takes the events that `from_dp_event` does. ``compose`` only records an event, and the work
    is done when ε or δ is asked for. If ``compose`` raises, nothing of the event is recorded.
    With over 2,000 different steps, each σ is rounded down by under 0.1%, so that near ones merge.

    Args:
        neighboring_relation: Which datasets are neighbours. Under ``REPLACE_ONE`` a sum moves by
            twice the bound on one record.

    Raises:
        TypeError: If ``neighboring_relation`` is not one of dp_accounting's.

    Examples:
        >>> import dp_accounting as dp
        >>> step = dp.PoissonSampledDpEvent(0.01, dp.GaussianDpEvent(1.0))
        >>> print(round(Accountant().compose(step, 1000).get_epsilon(1e-5), 3))
        1.828
    """

    def __init__(
        self, neighboring_relation: NeighboringRelation = NeighboringRelation.ADD_OR_REMOVE_ONE
    ) -> None:
        check_relation(neighboring_relation)
        super().__init__(neighboring_relation)
        self._counts: collections.Counter[Recipe] = collections.Counter()
        self._structures: set[Any] = set()  # of the recipes that were built without an error

    def supports(self, event: dp.DpEvent) -> bool:
        """Say whether ``compose`` would take an event.

        Args:
            event: Any event.

        Returns:
            False if a part of it is unsupported under the relation, or a number is out of range.
        """
        try:
            return super().supports(event)
        except ValueError:
            return False

    def get_epsilon(self, target_delta: float) -> float:
        """Return the ε of all the events so far, rounded up.

        Args:
            target_delta: In [0, 1].

        Returns:
            ε, which is inf if no finite one can be shown.

        Raises:
            ValueError: If ``target_delta`` is out of range.
        """
        epsilon = accounting.epsilon(self._mechanism(), target_delta)
        # dp_accounting asks for inf after a step that is not private, even where δ is 1.
        return math.inf if NON_PRIVATE in self._counts else float(epsilon)

    def get_delta(self, target_epsilon: float) -> float:
        """Return the δ of all the events so far, rounded up.

        Args:
            target_epsilon: 0 or more.

        Returns:
            δ, which is 1 after a step that is not private.

        Raises:
            ValueError: If ``target_epsilon`` is out of range.
        """
        return float(accounting.delta(self._mechanism(), target_epsilon))

    def _maybe_compose(
        self, event: dp.DpEvent, count: int, do_compose: bool
    ) -> dp.PrivacyAccountant.CompositionErrorDetails | None:
        try:
            steps = list(read_steps(event, self.neighboring_relation))
        except UnsupportedPart as error:
            return self.CompositionErrorDetails(*error.args)
        if do_compose:
            for recipe, uses in steps:
                self._counts[recipe] += uses * count
        elif doubtful := [step for step in steps if not self._is_familiar(step[0])]:
            accountable(as_mechanism(doubtful))  # a step that fails later would block every answer
            self._structures.update(jax.tree.structure(recipe) for recipe, _ in doubtful)
        return None

    def _is_familiar(self, recipe: Recipe) -> bool:
        """Say whether a step is sure to be valid, which spares a schedule the time to build it."""
        numbers, structure = jax.tree.flatten(recipe)
        return structure in self._structures and all(1 / _ORDINARY < x < _ORDINARY for x in numbers)

    def _mechanism(self) -> AbstractMechanism:
        steps = self._counts.items()
        if len(steps) <= _MOST_EXACT_STEPS:
            return as_mechanism(steps)
        return as_mechanism((x.with_sigma_rounded_down(_SIGMA_BITS), count) for x, count in steps)
