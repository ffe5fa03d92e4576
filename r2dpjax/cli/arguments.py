"""The command line's grammar."""

import argparse
import importlib.metadata
import os
import re
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NoReturn

from r2dpjax.search.rows import ROWS

# For each metric, its class and the options that it takes, by the constructor's names.
METRICS: dict[str, tuple[str, dict[str, Any]]] = {
    "usefulness": ("Usefulness", {"gamma": "gamma"}),
    "l1": ("Lp", {"p": 1.0}),
    "l2": ("Lp", {"p": 2.0}),
    "lp": ("Lp", {"p": "p"}),
    "error-bound": ("ErrorBound", {"confidence": "confidence"}),
    "entropy": ("Entropy", {}),
    "mallows": ("Mallows", {"p": "p", "prior": "prior"}),
    "kl": ("KLDivergence", {"prior": "prior"}),
    "renyi": ("RenyiDivergence", {"order": "alpha", "prior": "prior"}),
}
LAWS = (
    "PointMass",
    "TwoPoint",
    "Gamma",
    "Uniform",
    "TruncatedNormal",
    "NoncentralChi2",
    "Rayleigh",
)
NOISES = ("gaussian", "laplace", "staircase", "discrete-gaussian", "discrete-laplace")
BATCHES = ("poisson", "fixed", "truncated", "allocation", "shuffled")
EXAMPLES = {
    "design": "r2dpjax design --epsilon 5 --metric l1 --row winner --out mechanism.json",
    "account": "r2dpjax account mechanism.json --delta 1e-6 --compositions 10",
    "calibrate": "r2dpjax calibrate gaussian --epsilon 1 --delta 1e-6 --compositions 100",
    "sweep": "r2dpjax sweep --epsilon 1:10:10 --gamma 0.01:1:20:log --out grid.csv",
}
_MOST_VALUES = 10**7
_NUMBER_FORMS = "1000, 0.5, 1e-5, 1/60000 or 5%"


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        """Let every option of type float or int take all the forms of a number."""
        super().__init__(*args, **kwargs)
        self.register("type", float, number)
        self.register("type", int, whole_number)

    def format_help(self) -> str:
        """End with an example. An epilog would be wrapped, and could then not be pasted."""
        example = EXAMPLES.get(self.prog.split()[-1], EXAMPLES["design"])
        return f"{super().format_help()}\nexample:\n  {example}\n"

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"r2dpjax: error: {message} (see {self.prog} --help)\n")


def fraction(text: str) -> Fraction:
    """Read a decimal, a ratio or a percentage, so that 0.1 is exactly a tenth."""
    body = text.strip().removesuffix("%")
    try:
        # By way of a float, since Fraction would work out every digit of 1e999999999.
        value, *divisors = (Fraction(repr(float(part))) for part in body.split("/", 1))
        value /= (divisors[0] if divisors else 1) * (1 if body == text.strip() else 100)
        float(value)
    except (ValueError, ArithmeticError):
        comma = ": a comma could mark thousands or decimals, so leave it out" * ("," in text)
        raise argparse.ArgumentTypeError(
            f"expected a number such as {_NUMBER_FORMS}, got {text!r}{comma}"
        ) from None
    return value


def number(text: str) -> float:
    """Read what `fraction` does, and also ``inf``."""
    try:
        return float(text)
    except ValueError:
        return float(fraction(text))


def whole_number(text: str) -> int:
    """Read a whole number in any form, such as ``60000`` or ``6e4``."""
    try:
        return int(text)
    except ValueError:
        value = fraction(text)
    if value.denominator != 1:
        raise argparse.ArgumentTypeError(f"expected a whole number, got {text!r}")
    return int(value)


