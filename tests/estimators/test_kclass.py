"""k-class estimates and their covariances, against the equations and statsmodels' OLS."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from tests import literal, samples
from weakid import IV2SLS, LIML, Fuller, KClass
from weakid.estimators.kclass import LIMLEstimator


def assert_same_covariance(actual, expected):
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(np.asarray(actual) / scale, expected / scale, rtol=0, atol=1e-8)


def least_squares(sample, dependent, regressors, covariance):
    weights = 1.0 if sample.weights is None else sample.weights
    return sm.WLS(dependent, regressors, weights).fit(**sample.covariance(covariance))


@pytest.mark.parametrize("covariance", samples.COVARIANCES)
@pytest.mark.parametrize("design", samples.DESIGNS)
def test_estimators_follow_the_equations(design, covariance):
    sample = samples.design(design)
    model = literal.Model(sample, **sample.covariance(covariance))
    for estimator, options, kappa, score_kappa in [
        (IV2SLS, {}, 1, 1),
        (LIML, {}, model.liml_kappa(), 1),
        (Fuller, {}, model.fuller_kappa(), 1),
        (Fuller, {"eta": 4}, model.fuller_kappa(4), 1),
        (KClass, {"kappa": 0.6}, 0.6, 0.6),
        (KClass, {"kappa": 1.001}, 1.001, 1),
    ]:
        res = sample.fit(covariance, estimator, **options)
        assert_allclose(res.params, model.params(kappa), rtol=1e-8)
        assert_same_covariance(res.cov_params(), model.cov_params(kappa, score_kappa))


@pytest.mark.parametrize("covariance", samples.COVARIANCES)
@pytest.mark.parametrize("design", ["one-regressor", "three-regressors-weighted"])
def test_kappa_zero_is_least_squares(design, covariance):
    sample = samples.design(design)
    res = sample.fit(covariance, KClass, kappa=0)
    regressors = np.hstack([sample.controls, sample.endogenous])
    ols = least_squares(sample, sample.dependent, regressors, covariance)
    assert res.use_t == ols.use_t
    assert_allclose(res.params, ols.params, rtol=1e-9)
    assert_same_covariance(res.cov_params(), ols.cov_params())
    assert_allclose(res.pvalues, ols.pvalues, rtol=1e-6)
    assert_allclose(res.conf_int(), ols.conf_int(), rtol=1e-8)


@pytest.mark.parametrize("covariance", samples.COVARIANCES)
@pytest.mark.parametrize("design", ["one-regressor", "three-regressors-weighted"])
def test_first_stages_and_reduced_form_are_least_squares(design, covariance):
    sample = samples.design(design)
    res = sample.fit(covariance)
    exogenous = np.hstack([sample.controls, sample.instruments])
    names = res.model.exog_names[sample.controls.shape[1] :]
    fits = [res.reduced_form, *(res.first_stage[name] for name in names)]
    for fit, dependent in zip(fits, [sample.dependent, *sample.endogenous.T], strict=True):
        ols = least_squares(sample, dependent, exogenous, covariance)
        assert_allclose(fit.params, ols.params, rtol=1e-9)
        assert_same_covariance(fit.cov_params(), ols.cov_params())
        assert_allclose(fit.pvalues, ols.pvalues, rtol=1e-6)


@pytest.mark.parametrize("design", ["just-identified", "two-just-identified"])
def test_liml_is_2sls_when_just_identified(design):
    sample = samples.design(design)
    assert_allclose(sample.fit("HC1", LIML).params, sample.fit("HC1").params, rtol=1e-10)


def test_integer_weights_give_the_estimates_of_repeated_rows():
    sample = samples.draw(1)
    counts = np.random.default_rng(1).integers(1, 4, len(sample.dependent))
    repeated = sample.take(np.repeat(np.arange(len(counts)), counts))
    for estimator in (IV2SLS, LIML):
        weighted = estimator(*sample.arrays, weights=counts).fit()
        assert_allclose(weighted.params, repeated.fit(estimator=estimator).params, rtol=1e-10)


def test_one_degenerate_block_does_not_stop_a_stack():
    sums = np.random.default_rng(0).standard_normal((2, 2, 3)) * [[[1]], [[1e-9]]]
    residual = np.array([np.eye(2), -1e-12 * np.eye(2)])
    stack = LIMLEstimator().fit_stack(sums, residual, 10)
    assert stack.valid.tolist() == [True, False]
    assert_allclose(stack.params[:1], LIMLEstimator().fit_stack(sums[:1], residual[:1], 10).params)
