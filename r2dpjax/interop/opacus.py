"""An accountant for Opacus. Importing this module registers it under the name ``"r2dpjax"``."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import dp_accounting as dp
import numpy as np
from dp_accounting.dp_event import MixtureOfGaussiansDpEvent
from scipy import stats

from r2dpjax.interop import accountant
from r2dpjax.interop.events import AMOUNT
from r2dpjax.runtime.checks import PROBABILITY, check, check_count
from r2dpjax.runtime.imports import optional

_accountants: Any = optional("opacus.accountants", "opacus")

NAME, VERSION = "r2dpjax", 1
_NEGLIGIBLE_NOISE = 1e-9


class OpacusAccountant(_accountants.IAccountant):
    """Accounts for Gaussian noise on Poisson samples, where a record is added or removed.

    Opacus does not tell an accountant how batches are drawn. With ``poisson_sampling=False`` its
    ε is a guarantee only if your own loader draws Poisson samples.

    Attributes:
        history: As in Opacus, a list of (noise multiplier, sample rate, steps). Steps that each
            add up several batches have the number of those as a fourth item.

    Examples:
        >>> import opacus
        >>> engine = opacus.PrivacyEngine(accountant="r2dpjax")
        >>> for _ in range(1000):
        ...     engine.accountant.step(noise_multiplier=1.0, sample_rate=0.01)
        >>> print(round(engine.get_epsilon(1e-5), 3))
        1.828
    """

    def __init__(self) -> None:
        self.history: list[tuple[Any, ...]] = []

    @classmethod
    def mechanism(cls) -> str:
        """Return the name under which Opacus knows this accountant."""
        return NAME

    def __len__(self) -> int:
        """Return the number of steps so far."""
        return sum(entry[2] for entry in self.history)

    def step(self, *, noise_multiplier: float, sample_rate: float, batches: int = 1) -> None:
        """Record one step, which adds noise to the sum of so many independent ``batches``."""
        entry = _checked(noise_multiplier, sample_rate, 1, batches)
        last = self.history[-1] if self.history else None
        if last and (*last[:2], 1, *last[3:]) == entry:
            self.history[-1] = (*entry[:2], last[2] + 1, *entry[3:])
        else:
            self.history.append(entry)

    def get_optimizer_hook_fn(self, sample_rate: float) -> Callable[[Any], None]:
        """Return the function that an optimizer calls when it has added noise.

        Opacus's own counts k accumulated batches as one at k times the rate. That is too cheap,
        since a record can be in several of them.
        """

        def hook(optimizer: Any) -> None:
            batches = optimizer.accumulated_iterations
            if batches > 1:
                warnings.warn(
                    "gradients were accumulated, which Opacus allows only with "
                    "poisson_sampling=False. This ε holds only if each batch is a Poisson sample, "
                    "and not for shuffled batches. To save memory, use BatchMemoryManager.",
                    stacklevel=2,
                )
            sigma = optimizer.noise_multiplier
            self.step(noise_multiplier=sigma, sample_rate=sample_rate, batches=batches)

        return hook

    def get_epsilon(self, delta: float, **kwargs: Any) -> float:
        """Return the ε of all the steps so far, rounded up.

        Other keywords are ignored: ``make_private_with_epsilon`` passes on the optimizer's.
        """
        # Opacus's search for the noise assigns to `history`, so that is the only state.
        run = dp.ComposedDpEvent([_event(*entry) for entry in self.history])
        epsilon = accountant.Accountant().compose(run).get_epsilon(delta)
        if epsilon == 0 and any(entry[0] < _NEGLIGIBLE_NOISE for entry in self.history):
            raise ValueError(  # or that search would go on halving the noise for ever
                f"delta={delta} covers the chance that a record is ever sampled, so any noise "
                "gives ε = 0. Use a smaller delta, or more steps."
            )
        return epsilon

    def state_dict(self, destination: Any = None) -> Any:
        """Return the state in Python's own types, which ``weights_only=True`` can load."""
        state = super().state_dict(destination)
        state.update(history=[_checked(*entry) for entry in self.history], version=VERSION)
        return state

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Take the history from a `state_dict`, or raise a ValueError and keep the present one."""
        loaded = OpacusAccountant()
        _accountants.IAccountant.load_state_dict(loaded, state_dict)
        if (version := state_dict.get("version", VERSION)) != VERSION:
            raise ValueError(
                f"the accountant's state has version {version!r}, and must have {VERSION}. A later "
                "version needs a newer r2dpjax."
            )
        try:
            self.history = [_checked(*entry) for entry in loaded.history]
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"the history must list (noise multiplier, sample rate, steps): {error}"
            ) from None


def _checked(sigma: Any, rate: Any, steps: Any, batches: Any = 1) -> tuple[Any, ...]:
    """Return an entry of the history in Python's numbers. Adaptive clipping passes tensors."""
    entry = (
        float(check("noise_multiplier", float(sigma), AMOUNT)),
        float(check("sample_rate", float(rate), PROBABILITY)),
        check_count("steps", steps, least=0),
    )
    batches = check_count("batches", batches)
    return entry if batches == 1 else (*entry, batches)


def _event(sigma: float, rate: float, steps: int, batches: int = 1) -> dp.DpEvent:
    if batches == 1:
        step = dp.PoissonSampledDpEvent(rate, dp.GaussianDpEvent(sigma))
    else:
        times = np.arange(batches + 1)  # that one record is drawn
        step = MixtureOfGaussiansDpEvent(sigma, times, stats.binom.pmf(times, batches, rate))
    return dp.SelfComposedDpEvent(step, steps)


Accountant = OpacusAccountant
_accountants.register_accountant(NAME, Accountant, force=True)
