"""Each minimizer against SciPy's, on small problems."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from weakid.core.linalg import rotation_to, unit_length
from weakid.core.moments.conditions import unbounded
from weakid.core.solvers.minimax import least_maximum
from weakid.core.solvers.optimize import minimize
from weakid.core.solvers.pattern_search import pattern_search
from weakid.core.solvers.sqp import Evaluation, Objective, batched_sqp

OPEN = unbounded(2)
BOX = np.array([[-2.0, -2.0], [0.5, 2.0]])
STARTS = np.array([[-1.2, 1.0], [0.0, 0.0], [0.4, -1.0]])


def rosenbrock(x):
    """Rosenbrock's residuals, and a third that leaves a minimum above zero."""
    return np.stack([10 * (x[..., 1] - x[..., 0] ** 2), 1 - x[..., 0], x[..., 0] * x[..., 1]], -1)


def bowl(x):
    return np.stack([x[..., 0] + 1, 2 * (x[..., 1] - 1), 0 * x[..., 0]], -1)


def squares(residuals):
    return lambda x: (residuals(x) ** 2).sum(axis=-1)


def least_squares(bounds):
    return optimize.least_squares(rosenbrock, [0, 0], "3-point", bounds, xtol=1e-14, ftol=1e-14)


def slsqp(function, start, *inequalities):
    constraints = [{"type": "ineq", "fun": own} for own in inequalities]
    return optimize.minimize(function, start, method="SLSQP", constraints=constraints, tol=1e-12)


def criterion(x):
    jacobian = np.array([[-20 * x[0], 10], [-1, 0], [x[1], x[0]]])
    return squares(rosenbrock)(x), lambda: (2 * rosenbrock(x) @ jacobian, 2 * jacobian.T @ jacobian)


@pytest.mark.parametrize("bounds", [OPEN, BOX])
@pytest.mark.parametrize("start", STARTS)
def test_newton_finds_the_least_squares_solution(start, bounds):
    found = minimize(criterion, start, bounds, 200)
    assert found.converged
    assert_allclose(found.params, least_squares(bounds).x, atol=1e-6)


def test_newton_reports_too_few_steps_and_an_undefined_start():
    assert not minimize(criterion, STARTS[0], OPEN, 1).converged
    assert not minimize(lambda x: (np.inf, None), STARTS[0], OPEN, 9).converged


def sqp(functions, bounds=OPEN, constraint=lambda x: -np.ones(len(x)), free=(0, 1), **options):
    def evaluate(points, scales):
        residuals = np.stack([function(points) for function in functions], axis=1)
        return Evaluation(residuals, constraint(points), points)

    objective = Objective(evaluate, np.zeros(len(functions)), 1e-7, 1e-11)
    axes = np.tile(np.eye(2)[list(free)], (3, 1, 1))
    groups = options.pop("groups", np.arange(3))
    return batched_sqp(objective, STARTS, np.ones((3, 2)), axes, groups, bounds, **options)


@pytest.mark.parametrize("bounds", [OPEN, BOX])
def test_sqp_finds_the_least_squares_solution_from_each_start(bounds):
    found = sqp([rosenbrock], bounds)
    expected = least_squares(bounds)
    assert found.settled.all()
    assert_allclose(found.values, 2 * expected.cost, rtol=1e-8)
    assert_allclose(found.points, [expected.x] * 3, atol=1e-4)


def test_sqp_stops_just_inside_a_curved_constraint():
    def disc(x):
        return (x**2).sum(axis=-1) - 0.25

    found = sqp([rosenbrock], constraint=disc)
    # The solver keeps a margin of 1e-4 from the boundary.
    expected = slsqp(squares(rosenbrock), [0, 0], lambda x: -disc(x) - 1e-4)
    assert (found.constraint <= 0).all()
    assert_allclose(found.values, expected.fun, rtol=1e-6)


def test_sqp_minimizes_the_larger_of_two_functions():
    expected = slsqp(
        lambda x: x[2],
        [0, 0, 9],
        lambda x: x[2] - squares(rosenbrock)(x[:2]),
        lambda x: x[2] - squares(bowl)(x[:2]),
    )
    assert_allclose(sqp([rosenbrock, bowl]).values.min(), expected.fun, rtol=1e-6)


def test_sqp_moves_only_along_the_given_axes():
    found = sqp([rosenbrock], free=[1])
    expected = [
        optimize.minimize_scalar(lambda y, x=x: squares(rosenbrock)(np.array([x, y]))).fun
        for x in STARTS[:, 0]
    ]
    assert_array_equal(found.points[:, 0], STARTS[:, 0])
    assert_allclose(found.values, expected, rtol=1e-8)


def test_sqp_follows_the_best_of_a_group_to_the_end():
    together = np.zeros(3, int)
    found = sqp([rosenbrock], groups=together).best(together)
    assert_allclose(found.values, [2 * least_squares(OPEN).cost], rtol=1e-8)


def test_sqp_reports_too_few_steps_and_an_undefined_start():
    assert not sqp([rosenbrock], maxiter=1).settled[0]
    found = sqp([lambda x: np.where(x[:, :1] < -1, np.nan, rosenbrock(x))])
    assert_array_equal(np.isinf(found.values), [True, False, False])


@pytest.mark.parametrize("size", [2, 3, 4])
def test_minimax_on_the_sphere(size):
    rng = np.random.default_rng(size)
    roots = rng.standard_normal((2, size, size + 1))
    forms = roots @ roots.transpose(0, 2, 1)
    starts = unit_length(rng.standard_normal((6, size)))

    def both(x):
        return np.einsum("...a,fab,...b->f...", x, forms, x) / (x**2).sum(axis=-1)

    def objective(at, directions):
        metric = np.tile(np.eye(size - 1), (len(at), 1, 1))
        return both(directions), rotation_to(directions[:, 0])[:, 1:], metric

    expected = min(
        both(slsqp(lambda x: x[0], [99, *start], lambda x: x[0] - both(x[1:])).x[1:]).max()
        for start in starts
    )
    found = least_maximum(objective, starts, np.zeros(6, int))
    assert_allclose(both(found).max(), expected, rtol=1e-6)


@pytest.mark.parametrize("bounds", [OPEN, np.array([[-0.5, -9], [9, 9]])])
def test_pattern_search_minimizes_a_staircase(bounds):
    def values_at(points, _):
        residuals = np.round(20 * bowl(points)) / 4
        return (residuals**2).sum(axis=-1), residuals

    frames = np.tile(np.diag([1 / 5, 1 / 10]), (3, 1, 1))
    points, values = pattern_search(values_at, np.clip(STARTS, *bounds), frames, bounds)
    expected = optimize.least_squares(lambda x: 5 * bowl(x), [0, 0], bounds=bounds)
    assert_allclose(points, [expected.x] * 3, atol=0.05)
    assert_allclose(values, 2 * expected.cost, atol=0.1)
