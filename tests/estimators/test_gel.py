"""GEL estimates and tests."""

import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import optimize, stats

from tests import samples
from tests.moments import models
from weakid import GEL, GMM, IV2SLS, InferenceWarning, NotComputableError

MROZ = "lwage ~ [educ ~ motheduc + fatheduc + huseduc] + exper + expersq"
TESTS = ["gelr", "gel-s", "gel-lm", "gel-k", "gelr-mu", "gelr-mu-tilde"]
RHO = {
    "el": (lambda v: np.log(1 - v), lambda v: -1 / (1 - v)),
    "et": (lambda v: -np.exp(v), lambda v: -np.exp(v)),
    "cue": (lambda v: -((1 + v) ** 2) / 2, lambda v: -1 - v),
}


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("el", [0.0795509, 0.0211009, 1.080972, 1.091664, 1.091664]),
        ("et", [0.0799410, 0.0210400, 1.067407, 1.048911, 1.111289]),
        ("cue", [0.0803259, 0.0209790, 1.041198]),
    ],
)
def test_mroz_matches_r(mroz_data, method, expected):
    """R's gmm 1.7, gel() with tight tolerances."""
    res = GEL.from_formula(MROZ, mroz_data).fit(method)
    overid = [res.overid_test(name).statistic for name in ("gel-lr", "gel-lm", "gel-j")]
    found = [res.params["educ"], res.bse["educ"], *overid]
    assert_allclose(found[: len(expected)], expected, rtol=1e-5)


def test_any_fit_has_the_gel_overidentification_tests(mroz_data):
    test = IV2SLS.from_formula(MROZ, mroz_data).overid_test("gel-lr")
    assert_allclose(test.statistic, 1.080972, rtol=1e-5)


def test_card_tests(card_data):
    """Figures from a separate, literal implementation."""
    res = IV2SLS.from_formula(samples.CARD_FORMULA, card_data).fit("HC0")
    found = [res.robust_test("educ = 0.1", method).statistic for method in TESTS[:3]]
    assert_allclose(found, [23.047824, 20.476612, 20.022918], rtol=1e-5)


def literal_statistics(g, jacobian, rho, bandwidth, divisor):
    """The GEL statistics for one parameter.

    They are equations 2.3 to 2.14 and Theorem 2 of Guggenberger and Smith (2005).
    """
    n, s, (value, slope) = len(g), bandwidth or 1, RHO[rho]
    window = abs(np.subtract.outer(np.arange(n), np.arange(n))) <= (bandwidth or 0)
    g, jacobian = window @ g / s, window @ jacobian / s

    def criterion(lam, rows=g):
        return 2 * np.mean(value(rows @ lam) - value(0.0))

    def best(rows):
        return optimize.root(
            lambda lam: slope(rows @ lam) @ rows, np.zeros(rows.shape[1]), tol=1e-13
        ).x

    lam, precision, mean = best(g), inv(s * g.T @ g / n), g.mean(axis=0)
    d = slope(g @ lam) @ jacobian / n
    middle = np.outer(d, d) / (d @ precision @ d)
    reduced = (g @ precision @ d)[:, None]
    statistics = [
        n * criterion(lam) / s,
        n * lam @ middle @ lam / s**2,
        n * mean @ precision @ middle @ precision @ mean,
        n * criterion(best(reduced), reduced) / s,
        n * criterion(-s * precision @ middle @ precision @ mean) / s,
        n * criterion(precision @ middle @ lam) / s,
    ]
    return np.array(statistics) / divisor


@pytest.mark.parametrize("rho", RHO)
@pytest.mark.parametrize(
    ("bandwidth", "normalization", "divisor"),
    [(None, "exact", 1), (2, "exact", 2.5), (3, "asymptotic", 2)],
)
def test_the_statistics_follow_the_paper(rho, bandwidth, normalization, divisor):
    sample = samples.draw(3, k=3, autocorrelation=0.3, within_cluster=0)
    y, x, z = models.partialled(sample)
    expected = literal_statistics(z * (y - 0.4 * x[:, 0])[:, None], -z * x, rho, bandwidth, divisor)
    options = {"rho": rho, "bandwidth": bandwidth, "normalization": normalization}
    for res in (sample.fit(), models.as_function(sample).fit()):
        tests = [res.robust_test(0.4, method, **options) for method in TESTS]
        assert_allclose([test.statistic for test in tests], expected, rtol=1e-7)
        assert_allclose(
            [test.pvalue for test in tests], stats.chi2.sf(expected, [3, 1, 1, 1, 1, 1]), rtol=1e-6
        )


@pytest.mark.parametrize("method", TESTS)
@pytest.mark.parametrize("design", ["one-regressor", "weak", "just-identified"])
def test_sets_invert_the_tests(design, method):
    res = samples.design(design).fit("HC0")
    found = res.robust_conf_set(method=method)
    values = 0.5 + np.tan(np.linspace(-1.56, 1.56, 300))
    assert [value in found for value in values] == list(
        res.robust_pvalues(values, method=method) > 0.05
    )


