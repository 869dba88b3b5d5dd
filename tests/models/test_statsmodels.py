"""The results behave as statsmodels' do, and never give an OLS number for an IV fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels.datasets import card
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.iolib.summary2 import summary_col

from weakid import IV2SLS, InferenceWarning, KClass, NotComputableError, WeakIDError

DATA = card.load().assign(group=lambda d: d.age % 3, unit=lambda d: d.id % 41)
DATA["w"] = DATA.weight / 1e5
FORMULA = "lwage ~ [educ ~ nearc2 + nearc4] + exper + C(group)"
COVARIANCES = [
    ("nonrobust", {}),
    ("HC0", {}),
    ("HC1", {}),
    ("HC2", {}),
    ("HC3", {}),
    ("cluster", {"groups": DATA.unit}),
    ("cluster", {"groups": DATA.unit, "use_correction": False, "df_correction": False}),
    ("cluster", {"groups": np.column_stack([DATA.unit, DATA.id % 37])}),
    ("HAC", {"maxlags": 4}),
    ("HAC", {"maxlags": 2, "kernel": "uniform", "use_correction": True}),
]


@pytest.fixture(scope="module")
def fit():
    return IV2SLS.from_formula(FORMULA, DATA).fit("HC1")


@pytest.mark.parametrize("use_t", [None, True])
@pytest.mark.parametrize(("cov_type", "cov_kwds"), COVARIANCES)
def test_kappa_zero_is_statsmodels_least_squares(cov_type, cov_kwds, use_t):
    options = {"cov_type": cov_type, "use_t": use_t}
    ours = KClass.from_formula(FORMULA, DATA, kappa=0, weights="w").fit(
        cov_kwds=cov_kwds, **options
    )
    theirs = smf.wls("lwage ~ exper + C(group) + educ", DATA, weights=DATA.w)
    theirs = theirs.fit(cov_kwds=dict(cov_kwds), **options)
    assert list(ours.params.index) == list(theirs.params.index)
    for name in ("params", "bse", "pvalues", "resid", "fittedvalues", "rsquared", "rsquared_adj",
                 "fvalue", "f_pvalue", "scale", "nobs", "df_model", "df_resid",
                 "use_t"):  # fmt: skip
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-7, err_msg=name)
    for read in (
        lambda res: res.conf_int(0.1),
        lambda res: res.cov_params(),
        lambda res: res.t_test("educ = 0.1, exper = 2 * educ").summary_frame(),
        lambda res: res.f_test("educ = 0.1, exper = 0").pvalue,
        lambda res: res.wald_test("educ = 0.1, exper = 0", scalar=True).statistic,
        lambda res: res.wald_test_terms(combine_terms=["e"], scalar=True).table.iloc[1:, :3],
        lambda res: res.t_test_pairwise("C(group)").result_frame.iloc[:, :7],
        lambda res: res.get_prediction(DATA.head()).se_mean,
    ):
        assert_allclose(np.asarray(read(ours), float), np.asarray(read(theirs), float), rtol=1e-7)


def test_the_types_are_statsmodels(fit):
    assert isinstance(fit.model, Model)
    assert isinstance(fit._results, LikelihoodModelResults)
    assert fit.resid.index.equals(DATA.index)
    assert fit.cov_params().loc["educ", "educ"] == pytest.approx(fit.bse["educ"] ** 2)


@pytest.mark.parametrize(
    "name", ["llf", "aic", "bic", "HC0_se", "compare_f_test", "compare_lr_test", "get_influence"]
)
def test_ols_formulas_are_absent(fit, name):
    assert not hasattr(fit, name)


def test_another_covariance_equals_a_new_fit(fit):
    other = fit.get_robustcov_results("cluster", groups="unit")
    fresh = fit.model.fit("cluster", {"groups": DATA.unit})
    assert_allclose(other.bse, fresh.bse)
    assert other.robust_test() == fresh.robust_test() != fit.robust_test()


def test_summary_col(fit):
    table = summary_col([fit, fit.model.fit()], info_dict={"N": lambda res: res.nobs}).as_text()
    assert f"({fit.bse['educ']:.4f})" in table
    assert "3010" in table


def test_wald_tests_and_predictions_ignore_units(fit):
    moved = DATA.assign(exper=DATA.exper * 1e-8, educ=DATA.educ + 1e8)
    other = IV2SLS.from_formula(FORMULA, moved).fit("HC1")
    assert_allclose(other.fvalue, fit.fvalue, rtol=1e-6)
    null = "educ = 0.1, exper = 0"
    assert_allclose(other.wald_test(null).statistic, fit.wald_test(null).statistic, rtol=1e-6)
    assert_allclose(other.get_prediction().se_mean, fit.get_prediction().se_mean, rtol=1e-6)
    assert_allclose(other.reduced_form.tvalues[1:], fit.reduced_form.tvalues[1:], rtol=1e-6)


def test_a_constant_among_dummies_counts_as_a_constant(fit):
    other = IV2SLS.from_formula(FORMULA + " - 1", DATA).fit("HC1")
    assert_allclose([other.rsquared, other.fvalue, other.df_model], [fit.rsquared, fit.fvalue, 4])


def test_more_restrictions_than_clusters_are_refused():
    res = IV2SLS.from_formula(FORMULA + " + C(id % 9) - C(group)", DATA).fit(
        "cluster", {"groups": "group"}
    )
    assert np.isnan(res.fvalue)
    with pytest.raises(NotComputableError, match="fewer restrictions"):
        res.wald_test(np.eye(len(res.params))[1:5])
    with pytest.warns(InferenceWarning, match="id % 9"):
        assert res.wald_test_terms().table.statistic.isna().sum() == 1


def test_arrays_give_arrays():
    res = IV2SLS(DATA.lwage.to_numpy(), None, DATA.educ.to_numpy(), DATA.nearc4.to_numpy()).fit()
    assert isinstance(res.params, np.ndarray)
    assert_allclose(res.params, DATA.nearc4 @ DATA.lwage / (DATA.nearc4 @ DATA.educ))
    assert_allclose(res.predict([1.0, 2.0]), res.params * [1, 2])
    assert "AR-F (recommended)" in res.summary().as_text()


def test_prediction_keeps_the_index(fit):
    rows = DATA.iloc[[7, 3]][["educ", "exper", "group"]]
    pd.testing.assert_series_equal(fit.predict(rows), fit.fittedvalues.iloc[[7, 3]])
    assert list(fit.get_prediction(rows).summary_frame().index) == [7, 3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.conf_int(95), "alpha=0.05"),
        (lambda res: res.summary(alpha=95), "alpha=0.05"),
        (lambda res: res.robust_conf_set(alpha=95), "alpha=0.05"),
        (lambda res: res.robust_test().reject(5), "alpha=0.05"),
        (lambda res: res.robust_test(method="wald"), "'ar', 'k', 'clr'"),
        (lambda res: res.robust_test(varience="centered"), "Did you mean 'variance'"),
        (lambda res: res.robust_test(variance="stata"), "'reduced-form'"),
        (lambda res: res.robust_test(eps=-1), "from 0 to 1"),
        (lambda res: res.overid_test("hansen"), "'sargan'"),
        (lambda res: res.model.fit("robust"), "'HC0', 'HC1'"),
        (lambda res: res.model.fit("cluster"), "needs the clusters"),
        (lambda res: res.model.fit("HC1", {"groups": "age"}), "no option 'groups'"),
        (lambda res: res.model.fit("HAC", {"maxlags": -1}), "whole number"),
        (lambda res: res.model.fit("HAC", {"kernel": "cosine"}), "'bartlett'"),
        (lambda res: KClass.from_formula(FORMULA, DATA), "kappa=None"),
        (lambda res: KClass.from_formula(FORMULA, DATA, kappa=3).fit(), "too large"),
    ],
)
def test_bad_options_list_the_valid_ones(fit, call, message):
    with pytest.raises(WeakIDError, match=message):
        call(fit)
