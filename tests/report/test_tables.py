"""Other packages' results and tables, our own tables, and figures."""

import shutil
import subprocess
import warnings

import linearmodels.iv as lm
import maketables
import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from stargazer.stargazer import Stargazer
from statsmodels.iolib import summary2

import weakid
from tests import samples
from tests.moments import models
from weakid import GMM, IV2SLS, SpecificationWarning, WeakIDError

CARD = samples.load_card()
FORMULA = "lwage ~ 1 + exper + IQ + [educ ~ nearc2 + nearc4]"
USED = CARD.dropna(subset="IQ")
COVARIANCES = [
    {"cov_type": "unadjusted"},
    {"cov_type": "robust"},
    {"cov_type": "clustered", "clusters": USED.age},
    {"cov_type": "clustered", "clusters": USED[["age", "KWW"]].fillna(0).astype(int)},
    {"cov_type": "kernel"},
    {"cov_type": "kernel", "kernel": "parzen", "bandwidth": 6},
]


def theirs(estimator, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # linearmodels warns of the rows that it drops
        return estimator.from_formula(FORMULA, CARD, weights=CARD.weight, **options)


def assert_converted(fitted):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = weakid.from_linearmodels(fitted)
    assert res.nobs == fitted.nobs == len(USED)
    assert_allclose(res.conf_int(), fitted.conf_int(), rtol=1e-6)


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("debiased", [False, True])
def test_from_linearmodels_keeps_the_sample_and_the_covariance(covariance, debiased):
    assert_converted(theirs(lm.IV2SLS).fit(debiased=debiased, **covariance))


def test_from_linearmodels_keeps_the_estimator():
    for options in ({}, {"fuller": 4}, {"kappa": 0.7}):
        assert_converted(theirs(lm.IVLIML, **options).fit(cov_type="unadjusted"))
    for steps in (1, 2, 500):
        assert_converted(theirs(lm.IVGMM).fit(iter_limit=steps, tol=1e-20))
    cue = theirs(lm.IVGMMCUE, center=False).fit()
    assert_allclose(
        weakid.from_linearmodels(cue).predict(USED), cue.predict(data=USED).squeeze(), rtol=1e-3
    )
    with pytest.warns(SpecificationWarning, match="differ by up to"):
        weakid.from_linearmodels(theirs(lm.IVGMM, weight_type="unadjusted").fit())
    with pytest.raises(WeakIDError, match="result of fit"):
        weakid.from_linearmodels(theirs(lm.IV2SLS))


@pytest.fixture(scope="module")
def fits():
    data = CARD.rename(columns={"exper": "a_b <&%>"})
    controls = "Q('a_b <&%>') + black + smsa + south"
    return [
        smf.ols(f"lwage ~ educ + {controls}", data).fit(),
        IV2SLS.from_formula(f"lwage ~ [educ ~ nearc2] + {controls}", data).fit("HC1"),
        GMM.from_formula(
            f"lwage ~ [educ ~ nearc2 + nearc4] + {controls}", data, absorb="momdad14"
        ).fit(),
    ]


def test_summary_col(fits):
    table = weakid.summary_col(fits, ["OLS", "weak", "GMM"], stars=True, digits=3)
    rows = {row[0].strip(): row[1:] for row in table.tables[0].data}
    assert rows["educ"] == [
        f"{fits[0].params['educ']:.3f}***",
        f"{fits[1].params['educ']:.3f}*",
        f"{fits[2].params['educ']:.3f}***",
    ]
    assert rows["95% robust set"] == [
        "",
        f"(-inf, {fits[1].robust_conf_set().intervals[0][1]:.3f}] U",
        f"{fits[2].robust_conf_set():.3f}",
    ]
    assert rows["Effective F"][2] == f"{fits[2].diagnostics().effective_f:.2f}"
    assert rows["Absorbed: momdad14"] == ["", "", "yes"]
    assert "a_b &lt;&amp;%&gt;" in table.as_html()
    with pytest.raises(WeakIDError, match="Did you mean 'educ'"):
        weakid.summary_col(fits, regressors=["edu"])


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(fits, tmp_path):
    body = "\n\n".join(
        table.as_latex() for table in (weakid.summary_col(fits, stars=True), fits[1].summary())
    )
    (tmp_path / "tables.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    subprocess.run(
        ["pdflatex", "-halt-on-error", "tables.tex"],
        cwd=tmp_path,
        check=True,
        stdin=subprocess.DEVNULL,
    )
    assert (tmp_path / "tables.pdf").exists()


def test_other_table_packages_read_our_results(fits):
    ours = [*fits[1:], models.exponential().fit()]
    for text in (
        summary2.summary_col(ours, float_format="%.3f").as_text(),
        Stargazer(ours).render_html(),
        maketables.ETable(ours).make(type="tex"),
    ):
        for res, name in zip(ours, ["educ", "educ", "b"], strict=True):
            assert f"{res.params[name]:.3f}".rstrip("0") in text
            assert f"{res.bse[name]:.3f}".rstrip("0") in text


def test_tidy(fits):
    frame = fits[1].tidy()
    assert_allclose(frame[["conf_low", "conf_high"]], fits[1].conf_int())
    assert frame.robust_set.dropna().to_dict() == {"educ": fits[1].robust_conf_set()}
    assert frame.robust_p_value["educ"] == fits[1].robust_test().pvalue


def test_the_pvalue_plot_draws_the_tests_and_marks_rays(fits):
    ax = plt.subplots()[1]
    assert fits[1].plot_pvalues(methods=["ar"], ax=ax) is ax
    values, pvalues = ax.lines[0].get_data()
    assert_allclose(pvalues, fits[1].robust_pvalues(values, method="ar"))
    assert {"<", ">"} <= {line.get_marker() for line in ax.lines}


def test_resampling_plots(fits):
    test = fits[1].subsample(
        block_size=[100, 200], n_calibration=20, rng=0, alternative="equal-tailed"
    )
    assert_allclose(
        [line.get_xdata()[0] for line in test.plot().lines], [*test.critical_value, test.statistic]
    )
    assert_allclose(
        test.plot("calibration").lines[0].get_ydata().astype(float), test.calibration.rejection_rate
    )


@pytest.mark.parametrize("covariance", ["nonrobust", "cluster"])
def test_power_curves(covariance):
    res = samples.draw(0, concentration=10, endogeneity=0.9).fit(covariance)
    table = res.power([0.5, 0.0], null=0.5, rng=0)
    assert_allclose(table.loc[0.5, ["ar", "k", "clr"]], 0.05, atol=0.009)
    assert table.loc[0.5, "wald"] > 0.1
    assert (
        res.power([0.5], "wald", null=0.5, debias=True, rng=0).wald.item() > table.loc[0.5, "wald"]
    )
    # AR is noncentral chi-square, with the reduced form's covariance at the null.
    null_fit = IV2SLS(
        res.model.endog - 0.5 * res.model.exog[:, -1],
        *samples.draw(0, concentration=10, endogeneity=0.9).arrays[1:],
    )
    reduced = null_fit.fit(**samples.draw(0).covariance(covariance)).reduced_form
    shift = -0.5 * res.first_stage["x1"].params.to_numpy()[3:]
    noncentrality = shift @ np.linalg.solve(reduced.cov_params().to_numpy()[3:, 3:], shift)
    assert_allclose(
        table.loc[0.0, "ar"], stats.ncx2.sf(stats.chi2.isf(0.05, 4), 4, noncentrality), atol=0.02
    )


def test_summary_col_never_rounds_a_small_coefficient_to_zero():
    res = IV2SLS.from_formula(samples.CARD_FORMULA, CARD.assign(educ=CARD.educ * 1e6)).fit()
    assert "2.40e-07" in weakid.summary_col([res]).as_text()
