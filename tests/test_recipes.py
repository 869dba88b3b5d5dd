"""The architecture page's recipes: a toy estimator, covariance and test, each one class."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests import samples
from weakid import GEL, GMM, IV2SLS, KClass, NotComputableError, WeakIDError
from weakid.covariance import interface
from weakid.covariance.independent import HC0
from weakid.estimators.estimator import Estimator
from weakid.estimators.gmm import GMMEstimator
from weakid.estimators.kclass import KClassEstimator
from weakid.inference import registry
from weakid.inference.robust_tests.whitened import WhitenedTest
from weakid.inference.testers.tester import Outcome
from weakid.models.kclass import KClassModel
from weakid.storage import records

SAMPLE = samples.draw(0)


@pytest.fixture(autouse=True)
def _forget_the_toys():
    tables = interface.COV_TYPES, registry.TESTS, records.BY_TAG, records.BY_CLASS
    before = [dict(table) for table in tables]
    yield
    for table, entries in zip(tables, before, strict=True):
        table.clear()
        table.update(entries)


def test_a_new_estimator():
    class NagarEstimator(Estimator):
        def fit_linear(self, problem):
            fit = KClassEstimator((problem.n_moments - 2) / problem.nobs).fit_linear(problem)
            return replace(fit, estimator=self, notes=("Nagar's kappa removes the bias.",))

    class Nagar(KClassModel):
        _estimator = NagarEstimator()

    res = SAMPLE.fit("cluster", Nagar)
    same = SAMPLE.fit("cluster", KClass, kappa=1 + 2 / 240)
    assert_allclose([res.params, res.bse], [same.params, same.bse])
    assert "Nagar Regression Results" in str(res.summary())
    assert "removes the bias" in str(res.summary())
    assert res.robust_conf_set() == same.robust_conf_set()
    with pytest.raises(NotComputableError, match="NagarEstimator has no closed form"):
        res.bootstrap(method="wald")


def test_a_new_covariance():
    @interface.cov_type("doubled")
    class Doubled(interface.Covariance):
        def of_scores(self, scores, nobs, n_params, hat=None):
            return 2 * HC0.of_scores(scores, nobs, n_params)

    res = SAMPLE.fit("doubled")
    white = SAMPLE.fit("HC0")
    assert_allclose(res.bse, 2**0.5 * white.bse)
    assert "doubled" in str(res.summary())
    stricter = stats.chi2.sf(2 * stats.chi2.isf(0.05, 4), 4)
    found = res.robust_conf_set(method="ar")
    expected = white.robust_conf_set(None, stricter, "ar")
    assert_allclose(found.intervals, expected.intervals)
    assert found.covariance == "doubled"
    # What the class did not define is refused, and takes no other kind's formula.
    for undefined in (
        res.bootstrap,
        res.subsample,
        lambda: GMM(*SAMPLE.arrays).fit("cue", "doubled"),
        lambda: GEL(*SAMPLE.arrays).fit(cov_type="doubled"),
    ):
        with pytest.raises(NotComputableError, match="no version for the covariance 'doubled'"):
            undefined()


def test_a_new_test():
    @registry.robust_method
    class HalfAR(WhitenedTest):
        key = "half-ar"
        abbreviation = "AR/2"

        def evaluate(self, whitened):
            pvalue = stats.chi2.sf(whitened.ar / 2, whitened.rank)
            return Outcome(whitened.ar / 2, pvalue, whitened.rank, np.log1p(whitened.ar)[None])

    res = SAMPLE.fit("HC0")
    assert_allclose(res.robust_test(0, "half-ar").statistic, res.robust_test(0, "ar").statistic / 2)
    stricter = stats.chi2.sf(2 * stats.chi2.isf(0.05, 4), 4)
    found = res.robust_conf_set(method="half-ar")
    assert_allclose(found.intervals, res.robust_conf_set(None, stricter, "ar").intervals)
    row = next(
        line for line in str(res.summary(method="half-ar")).splitlines() if line.startswith("AR/2")
    )
    assert str(found) in row
    power = res.power([0.4], ["ar", "half-ar"], n_replications=500, rng=0).iloc[0]
    assert 0 < power["half-ar"] < power["ar"]
    # Halving a statistic halves its draws, and leaves the bootstrap's p-value alone.
    halved, whole = (res.bootstrap(0.4, m, n_resamples=49, rng=0) for m in ("half-ar", "ar"))
    assert_allclose(2 * halved.draws, whole.draws)


def test_unknown_names_raise_inside_too():
    problem = SAMPLE.fit("HC0")._problem
    with pytest.raises(WeakIDError, match="'hful' is not valid"):
        GMMEstimator("hful")
    with pytest.raises(NotComputableError, match="no version for a moment function"):
        KClassEstimator(0.0).fit(problem.as_moments())
    with pytest.raises(KeyError):
        problem.variance("jackknife")


def test_a_changed_problem_forgets_its_variances():
    problem = SAMPLE.fit("cluster")._problem
    problem.variance("centered")
    changed = replace(problem, covariance=HC0).variance("centered").matrix
    assert_allclose(changed, IV2SLS(*SAMPLE.arrays).fit("HC0")._problem.variance("centered").matrix)
