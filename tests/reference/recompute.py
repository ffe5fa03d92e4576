"""Recompute the tables in this folder with mpmath and SciPy, and compare. See README.md.

Nothing here imports the library.
"""

import argparse
import functools
import json
import sys
from pathlib import Path

import numpy as np
from mpmath import mp, mpf
from scipy import integrate, optimize, special

mp.dps = 50


def normal_mass(a, b):
    a, b = (-b, -a) if a + b < 0 else (a, b)
    return (mp.erfc(a / mp.sqrt(2)) - mp.erfc(b / mp.sqrt(2))) / 2


def mgf(law, t):
    kind = law["law"]
    if kind == "LinearCombination":
        return mp.fprod(mgf(x, w * t) for w, x in zip(law["weights"], law["laws"], strict=True))
    if kind == "Mixture":
        return mp.fdot(law["probs"], [mgf(x, t) for x in law["laws"]])
    f = {name: mpf(value) for name, value in law.items() if name != "law"}
    if kind == "PointMass":
        return mp.exp(f["value"] * t)
    if kind == "TwoPoint":
        return f["p_low"] * mp.exp(f["low"] * t) + (1 - f["p_low"]) * mp.exp(f["high"] * t)
    if kind == "Gamma":
        return (1 - f["scale"] * t) ** -f["shape"]
    if kind == "NoncentralChi2":
        return mp.exp(f["noncentrality"] * t / (1 - 2 * t)) * (1 - 2 * t) ** (-f["df"] / 2)
    if kind == "Uniform":
        z = (f["high"] - f["low"]) * t
        return mp.exp(f["low"] * t) * (mp.expm1(z) / z if z else 1)
    z = f["scale"] * t
    with mp.extradps(int(4 * mp.log10(1 + abs(z)))):  # both formulas cancel far out
        if kind == "Rayleigh":
            return 1 + z * mp.exp(z * z / 2) * mp.sqrt(2 * mp.pi) * normal_mass(-z, mp.inf)
        a, b = ((f[end] - f["loc"]) / f["scale"] for end in ("low", "high"))
        return mp.exp(f["loc"] * t + z * z / 2) * normal_mass(a - z, b - z) / normal_mass(a, b)


def quad(function, edges):
    return integrate.quad(
        function, edges[0], edges[-1], points=edges[1:-1], epsabs=0, epsrel=1e-10, limit=200
    )[0]


def law_row(row):
    law, step = row["law"], mpf(10) ** -15

    def tail(x):
        return mgf(law, -mpf(x))

    @functools.cache
    def density(x):
        return (tail(x - step) - tail(x + step)) / (4 * step)

    def cdf(x):
        return tail(-x) / 2 if x < 0 else 1 - tail(x) / 2

    def lp(p):
        far = mpf(10) ** 12
        if mp.log(tail(far) / tail(2 * far), 2) < p + 1e-3:  # M(-x) falls no faster than x^-p
            return mp.inf
        moment = quad(lambda y: float(p * mp.exp(p * y) * tail(mp.exp(y))), np.arange(-40, 41, 8))
        return moment ** (1 / p)

    def rdp(order):
        def term(p, q):  # less a part whose integral is 0, which makes it small in the tails
            ratio = p / q
            if order == 1:
                return p * mp.log(ratio) - p + q
            return q * (ratio**order - 1 - order * (ratio - 1))

        def both(x, y):
            return float(term(density(x), density(y)) + term(density(y), density(x)))

        total = quad(lambda y: np.exp(y) * both(mp.exp(y), 1 + mp.exp(y)), np.arange(-40, 17, 8))
        total += quad(
            lambda y: np.exp(y) * both(mp.exp(y), 1 - mp.exp(y)), [-40, -16, -8, -np.log(2)]
        )
        return total if order == 1 else mp.log1p(total) / (order - 1)

    def delta(epsilon):
        def excess(x):
            return float(mp.log(density(abs(mpf(x))) / density(1 - mpf(x))) - epsilon)

        if excess(0) <= 0:
            return 0
        right = optimize.brentq(excess, 0, 0.5, xtol=1e-15)
        ends = [(right, 1)]
        if excess(-1e6) < 0:
            ends.append((optimize.brentq(excess, -1e6, 0, xtol=1e-15), -1))
        return sum(sign * (cdf(mpf(x)) - mp.exp(epsilon) * cdf(mpf(x) - 1)) for x, sign in ends)

    columns = {
        "log_mgf": lambda t: mp.log(mgf(law, mpf(t))),
        "epsilon": lambda shift: mp.log(density(mpf(0)) / density(mpf(shift))),
        "usefulness": lambda gamma: 1 - tail(gamma),
        "lp": lp,
        "rdp": rdp,
        "delta": delta,
    }
    yield "mean", row["mean"], 2 * density(mpf(0))
    for name, function in columns.items():
        for argument, stored in row[name].items():
            yield name, stored, function(float(argument))


