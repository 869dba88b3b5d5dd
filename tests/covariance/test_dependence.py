"""Spatial, shift-share, multiway and kernel covariances, against their n-by-n or literal forms."""

import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS as TheirIV
from numpy.testing import assert_allclose
from scipy import sparse

import weakid
from tests import literal
from tests.compare import assert_same_fit
from weakid import (
    GMM,
    IV2SLS,
    LIML,
    CollinearityWarning,
    DataError,
    NotComputableError,
    WeakIDError,
)
from weakid.core.variance import neighbours

N, RNG = 400, np.random.default_rng(0)
Z, W = RNG.standard_normal((N, 3)), np.column_stack([np.ones(N), RNG.standard_normal(N)])
U = RNG.standard_normal(N)
X = Z.sum(axis=1) + U + RNG.standard_normal(N)
MODEL = IV2SLS(X + U, W, X, Z)
# Eighty places astride the date line, in five periods.
UNIT, TIME = np.arange(N) // 5, np.arange(N) % 5
COORDS = [RNG.uniform(55, 70, 80)[UNIT], (RNG.uniform(165, 195, 80)[UNIT] + 180) % 360 - 180]


def kilometres(latitude, longitude):
    a, b = np.radians(latitude), np.radians(longitude)
    half = (
        np.sin((a - a[:, None]) / 2) ** 2
        + np.outer(np.cos(a), np.cos(a)) * np.sin((b - b[:, None]) / 2) ** 2
    )
    return 2 * 6371 * np.arcsin(np.sqrt(half))


def assert_has_pair_weights(res, pairs):
    """Check the errors, the first stage and AR against the sum over all pairs of rows."""
    exogenous, regressors = np.hstack([W, Z]), np.column_stack([W, X])
    scores = np.linalg.pinv(literal.projection(exogenous) @ regressors) * res.resid
    assert_allclose(res.cov_params(), scores @ pairs @ scores.T, rtol=1e-7, atol=1e-14)
    for outcome, found in (
        (X, 3 * res.diagnostics().first_stage_f.item()),
        (U, res.robust_test(1, "ar", variance="reduced-form").statistic),
    ):
        scores = np.linalg.pinv(exogenous)[2:] * (literal.annihilator(exogenous) @ outcome)
        slopes = np.linalg.pinv(exogenous)[2:] @ outcome
        assert_allclose(found, slopes @ np.linalg.solve(scores @ pairs @ scores.T, slopes))


@pytest.mark.parametrize("kernel", ["bartlett", "uniform"])
@pytest.mark.parametrize("lags", [None, 0, 2])
def test_conley(kernel, lags, monkeypatch):
    monkeypatch.setattr(neighbours, "_PAIRS_AT_ONCE", 100)
    monkeypatch.setattr(neighbours, "_PAIRS_KEPT", 300)
    share, apart = kilometres(*COORDS) / 200, np.abs(TIME - TIME[:, None])
    pairs, options = (share < 1) * (1 - share * (kernel == "bartlett")), {}
    if lags is not None:
        options = {"time": TIME, "groups": UNIT, "maxlags": lags}
        pairs = np.where(
            apart, (UNIT[:, None] == UNIT) * np.maximum(1 - apart / (lags + 1), 0), pairs
        )
    assert_has_pair_weights(
        MODEL.fit("conley", {"coords": COORDS, "cutoff": 200, "kernel": kernel, **options}), pairs
    )


def test_conley_within_a_metre_is_clustering_by_place():
    for model, method in ((MODEL, {}), (GMM(X + U, W, X, Z), {"method": "cue"})):
        near = model.fit(**method, cov_type="conley", cov_kwds={"coords": COORDS, "cutoff": 1e-3})
        clustered = model.fit(
            **method, cov_type="cluster", cov_kwds={"groups": UNIT, "use_correction": False}
        )
        assert_same_fit(near, clustered, rtol=1e-6)


