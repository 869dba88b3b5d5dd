"""J-F and C-F against their equations, and their level where Hansen's J has none."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import optimize, stats

from tests import samples
from tests.adjusted import Literal, fit, plain
from tests.level import generators, overid
from tests.level.designs import DESIGNS
from tests.moments import models
from weakid import (
    GEL,
    GMM,
    IV2SLS,
    JIVE,
    LIML,
    InferenceWarning,
    NotComputableError,
    WeakIDError,
    summary_col,
)

pytestmark = pytest.mark.filterwarnings("ignore::weakid.CollinearityWarning")


def least_ar(oracle, variance):
    """Return the least AR, and the moments, their variance and Kleibergen's D there."""
    blocks = variance.reshape(2 * (oracle.m + 1, oracle.k))

    def at(theta):
        b = np.append(1, -theta)
        g = oracle.q.T @ oracle.yx @ b
        omega = np.einsum("a,aibj,b->ij", b, blocks, b)
        d = oracle.q.T @ oracle.x - (blocks[1:].swapaxes(2, 3) @ b @ inv(omega) @ g).T
        return g @ inv(omega) @ g, g, omega, d

    starts = samples.BETA + np.outer([0, -3, 3, -30, 30], np.ones(oracle.m))
    found = [optimize.minimize(lambda x: at(x)[0], start, tol=1e-12) for start in starts]
    return at(min(found, key=lambda one: one.fun).x)


def f_pvalue(statistic, df, spare, eta, name):
    denominator = eta if name == "nonrobust" else eta - spare + 1
    return stats.f.sf(statistic * denominator / (eta * df), df, denominator)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("nonrobust", {}),
        ("HC1", {"weighted": True}),
        ("HC3", {"concentration": 3.0}),
        ("cluster", {"m": 2, "k": 4}),
        ("CR3", {}),
        ("two-way", {"weighted": True}),
    ],
)
def test_j_f_is_the_least_ar_under_hotellings_law(name, options):
    sample = plain(1, **options)
    oracle = Literal(sample)
    variance, eta = oracle.variance(name)
    q = oracle.k - oracle.m
    res = fit(sample, name)
    test = res.overid_test()
    assert_allclose(
        test.pvalue, f_pvalue(least_ar(oracle, variance)[0], q, q, eta, name), rtol=1e-6
    )
    assert (test.name, test.covariance, test.notes) == ("J-F", res.robust_test().covariance, ())
    # A program that was written for J reads it in the same way.
    assert (test.df, type(test.df), test.distribution) == (q, int, "chi2")
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, test.df))


@pytest.mark.parametrize("name", ["nonrobust", "HC1", "cluster"])
def test_c_f_is_raos_statistic_of_the_added_moments(name):
    sample = plain(1, k=5, n=300, n_clusters=(40, 14))
    oracle = Literal(sample)
    variance, eta = oracle.variance(name)
    whole, g, omega, d = least_ar(oracle, variance)
    trusted = oracle.z[:, 2:].T @ oracle.q
    g = trusted @ g
    weight = inv(trusted @ omega @ trusted.T)
    d = trusted @ d
    g = g - d @ inv(d.T @ weight @ d) @ d.T @ weight @ g
    kept = g @ weight @ g
    test = fit(sample, name).overid_test(instruments=["z1", "z2"])
    assert (test.name, test.df) == ("C-F", 2)
    expected = f_pvalue((whole - kept) / (1 + kept / eta), 2, 4, eta, name)
    assert_allclose(test.pvalue, expected, rtol=1e-5)


@pytest.mark.parametrize("covariance", ["nonrobust", "cluster", "HAC"])
def test_c_f_is_j_f_if_the_trusted_instruments_just_identify(covariance):
    res = samples.draw(2, k=3).fit(covariance)
    assert_allclose(res.overid_test(instruments=["z1", "z3"]).pvalue, res.overid_test().pvalue)


@pytest.mark.parametrize("covariance", ["HC1", "two-way", "HAC"])
def test_units_rotations_and_the_estimator_change_nothing(covariance):
    sample = samples.draw(3, concentration=8)
    mixing = np.random.default_rng(0).standard_normal((4, 4)) * [1e-4, 1, 1, 1e4]
    changed = replace(
        sample,
        dependent=1e5 * sample.dependent + 3e5 * sample.endogenous[:, 0],
        endogenous=1e-3 * sample.endogenous,
        instruments=sample.instruments @ mixing,
    )
    expected = sample.fit(covariance).overid_test()
    assert_allclose(changed.fit(covariance, LIML).overid_test().pvalue, expected.pvalue, rtol=1e-6)
    efficient = GMM(*sample.arrays).fit(**sample.covariance(covariance))
    assert_allclose(efficient.overid_test().pvalue, expected.pvalue, rtol=1e-9)


