"""What accounting and release ask of every mechanism, whether or not it adds noise."""

import abc
import dataclasses
import inspect
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Literal, NoReturn, Self, TypeAlias

from jax import Array

from r2dpjax.exact.base import PrivacyMap, Sampler
from r2dpjax.pairs import Pair
from r2dpjax.pairs.base import worse
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.checks import Checked, Rule
from r2dpjax.runtime.kernels import in_jax, is_library_class, portable
from r2dpjax.runtime.precision import float64
from r2dpjax.runtime.types import Exact, Numeric, Shape

Neighbours: TypeAlias = Literal["add_or_remove", "replace"]

# A subclass can replace these without changing what the mechanism outputs.
_HARMLESS = ("rules", "_abc_impl")


class AbstractMechanism(Checked):
    """A randomized way to publish a result. Subclass it for one that does not add noise.

    A subclass declares its parameters as fields and writes `batch_shape`. With `pair` it can be
    accounted for, composed and saved, and with `exact_sampler` released. Both refuse by default.

    **A guarantee is never inherited.** A subclass that replaces any method of a complete
    mechanism may have changed its outputs, so it gets none of that mechanism's `guarantee_hooks`.
    To keep one, define it again and return ``super()``'s.

    Examples:
        >>> import r2dpjax as r2
        >>> class Leaky(AbstractMechanism):  # tells the truth once in a thousand, else nothing
        ...     batch_shape = ()
        ...     def pair(self):
        ...         return r2.DiscretePair([0.001, 0.999, 0.0], [0.0, 0.999, 0.001])
        >>> print(r2.epsilon(Leaky()), r2.delta(Leaky(), 1.0))
        inf 0.001
    """

    guarantee_hooks: ClassVar[tuple[str, ...]] = ("pair", "exact_sampler", "privacy_map")

    is_integer: ClassVar[bool] = False
    """Whether it adds integer noise, which protects only integers: a fraction would show."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        lost = {}
        for hook in cls.guarantee_hooks:
            owners = [owner for owner in cls.__mro__ if hook in vars(owner)]
            if owners[0] is cls:
                if hook.endswith("pair") and not is_library_class(cls):
                    setattr(cls, hook, in_jax(vars(cls)[hook], jit=False))
                if hook == "pair":  # so that not even a direct call is rounded to float32
                    setattr(cls, hook, float64(vars(cls)[hook]))
            elif not inspect.isabstract(owners[0]) and _replaces_part_of(cls, owners[0]):
                # An abstract class writes its hooks for whatever its subclasses define.
                lost[hook] = vars(next(filter(inspect.isabstract, owners)))[hook]
        for hook, default in lost.items():
            setattr(cls, hook, default)

    @property
    @abc.abstractmethod
    def batch_shape(self) -> Shape:
        """The shape of a batch of mechanisms, or () for a single one."""

    def pair(self) -> Pair:
        """Return the worst pair of output distributions for one use, by JAX operations.

        Returns:
            A `Pair`, from which the accountants compute every guarantee.

        Raises:
            TypeError: If the class has not written this method, or has lost its parent's.
        """
        self._refuse("privacy guarantee", "pair")

    def neighbouring_relation(self) -> Neighbours | None:
        """Return the neighbours that its guarantee is for, or None if the sensitivity says that."""
        return None

    def accounting_rules(self) -> Iterator[Rule]:
        """Yield the conditions, beyond `rules`, without which `pair` could understate the cost."""
        return iter(())

    def exact_sampler(self) -> Sampler:
        """Return the function with which `release` runs this single, concrete mechanism."""
        self._refuse("exact sampler", "exact_sampler")

    def checked_value(self, entries: list[Exact], shape: Shape) -> list[Exact]:
        """Return the entries for the sampler, or raise if the guarantee does not cover them."""
        if len(entries) > 1:
            raise ValueError(
                f"value has {len(entries)} entries, but {type(self).__name__}'s guarantee is for "
                "one. Release each in turn, so that each is charged."
            )
        return entries

    def privacy_map(self, sampler: Sampler, entries: float) -> PrivacyMap:
        """Return for OpenDP what ``sampler`` costs at any distance, over so many entries."""
        raise TypeError(
            f"mechanism must add noise to numbers and have a privacy_map, got {self!r}. Use "
            "r2.release, or OpenDP's own make_randomized_response and make_noisy_max."
        )

    def with_less_noise(self, factor: Numeric) -> Self:
        """Return the same kind of mechanism with about 1/``factor`` times the noise.

        Args:
            factor: A positive number. Above 1 it lowers the noise, and so raises the privacy cost.

        Returns:
            A new mechanism with the same sensitivity. `calibrate` searches over these.

        Raises:
            TypeError: If the class has not written this method.

        Examples:
            >>> import r2dpjax as r2
            >>> r2.Gaussian(4.0).with_less_noise(2.0)
            Gaussian(sigma=2.0, sensitivity=1.0)
        """
        self._refuse("way to be calibrated", "with_less_noise")

    def _refuse(self, what: str, hook: str) -> NoReturn:
        raise TypeError(
            f"{type(self).__name__} has no {what}: give it the method {hook}. A subclass that "
            "replaces a method of another mechanism does not inherit that one's guarantee."
        )


def shared_relation(mechanisms: Iterable[AbstractMechanism]) -> Neighbours | None:
    """Return the one neighbouring relation of mechanisms that are composed, or raise."""
    named = {mechanism.neighbouring_relation(): mechanism for mechanism in mechanisms}
    named.pop(None, None)
    if len(named) > 1:
        kinds = " and ".join(f'{type(m).__name__} for "{name}"' for name, m in named.items())
        raise ValueError(
            f"these mechanisms mix neighbouring relations, so together they have no guarantee: "
            f"{kinds}. Give them all the same neighbours=."
        )
    return next(iter(named), None)


def _replaces_part_of(subclass: type, parent: type) -> bool:
    """Say whether a subclass, or a class that it mixes in, replaces a method of its parent."""
    fields = dataclasses.fields(parent) if dataclasses.is_dataclass(parent) else ()
    harmless = {*_HARMLESS, *(field.name for field in fields)}
    return any(
        inspect.getattr_static(subclass, name) is not inspect.getattr_static(parent, name)
        for name in dir(parent)
        if name not in harmless and not name.startswith("__")
    )


@portable()
def basic_guarantee(mechanism: AbstractMechanism) -> tuple[Array, Array]:
    """Return the (ε, δ) of one use at which δ is least: its largest loss and infinite mass."""
    pair = mechanism.pair()
    epsilon = worse(pair, lambda one: one.largest_loss())
    delta = worse(pair, lambda one: one.infinite_mass())
    return xp.broadcast_to(epsilon, mechanism.batch_shape), delta
