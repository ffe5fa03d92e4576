"""Gaussian noise whose standard deviation is itself random."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.exact.additive import ScaleMixture
from r2dpjax.exact.base import PrivacyMap, Sampler
from r2dpjax.exact.continuous import ContinuousMixture
from r2dpjax.exact.finite_laws import exact_law
from r2dpjax.exact.rates import rate_sampler
from r2dpjax.laws import normal_mixture
from r2dpjax.laws.base import Law, mean_rate, sample_broadcast
from r2dpjax.laws.linear_combination import scaled
from r2dpjax.mechanisms import random_rate
from r2dpjax.mechanisms.base import Mechanism
from r2dpjax.mechanisms.gaussian import normal_log_moment, zcdp_map
from r2dpjax.mechanisms.sensitivity import (
    SensitivityField,
    sensitivity_field,
)
from r2dpjax.pairs import Pair
from r2dpjax.pairs.change import Change
from r2dpjax.pairs.mixtures.entry import GaussianMixturePair
from r2dpjax.pairs.mixtures.vector import SpreadMixture
from r2dpjax.runtime.checks import Rule
from r2dpjax.runtime.imports import tfd
from r2dpjax.runtime.types import Numeric, Shape


class R2DPGaussian(Mechanism):
    """Draw a secret rate u from ``law``, then normal noise of standard deviation 1/u.

    The density is E[u · φ(ux)]. No pure ε is claimed, so give `epsilon` a δ. The rate is fresh
    for every entry, as in `R2DP`.

    Your own law's ``log_mgf`` is called at complex t, so write it with analytic operations.
    Each result is checked along a second path in the complex plane, and is NaN if they differ.

    Attributes:
        law: The `Law` of the rate.
        sensitivity: A positive number, by default 1, or a `VectorSensitivity`. It sets what the
            noise costs, and does not scale the noise.

    Raises:
        TypeError: If ``law`` is not a law, or ``sensitivity`` is an `L2Sensitivity`.
        ValueError: If ``sensitivity`` is not positive and finite.

    Examples:
        >>> import r2dpjax as r2
        >>> print(R2DPGaussian(r2.TwoPoint(0.5, 2.0, 0.25)).cdf(1.0).round(6))
        0.905803
    """

    law: Law
    sensitivity: SensitivityField = sensitivity_field()

    def __check_init__(self) -> None:
        random_rate.check_law(self.law)

    def noise_scale(self) -> Array:
        return math.sqrt(math.pi / 2) / mean_rate(self.law)

    def log_density(self, x: Array) -> Array:
        return normal_mixture.log_density(self.law, x)

    def log_tail(self, x: Array) -> Array:
        return normal_mixture.log_tail(self.law, x)

    def log_moment(self, p: Array) -> Array:
        return normal_log_moment(p) + self.law.log_inverse_moment(p)

    def draw_noise(self, key: Array, shape: Shape) -> Array:
        rate_key, noise_key = jax.random.split(key)
        shape += self.batch_shape
        noise = tfd().Normal(jnp.zeros(()), jnp.ones(())).sample(shape, seed=noise_key)
        return noise / sample_broadcast(self.law, rate_key, shape)

    def with_less_noise(self, factor: Numeric) -> Self:
        return dataclasses.replace(self, law=scaled(self.law, factor))

    def entry_pair(self, shift: Array) -> Pair:
        return GaussianMixturePair(self.law, shift)

    def vector_pair(self, change: Change) -> Pair:
        return SpreadMixture(self, change)

    def accounting_rules(self) -> Iterator[Rule]:
        return random_rate.underflow_rules(self.law, self.sensitivity)

    def exact_sampler(self) -> Sampler:
        if finite := exact_law(self.law):
            return ScaleMixture(finite, gaussian=True)
        if rate := rate_sampler(self.law):
            return ContinuousMixture(self.law, rate, gaussian=True)
        raise random_rate.no_sampler(
            self, "Gaussian noise has no finite mixture that is as private at every δ"
        )

    def privacy_map(self, sampler: Sampler, entries: float) -> PrivacyMap:
        if finite := exact_law(self.law):
            return zcdp_map(max(finite))
        raise ValueError(
            "R2DPGaussian's ρ comes from its largest rate, so its law must have finitely many: a "
            f"PointMass, a TwoPoint or a Mixture of them, got {self.law!r}"
        )
