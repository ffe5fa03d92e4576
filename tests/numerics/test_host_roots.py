"""The root finder on the host always ends on the side where the condition holds."""

import math

import numpy as np
import pytest

from r2dpjax.numerics.host_roots import last_feasible, last_feasible_near


def test_either_direction_and_either_end():
    squares = np.array([2.0, 50.0, 1e3, -1.0])
    found = last_feasible(lambda x, c: x * x - c, 0.0, 10.0, 1e-12, args=(squares,))
    np.testing.assert_allclose(found, [2**0.5, 50**0.5, 10, np.nan], atol=2e-12, rtol=0)
    assert (found[:3] ** 2 <= squares[:3]).all()
    assert 0 <= last_feasible(lambda x: 3 - x, 10.0, 0.0, 1e-9) - 3 <= 1e-9


@pytest.mark.parametrize("beyond", [1.0, math.inf, math.nan])
def test_a_flat_stretch_is_crossed_up_to_a_jump(beyond):
    assert -1e-9 <= last_feasible(lambda x: 0.0 if x <= 7.3 else beyond, 0, 10, 1e-9) - 7.3 <= 0


@pytest.mark.parametrize("guess", [0, 1, 12_344, 12_345, 12_346, 10**9])
def test_the_last_whole_number_from_any_guess(guess):
    assert int(last_feasible_near(lambda x: int(x) - 12_345, guess, 0, 1e9, 0.99)) == 12_345


def test_near_a_guess_few_points_are_tried_and_none_far_off():
    tried = []

    def excess(x):
        tried.append(x)
        return 1.3 * x + 0.1 * x * x - 0.2

    found = last_feasible_near(excess, 0.0, -40, 40, 1e-5, close_enough=1e-5)
    assert len(tried) <= 5
    assert max(map(abs, tried)) < 0.25
    assert found in tried
    assert -1e-5 < excess(found) <= 0


def test_near_a_guess_the_ends_still_hold():
    assert last_feasible_near(lambda x: -1.0, 0.0, -40, 40, 1e-5) == 40
    assert math.isnan(last_feasible_near(lambda x: math.nan, 0.0, -40, 40, 1e-5))
