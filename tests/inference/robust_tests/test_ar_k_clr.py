"""AR, K and CLR against the equations, under every covariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests import literal, samples
from weakid import LIML, Fuller, InferenceWarning, WeakIDError
from weakid.inference.registry import choose_tester
from weakid.inference.testers.projective_tester import ProjectiveTester

METHODS = ("ar", "k", "clr")


def assert_follows_equations(res, model, theta, method, **options):
    test = res.robust_test(theta, method, **options)
    expected = model.robust_test(theta, method, **options)
    assert_allclose(test.statistic, expected.statistic, rtol=1e-7)
    if method == "clr" and 1 < model.m < model.k:
        # The oracle simulates: allow four of its standard errors, and one draw in the far tail.
        error = np.sqrt(test.pvalue * (1 - test.pvalue) / literal.CLR_DRAWS)
        assert abs(test.pvalue - expected.pvalue) <= 4 * error + 1 / literal.CLR_DRAWS
    else:
        assert_allclose(test.pvalue, expected.pvalue, rtol=1e-6)


@pytest.mark.parametrize("covariance", samples.COVARIANCES)
@pytest.mark.parametrize("design", samples.DESIGNS)
def test_tests_follow_the_equations(design, covariance):
    sample = samples.design(design)
    res = sample.fit(covariance)
    model = literal.Model(sample, **sample.covariance(covariance))
    nulls = [[0.45], [-0.3], [40.0]] if model.m == 1 else [np.linspace(0.3, 0.7, model.m)]
    for theta in nulls:
        for method in METHODS:
            assert_follows_equations(res, model, np.array(theta), method)


@pytest.mark.parametrize("variance", ["uncentered", "reduced-form"])
@pytest.mark.parametrize("covariance", ["HC0", "HC3", "cluster", "two-way", "HAC"])
@pytest.mark.parametrize("design", ["weighted", "two-regressors"])
def test_other_variances_follow_the_equations(design, covariance, variance):
    sample = samples.design(design)
    res = sample.fit(covariance)
    model = literal.Model(sample, **sample.covariance(covariance))
    for method in METHODS:
        assert_follows_equations(res, model, np.full(model.m, 0.3), method, variance=variance)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("eps", [0.01, 0.2])
@pytest.mark.parametrize("m", [1, 2])
def test_eigenvalue_adjustment_follows_the_equations(m, eps, standardize):
    sample = samples.draw(3, m=m, endogeneity=0.99, concentration=4)
    res = sample.fit("HC0")
    model = literal.Model(sample, "HC0")
    theta = np.full(m, 0.2)
    adjusted = model.robust_statistics(theta, eps=eps, standardize=standardize)[2]
    assert adjusted != pytest.approx(model.robust_statistics(theta, eps=0)[2], rel=1e-4)
    assert_follows_equations(res, model, theta, "clr", eps=eps, standardize=standardize)


@pytest.mark.parametrize(("k", "strength"), [(2, 0.5), (4, 8.0), (10, 100.0)])
def test_the_oracles_quadrature_agrees_with_simulating_equation_5_8(k, strength):
    d = np.sqrt(strength) * np.eye(k, 1)
    draws = literal.clr_draws(d, literal.CLR_DRAWS, np.random.default_rng(k))
    for statistic in (0.5, 4.0):
        exact = literal.clr_pvalue_by_quadrature(statistic, strength, k)
        error = np.sqrt(exact * (1 - exact) / len(draws))
        assert abs(np.mean(draws > statistic) - exact) < 4 * error


@pytest.mark.parametrize("k", [2, 3, 30])
@pytest.mark.parametrize("concentration", [0, 30, 1e4, 1e7])
def test_clr_pvalue_is_accurate_from_its_peak_to_its_far_tail(k, concentration):
    sample = samples.draw(5, k=k, concentration=concentration)
    res = sample.fit(estimator=LIML)
    model = literal.Model(sample)
    estimate = np.asarray(res.params)[-1]
    error = np.asarray(res.bse)[-1]
    for distance in (0.02, 0.3, 2, 12):
        theta = np.array([estimate + distance * error])
        test = res.robust_test(theta, "clr")
        strength = (model.homoskedastic_statistics(theta)[3] ** 2).sum()
        expected = literal.clr_pvalue_by_quadrature(test.statistic, strength, k)
        assert_allclose(test.pvalue, expected, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("covariance", ["nonrobust", "HC1", "cluster"])
@pytest.mark.parametrize("m", [1, 2])
def test_many_pvalues_equal_single_tests(m, covariance, method):
    res = samples.draw(6, m=m).fit(covariance)
    values = np.random.default_rng(6).normal(samples.BETA, 0.4, (5, m))
    pvalues = res.robust_pvalues(values[:, 0] if m == 1 else values, method=method)
    assert pvalues.shape == (5,)
    assert_allclose(pvalues, [res.robust_test(row, method).pvalue for row in values], rtol=1e-9)


@pytest.mark.parametrize("estimator", [LIML, Fuller])
def test_tests_do_not_depend_on_the_estimator(estimator):
    sample = samples.draw(7)
    for method in METHODS:
        expected = sample.fit("HC1").robust_test(0.2, method).pvalue
        assert_allclose(sample.fit("HC1", estimator).robust_test(0.2, method).pvalue, expected)


@pytest.mark.parametrize(("k", "method"), [(1, "ar-f"), (3, "clr-f")])
def test_default_is_ar_when_just_identified_and_otherwise_clr(k, method):
    res = samples.draw(8, k=k).fit("HC1")
    assert res.robust_test().pvalue == res.robust_test(0.0, method).pvalue
    assert res.robust_conf_set().intervals == res.robust_conf_set(method=method).intervals


@pytest.mark.parametrize(
    ("covariance", "df"), [("nonrobust", (4, 233)), ("cluster", (4, 44)), ("two-way", (4, 32))]
)
def test_ar_reports_the_degrees_of_freedom_of_its_f_distribution(covariance, df):
    test = samples.draw(9).fit(covariance).robust_test(0.3, "ar")
    assert tuple(test.df) == df
    assert_allclose(test.pvalue, stats.f.sf(test.statistic, *df))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n_clusters", [3, 4])
def test_no_more_clusters_than_instruments_is_refused(n_clusters, method):
    res = samples.draw(10, k=4, n_clusters=(n_clusters, 2)).fit("cluster")
    with pytest.raises(WeakIDError, match="cluster"):
        res.robust_test(0.3, method)
    with pytest.raises(WeakIDError, match="cluster"):
        res.robust_conf_set(method=method)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["k", "clr"])
def test_k_and_clr_warn_with_few_clusters(method):
    few = samples.draw(11, n_clusters=(29, 2)).fit("cluster")
    with pytest.warns(InferenceWarning, match="only 29 clusters"):
        few.robust_test(0.3, method)
    # Any warning from these two fails the test.
    few.robust_test(0.3)
    samples.draw(11, n=1200, n_clusters=(300, 2)).fit("cluster").robust_test(0.3, method)


@pytest.mark.parametrize("seed", range(12))
def test_homoskedastic_sets_in_closed_form_are_those_of_the_search(seed):
    res = samples.draw(seed, n=150, k=1 + seed % 5, concentration=[1, 8, 40, 3000][seed % 4]).fit()
    for method in ("ar", "k", "clr", "ar-conditional"):
        tester = choose_tester(res._problem, np.eye(len(res.params))[-1:], method, {})
        for alpha in (0.05, 0.4):
            found = tester.invert(alpha)
            searched = ProjectiveTester.invert(tester, alpha)
            assert_allclose(found.intervals, searched.intervals, rtol=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_a_joint_test_with_a_control_is_ar_less_its_minimum_in_any_row_order(card_data, seed):
    model = LIML.from_formula(
        "lwage ~ [educ ~ nearc2 + nearc4] + exper + black",
        card_data.sample(frac=1, random_state=seed),
    )
    res = model.fit()
    null = "educ = 0.25, black = -0.1"
    ar = res.robust_test(null, "ar")
    expected = ar.statistic * ar.df[0] - (res.kappa - 1) * ar.df[1]
    assert_allclose(res.robust_test(null, "clr").statistic, expected, rtol=1e-7)