@pytest.mark.parametrize("design", ["30 clusters, k=10", "AR(0.9), k=4", "150 rows, k=4, skewed"])
def test_a_fit_without_its_rows_has_the_same_test(design):
    res = DESIGNS[design](np.random.default_rng(0))
    expected = res.overid_test()
    res.remove_data()
    assert res.overid_test() == expected


def test_rare_events_take_the_guard():
    rng = np.random.default_rng(0)
    tests = [generators.judges([30] * 15, 0.05)(rng).overid_test() for _ in range(40)]
    assert sum(test.reject() for test in tests) <= 4
    assert sum("model-based" in " ".join(test.notes) for test in tests) > 20


def test_shift_share_takes_the_least_of_its_own_ar():
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.full(60, 0.1), 400)
    z = shares @ rng.standard_normal((60, 2))
    u, v = rng.standard_normal((2, 400))
    res = IV2SLS(u, np.ones(400), 3 * z.sum(axis=1) + u + v, z).fit(
        "shift-share", {"shares": shares}
    )
    least = optimize.minimize_scalar(lambda x: res.robust_test(x, "ar").statistic, (-0.1, 0.1))
    assert_allclose(res.overid_test().statistic, least.fun, rtol=1e-7)


def test_too_few_degrees_of_freedom_reject_nothing_and_say_so():
    res = generators.clusters([200] + [5] * 11, 8, within=(0.9, 0.3))(np.random.default_rng(0))
    with pytest.warns(InferenceWarning, match="cannot support the J-F test"):
        assert res.overid_test("j-f").pvalue == 1
    row = next(line for line in res.summary().as_csv().splitlines() if line.startswith("J-F"))
    assert row.startswith("J-F,n/a,n/a")


@pytest.mark.parametrize("estimator", [GMM, GEL])
def test_a_moment_functions_j_f_is_its_least_ar(estimator):
    res = models.exponential(estimator=estimator).fit(n_starts=1)
    least = optimize.minimize(
        lambda x: res.robust_test(x, "ar-f").statistic, res.params, method="Nelder-Mead", tol=1e-7
    )
    # AR-F is AR·(η - k + 1)/(ηk), for η = 399 and k = 4.
    expected = f_pvalue(least.fun * 399 * 4 / 396, 2, 2, 399, "HC0")
    assert_allclose(res.overid_test().pvalue, expected, rtol=1e-6)


def test_an_exact_moment_leaves_hansens_j_as_the_default():
    def moments(params, data):
        exact = np.full(400, params.sum() - 0.8)
        return np.column_stack([models.exponential_moments(params, data), exact])

    res = models.exponential(moments=moments).fit(n_starts=1)
    assert res.overid_test().name == "Hansen J"
    with pytest.raises(NotComputableError, match="Use method='j'"):
        res.overid_test("j-f")


def test_the_jackknife_keeps_many_instruments_and_its_own_estimators():
    many = DESIGNS["60 clusters, k=30, irrelevant"](np.random.default_rng(0))
    assert many.overid_test().name == "Jackknife J"
    assert JIVE(*samples.draw(0).arrays).fit().overid_test().name == "Jackknife J"


def test_a_table_names_the_default_and_keeps_hansens_j_in_view():
    res = samples.draw(0).fit("HC1")
    lines = summary_col([res]).as_csv().splitlines()
    assert "Overid. test,J-F" in lines
    assert f"Overid. p-value,{res.overid_test().pvalue:.3f}" in lines
    assert f"Hansen J p-value,{res.overid_test('j').pvalue:.3f}" in lines


def test_the_bootstrap_has_no_j_f():
    with pytest.raises(WeakIDError, match="method='j-f' is not valid"):
        samples.draw(0).fit("HC1").bootstrap("overid", "j-f")


