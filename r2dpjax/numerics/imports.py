"""Imports that are slow or optional, made on first use."""

import functools
import importlib
import warnings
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
def tfd() -> ModuleType:
    """Return TensorFlow Probability's distributions on JAX."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # TFP's own use of deprecated JAX names
            return importlib.import_module("tensorflow_probability.substrates.jax.distributions")
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"sampling needs tfp-nightly, which failed to import ({error}). The stable "
            "tensorflow-probability does not work on current JAX, and it overwrites tfp-nightly's "
            "files when both are installed. Run: pip uninstall -y tensorflow-probability "
            "tfp-nightly && pip install tfp-nightly"
        ) from error
