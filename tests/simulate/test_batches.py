"""Every statistic that a design computes in batches is the public method's, draw for draw."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from weakid import IV2SLS, simulate
from weakid.core.statistics import corrections
from weakid.core.statistics.overid import HOMOSKEDASTIC_TESTS
from weakid.simulate.design import frames

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::weakid.WeakIDWarning")]

SIDES = ("two-sided", "larger", "smaller", "equal-tailed")
CRITICALS = ("plain", "hybrid", "size-corrected", "adjusted")


def assert_same(batched, public):
    """The names must match too, so that no batched test goes untied."""
    public = pd.DataFrame(public)
    assert set(batched) == set(public)
    for name, values in batched.items():
        np.testing.assert_allclose(values, public[name], rtol=1e-6, atol=1e-12, err_msg=name)


def both(design, public, count, alpha):
    batched = design._pvalues(np.random.default_rng(0), count, alpha)
    samples = frames(design._draw(np.random.default_rng(0), count))
    assert_same(batched, [public(design.fit(data)) for data in samples])
    return batched


def normal_pvalue(t, side):
    return {"larger": special.ndtr(-t), "smaller": special.ndtr(t)}.get(
        side, 2 * special.ndtr(-abs(t))
    )


def circular(design, alpha):
    return {
        "block_size": design.block_size,
        "blocks": "circular",
        "n_blocks": design.n - 1,
        "alpha": alpha,
    }


def subsampled(res, null, criticals, options):
    return {
        f"{critical} {side}": res.subsample(
            null, critical=critical, alternative=side, **options
        ).pvalue
        for critical in criticals
        for side in SIDES
    }


@pytest.mark.parametrize("design", [simulate.WeakIV(4, 0.8), simulate.WeakIV(3, -0.99, k=1)])
def test_the_weak_iv_design(design):
    options = circular(design, 0.05)

    def public(res):
        uncorrected = res.model.fit("nonrobust", {"use_correction": False})
        sets = {
            key: fit.subsample(0, key, critical="plain", **options).conf_set()
            for key, fit in (("t", res), ("wald", uncorrected))
        }
        return {
            **subsampled(res, 0, CRITICALS, options),
            **{f"fixed {side}": normal_pvalue(res.tvalues["x"], side) for side in SIDES},
            **{f"unbounded {key}": float(found.is_bounded) for key, found in sets.items()},
        }

    assert 0 < both(design, public, 40, 0.05)["unbounded t"].sum() < 40


@pytest.mark.parametrize("design", [simulate.NearBoundary(0.1), simulate.NearBoundary(0, 240, 24)])
def test_the_boundary_design(design):
    options = circular(design, 0.05)
    both(
        design, lambda res: subsampled(res, design.theta, (*CRITICALS, "fixed"), options), 30, 0.05
    )


@pytest.mark.parametrize(
    ("k", "bandwidth", "normalization"),
    [(2, 0, "asymptotic"), (2, 3, "exact"), (2, 10, "asymptotic"), (10, 10, "asymptotic")],
)
def test_the_time_series_design(k, bandwidth, normalization):
    design = simulate.TimeSeriesIV(0.1, 0.5, 0.9, 0.0, bandwidth, normalization, k)

    def public(res):
        pvalues = {"k": res.robust_test(0, "k", variance="uncentered").pvalue}
        for key in ("gelr", "gel-s", "gel-lm", "gel-k"):
            test = res.robust_test(0, key, bandwidth=bandwidth, normalization=normalization)
            pvalues[key] = test.pvalue
            if key in ("gel-lm", "gel-k"):
                has_solution = not any("convex hull" in note for note in test.notes)
                pvalues[f"{key}, solved"] = test.pvalue if has_solution else np.nan
        return pvalues

    unsolved = np.isnan(both(design, public, 25, 0.05)["gel-lm, solved"])
    assert k == 2 or 0 < unsolved.sum() < 25


@pytest.mark.parametrize(
    "design",
    [
        simulate.BlockCalibration(1, 0.1, heteroskedastic=True, n_calibration=50),
        simulate.BlockCalibration(2, 0.5, 0.1, n_calibration=50),
        simulate.BlockCalibration(3, 0.05, 0.01, n_calibration=50),
    ],
)
def test_the_block_size_design(design):
    """Its other tests are public calls. This one calibrates in every sample, as a user would."""
    count, alpha, rng = 40, 0.3, np.random.default_rng(0)
    batched = design._pvalues(np.random.default_rng(0), count, alpha)
    sizes = [int(name.split()[1]) for name in batched if name.startswith("block")]
    test = ("overid", "j") if design.experiment == 3 else ("x1 = 0", "wald")
    options = {"blocks": "consecutive", "critical": "plain", "alpha": alpha}
    public = []
    for data, own in zip(frames(design._draw(rng, count)), rng.spawn(count), strict=True):
        res = design.fit(data)
        chosen = res.subsample(*test, block_size=sizes, n_calibration=50, rng=own, **options)
        fixed = {f"block {b}": res.subsample(*test, block_size=b, **options).pvalue for b in sizes}
        public.append({"subsampled": 1 - chosen.reject(), **fixed})
    assert_same({name: batched[name] for name in public[0]}, public)
    votes = np.mean([batched[f"block {b}"] <= alpha for b in sizes], axis=0)
    assert {0, 1} < set(votes), "the samples must hold both unanimous cases, and split ones"


def fit_with_products(sums, residual, n, k):
    """Fit rows whose products are Y'Z = `sums` and Y'M_Z Y = `residual`."""
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((n, k + 2)))[0].T
    y, x = sums @ basis[: sums.shape[1]] + np.linalg.cholesky(residual) @ basis[k:]
    return IV2SLS(y, None, x, basis[:k].T).fit()


@pytest.mark.parametrize(
    "design", [simulate.Overidentified(2, 0.9), simulate.Overidentified(4, 0.5, 50, 2, violation=2)]
)
def test_the_overidentified_design(design):
    """The design draws cross products, so rows are made that have just those."""
    drawn = design._products(np.random.default_rng(0), 30)
    fits = [
        fit_with_products(sums, residual, design.n, design.restrictions + 1)
        for sums, residual in zip(drawn.sums, drawn.residual, strict=True)
    ]
    assert_same(
        design._pvalues(np.random.default_rng(0), 30, 0.05),
        [{key: res.overid_test(key).pvalue for key in HOMOSKEDASTIC_TESTS} for res in fits],
    )


def test_the_drawn_products_have_the_law_of_the_rows():
    design, rng = simulate.Overidentified(2, 0.9, 40, 3, violation=1), np.random.default_rng(0)
    of_rows = [design(rng).overid_test("sargan").pvalue for _ in range(1000)]
    assert stats.ks_2samp(of_rows, design._pvalues(rng, 20_000, 0.05)["sargan"]).pvalue > 0.01


@pytest.mark.parametrize(("k", "strength", "rho"), [(1, 2, -0.6), (5, 0.5, 0.9), (5, 6, 0.3)])
def test_the_limit_law_of_the_corrections(k, strength, rho):
    """Its draws are the public statistics of long samples whose errors have the exact covariance."""
    n, (first, noise, rest) = 100_000, corrections.limit_points(k)
    partial, full = corrections.limit_statistics(k, strength, rho)
    for at in range(1000, 2**15, 4000):
        on_x, on_v = np.array([[first[at] + strength, first[at]], [rest[at] ** 0.5] * 2]).T
        on_y = rho * on_v + np.sqrt(1 - rho**2) * noise[at] * on_x / np.linalg.norm(on_x)
        sums = np.array([on_y, on_x])[:, :k]
        res = fit_with_products(sums, n * np.array([[1, rho], [rho, 1]]), n, k)
        test = res.subsample(0, "t", block_size=50, n_blocks=30, rng=0)
        assert test.statistic == pytest.approx(partial[at], rel=1e-8)
        assert res.tvalues.item() == pytest.approx(full[at], rel=1e-3)
