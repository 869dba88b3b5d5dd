"""Paths that change a number, and that only unusual data or options reach."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.compare import assert_same_fit
from weakid import GEL, GMM, HFUL, IV2SLS, NotComputableError, thresholds
from weakid.core.data import piecewise
from weakid.core.data.condense import GroupProducts

pytestmark = pytest.mark.filterwarnings("ignore::weakid.WeakIDWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(12)
    names = ["z", "z2", "z3", "w", "u", "v", "lat", "lon"]
    frame = pd.DataFrame(rng.standard_normal((600, 8)), columns=names)
    x = frame.z + frame.z2 + frame.u / 2 + frame.v
    return frame.assign(x=x, y=x + frame.w + frame.u, g=frame.index // 15, t=frame.index % 15)


def test_arrays_lose_the_rows_that_lack_a_cluster(data):
    def fit(rows, groups):
        arrays = rows.y, rows[["w"]], rows.x, rows[["z", "z2"]]
        return IV2SLS(*arrays, weights=1 + rows.t, absorb=rows.t).fit("cluster", {"groups": groups})

    kept = data[data.w < 1]
    assert_same_fit(fit(data, data.g.where(data.w < 1)), fit(kept, kept.g))


@pytest.mark.parametrize("by_squares", [False, True])
def test_conleys_sums_over_neighbours_give_its_variance(data, by_squares):
    model = IV2SLS.from_formula("y ~ [x ~ z]", data, panel=("g", "t"))
    res = model.fit("conley", {"coords": ["lat", "lon"], "cutoff": 40, "maxlags": 2})
    covariance = replace(res._problem.covariance, by_squares=by_squares)
    scores = data.u.to_numpy()
    assert_allclose(scores @ covariance.neighbour_sums(scores), covariance.of_rows(scores[None], 0))


def test_cross_products_that_rounding_made_indefinite_still_give_rows():
    products = np.array([[[1, 1 + 1e-13], [1 + 1e-13, 1]]])
    none = np.zeros(0, dtype=int)
    rows, _ = GroupProducts(np.array([0]), products, none, np.zeros((0, 2))).as_rows()
    assert_allclose(rows @ rows.T, products[0], rtol=1e-12)


def test_condensed_clusters_take_the_average_leverage_that_whole_rows_do(data, monkeypatch):
    def test():
        model = IV2SLS.from_formula("y ~ [x ~ z]", pd.concat(8 * [data], ignore_index=True))
        return model.fit("cluster", {"groups": np.arange(4800) % 120}).robust_test(1)

    monkeypatch.setattr(thresholds, "AVERAGE_LEVERAGE_ENTRIES", 0)
    whole = test()
    monkeypatch.setattr(piecewise, "SMALL_DATA", 0)
    assert "average leverage" in " ".join(whole.notes)
    assert_allclose(test().pvalue, whole.pvalue)


def test_hful_recovers_a_perfect_fit(data):
    res = HFUL.from_formula("I(2 * x + w) ~ [x ~ z + z2 + z3] + w", data).fit()
    assert_allclose([res.params, res.bse], [[0, 1, 2], [0, 0, 0]], atol=1e-10)


def test_a_kernel_that_makes_a_variance_negative_is_refused(data):
    signs = (-1.0) ** data.index.to_numpy()
    res = IV2SLS(data.x + 9 * signs, None, data.x, 5 + data.z).fit(
        "HAC", {"kernel": "uniform", "maxlags": 1}
    )
    with pytest.raises(NotComputableError, match="negative variance"):
        res.robust_test(1, "ar")


def test_orthogonalizing_beside_a_nuisance_coefficient_ignores_the_instruments_basis(data):
    def statistic(instruments, orthogonalize):
        res = IV2SLS.from_formula(f"y ~ [x + w ~ {instruments} + I(w + z3)]", data).fit("HC0")
        return res.robust_test(
            "x = 0.9", "k", nuisance="strong", orthogonalize=orthogonalize
        ).statistic

    assert_allclose(
        statistic("I(z + 3 * z2) + I(z - z2)", True), statistic("z + z2", True), rtol=1e-6
    )
    assert abs(statistic("z + z2", True) - statistic("z + z2", False)) > 0.1


def test_the_bootstrap_of_a_linear_gel_test_is_near_its_chi_square(data):
    res = GEL.from_formula("y ~ 0 + [x ~ z + z2 + z3]", data).fit()
    test = res.bootstrap("overid", "gel-lr", n_resamples=99, rng=0)
    assert_allclose(test.statistic, res.overid_test("gel-lr").statistic, rtol=1e-6)
    assert 1.4 < test.draws.mean() < 2.8


def test_an_analytic_jacobian_gives_the_numerical_ones_test_of_one_parameter(data):
    instruments = np.column_stack([np.ones(600), data.z, data.z2])
    regressors = np.column_stack([np.ones(600), data.x / 4])
    counts = np.random.default_rng(0).poisson(np.exp(regressors @ [0.5, 0.4]))

    def moments(params, _):
        return instruments * (counts - np.exp(regressors @ params))[:, None]

    def jacobian(params, _):
        slopes = -np.exp(regressors @ params)[:, None] * regressors
        return instruments[:, :, None] * slopes[:, None]

    found = [
        GMM.from_moments(moments, data, {"a": 0, "b": 0}, jacobian=x).fit().robust_test("b = 0.25")
        for x in (None, jacobian)
    ]
    assert 1e-4 < found[0].pvalue < 0.9
    assert_allclose(found[1].pvalue, found[0].pvalue, rtol=1e-3)