@pytest.mark.parametrize("method", TESTS)
@pytest.mark.parametrize("rho", ["el", "et"])
@pytest.mark.parametrize("value", [-1.0, 0.0])
def test_zero_outside_the_hull_or_on_its_edge_rejects_and_says_why(method, rho, value):
    res = GEL.from_moments(lambda mean, y: y - mean, np.arange(20.0), [5.0]).fit()
    test = res.robust_test(value, method, rho=rho)
    if rho == "et" and value == 0:  # ET's supremum is finite, and may be reached to rounding
        assert test.pvalue < 1e-4 or method in ("gel-lm", "gel-s")
    elif method in ("gel-lm", "gel-k", "gelr-mu"):
        # Hotelling's test is Student's here, and LM is the uncentred AR.
        g = np.arange(20.0) - value
        lm = stats.chi2.sf(g.sum() ** 2 / (g @ g), 1) if method == "gel-lm" else 0
        assert_allclose(test.pvalue, max(lm, stats.ttest_1samp(g, 0).pvalue))
        assert "convex hull" in test.notes[0]
    else:
        assert (test.pvalue, test.statistic) == (0, np.inf)
        assert "convex hull" in test.notes[0]


def test_a_model_without_a_solution_is_refused():
    model = GEL.from_moments(
        lambda p, y: np.column_stack([y - p, y * y + p * p]), np.arange(9.0), [1]
    )
    with pytest.raises(NotComputableError, match="convex hull"):
        model.fit()


@pytest.mark.parametrize("method", ["el", "et"])
def test_implied_probabilities_make_the_moments_hold(method):
    res = models.exponential(estimator=GEL).fit(method)
    moments = models.exponential_moments(res.params.to_numpy(), models.exponential_data(0))
    assert_allclose(res.implied_probabilities @ moments, 0, atol=1e-10)
    assert_allclose(res.implied_probabilities.sum(), 1)
    assert_allclose(res.robust_test(res.params, "gel-s", rho=method).statistic, 0, atol=1e-10)


@pytest.mark.parametrize("covariance", ["HC0", "cluster-uncorrected"])
def test_the_two_continuously_updated_estimators_coincide(covariance):
    sample = samples.design("two-regressors")
    gel, gmm = (
        cls(*sample.arrays).fit("cue", **sample.covariance(covariance)) for cls in (GEL, GMM)
    )
    assert_allclose(gel.params, gmm.params, atol=1e-7)
    assert_allclose(gel.overid_test("gel-lr").statistic, gmm.overid_test("j").statistic)


def test_a_smoothed_fit_is_close_to_hac_gmm_and_its_tests_follow_it():
    sample = samples.draw(0, n=4000, concentration=2000, autocorrelation=0.6, within_cluster=0)
    res = GEL(*sample.arrays).fit(bandwidth="auto")
    assert 3 <= res.bandwidth <= 10
    assert res.cov_kwds["maxlags"] == 2 * res.bandwidth
    gmm = GMM(*sample.arrays).fit("cue", "HAC", res.cov_kwds)
    assert_allclose(res.bse, gmm.bse, rtol=0.03)
    assert_allclose(res.overid_test("gel-lr").statistic, gmm.overid_test("j").statistic, rtol=0.1)
    assert res.robust_test(0.5, "gelr") == gmm.robust_test(0.5, "gelr", bandwidth=res.bandwidth)


def test_a_subvector_test_is_the_restricted_minimum():
    res = models.exponential(estimator=GEL).fit()
    least = optimize.minimize_scalar(
        lambda a: res.robust_test([a, 0.4], "gelr").statistic, (0.2, 0.4)
    )
    weak, strong = (res.robust_test("b = 0.4", "gelr", nuisance=n) for n in ("weak", "strong"))
    assert_allclose([weak.statistic, strong.statistic], least.fun)
    assert (weak.df, strong.df) == (4, 3)
    score = res.robust_test("b = 0.4", "gel-s")
    assert (score.df, score.nuisance) == (1, "strong")
    assert_allclose(score.statistic, res.robust_test([least.x, 0.4], "gel-s").statistic, rtol=1e-5)


def test_a_nuisance_estimate_at_its_bound_adds_nothing_to_the_score():
    res = models.exponential(estimator=GEL, bounds={"a": (None, 0.3)}).fit()
    joint, score = res.robust_test([0.3, 0.47], "gel-lm"), res.robust_test("b = 0.47", "gel-lm")
    assert score.statistic < 0.1 < 1 < joint.statistic


def test_few_independent_observations_for_each_moment_warn():
    with pytest.warns(InferenceWarning, match="about 11 independent observations for 4"):
        samples.draw(0).fit().robust_test(0.5, "gel-lm", bandwidth=10)
