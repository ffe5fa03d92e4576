"""Importing TFP beside TensorFlow, and the advice when that fails."""

import importlib
import importlib.metadata
import subprocess
import sys

import pytest

from r2dpjax.runtime import imports

BESIDE_TENSORFLOW = """
import sys, types
import jax, r2dpjax as r2

# TFP takes a module of this name with a `compat` for a loaded TensorFlow, and would then use it.
tensorflow = sys.modules["tensorflow"] = types.ModuleType("tensorflow")
tensorflow.compat = None
sys.modules["distutils"] = sys.modules["tf_keras"] = None
assert r2.PointMass(1.5).sample(jax.random.key(0)) == 1.5
assert sys.modules["tensorflow"] is tensorflow
"""


@pytest.mark.slow
def test_sampling_works_after_importing_tensorflow():
    subprocess.run([sys.executable, "-c", BESIDE_TENSORFLOW], check=True)


@pytest.mark.parametrize(
    ("installed", "advice"),
    [
        ({"tensorflow-probability", "tfp-nightly"}, "pip uninstall -y tensorflow-probability"),
        ({"tfp-nightly"}, "Build 1.0 may be damaged, or too old"),
        (set(), "It is not installed"),
    ],
)
def test_the_advice_follows_what_is_installed(installed, advice, monkeypatch):
    def version(name):
        if name not in installed:
            raise importlib.metadata.PackageNotFoundError(name)
        return "1.0"

    monkeypatch.setattr(importlib.metadata, "version", version)
    monkeypatch.setitem(sys.modules, "tensorflow_probability", None)
    with pytest.raises(ImportError, match=advice):
        imports.tfp.__wrapped__()
