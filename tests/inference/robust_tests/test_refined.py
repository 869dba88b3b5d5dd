"""Refined projection, LC and the conditional AR test: equations, published figures and properties."""

import pickle
from dataclasses import replace

import ivmodels.tests as ivmodels
import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from tests import samples
from tests.inference.robust_tests.test_small_sample import Literal
from tests.moments import models
from weakid import GMM, IV2SLS, NotComputableError, WeakIDError

MROZ = "lwage ~ [educ + exper ~ age + kidslt6 + motheduc + fatheduc]"
HOURS = (
    "hours ~ [lwage ~ exper + expersq + fatheduc + motheduc] + nwifeinc + educ + age + kidslt6 "
    "+ kidsge6"
)


def transposed(stack):
    return stack.swapaxes(-1, -2)


def statistics(model, variance, thetas, p=1, efficient=True):
    """AR, K1 and J at each θ, of which the first p entries are tested."""
    k = model.k
    m = model.m
    b = np.column_stack([np.ones(len(thetas)), -thetas])
    blocks = variance.reshape(2 * (m + 1, k))
    g = (b @ model.yx.T @ model.q)[..., None]
    omega = np.einsum("na,aibj,nb->nij", b, blocks, b)
    gamma = np.einsum("aibj,nb->naij", blocks[1:], b)
    d = model.x.T @ model.q - (gamma @ (inv(omega) @ g)[:, None])[..., 0]

    def score(weight, count):
        contrast = (inv(d @ weight @ transposed(d)) @ d @ weight)[:, :count]
        return (
            transposed(contrast @ g) @ inv(contrast @ omega @ transposed(contrast)) @ contrast @ g
        ).ravel()

    ar = (transposed(g) @ inv(omega) @ g).ravel()
    return ar, score(inv(omega) if efficient else np.eye(k), p), ar - score(inv(omega), m)


def most_favourable(function, beta):
    """The maximum over one nuisance coefficient: a fine grid of its line, then a bounded search."""

    def at(angles):
        return function(np.column_stack([np.tile(beta, (len(angles), 1)), 0.5 + np.tan(angles)]))

    grid = np.linspace(-1.57, 1.57, 3001)
    best = grid[at(grid).argmax()]
    bounds = (best - 0.002, best + 0.002)
    options = {"xatol": 1e-12}
    return -optimize.minimize_scalar(lambda a: -at([a])[0], bounds=bounds, options=options).fun


@pytest.mark.parametrize("covariance", ["HC1", "cluster"])
@pytest.mark.parametrize(
    ("m", "k", "concentration"), [(2, 2, 30), (2, 5, 3), (2, 5, 60), (3, 6, 200)]
)
def test_refined_projection_follows_its_equations(covariance, m, k, concentration):
    sample = samples.draw(k, m=m, k=k, concentration=concentration, heteroskedasticity=0.2)
    model = Literal(sample)
    res = sample.fit(covariance)
    p = m - 1
    variance, eta = model.variance(covariance)

    def pvalue(thetas):
        ar, k1, j = statistics(model, variance, thetas, p)
        first = eta - k + 1
        second = eta - (k - m) - p + 1
        return np.minimum(
            stats.f.sf(ar * first / (eta * k), k, first) / 0.2,
            stats.f.sf(k1 / (1 + j / eta) * second / (eta * p), p, second) / 0.8,
        )

    compared = 0
    for value in (0.2, 0.7, 0.9, 4.0):
        test = res.robust_test({f"x{j + 1}": value for j in range(p)})
        expected = min(most_favourable(pvalue, [value] * p), 1)
        assert (test.name, test.nuisance, test.df) == ("Refined projection", "weak", p)
        if any("model-based" in note for note in test.notes):
            assert test.pvalue > expected
        else:
            assert_allclose([test.pvalue, stats.chi2.sf(test.statistic, p)], expected, rtol=1e-5)
            compared += 1
    assert compared


