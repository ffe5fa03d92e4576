import math

import numpy as np
import pytest
from scipy import optimize, stats

import r2dpjax as r2
from r2dpjax import apps

# Each metric, with its value under Laplace noise of rate u.
BOUNDS = [
    (apps.LinearSVMBound(0.1, 0.05), lambda u: 100 * math.log(20) + 10 * (1 + math.log(20)) / u),
    (apps.NaiveBayesBound(50), lambda u: 1 / (50 * u)),
    (apps.RobustRegressionBound(1.5), lambda u: 1.5 ** (-u * math.log(1.5))),
    (apps.BayesianInferenceBound(4, 3, 20), lambda u: 12 * math.log(4) * (1 - np.exp(-u / 10))),
]
every_bound = pytest.mark.parametrize(
    ("metric", "at_rate"), BOUNDS, ids=[type(metric).__name__ for metric, _ in BOUNDS]
)


@every_bound
def test_it_is_the_laplace_bound_averaged_over_the_law(metric, at_rate):
    assert metric(r2.Laplace(0.7)) == pytest.approx(at_rate(0.7))
    assert metric(r2.R2DP(r2.Gamma(3.0, 0.5))) == pytest.approx(
        stats.gamma(3, 0, 0.5).expect(at_rate)
    )


@every_bound
@pytest.mark.slow
def test_optimize_matches_a_linear_program_over_all_laws(metric, at_rate):
    solution, sign = r2.optimize(metric, 5.0), -1 if metric.maximize else 1
    u = np.geomspace(0.1, 200, 2000)
    best = optimize.linprog(sign * at_rate(u), [u * (1 - np.exp(5 - u))], [0], [u * 0 + 1], [1])
    assert solution.success
    assert solution.epsilon <= 5
    assert solution.value == pytest.approx(sign * best.fun, rel=1e-5)
    assert sign * solution.value < sign * at_rate(5.0)


@pytest.mark.parametrize(
    "build", [lambda: apps.LinearSVMBound(0.1, 1.0), lambda: apps.RobustRegressionBound(1)]
)
def test_bad_parameters_are_refused(build):
    with pytest.raises(ValueError, match="must be in"):
        build()
