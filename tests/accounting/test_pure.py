"""Pure ε: the reference table, mpmath, vectors and gradients."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads

import r2dpjax as r2
from tests import oracle
from tests.accounting.reference import stack, table_batches

SIZE = 40


@pytest.mark.parametrize(("law", "rows"), table_batches(), ids=oracle.name)
@pytest.mark.slow
def test_matches_the_table(law, rows):
    sensitivities = np.array(list(map(float, rows[0]["epsilon"])))[:, None]
    expected = np.array([list(row["epsilon"].values()) for row in rows]).T
    np.testing.assert_allclose(r2.epsilon(r2.R2DP(law, sensitivities)), expected, rtol=1e-9)


@pytest.mark.parametrize("kind", oracle.LAW_CLASSES, ids=oracle.name)
@pytest.mark.never_below
def test_wide_laws_are_close_to_mpmath_and_never_below(kind):
    rng = np.random.default_rng(0)
    laws = [oracle.random_law(kind, rng) for _ in range(SIZE)]
    shifts = oracle.log_uniform(rng, 1e-3, 1e2, SIZE)
    found = r2.epsilon(r2.R2DP(stack(laws), shifts))
    for value, law, shift in zip(found, laws, shifts, strict=True):
        true = oracle.epsilon(law, shift)
        assert true <= oracle.exact(value) <= true * (1 + 1e-9) + 1e-12, (law, shift)


def test_no_split_of_a_change_costs_more():
    law, rng = r2.TwoPoint(1.116, 48.585, 0.043), np.random.default_rng(1)
    for l0, linf, l1 in [(4, np.inf, 1.0), (4, 0.2, 1.0), (4, 0.6, 1.0), (np.inf, 0.5, 1.0)]:
        reported = r2.epsilon(r2.R2DP(law, r2.VectorSensitivity(l0, linf, l1)))
        splits = np.vstack([rng.dirichlet(np.ones(4), 200), np.full(4, 0.25)])
        costs = r2.epsilon(r2.R2DP(law, np.minimum(splits * l1, linf))).sum(1)
        assert costs.max() <= reported * (1 + 1e-14)
        if l0 == 4:
            assert costs[-1] == pytest.approx(reported, rel=1e-11)


def test_unbounded_l0_costs_the_initial_slope():
    mechanism = r2.R2DP(r2.TwoPoint(1.0, 3.0, 0.5), r2.VectorSensitivity(l1=2.0))
    assert r2.epsilon(mechanism) == pytest.approx(2 * 5 / 2, rel=1e-11)


@pytest.mark.parametrize("law", oracle.TYPICAL_LAWS, ids=oracle.name)
@pytest.mark.slow
def test_gradients(law, x64):
    check_grads(jax.jit(r2.epsilon), (r2.R2DP(law, 0.8),), order=2, modes=("fwd", "rev"))


def test_a_law_that_cannot_beat_laplace_never_does():
    rng = np.random.default_rng(2)
    low = oracle.log_uniform(rng, 0.01, 3, SIZE)
    mechanism = r2.R2DP(r2.TwoPoint(low, low * rng.uniform(2, 50, SIZE), rng.random(SIZE) ** 0.2))
    hopeful = r2.can_beat_laplace(mechanism)
    gamma = np.geomspace(1e-3, 10, 50)[:, None]
    wins = (2 * mechanism.cdf(gamma) - 1 > -np.expm1(-r2.epsilon(mechanism) * gamma)).any(0)
    assert wins.any()
    assert not hopeful.all()
    assert not (wins & ~hopeful).any()
