"""Tests of the overidentifying restrictions against the equations."""

import pytest
from numpy.testing import assert_allclose

from tests import literal, samples
from weakid import IV2SLS, LIML, Fuller, WeakIDError

HOMOSKEDASTIC = ("sargan", "basmann", "lr", "lr-linear", "fuller-lr")
OVERIDENTIFIED = [name for name in samples.DESIGNS if "just-identified" not in name]


@pytest.mark.parametrize("estimator", [IV2SLS, LIML])
@pytest.mark.parametrize("design", OVERIDENTIFIED)
def test_homoskedastic_tests_follow_davidson_and_mackinnon(design, estimator):
    sample = samples.design(design)
    res = sample.fit(estimator=estimator)
    model = literal.Model(sample)
    for method in HOMOSKEDASTIC:
        test = res.overid_test(method)
        assert_allclose((test.statistic, test.pvalue), model.overid_test(method), rtol=1e-8)
        assert test.df == model.k - model.m


@pytest.mark.parametrize("covariance", samples.COVARIANCES)
@pytest.mark.parametrize("design", OVERIDENTIFIED)
def test_hansen_j_is_that_of_two_step_gmm(design, covariance):
    sample = samples.design(design)
    expected = literal.Model(sample, **sample.covariance(covariance)).overid_test("j")
    for estimator in (IV2SLS, LIML):
        test = sample.fit(covariance, estimator).overid_test("j")
        assert_allclose((test.statistic, test.pvalue), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("estimator", "covariance", "method"),
    [
        (IV2SLS, "nonrobust", "sargan"),
        (LIML, "nonrobust", "lr"),
        (Fuller, "nonrobust", "fuller-lr"),
        (IV2SLS, "HC1", "j"),
        (LIML, "cluster", "j"),
    ],
)
def test_the_summary_shows_the_estimators_own_test_below_the_default(estimator, covariance, method):
    res = samples.draw(1).fit(covariance, estimator)
    assert res.overid_test() == res.overid_test("j-f")
    shown = [[cell.data for cell in row][:3] for row in res.summary().tables[-1][-2:]]
    tests = [res.overid_test(), res.overid_test(method)]
    assert shown == [[x.name, f"{x.statistic:.3f}", f"{x.pvalue:.4f}"] for x in tests]


@pytest.mark.parametrize("method", ["auto", "j-f", "j", *HOMOSKEDASTIC])
def test_a_just_identified_model_has_nothing_to_test(method):
    with pytest.raises(WeakIDError, match="identified"):
        samples.design("two-just-identified").fit().overid_test(method)
