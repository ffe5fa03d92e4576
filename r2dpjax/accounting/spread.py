"""Rényi DP of R²DP noise when a change can be spread over many entries.

One entry's divergence D(s) is increasing in its shift s, but it is convex at first and often
concave later, so neither the even split nor the fullest one need be the worst. Shifts are
therefore sorted into cells. An entry in a cell is charged D at the cell's upper end, and uses up
only its lower end of the l1 budget. Choosing how many entries to put in each cell is a linear
program with two constraints, so its maximum uses at most two cells.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.accounting.pairs import Mixed
from r2dpjax.accounting.pure import initial_slope
from r2dpjax.mechanisms import R2DP
from r2dpjax.mechanisms.sensitivity import bounds
from r2dpjax.numerics.quadrature import leading

_CELLS = 48
_DEPTHS = np.append(np.linspace(0, 1, _CELLS - 4) ** 1.5, [1.1, 1.25, 1.5, 2.0])


def worst_total(mechanism: Mixed, t: Array, one_entry: Callable[[Array], Array]) -> Array:
    """Bound the sum of ``one_entry`` over the shifts of any allowed change, at order 1 + t."""
    l0, linf, l1 = bounds(mechanism.sensitivity)
    ndim = len(jnp.broadcast_shapes(mechanism.batch_shape, jnp.shape(t)))
    unbounded = jnp.isinf(l0)
    entries = jnp.where(unbounded, 1.0, l0)

    # Well below the noise's own scale D is convex, and well below the even share the entries
    # run out. The worst change uses neither, so the cells can be coarse there.
    even = jnp.where(unbounded, 0.0, l1 / entries)
    fine = jnp.minimum(jnp.maximum(even, mechanism.noise_scale() / (1 + t) / 8), linf) / 4
    uppers = linf * (fine / linf) ** leading(_DEPTHS, ndim)
    costs = one_entry(uppers)
    uppers = jnp.broadcast_to(uppers, costs.shape)
    lowers = jnp.concatenate([uppers[1:], jnp.zeros_like(uppers[:1])])

    # With all l0 entries in use, the average of `lowers` must be at most the even share.
    small, large = lowers[:, None], lowers[None]
    between = (small <= even) & (even < large)
    share = jnp.where(between, (even - small) / jnp.where(between, large - small, 1.0), 0.0)
    mixed = costs[:, None] + share * (costs[None] - costs[:, None])
    total = entries * jnp.where(small <= even, mixed, 0.0).max((0, 1))
    if not isinstance(mechanism, R2DP):
        return jnp.where(unbounded, jnp.inf, total)

    # Without the bound on l0, the worst cell is the one with the most cost per unit of shift.
    # In the last, an ε of at most slope · s costs at most order · ε²/2.
    slope = initial_slope(mechanism.law) * (1 + 1e-12)
    last = slope * jnp.minimum(1.0, (1 + t) * slope * uppers[-1] / 2)
    steepest = jnp.maximum((costs[:-1] / lowers[:-1]).max(0), last)
    return jnp.where(unbounded | (l1 * steepest < total), l1 * steepest, total)
