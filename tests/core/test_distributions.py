"""The CLR law against direct integration and simulation."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from weakid.core.distributions import clr_sf


def andrews_moreira_stock(q, c, k):
    """The other form of the integral, in pieces because it is sharp near zero."""

    def integrand(t):
        return special.chdtrc(k, q * (q + c) / (q + c * np.sin(t) ** 2)) * np.cos(t) ** (k - 2)

    knots = np.append(0, np.geomspace(1e-8, np.pi / 2, 20))
    pieces = (integrate.quad(integrand, *ends, epsabs=0) for ends in itertools.pairwise(knots))
    return 2 / special.beta(0.5, (k - 1) / 2) * sum(value for value, _ in pieces)


@pytest.mark.parametrize("k", [2, 3, 4, 9, 16, 180])
def test_one_parameter_law_is_accurate_far_into_the_tail(k):
    for q, c in itertools.product([1e-4, 1, 5, 40, 200], [0, 1, 30, 70, 400, 1e7]):
        found = clr_sf(np.array(q), np.array([c]), k)
        assert_allclose(found, andrews_moreira_stock(q, c, k), rtol=1e-7)


@pytest.mark.parametrize(
    ("k", "strength"), [(8, [1, 5, 20, 100]), (3, [0.01, 50]), (5, [3, 1e4]), (20, [5, 40, 900])]
)
def test_several_parameter_law_matches_its_definition(k, strength):
    draws, p = 40_000, len(strength)
    z = np.random.default_rng(k).standard_normal((draws, k, 1))
    joined = np.concatenate([z, np.tile(np.eye(k, p) * np.sqrt(strength), (draws, 1, 1))], axis=2)
    clr = (z**2).sum(axis=(1, 2)) - np.linalg.eigvalsh(joined.transpose(0, 2, 1) @ joined)[:, 0]
    levels = np.array([0.5, 0.05, 0.01])
    found = clr_sf(np.quantile(clr, 1 - levels), np.tile(strength, (3, 1)), k)
    assert (np.abs(found - levels) < 3.5 * np.sqrt(levels * (1 - levels) / draws)).all()


@pytest.mark.parametrize("p", [1, 2, 3])
def test_law_runs_from_chi2_k_to_chi2_p(p):
    q = np.array([0, 0.5, 4, 30])
    assert_allclose(clr_sf(q, np.zeros((4, p)), 6), stats.chi2.sf(q, 6), rtol=1e-4)
    assert_allclose(clr_sf(q, np.full((4, p), 1e13), 6), stats.chi2.sf(q, p), rtol=1e-6)
    assert_allclose(clr_sf(q, np.ones((4, p)), p), stats.chi2.sf(q, p))
