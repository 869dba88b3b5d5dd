"""AR-F, K-F and CLR-F against their definitions, written out with n-by-n matrices."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import special, stats

from tests import literal
from tests.adjusted import METHODS, Literal, fit, members, plain, together
from tests.samples import BETA, draw
from weakid import GMM, IV2SLS, LIML, Fuller, NotComputableError, thresholds
from weakid.core.distributions import chi2_equivalent

# The definitions


DESIGNS = {
    "one-regressor": {},
    "weighted": {"weighted": True},
    "weak": {"concentration": 3.0},
    "just-identified": {"k": 1},
    "two-regressors-weighted": {"m": 2, "k": 4, "weighted": True},
}


CASES = [
    *product(DESIGNS, ["nonrobust", "HC1", "cluster"]),
    *product(["weighted"], ["HC3", "CR3", "two-way"]),
    ("two-regressors-weighted", "two-way"),
]


@pytest.mark.parametrize(("design", "name"), CASES)
def test_the_three_tests_follow_their_definitions(design, name):
    sample = plain(1, **DESIGNS[design])
    oracle = Literal(sample)
    res = fit(sample, name)
    variance, eta = oracle.variance(name)
    for shift in (0.1, -0.5) if oracle.m == 1 else (0.08,):
        theta = BETA + shift * np.arange(1, oracle.m + 1)
        for method, expected in oracle.outcomes(theta, variance, eta, name == "nonrobust").items():
            test = res.robust_test(theta, method)
            assert not test.notes
            assert_allclose(test.statistic, expected.statistic, rtol=1e-9)
            if method == "clr-f" and oracle.m > 1:
                error = np.sqrt(expected.pvalue * (1 - expected.pvalue) / literal.CLR_DRAWS)
                assert abs(test.pvalue - expected.pvalue) < 4 * error
            else:
                assert_allclose(test.pvalue, expected.pvalue, rtol=1e-8)


def test_rows_of_negligible_leverage_take_the_bound_on_their_noise():
    oracle = Literal(sample := plain(2, n=400, k=2, n_controls=1))
    p = np.diag(oracle.q @ oracle.q.T)
    h = 1 - np.diag(oracle.m_exogenous)
    eta = 3 / np.sum(p**2 / (1 - h))
    assert_allclose(fit(sample, "HC1").robust_test(BETA, "ar-f").df, (2, eta - 1), rtol=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_a_set_ends_where_the_definition_gives_alpha(method):
    oracle = Literal(sample := plain(1, weighted=True))
    ends = np.ravel(fit(sample, "cluster").robust_conf_set(alpha=0.1, method=method).intervals)
    variance = oracle.variance("cluster")
    pvalues = [oracle.outcomes(end, *variance)[method].pvalue for end in ends[np.isfinite(ends)]]
    assert len(pvalues) >= 2
    assert_allclose(pvalues, 0.1, rtol=1e-7)


@pytest.mark.parametrize("estimator", [LIML, Fuller, GMM])
def test_the_tests_do_not_depend_on_the_estimator(estimator):
    sample = plain(1)
    found, expected = (fit(sample, "cluster", kind) for kind in (estimator, IV2SLS))
    for method in METHODS:
        assert_allclose(*(res.robust_test(0.2, method).pvalue for res in (found, expected)))


def test_too_few_degrees_of_freedom_are_refused_by_name_and_reject_nothing_by_default():
    sample = draw(3, n=120, k=5, n_clusters=(40, 2))
    sample.groups[:, 0] = np.minimum(sample.groups[:, 0], 6)
    assert Literal(sample).variance("cluster")[1] < 4
    res = fit(sample, "cluster")
    with pytest.raises(NotComputableError, match="effective degrees of freedom"):
        res.robust_test(BETA, "ar-f")
    with pytest.warns(UserWarning, match="No value is rejected"):
        assert res.robust_test(100.0).pvalue == 1


# The guard


def judges(seed):
    """Eight judges of 25 cases each, with a rare binary outcome."""
    rng = np.random.default_rng(seed)
    judge = np.arange(200) % 8
    x = (rng.random(200) < 0.15 + 0.1 * judge).astype(float)
    y = (rng.random(200) < 0.06).astype(float)
    return replace(
        draw(seed, n=200, n_controls=1),
        dependent=y,
        endogenous=x[:, None],
        instruments=np.eye(8)[judge, 1:],
    )


@pytest.mark.parametrize("method", METHODS)
def test_with_rare_events_the_larger_of_two_pvalues_decides(method):
    oracle = Literal(sample := judges(0))
    res = fit(sample, "HC1")
    robust = oracle.variance("HC1")
    scalar = oracle.variance("nonrobust")
    decided = []
    for theta in (-1.0, -0.2, 0.1):
        own = oracle.outcomes(theta, *robust)[method]
        guard = oracle.outcomes(theta, *scalar, is_scalar=True)[method]
        test = res.robust_test(theta, method)
        expected = max(own, guard, key=lambda o: o.pvalue)
        assert_allclose((test.statistic, test.pvalue), expected, rtol=1e-8)
        assert any("model-based" in note for note in test.notes) == (expected is guard)
        decided.append(expected is guard)
    assert decided == [True, method != "k-f", True]


# The effective number of clusters


def effective_clusters(oracle, labels, root_weights):
    """Carter, Schnepel and Steigerwald's count, for independent errors and for common shocks."""
    groups = members(together(labels))
    independent = np.array([np.sum(oracle.q[rows] ** 2) for rows in groups])
    common = np.array([np.sum((root_weights[rows] @ oracle.q[rows]) ** 2) for rows in groups])
    return min(v.sum() ** 2 / (v @ v) for v in (independent, common))


