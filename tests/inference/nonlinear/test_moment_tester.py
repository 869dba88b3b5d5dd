"""Robust tests and sets of moment functions."""

import math

import numpy as np
import pytest
from numpy.linalg import eigvalsh, inv
from numpy.testing import assert_allclose
from scipy import optimize, stats

from tests import literal, samples
from tests.moments import models
from weakid import GMM, InferenceWarning, NotComputableError, WeakIDError

METHODS = ["ar", "k", "clr"]


@pytest.mark.parametrize("covariance", ["HC0", "cluster-uncorrected", "two-way-uncorrected", "HAC"])
@pytest.mark.parametrize(
    "design", ["one-regressor", "weighted", "just-identified", "two-regressors"]
)
@pytest.mark.parametrize(
    "options", [{}, {"variance": "uncentered"}, {"eps": 0.3, "standardize": False}]
)
def test_a_linear_function_gives_the_linear_models_tests(design, covariance, options):
    sample = samples.design(design)
    res = models.as_function(sample).fit(**sample.covariance(covariance), n_starts=1)
    for method in METHODS:
        ours, expected = (
            fit.robust_test(0.3, method, **options) for fit in (res, sample.fit(covariance))
        )
        assert_allclose(
            [ours.statistic, ours.pvalue], [expected.statistic, expected.pvalue], rtol=1e-7
        )


@pytest.mark.parametrize("method", [*METHODS, "gel-lm"])
def test_a_searched_set_finds_the_exact_one(method):
    sample = samples.design("one-regressor")
    found = models.as_function(sample).fit().robust_conf_set(method=method)
    assert_allclose(
        found.intervals, sample.fit("HC0").robust_conf_set(method=method).intervals, rtol=1e-6
    )
    assert found.is_bounded
    assert found.search[0] < found.hull[0]


def test_the_edge_of_a_search_is_never_shown_as_an_end():
    sample = samples.draw(0, concentration=0)
    assert sample.fit("HC0").robust_conf_set(method="ar").intervals == ((-np.inf, np.inf),)
    free = models.as_function(sample).fit()
    boxed = models.as_function(sample, bounds=[(-2, 3)]).fit()
    for found, shown in (
        (free.robust_conf_set(method="ar"), "(-inf*, inf*)"),
        (free.robust_conf_set(method="ar", search=(0, 1)), "(-inf*, inf*)"),
        (boxed.robust_conf_set(method="ar"), "[-2*, 3*]"),
    ):
        assert str(found) == shown
        assert not found.is_bounded
        assert "edge of the search" in repr(found).replace("\n   ", "")


def test_a_search_stops_where_the_moments_are_undefined():
    y = np.random.default_rng(0).normal(0.05, 1, 100)
    res = GMM.from_moments(lambda p, y: y - np.sqrt(p), y, [1.0]).fit()
    found = res.robust_conf_set()
    assert found.search[0] >= 0
    assert found.edges == (0,) == found.hull[:1]
    with pytest.raises(NotComputableError, match="not finite"):
        res.robust_test(-1)
    with pytest.warns(InferenceWarning, match="NaN"):
        assert np.isnan(res.robust_pvalues([-1, 0.01])).tolist() == [True, False]


MIXES = {
    "nonsingular": np.random.default_rng(0).standard_normal((4, 4)),
    "units": np.diag([1e8, 1, 1e-8, 1]),
    "redundant": np.hstack([np.eye(4), np.random.default_rng(1).standard_normal((4, 3))]),
    "zero": np.eye(4, 5),
}


@pytest.mark.parametrize("mix", MIXES.values(), ids=MIXES)
@pytest.mark.parametrize("hypothesis", ["a = 0.3, b = 0.4", "b = 0.4", "a + 2*b = 1.2"])
@pytest.mark.slow
def test_transformed_and_redundant_moments_change_nothing(mix, hypothesis):
    """The tests are invariant to mixing the moments (Andrews and Guggenberger 2019, Lemma 5.1)."""
    mixed = models.exponential(moments=lambda p, d: models.exponential_moments(p, d) @ mix).fit(
        "cue"
    )
    plain = models.exponential().fit("cue")
    assert_allclose(mixed.bse, plain.bse, rtol=1e-6)
    assert mixed.overid_test().df == 2
    for method in [*METHODS, "gelr", "gel-k"]:
        ours, expected = (res.robust_test(hypothesis, method) for res in (mixed, plain))
        assert ours.df == expected.df
        assert_allclose(ours.pvalue, expected.pvalue, rtol=1e-5)