def test_conleys_default_test_ignores_the_order_of_rows_and_where_longitude_starts():
    order = RNG.permutation(N)
    moved = IV2SLS((X + U)[order], W[order], X[order], Z[order])
    coords = [COORDS[0][order], COORDS[1][order] % 360 - 100]
    assert_same_fit(
        moved.fit("conley", {"coords": coords, "cutoff": 150}),
        MODEL.fit("conley", {"coords": COORDS, "cutoff": 150}),
    )


def test_conleys_options_are_checked():
    with pytest.raises(DataError, match="latitude"):
        MODEL.fit("conley", {"coords": COORDS[::-1], "cutoff": 100})
    for options in (
        {"cutoff": 100},
        {"coords": COORDS},
        {"coords": COORDS, "cutoff": 100, "maxlags": 1},
    ):
        with pytest.raises(WeakIDError, match="need"):
            MODEL.fit("conley", options)


def test_three_and_four_ways():
    ways = [np.arange(N) % 97, np.arange(N) // 4, np.arange(N) % 101, np.arange(N) * 7 // 3 % 131]
    for count in (3, 4):
        shared = np.any([way[:, None] == way for way in ways[:count]], axis=0)
        assert_has_pair_weights(
            MODEL.fit("cluster", {"groups": ways[:count], "use_correction": False}), shared
        )
    first, *others = (
        MODEL.fit("cluster", {"groups": list(x)}) for x in itertools.permutations(ways[:3])
    )
    for res in others:
        assert_same_fit(res, first)
    nested = MODEL.fit("cluster", {"groups": [*ways[:2], np.arange(N) // 2]})
    assert_allclose(nested.bse, MODEL.fit("cluster", {"groups": ways[:2]}).bse)


@pytest.mark.parametrize(("kernel", "bandwidth"), [("parzen", 5), ("qs", 6)])
def test_kernels_match_linearmodels(kernel, bandwidth):
    theirs = TheirIV(X + U, W, X, Z).fit(cov_type="kernel", kernel=kernel, bandwidth=bandwidth)
    assert_allclose(MODEL.fit("HAC", {"kernel": kernel, "maxlags": 5}).bse, theirs.std_errors)


def test_the_quadratic_spectral_kernel_stays_within_panels():
    angle = 6 * np.pi / 5 * np.abs(TIME - TIME[:, None]) / 2 + 1e-4 * (TIME[:, None] == TIME)
    weights = np.where(angle < 1e-3, 1, 3 * (np.sin(angle) / angle - np.cos(angle)) / angle**2)
    options = {"groups": UNIT, "time": TIME, "kernel": "qs", "maxlags": 1, "use_correction": False}
    res = MODEL.fit("hac-panel", options, use_t=True)
    assert_has_pair_weights(res, weights * (UNIT[:, None] == UNIT))
    assert res.df_resid_inference == 79


@pytest.mark.parametrize(
    ("kernel", "q", "e", "c"),
    [("bartlett", 1, 2 / 9, 1.1447), ("parzen", 2, 0.16, 2.6614), ("qs", 2, 0.08, 1.3221)],
)
def test_the_automatic_bandwidth(kernel, q, e, c):
    res = MODEL.fit("HAC", {"kernel": kernel, "maxlags": "auto"})
    series, most = res.resid * (Z.sum(axis=1) + W[:, 1]), int(20 * 4**e)
    lags, products = (
        np.arange(-most, most + 1),
        np.correlate(series, series, "full")[N - 1 - most : N + most],
    )
    best = min(
        c * ((np.abs(lags) ** q @ products / products.sum()) ** 2 * N) ** (1 / (2 * q + 1)), most
    )
    assert_allclose(res.cov_kwds["maxlags"], best if kernel == "qs" else int(best))
    assert_same_fit(res, MODEL.fit("HAC", res.cov_kwds))


SHARES = RNG.dirichlet(np.full(40, 0.1), N)
BARTIK, WEIGHTS = SHARES @ RNG.standard_normal((40, 2)), RNG.uniform(1, 3, N)
EXPOSED = BARTIK.sum(axis=1) + U + RNG.standard_normal(N)


def test_shift_share_follows_its_formula():
    y, sectors, root = EXPOSED + U, np.arange(40) // 2, np.sqrt(WEIGHTS)
    y[0] = np.nan
    res = IV2SLS(y, W, EXPOSED, BARTIK[:, 0], weights=WEIGHTS).fit(
        "shift-share", {"shares": sparse.csr_array(SHARES), "sectors": sectors}
    )
    root, shares = root[1:], SHARES[1:] * root[1:, None]
    y, x, z = (
        np.array([y, EXPOSED, BARTIK[:, 0]])[:, 1:]
        * root
        @ literal.annihilator(W[1:] * root[:, None])
    )

    def deviation(residuals):
        return np.linalg.norm(
            np.bincount(sectors, np.linalg.pinv(shares) @ z * (residuals @ shares))
        )

    assert_allclose(res.bse[-1], deviation(y - res.params[-1] * x) / abs(z @ x))
    assert_allclose(
        res.robust_test(0.5).statistic, (z @ (y - 0.5 * x) / deviation(y - 0.5 * x)) ** 2
    )
    assert "endogenous coefficients only" in " ".join(str(res.summary()).split())


def test_the_shift_share_summary_names_the_variance_that_it_used():
    res = IV2SLS(EXPOSED + U, W, EXPOSED, BARTIK).fit("shift-share", {"shares": SHARES})
    assert "variance='uncentered'" in str(res.summary())
    assert res.robust_test(1).statistic == res.robust_test(1, variance="uncentered").statistic


def test_shift_share_with_redundant_shares_and_what_it_refuses():
    model = LIML(EXPOSED + U, W, EXPOSED, BARTIK)
    res = model.fit("shift-share", {"shares": SHARES})
    with pytest.warns(CollinearityWarning, match="1 column"):
        assert_same_fit(
            model.fit("shift-share", {"shares": np.column_stack([SHARES, SHARES[:, 0]])}), res
        )
    for call in (
        res.bootstrap,
        res.subsample,
        lambda: res.robust_test("w1 = 0"),
        res.endogeneity_test,
    ):
        with pytest.raises(NotComputableError, match="shift-share"):
            call()
    with pytest.raises(DataError, match="Merge sectors"):
        model.fit("shift-share", {"shares": np.eye(N)})


@pytest.mark.parametrize(
    ("cov_type", "options"),
    [
        ("conley", {"coords": COORDS, "cutoff": 200, "time": TIME, "maxlags": 1}),
        ("shift-share", {"shares": SHARES}),
        (
            "cluster",
            {"groups": [UNIT, np.arange(N) % 37, np.arange(N) % 41], "use_correction": "min"},
        ),
        ("HAC", {"kernel": "qs", "maxlags": "auto"}),
    ],
)
def test_a_saved_fit_keeps_its_summary_with_or_without_its_rows(cov_type, options):
    res = IV2SLS(EXPOSED + U, W, EXPOSED, BARTIK).fit(cov_type, options)
    expected = [table.as_csv() for table in res.summary().tables[1:]]
    for _ in range(2):
        assert [
            table.as_csv() for table in pickle.loads(pickle.dumps(res)).summary().tables[1:]
        ] == expected
        res.remove_data()


def test_shares_that_do_not_make_the_instrument_get_a_warning():
    rng = np.random.default_rng(0)
    shares = pd.DataFrame(rng.dirichlet(np.full(25, 0.3), 240)).add_prefix("s")
    z, (u, v, w) = shares @ rng.standard_normal(25), rng.standard_normal((3, 240))
    model = IV2SLS(pd.Series(u), pd.Series(w), 4 * z + v, z + w, absorb=np.arange(240) % 7)
    sectors = pd.Series(np.arange(25) // 5, shares.columns)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fits = [
            model.fit("shift-share", {"shares": shares, "sectors": x})
            for x in (sectors, sectors.sort_index())
        ]
    assert_allclose(fits[0].bse, fits[1].bse)
    for wrong in (shares.to_numpy()[::-1], shares.iloc[:, :5]):
        with pytest.warns(weakid.InferenceWarning, match="not these shares"):
            model.fit("shift-share", {"shares": wrong})
