"""The regressions beside a fit on a Dask frame or on counted rows are those beside a fit in memory."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.models.data.test_large_data import DATA, FORMULA, MESSY, STATES, lazy
from weakid import IV2SLS, NotComputableError, summary_col

pytestmark = pytest.mark.filterwarnings("ignore::weakid.WeakIDWarning")

STATISTICS = (
    "params bse pvalues nobs df_resid df_model ssr scale ess uncentered_tss rsquared "
    "rsquared_adj fvalue f_pvalue llf aic bic condition_number normalized_cov_params"
)
SEVERAL = "y ~ [x + x2 ~ z + z2 + z3] + w + I(2 * w) + year + kind"
CASES = {
    "homoskedastic": (SEVERAL, {}, ()),
    "effects": (FORMULA, {"absorb": ["firm", "year"], "weights": "wt"}, ("cluster", STATES)),
    "HC1": (SEVERAL, {"weights": "wt"}, ("HC1",)),
    "HC3": (FORMULA, {"absorb": "firm"}, ("HC3",)),
    "CR2": (FORMULA, {"absorb": "year"}, ("CR2", STATES)),
    "two-way": (FORMULA, {}, ("cluster", {"groups": ["firm", "year"]})),
    "dummies for a constant": ("y ~ 0 + kind + [x ~ z]", {}, ("HC0",)),
    "another constant": ("y ~ 0 + w + I(0 * w - 2) + [x ~ z]", {}, ("HC1",)),
    "no constant": ("y ~ 0 + [x ~ z]", {}, ()),
}


def regressions(res):
    return [res.ols, res.reduced_form, *res.first_stage.values()]


def assert_alike(found, expected):
    for name in STATISTICS.split():
        assert_allclose(getattr(found, name), getattr(expected, name), 1e-8, 1e-13, err_msg=name)
    pd.testing.assert_frame_equal(found.conf_int(), expected.conf_int(), rtol=1e-8)
    texts = [
        [re.sub(r"Time:.{32}", "", str(x)) for x in y.summary().tables] for y in (found, expected)
    ]
    assert texts[0] == texts[1][:2]


@pytest.mark.parametrize("source", ["dask", "counts"])
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (at > 1)) for at, x in enumerate(CASES)]
)
def test_regressions_equal_those_in_memory(name, source, monkeypatch):
    formula, options, covariance = CASES[name]
    data = MESSY.assign(n=1 + MESSY.index % 3 * (source == "counts"))
    repeated = data.loc[data.index.repeat(data.n)]
    in_memory = IV2SLS.from_formula(formula, repeated, **options).fit(*covariance)
    monkeypatch.setattr("weakid.inputs.sample._MOST_REPEATED", 0)
    given = {"data": lazy(data)} if source == "dask" else {"data": data, "freq_weights": "n"}
    res = IV2SLS.from_formula(formula, **given, **options).fit(*covariance)
    for found, expected in zip(regressions(res), regressions(in_memory), strict=True):
        assert_alike(found, expected)
    if source == "dask":
        pd.testing.assert_series_equal(found.resid.compute(), expected.resid, atol=1e-9)
        assert_allclose(found.fittedvalues.compute(), expected.fittedvalues, atol=1e-9)
    if formula == FORMULA:
        new = data.loc[expected.resid.index[:9]]
        assert_allclose(found.predict(new), expected.predict(new))
        assert_allclose(res.ols.predict(new), in_memory.ols.predict(new))


def test_a_regression_is_tabulated_and_saved_without_rows():
    res, in_memory = (IV2SLS.from_formula(FORMULA, x).fit("HC1") for x in (lazy(), DATA))
    tables = [str(summary_col([x.ols, x], first_stage=True)) for x in (res, in_memory)]
    assert tables[0] == tables[1]
    stage = res.first_stage["x"]
    assert "Omnibus" not in str(stage.summary2()) and "z2" in str(stage.summary2())
    assert_allclose(stage.predict(lazy()).compute(), in_memory.first_stage["x"].fittedvalues)
    for found, expected in zip(regressions(res), regressions(in_memory), strict=True):
        saved = pickle.loads(pickle.dumps(found))
        assert_alike(saved, expected)
        assert_allclose(saved.predict(DATA[:5]), expected.predict(DATA[:5]))
    with pytest.raises(NotComputableError, match="Fit the IV model"):
        stage.get_robustcov_results("HC3")
    assert np.isnan(stage.model.exog).all()
