"""Numerical derivatives against SciPy's and against exact ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from weakid.core.moments.conditions import unbounded
from weakid.core.solvers.derivative import differentiate, forward_stencil

X = np.linspace(0.5, 2, 7)


def moments(params):
    return np.array([np.exp(params[0] * X), np.sin(params[0] + params[1] * X)])


def test_a_directional_derivative_is_scipys():
    point = np.array([0.3, -1.0])
    direction = np.array([1.0, 2.0])
    expected = optimize.approx_fprime(point, lambda x: moments(x).ravel()) @ direction
    found = differentiate(moments, point, moments(point), direction, unbounded(2))
    assert_allclose(found.ravel(), expected, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
@pytest.mark.parametrize("at", [0.0, 0.7])
def test_the_step_adapts_to_the_parameters_unit(unit, at):
    def function(params):
        return np.exp(params / unit * X)[None]

    point = np.array([at * unit])
    with np.errstate(invalid="ignore", over="ignore"):
        found = differentiate(function, point, function(point), np.ones(1), unbounded(1))
    assert_allclose(found, function(point) * X / unit, rtol=1e-7)


# An edge that is no bound is found only after the step has shrunk, which costs digits.
@pytest.mark.parametrize(("low", "rtol"), [(1.0, 1e-7), (-np.inf, 1e-4)])
def test_differences_are_one_sided_at_a_bound_or_the_edge_of_the_domain(low, rtol):
    def function(params):
        assert params[0] >= low
        return np.where(params < 1, np.nan, np.exp(params * X))[None]

    point = np.ones(1)
    found = differentiate(function, point, function(point), np.ones(1), np.array([[low], [9]]))
    assert_allclose(found, function(point) * X, rtol=rtol)


def test_a_forward_step_turns_back_at_an_upper_bound():
    bounds = np.array([[0.0, 0.0], [9.0, 2.0]])
    stencil, steps = forward_stencil(np.array([[1.0, 2.0]]), np.full(2, 0.5), np.eye(2), bounds)
    assert_allclose(stencil, [[[1, 2], [1.5, 2], [1, 1.5]]])
    assert_allclose(steps, [[0.5, -0.5]])
