"""Independent references: the laws' closed forms in mpmath, and the tables in reference/."""

import json
from pathlib import Path

import mpmath
import numpy as np

import r2dpjax as r2

mp = mpmath.mp.clone()
mp.dps = 200  # the closed forms cancel badly at the degenerate ends


def table(name):
    text = (Path(__file__).parent / "reference" / f"{name}.json").read_text()
    return json.loads(text.replace('"inf"', "Infinity"))


def build(spec):
    """Build a law from a table's description of it."""
    arguments = {key: value for key, value in spec.items() if key != "law"}
    if "laws" in arguments:
        arguments["laws"] = [build(part) for part in arguments["laws"]]
    return getattr(r2, spec["law"])(**arguments)


def exact(x):
    return x if isinstance(x, mp.mpf) else mp.mpf(float(x))


def normal_mass(a, b):
    if a + b < 0:
        a, b = -b, -a
    return (mp.erfc(a / mp.sqrt(2)) - mp.erfc(b / mp.sqrt(2))) / 2


def mgf(law, t):
    t = exact(t)
    if isinstance(law, r2.LinearCombination):
        return mp.fprod(mgf(x, exact(w) * t) for w, x in zip(law.weights, law.laws, strict=True))
    if isinstance(law, r2.Mixture):
        probs = list(map(exact, law.probs))
        return mp.fdot(probs, [mgf(x, t) for x in law.laws]) / mp.fsum(probs)
    f = {name: exact(value) for name, value in vars(law).items()}
    if t == 0:
        return mp.mpf(1)
    if isinstance(law, r2.PointMass):
        return mp.exp(f["value"] * t)
    if isinstance(law, r2.TwoPoint):
        return f["p_low"] * mp.exp(f["low"] * t) + (1 - f["p_low"]) * mp.exp(f["high"] * t)
    if isinstance(law, r2.Gamma):
        return (1 - f["scale"] * t) ** -f["shape"]
    if isinstance(law, r2.NoncentralChi2):
        return mp.exp(f["noncentrality"] * t / (1 - 2 * t)) * (1 - 2 * t) ** (-f["df"] / 2)
    if isinstance(law, r2.Rayleigh):
        z = f["scale"] * t
        return 1 + z * mp.exp(z * z / 2) * mp.sqrt(mp.pi / 2) * mp.erfc(-z / mp.sqrt(2))
    if f["low"] == f["high"]:
        return mp.exp(f["low"] * t)
    if isinstance(law, r2.Uniform):
        z = (f["high"] - f["low"]) * t
        return mp.exp(f["low"] * t) * mp.expm1(z) / z
    a, b = ((f[end] - f["loc"]) / f["scale"] for end in ("low", "high"))
    z = f["scale"] * t
    return mp.exp(f["loc"] * t + z * z / 2) * normal_mass(a - z, b - z) / normal_mass(a, b)


def mgf_slope(law, t, unit=1.0):
    """M′(t) by a central difference whose step is far below 1/rate, for rates near 1/unit."""
    step = exact(unit) * mp.mpf(10) ** -70
    return (mgf(law, exact(t) + step) - mgf(law, exact(t) - step)) / (2 * step)


def epsilon(law, sensitivity=1.0):
    slopes = (mgf_slope(law, t, sensitivity) for t in (0, -exact(sensitivity)))
    return mp.log(next(slopes) / next(slopes))


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def random_law(kind, rng):
    """Draw a law of that class with wide parameters, degenerate ends included."""

    def wide(low=1e-6, high=1e6):
        return log_uniform(rng, low, high)

    low = wide(1e-4, 1e3)
    high = low * (1 + wide(1e-12, 1e6))
    low *= rng.random() < 0.8 or kind is r2.TwoPoint
    if kind in (r2.LinearCombination, r2.Mixture):
        laws = [random_law(part, rng) for part in (r2.Gamma, r2.Uniform, r2.TruncatedNormal)]
        numbers = log_uniform(rng, 1e-6, 1, 3)
        return kind(numbers / numbers.sum(), laws)
    arguments = {
        r2.PointMass: (wide(),),
        r2.TwoPoint: (low, high, wide(1e-40, 1) if rng.random() < 0.5 else rng.random()),
        r2.Gamma: (wide(1e-6, 1e9), wide(1e-9, 1e6)),
        r2.Uniform: (low, high),
        r2.TruncatedNormal: (
            rng.choice([-1, 1]) * wide(1e-3, 1e4),
            wide(1e-5, 1e5),
            low,
            high if rng.random() < 0.7 else np.inf,
        ),
        r2.NoncentralChi2: (wide(1e-9, 1e6), wide()),
        r2.Rayleigh: (wide(),),
    }
    return kind(*arguments[kind])


TYPICAL_LAWS = [
    r2.PointMass(1.5),
    r2.TwoPoint(0.7, 6.0, 0.3),
    r2.Gamma(3.5, 0.4),
    r2.Uniform(0.5, 9.0),
    r2.TruncatedNormal(2.0, 1.0, 0.5, 4.0),
    r2.NoncentralChi2(7.0, 1.5),
    r2.Rayleigh(1.2),
    r2.LinearCombination([0.4, 0.9], [r2.Gamma(1.0, 2.0), r2.Uniform(0.6, 1.7)]),
    r2.Mixture([0.25, 0.75], [r2.Gamma(5.0, 0.3), r2.Uniform(1.0, 3.0)]),
]
LAW_CLASSES = [type(law) for law in TYPICAL_LAWS]


def name(value):
    """A test id for a class or an instance."""
    return (value if isinstance(value, type) else type(value)).__name__
