"""The mean and the negative moments of a law, from its MGF alone."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import gammaln

from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.special import computed_once, value_and_slope
from r2dpjax.runtime.kernels import kernel
from r2dpjax.runtime.types import ArrayLike, Numeric, Shape

_SCAN_STEP = 4.0


class HasMGF(Protocol):
    """What the modules that `Law` is built on need of it."""

    @property
    def batch_shape(self) -> Shape: ...

    def log_mgf(self, t: ArrayLike) -> Array: ...


def log_mgf_and_slope(law: HasMGF, t: Numeric) -> tuple[Array, Array]:
    """Return K(t) and K′(t), the second from `jax.grad`. Then M′ is e^K K′."""
    shape = jnp.broadcast_shapes(jnp.shape(t), law.batch_shape)
    return value_and_slope(law.log_mgf, jnp.broadcast_to(jnp.asarray(t, float), shape))


@kernel()
def mean_rate(law: HasMGF) -> Array:
    """Return K′(0), unchecked, even if a subclass has replaced `Law.mean`."""
    return log_mgf_and_slope(law, 0.0)[1]


class MomentRule(NamedTuple):
    """The size of the quadrature in `inverse_moment_by_quadrature`."""

    scan: np.ndarray  # the values of log(x · mean rate) at which the window is looked for
    depth: float  # the window ends where the integrand's log is this far below its peak
    nodes: int  # of the trapezoid rule on the window


FULL = MomentRule(np.arange(-22.0, 300.0, _SCAN_STEP), 32.0, 320)
"""Its window ends near the integrand's rounding error."""

ROUGH = MomentRule(np.arange(-8.0, 120.0, _SCAN_STEP), 18.0, 96)

_INDEX_ROUNDING = 1e-10
"""How near the scanned decay must be to the tail index for the tail to count as a power law. The
decay is a difference of two values of K, each of them up to 300 times the index."""


def inverse_moment_by_quadrature(
    log_mgf: Callable[[Array], Array],
    p: Numeric,
    mean: Array,
    tail_index: Numeric,
    rule: MomentRule = FULL,
) -> Array:
    """Return log E[u^-p] = log(∫ x^(p-1) M(-x) dx / Γ(p)).

    That is a Mellin transform. In y = log x the integrand is analytic and falls exponentially at
    both ends, at the rates p and ``tail_index - p``. A coarse scan finds the window outside which
    it is negligible or purely exponential. The trapezoid rule covers that window, and two
    geometric series cover the rest, which is most of the integral when p is near 0 or near the
    tail index.
    """
    ndim = len(jnp.broadcast_shapes(jnp.shape(p), mean.shape))
    finite = p < tail_index
    p = jnp.where(finite, p, tail_index / 2)

    y = leading(rule.scan, ndim) - jnp.log(mean)
    k = computed_once(stop_gradient(log_mgf(-jnp.exp(y))))
    height = stop_gradient(p) * y + k
    matters = height > height.max(0) - rule.depth
    decay = -jnp.diff(k, axis=0, append=-jnp.inf) / _SCAN_STEP
    tolerance = _INDEX_ROUNDING * (1 + tail_index) * (tail_index < 1e30)
    power_law = jnp.abs(decay - tail_index) < tolerance
    power_law = power_law.at[-1].set(power_law[-2])
    first = jnp.where(matters, y, jnp.inf).min(0) - _SCAN_STEP
    last = jnp.maximum(jnp.where(matters & ~power_law, y, -jnp.inf).max(0), first) + _SCAN_STEP

    step = (last - first) / (rule.nodes - 1)
    y = first + step * leading(np.arange(rule.nodes), ndim)
    height = p * y + log_mgf(-jnp.exp(y))
    top = stop_gradient(height.max(0))
    terms = jnp.exp(height - top)
    # The tail's rate is read off the integrand, so that it has derivatives in the parameters.
    fall = height[-2] - height[-1]
    fall += stop_gradient(jnp.where(power_law[-1], (tail_index - p) * step - fall, 0.0))
    fall = jnp.where(fall > 0, jnp.minimum(fall, 50.0), 50.0)
    total = terms.sum(0) + terms[0] / jnp.expm1(jnp.minimum(p * step, 50.0))
    total += terms[-1] / jnp.expm1(fall)
    return jnp.where(finite, top + jnp.log(step * total) - gammaln(p), jnp.inf)
