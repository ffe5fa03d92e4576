"""The sizes of rate for which float64 can be trusted with a privacy cost."""

from collections.abc import Iterator

import numpy as np
from jax import Array

from r2dpjax.laws.base import Law
from r2dpjax.laws.point_mass import PointMass
from r2dpjax.laws.structure import Fold
from r2dpjax.runtime.checks import Rule, magnitude_rule
from r2dpjax.runtime.types import Numeric

LIMIT = 1e150
"""Rates and lengths lie between 1/LIMIT and LIMIT, so that no product of two can underflow."""


class _Scales(Fold[Array, list[Numeric]]):
    """Lists every factor by which an argument of the MGF is multiplied on its way to a part."""

    def constant(self, rate: Array) -> list[Numeric]:
        return [rate]

    def mixture(self, parts: list[tuple[Array, list[Numeric]]]) -> list[Numeric]:
        return [scale for _, scales in parts for scale in scales]

    def combination(self, parts: list[tuple[Array, list[Numeric]]]) -> list[Numeric]:
        weighted = [weight * scale for weight, scales in parts for scale in (1.0, *scales)]
        return self.mixture(parts) + weighted

    def other(self, law: Law) -> list[Numeric]:
        return [getattr(law, name) for name in vars(type(law)).get("scale_fields", ())]


def rate_rules(law: Law) -> Iterator[Rule]:
    """Require that none of the law's scales can underflow in a product with a length."""
    if type(law) is PointMass:  # ε is the one product rate · shift, which is kept from being 0
        return iter(())
    with np.errstate(all="ignore"):  # a product out of range has a factor that is, too
        scales = _Scales()(law)
    return (magnitude_rule("each rate, scale and weight of the law", x, LIMIT) for x in scales)
