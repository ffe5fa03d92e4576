"""Every public name documents its arguments, its result and its errors, and has an example."""

import dataclasses
import doctest
import enum
import inspect
import re
import textwrap

import pytest

import r2dpjax as r2
from r2dpjax import plotting

SECTIONS = ("Args", "Attributes", "Returns", "Raises", "Examples")

NAMES = {
    **{name: getattr(r2, name) for name in r2.__all__ if name not in ("apps", "interop")},
    **{f"interop.{name}": getattr(r2.interop, name) for name in r2.interop.__all__},
    **{f"apps.{name}": getattr(r2.apps, name) for name in r2.apps.__all__},
    **{
        f"plotting.{name}": function
        for name, function in inspect.getmembers(plotting, inspect.isfunction)
        if function.__module__ == plotting.__name__ and name[0] != "_" and name not in r2.__all__
    },
}

# What users call on these classes. Every public method of any other class that is not a
# law, a mechanism, a metric or a pair is found without a list.
CALLED = {
    r2.Law: "log_mgf mgf mean sample free_parameters from_free",
    r2.AbstractMechanism: "pair with_less_noise",
    r2.Mechanism: "log_prob cdf quantile sample",
    r2.DiscreteLaplace: "cdf quantile",
    r2.R2DPExponential: "log_probs probs sample",
    r2.RandomizedResponse: "truth_probability sample",
    r2.Metric: "__call__ evaluate",
    r2.LossMetric: "log_expected_loss value_at_log_loss",
    r2.Pair: "largest_loss infinite_mass delta swapped epsilon renyi tradeoff",
}
WITH_HOOKS = (r2.Law, r2.AbstractMechanism, r2.Metric, r2.Pair, r2.VectorSensitivity)

# These check nothing, so they have no errors to list.
NEVER_RAISE = {
    *("BudgetExceeded", "Free", "Grid", "Solution", "Solution.is_usable", "Status", "apps.Release"),
    "interop.Accountant.supports",
    *("Entropy", "Law.free_parameters", "Law.from_free", "RandomizedResponse.truth_probability"),
    *("Metric.evaluate", "LossMetric.log_expected_loss", "LossMetric.value_at_log_loss"),
    *(f"Pair.{name}" for name in CALLED[r2.Pair].split()),
}


def methods(kind):
    """Name the methods of a public class that users call."""
    if issubclass(kind, WITH_HOOKS):
        return CALLED.get(kind, "").split()
    own = (name for name in vars(kind) if name[0] != "_" and inspect.isroutine(getattr(kind, name)))
    return [name for name in own if getattr(kind, name).__module__.startswith("r2dpjax.")]


METHODS = {
    f"{name}.{method}": getattr(kind, method)
    for name, kind in NAMES.items()
    if inspect.isclass(kind)
    for method in methods(kind)
}
EVERYTHING = NAMES | METHODS


def docstring(name):
    """Return the object's own docstring. `inspect.getdoc` would accept a parent's."""
    return inspect.cleandoc(EVERYTHING[name].__doc__ or "")


def section(name, title):
    found = re.search(rf"^{title}:\n((?: {{4}}.*\n|\n)+)", docstring(name) + "\n", re.M)
    return textwrap.dedent(found[1]).strip() if found else ""


def items(name, title):
    """Return a section's entries: the lines that do not continue another."""
    return [line for line in section(name, title).splitlines() if line[:1].strip()]


def documented(name, title):
    return [re.match(r"[*\w]*", line)[0] for line in items(name, title)]


def parameters(function):
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    found = inspect.signature(function).parameters.values()
    return [stars.get(p.kind, "") + p.name for p in found if p.name != "self"]


def has_written_init(kind):
    """Say whether the class's source has an ``__init__``, which is all that a renderer sees."""
    return "def __init__(" in inspect.getsource(kind)


def fields(kind):
    """Return the fields or members that the class itself declares."""
    if issubclass(kind, enum.Enum):
        return list(kind.__members__)
    if dataclasses.is_dataclass(kind):
        return [f.name for f in dataclasses.fields(kind) if f.name in inspect.get_annotations(kind)]
    return list(getattr(kind, "_fields", ()))


def test_the_lists_name_what_exists():
    assert NEVER_RAISE.issubset(EVERYTHING)
    assert {"Budget.spend", "Grid.to_pandas", "apps.NaiveBayes.fit"}.issubset(METHODS)


@pytest.mark.parametrize("name", NAMES)
def test_has_an_example(name):
    assert doctest.DocTestParser().get_examples(section(name, "Examples"))


@pytest.mark.parametrize("name", EVERYTHING)
def test_documents_each_parameter(name):
    thing = EVERYTHING[name]
    if not inspect.isclass(thing):
        assert documented(name, "Args") == parameters(thing)
    elif has_written_init(thing):
        assert documented(name, "Args") == parameters(thing.__init__)
    else:
        assert not section(name, "Args"), "fields go under Attributes"
        if not inspect.isabstract(thing):
            assert documented(name, "Attributes") == fields(thing)


@pytest.mark.parametrize("name", [n for n, x in EVERYTHING.items() if not inspect.isclass(x)])
def test_documents_its_result(name):
    """A second entry would be rendered as a second result."""
    returns = inspect.signature(EVERYTHING[name]).return_annotation is not None
    assert len(items(name, "Returns")) == returns


@pytest.mark.parametrize("name", EVERYTHING)
def test_documents_its_errors(name):
    exempt = name in NEVER_RAISE or inspect.isabstract(EVERYTHING[name])
    assert bool(section(name, "Raises")) != exempt


@pytest.mark.parametrize("name", EVERYTHING)
def test_is_well_formed(name):
    text = docstring(name)
    titles = re.findall(r"^(\w+):$", text, re.M)
    assert titles == [title for title in SECTIONS if title in titles]
    assert not re.search(r"^>>>", text, re.M), "examples go under Examples"
    for title in ("Args", "Attributes", "Raises"):
        for line in items(name, title):
            assert re.match(r"[*\w]+( \(.+\))?: \S", line), "a continued line must be indented"
    prose = re.sub(r"(`+).+?\1", "", text.partition("\nExamples:\n")[0], flags=re.S)
    assert "][" not in prose, "that would be read as a cross-reference"
