"""Laplace noise whose rate is itself random."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Self

import jax
from jax import Array
from jax.scipy.special import gammaln

from r2dpjax.exact.additive import ScaleMixture
from r2dpjax.exact.base import PrivacyMap, Sampler
from r2dpjax.exact.continuous import ContinuousMixture
from r2dpjax.exact.finite_laws import exact_law, finite_epsilon
from r2dpjax.exact.rates import rate_sampler
from r2dpjax.exact.rounding import round_up
from r2dpjax.laws import laplace_mixture
from r2dpjax.laws.base import Law, sample_broadcast
from r2dpjax.laws.derivative_check import derivative_rules
from r2dpjax.laws.limits import LIMIT
from r2dpjax.laws.linear_combination import scaled
from r2dpjax.mechanisms import random_rate
from r2dpjax.mechanisms.abstract import basic_guarantee
from r2dpjax.mechanisms.base import Mechanism
from r2dpjax.mechanisms.laplace import standard_laplace
from r2dpjax.mechanisms.sensitivity import (
    SensitivityField,
    VectorSensitivity,
    exact_bounds,
    sensitivity_field,
)
from r2dpjax.pairs import Pair
from r2dpjax.pairs.change import Change
from r2dpjax.pairs.mixtures.entry import LaplaceMixturePair
from r2dpjax.pairs.mixtures.vector import SpreadLaplaceMixture
from r2dpjax.runtime.checks import Rule
from r2dpjax.runtime.types import Numeric, Shape


class R2DP(Mechanism):
    """Draw a secret rate u from ``law``, then Laplace noise of scale 1/u.

    With M the law's MGF, the density is M′(-|x|)/2 and P(|noise| > x) = M(-x). The rate is
    fresh for every entry: whoever learns it faces plain Laplace noise with ε = u · sensitivity.

    Source: Mohammady et al., "R²DP", ACM CCS 2020.

    Attributes:
        law: The `Law` of the rate.
        sensitivity: A positive number, by default 1, or a `VectorSensitivity`. It sets what the
            noise costs, and does not scale the noise.

    Raises:
        TypeError: If ``law`` is not a law, or ``sensitivity`` is an `L2Sensitivity`.
        ValueError: If ``sensitivity`` is not positive and finite.

    Examples:
        >>> import r2dpjax as r2
        >>> print(R2DP(r2.Gamma(2.0, 1.0)).cdf(1.0))
        0.875
    """

    law: Law
    sensitivity: SensitivityField = sensitivity_field()

    def __check_init__(self) -> None:
        random_rate.check_law(self.law)

    def noise_scale(self) -> Array:
        return 1 / laplace_mixture.mean(self.law)

    def log_density(self, x: Array) -> Array:
        return laplace_mixture.log_density(self.law, x)

    def log_tail(self, x: Array) -> Array:
        return self.law.log_mgf(-x)

    def log_moment(self, p: Array) -> Array:
        return gammaln(p + 1) + self.law.log_inverse_moment(p)

    def draw_noise(self, key: Array, shape: Shape) -> Array:
        rate_key, noise_key = jax.random.split(key)
        shape += self.batch_shape
        return standard_laplace(noise_key, shape) / sample_broadcast(self.law, rate_key, shape)

    def with_less_noise(self, factor: Numeric) -> Self:
        return dataclasses.replace(self, law=scaled(self.law, factor))

    def entry_pair(self, shift: Array) -> Pair:
        return LaplaceMixturePair(self.law, shift)

    def vector_pair(self, change: Change) -> Pair:
        return SpreadLaplaceMixture(self, change, self.law)

    def accounting_rules(self) -> Iterator[Rule]:
        yield from random_rate.underflow_rules(self.law, self.sensitivity)
        vector = isinstance(self.sensitivity, VectorSensitivity)
        yield from derivative_rules(self.law, random_rate.shifts(self.sensitivity), vector)

    def exact_sampler(self) -> Sampler:
        from r2dpjax.exact.dominance import finite_stand_in  # SciPy's solvers are slow to import

        if finite := exact_law(self.law):
            return ScaleMixture(finite)
        # A stand-in's δ is checked one shift at a time, which proves nothing about the others
        # that a spread change can use.
        l0, linf, l1 = exact_bounds(self.sensitivity)
        rate, spread = rate_sampler(self.law), l0 == math.inf or l1 < int(l0) * linf
        if not (spread and rate):
            epsilon = float(basic_guarantee(self)[0])
            if finite := finite_stand_in(self.law, l0, linf, l1, epsilon):
                return ScaleMixture(finite)
        if rate:
            return ContinuousMixture(self.law, rate, gaussian=False)
        raise random_rate.no_sampler(
            self,
            "no finite mixture was found that follows its noise and is as private. Either "
            "log_mgf is not that of a positive rate, or ε is too extreme to check in float64",
        )

    def privacy_map(self, sampler: Sampler, entries: float) -> PrivacyMap:
        if isinstance(sampler, ScaleMixture):  # perhaps a stand-in, with a cost of its own
            return PrivacyMap("pure", functools.partial(finite_epsilon, sampler.rates, entries))

        def epsilon(distance: Fraction) -> float:
            # ε rises with the distance, so one that could underflow is charged as a larger one.
            total = max(round_up(distance), (entries if entries < math.inf else 1) / LIMIT)
            if total > LIMIT:
                return math.inf
            change = VectorSensitivity(l0=entries, l1=total)
            found = float(basic_guarantee(R2DP(self.law, change))[0])
            return math.inf if math.isnan(found) else found

        return PrivacyMap("pure", epsilon)
