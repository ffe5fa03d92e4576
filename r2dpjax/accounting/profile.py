"""The exact curve δ(ε) = E[max(0, 1 - e^(ε - L))] of one pair of outputs, and its inverse."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.accounting import integral
from r2dpjax.accounting.pairs import Mixed, atom, gaussian_distance
from r2dpjax.accounting.pure import AnyMechanism, pure_epsilon
from r2dpjax.mechanisms import R2DP, Gaussian, Laplace, R2DPGaussian
from r2dpjax.numerics.checks import PROBABILITY, Interval
from r2dpjax.numerics.kernels import kernel
from r2dpjax.numerics.mills import log_mills, log_survival
from r2dpjax.numerics.precision import Real
from r2dpjax.numerics.quadrature import gauss_legendre, leading
from r2dpjax.numerics.roots import find_root, implicit
from r2dpjax.numerics.special import expm1

EPSILONS = Interval(0, float("inf"), "[]")
SMALLEST_DELTA = 1e-300
"""A positive δ that is smaller is reported as this, and as an argument it counts as 0."""

_ROUND_UP = 1 + 1e-14


def _gaussian_log_delta(distance: Array, epsilon: Array) -> Array:
    """Use δ = P(Z > z) · (1 - R(z + distance)/R(z)), with R the Mills ratio."""
    z = epsilon / distance - distance / 2
    z -= stop_gradient(1e-15 * (epsilon / distance + distance))
    z = jnp.minimum(z, 100.0)
    # Over a short distance the ratio is close to 1, so integrate the slope of log R instead.
    short = distance < 0.1
    nodes, weights = (leading(x, z.ndim) for x in gauss_legendre(4))
    s = jnp.where(short, z + distance * nodes, 0.0)
    slope = (weights * (jnp.exp(-log_mills(s)) - s)).sum(0)
    fall = jnp.where(short, distance * slope, log_mills(z) - log_mills(z + distance))
    log_delta = log_survival(z) + jnp.log(-expm1(-fall))
    return log_delta + stop_gradient(1e-12 * (1 - log_delta))


def _integrand(epsilon: Array) -> integral.Integrand:
    def log_weight(loss: Array) -> Array:
        above = loss > epsilon
        return jnp.where(above, jnp.log(-expm1(jnp.where(above, epsilon - loss, -1.0))), -jnp.inf)

    return integral.Integrand(0.0, log_weight, epsilon)


def _plan(mechanism: Mixed, epsilon: Array) -> integral.Panels:
    shift = jnp.asarray(mechanism.sensitivity)
    return integral.plan(mechanism, shift, _integrand(stop_gradient(epsilon)))


def _mixture_log_delta(mechanism: Mixed, epsilon: Array, panels: integral.Panels) -> Array:
    shift = jnp.asarray(mechanism.sensitivity)
    return integral.integrate(mechanism, shift, _integrand(epsilon), panels) + integral.ALLOWANCE


@kernel(epsilon=EPSILONS)
def exact_delta(mechanism: AnyMechanism, epsilon: Real) -> Array:
    """Return δ for one use of a mechanism that a single pair describes."""
    pure = pure_epsilon(mechanism)
    free = epsilon >= pure
    epsilon = jnp.where(free, 0.0, epsilon)
    if isinstance(mechanism, Gaussian):
        delta = jnp.exp(_gaussian_log_delta(gaussian_distance(mechanism), epsilon))
    elif isinstance(mechanism, R2DP | R2DPGaussian):
        delta = jnp.exp(_mixture_log_delta(mechanism, epsilon, _plan(mechanism, epsilon)))
    elif isinstance(mechanism, Laplace):
        delta = _ROUND_UP * -expm1((epsilon - pure) / 2)
    else:
        delta = _ROUND_UP * atom(mechanism).mass * -expm1(epsilon - pure)  # type: ignore[arg-type]
    return jnp.where(free, 0.0, jnp.clip(delta, SMALLEST_DELTA, 1.0))


def _invert(mechanism: Mixed | Gaussian, delta: Array, pure: Array) -> Array:
    """Find the ε of a curve with no closed inverse. It is checked, and ``pure`` if it fails."""
    frozen, goal, cap = stop_gradient((mechanism, jnp.log(delta) - integral.ALLOWANCE, pure))

    def rough(epsilon: Array) -> Array:
        if isinstance(frozen, Gaussian):
            return _gaussian_log_delta(gaussian_distance(frozen), epsilon)
        shift, f = jnp.asarray(frozen.sensitivity), _integrand(epsilon)
        return integral.planned_value(frozen, shift, f, _plan(frozen, epsilon)) + integral.ALLOWANCE

    # In z, log δ is close to linear as ε nears the pure ε, and log(-log δ) is for a normal tail.
    def from_z(z: Array) -> Array:
        return jnp.where(z < -70, 0.0, 1 / (1 / cap + jnp.exp(-z)))

    def residual(z: Array) -> Array:
        epsilon = from_z(z)
        log_delta = jnp.minimum(rough(epsilon), -1e-300)
        at_an_end = jnp.where(log_delta < goal, z < -70, z > jnp.log(cap) + 26)
        # δ is convex in e^ε, so it falls fast enough for the margin below to cover this much.
        close = jnp.abs(log_delta - goal) < 1e-11 * (1 + epsilon / jnp.expm1(cap - epsilon))
        return jnp.where(at_an_end | close, 0.0, jnp.log(log_delta / goal))

    guess = jnp.where(jnp.isinf(cap), jnp.log(_first_guess(frozen, goal)), jnp.log(cap) + 2)
    guess = jnp.broadcast_to(guess, jnp.broadcast_shapes(cap.shape, goal.shape))
    root = from_z(find_root(residual, guess, -300.0, 690.0, tolerance=1e-12))
    root *= 1 + 2e-11 + 2e-12 * jnp.abs(jnp.log(jnp.where(root > 0, root, 1.0)))
    panels = None
    if not isinstance(frozen, Gaussian):
        root, panels = _step_to_safety(frozen, root, goal, cap)
    inside = root < cap
    root = jnp.where(inside, root, 0.0)

    def excess(epsilon: Array) -> Array:
        if isinstance(mechanism, Gaussian):
            return _gaussian_log_delta(gaussian_distance(mechanism), epsilon) - jnp.log(delta)
        return _mixture_log_delta(mechanism, epsilon, panels) - jnp.log(delta)  # type: ignore[arg-type]

    over = stop_gradient(excess(root))
    moving = implicit(lambda x: jnp.where(root > 0, excess(x), x), root)
    return jnp.where(jnp.isnan(over), jnp.nan, jnp.where(inside & (over <= 0), moving, pure))


def _step_to_safety(
    mechanism: Mixed, root: Array, goal: Array, cap: Array
) -> tuple[Array, integral.Panels]:
    """Raise a root in growing steps while quadrature error keeps its δ above the goal."""

    def check(root: Array) -> tuple[Array, integral.Panels]:
        epsilon = jnp.where(root < cap, root, 0.0)
        panels = _plan(mechanism, epsilon)
        over = _mixture_log_delta(mechanism, epsilon, panels) > goal + integral.ALLOWANCE
        return over & (root < cap), panels

    def step(state: tuple) -> tuple:
        count, root, over, _ = state
        root = jnp.where(over & (count > 0), root * (1 + 1e-10 * 10.0**count), root)
        return count + 1, root, *check(root)

    blank = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), jax.eval_shape(check, root))
    state: Any = (jnp.zeros(()), root, *blank)
    _, root, _, panels = jax.lax.while_loop(lambda s: s[2].any() & (s[0] < 11), step, state)
    return root, panels


def _first_guess(mechanism: Mixed | Gaussian, log_delta: Array) -> Array:
    """Return roughly the ε of Gaussian noise with the same density at 0."""
    if isinstance(mechanism, Gaussian):
        distance = gaussian_distance(mechanism)
    else:
        distance = 1.25 * mechanism.sensitivity / mechanism.noise_scale()
    return distance * (distance / 2 + jnp.sqrt(-log_delta))


@kernel(delta=PROBABILITY)
def exact_epsilon(mechanism: AnyMechanism, delta: Real) -> Array:
    """Return the least ε at which `exact_delta` is at most ``delta``, rounded up."""
    pure = pure_epsilon(mechanism)
    strict, vacuous = delta < SMALLEST_DELTA, delta == 1
    delta = jnp.where(strict | vacuous, 0.5, delta)
    if isinstance(mechanism, R2DP | R2DPGaussian | Gaussian):
        epsilon = _invert(mechanism, delta, pure)
    else:
        halved = isinstance(mechanism, Laplace)
        share = delta / _ROUND_UP**2 / (1.0 if halved else atom(mechanism).mass)  # type: ignore[arg-type]
        saved = (2 if halved else 1) * -jnp.log1p(-jnp.where(share < 1, share, 0.0))
        epsilon = pure - saved + stop_gradient(1e-15 * pure)
        epsilon = jnp.where((share < 1) & (epsilon > 0), epsilon, 0.0)
    return jnp.where(vacuous, 0.0, jnp.where(strict | (epsilon > pure), pure, epsilon))
