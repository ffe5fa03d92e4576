"""The logarithms that XLA can vectorize."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from r2dpjax.numerics import logarithms

RANDOM = np.random.default_rng(0)
ENDS = np.array([0.0, -0.0, -1.0, -2.0, -1e-300, np.inf, -np.inf, np.nan, 1.0, 1.7e308, 2.3e-308])


def roundings(found, function, x):
    with mpmath.workdps(40):
        errors = [
            abs(a / function(mpmath.mpf(b)) - 1) for a, b in zip(found.tolist(), x, strict=True)
        ]
    return float(max(errors)) * 2**53


@pytest.mark.never_below
def test_the_series_is_right_to_a_few_roundings(x64):
    x = np.concatenate([np.geomspace(1e-307, 1e308, 500), RANDOM.uniform(0.3, 3, 2000)])
    x = np.append(x, 1 + RANDOM.normal(0, 1e-9, 50))
    assert roundings(jax.jit(logarithms.series_log)(x), mpmath.log, x) < 3
    x = np.concatenate([x, -np.geomspace(1e-300, 1 - 1e-16, 500), RANDOM.uniform(-1, 1, 2000)])
    assert roundings(jax.jit(logarithms.series_log1p)(x), mpmath.log1p, x) < 5


@pytest.mark.never_below
def test_the_series_has_the_same_limits(x64):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(logarithms.series_log)(ENDS), np.log(ENDS), 1e-15)
        x = ENDS[:-1]
        np.testing.assert_allclose(jax.jit(logarithms.series_log1p)(x), np.log1p(x), 1e-15)


@pytest.mark.parametrize(("log", "offset"), [(logarithms.log, 0), (logarithms.log1p, 1)])
def test_derivatives_and_complex_arguments(log, offset, x64):
    x = np.linspace(0.1, 9, 32)
    second = jax.jit(jax.vmap(jax.grad(jax.grad(log))))(x)
    np.testing.assert_allclose(second, -1 / (x + offset) ** 2, 1e-14)
    np.testing.assert_allclose(jax.jit(log)(x + 1j), np.log(x + offset + 1j), 1e-14)


@pytest.mark.parametrize(
    ("size", "light", "platform", "own"),
    [
        (64, False, "cpu", False),
        (2, False, "cpu", True),
        (64, True, "cpu", True),
        (64, False, "cuda", True),
    ],
)
def test_only_optimized_arrays_on_a_cpu_get_the_series(
    size, light, platform, own, monkeypatch, x64
):
    monkeypatch.setattr(logarithms, "is_compiling_lightly", lambda: light)
    program = jax.jit(lambda x: 2 * logarithms.log(x))
    text = jax.export.export(program, platforms=[platform])(jnp.ones(size)).mlir_module()
    assert ("stablehlo.log" in text) == own
