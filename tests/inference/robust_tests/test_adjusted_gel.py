"""The GEL score tests where zero is outside the convex hull of the moments."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from tests import samples
from tests.moments import models
from weakid import GMM, InferenceWarning, simulate

ADJUSTED = ["gel-lm", "gel-k", "gelr-mu"]
NOTE = "takes equal weights"
RHO = {
    "el": (lambda v: np.log(1 - v), lambda v: 1 / (1 - v)),
    "et": (lambda v: 1 - np.exp(v), np.exp),
}

pytestmark = pytest.mark.filterwarnings("ignore::weakid.InferenceWarning")


def few_clusters(seed=0, **options):
    options = {"k": 8, "n_clusters": (12, 2), "endogeneity": 0.9, "n_controls": 0, **options}
    return samples.draw(seed, **options)


def is_noted(answer):
    return any(NOTE in note for note in answer.notes)


def has_solution(g):
    """Whether some probabilities satisfy the moments, by linear programming."""
    constraints = np.vstack([g.T, np.ones(len(g))])
    return optimize.linprog(
        np.zeros(len(g)), A_eq=constraints, b_eq=np.eye(len(constraints))[-1]
    ).success


def maximum(rho, g):
    """Twice the criterion's maximum, by damped Newton steps."""
    value, weight = RHO[rho]
    lam = np.zeros(g.shape[1])
    for _ in range(300):
        w = weight(g @ lam)
        step = -np.linalg.solve(g.T * (w**2 if rho == "el" else w) @ g, w @ g)
        lam += step / (1 + np.sqrt(abs(w @ g @ step)))
    return 2 * value(g @ lam).sum()


def hotelling_pvalue(g, window=1, n_nuisance=0):
    """Hotelling's test from the centred variance, by its F distribution."""
    n, k = g.shape
    mean = g.mean(axis=0)
    wald = n / window * mean @ np.linalg.solve(np.cov(g.T, bias=True), mean)
    count = n if window == 1 else 1.5 * n / window
    df = k - n_nuisance
    return stats.f.sf(wald * (count - k) / (count * df), df, count - k)


def score_pvalues(rho, g, d, window=1):
    """LM, Otsu's K and GELR(mu), with the Jacobian `d`."""
    precision = np.linalg.inv(g.T @ g)
    scores = g @ precision @ d / np.sqrt(d @ precision @ d)
    shortcut = 2 * RHO[rho][0](-scores.sum() * scores).sum()
    statistics = np.array([scores.sum() ** 2, maximum(rho, scores[:, None]), shortcut])
    return stats.chi2.sf(statistics / window, 1)


@pytest.mark.parametrize("rho", RHO)
@pytest.mark.parametrize(
    ("bandwidth", "value", "is_hotellings"),
    [(0, 0.5, True), (0, 0.9, False), (15, 0.4, True), (15, 0.9, False)],
)
def test_the_statistics_follow_the_rule(rho, bandwidth, value, is_hotellings):
    sample = few_clusters()
    y, x, z = models.partialled(sample)
    if bandwidth:
        pool = abs(np.subtract.outer(np.arange(240), np.arange(240))) <= bandwidth
        fit = sample.covariance("HC0")
        options = {"rho": rho, "bandwidth": bandwidth}
    else:
        pool = np.arange(12)[:, None] == sample.groups[:, 0]
        fit = sample.covariance("cluster")
        options = {"rho": rho}
    window = 2 * bandwidth + 1
    g = pool @ (z * (y - value * x[:, 0])[:, None])
    assert not has_solution(g)
    own = score_pvalues(rho, g, (pool @ (z * x)).sum(axis=0), window)
    hotelling = hotelling_pvalue(g, window)
    assert ((hotelling > own) == is_hotellings).all()
    expected = np.maximum(own, hotelling)
    for model in (GMM(*sample.arrays), models.as_function(sample)):
        res = model.fit(**fit)
        tests = [res.robust_test(value, method, **options) for method in ADJUSTED]
        assert_allclose([test.pvalue for test in tests], expected, rtol=1e-7)
        assert_allclose([test.statistic for test in tests], stats.chi2.isf(expected, 1), rtol=1e-7)
        assert all(map(is_noted, tests))
        for method in ("gelr", "gel-s", "gelr-mu-tilde"):
            test = res.robust_test(value, method, **options)
            assert test.pvalue == 0
            assert not is_noted(test)


@pytest.mark.parametrize(("value", "is_hotellings"), [(0.5, False), (0.4, True)])
def test_a_nuisance_parameter_minimizes_hotellings_statistic(value, is_hotellings):
    sample = few_clusters(1, k=10, m=2, concentration=2000)
    y, x, z = models.partialled(sample)
    pool = np.arange(12)[:, None] == sample.groups[:, 0]

    def moments(other):
        return pool @ (z * (y - x @ [value, other])[:, None])

    least = optimize.minimize_scalar(
        lambda other: -hotelling_pvalue(moments(other), n_nuisance=1), (0.49, 0.51)
    )
    g = moments(least.x)
    assert not has_solution(g)
    d, other = x.T @ z
    weighted = np.linalg.solve(g.T @ g, other)
    own = score_pvalues("el", g, d - other * (weighted @ d) / (weighted @ other))[0]
    assert (-least.fun > own) == is_hotellings
    res = sample.fit("cluster")
    null = {res.model.exog_names[0]: value}
    test = res.robust_test(null, "gel-lm")
    assert_allclose(test.pvalue, max(own, -least.fun), rtol=1e-3)
    assert is_noted(test)
    assert res.robust_test(null, "gelr").pvalue == 0


