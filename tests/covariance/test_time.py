"""Lags count in steps of time, however that is written."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.datasets import wage_panel
from numpy.testing import assert_allclose

from weakid import IV2SLS, SpecificationWarning

FORMULA = "lwage ~ exper + expersq + married + union + [hours ~ educ + black]"
DATA = wage_panel.load().query("year not in (1983, 1984)")
MODEL, STEP = IV2SLS.from_formula(FORMULA, DATA), DATA.year.to_numpy() - 1980
SPELLINGS = {
    "years": STEP,
    "five years": 1960 + 5 * STEP,
    "fractions": np.float32(1990.5 + STEP / 12),
    "year and quarter": 19900 + STEP // 4 * 10 + STEP % 4 + 1,
    "year, dot, quarter": 1990.1 + STEP // 4 + STEP % 4 / 10,
    "year and month": np.array([199011, 199012, *range(199101, 199107)])[STEP],
    "periods": pd.period_range("1990-01", periods=8, freq="Q")[STEP],
    "month ends": (pd.date_range("1990-02", periods=8, freq="MS") - pd.Timedelta(days=1))[STEP],
    "weeks": pd.date_range("1990-01", periods=8, freq="W")[STEP],
    "six weeks": pd.date_range("1990-01", periods=8, freq="42D")[STEP],
    "months as day numbers": np.cumsum([11000, 31, 28, 31, 30, 31, 30, 31])[STEP],
    "year and week": np.array([199051, 199052, *range(199101, 199107)])[STEP],
    "year, zero, quarter": 199000 + STEP // 4 * 100 + STEP % 4 + 1,
    "trading days": pd.bdate_range("1990-01-04", periods=8)[STEP],
    "ordered labels": pd.Categorical.from_codes(STEP, list("hgfedcba"), ordered=True),
}


@pytest.mark.filterwarnings("ignore:time has codes")
@pytest.mark.parametrize("time", SPELLINGS.values(), ids=SPELLINGS)
def test_periods_that_every_panel_lacks_are_a_gap(time):
    """ivreg2's rule, computed literally. Closing the gap would give 0.000523 and 0.002955."""
    options = {"time": time, "maxlags": 2, "use_correction": False}
    assert_allclose(MODEL.fit("hac-groupsum", options).bse["hours"], 0.0008510034, rtol=1e-7)
    assert_allclose(
        MODEL.fit("hac-panel", {**options, "groups": "nr"}).bse["hours"], 0.0028294356, rtol=1e-7
    )


def test_tests_and_resampling_allow_for_the_gap():
    res = IV2SLS.from_formula("lwage ~ [hours ~ educ]", DATA).fit(
        "hac-groupsum", {"time": "year", "maxlags": 1}
    )
    assert res.df_resid_inference == 5
    for test in (
        res.robust_test(),
        res.bootstrap(n_resamples=99, rng=0),
        res.subsample(block_size=4),
    ):
        assert 0 <= test.pvalue <= 1


def test_units_with_their_own_year_ends_count_in_years():
    ends = pd.to_datetime({"year": DATA.year, "month": 1 + DATA.nr % 12, "day": 28})
    for kind, options in (("hac-panel", {"groups": "nr"}), ("hac-groupsum", {"time_step": "year"})):
        fits = [MODEL.fit(kind, {**options, "time": x, "maxlags": 2}) for x in (ends, "year")]
        assert_allclose(*(res.bse for res in fits))
    with pytest.warns(SpecificationWarning, match="few pairs or none"):
        MODEL.fit("hac-panel", {"groups": "nr", "time": ends, "time_step": "month", "maxlags": 2})
