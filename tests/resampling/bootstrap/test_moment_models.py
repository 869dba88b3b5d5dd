"""The recentred bootstrap of moment functions, against literal refits."""

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import samples
from tests.moments import cases, models
from weakid import GEL, GMM, InferenceWarning, NotComputableError
from weakid.resampling.bootstrap.two_step_draws import TwoStepDraws
from weakid.resampling.engine import chunk_generator

GROUPS = np.repeat(np.arange(40), [5, 15] * 20)
COVARIANCES = {
    "rows": {},
    "clusters": {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS, "use_correction": False}},
    "blocks": {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},
}


def resamples(scheme, count):
    """The rows of the first draws of seed 0, and the covariance that each is refitted with."""
    units, drawn = {"rows": (400, 400), "clusters": (40, 40), "blocks": (400, 100)}[scheme]
    for chosen in chunk_generator(0, 0).integers(units, size=(count, drawn)):
        parts = [
            np.flatnonzero(at == GROUPS)
            if scheme == "clusters"
            else (at + np.arange(400 // drawn)) % 400
            for at in chosen
        ]
        groups = np.repeat(np.arange(drawn), list(map(len, parts)))
        yield (
            np.concatenate(parts),
            {"cov_type": "cluster", "cov_kwds": {"groups": groups, "use_correction": False}},
        )


def recentred(estimator, rows, at):
    data = models.exponential_data(0)
    mean = models.exponential_moments(at, data).mean(axis=0)
    return estimator.from_moments(
        lambda p, d: models.exponential_moments(p, d)[rows] - mean, data, at
    )


@pytest.mark.parametrize("scheme", COVARIANCES)
@pytest.mark.parametrize(("estimator", "method"), [(GMM, "two-step"), (GMM, "cue"), (GEL, "el")])
@pytest.mark.slow
def test_overid_draws_equal_refits(scheme, estimator, method):
    res = models.exponential(estimator=estimator).fit(method, **COVARIANCES[scheme])
    test = res.bootstrap("overid", n_resamples=3, rng=0)
    own = "gel-lr" if estimator is GEL else "j"
    expected = [
        recentred(estimator, rows, res.params.to_numpy())
        .fit(method, **options, n_starts=1)
        .overid_test(own)
        .statistic
        for rows, options in resamples(scheme, 3)
    ]
    assert_allclose(
        [test.statistic, *test.draws], [res.overid_test(own).statistic, *expected], rtol=1e-6
    )
    assert scheme in test.scheme


@pytest.mark.parametrize("scheme", COVARIANCES)
def test_ar_draws_equal_refits(scheme):
    res, null = models.exponential().fit(**COVARIANCES[scheme]), np.array([0.3, 0.4])
    test = res.bootstrap(null, n_resamples=3, rng=0)
    expected = [
        recentred(GMM, rows, null).fit(**options, n_starts=1).robust_test(null, "ar").statistic
        for rows, options in resamples(scheme, 3)
    ]
    assert_allclose(
        [test.statistic, *test.draws], [res.robust_test(null, "ar").statistic, *expected]
    )


def test_a_set_for_one_parameter():
    res = models.as_function(samples.design("one-regressor"), bounds=(-1, 2)).fit()
    low, high = res.bootstrap(n_resamples=199, rng=0).conf_set().hull
    rejected = [
        res.bootstrap(value, n_resamples=199, rng=0).reject()
        for value in (low - 1e-3, low + 1e-3, high - 1e-3, high + 1e-3)
    ]
    assert rejected == [True, False, False, True]


def test_failed_draws_are_counted():
    y = np.random.default_rng(0).standard_normal(60)
    rare = np.arange(60) < 2
    res = GMM.from_moments(lambda p, y: np.column_stack([y - p, (y - p) * rare]), y, [0.0]).fit()
    with pytest.warns(InferenceWarning, match="have no statistic"):
        test = res.bootstrap(0, n_resamples=400, rng=0)
    assert test.n_failed + len(test.draws) == 400
    assert 30 < test.n_failed < 80  # both rare rows are missed with probability 0.13


def test_what_a_moment_function_lacks_is_refused():
    with pytest.raises(NotComputableError, match="method='ar'"):
        models.exponential().bootstrap("b = 0")


@pytest.mark.parametrize("name", ["euler", "phillips"])
def test_draws_in_step_equal_full_fits(name, monkeypatch):
    res = cases.CASES[name](0).fit()
    quick = res.bootstrap("overid", n_resamples=30, rng=0).draws
    monkeypatch.setattr(TwoStepDraws, "__call__", lambda _, drawn: np.full(len(drawn), np.nan))
    assert_allclose(quick, res.bootstrap("overid", n_resamples=30, rng=0).draws, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_every_backend_runs_a_local_function(backend):
    res = models.exponential(moments=lambda p, d: models.exponential_moments(p, d)).fit()
    with joblib.parallel_config(backend=backend):
        draws = res.bootstrap("overid", n_resamples=45, rng=0, n_jobs=2).draws
    assert_allclose(draws, res.bootstrap("overid", n_resamples=45, rng=0).draws)
