"""Figures of published studies and of Stata's ivreg2, which is quoted from the fixtures of ivreg2r."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from linearmodels.datasets import wage_panel
from numpy.testing import assert_allclose
from scipy import sparse

from tests import samples
from tests.level import studies
from weakid import IV2SLS, KClass

WAGES = IV2SLS.from_formula(
    "lwage ~ exper + expersq + married + union + [hours ~ educ + black]",
    wage_panel.load(),
    panel=("nr", "year"),
)


def read(name):
    try:
        return studies.read(name)
    except studies.MissingStudyError as error:
        pytest.skip(str(error))


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_matrix])
def test_autor_dorn_and_hanson(form):
    """ShiftShareSE's stored figures."""
    data = read("adh")
    stored = np.load(Path(os.environ["WEAKID_STUDIES_DIR"]) / "adh_shares.npz")
    controls = " + ".join(data.filter(regex="^(t2|l_)"))
    model = IV2SLS.from_formula(
        f"d_sh_empl ~ [shock ~ IV] + {controls} + C(division)", data, weights="weights"
    )
    res = model.fit(
        "shift-share", {"shares": form(stored["shares"]), "sectors": stored["sic"] // 10}
    )
    found = res.params["shock"], model.fit("HC0").bse["shock"], res.bse["shock"]
    assert_allclose(found, [-0.7742267, 0.1647892, 0.2403730], atol=1e-7)
    for method in ("ar", "auto"):
        assert_allclose(
            res.robust_conf_set(method=method).intervals, [(-1.6903240, -0.3893132)], atol=1e-6
        )


def test_albouy():
    res = IV2SLS.from_formula("loggdp ~ [risk ~ logmort0]", read("albouy")).fit(
        "cluster", {"groups": "logmort0"}
    )
    found = res.robust_conf_set(method="ar", variance="reduced-form")
    assert_allclose(found.intervals, [(0.6534, 1.8407)], atol=5e-5)


@pytest.mark.parametrize(
    ("horizon", "estimate", "error"), [(0, 1.306459, 0.3517), (7, 0.6637, 0.0671)]
)
def test_ramey_and_zubairy(horizon, estimate, error):
    total = lambda name: "I(" + " + ".join(f"lead({name}, {h})" for h in range(horizon + 1)) + ")"  # noqa: E731
    lags = " + ".join(f"lag({name}, range(1, 5))" for name in ("newsy", "y", "g"))
    formula = f"{total('y')} ~ [{total('g')} ~ newsy] + {lags}"
    res = IV2SLS.from_formula(formula, read("ramey_zubairy"), panel=(None, "quarter")).fit(
        "HAC", {"maxlags": "auto"}
    )
    assert res.cov_kwds["maxlags"] == 28
    assert_allclose([res.params.iloc[-1], res.bse.iloc[-1]], [estimate, error], atol=5e-5)


def test_miguel_satyanath_and_sergenti():
    """The published estimates are -1.132 (1.403) and -2.546 (1.103).

    They are in Table 4, column 6, of Miguel, Satyanath and Sergenti (2004).
    """
    data, formula = read("mss"), "any_prio ~ [gdp_g + gdp_g_l ~ GPCP_g + GPCP_g_l]"
    res = IV2SLS.from_formula(formula, data, absorb="ccode[year]").fit("HC1")
    dummies = IV2SLS.from_formula(formula + " + C(ccode) * year", data).fit("HC1")
    assert_allclose(res.params, [-1.132, -2.546], atol=5e-4)
    assert_allclose(res.bse, dummies.bse[-2:])


def test_cigarettes():
    data = read("cigarettes")
    data[["price", "income", "tax", "taxs"]] /= data[["cpi"]].to_numpy()
    formula = (
        "diff(np.log(packs)) ~ [diff(np.log(price)) ~ diff(taxs - tax) + diff(tax)]"
        " + diff(np.log(income / population))"
    )
    res = IV2SLS.from_formula(formula, data, panel=("state", "year")).fit("HC1")
    assert round(res.diagnostics().kleibergen_paap_f) == 89
    assert_allclose(res.conf_int().iloc[-1], [-1.6, -0.8], atol=0.05)
    low, high = res.robust_conf_set().hull
    assert -2 < low < -1.6 < -0.8 < high < 0


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"maxlags": 2}, 0.0011989646581948),
        ({"maxlags": 3, "kernel": "parzen"}, 0.0012273153791673),
    ],
)
def test_ivreg2s_driscoll_kraay(options, error):
    assert_allclose(
        WAGES.fit("hac-groupsum", {**options, "use_correction": False}).bse["hours"],
        error,
        rtol=1e-5,
    )


def test_ivreg2s_two_way_factor():
    """With `small` it has the factor of the eight years on all three terms."""
    plain, small = (
        WAGES.fit("cluster", {"groups": ["nr", "year"], "use_correction": x})
        for x in (False, "min")
    )
    assert_allclose(
        small.bse["hours"] / plain.bse["hours"], 0.0032029079377669 / 0.0029943272326819
    )


