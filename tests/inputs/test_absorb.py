"""Absorbed effects against their dummies, and the panel covariances against statsmodels'."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from tests.compare import assert_same_fit
from weakid import (
    GMM,
    IV2SLS,
    LIML,
    CollinearityWarning,
    DataError,
    InferenceWarning,
    KClass,
    NotComputableError,
    thresholds,
)

FORMULA = "y ~ [x ~ z + z2] + w"
pytestmark = pytest.mark.filterwarnings("ignore::weakid.WeakIDWarning")


def panel(firms=40, years=8):
    rng = np.random.default_rng(2)
    firm, year = np.divmod(np.arange(firms * years), years)
    z, z2, w, u, v = rng.standard_normal((5, len(firm))) + rng.standard_normal((5, firms))[:, firm]
    x = 0.5 * z + 0.3 * z2 + 0.5 * u + v + year
    others = {
        "sector": firm // 4,
        "shop": rng.integers(0, 6, len(firm)),
        "cl": rng.integers(0, 35, len(firm)),
    }
    columns = {
        "y": 0.5 * x + w + u + 1e3,
        "x": x,
        "z": z,
        "z2": z2,
        "w": w,
        "firm": firm,
        "year": year + 1990,
    }
    return pd.DataFrame({**columns, **others, "wt": rng.uniform(0.5, 2, len(firm))})


DATA = panel()


def both(absorb, estimator=IV2SLS, data=DATA, weights="wt", **fit):
    dummies = FORMULA + "".join(f" + C({name})" for name in absorb)
    return [
        estimator.from_formula(formula, data, weights=weights, absorb=names).fit(**fit)
        for formula, names in ((FORMULA, absorb), (dummies, None))
    ]


@pytest.mark.parametrize(
    "absorb", [["firm"], ["year", "firm"], ["firm", "sector"], ["shop", "firm", "year", "sector"]]
)
@pytest.mark.parametrize(
    "fit",
    [
        {},
        {"cov_type": "HC1"},
        {"cov_type": "HC3"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "cl"}},
    ],
)
@pytest.mark.parametrize("weights", [None, "wt"])
def test_absorbed_effects_equal_dummies(absorb, fit, weights):
    res, expected = both(absorb, LIML, weights=weights, **fit)
    assert_same_fit(res, expected)
    assert list(res.params.index) == ["w", "x"]
    assert_allclose(res.resid, expected.resid, atol=1e-9)
    assert_allclose(res.predict(DATA.tail(3)), expected.fittedvalues.tail(3))
    assert_allclose(res.first_stage["x"].bse["z"], expected.first_stage["x"].bse["z"])
    for test in (
        lambda r: r.overid_test(),
        lambda r: r.endogeneity_test(),
        lambda r: r.robust_test("w = 1"),
    ):
        assert_allclose(test(res).pvalue, test(expected).pvalue)


@pytest.mark.slow
def test_conjugate_gradients_and_disconnected_levels():
    data = panel(260, 6)
    data["shop"] = (
        np.random.default_rng(0).permuted(np.arange(1560).reshape(2, -1) // 6, axis=1).ravel()
    )
    assert_same_fit(*both(["firm", "shop"], data=data, cov_type="HC1"))


def test_many_wide_effects_are_counted_by_their_pairs(monkeypatch):
    monkeypatch.setattr(thresholds, "MOST_DIRECT_LEVELS", 3)
    assert_same_fit(*both(["firm", "year", "sector"]))
    with pytest.raises(NotComputableError, match="'HC1'"):
        both(["firm", "year"], cov_type="HC3")


def test_effects_nested_in_clusters_use_no_degrees_of_freedom():
    """As in reghdfe and fixest: 2 regressors and 8 years count, and the 40 firms do not."""
    res, dummies = both(["firm", "year"], cov_type="cluster", cov_kwds={"groups": "firm"})
    assert_allclose(res.bse["x"], dummies.bse["x"] * np.sqrt((320 - 49) / (320 - 10)))


def test_singletons_and_missing_labels_are_dropped_and_counted():
    data = DATA.assign(
        firm=DATA.firm.mask(DATA.index == 0, 99).mask(DATA.index == 9),
        cl=DATA.cl.mask(DATA.index.isin(range(17, 24))),
    )
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "cl"}}
    res = both(["firm"], data=data, **options)[0]
    assert_same_fit(res, both(["firm"], data=DATA.drop(index=[0, 9, *range(16, 24)]), **options)[0])
    text = " ".join(str(res.summary()).split())
    assert "Dropped, missing: 8" in text
    assert "Dropped, singleton: 2" in text
    with pytest.raises(DataError, match="alone"):
        IV2SLS.from_formula(FORMULA, DATA, absorb=DATA.index)


def test_an_absorbed_column_is_named_and_arrays_work():
    with pytest.warns(CollinearityWarning, match="absorbed effects: 'sector'"):
        res = IV2SLS(
            DATA.y, DATA[["sector", "w"]], DATA.x, DATA[["z", "z2"]], absorb=DATA.firm.map(str)
        ).fit()
    assert_same_fit(res, both(["firm"], weights=None)[1])
    with pytest.raises(DataError, match="firm has the value '99'"):
        res.predict(DATA.assign(firm="99"))
    loaded = pickle.loads(pickle.dumps(res))
    loaded.remove_data()
    assert_same_fit(pickle.loads(pickle.dumps(loaded)), res)


@pytest.mark.parametrize("absorb", [["firm"], ["firm", "year"]])
@pytest.mark.parametrize("groups", [None, "cl"])
def test_the_bootstrap_absorbs_in_each_draw(absorb, groups):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}} if groups else {}
    for hypothesis, method in (("overid", "auto"), (0.4, "k")):
        ours, expected = (
            r.bootstrap(hypothesis, method, n_resamples=5, rng=0) for r in both(absorb, **options)
        )
        assert_allclose(ours.draws, expected.draws)


def test_resampling_clusters_that_nest_the_effects():
    fits = both(["firm"], cov_type="cluster", cov_kwds={"groups": "firm", "use_correction": False})
    assert_allclose(*(res.bootstrap(0.4, n_resamples=5, rng=0).draws for res in fits))
    assert_allclose(
        *(res.subsample(0.4, "wald", block_size=10, n_blocks=5, rng=0).draws for res in fits)
    )


def test_two_step_gmm_equals_dummies():
    assert_same_fit(*both(["firm", "year"], GMM))


@pytest.mark.parametrize(
    "correction",
    [{}, {"use_correction": False}, {"use_correction": "cluster"}, {"use_correction": "hac"}],
)
@pytest.mark.parametrize(
    ("cov_type", "label"),
    [("hac-panel", "groups"), ("hac-panel", "time"), ("hac-groupsum", "time")],
)
def test_panel_covariances_are_statsmodels(cov_type, label, correction):
    options = {
        label: DATA.firm.to_numpy() if label == "groups" else DATA.year.to_numpy() - 1990,
        "maxlags": 2,
        **correction,
    }
    ours = KClass.from_formula(FORMULA, DATA, kappa=0).fit(cov_type, options, use_t=True)
    theirs, first = (
        smf.ols(formula, DATA).fit(cov_type=cov_type, cov_kwds=dict(options), use_t=True)
        for formula in ("y ~ w + x", "x ~ w + z + z2")
    )
    if cov_type == "hac-groupsum":  # statsmodels counts the panels, and Stata's ivreg2 the periods
        theirs._results.df_resid_inference = first._results.df_resid_inference = (
            DATA.year.nunique() - 1
        )
    assert_allclose(ours.conf_int(), theirs.conf_int())
    assert_allclose(ours.first_stage["x"].conf_int(), first.conf_int())
    assert_allclose(ours.diagnostics().first_stage_f, first.f_test("z = 0, z2 = 0").fvalue)


@pytest.mark.parametrize("cov_type", ["hac-panel", "hac-groupsum"])
def test_row_order_and_gaps_in_a_panel(cov_type):
    data = DATA.sample(frac=0.8, random_state=0)
    options = {
        "time": "year",
        "maxlags": 2,
        "use_correction": False,
        **({"groups": "firm"} if cov_type == "hac-panel" else {}),
    }
    res = GMM.from_formula(FORMULA, data).fit("cue", cov_type, options)
    year, firm = (data[name].to_numpy() for name in ("year", "firm"))
    pairs = np.maximum(1 - abs(year[:, None] - year) / 3, 0) * (
        (firm[:, None] == firm) | (cov_type == "hac-groupsum")
    )
    scores = data[["w", "z", "z2"]].assign(one=1).to_numpy() * res.resid.to_numpy()[:, None]
    total = scores.sum(axis=0)
    assert res.converged
    assert_allclose(
        res.overid_test("j").statistic, total @ np.linalg.solve(scores.T @ pairs @ scores, total)
    )


def test_many_effects_are_allowed_for_or_pointed_out():
    """With two periods, first differences are the same model with half the rows."""
    data = panel(150, 2)
    res = IV2SLS.from_formula(FORMULA, data, absorb="firm").fit()
    differenced = IV2SLS.from_formula(FORMULA + " - 1", data.groupby("firm").diff()).fit()
    assert_allclose(res.overid_test("basmann").pvalue, differenced.overid_test("basmann").pvalue)
    for test in (
        res.endogeneity_test,
        lambda: res.overid_test("j"),
        lambda: res.robust_test(0, "gelr"),
        lambda: res.model.fit("HC0"),
    ):
        with pytest.warns(InferenceWarning, match="2.01 times too large"):
            test()
    assert "2.01 times too large" in res.get_robustcov_results("HC1").summary().as_csv()
    blocks = {"block_size": 60, "rng": 0, "critical": "plain"}
    scaled = [
        fit.subsample(0.5, **blocks).draws.std() / fit.scale**0.5 for fit in (res, differenced)
    ]
    assert_allclose(scaled[0], scaled[1], rtol=0.2)


@pytest.mark.parametrize(("estimator", "method"), [(IV2SLS, ()), (GMM, ("iterated",))])
def test_blocks_of_clusters_that_nest_the_effects_equal_refits(estimator, method):
    res, refit = (
        estimator.from_formula(FORMULA, data, absorb="firm").fit(
            *method, cov_type="cluster", cov_kwds={"groups": "firm"}
        )
        for data in (DATA, DATA[DATA.firm < 20])
    )
    draws = res.subsample(0.4, "wald", block_size=20, blocks="consecutive").draws
    assert_allclose(draws[0], refit.wald_test("x = 0.4").statistic)
