"""Pure differential privacy."""

from jax import Array

from r2dpjax.accounting.checks import accountable
from r2dpjax.mechanisms import R2DP, AbstractMechanism
from r2dpjax.mechanisms.abstract import basic_guarantee
from r2dpjax.mechanisms.sensitivity import bounds
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.checks import check_type
from r2dpjax.runtime.kernels import kernel, portable
from r2dpjax.runtime.precision import float64


@portable()
def pure_epsilon(mechanism: AbstractMechanism) -> Array:
    """Return the least ε for which one use of the mechanism is ε-DP, rounded up."""
    epsilon, delta = basic_guarantee(mechanism)
    return xp.where(delta > 0, xp.inf, epsilon)


@kernel()
def _beats_jensen(mechanism: R2DP) -> Array:
    return pure_epsilon(mechanism) < mechanism.law.log_mgf(bounds(mechanism.sensitivity).l1)


@float64
def can_beat_laplace(mechanism: R2DP) -> Array:
    """Test the paper's necessary condition for more usefulness than Laplace: ε < K(Δ).

    K is the law's log-MGF, Δ the sensitivity, and ε the mechanism's pure cost.

    Args:
        mechanism: `R2DP` noise, or a batch of it.

    Returns:
        A boolean for each mechanism. False rules the law out at every γ, by Jensen's inequality.
            True promises nothing.

    Raises:
        TypeError: If ``mechanism`` is not an `R2DP`.
        ValueError: If its cost cannot be computed safely, as when a rate could underflow.

    Examples:
        >>> import r2dpjax as r2
        >>> print(can_beat_laplace(r2.R2DP(r2.Uniform(0.5, 9.0), sensitivity=1.2)))
        True
    """
    check_type("mechanism", mechanism, R2DP, "an r2.R2DP")
    return accountable(mechanism) & _beats_jensen(mechanism)