def test_a_moment_without_variance_is_an_exact_restriction():
    def moments(params, data):
        exact = np.full(400, params[0] + params[1] - 0.8)
        return np.column_stack([models.exponential_moments(params, data), exact])

    res, plain = models.exponential(moments=moments).fit(), models.exponential().fit()
    assert_allclose(res.params.sum(), 0.8)
    for method in METHODS:
        assert_allclose(
            res.robust_test([0.3, 0.5], method).pvalue, plain.robust_test([0.3, 0.5], method).pvalue
        )
        # A moment without variance must be zero (Andrews and Guggenberger 2019, equation 4.7).
        rejected = res.robust_test([0.3, 0.501], method)
        assert rejected.pvalue == 0
        assert "no variance" in rejected.notes[0]
    assert_allclose(
        res.robust_test("b = 0.5", "ar").statistic, plain.robust_test([0.3, 0.5], "ar").statistic
    )


@pytest.mark.filterwarnings("ignore::weakid.InferenceWarning")
def test_moments_that_are_all_zero_accept():
    res = GMM.from_moments(lambda p, y: y[:, None] * (p - 1) * [1, 2], np.arange(9.0), [1.0]).fit()
    for method in METHODS:
        assert res.robust_test(1, method).pvalue == 1
        assert res.robust_test(2, method).reject()


def test_fewer_moments_than_parameters():
    y = np.random.default_rng(0).normal(1, 1, 200)
    with pytest.warns(InferenceWarning, match="not all identified"):
        res = GMM.from_moments(lambda p, y: y - p.sum(), y, [0.0, 0.0]).fit()
    expected = stats.chi2.sf(200 * (y.mean() - 0.9) ** 2 / y.var(), 1)
    for method in METHODS:
        assert_allclose(res.robust_test([0.4, 0.5], method).pvalue, expected)
    assert res.converged
    assert "nan" not in str(res.summary())
    assert str(res.robust_conf_set("theta0")) == "(-inf*, inf*)"


def literal_subvector(moments, jacobian, theta, eps=0.01):
    """The subvector statistics for one parameter, the last, and one nuisance parameter before it.

    They are equations 9.5 to 9.11 of Andrews and Guggenberger (2019).
    """
    (n, k), mean = moments.shape, moments.mean(axis=0)
    omega = np.cov(moments.T, bias=True)
    index = moments @ inv(omega) @ mean
    products = moments[:, :, None] * moments[:, None]
    tilde = omega - np.tensordot(index, products - products.mean(axis=0), 1) / n
    d = jacobian.mean(axis=0) - np.tensordot(index, jacobian - jacobian.mean(axis=0), 1) / n
    root = literal.power(tilde, -0.5)
    outside = literal.annihilator(root @ d[:, :1])
    b = np.kron([[1, 0], [-theta, -1]], np.eye(k))
    r = (b.T @ np.cov(np.hstack([moments, jacobian[..., 1]]).T, bias=True) @ b).reshape(2, k, 2, k)
    sigma = literal.eigenvalue_adjusted(np.einsum("aibj,ij->ab", r, inv(omega)) / k, eps, False)
    starred = root @ d[:, 1] * np.sqrt([theta, 1] @ inv(sigma) @ [theta, 1])
    both = np.column_stack([root @ mean, starred])
    q = n * both.T @ outside @ both
    qlr = q[0, 0] - eigvalsh(q)[0]
    return q[0, 0], qlr, literal.clr_pvalue_by_quadrature(qlr, q[1, 1], k - 1)