def numbers(text: str) -> list[float]:
    """Read ``1,2,5``, the even range ``START:STOP:COUNT``, or ``START:STOP:COUNT:log``."""
    if re.search(r"\d,0\d\d(?!\d)", text):  # nobody writes an item of a list as 000
        raise argparse.ArgumentTypeError(
            f"a comma separates the items of a list, so write each like {_NUMBER_FORMS}, "
            f"got {text!r}"
        )
    try:
        if ":" not in text:
            return [number(item) for item in text.split(",")]
        first, last, length, *scale = text.lower().split(":")
        start, stop, count = number(first), number(last), whole_number(length)
        log = scale == ["log"] and start > 0 and stop > 0
        if not (log or scale in ([], ["lin"])) or not 2 <= count <= _MOST_VALUES:
            raise ValueError
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected 1,2,5 or START:STOP:COUNT, with COUNT from 2 to {_MOST_VALUES:,} and "
            f"perhaps :log after positive ends, got {text!r}"
        ) from None
    shares = (i / (count - 1) for i in range(1, count - 1))
    inner = (start * (stop / start) ** s if log else start + (stop - start) * s for s in shares)
    return [start, *(float(f"{value:.15g}") for value in inner), stop]


def family(text: str) -> str | tuple[str, ...]:
    """Read a law's name, several joined by commas or plus signs, ``three`` or ``five``."""
    known = {name.lower(): name for name in LAWS}
    words = text.lower().replace("-", "").replace("_", "").replace("+", ",").split(",")
    if words in (["three"], ["five"]):
        return LAWS[2:5] if words == ["three"] else LAWS[2:]
    if not all(word.strip() in known for word in words):
        raise argparse.ArgumentTypeError(
            f"expected three, five, or some of {', '.join(LAWS)}, got {text!r}"
        )
    names = tuple(known[word.strip()] for word in words)
    return names if len(names) > 1 else names[0]


def noise_or_file(text: str) -> str:
    """Read a noise's name in any letter case, and leave the name of a file as it is."""
    return text.lower() if text.lower() in NOISES and not os.path.isfile(text) else text


def _add_problem(parser: argparse.ArgumentParser, number: Callable[[str], Any]) -> None:
    add = parser.add_argument_group("the guarantee").add_argument
    add("--epsilon", type=number, required=True, help="the privacy target, from 1e-6 to 100")
    add("--sensitivity", type=number, help="of the query, from 1e-12 to 1e12 (default: 1)")
    add("--delta", type=float, default=0.0, help="ask for (epsilon, delta)-DP")
    add("--order", type=float, help="ask for Renyi DP of this order")
    add("--compositions", type=float, default=1, help="how many uses epsilon covers (default: 1)")
    add = parser.add_argument_group("the metric").add_argument
    add(
        "--metric",
        type=str.lower,
        choices=METRICS,
        default="usefulness",
        help="default: usefulness",
    )
    add("--gamma", type=number, help="usefulness: the largest error that is still useful")
    add("--p", type=number, help="lp, mallows: the power")
    add("--confidence", type=number, help="error-bound: the chance that the bound holds")
    add("--alpha", type=number, help="renyi: the divergence's order")
    add("--prior", type=numbers, help="mallows, kl, renyi: PUBLIC values or counts, as 3,5,8")
    add("--max-rms", type=float, help="cap the root mean square error of the best of all noise")
    add = parser.add_argument_group("the search").add_argument
    add("--integer", action="store_true", help="design integer noise, for counts")
    laws = ", ".join(LAWS)
    add("--family", type=family, help=f"three, five, or a sum like Gamma,Uniform of: {laws}")
    add("--restarts", type=int, help="starting points, where a family is searched")
    add("--steps", type=int, help="the most steps from each of them")
    add("--seed", type=int, default=0, help="for the starting points (default: 0)")


