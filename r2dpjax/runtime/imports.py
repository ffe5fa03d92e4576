"""Imports that are slow or optional, made on first use."""

import contextlib
import functools
import importlib
import importlib.metadata
import sys
import warnings
from collections.abc import Iterator
from types import ModuleType


def optional(module: str, extra: str) -> ModuleType:
    """Import a module that comes with one of the package's extras, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'this needs {module.partition(".")[0]}: run pip install ".[{extra}]" in the '
            "r2dpjax checkout"
        ) from error


@functools.cache
def tfp() -> ModuleType:
    """Return TensorFlow Probability on JAX."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # TFP's own use of deprecated JAX names
            with _tensorflow_unlisted():
                importlib.import_module("tensorflow_probability")
            return importlib.import_module("tensorflow_probability.substrates.jax")
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"sampling needs tfp-nightly, which failed to import ({error}). {_tfp_remedy()}"
        ) from error


def tfd() -> ModuleType:
    """Return TensorFlow Probability's distributions on JAX."""
    return tfp().distributions


@contextlib.contextmanager
def _tensorflow_unlisted() -> Iterator[None]:
    """Let TFP start as it does when it is imported before TensorFlow.

    If ``dir(tensorflow)`` shows that TensorFlow is loaded, TFP loads its TensorFlow half at once.
    That needs tf-keras, and distutils, which Python dropped in 3.12. The JAX half needs neither.
    The stand-in lists no names but has them all, in case another thread imports it meanwhile.
    """
    tensorflow = sys.modules.get("tensorflow")
    if tensorflow is None or "tensorflow_probability" in sys.modules:
        yield
        return
    stand_in = ModuleType("tensorflow")
    vars(stand_in).update(vars(tensorflow), __dir__=list)
    sys.modules["tensorflow"] = stand_in
    try:
        yield
    finally:
        sys.modules["tensorflow"] = tensorflow


def _tfp_remedy() -> str:
    if _installed_version("tensorflow-probability"):
        return (
            "The stable tensorflow-probability is installed. It does not work on current JAX, and "
            "it shares its files with tfp-nightly. Run: pip uninstall -y tensorflow-probability "
            "tfp-nightly && pip install tfp-nightly"
        )
    if version := _installed_version("tfp-nightly"):
        return (
            f"Build {version} may be damaged, or too old for JAX {_installed_version('jax')}. "
            "Run: pip install --upgrade --force-reinstall --no-deps tfp-nightly"
        )
    return "It is not installed. Run: pip install tfp-nightly"


def _installed_version(distribution: str) -> str | None:
    try:
        return importlib.metadata.version(distribution)
    except importlib.metadata.PackageNotFoundError:
        return None
