"""The jackknife AR and LM tests, the pre-test, overidentification, and when the default takes them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests import judges, samples
from tests.level.draws import pvalues
from weakid import HFUL, IV2SLS, LIML, InferenceWarning, NotComputableError
from weakid.core.data import factored
from weakid.problems import jackknife

pytestmark = pytest.mark.filterwarnings("ignore::weakid.WeakIDWarning")
METHODS = ("jackknife-ar", "jackknife-lm")


@pytest.mark.parametrize("stays_sparse", [False, True])
@pytest.mark.parametrize("name", judges.SETTINGS)
def test_the_tests_follow_their_equations(name, stays_sparse, monkeypatch):
    if stays_sparse:  # as large data do, in pieces
        monkeypatch.setattr(factored, "_SMALL", 0)
        monkeypatch.setattr(factored, "_LARGE", 0)
        monkeypatch.setattr(factored, "PIECE", 200)
    data = judges.cases()
    setting = judges.SETTINGS[name]
    res = judges.fit(IV2SLS, data, **setting)
    model = judges.Literal(data, **setting)
    beta = [0.7, 0.1][: model.x.shape[1]]
    for kind in ("symmetric", "plain"):
        found = [res.robust_test(beta, method, matrix=kind).pvalue for method in METHODS]
        assert_allclose(found, model.pvalues(beta, kind), rtol=1e-7)


def test_clusters_too_large_for_blocks_get_the_plain_matrix(monkeypatch):
    monkeypatch.setattr(jackknife, "MAX_PAIRS", 0)
    data = judges.cases(n=360)
    res = judges.fit(IV2SLS, data, cluster="stretch")
    model = judges.Literal(data, cluster="stretch")
    found = [res.robust_test(0.7, method, matrix="symmetric").pvalue for method in METHODS]
    assert_allclose(found, model.pvalues([0.7], "plain"), rtol=1e-7)
    with pytest.warns(InferenceWarning, match="shifts the jackknife's statistics"):
        judges.fit(IV2SLS, data, ["cell"], cluster="stretch").robust_test(0, "jackknife-ar")
    with pytest.raises(NotComputableError, match="no valid test exists"):
        judges.fit(IV2SLS, data, cluster="judge").robust_test(0, "jackknife-ar")


def test_figures_for_cards_data():
    model = IV2SLS.from_formula(judges.CARD, judges.card())
    res = model.fit("HC0")
    found = [res.robust_conf_set(method=method).intervals[0] for method in METHODS]
    assert_allclose(found, [(0.046225, 0.321442), (0.049960, 0.288170)], atol=5e-7)
    assert_allclose(
        [res.diagnostics().jackknife_f, res.overid_test("chao").statistic],
        [4.8722, 21.8494],
        atol=5e-5,
    )
    # The formulas of R's clusterIV.
    clustered = model.fit("cluster", {"groups": "cluster"})
    expected = [18 + 6 * 3.024692 / 0.484777**0.5, 14.200651**2 / 22.810854]
    assert_allclose(
        [clustered.robust_test(0, method).statistic for method in METHODS], expected, rtol=1e-6
    )


def test_cross_fitting_and_the_pretest_follow_their_equations():
    data = judges.cases()
    res = judges.fit(IV2SLS, data, ["cell"])
    model = judges.Literal(data, ["cell"])
    a = model.matrix("symmetric")

    def ratio(v):
        s = (model.m_w @ v) * (model.m @ v) / np.diag(model.m)
        return v @ a @ v / np.sqrt(2 * s @ a**2 @ s)

    assert_allclose(res.diagnostics().jackknife_f, ratio(model.x[:, 0]))
    statistic = res.robust_test(0.9, "jackknife-ar", cross_fit=True).statistic
    assert_allclose(statistic, 9 + 18**0.5 * ratio(model.y - 0.9 * model.x[:, 0]))


def test_the_overidentification_tests_follow_their_equations():
    data = judges.cases()
    res = judges.fit(HFUL, data, ["cell"])
    model = judges.Literal(data, ["cell"])
    a = model.matrix("symmetric")
    u = np.asarray(res.resid)
    s = u**2 / np.diag(model.m_w)
    test = res.overid_test()
    assert (test.name, test.df) == ("Jackknife J", 8)
    assert_allclose(test.statistic, 9 + u @ a @ u / np.sqrt(s @ a**2 @ s / 9))
    liml = LIML.from_formula("y ~ [x ~ C(judge)] + w", data).fit()
    score = stats.norm.ppf(stats.chi2.cdf(117 * (1 - 1 / liml.kappa), 8)) / np.sqrt(1 - 9 / 118)
    assert_allclose(liml.overid_test("anatolyev-gospodinov").pvalue, stats.norm.sf(score))
    for method in ("chao", "anatolyev-gospodinov"):
        with pytest.raises(NotComputableError, match="method='jackknife'"):
            res.overid_test(method)


@pytest.mark.slow
def test_the_overidentification_test_has_its_size_and_some_power():
    rejected = []
    for seed in range(100):
        data = judges.cases(seed, n=240, judges=40)
        invalid = data.assign(y=data.y + 1.5 * (data.judge % 2))
        rejected.append(
            [judges.fit(HFUL, d, ["cell"]).overid_test().reject() for d in (data, invalid)]
        )
    size, power = np.mean(rejected, axis=0)
    assert 0.01 <= size <= 0.11 and power > 0.9


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cluster", [None, "stretch"])
@pytest.mark.parametrize(("seed", "leniency"), [(0, 0), (1, 0.3), (2, 0.3), (3, 1), (4, 1e4)])
def test_sets_invert_their_tests_in_any_units(seed, leniency, cluster, method):
    data = judges.cases(seed, leniency=leniency)
    res = judges.fit(IV2SLS, data, ["month"], cluster=cluster)
    found = res.robust_conf_set(method=method)
    values = res.params["x"] + 2 * res.bse["x"] * np.tan(np.linspace(-1.5707, 1.5707, 2001))
    assert [value in found for value in values] == list(
        res.robust_pvalues(values, method=method) > 0.05
    )
    moved = data.assign(y=1e-6 * data.y + 3, x=-1e3 * data.x, judge=-data.judge).iloc[::-1]
    again = judges.fit(IV2SLS, moved, ["month"], cluster=cluster).robust_conf_set(
        "-1e9*x", method=method
    )
    assert_allclose(again.intervals, found.intervals, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("leniency", [0.4, 1, 300])
def test_one_of_two_coefficients_is_the_projection_of_the_joint_test(leniency, method):
    res = judges.fit(
        IV2SLS, judges.cases(n=240, judges=30, leniency=leniency), ["month"], endogenous=["x", "x2"]
    )
    spread = 2 * np.tan(np.linspace(-1.57, 1.57, 4001))
    values = res.params["x"] + res.bse["x"] * spread[::200]
    others = res.params["x2"] + res.bse["x2"] * spread
    grid = res.robust_pvalues(np.stack(np.meshgrid(values, others), axis=-1), method=method).max(
        axis=0
    )
    found = res.robust_pvalues(values, "x", method)
    inverted = res.robust_conf_set("x", method=method)
    assert (found >= grid - 1e-9).all()
    assert_allclose(found, grid, atol=1e-3)
    assert [value in inverted for value in values] == list(found > 0.05)


def test_a_control_beside_more_instruments_than_clusters():
    res = judges.fit(IV2SLS, judges.cases(n=600, judges=30), cluster="stretch")
    found = res.robust_conf_set("w")
    assert (found.name, 1 in found, 0 in found) == ("Jackknife LM", True, False)


def test_rows_of_leverage_one_do_not_matter():
    data = judges.cases()
    data.loc[:2, "judge"] = [90, 91, 92]
    found, expected = (
        judges.fit(IV2SLS, d).robust_test(0.3, "jackknife-lm") for d in (data, data[3:])
    )
    assert_allclose(found.pvalue, expected.pvalue)
    assert found.notes == ("The jackknife leaves out 3 rows of leverage one.",)


@pytest.mark.parametrize(
    ("options", "covariance", "name"),
    [
        ({"k": 15}, "HC1", "CLR-F"),
        ({"k": 30, "n": 3000, "heteroskedasticity": 0}, "HC1", "CLR-F"),
        ({"k": 25}, "cluster", "Jackknife LM"),
        ({"k": 110}, "nonrobust", "Jackknife LM"),
        ({"k": 12, "n_clusters": (12, 2)}, "cluster", "Jackknife LM"),
        ({"k": 8, "n_clusters": (7, 2)}, "cluster", "Jackknife AR"),
        ({"k": 25}, "HAC", "CLR-F"),
    ],
)
def test_the_default(options, covariance, name):
    res = samples.draw(0, **options).fit(covariance)
    assert res.robust_test().name == res.robust_conf_set().name == name
    assert f"{name} (recommended)" in str(res.summary())


def test_where_no_valid_test_exists_the_default_says_so():
    with pytest.raises(NotComputableError, match="5 clusters for 8 instruments"):
        samples.draw(0, k=8, n_clusters=(5, 2)).fit("cluster").robust_test()
    res = judges.fit(IV2SLS, judges.cases(n=600, judges=120), cluster="judge")
    with pytest.warns(InferenceWarning, match="No valid test exists"):
        assert res.robust_test(9).pvalue == 1


def test_the_summary_of_2sls_names_jive_where_many_instruments_bias_it():
    weak, strong = (judges.cases(n=300, judges=30, leniency=leniency) for leniency in (0.5, 5))
    assert "JIVE and HFUL remove" in " ".join(str(judges.fit(IV2SLS, weak).summary()).split())
    assert "JIVE" not in str(judges.fit(IV2SLS, strong).summary()) + str(
        judges.fit(LIML, weak).summary()
    )


def test_a_summary_leaves_out_what_would_take_long():
    data = judges.cases(n=600, judges=120)
    res = judges.fit(IV2SLS, data).get_robustcov_results("HAC")
    assert "take long, so they are left out" in " ".join(str(res.summary()).split())
    several = judges.fit(IV2SLS, data, endogenous=["x", "x2"])
    assert [row[1] for row in several.summary().tables[3].data[1:]] == 2 * ["Jackknife LM"]
    assert not any(fit._problem.rows.cache.materialized for fit in (res, several))
    assert "confidence set" not in str(samples.draw(0).fit().summary(params=[]))


@pytest.mark.parametrize(
    ("design", "least_power"),
    [
        ("many: 10 clusters, k=30", 0.35),
        pytest.param("courts: 50 judges of 30, cells of 6", 0.6, marks=pytest.mark.slow),
    ],
)
def test_the_default_holds_its_level(design, least_power):
    size, power, _ = (pvalues(design, 0, 120, ("default",)) < 0.05).mean(axis=0)[0]
    assert 0.005 < size < 0.11 and power > least_power
