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
NOTE = "takes adjusted empirical likelihood"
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
    """Twice the criterion's maximum and the weights there, by damped Newton steps."""
    value, weight = RHO[rho]
    lam = np.zeros(g.shape[1])
    for _ in range(300):
        w = weight(g @ lam)
        step = -np.linalg.solve(g.T * (w**2 if rho == "el" else w) @ g, w @ g)
        lam += step / (1 + np.sqrt(abs(w @ g @ step)))
    return 2 * value(g @ lam).sum(), weight(g @ lam)


def with_added_row(rows):
    return np.vstack([rows, -max(1, np.log(len(rows)) / 2) * rows.mean(axis=0)])


def literal_statistics(rho, g, jacobian, nuisance=None):
    """LM, Otsu's K and GELR(mu), with the D of the sample that has the added observation."""
    weights = maximum(rho, with_added_row(g))[1]
    precision = np.linalg.inv(g.T @ g)
    d = weights @ with_added_row(jacobian)
    if nuisance is not None:
        other = weights @ with_added_row(nuisance)
        d -= other * (other @ precision @ d) / (other @ precision @ other)
    scores = g @ precision @ d / np.sqrt(d @ precision @ d)
    shortcut = 2 * RHO[rho][0](-scores.sum() * scores).sum()
    return np.array([scores.sum() ** 2, maximum(rho, scores[:, None])[0], shortcut])


@pytest.mark.parametrize("rho", RHO)
@pytest.mark.parametrize("bandwidth", [None, 20])
def test_the_statistics_follow_the_rule(rho, bandwidth):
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
    g = pool @ (z * (y - 0.9 * x[:, 0])[:, None])
    assert not has_solution(g)
    expected = literal_statistics(rho, g, pool @ (z * x)) / (2 * (bandwidth or 0) + 1)
    for model in (GMM(*sample.arrays), models.as_function(sample)):
        res = model.fit(**fit)
        tests = [res.robust_test(0.9, method, **options) for method in ADJUSTED]
        assert_allclose([test.statistic for test in tests], expected, rtol=1e-7)
        assert_allclose([test.pvalue for test in tests], stats.chi2.sf(expected, 1), rtol=1e-7)
        assert all(map(is_noted, tests))
        for method in ("gelr", "gel-s", "gelr-mu-tilde"):
            test = res.robust_test(0.9, method, **options)
            assert test.pvalue == 0
            assert not is_noted(test)


@pytest.mark.parametrize("rho", RHO)
def test_a_nuisance_parameter_minimizes_the_adjusted_criterion(rho):
    sample = few_clusters(1, k=10, m=2, concentration=2000)
    y, x, z = models.partialled(sample)
    pool = np.arange(12)[:, None] == sample.groups[:, 0]

    def moments(other):
        return pool @ (z * (y - x @ [samples.BETA, other])[:, None])

    least = optimize.minimize_scalar(
        lambda other: maximum(rho, with_added_row(moments(other)))[0], (0.49, 0.51)
    )
    assert not has_solution(moments(least.x))
    jacobians = [pool @ (z * column[:, None]) for column in x.T]
    expected = literal_statistics(rho, moments(least.x), *jacobians)[0]
    res = sample.fit("cluster")
    null = {res.model.exog_names[0]: samples.BETA}
    test = res.robust_test(null, "gel-lm", rho=rho)
    assert_allclose(test.statistic, expected, rtol=1e-3)
    assert is_noted(test)
    assert res.robust_test(null, "gelr", rho=rho).pvalue == 0


@pytest.mark.parametrize("method", ADJUSTED)
def test_sets_invert_the_tests_and_both_say_what_was_adjusted(method):
    sample = few_clusters(k=4, n_clusters=(14, 2), concentration=200)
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
        assert region.pvalues([2, 2]) > 0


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


def test_a_value_that_ar_refutes_stays_rejected():
    """Else strong instruments would gain K's spurious piece, where AR is largest."""
    res = samples.draw(0, k=3, n=960, concentration=2000, n_controls=0).fit("cluster")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = res.robust_conf_set(method="gel-lm")
    assert len(found.intervals) == 1
    assert len(res.robust_conf_set(method="k", variance="uncentered").intervals) > 1


@pytest.mark.parametrize(
    ("method", "value", "rejects"),
    [("gel-lm", -1, False), ("gel-k", -1, True), ("gel-lm", -1e9, True)],
)
def test_scores_of_one_sign_or_without_variance_reject(method, value, rejects):
    res = GMM.from_moments(lambda mean, y: y - mean, np.arange(6.0), [2.0]).fit()
    test = res.robust_test(value, method)
    assert (test.pvalue == 0) == rejects
    assert is_noted(test) != rejects
    assert any("convex hull" in note for note in test.notes)


@pytest.mark.parametrize(
    ("method", "rho", "words"),
    [
        ("gelr", "el", "and rejects it"),
        ("gel-lm", "el", "little or no power"),
        ("gel-k", "et", "can still over-reject"),
        ("gelr", "cue", "poor guide"),
    ],
)
def test_the_caution_is_each_tests_own(method, rho, words):
    with pytest.warns(InferenceWarning, match=f"12 independent observations.*{words}"):
        few_clusters().fit("cluster").robust_test(0.5, method, rho=rho)


def test_size_and_power_with_few_rows_for_each_moment():
    """With this endogeneity, a D that is correlated with the moments would over-reject."""

    def rates(pi, **options):
        design = simulate.TimeSeriesIV(pi, 0.95, **options)
        return simulate.rejection_rates(design, n_replications=1000, rng=0, n_jobs=1)

    size = rates(0.01, k=15, n=30)
    assert 400 < size.n_replications["gel-lm, solved"] < 600
    assert size.rate[["gel-lm", "gel-k"]].between(0.025, 0.075).all()
    power = rates(1, k=3, n=14, theta=-0.4)
    for method in ("gel-lm", "gel-k"):
        rows = power.loc[[method, f"{method}, solved"]]
        rejected = np.ptp(rows.rate * rows.n_replications)
        assert 0.075 < rejected / np.ptp(rows.n_replications) < 0.5