@pytest.mark.parametrize(
    ("design", "least_power", "j_range"),
    [
        ("F=2, rho=0.95", 0.2, (0.18, 1)),
        pytest.param(
            "Driscoll-Kraay, 20 periods, AR(0.5)", 0.75, (0, 0.02), marks=pytest.mark.slow
        ),
        pytest.param("AR(0.9), n=200, k=6", 0.3, (0.25, 1), marks=pytest.mark.slow),
        pytest.param("20 clusters, k=10", 0.75, (0, 0.005), marks=pytest.mark.slow),
    ],
)
def test_the_level_holds_where_js_does_not(design, least_power, j_range):
    make, direct, _ = overid.MODEL[design]
    rng = np.random.default_rng(0)
    valid = [make()(rng) for _ in range(200)]
    assert 0.01 <= np.mean([res.overid_test().reject() for res in valid]) <= 0.11
    assert 0.01 <= np.mean([res.overid_test(instruments="z1").reject() for res in valid]) <= 0.11
    assert j_range[0] <= np.mean([res.overid_test("j").reject() for res in valid]) <= j_range[1]
    invalid = (make(direct=[direct])(rng) for _ in range(100))
    assert np.mean([res.overid_test().reject() for res in invalid]) > least_power


def test_a_table_without_hansens_j_has_no_note_on_it():
    res = samples.draw(0, concentration=4).fit("HC1")
    assert "Hansen J test are unreliable" in summary_col([res], rows="hansen j p-value").as_csv()
    assert "Hansen" not in summary_col([res], rows=["Overid. p-value"]).as_csv()


def weak_pair(rng, combine, **options):
    """Three instruments that say next to nothing of two regressors, whose coefficients are 0.5."""
    z = rng.standard_normal((300, 3))
    x = 0.3 * rng.standard_normal((300, 2))
    y = combine([0.5, 0.5], x) + rng.standard_normal(300)

    def moments(params, data):
        return z * (data - combine(params, x))[:, None]

    return GMM.from_moments(moments, y, [0.4, 0.4], **options).fit(n_starts=1)


@pytest.mark.filterwarnings("ignore::weakid.WeakIDWarning")
def test_a_parameter_that_cannot_move_or_repeats_another_uses_up_no_moment():
    rng = np.random.default_rng(0)
    assert weak_pair(rng, lambda params, x: sum(params) * x[:, 0]).overid_test().df == 2
    test = weak_pair(rng, lambda params, x: x @ params, bounds=[(0.39, 0.51)] * 2).overid_test()
    assert test.df == 3 and "bound of theta0, theta1" in test.notes[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::weakid.WeakIDWarning")
def test_the_level_holds_with_weak_parameters_between_bounds():
    rng = np.random.default_rng(0)
    fits = [weak_pair(rng, lambda params, x: x @ params, bounds=[(0, 1)] * 2) for _ in range(200)]
    assert 0.01 <= np.mean([res.overid_test().reject() for res in fits]) <= 0.09
    assert np.mean([res.overid_test("j").reject() for res in fits]) > 0.11


@pytest.mark.parametrize(("estimator", "name"), [(GMM, "Hansen J"), (GEL, "GEL LR")])
def test_a_moment_function_without_its_data_has_its_estimators_own_test(estimator, name):
    res = models.exponential(estimator=estimator).fit(n_starts=1)
    res.remove_data()
    assert res.overid_test().name == name


def test_over_100_instruments_keep_the_classical_c_test_and_say_so():
    res = generators.rows(400, 101)(np.random.default_rng(0))
    test = res.overid_test(instruments="z1")
    assert test.pvalue == res.overid_test("j", "z1").pvalue and "C-F is slow" in test.notes[1]


@pytest.mark.filterwarnings("ignore::weakid.WeakIDWarning")
def test_instruments_that_each_vary_in_one_cluster_support_no_test():
    rng = np.random.default_rng(0)
    site = np.arange(400) // 20
    z = rng.standard_normal((400, 1)) * (site[:, None] == np.arange(3))
    u, v = rng.standard_normal((2, 400))
    res = IV2SLS(u, None, z.sum(axis=1) + u + v, z, absorb=site).fit("cluster", {"groups": site})
    test = res.overid_test()
    assert (test.pvalue, test.df) == (1, 2) and "cannot support" in test.notes[-1]
    assert "just identified" not in res.summary().as_text()


def test_hansens_j_of_a_moment_function_warns_where_j_f_does_not_bear_it_out():
    weak = DESIGNS["moments: 100 rows, k=10"](np.random.default_rng(18))
    with pytest.warns(InferenceWarning, match="identification may be weak"):
        assert weak.overid_test("j").reject() and not weak.overid_test().reject()
    invalid = generators.rows(500, 3, concentration=200, direct=[0.5], as_moments=True)
    test = invalid(np.random.default_rng(0)).overid_test("j")
    assert test.reject() and not test.notes
