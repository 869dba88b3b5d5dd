"""GEL's inner maximization against SciPy's optimizers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from weakid.core.statistics.gel_dual import RHOS, solve_dual

CRITERIA = {
    "el": lambda v: np.log(np.maximum(1 - v, 1e-300)),
    "et": lambda v: 1 - np.exp(v),
    "cue": lambda v: -v - v**2 / 2,
}


def skewed_moments(count, k, nobs, shift):
    return np.random.default_rng(0).exponential(size=(count, k, nobs)) - 1 + shift


@pytest.mark.parametrize("rho", RHOS)
def test_each_maximum_of_a_batch_is_scipys(rho):
    batch = skewed_moments(3, 2, 60, shift=np.array([0, 0.2, 0.5])[:, None, None])
    dual = solve_dual(rho, batch)
    assert dual.solved.all()
    for at, moments in enumerate(batch):
        best = optimize.minimize(
            lambda multiplier, g=moments: -2 * CRITERIA[rho](multiplier @ g).sum(),
            np.zeros(2),
            method="Nelder-Mead",
            options={"xatol": 1e-9, "fatol": 1e-12},
        )
        assert_allclose(dual.value[at], -best.fun, rtol=1e-9)
        assert_allclose(dual.multiplier[at] @ dual.root[at], best.x, atol=1e-6)


@pytest.mark.parametrize("rho", ["el", "et"])
def test_there_is_a_solution_exactly_if_zero_is_in_the_convex_hull(rho):
    batch = skewed_moments(30, 3, 8, shift=0.2)
    target = np.array([0, 0, 0, 1])
    is_inside = [
        optimize.linprog(np.zeros(8), A_eq=np.vstack([moments, np.ones(8)]), b_eq=target).success
        for moments in batch
    ]
    assert 0 < sum(is_inside) < len(batch)
    assert solve_dual(rho, batch).solved.tolist() == is_inside


@pytest.mark.parametrize("rho", RHOS)
def test_units_and_a_redundant_moment_change_nothing(rho):
    (moments,) = skewed_moments(1, 2, 60, shift=0.2)
    dual = solve_dual(rho, np.array([1e8 * moments[0], 1e-8 * moments[1], moments.sum(axis=0)]))
    assert dual.rank == 2
    assert_allclose(dual.value, solve_dual(rho, moments).value, rtol=1e-9)
