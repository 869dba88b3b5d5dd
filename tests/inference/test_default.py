"""The recommended test: one choice everywhere, exact sets, and the truth about what it rests on."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests import samples
from tests.level import studies
from tests.level.designs import DESIGNS
from tests.moments import models
from weakid import (
    IV2SLS,
    InferenceWarning,
    NotComputableError,
    WeakIDError,
    summary_col,
    thresholds,
)
from weakid.inference.registry import choose_tester

METHODS = ("ar-f", "k-f", "clr-f")
N = 240
UNIT, TIME = np.arange(N) // 40, np.arange(N) % 40
COVARIANCES = {
    **{
        name: samples.draw(0).covariance(name)
        for name in ("nonrobust", "HC1", "HC3", "cluster", "two-way", "HAC")
    },
    "panel": {"cov_type": "hac-panel", "cov_kwds": {"groups": UNIT, "time": TIME}},
    "Driscoll-Kraay": {"cov_type": "hac-groupsum", "cov_kwds": {"time": TIME}},
}
SAMPLE = samples.draw(0, k=3, concentration=25, autocorrelation=0.6, weighted=True)


def fit(covariance, sample=SAMPLE, **options):
    return IV2SLS(*sample.arrays, weights=sample.weights, **options).fit(**COVARIANCES[covariance])


def drawn(name, seed=0):
    return DESIGNS[name](np.random.default_rng(seed))


def notes(res, **options):
    return " ".join(res.summary(**options).extra_txt.split())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "design", [*COVARIANCES, "50 judges, rare outcome", "one cluster of 500, 39 of 25"]
)
def test_a_set_holds_what_its_test_accepts(design, method):
    res = fit(design) if design in COVARIANCES else drawn(design)
    found = res.robust_conf_set(method=method)
    values = np.tan(np.linspace(-1.57, 1.57, 151))
    assert [value in found for value in values] == list(
        res.robust_pvalues(values, method=method) >= 0.05
    )
    ends = [end for piece in found.intervals for end in piece if np.isfinite(end)]
    assert_allclose(res.robust_pvalues(ends, method=method), 0.05, rtol=1e-6)


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_units_rotations_and_shifts_change_nothing(covariance):
    mixing = np.random.default_rng(1).standard_normal((3, 3)) * [1e4, 1, 1e-3]
    changed = replace(
        SAMPLE,
        dependent=1e3 * (SAMPLE.dependent + 2 * SAMPLE.endogenous[:, 0]),
        instruments=SAMPLE.instruments @ mixing + 5,
        weights=7 * SAMPLE.weights,
    )
    values = np.array([0.1, 0.6])
    for method in ("ar-f", "k-f"):
        found = fit(covariance, changed).robust_pvalues(1e3 * (values + 2), method=method)
        assert_allclose(found, fit(covariance).robust_pvalues(values, method=method), rtol=1e-6)


@pytest.mark.parametrize("n", [239, 240])
def test_time_may_run_either_way(n):
    forward, backward = (fit("HAC", SAMPLE.take(np.arange(n)[::step])) for step in (1, -1))
    assert_allclose(forward.robust_test(0.2).pvalue, backward.robust_test(0.2).pvalue)


def test_blocks_follow_the_persistence():
    white, persistent = (
        drawn(name).robust_test(0, "ar-f").df[1]
        for name in ("white series, 12 lags, k=12", "AR(0.9), k=1")
    )
    assert white > 40 > 25 > persistent


def test_a_season_that_the_first_lag_misses_lengthens_the_blocks():
    rng = np.random.default_rng(0)
    z, u, v = (part[4:] + part[:-4] for part in rng.standard_normal((3, 2004)))
    model = IV2SLS(u, np.ones(2000), z + v, z)
    assert (
        model.fit("HAC", {"maxlags": 4}).robust_test().df[1]
        < 0.7 * model.fit("HAC", {"maxlags": 3}).robust_test().df[1]
    )


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_absorbed_effects_equal_their_dummies(covariance):
    levels = np.arange(N) % 7
    dummies = replace(
        SAMPLE, controls=np.column_stack([SAMPLE.controls, pd.get_dummies(levels).iloc[:, 1:]])
    )
    absorbed = fit(covariance, replace(SAMPLE, controls=SAMPLE.controls[:, 1:]), absorb=levels)
    assert_allclose(
        absorbed.robust_test(0.2).pvalue,
        fit(covariance, dummies).robust_test(0.2).pvalue,
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    "design", ["29 clusters, k=5, weak", "31 clusters, k=5, weak", "6 clusters, k=1"]
)
def test_one_recommendation_everywhere(design):
    res = drawn(design)
    found, test = res.robust_conf_set(), res.robust_test()
    assert found.name == test.name == ("AR-F" if "k=1" in design else "CLR-F")
    assert found == res.robust_conf_set(method=found.name) == res.tidy().robust_set.iloc[-1]
    lines = res.summary().as_csv().splitlines()
    rows = [line for line in lines if line.startswith(("AR-F", "K-F", "CLR-F"))]
    assert len(rows) == (1 if "k=1" in design else 3)
    assert rows[-1].startswith(f"{found.name} (recommended)") and str(found) in rows[-1]
    assert f"Robust test,{found.name}" in summary_col([res]).as_csv()
    assert found.name in [line.get_label() for line in res.plot_pvalues().lines]
    power = res.power([0, 0.4], ["auto", found.name], n_replications=2000, rng=0)
    assert power["auto"].equals(power[found.name])
    assert 0.03 < power["auto"][0] < 0.07 < power["auto"][0.4]


def test_an_option_of_the_large_sample_tests_asks_for_them():
    res = fit("cluster")
    by_option = res.robust_test(0.2, variance="centered")
    assert "(variance), method='auto' stands for the SR-CQLR test" in by_option.notes[0]
    assert replace(by_option, notes=by_option.notes[1:]) == res.robust_test(0.2, "clr")
    with pytest.raises(WeakIDError, match="no option 'variance'"):
        res.robust_test(0.2, "clr-f", variance="centered")
    with pytest.raises(NotComputableError, match="Use method='clr'"):
        res.bootstrap(0.2, "clr-f")


def test_the_summary_names_its_variances_and_gives_statas_figures():
    res = IV2SLS.from_formula(samples.CARD_FORMULA, samples.load_card()).fit("HC0")
    assert "Variance of AR-F, K-F, CLR-F: HC2, with 1845 effective degrees of freedom" in notes(res)
    stata = res.summary(method="ar", options={"variance": "reduced-form"}).as_csv()
    assert "AR,55.833," in stata  # ivreg2's robust Anderson-Rubin chi-square
    assert "recommended" not in stata
    with pytest.raises(WeakIDError, match="must be a dict"):
        res.summary(options="reduced-form")


@pytest.mark.parametrize(
    "design",
    [
        "30 clusters, k=10",
        "state sizes, k=3",
        "AR(0.9), k=1",
        "50 judges, rare outcome",
        "Driscoll-Kraay, 10 periods, k=3",
        "moments: 25 clusters, k=6",
    ],
)
def test_a_named_test_warns_where_it_fails_and_the_default_does_not(design):
    res = drawn(design)
    with pytest.warns(InferenceWarning, match="unreliable here.*The default test"):
        res.robust_test(0, "clr")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res.robust_test(0)


@pytest.mark.parametrize("design", [name for name in DESIGNS if name.startswith("regular")])
def test_a_named_test_is_quiet_in_regular_designs(design):
    assert not any("unreliable" in note for note in drawn(design).robust_test(0, "clr").notes)


def test_three_treated_clusters_give_a_bounded_set():
    res = drawn("3 of 40 clusters treated")
    assert res.robust_conf_set().is_bounded
    assert "estimates its variance under the null" in res.robust_conf_set(method="ar").notes[0]
    assert "effectively 3.5" in notes(res)


def test_one_treated_cluster_borrows_the_others_variance_and_says_so():
    codes, (u, v) = np.arange(300) // 10, np.random.default_rng(0).standard_normal((2, 300))
    res = IV2SLS(u, np.ones(300), 3 * (codes == 0) + v, 1.0 * (codes == 0)).fit(
        "cluster", {"groups": codes}
    )
    with pytest.warns(InferenceWarning, match="single one of the clusters"):
        test = res.robust_test(0)
    # This is the two-sample t test of the clusters' means, with one of them in the first sample.
    means = u.reshape(30, 10).mean(axis=1)
    expected = (means[0] - means[1:].mean()) ** 2 / (means[1:].var(ddof=1) * (1 + 1 / 29))
    assert_allclose([test.statistic, *test.df], [expected, 1, 28])


def test_data_that_support_no_test_say_so():
    rng = np.random.default_rng(0)
    codes = np.repeat(np.arange(7), [200, 150, 2, 2, 2, 2, 2])
    z, (u, v) = rng.standard_normal((360, 6)), rng.standard_normal((2, 360))
    res = IV2SLS(u, np.ones(360), z.sum(axis=1) + v, z).fit("cluster", {"groups": codes})
    with pytest.raises(NotComputableError, match="cannot support"):
        res.robust_test(0, "ar-f")
    with pytest.warns(InferenceWarning, match="cannot support.*No value is rejected"):
        assert res.robust_conf_set().intervals == ((-np.inf, np.inf),)
    assert "effective degrees of freedom, and 6 instruments need more than 5" in notes(res)
    assert "too weak" not in notes(res)


@pytest.mark.parametrize("design", ["state sizes, k=3", "AR(0.9), k=4", "50 judges, rare outcome"])
def test_the_default_survives_without_the_rows(design):
    res = drawn(design)
    before = res.robust_conf_set(), res.diagnostics().effective_clusters
    res.remove_data()
    loaded = pickle.loads(pickle.dumps(res))
    assert loaded.robust_conf_set() == before[0]
    assert_allclose(loaded.diagnostics().effective_clusters, before[1])


def test_moment_functions_take_hotellings_law():
    res, data = models.exponential().fit(), models.exponential_data(0)
    moments = models.exponential_moments([0.3, 0.5], data)
    squared = 400 * moments.mean(0) @ np.linalg.solve(np.cov(moments.T), moments.mean(0))
    test = res.robust_test([0.3, 0.5], "ar-f")
    assert_allclose([test.statistic, *test.df], [squared * 396 / (399 * 4), 4, 396])


def test_driscoll_kraay_without_lags_is_clustering_by_period():
    model = IV2SLS(
        SAMPLE.dependent, SAMPLE.controls[:, 1:], *SAMPLE.arrays[2:], absorb=[UNIT, TIME]
    )
    summed = model.fit("hac-groupsum", {"time": TIME, "maxlags": 0}, use_t=True)
    clustered = model.fit("cluster", {"groups": TIME}, use_t=True)
    assert summed.df_resid_inference == 39
    assert_allclose(summed.conf_int(), clustered.conf_int())
    assert_allclose(summed.robust_conf_set().intervals, clustered.robust_conf_set().intervals)


def test_five_clusters_take_webbs_weights():
    res = samples.draw(0, k=1, concentration=2000, n_clusters=(5, 2)).fit("cluster")
    assert "Webb" in res.bootstrap(0, n_resamples=199, rng=0).scheme
    with pytest.warns(InferenceWarning, match="cannot reject at 5%"):
        signs = res.bootstrap(0, multipliers="rademacher")
    assert "no p-value below 0.0625" in signs.conf_set().notes[0]


def test_ramey_and_zubairys_four_year_multiplier_is_bounded():
    try:
        data = studies.read("ramey_zubairy")
    except studies.MissingStudyError as error:
        pytest.skip(str(error))
    data["Y"], data["G"] = (data[name].rolling(16).sum().shift(-15) for name in "yg")
    lags = " + ".join(f"{name}.shift({lag})" for name in ("newsy", "y", "g") for lag in range(1, 5))
    res = IV2SLS.from_formula(f"Y ~ [G ~ newsy] + {lags}", data).fit("HAC", {"maxlags": 28})
    low, high = res.robust_conf_set().hull
    assert 0 < low < res.params["G"] < high < 2


@pytest.mark.parametrize("cov_type", ["CR2", "CR3"])
def test_one_mover_among_nested_effects_changes_little(cov_type):
    """There are too many levels here for their dummies, so an average factor stands in."""
    z, u, v = np.random.default_rng(0).standard_normal((3, 4000))
    workers = np.arange(4000) // 2
    model, firms = IV2SLS(u, None, z + u + v, z, absorb=workers), workers // 40
    nested, moved = (model.fit(cov_type, {"groups": g}) for g in (firms, np.append(1, firms[1:])))
    assert_allclose(moved.bse, nested.bse, rtol=0.01)
    assert_allclose(moved.robust_test(0.1).statistic, nested.robust_test(0.1).statistic, rtol=0.01)


def test_the_average_factor_is_unbiased_as_the_exact_adjustment_is(monkeypatch):
    monkeypatch.setattr(thresholds, "EXACT_LEVERAGE_ENTRIES", 0)
    rng, ratios = np.random.default_rng(0), []
    workers, firms = np.arange(900) // 3, np.arange(900) // 9
    firms = np.where(rng.random(900) < 0.4, rng.integers(100, size=900), firms)
    for z, u in rng.standard_normal((150, 2, 900)):
        res = IV2SLS(u, None, z, z, absorb=workers).fit("CR2", {"groups": firms})
        ratios.append(res.bse[0] ** 2 / res.normalized_cov_params[0, 0])
    # The mean's standard error is 0.013. Without the factor it would be 0.8, and with every level's 1.2.
    assert_allclose(np.mean(ratios), 1, atol=0.04)


@pytest.mark.filterwarnings("ignore::weakid.InferenceWarning")
@pytest.mark.parametrize("seed", range(25, 29))
def test_an_instrument_inside_one_absorbed_cluster_supports_no_test(seed):
    codes, (z, u, v) = np.arange(300) // 20, np.random.default_rng(seed).standard_normal((3, 300))
    z = z * (codes == 0)
    res = IV2SLS(u, None, 2 * z + v, z, absorb=codes).fit("CR2", {"groups": codes})
    assert res.robust_test().pvalue == 1
    assert np.isnan(res.pvalues).all()
    assert "cannot support" in notes(res)


def test_the_reduced_form_and_a_stripped_fit_keep_their_degrees_of_freedom():
    res = IV2SLS(*SAMPLE.arrays).fit("CR2", {"groups": UNIT})
    joint, test = res.reduced_form.f_test("z1 = 0, z2 = 0, z3 = 0"), res.robust_test(0, "ar-f")
    assert_allclose([joint.df_denom, np.squeeze(joint.fvalue)], [test.df[1], test.statistic])
    single = res.reduced_form.t_test("z1 = 0")
    assert single.df_denom < 5
    assert_allclose(res.reduced_form.conf_int().loc["z1"], single.conf_int()[0])
    assert "CR2" in str(res.reduced_form.summary())
    several = samples.draw(0, m=2).fit()
    several = several.get_robustcov_results("CR2", groups=np.arange(N) % 30)
    before = several.summary().tables[2].as_csv()
    several.remove_data()
    assert pickle.loads(pickle.dumps(several)).summary().tables[2].as_csv() == before


def test_the_default_says_where_it_is_beyond_its_reach():
    assert "too short" in " ".join(
        drawn("Driscoll-Kraay, 10 periods, AR(0.8)").robust_test(0).notes
    )
    assert not drawn("moments: 100 rows, k=10").robust_test(0).notes


@pytest.mark.parametrize("method", ["k-f", "clr-f"])
@pytest.mark.parametrize("shift", [0, 2])
def test_rounding_does_not_decide_beside_a_value_where_the_variance_is_singular(method, shift):
    rng, judge = np.random.default_rng(0), np.arange(240) // 20
    x = 1.0 * (rng.random(240) < 0.2 + judge / 20)
    y = (rng.random(240) < 0.5) * (judge % 3 > 0) + shift * x  # four judges see no event
    res = IV2SLS(y, np.ones(240), x, 1.0 * (judge[:, None] == np.arange(1, 12))).fit("HC1")
    main = choose_tester(res._problem, np.array([[0.0, 1]]), method, {})._main
    values = shift + np.geomspace(1e-7, 1e-3, 200)[:, None]
    statistics = [main.at(values + step).statistic for step in (0, 1e-13)]
    assert_allclose(*statistics, rtol=1e-3)
    assert not np.any(main.at(values).violated)
