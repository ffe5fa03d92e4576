"""The solver interface, and the table of comparison rows."""

import itertools

import dp_accounting
import jax
import numpy as np
import pytest
from scipy import integrate

import r2dpjax as r2
from r2dpjax import plotting
from r2dpjax.cli.arguments import build_parser
from r2dpjax.search import rows
from r2dpjax.search.classic import ClassicSolver
from r2dpjax.search.optimize import solve
from r2dpjax.search.problem import make_problem
from r2dpjax.search.solver import Proposal, Solver
from tests import lattice

METRIC = r2.Usefulness(0.1)
TRUNCATED = ClassicSolver(r2.TruncatedLaplace)


class Stubborn(Solver):
    """Proposes Laplace noise of ε = 2, whatever it is asked."""

    def propose(self, problems, key):
        return problems.map(lambda problem: Proposal(r2.Laplace(2.0, problem.sensitivity)))


def test_a_proposal_is_checked_and_not_believed():
    s = solve(make_problem(METRIC, [[1.0], [3.0]], [1.0, 2.0]), Stubborn())
    assert s.status.tolist() == [[r2.Status.NOT_CALIBRATED] * 2, [r2.Status.CONVERGED] * 2]
    assert all(np.isnan(x).all() for x in jax.tree.leaves((s[0].mechanism, s[0].value)))
    np.testing.assert_allclose(s.value[1], -np.expm1([-0.2, -0.1]), rtol=1e-13)
    np.testing.assert_array_equal(s.epsilon[1], 2.0)


def test_a_solver_that_claims_no_derivatives_gives_nan(x64):
    def value(epsilon):
        return solve(make_problem(METRIC, epsilon, 1.0), Stubborn()).value.sum()

    assert np.isnan(jax.jit(jax.grad(value))(np.array([2.0, 3.0]))).all()


@pytest.mark.parametrize("kind", [r2.Gaussian, r2.TruncatedLaplace])
def test_a_solver_refuses_what_it_does_not_take(kind):
    with pytest.raises(ValueError, match="does not take"):
        solve(make_problem(METRIC, 1.0, 1.0), ClassicSolver(kind))


def test_one_row_reaches_comparisons_plots_and_the_command_line(monkeypatch):
    row = rows.Row("stubborn", "Stubborn noise", lambda *_: Stubborn(), rank=0)
    monkeypatch.setitem(rows.ROWS, row.name, row)
    found = r2.compare(r2.Usefulness(1.0), 2.0, family=None)
    assert list(found)[-2:] == ["best_any", "stubborn"]
    assert found.winner == "stubborn"  # at γ = Δ they all tie
    assert r2.plot(found).axes[0].lines[-1].get_color() not in str(plotting.STYLES)
    monkeypatch.setitem(plotting.STYLES, row.name, ("#123456", "-"))
    curve = r2.plot(found).axes[0].lines[-1]
    assert (curve.get_color(), curve.get_label()) == ("#123456", "Stubborn noise: 0.8647 (winner)")
    assert (
        build_parser().parse_args(["design", "--epsilon", "2", "--row", "stubborn"]).row
        == "stubborn"
    )


def test_truncated_laplace_noise_for_one_use():
    epsilon, delta = np.array([1.0, 0.1, 5.0]), np.array([0.2, 1e-6, 1e-12])
    s = solve(make_problem(r2.Lp(2), epsilon, 1.0, delta), TRUNCATED)
    assert (s.epsilon <= epsilon).all()
    assert (s.mechanism.delta <= delta).all()
    for rate, mass, value in zip(epsilon, delta, s.value, strict=True):
        x = np.linspace(0, np.log1p(np.expm1(rate) / (2 * mass)) / rate, 20_001)
        square, whole = (integrate.simpson(x**p * np.exp(-rate * x), x=x) for p in (2, 0))
        assert value**2 == pytest.approx(square / whole, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["best", "renyi"])
def test_many_uses_of_truncated_laplace_noise_share_delta(method):
    counts = np.array([2, 300])
    s = solve(make_problem(r2.Lp(2), 1.0, 1.0, 1e-6, None, counts, method), TRUNCATED, None, method)
    assert s.mechanism.epsilon[0] == pytest.approx(0.5, rel=1e-4)
    assert s.mechanism.epsilon[1] > 3 / 300  # adding up ε would allow 1/300
    for count, rate, mass in zip(counts, s.mechanism.epsilon, s.mechanism.delta, strict=True):
        assert count * mass <= 1e-6
        # Cells that tile the shift give a pair of outputs that is at least as private.
        reach = np.log1p(np.expm1(rate) / (2 * mass)) / rate
        edges = np.clip(np.arange(-np.ceil(reach), reach + 1, 1 / 16), -reach, reach)
        masses = np.diff(np.sign(edges) * -np.expm1(-rate * abs(edges)))
        logs = {i: np.log(p / masses.sum()) for i, p in enumerate(masses) if p > 0}
        pld = dp_accounting.pld.privacy_loss_distribution.from_two_probability_mass_functions(
            logs, {i + 16: p for i, p in logs.items()}, False, value_discretization_interval=1e-5
        )
        assert 0.8 < pld.self_compose(int(count)).get_epsilon_for_delta(1.001e-6) <= 1


@pytest.mark.slow
def test_the_rows_under_a_delta(tmp_path):
    found = r2.compare(r2.Lp(2), 1.0, delta=0.2, family=None, restarts=1, steps=10)
    real = itertools.takewhile(lambda name: name != "discrete_laplace", rows.ROWS)
    assert list(found) == [name for name in real if name != "ensemble"]
    assert (
        list(found)[-2:] == ["truncated_laplace", found.winner] == ["truncated_laplace", "best_any"]
    )
    # That variance is the one that Selvi et al. published.
    assert found["best_any"].bound ** 2 <= 0.51234 >= found["best_any"].value ** 2 / 1.001
    assert lattice.delta(*lattice.log_masses(found["best_any"].mechanism)[1:], 1.0) <= 0.2
    assert found["truncated_laplace"].value < found["laplace"].value
    r2.plot(found, tmp_path / "noise.png")
