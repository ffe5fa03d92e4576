"""A Griffe extension that gives Equinox modules their constructors in the API reference.

Equinox writes ``__init__`` when the class is created, so reading the source does not find it.
"""

import dataclasses
import inspect
import operator

import griffe

import r2dpjax


class Constructors(griffe.Extension):
    """Copy each public class's generated signature from the class itself."""

    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        for name in [*r2dpjax.__all__, *(f"apps.{name}" for name in r2dpjax.apps.__all__)]:
            actual = operator.attrgetter(name)(r2dpjax)
            if not dataclasses.is_dataclass(actual) or inspect.isabstract(actual):
                continue
            described = pkg[name].final_target
            if "__init__" in described.members:
                continue
            parameters = [
                griffe.Parameter(
                    p.name,
                    kind=griffe.ParameterKind[p.kind.name.lower()],
                    default=None if p.default is p.empty else repr(p.default),
                )
                for p in inspect.signature(actual.__init__).parameters.values()
            ]
            described.set_member(
                "__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
            )