@pytest.mark.parametrize("method", ADJUSTED)
def test_sets_invert_the_tests_and_both_say_where_there_is_no_solution(method):
    sample = few_clusters(k=5, n_clusters=(14, 2), concentration=200)
    res = sample.fit("cluster")
    values = 0.5 + np.tan(np.linspace(-1.56, 1.56, 300))
    with pytest.warns(InferenceWarning, match=NOTE):
        accepted = res.robust_pvalues(values, method=method) > 0.05
    unsolved = res.robust_pvalues(values, method="gelr") == 0
    assert 0 < accepted[unsolved].mean() < 1
    found = res.robust_conf_set(method=method)
    assert [value in found for value in values] == list(accepted)
    assert is_noted(found)
    assert not is_noted(res.robust_test(values[~unsolved][0], method))


@pytest.mark.slow
@pytest.mark.parametrize("m", [1, 2])
def test_searched_sets_invert_the_tests(m):
    sample = few_clusters(k=6, m=m, n_clusters=(14, 2), concentration=400)
    res = models.as_function(sample).fit(**sample.covariance("cluster"))
    name = res.model.exog_names[0]
    values = np.linspace(-1, 2, 61)
    found = res.robust_conf_set(name, method="gel-lm")
    accepted = res.robust_pvalues(values, name, "gel-lm") > 0.05
    assert 0 < accepted.mean() < 1
    assert [value in found for value in values] == list(accepted)
    assert is_noted(found)


def test_a_region_warns_of_the_adjustment():
    region = few_clusters(m=2).fit("cluster").robust_conf_region(method="gel-lm")
    with pytest.warns(InferenceWarning, match=NOTE):
        assert region.pvalues([2, 2]) > 0.01


def test_units_change_nothing():
    sample = few_clusters()
    scaled = replace(
        sample,
        dependent=1e6 * sample.dependent,
        endogenous=1e-3 * sample.endogenous,
        instruments=sample.instruments * np.logspace(-5, 5, 8),
    )
    for method in ADJUSTED:
        test = scaled.fit("cluster").robust_test(0.9e9, method)
        assert is_noted(test)
        assert_allclose(test.pvalue, sample.fit("cluster").robust_test(0.9, method).pvalue)


def test_strong_instruments_gain_no_spurious_piece_and_no_warning():
    """K has one where AR is largest, and there GEL has no solution."""
    res = samples.draw(0, k=3, n=960, concentration=2000, n_controls=0).fit("cluster")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = res.robust_conf_set(method="gel-lm")
    assert len(found.intervals) == 1
    assert len(res.robust_conf_set(method="k", variance="uncentered").intervals) > 1


@pytest.mark.parametrize("k", [4, 10])
def test_strong_instruments_bound_the_set_with_few_clusters(k):
    res = few_clusters(k=k, n_clusters=(20, 2), concentration=1000).fit("cluster")
    found = res.robust_conf_set(method="gel-lm")
    assert samples.BETA in found
    assert found.length < 1


def test_a_window_that_leaves_no_degrees_of_freedom_rejects_nothing():
    res = few_clusters().fit("HC0")
    assert (res.robust_pvalues([0.5, 100], method="gel-lm", bandwidth=25) == 1).all()


def test_a_mean_outside_the_data_takes_students_test_unless_nothing_varies():
    y = np.arange(6.0)
    res = GMM.from_moments(lambda mean, y: y - mean, y, [2.0]).fit()
    assert_allclose(res.robust_test(-1, "gel-k").pvalue, stats.ttest_1samp(y, -1).pvalue)
    test = res.robust_test(-1e9, "gel-lm")
    assert test.pvalue == 0
    assert "convex hull" in test.notes[0]
    assert not is_noted(test)


@pytest.mark.parametrize(
    ("method", "rho", "words"),
    [
        ("gelr", "el", "and rejects it"),
        ("gel-lm", "el", "can lose power"),
        ("gelr", "cue", "poor guide"),
    ],
)
def test_the_caution_is_each_tests_own(method, rho, words):
    with pytest.warns(InferenceWarning, match=f"12 independent observations.*{words}"):
        few_clusters().fit("cluster").robust_test(0.5, method, rho=rho)


@pytest.mark.parametrize(
    ("options", "least_power"),
    [({"k": 15, "n": 30}, 0.05), ({"k": 10, "ar": 0.9, "bandwidth": 5}, 0.6)],
)
def test_size_and_power_with_few_rows_for_each_moment(options, least_power):
    """With this endogeneity, equal weights without Hotelling's test would over-reject."""

    def rates(pi, theta, count):
        design = simulate.TimeSeriesIV(pi, 0.95, theta=theta, **options)
        table = simulate.rejection_rates(design, n_replications=count, rng=0, n_jobs=1)
        assert table.n_replications["gel-lm, solved"] < 0.85 * count
        return table.rate[["gel-lm", "gel-k"]]

    assert rates(0.01, 0, 600).between(0.025, 0.085).all()
    assert (rates(0.5, -1, 300) > least_power).all()
