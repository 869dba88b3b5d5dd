"""Subsampling (Guggenberger and Wolf 2004; Andrews and Guggenberger 2007)."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from tests import literal, samples
from tests.moments import models
from weakid import GEL, GMM, IV2SLS, LIML, Fuller, KClass, NotComputableError, WeakIDError
from weakid.core.statistics.corrections import iv_correction
from weakid.resampling.engine import chunk_generator
from weakid.resampling.subsampling.calibration import pseudo_samples

WINDOWS = {"block_size": 60, "blocks": "consecutive"}
ALTERNATIVES = ["two-sided", "equal-tailed", "larger", "smaller"]


def wald(res, hypothesis):
    return res.wald_test(hypothesis, use_f=False).statistic


def partial_t(sample, value):
    """The partially studentized t statistic (Andrews and Guggenberger 2007, equation 2.2)."""
    model = literal.Model(sample)
    fitted = literal.projection(model.z) @ model.x[:, 0]
    return fitted @ (model.yx @ [1, -value]) / np.linalg.norm(fitted)


@pytest.mark.parametrize(
    ("estimator", "options", "covariance"),
    [
        *((IV2SLS, {}, name) for name in ("nonrobust", "HC1", "HC3", "HAC-corrected")),
        (LIML, {}, "nonrobust"),
        (Fuller, {"eta": 4}, "HC0"),
        (KClass, {"kappa": 0.5}, "nonrobust"),
        (KClass, {"kappa": 0.5}, "HC1"),
        (GMM, {}, "HC1"),
        (GEL, {}, "HC0"),
    ],
)
@pytest.mark.parametrize("hypothesis", ["x1 = 0.4", "x1 - 2*w1 = 1, const + x2 = 0", "overid"])
def test_blocks_equal_refits(estimator, options, covariance, hypothesis):
    sample = samples.draw(0, n=70, m=2, concentration=150, weighted=True)
    res = sample.fit(covariance, estimator, **options)

    def statistic(fit):
        if hypothesis == "overid":
            return fit.overid_test("gel-lr" if estimator is GEL else "j").statistic
        return wald(fit, hypothesis)

    test = res.subsample(hypothesis, "j" if hypothesis == "overid" else "wald", **WINDOWS)
    refits = [
        sample.take(slice(start, start + 60)).fit(covariance, estimator, **options)
        for start in range(11)
    ]
    assert_allclose([test.statistic, *test.draws], list(map(statistic, [res, *refits])), rtol=1e-6)


@pytest.mark.parametrize(
    ("estimator", "method"), [(IV2SLS, "two-step"), (GMM, "two-step"), (GMM, "cue")]
)
@pytest.mark.parametrize("hypothesis", ["x1 = 0.4", "overid"])
def test_whole_clusters_are_drawn(estimator, method, hypothesis):
    sample = samples.draw(0, n=250, k=2, concentration=200)

    def fit(part):
        arguments = () if estimator is IV2SLS else (method,)
        return estimator(*part.arrays).fit(*arguments, **part.covariance("cluster"))

    options = {"method": "j" if hypothesis == "overid" else "wald", "block_size": 20, "n_blocks": 1}
    tests = [fit(sample).subsample(hypothesis, rng=seed, **options) for seed in range(3)]
    labels, generators = (
        pd.unique(sample.groups[:, 0]),
        (chunk_generator(seed, 0) for seed in range(3)),
    )
    chosen = [labels[rng.choice(48, 20, replace=False, shuffle=False)] for rng in generators]
    refits = [fit(sample.take(np.isin(sample.groups[:, 0], block))) for block in chosen]
    expected = [
        r.overid_test("j").statistic if hypothesis == "overid" else wald(r, hypothesis)
        for r in refits
    ]
    assert_allclose([test.draws.item() for test in tests], expected, rtol=1e-6)
    assert tests[0].scheme == "random blocks of 20 clusters"


@pytest.mark.parametrize(
    ("estimator", "method"), [(GMM, "two-step"), (GMM, "iterated"), (GEL, "et")]
)
def test_blocks_of_a_moment_function_equal_refits(estimator, method):
    res, data = models.exponential(estimator=estimator).fit(method), models.exponential_data(0)
    refits = [
        estimator.from_moments(
            models.exponential_moments, [part[start : start + 100] for part in data], res.params
        ).fit(method, n_starts=1)
        for start in (0, 100, 200)
    ]
    options = {"block_size": 100, "blocks": "consecutive", "n_blocks": 3}
    assert_allclose(
        res.subsample("b = 0.4", **options).draws, [wald(r, "b = 0.4") for r in refits], rtol=1e-6
    )
    assert_allclose(
        res.subsample("overid", **options).draws,
        [r.overid_test("gel-lr" if estimator is GEL else "j").statistic for r in refits],
        rtol=1e-6,
    )


@pytest.mark.parametrize("size", [30, 3000])
def test_a_long_trending_series_with_a_large_mean(size):
    n = 200_000
    sample, trend = samples.draw(0, n=n, k=2, concentration=n), np.arange(n, dtype=float)
    shifted = {
        name: getattr(sample, name) + 1e6 + 3 * trend[:, None]
        for name in ("endogenous", "instruments")
    }
    controls = np.column_stack([sample.controls, trend + 1e9])
    sample = replace(sample, **shifted, controls=controls, dependent=sample.dependent - 1e6 + trend)
    draws = sample.fit().subsample("x1 = 0.4", "wald", block_size=size, blocks="circular").draws
    assert len(draws) == n
    for start in (0, 2047, 2048, 123_456, n - size, n - 7):
        refit = sample.take(np.arange(start, start + size) % n).fit()
        assert_allclose(draws[start], wald(refit, "x1 = 0.4"), rtol=1e-6)


@pytest.mark.parametrize("alternative", ALTERNATIVES)
@pytest.mark.parametrize("critical", ["plain", "hybrid", "size-corrected", "adjusted"])
def test_critical_values_follow_the_paper(alternative, critical):
    sample = samples.draw(1, n=120, k=5, n_controls=0, concentration=10)
    res = sample.fit()
    test = res.subsample(
        0.2, block_size=12, blocks="consecutive", critical=critical, alternative=alternative
    )
    draws = np.array([partial_t(sample.take(slice(at, at + 12)), 0.2) for at in range(109)])
    assert_allclose([test.statistic, *test.draws], [partial_t(sample, 0.2), *draws])
    share = {"size-corrected": None, "adjusted": 0.1}.get(critical, False)
    kappa = (
        0
        if share is False
        else iv_correction(5, 0.05, alternative.replace("smaller", "larger"), share, False)
    )
    kappa *= np.sqrt(np.mean((sample.dependent - 0.2 * sample.endogenous[:, 0]) ** 2))

    def upper(values, tail, normal_tail):
        # The blocks' quantile (Andrews and Guggenberger 2007, equation 2.5).
        plain = np.quantile(values, 1 - tail, method="inverted_cdf") + kappa
        return (
            max(plain, res.scale**0.5 * stats.norm.isf(normal_tail))
            if critical == "hybrid"
            else plain
        )

    expected = {
        "two-sided": upper(abs(draws), 0.05, 0.025),
        "larger": upper(draws, 0.05, 0.05),
        "smaller": -upper(-draws, 0.05, 0.05),
        "equal-tailed": (-upper(-draws, 0.025, 0.025), upper(draws, 0.025, 0.025)),
    }
    assert_allclose(test.critical_value, expected[alternative])


@pytest.mark.parametrize(
    ("alternative", "share", "printed"),
    [
        ("larger", None, 2.73),
        ("larger", 0.1, 1.23),
        ("two-sided", None, 0.04),
        ("two-sided", 0.1, 0.03),
        ("equal-tailed", None, 2.58),
        ("equal-tailed", 0.1, 1.01),
    ],
)
@pytest.mark.slow
def test_the_constants_of_footnote_3(alternative, share, printed):
    """The size corrections in footnote 3 of Andrews and Guggenberger (2007).

    A 95% quantile of 20,000 draws has standard error 0.015, and these are maxima of differences.
    """
    assert iv_correction(5, 0.05, alternative, share, False) == pytest.approx(printed, abs=0.04)


def test_the_one_sided_constant_has_a_closed_form():
    for k in (1, 2, 20):
        exact = stats.norm.isf(0.1) + stats.chi.ppf(0.1, k)
        assert iv_correction(k, 0.1, "larger", None, False) == pytest.approx(exact, abs=0.005)


@pytest.mark.parametrize("alternative", ALTERNATIVES)
@pytest.mark.parametrize(
    ("method", "critical"),
    [("t", "plain"), ("t", "hybrid"), ("t", "size-corrected"), ("wald", "hybrid")],
)
@pytest.mark.parametrize("concentration", [1, 15, 200])
def test_a_set_inverts_its_test(alternative, method, critical, concentration):
    sample = samples.draw(2, n=120, k=5, concentration=concentration)
    options = {
        "block_size": 20,
        "blocks": "circular",
        "critical": critical,
        "alternative": alternative,
    }
    res = sample.fit()
    found = res.subsample(0, method, **options).conf_set()
    ends = [
        end + step
        for end in np.ravel(found.intervals)
        if np.isfinite(end)
        for step in (-1e-7, 1e-7)
    ]
    for value in [-1e6, -3, 0, 0.5, 1, 3, 1e6, *ends]:
        assert (value in found) != res.subsample(value, method, **options).reject(), (value, found)
    rescaled = (
        replace(sample, dependent=1e4 * sample.dependent).fit().subsample(0, method, **options)
    )
    assert_allclose(rescaled.conf_set().intervals, 1e4 * np.array(found.intervals))


@pytest.mark.parametrize(
    ("covariance", "hypothesis"),
    [("nonrobust", "x1 = 0"), ("HC1", "x1 = 0"), ("nonrobust", "overid")],
)
def test_calibration_is_algorithm_4_1(covariance, hypothesis):
    sample, sizes, count = samples.draw(0, n=60, k=2, n_controls=1), [10, 20], 12
    res, method = sample.fit(covariance), "j" if hypothesis == "overid" else "wald"
    options = {"blocks": "consecutive", "critical": "plain", "alpha": 0.3}
    test = res.subsample(
        hypothesis, method, block_size=sizes, n_calibration=count, rng=0, **options
    )
    null = {"x1": res.params[-1]}
    if hypothesis == "overid":
        # The pseudo-data satisfy the restrictions (Guggenberger and Wolf 2004, section 4.2).
        explained = literal.projection(np.hstack([sample.controls, sample.instruments])) @ res.resid
        sample, null = replace(sample, dependent=sample.dependent - explained), "overid"
    pseudo = [
        sample.take(rows).fit(covariance)
        for rows in pseudo_samples(chunk_generator(0, 0, 1), count, 60, 1)
    ]
    rates = [
        np.mean([r.subsample(null, method, block_size=size, **options).reject() for r in pseudo])
        for size in sizes
    ]
    assert_allclose(test.calibration.rejection_rate, rates)
    assert test.block_size == sizes[np.argmin(abs(np.array(rates) - 0.3))]


def test_the_stationary_bootstrap_has_geometric_runs():
    rows = pseudo_samples(np.random.default_rng(0), 200, 500, 5)
    assert np.mean(np.diff(rows) % 500 == 1) == pytest.approx(0.8, abs=0.01)
    assert stats.chisquare(np.bincount(rows[:, ::50].ravel() // 50)).pvalue > 0.01


@pytest.mark.slow
def test_default_blocks_and_workers():
    sample = samples.draw(0)
    options = {"block_size": [20, 40], "n_calibration": 120, "rng": 0}
    first, second = (sample.fit().subsample(n_jobs=n_jobs, **options) for n_jobs in (1, 2))
    assert_array_equal(first.draws, second.draws)
    assert first.calibration.equals(second.calibration)
    assert first.scheme.startswith("random")
    assert "pointwise" not in repr(first)
    assert sample.fit("HAC").subsample(**options).scheme.startswith("consecutive")
    dated = pd.Series(sample.dependent, pd.period_range("2000", periods=240, freq="M"))
    test = replace(sample, dependent=dated).fit("HC1").subsample(**options)
    assert test.scheme.startswith("consecutive")
    assert "pointwise" in test.notes[0]


def test_the_default_says_what_it_saved_time_on():
    large = samples.draw(0, n=200_000, concentration=2000).fit().subsample(rng=0)
    assert "not calibrated" in " ".join(large.notes)
    nonlinear = models.exponential().subsample("b = 0.5", rng=0, n_blocks=50, n_calibration=100)
    assert "approximation" in " ".join(nonlinear.notes)
    assert 0.5 in nonlinear.conf_set()


def test_constant_dummies_are_handled_and_counted():
    sample, rows = samples.draw(0, n=100, k=2, concentration=100), np.arange(100)
    sample = replace(sample, controls=np.column_stack([sample.controls, rows < 30]))
    test = sample.fit().subsample("x1 = 0", "wald", **WINDOWS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert_allclose(
            test.draws, [wald(sample.take(slice(at, at + 60)).fit(), "x1 = 0") for at in range(41)]
        )
    assert "In 11 blocks" in " ".join(test.notes)
    assert replace(sample, instruments=rows < 35).fit().subsample(**WINDOWS).n_failed == 6
    with pytest.raises(NotComputableError, match="larger block_size, such as 40"):
        replace(sample, instruments=rows < 35).fit().subsample(block_size=20, blocks="consecutive")


@pytest.mark.parametrize(
    ("design", "covariance", "options", "message"),
    [
        (
            "weak",
            "nonrobust",
            {"method": "wald", "critical": "adjusted", "alternative": "larger"},
            "unbounded",
        ),
        ("weak", "HC1", {"critical": "size-corrected"}, "covariance is HC1"),
        ("weak", "nonrobust", {"hypothesis": "w1 = 0", "critical": "adjusted"}, "names a control"),
        (
            "weak",
            "nonrobust",
            {"hypothesis": "overid", "critical": "adjusted"},
            "No size correction",
        ),
        ("weak", "two-way", {}, "Cluster one way"),
        ("weak", "cluster", {"block_size": 48}, "48 clusters"),
        ("weak", "nonrobust", {"block_size": 0.1}, "whole number"),
        ("two-regressors", "nonrobust", {"method": "t"}, "one restriction"),
        ("two-regressors", "nonrobust", {"alternative": "larger"}, "no meaning"),
    ],
)
def test_refusals(design, covariance, options, message):
    with pytest.raises(WeakIDError, match=message):
        samples.design(design).fit(covariance).subsample(**options)