def optimum_row(row):
    epsilon, gamma, p = mpf(row["epsilon"]), row.get("gamma"), row.get("p")

    def loss(u):
        return mp.exp(-gamma * u) if gamma else mp.gamma(p + 1) / u**p

    def value(loss):
        return 1 - loss if gamma else loss ** (mpf(1) / p)

    def cost(u):
        return -u * mp.expm1(epsilon - u)

    def weight(low, high):
        return cost(high) / (cost(high) - cost(low))

    def mixed(low, high):
        return loss(high) + weight(low, high) * (loss(low) - loss(high))

    def tangency(low, high):
        chord = (loss(low) - loss(high)) / (cost(high) - cost(low))
        return [mp.diff(loss, u) / (chord * mp.diff(cost, u)) + 1 for u in (low, high)]

    def rates(x):
        return epsilon / (1 + mp.exp(x[0])), epsilon + mp.exp(x[1])

    def log_loss(x):
        return float(mp.log(mixed(*rates(x)) / loss(epsilon)))

    grid = [(a, b) for a in np.arange(-5, 4, 0.5) for b in np.arange(-4, 12, 0.5)]
    bounds, options = [(-8, 8), (-8, 15)], {"xatol": 1e-7, "fatol": 1e-14}
    found = optimize.minimize(
        log_loss, min(grid, key=log_loss), method="Nelder-Mead", bounds=bounds, options=options
    )
    best, law = loss(epsilon), {"value": epsilon}
    if found.fun < 0:
        low, high = mp.findroot(tangency, rates(found.x))
        best, law = mixed(low, high), {"low": low, "high": high, "p_low": weight(low, high)}

    def staircase(step):
        """Sum over the stairs. The density is 1 up to ``step``, and falls by e^-ε there."""
        k = np.arange(2000)
        ends = np.stack([k, k + step, k + 1])
        heights = np.exp(-float(epsilon) * np.stack([k, k + 1]))
        integrals = np.maximum(ends, gamma) if gamma else ends ** (p + 1) / (p + 1)
        return (heights * np.diff(integrals, axis=0)).sum() / (
            heights * np.diff(ends, axis=0)
        ).sum()

    # The loss has a kink where a stair ends at γ, so that step is tried too.
    tuned = optimize.minimize_scalar(
        lambda y: staircase(np.exp(y)), bounds=(-20, 0), options={"xatol": 1e-9}
    )
    least = min(tuned.fun, staircase(gamma % 1 if gamma else 1.0))
    yield "laplace", row["laplace"], value(loss(epsilon))
    yield "best_r2dp", row["best_r2dp"], value(best)
    yield "best_staircase", row["best_staircase"], value(mpf(least))
    for name, number in law.items():
        yield "law", row["law"].get(name, np.nan), number


NODES, WEIGHTS = special.roots_sh_legendre(64)


def ensemble_mgf(x, t):
    """Return M and M′ of a sum of three or five laws, whose positive parameters are e^x."""

    def on_nodes(rates, log_masses):
        masses = WEIGHTS * np.exp(log_masses - np.max(log_masses))
        terms = masses * np.exp(t[:, None] * rates) / masses.sum()
        return np.log(terms.sum(1)), terms @ rates / terms.sum(1)

    shift, shape, scale, uniform, width, curvature, *rest = np.exp(np.delete(x, 6))
    parts = [
        (shift * t, shift),  # the lower ends of the uniform and the truncated normal law
        (-shape * np.log1p(-scale * t), shape * scale / (1 - scale * t)),
        on_nodes(uniform * NODES, 0.0),
        on_nodes(width * NODES, x[6] * NODES - curvature * NODES**2 / 2),
    ]
    if rest:
        weight, df, centre, rayleigh = rest
        d = 1 - 2 * weight * t
        parts.append((centre * weight * t / d - df / 2 * np.log(d), weight * (centre / d + df) / d))
        parts.append(on_nodes(rayleigh * 9 * NODES, np.log(NODES) - (9 * NODES) ** 2 / 2))
    log_mgf, log_slope = map(sum, zip(*parts, strict=True))
    return log_mgf, log_mgf + np.log(log_slope)


def ensemble_row(row, starts):
    t, rng = np.array([0.0, -1.0, -row["gamma"]]), np.random.default_rng(0)

    def unspent(x):
        log_slopes = ensemble_mgf(x, t)[1]
        return row["epsilon"] - log_slopes[0] + log_slopes[1]

    best = -np.expm1(-row["epsilon"] * row["gamma"])
    for name, size in [("three_laws", 7), ("five_laws", 11)]:
        bounds = [(-60, 60) if i == 6 else (-25, 5.5) for i in range(size)]
        for _ in range(starts):
            found = optimize.minimize(
                lambda x: ensemble_mgf(x, t)[0][2],
                rng.uniform(-3, 3, size),
                method="SLSQP",
                bounds=bounds,
                constraints={"type": "ineq", "fun": unspent},
                options={"maxiter": 150, "ftol": 1e-9},
            )
            if unspent(found.x) > -1e-8:
                best = max(best, -np.expm1(found.fun))
        # A floor is confirmed by a law that reaches it, and a better law is no disagreement.
        yield name, row[name], min(best, row[name])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["laws", "optima", "ensembles"])
    parser.add_argument("--starts", type=int, default=8, help="for each search of an ensemble")
    args = parser.parse_args()
    recompute, tolerance = {
        "laws": (law_row, 1e-7),
        "optima": (optimum_row, 1e-7),
        "ensembles": (functools.partial(ensemble_row, starts=args.starts), 1e-4),
    }[args.table]
    text = Path(__file__).with_name(f"{args.table}.json").read_text()
    worst = {}
    for index, row in enumerate(json.loads(text.replace('"inf"', "Infinity"))):
        for name, stored, number in recompute(row):
            found = float(number)
            error = 0.0 if found == stored else abs(found - stored) / max(abs(found), abs(stored))
            worst[name] = np.maximum(worst.get(name, 0.0), error)
            if not error <= tolerance:
                print(f"row {index}, {name}: stored {stored!r}, recomputed {found!r}", flush=True)
    for name, error in worst.items():
        print(f"{name}: largest relative difference {error:.1e}")
    return not all(error <= tolerance for error in worst.values())


if __name__ == "__main__":
    sys.exit(main())
