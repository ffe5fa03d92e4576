"""The picture of a run."""

import numpy as np
import pytest
from scipy.stats import norm

import r2dpjax as r2


def test_a_gaussian_run_is_drawn_as_its_closed_forms(tmp_path):
    figure = r2.plot([r2.Gaussian(5.0), r2.Gaussian(10.0)], tmp_path / "run.svg", compositions=20)
    (alpha, beta), (epsilon, delta) = (panel.lines[0].get_data() for panel in figure.axes)
    np.testing.assert_allclose(beta, norm.cdf(norm.isf(alpha) - 1), atol=1e-4)
    exact = norm.cdf(0.5 - epsilon) - np.exp(epsilon) * norm.cdf(-0.5 - epsilon)
    np.testing.assert_allclose(delta[:-1], exact[:-1], rtol=1e-2)
    assert (epsilon[0], delta[-1] < 1e-12 <= delta[-2]) == (0, True)
    assert figure.axes[0].get_title().endswith("advantage ≤ 0.383")
    assert figure.get_suptitle() == "Gaussian after 40 uses"
    assert "<svg" in (tmp_path / "run.svg").read_text()


def test_the_line_of_pure_dp_leaves_the_panel_at_its_epsilon():
    epsilon, delta = r2.plot(r2.Laplace(1.0)).axes[1].lines[0].get_data()
    assert epsilon[-1] == pytest.approx(1.0, rel=1e-2)
    assert 0 < delta[-1] < 1e-12


@pytest.mark.parametrize(
    ("result", "compositions", "error", "cause"),
    [
        (r2.Gaussian([1.0, 2.0]), None, ValueError, "one run"),
        (r2.Gaussian(1.0), [1, 2], ValueError, "one run"),
        (r2.Gaussian(1.0), -1, ValueError, "compositions"),
        ([1.0], None, TypeError, "mechanism"),
        (1.0, None, TypeError, "takes a mechanism"),
        (1.0, 2, TypeError, "only with a mechanism"),
    ],
)
def test_what_is_not_one_run_is_refused(result, compositions, error, cause, tmp_path):
    with pytest.raises(error, match=cause):
        r2.plot(result, tmp_path / "run.png", compositions=compositions)
    assert not list(tmp_path.iterdir())
