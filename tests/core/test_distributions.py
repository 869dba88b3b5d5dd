"""The tests' distributions against SciPy's integration and root finding, and simulation."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

from weakid.core import distributions
from weakid.core.distributions import clr_sf, combination_sf, conditional_ar_sf


def andrews_moreira_stock(q, c, k):
    """The other form of the integral, in pieces because it is sharp near zero."""

    def integrand(t):
        return special.chdtrc(k, q * (q + c) / (q + c * np.sin(t) ** 2)) * np.cos(t) ** (k - 2)

    knots = np.append(0, np.geomspace(1e-8, np.pi / 2, 20))
    pieces = (integrate.quad(integrand, *ends, epsabs=0) for ends in itertools.pairwise(knots))
    return 2 / special.beta(0.5, (k - 1) / 2) * sum(value for value, _ in pieces)


@pytest.mark.parametrize("k", [2, 3, 4, 9, 16, 180])
def test_one_parameter_distribution_is_accurate_far_into_the_tail(k):
    for q, c in itertools.product([1e-4, 1, 5, 40, 200], [0, 1, 30, 70, 400, 1e7]):
        found = clr_sf(np.array(q), np.array([c]), k)
        assert_allclose(found, andrews_moreira_stock(q, c, k), rtol=1e-7)


@pytest.mark.parametrize(
    ("k", "strength"), [(8, [1, 5, 20, 100]), (3, [0.01, 50]), (5, [3, 1e4]), (20, [5, 40, 900])]
)
def test_several_parameter_distribution_matches_its_definition(k, strength):
    draws = 40_000
    p = len(strength)
    z = np.random.default_rng(k).standard_normal((draws, k, 1))
    joined = np.concatenate([z, np.tile(np.eye(k, p) * np.sqrt(strength), (draws, 1, 1))], axis=2)
    clr = (z**2).sum(axis=(1, 2)) - np.linalg.eigvalsh(joined.transpose(0, 2, 1) @ joined)[:, 0]
    levels = np.array([0.5, 0.05, 0.01])
    found = clr_sf(np.quantile(clr, 1 - levels), np.tile(strength, (3, 1)), k)
    assert (np.abs(found - levels) < 3.5 * np.sqrt(levels * (1 - levels) / draws)).all()


@pytest.mark.parametrize("p", [1, 2, 3])
def test_distribution_runs_from_chi2_k_to_chi2_p(p):
    q = np.array([0, 0.5, 4, 30])
    assert_allclose(clr_sf(q, np.zeros((4, p)), 6), stats.chi2.sf(q, 6), rtol=1e-4)
    assert_allclose(clr_sf(q, np.full((4, p), 1e13), 6), stats.chi2.sf(q, p), rtol=1e-6)
    assert_allclose(clr_sf(q, np.ones((4, p)), p), stats.chi2.sf(q, p))


@pytest.mark.parametrize("strength", [[0.01, 50], [3, 3.1], [1, 5, 20, 1e4]])
@pytest.mark.parametrize("q", [0.1, 4, 60])
def test_newtons_method_finds_scipys_root_of_clr(q, strength):
    strength = np.array(strength, dtype=float)
    p = len(strength)
    cosine = np.array([0.2, 0.9])
    found = distributions._thresholds(np.array([q]), strength[None], cosine[None])[0]
    directions = distributions._squared_directions(p, len(cosine))

    def excess(inside, outside, direction):
        z = np.sqrt(np.append(inside * direction, outside))
        joined = np.column_stack([z, np.eye(p + 1, p) * np.sqrt(strength)])
        return z @ z - np.linalg.eigvalsh(joined.T @ joined)[0] - q

    for node, at in itertools.product(range(len(cosine)), range(0, directions.shape[-1], 16)):
        outside = (q + strength[0]) * (1 - cosine[node] ** 2)
        root = optimize.brentq(excess, 0, q, (outside, directions[:, node, at]))
        assert found[node, at] == pytest.approx(root, rel=1e-6)


@pytest.mark.parametrize(("df", "spare"), [(1, 1), (1, 9), (3, 4)])
def test_the_combinations_tail_is_a_convolution(df, spare):
    weight = 0.3
    x = 9.0

    def integrand(t):
        return stats.chi2.pdf(t, spare) * special.chdtrc(df, (x - weight * t) / (1 + weight))

    expected = integrate.quad(integrand, 0, x / weight)[0] + stats.chi2.sf(x / weight, spare)
    assert combination_sf(np.array(x), weight, df, spare) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(("least", "largest", "df"), [(2, 3, 1), (5, 40, 2), (30, 200, 10)])
def test_the_conditional_ar_tail_is_a_ratio_of_integrals(least, largest, df):
    def density(t):
        return t ** (df / 2 - 1) * np.exp(-t / 2) * np.sqrt(largest - t)

    expected = integrate.quad(density, least, largest)[0] / integrate.quad(density, 0, largest)[0]
    assert conditional_ar_sf(least, largest, df) == pytest.approx(expected, rel=1e-7)
