"""The arguments that linear combinations and mixtures share: laws, and a number for each."""

from collections.abc import Iterator, Sequence

from jax import Array

from r2dpjax.laws.base import Law
from r2dpjax.runtime.checks import NON_NEGATIVE, Rule, as_real, check_type
from r2dpjax.runtime.tracing import array_module
from r2dpjax.runtime.types import ArrayLike


def as_terms(name: str, numbers: ArrayLike, laws: Sequence[Law]) -> tuple[Array, tuple[Law, ...]]:
    """Return ``numbers`` with one entry per law along its last axis, and the laws as a tuple."""
    check_type("laws", laws, (list, tuple), "a list or tuple of laws")
    for law in laws:
        check_type("each of laws", law, Law, "a law such as r2.Gamma(2.0, 1.0)")
    if isinstance(numbers, list | tuple) and numbers:
        xp = array_module(numbers)
        numbers = xp.stack(xp.broadcast_arrays(*(as_real(name, x) for x in numbers)), axis=-1)
    array = as_real(name, numbers)
    if not laws or array.shape[-1:] != (len(laws),):
        raise ValueError(
            f"{name} must hold one number for each of one or more laws, got shape "
            f"{array.shape} for {len(laws)} laws"
        )
    return array, tuple(laws)


def term_rules(name: str, numbers: Array) -> Iterator[Rule]:
    """Require numbers that are finite, not negative and not all 0."""
    yield Rule(name, numbers, NON_NEGATIVE.contains(numbers).all(-1), f"each {NON_NEGATIVE}")
    yield Rule(name, numbers, (numbers > 0).any(-1), "not all 0")