@pytest.mark.parametrize("estimator", [IV2SLS, GMM])
@pytest.mark.parametrize("concentration", [3, 60])
def test_lc_follows_its_equations_with_the_estimators_weight(estimator, concentration):
    sample = samples.draw(3, m=2, k=5, concentration=concentration)
    model = Literal(sample)
    res = sample.fit("HC0", estimator)
    variance = model.clustered(np.eye(model.n, dtype=bool), exponent=0)

    def tail(t, a):
        inner = lambda x: stats.chi2.pdf(x, 4) * stats.chi2.cdf((t - a * x) / (1 + a), 1)  # noqa: E731
        return 1 - integrate.quad(inner, 0, t / a)[0]

    a = optimize.brentq(lambda a: tail(stats.chi2.isf(0.05, 1), a) - 0.1, 0.05, 1, xtol=1e-8)

    def negative(thetas):
        ar, k1, _ = statistics(model, variance, thetas, efficient=estimator is GMM)
        return -(k1 + a * ar)

    for value in (0.1, 0.9):
        test = res.robust_test({"x1": value}, "lc")
        least = -most_favourable(negative, [value])
        assert_allclose([test.statistic, test.pvalue], [least, tail(least, a)], rtol=1e-5)


def test_suns_figures(mroz_data):
    """Sun (2018), Stata Journal 18: the accepted points of a grid in steps of 10."""
    res = IV2SLS.from_formula(HOURS, mroz_data).fit("HC0")

    def on_grid(method, **options):
        found = res.robust_conf_set(method=method, **options)
        return [(10 * np.ceil(a / 10), 10 * np.floor(b / 10)) for a, b in found.intervals]

    assert on_grid("lc", distortion=0) == [(-840, -680), (710, 4070)]
    assert on_grid("ar", variance="reduced-form") == [(770, 6930)]
    # Sun's (2018) simulated critical value is 0.2% above the exact one, and gives 4100.
    assert on_grid("lc") == [(750, 4090)]
    assert round(res.distortion_cutoff(), 2) == 0.33


def test_mroz(mroz_data):
    model = IV2SLS.from_formula(MROZ, mroz_data)
    for method, options, expected in (
        ("ar", {}, (-0.0551, 0.1565)),
        ("lc", {"weight": "efficient"}, (-0.0170, 0.1266)),
        ("refined", {}, (-0.0166, 0.1263)),
    ):
        found = model.fit("HC0").robust_conf_set(
            "educ", 0.05, method, variance="reduced-form", **options
        )
        assert_allclose(found.intervals, [expected], atol=5e-5)
    test = model.robust_test("educ = 0", "ar-conditional")
    assert_allclose([test.statistic, test.pvalue], [3.712856, 0.29080], atol=5e-6)
    assert "3.713 (chi2 scale)" in repr(model.robust_test("educ = 0", "ar"))
    assert "(F scale)" in repr(model.robust_test(0, "ar"))


def test_a_control_keeps_its_significance_beside_strong_instruments(mroz_data):
    formula = "lwage ~ [educ ~ motheduc + fatheduc + huseduc] + exper + expersq"
    res = IV2SLS.from_formula(formula, mroz_data).fit("HC1")
    assert 0 in res.robust_conf_set("exper", method="ar-f")
    assert 0 not in res.robust_conf_set("exper")


@pytest.mark.parametrize("concentration", [0, 5, 1e4, 1e7])
@pytest.mark.parametrize(("m", "k"), [(2, 2), (2, 7), (3, 30)])
def test_the_conditional_ar_test_matches_ivmodels(concentration, m, k):
    sample = samples.draw(k, k=k, m=m, concentration=concentration, heteroskedasticity=0)
    x = sample.endogenous
    res = sample.fit()
    for value in 0.5 + np.array([0, 2, 4]) / np.sqrt(concentration + 1):
        statistic, pvalue = ivmodels.anderson_rubin_test(
            sample.instruments, x[:, :1], sample.dependent, np.array([value]), W=x[:, 1:],
            C=sample.controls, fit_intercept=False, critical_values="guggenberger2019more",
        )  # fmt: skip
        test, plain = (res.robust_test({"x1": value}, key) for key in ("ar-conditional", "ar"))
        assert test.pvalue <= plain.pvalue
        assert_allclose(test.statistic / test.df, statistic, rtol=1e-6)
        # ivmodels subtracts from one, and its constant fails where the distribution has become χ².
        assert_allclose(test.pvalue, plain.pvalue if concentration > 1e6 else pvalue, 1e-5, 1e-13)


