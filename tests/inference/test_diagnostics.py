"""Diagnostics against Stata's figures and published tables."""

import linearmodels.iv as lm
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests import samples
from weakid import IV2SLS, LIML, NotComputableError


def test_effective_f_critical_values(mroz_data):
    """Stata's gfweakivtest."""
    formula = "lwage ~ [educ ~ age + kidslt6 + kidsge6] + exper + expersq"
    for estimator, expected in ((IV2SLS, [15.711, 9.957]), (LIML, [15.406, 9.789])):
        strength = estimator.from_formula(formula, mroz_data).fit("HC1").diagnostics()
        assert_allclose(strength.effective_f, 4.552, atol=5e-4)
        assert_allclose(
            [strength.effective_f_critical(tau) for tau in (0.05, 0.1)], expected, atol=1e-3
        )
    assert_allclose(strength.effective_f_critical(estimator="2sls"), 9.957, atol=1e-3)


@pytest.mark.parametrize("k", [1, 4])
def test_homoskedastic_critical_values_have_a_closed_form(k):
    """Montiel Olea and Pflueger (2013): B is |1 - 2/k| for 2SLS and 1/k for LIML."""
    strength = samples.draw(0, k=k).fit().diagnostics()
    for options, bound in (
        ({"simplified": True}, 1),
        ({}, abs(1 - 2 / k)),
        ({"estimator": "liml"}, 1 / k),
    ):
        assert_allclose(
            strength.effective_f_critical(**options), stats.ncx2.isf(0.05, k, 10 * bound * k) / k
        )


def test_two_endogenous_regressors(mroz_data):
    """Stata's ivreg2."""
    strength = (
        IV2SLS.from_formula("lwage ~ [educ + exper ~ age + kidslt6 + kidsge6]", mroz_data)
        .fit()
        .diagnostics()
    )
    assert_allclose(strength.sanderson_windmeijer_f, [6.69, 81.81], atol=5e-3)
    assert_allclose(strength.cragg_donald_f, 4.463, atol=5e-4)
    assert strength.stock_yogo["2SLS size"].tolist() == [13.43, 8.18, 6.40, 5.45]
    assert "Stock-Yogo, 10% 2SLS size: 13.43" in " ".join(repr(strength).split())
    with pytest.raises(NotComputableError, match="one endogenous"):
        strength.effective_f_critical()
    assert samples.draw(0, k=40).fit().diagnostics().stock_yogo.empty


def test_shea_and_durbin_match_linearmodels():
    sample = samples.design("three-regressors-weighted")
    theirs = lm.IV2SLS(*sample.arrays, weights=sample.weights).fit(cov_type="unadjusted")
    res = sample.fit()
    assert_allclose(
        res.diagnostics().shea_rsquared,
        theirs.first_stage.diagnostics["shea.rsquared"].astype(float),
    )
    # Durbin's statistic is Hausman's contrast with the OLS error variance in both terms.
    y, w, x, _ = sample.arrays
    ols = lm.IV2SLS(y, np.hstack([w, x]), None, None, weights=sample.weights).fit(
        cov_type="unadjusted"
    )
    gap = (theirs.params.to_numpy() - ols.params.to_numpy())[-3:]
    variance = (theirs.cov.to_numpy() * ols.s2 / theirs.s2 - ols.cov.to_numpy())[-3:, -3:]
    assert_allclose(res.endogeneity_test().statistic, gap @ np.linalg.solve(variance, gap))


def test_the_robust_endogeneity_test(card_data):
    """Stata's ivreg2."""
    test = IV2SLS.from_formula(samples.CARD_FORMULA, card_data).fit("HC0").endogeneity_test()
    assert_allclose([test.statistic, test.df], [26.993317, 1], rtol=1e-5)


@pytest.mark.parametrize("covariance", ["nonrobust", "HC1", "cluster"])
def test_the_tf_interval(covariance):
    """Lee, McCrary, Moreira and Porter (2022) give the critical value 3.43 at F = 10."""
    from weakid.inference.robust_tests.tf import tf_critical

    assert_allclose(tf_critical(10), 3.43, atol=0.01)
    for concentration in (30, 2000):
        res = samples.draw(0, k=1, concentration=concentration).fit(covariance)
        critical = tf_critical(res.diagnostics().first_stage_f.item())
        assert (critical == 1.96) == (concentration == 2000)
        assert_allclose(
            res.robust_conf_set(method="tf").hull,
            res.params[-1] + critical * res.bse[-1] * np.array([-1, 1]),
        )
    assert samples.draw(1, k=1, concentration=0).fit(covariance).robust_conf_set(
        method="tf"
    ).hull == (-np.inf, np.inf)
    with pytest.raises(NotComputableError, match="one instrument"):
        samples.draw(0).fit().robust_conf_set(method="tf")
    with pytest.raises(NotComputableError, match=r"alpha=0\.05"):
        res.robust_conf_set(alpha=0.1, method="tf")