def _add_run(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("how long it runs").add_mutually_exclusive_group().add_argument
    add("--epochs", type=fraction, help="passes over the data; the steps are rounded up")
    add("--steps", type=int, help="steps of training")
    add("--compositions", type=float, help="uses of the mechanism")
    group = parser.add_argument_group("the batches")
    group.add_argument("--dataset-size", type=int, help="the number of records")
    add = group.add_mutually_exclusive_group().add_argument
    add("--batch-size", type=int, help="records in a batch, on average if its size varies")
    add("--probability", type=float, help="in its place, the rate of Poisson sampling")
    add = group.add_argument
    add("--batches", type=str.lower, choices=BATCHES, help="how they are drawn (default: poisson)")
    add("--max-batch-size", type=int, help="Poisson samples are truncated to this size")
    add(
        "--neighbours",
        "--neighbors",
        type=lambda text: text.lower().replace("_", "-"),
        choices=("add-or-remove", "replace"),
        help="what happens to a record between two datasets (default: add-or-remove)",
    )
    add("--group-size", type=int, help="protect this many records together (default: 1)")


def _add_account(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the mechanism")
    add = group.add_mutually_exclusive_group(required=True).add_argument
    add("file", nargs="?", help="from r2dpjax calibrate --out, design --out, or r2.save")
    add("--sigma", "--noise-multiplier", type=float, help="Gaussian noise, in clipping norms")
    _add_run(parser)
    add = parser.add_argument_group("the output").add_argument
    add("--delta", type=float, help="also give epsilon at this delta (default: the saved one)")
    add("--json", action="store_true", help="print JSON in place of the table")


def _add_calibration(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the mechanism").add_argument
    kinds = f"{', '.join(NOISES)}, or a file from design --out or r2.save (default: gaussian)"
    add("mechanism", nargs="?", type=noise_or_file, default="gaussian", help=kinds)
    add("--sensitivity", type=float, help="of the query, for a named noise (default: 1)")
    group = parser.add_argument_group("the guarantee")
    add = group.add_mutually_exclusive_group(required=True).add_argument
    add("--epsilon", type=float, help="the privacy target")
    add("--rho", type=float, help="in its place, a target in zCDP")
    add = group.add_argument
    add("--delta", type=float, default=0.0, help="ask for (epsilon, delta)-DP")
    add("--order", type=float, help="ask for Renyi DP of this order")
    _add_run(parser)
    add = parser.add_argument_group("the output").add_argument
    add("--json", action="store_true", help="print a mechanism file that also holds its cost")
    add("--out", metavar="FILE", help="save the mechanism, for r2.load and r2dpjax account")


def build_parser() -> argparse.ArgumentParser:
    """Describe every command."""
    parser = _Parser(prog="r2dpjax", description="Design and account for privacy noise.")
    parser.add_argument(
        "--version", action="version", version=importlib.metadata.version("r2dpjax")
    )
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, more: str = "") -> argparse.ArgumentParser:
        description = f"{summary.capitalize()}. {more}"
        return commands.add_parser(name, help=summary, description=description, allow_abbrev=False)

    design = command("design", "find the best noise, and compare it with its rivals")
    _add_problem(design, float)
    add = design.add_argument_group("an array, in place of --sensitivity").add_argument
    add("--l0", type=int, help="how many entries one person can change")
    add("--linf", type=float, help="by how much each")
    add("--l1", type=float, help="by how much in all")
    add("--l2", type=float, help="in their place, by what Euclidean length; needs --dimension")
    add("--dimension", type=int, help="draw the noise jointly, for a vector of this many entries")
    add("--joint", action="store_true", help="the same, with --l0 as the dimension")
    add = design.add_argument_group("the output").add_argument
    rows = [*ROWS, "winner"]
    add(
        "--row",
        type=str.lower,
        choices=rows,
        help="what to report and save (default: the best R2DP law, best_integer or best_joint)",
    )
    add("--no-ensemble", action="store_true", help="skip the ensemble, which is slow to compile")
    add("--json", action="store_true", help="print JSON in place of the table")
    add("--out", metavar="FILE", help="save the mechanism, for r2.load and r2dpjax account")
    add("--plot", metavar="FILE", help="draw densities and error curves (.png, .svg or .pdf)")

    _add_account(command("account", "print the guarantees of a mechanism or a training run"))
    _add_calibration(command("calibrate", "find the least noise of a kind that meets a target"))

    ranges = "An axis is a list 1,2,5, an even range START:STOP:COUNT, or START:STOP:COUNT:log."
    sweep = command("sweep", "solve a grid of problems", ranges)
    _add_problem(sweep, numbers)
    add = sweep.add_argument_group("the run").add_argument
    add("--any", action="store_true", help="find the best of all noise, and not of R2DP laws")
    add("--out", metavar="FILE", help="a .csv or .nc (NetCDF) file (default: print CSV)")
    add("--plot", metavar="FILE", help="draw the gain over Laplace (.png, .svg or .pdf)")
    add("--checkpoint", metavar="DIR", help="keep finished chunks here, and resume from them")
    add("--chunk-size", type=int, help="problems between two checkpoints")
    add("--distributed", action="store_true", help="join a Slurm or Open MPI job")
    return parser
