"""Figures that other programs give for Card's and Mroz's data.

Copies of these data differ in the seventh digit, so figures are compared to 1e-5, or to the digits
printed where those are fewer. Stata's ivreg2 figures for Card are those stored with the tests of
the R package ivreg2r.
"""

import pytest
from numpy.testing import assert_allclose

from tests.samples import CARD_FORMULA
from weakid import IV2SLS, LIML, Fuller

RTOL = 1e-5

BY_AGE = {"cov_type": "cluster", "cov_kwds": {"groups": "age"}}
BY_AGE_UNCORRECTED = {"cov_type": "cluster", "cov_kwds": {"groups": "age", "use_correction": False}}


@pytest.fixture(scope="module")
def card(card_data):
    return IV2SLS.from_formula(CARD_FORMULA, card_data)


@pytest.mark.parametrize(
    ("estimator", "cov_type", "coefficient", "standard_error"),
    [
        (IV2SLS, "nonrobust", 0.24031532, 0.04056972),
        (IV2SLS, "HC0", 0.24031532, 0.04025144),
        (IV2SLS, "HC1", 0.24031532, 0.04029161),
        (LIML, "nonrobust", 0.24827024, 0.04238986),
        (LIML, "HC0", 0.24827024, 0.04305288),
        (Fuller, "nonrobust", 0.24380396, 0.04136306),
        (Fuller, "HC0", 0.24380396, 0.04146748),
    ],
)
def test_card_estimates_match_ivreg2(card_data, estimator, cov_type, coefficient, standard_error):
    res = estimator.from_formula(CARD_FORMULA, card_data).fit(cov_type=cov_type)
    assert_allclose(res.params["educ"], coefficient, rtol=RTOL)
    assert_allclose(res.bse["educ"], standard_error, rtol=RTOL)


def test_card_liml_kappa_matches_ivreg2(card_data):
    res = LIML.from_formula(CARD_FORMULA, card_data).fit()
    assert_allclose(res.kappa, 1.00060571, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("method", "covariance", "statistic"),
    [
        ("sargan", {}, 1.858804),
        ("lr", {}, 1.822634),
        ("j", {"cov_type": "HC0"}, 1.864712),
        ("j", {"cov_type": "HC1"}, 1.864712),
        ("j", BY_AGE_UNCORRECTED, 1.994628),
        ("j", BY_AGE, 1.994628),
    ],
)
def test_card_overidentification_matches_ivreg2(card, method, covariance, statistic):
    assert_allclose(card.fit(**covariance).overid_test(method).statistic, statistic, rtol=RTOL)


def test_card_cragg_donald_matches_ivreg2(card):
    assert_allclose(card.fit().diagnostics().cragg_donald_f, 19.682985, rtol=RTOL)


@pytest.mark.parametrize(
    ("covariance", "lm", "f"),
    [({"cov_type": "HC1"}, 40.079195, 20.420008), (BY_AGE, 8.684664, 15.487597)],
)
def test_card_kleibergen_paap_matches_ivreg2(card, covariance, lm, f):
    diagnostics = card.fit(**covariance).diagnostics()
    assert_allclose(diagnostics.kleibergen_paap_lm.statistic, lm, rtol=RTOL)
    assert_allclose(diagnostics.kleibergen_paap_f, f, rtol=RTOL)


def test_card_anderson_rubin_at_zero_matches_ivreg2(card):
    assert_allclose(card.fit().robust_test(method="ar").statistic, 27.448340, rtol=RTOL)
    robust = card.fit(cov_type="HC0").robust_test(method="ar", variance="reduced-form")
    assert_allclose(robust.statistic, 55.832656, rtol=RTOL)


@pytest.mark.parametrize(
    ("cov_type", "method", "statistic", "intervals"),
    [
        # ivmodels 0.10. Its K set comes from scanning its test: its inversion finds one piece.
        ("nonrobust", "ar", 11.662675, [(0.175431, 0.364227)]),
        ("nonrobust", "k", 20.679243, [(-0.162397, -0.126286), (0.177171, 0.359879)]),
        ("nonrobust", "clr", 21.506404, [(0.177579, 0.358875)]),
        # A separate transcription of Andrews and Guggenberger (2019), equations 4.1 to 7.1.
        ("HC0", "ar", 22.899668, [(0.174552, 0.360210)]),
        ("HC0", "k", 20.096045, [(-0.171444, -0.135745), (0.175903, 0.356618)]),
        ("HC0", "clr", 20.952317, [(0.176336, 0.355622)]),
    ],
)
def test_card_robust_tests_and_sets(card, cov_type, method, statistic, intervals):
    res = card.fit(cov_type=cov_type)
    assert_allclose(res.robust_test("educ = 0.1", method).statistic, statistic, rtol=RTOL)
    assert_allclose(res.robust_conf_set("educ", method=method).intervals, intervals, rtol=RTOL)


def test_card_figures_of_the_separate_transcription(card):
    res = card.fit(cov_type="HC0")
    assert_allclose(res.robust_test("educ = 0.1", "clr").pvalue, 5.70698e-6, rtol=RTOL)
    uncentered = res.robust_test(method="ar", variance="uncentered")
    assert_allclose(uncentered.statistic, 53.531, rtol=0, atol=5e-4)


def test_mroz_effective_f_matches_gfweakivtest(mroz_data):
    formula = "lwage ~ [educ ~ age + kidslt6 + kidsge6] + exper + expersq"
    res = IV2SLS.from_formula(formula, mroz_data).fit(cov_type="HC1")
    assert_allclose(res.diagnostics().effective_f, 4.552, rtol=0, atol=5e-4)


def test_mroz_cragg_donald_with_two_regressors_matches_ivreg2(mroz_data):
    res = IV2SLS.from_formula("lwage ~ [educ + exper ~ age + kidslt6 + kidsge6]", mroz_data).fit()
    assert_allclose(res.diagnostics().cragg_donald_f, 4.463, rtol=0, atol=5e-4)
