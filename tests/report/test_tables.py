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


@pytest.fixture(scope="module")
def paper():
    """Five columns with long names, negative figures and a set of two rays."""
    data = CARD.assign(log_hourly_wage=-CARD.lwage)
    base = "log_hourly_wage ~ exper + black + smsa + south + [educ ~ {}]"
    fits = [
        IV2SLS.from_formula(base.format(z), data, absorb="momdad14").fit(
            "cluster", {"groups": "age"}
        )
        for z in ("nearc4", "nearc2", "libcrd14", "fatheduc")
    ]
    return weakid.summary_col(
        [fits[0].ols, *fits],
        regressors=["educ", "black"],
        stars=True,
        labels={"educ": "Years of schooling", "momdad14": "family at 14", "Observations": "N"},
        extra_rows={"Mean": [-1.5, None, 2, True, "a & b"]},
        first_stage=True,
        caption="Returns in %",
        label="tab:returns",
    ), fits


def test_a_papers_table(paper):
    table, fits = paper
    rows = {row[0].strip(): row[1:] for row in table.tables[0].data}
    assert rows["Outcome"] == ["log_hourly_wage"] * 5
    assert rows["Clusters"] == ["11"] * 5
    assert rows["Absorbed: family at 14"] == ["yes"] * 5
    assert rows["Mean"] == ["-1.5000", "", "2", "yes", "a & b"]
    assert rows["nearc4"][1].rstrip("*") == f"{fits[0].first_stage['educ'].params['nearc4']:.4f}"
    assert {"N", "Effective F", "First stage: Years of schooling"} <= rows.keys()
    assert not {"Kleibergen-Paap F", "Overid. p-value"} & rows.keys()
    assert "\u22121.5000" in table.as_html()
    assert all(
        part in table.as_latex()
        for part in ("$-$1.5000", r"\caption{Returns in \%}", r"\label{tab:returns}")
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_five_columns_fit_the_page(paper, tmp_path):
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    document = preamble + paper[0].as_latex() + r"\end{document}"
    (tmp_path / "paper.tex").write_text(document)
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper.tex"],
        cwd=tmp_path,
        check=True,
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    assert b"Overfull" not in run.stdout


def test_chosen_rows_options_and_statsmodels_clusters(fits):
    ols = smf.ols("lwage ~ educ", CARD).fit(cov_type="cluster", cov_kwds={"groups": CARD.age})
    choice = {"method": "ar", "options": {"variance": "reduced-form"}}
    table = weakid.summary_col(
        [ols, fits[2]], regressors=["educ"], rows=["Clusters", "Absorbed"], **choice
    ).tables[0]
    assert table.data[-2:] == [["Clusters", "11", ""], ["Absorbed: momdad14", "", "yes"]]
    assert (
        table.data[-3][2] == f"{fits[2].robust_conf_set(method='ar', variance='reduced-form'):.4f}"
    )
    for wrong in ({"rows": ["Nobs"]}, {"extra_rows": {"a": [1]}}, {"labels": ["a"]}):
        with pytest.raises(WeakIDError, match=next(iter(wrong))):
            weakid.summary_col(fits, **wrong)


def test_plot_sets_draws_each_piece_and_marks_rays(fits):
    ax = weakid.plot_sets(dict(zip(["OLS", "weak", "GMM"], fits, strict=True)))
    assert [label.get_text() for label in ax.get_xticklabels()] == ["OLS", "weak", "GMM"]
    assert {"v", "^"} <= {line.get_marker() for line in ax.lines}
    bars = [line.get_ydata() for line in ax.lines if line.get_marker() == "_"]
    assert_allclose(bars[-1], fits[2].robust_conf_set().hull)
    assert_allclose(
        [s[:, 1] for s in ax.collections[0].get_segments()],
        [fit.conf_int().loc["educ"] for fit in fits],
    )
    with pytest.raises(WeakIDError, match="one entry"):
        weakid.plot_sets(fits, x=[1, 2])


def test_the_pvalue_plot_shows_the_whole_of_a_bounded_set():
    res = IV2SLS.from_formula("lwage ~ [educ ~ nearc4] + exper", CARD).fit("HC1")
    alpha = 1.001 * res.robust_pvalues(np.inf)
    low, high = res.robust_conf_set(alpha=alpha).hull
    left, right = res.plot_pvalues(alpha=alpha).get_xlim()
    assert left < low < res.params["educ"] + 30 * res.bse["educ"] < high < right


def test_a_region_that_fills_its_window_says_so(fits):
    educ, black = fits[1].params[["educ", "black"]]
    ax = (
        fits[1]
        .robust_conf_region(["educ", "black"])
        .plot(limits=[(educ, educ + 1e-4), (black, black + 1e-4)])
    )
    assert "fills" in ax.get_title()


def test_a_summary_with_many_dummies_leads_with_what_matters():
    tables = (
        IV2SLS.from_formula("lwage ~ [educ ~ nearc4] + black + C(id % 100)", CARD)
        .fit()
        .summary()
        .tables
    )
    assert [row[0] for row in tables[1].data[1:]] == ["educ", "Intercept", "black"]
    assert (tables[-1].title, len(tables[-1].data)) == ("Other coefficients", 100)