@pytest.mark.parametrize(
    ("cov_type", "error", "overid", "first_stage", "endogeneity"),
    [
        ("nonrobust", 0.0203478363791103, 7.083267317245288, 73.24054251025515, 95.96888211056),
        ("HC1", 0.0203627663518865, 7.076487583102019, 74.80115342133217, 93.00579914742528),
        ("cluster", 0.0401670403765834, 2.770258481426558, 20.52143986712553, 4.756388871766742),
    ],
)
def test_ivreg2s_frequency_weights(cov_type, error, overid, first_stage, endogeneity):
    data = samples.load_card()
    formula = "lwage ~ exper + expersq + black + south + [educ ~ nearc4 + nearc2]"
    groups = (
        {"groups": data.filter(regex="^reg66").to_numpy().argmax(axis=1)}
        if cov_type == "cluster"
        else None
    )
    res = IV2SLS.from_formula(formula, data, freq_weights=data.age % 5 + 1).fit(cov_type, groups)
    found = [res.nobs, res.params["educ"], res.bse["educ"], res.overid_test("j").statistic]
    found += [res.diagnostics().first_stage_f["educ"], res.endogeneity_test().statistic]
    assert_allclose(
        found, [9510, 0.2304313122570418, error, overid, first_stage, endogeneity], rtol=1e-5
    )


@pytest.mark.parametrize(
    ("cov_type", "statistic"), [("nonrobust", 1.931747616954936), ("HC1", 1.922234867503475)]
)
def test_ivreg2s_orthog_on_card(cov_type, statistic):
    res = IV2SLS.from_formula(
        "lwage ~ exper + expersq + [educ ~ nearc2 + nearc4]", samples.load_card()
    ).fit(cov_type)
    assert_allclose(res.overid_test("j", "nearc2").statistic, statistic, rtol=1e-5)


def test_ivreg2s_orthog_and_endog_on_arellano_and_bonds_firms():
    data = read("empluk")
    data = pd.concat([data[["firm", "year"]], np.log(data.iloc[:, 2:])], axis=1)
    changes = " + ".join(f"diff({x}) + diff(diff({x}))" for x in ("wage", "capital", "output"))
    res = IV2SLS.from_formula(
        f"emp ~ [wage + capital + output ~ {changes}]", data, panel=("firm", "year")
    ).fit("cluster")
    tests = (
        res.overid_test("j"),
        res.overid_test("j", ["diff(diff(wage))"]),
        res.endogeneity_test("wage"),
    )
    assert (res.nobs, [test.df for test in tests]) == (751, [3, 1, 1])
    # Stata holds these data in single precision.
    assert_allclose([test.statistic for test in tests], [7.540198, 0.089919, 0.359142], atol=1e-4)


@pytest.mark.filterwarnings("ignore:maxlags='auto' chose")
@pytest.mark.parametrize(
    ("instruments", "kernel", "asked", "lags", "error", "rtol"),
    [
        ("z1 + z2", "qs", 2, 2, 0.2234988797, 1e-8),
        ("z1 + z2", "parzen", 3, 3, 0.2319659530, 1e-8),
        ("z1 + z2", "bartlett", "auto", 18, 0.1629033503, 1e-8),
        ("z1 + z2", "parzen", "auto", 22, 0.1538144576, 1e-8),
        ("z1 + z2", "qs", "auto", 2.634, 0.2175240484, 3e-6),
        ("z1", "bartlett", "auto", 11, 0.2081525572, 1e-8),
        ("z1 + z2", "truncated", 3, 3, 0.19686, 3e-5),
    ],
)
def test_ivreg2s_kernels_and_bandwidths(instruments, kernel, asked, lags, error, rtol):
    model = IV2SLS.from_formula(f"y ~ w + [x ~ {instruments}]", read("ts_hac"), panel=(None, "t"))
    res = model.fit("HAC", {"kernel": kernel, "maxlags": asked})
    assert_allclose(res.bse["x"], error, rtol=rtol)
    assert f"No. Lags:,{lags}\n" in res.summary(params=[]).as_csv()


def test_ivreg2s_bandwidth_across_gaps_in_time():
    data = read("ts_hac").query("t not in (50, 100, 150)")
    model = IV2SLS.from_formula("y ~ w + [x ~ z1 + z2]", data, panel=(None, "t"))
    res = model.fit("HAC", {"maxlags": "auto"})
    assert_allclose([res.cov_kwds["maxlags"], res.bse["x"]], [10, 0.1776108509], rtol=3e-8)


@pytest.mark.filterwarnings("ignore::weakid.WeakIDWarning")
@pytest.mark.parametrize(
    ("cutoff", "errors"), [(90, [110.91934365, 20.23031494]), (200, [128.17840157, 22.88352232])]
)
def test_fixests_conley_errors_on_the_fiji_earthquakes(cutoff, errors):
    """fixest's Earth has the radius 6376 km. With kappa=0 the instrument plays no part."""
    data = read("quakes").assign(copy=lambda frame: frame.mag)
    model = KClass.from_formula("depth ~ [mag ~ copy]", data, kappa=0)
    options = {"coords": ["long", "lat"], "cutoff": cutoff * 6371 / 6376, "kernel": "uniform"}
    assert_allclose(model.fit("conley", options).bse, errors, rtol=1e-9)