@pytest.mark.parametrize("name", ["cluster", "CR2", "two-way"])
@pytest.mark.parametrize("weighted", [False, True])
def test_effective_clusters_follow_their_definition(name, weighted):
    oracle = Literal(sample := plain(4, weighted=weighted))
    root = np.sqrt(sample.weights) if weighted else np.ones(oracle.n)
    ways = sample.groups.T[: 2 if name == "two-way" else 1]
    expected = min(effective_clusters(oracle, way, root) for way in ways)
    assert_allclose(fit(sample, name).diagnostics().effective_clusters, expected, rtol=1e-10)


def test_cards_nine_regions_count_as_five_and_a_half(card_data):
    regions = card_data[[f"reg66{i}" for i in range(1, 10)]].to_numpy().argmax(axis=1)
    formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + smsa + south"
    res = IV2SLS.from_formula(formula, card_data).fit("cluster", {"groups": regions})
    assert round(res.diagnostics().effective_clusters, 2) == 5.55


# The shortcut for large data


def with_and_without_shortcut(monkeypatch, build):
    exact = build().robust_test(BETA + 0.1, "ar-f")
    monkeypatch.setattr(thresholds, "AVERAGE_LEVERAGE_ENTRIES", 0)
    return build().robust_test(BETA + 0.1, "ar-f"), exact


@pytest.mark.parametrize(("name", "exponent"), [("cluster", 1), ("CR3", 2)])
def test_the_shortcut_inflates_the_plain_variance_by_the_average_leverage(
    monkeypatch, name, exponent
):
    monkeypatch.setattr(thresholds, "AVERAGE_LEVERAGE_ENTRIES", 0)
    sample = draw(5, n=2000, k=2, n_clusters=(400, 20), heteroskedasticity=0.1)
    y, controls, _, z = sample.arrays
    basis = np.linalg.qr(np.hstack([controls, z]))[0]
    q = basis[:, 3:]
    sums = np.eye(400)[sample.groups[:, 0]].T
    scores = sums @ (q * (y - basis @ (basis.T @ y))[:, None])
    ar = y @ q @ inv(scores.T @ scores * (2000 / 1995) ** exponent) @ q.T @ y
    eta = 3 / np.sum((sums @ np.sum(q**2, axis=1)) ** 2)
    test = fit(sample, name).robust_test(0, "ar-f")
    assert_allclose([test.statistic, test.df[1]], [ar * (eta - 1) / (2 * eta), eta - 1], rtol=1e-9)


@pytest.mark.parametrize("absorbed", [None, 0, 1], ids=["no-effects", "nested", "crossed"])
def test_the_shortcut_is_near_the_exact_path(monkeypatch, absorbed):
    sample = draw(5, n=4000, k=2, n_clusters=(400, 20), heteroskedasticity=0.1, weighted=True)
    y, controls, x, z = sample.arrays
    options = {} if absorbed is None else {"absorb": sample.groups[:, absorbed]}

    def build():
        model = IV2SLS(y, controls[:, len(options) :], x, z, weights=sample.weights, **options)
        return model.fit("cluster", {"groups": sample.groups[:, 0]})

    short, exact = with_and_without_shortcut(monkeypatch, build)
    # No cluster has a leverage of 0.05, and its average is allowed for.
    assert_allclose(short.statistic, exact.statistic, rtol=0.01)
    assert exact.df[1] / 2 < short.df[1] < exact.df[1]


def test_the_shortcut_is_not_taken_if_a_cluster_has_leverage(monkeypatch):
    short, exact = with_and_without_shortcut(monkeypatch, lambda: fit(plain(1), "cluster"))
    assert (short.statistic, short.df) == (exact.statistic, exact.df)


# From F to χ²


@pytest.mark.parametrize("df", [1, 2, 7, 150])
@pytest.mark.parametrize("denominator", [0.3, 4.7, 60.0, 1e5])
def test_the_chi2_equivalent_has_the_same_tails(df, denominator):
    f = np.logspace(-30, 30, 241)
    found = chi2_equivalent(f, np.array(df), np.array(denominator))
    for own, other in [(stats.chi2.sf, stats.f.sf), (stats.chi2.cdf, stats.f.cdf)]:
        tail = other(f, df, denominator)
        # Each point is checked by its smaller tail: older SciPy loses digits in the one near 1.
        kept = (tail > 1e-290) & (tail <= 0.5)
        assert_allclose(own(found, df)[kept], tail[kept], rtol=1e-9)
    assert np.isfinite(found).all() and (np.diff(found) >= 0).all()


@pytest.mark.parametrize("denominator", [4.7, 60.0, 1e5])
def test_the_chi2_equivalent_keeps_rising_where_the_tail_underflows(denominator):
    """With two degrees of freedom both tails are elementary, so the value is known everywhere."""
    f = np.append(0, np.logspace(-10, 200, 85))
    expected = denominator * special.log1p(2 * f / denominator)
    assert_allclose(chi2_equivalent(f, np.array(2), np.array(denominator)), expected, rtol=1e-9)
