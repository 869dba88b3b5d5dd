"""Tests of one coefficient among several, and of a control's."""

from dataclasses import replace

import ivmodels.tests as ivmodels
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from tests import samples
from tests.moments import models
from weakid import GMM, NotComputableError


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("m", "tested"), [(2, 1), (3, 1), (3, 2)])
def test_homoskedastic_tests_match_ivmodels(seed, m, tested):
    sample = samples.draw(seed, k=5, m=m, concentration=10 * seed + 1)
    x = sample.endogenous
    res = sample.fit()
    data = {
        "Z": sample.instruments,
        "X": x[:, :tested],
        "W": x[:, tested:],
        "y": sample.dependent,
        "C": sample.controls[:, 1:],
    }
    null = {f"x{j + 1}": 0.4 for j in range(tested)}
    beta = np.full(tested, 0.4)
    ar = res.robust_test(null, "ar")
    (statistic, pvalue) = ivmodels.anderson_rubin_test(**data, beta=beta)
    assert_allclose([ar.statistic / ar.df, ar.pvalue], [statistic, pvalue])
    clr = res.robust_test(null, "clr")
    (statistic, pvalue) = ivmodels.conditional_likelihood_ratio_test(**data, beta=beta)
    assert (clr.name, clr.nuisance) == ("Kleibergen CLR", "weak")
    assert_allclose(clr.statistic, statistic)
    if tested == 1:
        assert_allclose(clr.pvalue, pvalue, atol=1e-5)


def test_a_controls_coefficient_matches_ivmodels():
    sample = samples.draw(0)
    statistic, pvalue = ivmodels.anderson_rubin_test(
        sample.instruments,
        np.empty((240, 0)),
        sample.dependent,
        np.array([-0.9]),
        W=sample.endogenous,
        C=sample.controls[:, 1:2],
        D=sample.controls[:, 2:],
    )
    test = sample.fit().robust_test("w2 = -0.9", "ar")
    assert_allclose([test.statistic / test.df, test.pvalue], [statistic, pvalue])


@pytest.mark.parametrize("covariance", ["nonrobust", "HC3", "cluster"])
def test_a_tested_control_is_a_regressor_that_instruments_itself(covariance):
    sample = samples.design("weighted")
    w = sample.controls
    moved = replace(
        sample,
        controls=w[:, :2],
        endogenous=np.hstack([sample.endogenous, w[:, 2:]]),
        instruments=np.hstack([sample.instruments, w[:, 2:]]),
    )
    for hypothesis in ("w2 = -0.9", "w2 = -0.9, x1 = 0.4", "w2 + 2*x1 = 0"):
        for method in ("ar", "k", "clr"):
            ours = sample.fit(covariance).robust_test(hypothesis, method)
            expected = moved.fit(covariance).robust_test(hypothesis.replace("w2", "x2"), method)
            assert_allclose(ours.pvalue, expected.pvalue, rtol=1e-5)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("m", [2, 3])
@pytest.mark.slow
def test_the_projected_minimum_is_global(seed, m):
    res = samples.draw(seed, n=100, k=6, m=m, concentration=seed % 3, heteroskedasticity=1).fit(
        "HC0"
    )
    nuisance = np.random.default_rng(0).standard_normal((20_000, m))
    points = np.column_stack([np.full(len(nuisance), 0.3), nuisance[:, 1:] / nuisance[:, :1]])
    start = points[res.robust_pvalues(points, method="ar").argmax(), 1:]
    least = optimize.minimize(
        lambda rest: res.robust_test([0.3, *rest], "ar").statistic, start, method="Nelder-Mead"
    )
    test = res.robust_test("x1 = 0.3", "ar")
    assert (test.name, test.df, test.nuisance) == ("Anderson-Rubin", 6, "weak")
    assert test.statistic < least.fun + 1e-9
    if m == 2:  # on a line the scan is dense enough to be global too
        assert_allclose(test.statistic, least.fun, atol=1e-6)


@pytest.mark.parametrize("covariance", ["HC0", "cluster-uncorrected", "HAC"])
@pytest.mark.parametrize("hypothesis", ["x1 = 0.4", "x2 = 0.4", "x1 - x2 = 0.1"])
@pytest.mark.slow
def test_the_linear_model_agrees_with_its_moment_function(covariance, hypothesis):
    sample = samples.design("two-regressors")
    function = models.as_function(sample, GMM, param_names=["x1", "x2"]).fit(
        **sample.covariance(covariance)
    )
    for method, options in (
        ("ar", {}),
        ("ar", {"nuisance": "strong"}),
        ("k", {"orthogonalize": covariance != "HAC"}),
        ("clr", {"eps": 0.3}),
        ("clr", {"eps": 0.3, "standardize": False}),
        ("gel-lm", {}),
    ):
        ours, expected = (
            res.robust_test(hypothesis, method, **options)
            for res in (sample.fit(covariance), function)
        )
        assert_allclose(
            [ours.statistic, ours.pvalue], [expected.statistic, expected.pvalue], rtol=1e-5
        )


@pytest.mark.parametrize("concentration", [2, 20, 1e5])
@pytest.mark.parametrize("param", ["x2", "w1"])
@pytest.mark.parametrize(
    ("covariance", "method", "nuisance"),
    [
        ("nonrobust", "ar", "weak"),
        ("nonrobust", "clr", "weak"),
        ("nonrobust", "k", "strong"),
        ("cluster", "ar", "weak"),
        ("HC1", "clr", "strong"),
    ],
)
def test_sets_invert_their_tests(concentration, param, covariance, method, nuisance):
    res = samples.draw(1, m=2, concentration=concentration).fit(covariance)
    found = res.robust_conf_set(param, method=method, nuisance=nuisance)
    at = res.model.exog_names.index(param)
    values = res.params[at] + 2 * res.bse[at] * np.tan(np.linspace(-1.57, 1.57, 101))
    pvalues = res.robust_pvalues(values, param, method, nuisance=nuisance)
    assert [value in found for value in values] == list(pvalues > 0.05)
    assert found.nuisance == nuisance


def test_units_do_not_matter():
    sample = samples.design("two-regressors")
    scaled = replace(
        sample,
        endogenous=sample.endogenous * [1e8, 1e-8],
        controls=sample.controls * [1, 1e-8, 1e8] + [0, 0, 1e9],
    )
    for param, unit in (("x1", 1e8), ("x2", 1e-8), ("w1", 1e-8)):
        for method in ("ar", "clr"):
            found, expected = (
                s.fit("HC1").robust_conf_set(param, method=method) for s in (scaled, sample)
            )
            assert_allclose(np.array(found.intervals) * unit, expected.intervals, rtol=1e-6)


def test_the_summary_and_the_region():
    res = samples.design("two-regressors").fit("HC1")
    table = res.summary().tables[3]
    assert "may be weak" in table.title
    assert [row[-1] for row in table.data[1:]] == [
        str(res.robust_conf_set(name)) for name in ("x1", "x2")
    ]
    region = res.robust_conf_region(method="ar")
    for pair in ([0.5, 0.5], [0.5, 2.0]):
        assert (pair in region) != res.robust_test(pair, "ar").reject()
    assert region.plot().get_xlabel() == "x1"
    with pytest.raises(NotComputableError, match="no version"):
        res.robust_conf_set("x1", method="k", nuisance="weak")