@pytest.mark.parametrize("concentration", [2, 20, 1e5])
@pytest.mark.parametrize(
    ("covariance", "method", "param"),
    [
        ("HC1", "auto", "x2"),
        ("HAC", "auto", "x1 - 2*x2"),
        ("cluster", "lc", "x1"),
        ("nonrobust", "ar-conditional", "x1 + w1"),
    ],
)
def test_sets_invert_their_tests(concentration, covariance, method, param):
    res = samples.draw(1, m=2, concentration=concentration).fit(covariance)
    found = res.robust_conf_set(param, method=method)
    wald = res.t_test(param)
    values = wald.effect.item() + 2 * wald.sd.item() * np.tan(np.linspace(-1.57, 1.57, 101))
    pvalues = res.robust_pvalues(values, param, method)
    assert [value in found for value in values] == list(pvalues > 0.05)
    ends = [end for end in np.ravel(found.intervals) if np.isfinite(end)]
    assert_allclose(
        [res.robust_test(f"{param} = {end}", method).pvalue for end in ends], 0.05, 1e-4
    )


@pytest.mark.parametrize("method", ["auto", "lc"])
def test_units_rotations_and_row_order_do_not_matter(method):
    sample = samples.draw(2, m=2, k=5, concentration=60)
    rng = np.random.default_rng(0)
    changed = replace(
        sample,
        dependent=1e4 * sample.dependent,
        endogenous=sample.endogenous * [1e-5, 1e7],
        instruments=sample.instruments @ rng.standard_normal((5, 5)),
    ).take(rng.permutation(240))
    found, expected = (
        s.fit("cluster").robust_conf_set("x1", method=method) for s in (changed, sample)
    )
    assert_allclose(np.array(found.intervals) / 1e9, expected.intervals, rtol=1e-6)


@pytest.mark.parametrize("method", ["auto", "ar", "clr", "lc", "gelr"])
def test_a_combination_is_a_coefficient_of_another_parametrization(method):
    sample = samples.draw(4, m=2, concentration=100)
    if method == "gelr":
        sample = replace(sample, endogenous=sample.endogenous[:, :1])
        found, expected = (
            sample.fit("HC0").robust_conf_set(x, method=method) for x in ("-2*x1", "x1")
        )
        assert_allclose(found.intervals, -2 * np.flip(expected.intervals))
        return
    # a·x1 + b·x2 = (a - b)·x1 + b·(x1 + x2)
    other = replace(sample, endogenous=sample.endogenous.cumsum(axis=1))
    found = sample.fit("HC1").robust_conf_set("x1 - x2", method=method)
    assert found.param == "x1 - x2"
    assert_allclose(
        found.intervals, other.fit("HC1").robust_conf_set("x1", method=method).intervals, 1e-6
    )


def test_combinations_everywhere_and_what_is_not_one():
    res = samples.draw(0, k=1, concentration=200).fit("HC1")
    for method in ("auto", "tf"):
        found, own = (res.robust_conf_set(x, method=method) for x in ("-100*x1", "x1"))
        assert_allclose(found.intervals, -100 * np.flip(own.intervals))
    assert res.summary(params="x1 + w1").tables[3].data[1][-1] == str(
        res.robust_conf_set("x1 + w1")
    )
    assert res.plot_pvalues("-x1").get_xlabel() == "-x1"
    for text in ("x1 - 1", "x1 = 2", "x1, w1", "x1 - x1", "x1 * w1", "x2", 3):
        with pytest.raises(WeakIDError, match=r"parameter|hypothesis|restrictions"):
            res.robust_conf_set(text)


@pytest.mark.parametrize(("k", "m"), [(3, 2), (3, 3), (20, 2), (20, 3)])
def test_with_strong_instruments_the_default_is_at_most_a_tenth_longer_than_wald(k, m):
    sample = samples.draw(
        k, n=6000, k=k, m=m, concentration=6000, heteroskedasticity=0.2, within_cluster=0
    )
    wald = np.ptp(np.asarray(sample.fit("HC1", GMM).conf_int())[-m])
    found = sample.fit("HC1").robust_conf_set("x1")
    assert 1.04 < found.length / wald < 1.1
    assert any("not certified" in note for note in found.notes) == (m > 2)


