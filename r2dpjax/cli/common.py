"""What the commands share: turning options into library calls, and printing."""

import argparse
import json
import math
from typing import Any

import jax
import numpy as np
from rich.console import Console

import r2dpjax as r2
from r2dpjax.cli.arguments import METRICS

_METRIC_OPTIONS = ("gamma", "p", "confidence", "alpha", "prior")


def metric_arguments(options: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    """Return the metric's class and its arguments. An option that it cannot use is an error."""
    name, sources = METRICS[options.metric]
    for option in _METRIC_OPTIONS:
        given, needed = getattr(options, option) is not None, option in sources.values()
        if given != needed:
            raise ValueError(
                f"--metric {options.metric} {'needs' if needed else 'takes no'} --{option}"
            )
    arguments = {k: getattr(options, x) if isinstance(x, str) else x for k, x in sources.items()}
    return getattr(r2, name), arguments


def search_arguments(options: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments that `compare` and `sweep` have in common."""
    names = ("delta", "order", "compositions", "restarts", "steps", "max_rms")
    arguments = {name: getattr(options, name) for name in names}
    if options.integer:
        if options.family or options.restarts or options.steps:
            raise ValueError(
                "--integer searches no law: leave out --family, --restarts and --steps"
            )
        arguments["noise"] = "integer"
    if options.family:
        arguments["family"] = jax.tree.map(lambda name: getattr(r2, name), options.family)
    return arguments | {"key": jax.random.key(options.seed)}


def number(value: Any) -> Any:
    """Return numbers for strict JSON: NaN becomes null, and an infinity a string."""
    value = np.asarray(value).tolist()
    if isinstance(value, list):
        return [number(item) for item in value]
    return None if math.isnan(value) else repr(value) if math.isinf(value) else value


def as_json(record: dict[str, Any]) -> str:
    """Write a record as strict JSON."""
    return json.dumps(record, indent=1, allow_nan=False)


def print_json(record: dict[str, Any]) -> None:
    """Print a record as strict JSON."""
    print(as_json(record))


def listed(heading: str, items: list[str]) -> list[str]:
    """Return the lines of a list under its heading, or none if it is empty."""
    return [heading, *(f"- {item}" for item in items)] if items else []


def show(*items: Any) -> None:
    """Print text as it is, and tables to fit."""
    console = Console(highlight=False, markup=False)
    for item in items:
        console.print(item, soft_wrap=isinstance(item, str))


def rounded_up(value: Any, digits: int = 6) -> str:
    """Format an ε so that the digits shown are never less than the number."""
    if np.ndim(value):
        return f"[{', '.join(rounded_up(item, digits) for item in value)}]"
    text = f"{value:.{digits}g}"
    if float(text) < value:
        text = f"{float(text) + 10.0 ** (math.floor(math.log10(value)) - digits + 1):.{digits}g}"
    return text


def brief(value: Any) -> str:
    """Describe a mechanism or a law to six digits."""

    def shorten(x: Any) -> Any:
        return np.vectorize(lambda y: float(f"{y:.6g}"))(x)

    return repr(jax.tree.map(shorten, value))