@pytest.mark.parametrize("strength", [0.1, 0.6])
def test_subvector_tests_follow_section_9(strength):
    res, data = (
        models.exponential(strength=strength).fit(),
        models.exponential_data(0, strength=strength),
    )
    least = optimize.minimize_scalar(
        lambda a: res.robust_test([a, 0.4], "ar").statistic, (0.2, 0.4), tol=1e-10
    )
    at = np.array([least.x, 0.4])
    expected = literal_subvector(
        models.exponential_moments(at, data), models.exponential_jacobian(at, data), 0.4
    )
    ar, clr = (
        res.robust_test("b = 0.4", m, nuisance="strong", standardize=False, orthogonalize=True)
        for m in ("ar", "clr")
    )
    assert_allclose([ar.statistic, clr.statistic, clr.pvalue], expected, rtol=1e-5)
    projected = res.robust_test("b = 0.4", "ar")
    assert_allclose(projected.statistic, least.fun)
    assert (ar.df, projected.df, projected.nuisance) == (3, 4, "weak")
    with pytest.raises(NotComputableError, match="nuisance='strong'"):
        res.robust_test("b = 0.4", "clr", nuisance="weak")


def test_subvector_sets_invert_their_tests_and_reach_the_summary():
    res = models.exponential().fit()
    for method in ("clr", "auto"):
        found = res.robust_conf_set("b", method=method)
        assert 0.5 in found
        assert_allclose(res.robust_pvalues(found.hull, "b", method), 0.05, rtol=1e-5)
    assert [row[0] for row in res.summary().tables[2].data[1:]] == ["a", "b"]
    assert res.summary(params="b").tables[2].data[1][-1] == str(found)


def test_values_at_which_one_row_dominates_are_neither_estimates_nor_part_of_a_set():
    """At a = 14, b = -8.5 the continuously updated criterion is lower than at the truth."""
    res = models.exponential().fit("cue")
    assert res.robust_test([14.103, -8.503], "ar").statistic < res.overid_test("j").statistic
    assert_allclose(res.params, [0.3, 0.5], atol=0.06)
    assert res.robust_test("a = 0").reject()
    assert len(res.robust_conf_set("a").intervals) == 1


def test_a_nuisance_parameter_that_an_exact_restriction_pins():
    w, v = np.random.default_rng(1).normal(1, 2, (2, 200))
    free = GMM.from_moments(lambda p, _: np.c_[w - p[0], v * (w - p[0])], None, [0]).fit()
    tied = GMM.from_moments(
        lambda p, _: np.c_[w - p[0], v * (w - p[0]), np.full(200, p.sum() - 1)], None, [0, 0]
    ).fit()
    for method in ("ar", "clr"):
        expected = free.robust_conf_set(method=method).intervals
        assert_allclose(
            tied.robust_conf_set("theta0", method=method).intervals, expected, rtol=1e-6
        )


def test_shares_that_sum_to_one():
    shares = np.random.default_rng(0).dirichlet([2, 3, 5], 300)
    two = GMM.from_moments(lambda p, s: s[:, :2] - p, shares, [0.3, 0.3]).fit()
    three = GMM.from_moments(lambda p, s: s - p, shares, [0.3] * 3).fit()
    assert_allclose(three.bse[:2], two.bse)
    assert_allclose(
        *(res.robust_test("theta0 = 0.21", nuisance="strong").pvalue for res in (three, two))
    )
    rounding = GMM.from_moments(
        lambda p, s: np.c_[s[:, :2] - p, s.sum(axis=1) - 1], shares, [0.3, 0.3]
    ).fit()
    assert rounding.robust_test([0.2, 0.3]).df == 2
    assert_allclose(rounding.params, two.params)


def test_searches_beside_the_estimate_or_outside_the_domain():
    y = np.random.default_rng(0).normal(1, 1, 100)
    res = GMM.from_moments(lambda p, y: y - math.log(p[0]), y, [1.0], bounds=(-5, 50)).fit()
    assert res.robust_conf_set().is_bounded
    assert "range searched" in res.robust_conf_set(search=(20, 30)).notes[0]
    with pytest.raises(WeakIDError, match="overlap"):
        res.robust_conf_set(search=(60, 70))
