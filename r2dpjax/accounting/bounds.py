"""A lower bound on ε beside the upper one, which shows how tight an answer is."""

import math

import numpy as np
from jax import Array

from r2dpjax.accounting.by_distributions import TINY_DELTA, depth_for, tabulate
from r2dpjax.accounting.checks import pair_form
from r2dpjax.accounting.composition import Mechanisms, as_uses, epsilon
from r2dpjax.accounting.distributions.from_below import lower_epsilon
from r2dpjax.accounting.distributions.losses import FineLosses, Losses
from r2dpjax.accounting.members import solve_members
from r2dpjax.accounting.uses import Uses, groups
from r2dpjax.pairs.pieces import Detail
from r2dpjax.runtime.arrays import on_numpy, xp
from r2dpjax.runtime.checks import PROBABILITY, check
from r2dpjax.runtime.derivatives import nan_derivative
from r2dpjax.runtime.precision import float64, to_jax, to_numpy
from r2dpjax.runtime.tracing import array_module, frozen, is_traced
from r2dpjax.runtime.types import ArrayLike


def _lower(problem: tuple[Uses, Array]) -> Array:
    uses, delta = problem
    detail = Detail(from_below=True)
    if on_numpy() and 0 < delta < TINY_DELTA:
        detail = detail._replace(log_negligible=depth_for(float(delta)))
    losses = tabulate([(mechanism, xp.floor(count)) for mechanism, count in uses], detail)
    # The smoothing is of first order in a lower bound, so the transform is sampled more finely.
    plain = all(mechanism.pair().is_gaussian for mechanism, _ in uses)
    return lower_epsilon((Losses if plain else FineLosses)(*losses), delta)


@float64
def epsilon_bounds(
    mechanism: Mechanisms, delta: ArrayLike, compositions: ArrayLike = 1
) -> tuple[Array, Array]:
    """Return two numbers between which the least ε at ``delta`` lies.

    The upper one is `epsilon`'s, and is the one to report. The lower one shows how much any other
    accountant could save. It is a bound for the mechanism's worst pair of outputs, and so for the
    mechanism if some neighbouring inputs give that pair in every use. That is not known for
    `TruncatedBatches`, `FixedBatches` that replace a record, `Rounded`, or joint noise other than
    Euclidean `KNorm`. For a vector it is that of the change that moves the fewest entries.

    Args:
        mechanism: A mechanism, or a list of different ones that all see the same people.
        delta: In [0, 1].
        compositions: How many times it is used. For a list, one number or one for each. For the
            lower bound a fraction is rounded down.

    Returns:
        The lower and the upper bound, in the broadcast shape of the arguments. Both work under jit
            and vmap. The lower one's derivatives are NaN.

    Raises:
        TypeError: If only a guarantee is known of a mechanism, and not its outputs: `ZCDP`,
            `R2DPExponential`, and your own `Pair` other than a `DiscretePair`.
        ValueError: As `epsilon` does.

    Examples:
        >>> import r2dpjax as r2
        >>> step = r2.Subsampled(r2.Gaussian(1.0), probability=0.01)
        >>> print("{:.3f} {:.3f}".format(*epsilon_bounds(step, 1e-5, compositions=1000)))
        1.826 1.828
    """
    upper = epsilon(mechanism, delta, compositions)
    uses, _ = as_uses(mechanism, compositions, "best")
    delta = check("delta", delta, PROBABILITY)
    if not uses:
        return upper, upper
    found = solve_members(_lower, (uses, delta), np.shape(upper))
    bound = to_numpy(frozen(upper))
    library = array_module(found, bound)
    if all(pair_form(group[0][0]).has_tight_table for group in groups(uses)):
        found = library.where((delta == 0) & (bound == math.inf), bound, found)  # past any table
    lower = to_jax(library.minimum(found, bound))
    return lower * nan_derivative(upper) if is_traced(upper) else lower, upper