@pytest.mark.parametrize(("seed", "concentration"), [(0, 5), (1, 40), (2, 40), (3, 300)])
def test_the_search_over_several_coefficients_beats_a_random_one(seed, concentration):
    sample = samples.draw(seed, m=4, k=6, concentration=concentration)
    model = Literal(sample)
    rng = np.random.default_rng(0)
    variance = model.clustered(np.eye(model.n, dtype=bool), exponent=0)
    others = 0.5 + rng.standard_normal((5000, 3)) * 10 ** rng.uniform(-1.5, 1.5, (5000, 1))
    ar, k1, _ = statistics(model, variance, np.column_stack([np.full(5000, 0.8), others]))
    least = np.minimum(stats.chi2.sf(ar, 6) / 0.2, stats.chi2.sf(k1, 1) / 0.8).max()
    res = sample.fit("HC0")
    options = {"variance": "reduced-form"}
    found, projection = (
        res.robust_test("x1 = 0.8", key, **options).pvalue for key in ("refined", "ar")
    )
    assert min(least, 1) <= found <= projection / 0.2 * (1 + 1e-9)


@pytest.mark.parametrize(("m", "concentration"), [(1, 30), (1, 8), (2, 60), (1, 1e5)])
def test_the_distortion_cutoff_is_the_least_that_fits_inside_the_wald_interval(m, concentration):
    sample = samples.draw(5, m=m, concentration=concentration)
    model = Literal(sample)
    res = sample.fit("HC0")
    variance = model.clustered(np.eye(model.n, dtype=bool), exponent=0)
    low, high = np.asarray(res.conf_int())[-m]
    beyond = (high - low) * np.tan(np.linspace(0, 1.57, 4000 if m == 1 else 40))
    axes = [np.append(low - beyond, high + beyond), 0.5 + np.tan(np.linspace(-1.57, 1.57, 600))][:m]
    thetas = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, m)
    ar, k1, _ = statistics(model, variance, thetas, efficient=False)
    a = np.max((3.841459 - k1) / ar)
    draws = np.random.default_rng(0).chisquare([1, 3], (10**6, 2))
    expected = max(np.mean(draws @ [1 + a, a] > 3.841459) - 0.05, 0.05)
    assert res.distortion_cutoff("x1") == pytest.approx(expected, abs=0.003)
    assert (expected == 0.05) == (concentration > 1000)


def test_refusals():
    sample = samples.design("two-regressors")
    function = models.as_function(sample, GMM, param_names=["x1", "x2"]).fit()
    for res, method, options, message in (
        (sample.fit("HC1"), "ar-conditional", {}, "homoskedastic"),
        (function, "lc", {}, "linear models"),
        (sample.fit(), "lc", {"distortion": 5}, "share"),
        (sample.fit(), "lc", {"distortion": 0.97}, "below 1"),
        (sample.fit(), "refined", {"eps": 0.1}, "eps"),
        (sample.fit(), "refined", {"nuisance": "strong"}, "clr-f"),
    ):
        with pytest.raises(WeakIDError, match=message):
            res.robust_test("x1 = 0", method, **options)
    for method in ("refined", "lc", "ar-conditional"):
        with pytest.raises(NotComputableError, match="Use method='ar'"):
            sample.fit().bootstrap("x1 = 0", method)


@pytest.mark.parametrize(
    ("method", "options"),
    [("auto", {}), ("refined", {"variance": "centered"}), ("lc", {"distortion": 0.1})],
)
def test_a_region_beside_a_third_coefficient_is_saved_with_its_test(method, options):
    res = samples.draw(0, m=3, k=5, concentration=200).fit("HC1", GMM)
    points = [[0.5, 0.6], [0.8, 0.3]]
    region = pickle.loads(
        pickle.dumps(res.robust_conf_region(["x1", "x3"], method=method, **options))
    )
    assert_allclose(
        region.pvalues(points), res.robust_pvalues(points, ["x1", "x3"], method, **options)
    )
