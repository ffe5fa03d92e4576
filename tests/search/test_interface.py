"""Shapes, transformations, refusals and compilation."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import r2dpjax as r2

METRIC = r2.Usefulness(0.1)


def test_arrays_broadcast():
    s = r2.optimize(r2.Usefulness([0.1, 0.2, 0.4]), [[5.0], [8.0]], sensitivity=[1.0, 2.0, 4.0])
    assert {leaf.shape for leaf in jax.tree.leaves(s)} == {(2, 3)}
    np.testing.assert_allclose(s.value, np.repeat([[0.6601], [0.9544]], 3, axis=1), atol=1e-4)
    assert s[1, 2].status is r2.Status.OPTIMAL
    assert r2.optimize(METRIC, np.zeros((0, 2))).value.shape == (0, 2)
    assert r2.least_epsilon(METRIC, np.zeros((0, 2))).value.shape == (0, 2)
    with pytest.raises(ValueError, match="sweep"):
        r2.optimize(r2.Usefulness([0.1, 0.2]), [1.0, 2.0, 3.0])


@pytest.mark.parametrize("family", [None, r2.Gamma])
@pytest.mark.slow
def test_under_vmap_a_bad_problem_fails_alone(family, x64):
    epsilon, gamma = jnp.array([5.0, -1.0, jnp.nan, 200.0, 5.0]), jnp.array([0.1] * 4 + [0.0])
    s = jax.jit(jax.vmap(lambda e, g: r2.optimize(r2.Usefulness(g), e, family=family)))(
        epsilon, gamma
    )
    assert s.success.tolist() == [True, False, False, False, False]
    assert (s.status[1:] == r2.Status.INVALID_ARGUMENT).all()
    assert all(np.isnan(x[1:]).all() for x in jax.tree.leaves((s.mechanism, s.value, s.epsilon)))
    assert s.value[0] == pytest.approx(r2.optimize(METRIC, 5.0, family=family).value, rel=1e-7)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        *(({"epsilon": bad}, "epsilon") for bad in (0, -1, np.nan, np.inf, 1e-7, 101, "5", None)),
        *(({"sensitivity": bad}, "sensitivity") for bad in (0, -1, np.nan, np.inf, 1e-13, 1e13)),
        ({"delta": 1.0}, "delta"),
        ({"delta": np.nan}, "delta"),
        ({"order": 0.5}, "order"),
        ({"order": 2, "delta": 1e-6}, "not both"),
        ({"compositions": 0}, "compositions"),
        ({"compositions": 1.5}, "compositions"),
        ({"family": r2.Gamma(1.0, 1.0)}, "family"),
        ({"family": r2.Mixture}, "family"),
        ({"family": ()}, "family"),
        ({"family": r2.Gamma, "restarts": 0}, "restarts"),
        ({"family": r2.Gamma, "steps": 2.5}, "steps"),
        ({"optimizer": "adam"}, "optimizer"),
        ({"optimizer": optax.MultiSteps}, "optimizer"),
        ({"noise": r2.R2DPGaussian}, "delta"),
        ({"key": 0}, "key"),
        ({"metric": r2.Usefulness}, "metric"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        r2.optimize(**{"metric": METRIC, "epsilon": 1.0, **arguments})


@pytest.mark.parametrize(
    "call",
    [
        lambda **settings: r2.optimize(METRIC, 5.0, **settings),
        lambda **settings: r2.least_epsilon(METRIC, 0.5, **settings),
        lambda **settings: r2.most_compositions(METRIC, [0.3, 1.5], 30.0, **settings),
        lambda **settings: r2.compare(METRIC, 5.0, family=None, **settings)["best_r2dp"],
        lambda **settings: r2.sweep(r2.Usefulness, [5.0], gamma=0.1, **settings),
    ],
    ids=["optimize", "least_epsilon", "most_compositions", "compare", "sweep"],
)
@pytest.mark.slow
def test_the_direct_solver_warns_of_settings_that_it_cannot_use(call):
    with pytest.warns(UserWarning, match="^restarts and steps and optimizer will") as caught:
        found = call(restarts=1, steps=1, optimizer=optax.adam(0.1))
    assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_array_equal(found.value, call().value)


def test_a_comparison_warns_only_if_no_row_uses_the_settings(monkeypatch):
    def stop(*_):
        raise InterruptedError

    monkeypatch.setattr(sys.modules[r2.compare.__module__], "_solve_rows", stop)
    with pytest.warns(UserWarning, match="^steps will"), pytest.raises(InterruptedError):
        r2.compare(METRIC, 1.0, noise="integer", steps=5)
    for searched in ({}, {"family": None, "order": 2}):
        with pytest.raises(InterruptedError):  # and not the warning, which is an error in tests
            r2.compare(METRIC, 1.0, steps=5, **searched)


STRICT = {
    "jax_numpy_dtype_promotion": "strict",
    "jax_numpy_rank_promotion": "raise",
    "jax_debug_nans": True,
    "jax_debug_infs": True,
}


@pytest.mark.parametrize(
    "call",
    [
        lambda: r2.optimize(METRIC, np.linspace(1, 9, 5000)),  # in several threads
        pytest.param(lambda: r2.optimize(METRIC, [1, 6], family=r2.Gamma), marks=pytest.mark.slow),
        lambda: r2.sweep(r2.Usefulness, [5.0, -1.0], [1, 2], gamma=[0.1, 0.4])[...],
        lambda: r2.compare(METRIC, 5.0, family=None).solutions,
        lambda: r2.least_epsilon(METRIC, [0.9, 1.5]),
        lambda: r2.most_compositions(METRIC, [0.3, 1.5], 30.0),
    ],
    ids=["direct", "family", "sweep", "compare", "least_epsilon", "most_compositions"],
)
@pytest.mark.slow
def test_a_users_strict_jax_settings_change_nothing(call):
    before = {name: jax.config.values[name] for name in STRICT}
    try:
        for name, value in STRICT.items():
            jax.config.update(name, value)  # globally, which is what a new thread starts from
        found = call()
        assert {name: jax.config.values[name] for name in STRICT} == STRICT
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
    jax.tree.map(np.testing.assert_array_equal, found, call())


def test_new_values_and_sizes_compile_nothing(caplog):
    def run(count):
        r2.optimize(r2.Usefulness(np.linspace(0.1, 1, count)), 3.0 + 1 / count)
        r2.sweep(r2.Usefulness, epsilon=np.linspace(1, 9, count), gamma=[0.1, 1 / count])

    run(3)
    with jax.log_compiles():
        run(5000)
    assert not [record for record in caplog.records if "ompil" in record.getMessage()]


@pytest.mark.parametrize("family", [None, (r2.Gamma, r2.Uniform, r2.TruncatedNormal)])
@pytest.mark.slow
def test_solvers_lower_for_cuda_with_no_host_callback(family, x64):
    solve = jax.jit(lambda e, g: r2.optimize(r2.Usefulness(g), e, family=family).value)
    row = jax.ShapeDtypeStruct((64,), float)
    exported = jax.export.export(solve, platforms=["cuda"])(row, row)
    assert exported.platforms == ("cuda",)
    assert not re.search(r"custom_call @\S*callback|host_transfer", exported.mlir_module())


@pytest.mark.slow
def test_compare_names_the_winner():
    found = r2.compare(r2.Usefulness([0.1, 1.0]), 5.0, family=r2.Gamma)
    assert found.winner.tolist() == ["staircase_tuned", "laplace"]  # at γ = Δ they all tie
    for row in found.values():
        assert (r2.epsilon(row.mechanism) <= 5).all()
        np.testing.assert_allclose(found.metric(row.mechanism), row.value, rtol=1e-13)
    steps = [found[f"staircase_l{p}"].mechanism.step[0] for p in (1, 2)]
    assert steps[0] == pytest.approx(1 / (1 + np.exp(2.5)), rel=1e-6)
    around = r2.Lp(2)(r2.Staircase(5.0, step=steps[1] * np.array([0.999, 1, 1.001])))
    assert around.argmin() == 1
    assert r2.compare(METRIC, 5.0, r2.VectorSensitivity(l1=1.0), family=None).winner == "laplace"
