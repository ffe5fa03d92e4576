"""A user's optax optimizer, in the one form that the search calls."""

import inspect
from typing import TypeAlias

import optax

Optimizer: TypeAlias = optax.GradientTransformation | optax.MultiSteps


def as_transformation(optimizer: Optimizer) -> optax.GradientTransformation:
    """Accept anything with optax's ``init`` and ``update``, such as `optax.MultiSteps`."""
    if isinstance(optimizer, optax.GradientTransformation):
        return optimizer
    methods = (getattr(optimizer, name, None) for name in ("init", "update"))
    if isinstance(optimizer, type) or not all(map(callable, methods)):
        raise TypeError(
            f"optimizer must be an optax optimizer such as optax.adam(0.1), got {optimizer!r}"
        )
    parameters = inspect.signature(optimizer.update).parameters.values()
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    return optax.GradientTransformation(optimizer.init, optimizer.update)
