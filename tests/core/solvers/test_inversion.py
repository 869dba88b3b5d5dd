"""The search for accepted intervals, on functions whose answer is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from weakid.core.solvers.inversion import accepted_intervals, find_roots


def search(margin, guide=np.zeros_like):
    return accepted_intervals(lambda x: (margin(x), guide(x)[None]), np.linspace(-1, 1, 21), 1e-14)


@pytest.mark.parametrize("width", [1e-2, 1e-6])
def test_a_peak_between_grid_points_is_found(width):
    found = search(lambda x: width**2 - (x - 0.333) ** 2)
    assert_allclose(found, [(0.333 - width, 0.333 + width)], atol=1e-12)


def test_a_trough_between_grid_points_splits_the_set():
    found = search(lambda x: (x - 0.333) ** 2 - 1e-10)
    assert_allclose(found, [(-1, 0.333 - 1e-5), (0.333 + 1e-5, 1)], atol=1e-12)


def test_a_spike_is_found_through_its_guide():
    def signed(x):
        return 1e9 * (x - 0.123)

    found = search(
        lambda x: np.where(np.abs(signed(x)) < 1, 1.0, -1.0), lambda x: np.arcsinh(signed(x))
    )
    assert_allclose(found, [(0.123 - 1e-9, 0.123 + 1e-9)], atol=1e-13)


def test_nothing_and_everything():
    assert search(lambda x: -1 - x**2) == []
    assert search(lambda x: 1 + x**2) == [(-1, 1)]


@pytest.mark.parametrize(
    "function", [np.cos, lambda x: np.cos(x) ** 3, lambda x: np.cbrt(np.cos(x))]
)
def test_roots_are_brents_and_on_the_accepted_side(function):
    brackets = np.array([[0.0, 4.0, 7.8], [3.0, 6.0, 9.0]])
    found = find_roots(function, brackets, function(brackets), 1e-12)
    expected = [optimize.brentq(function, a, b, xtol=1e-13, maxiter=500) for a, b in brackets.T]
    assert_allclose(found, expected, rtol=0, atol=2e-12)
    assert (function(found) >= 0).all()
