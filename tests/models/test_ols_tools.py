"""statsmodels' attributes and functions that were written for OLS work rightly, or say why not."""

import numpy as np
import patsy.redundancy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats import sandwich_covariance as sandwich
from statsmodels.stats.anova import anova_lm

from tests import samples
from tests.models.panel import literal as panels
from tests.moments import models
from weakid import (
    GEL,
    GMM,
    IV2SLS,
    LIML,
    BoundedOLS,
    FormulaError,
    KClass,
    NotComputableError,
    WeakIDError,
)

CARD = samples.load_card()
MODEL = IV2SLS.from_formula(samples.CARD_FORMULA, CARD)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_normalized_covariance_and_scale(cov_type):
    ols = smf.wls("lwage ~ exper + educ", CARD, weights=CARD.weight).fit()
    formula = "lwage ~ [educ ~ nearc4] + exper"
    res = KClass.from_formula(formula, CARD, kappa=0, weights="weight").fit(cov_type)
    assert_allclose(res.normalized_cov_params, ols.normalized_cov_params)
    assert list(res.normalized_cov_params.columns) == list(res.params.index)
    assert_allclose(res.cov_params(scale=3 * res.scale), 3 * res.cov_params())
    assert_allclose(res.cov_params([0, 1, 1], scale=2 * res.scale), 2 * res.cov_params([0, 1, 1]))


def test_every_estimator_has_a_normalized_covariance():
    for res in (
        LIML.from_formula(samples.CARD_FORMULA, CARD).fit(),
        GMM.from_formula(samples.CARD_FORMULA, CARD).fit(),
        models.exponential().fit(),
        panels.model().fit(),
    ):
        assert_allclose(res.scale * res.normalized_cov_params, res.cov_params())


def test_intervals_of_some_columns():
    res = MODEL.fit()
    assert res.conf_int(0.1, cols=[5, 1]).equals(res.conf_int(0.1).iloc[[5, 1]])
    assert res.conf_int(cols="educ").equals(res.conf_int().loc[["educ"]])
    bare = samples.draw(0).fit()
    assert_allclose(bare.conf_int(cols=np.array([-1])), bare.conf_int()[-1:])
    bounded = BoundedOLS.from_formula("lwage ~ black", CARD, bounds={"black": (0, None)}).fit()
    assert bounded.conf_int(cols=[1]).iloc[0, 0] == 0
    with pytest.raises(WeakIDError, match="no parameter 9"):
        res.conf_int(cols=[9])


@pytest.mark.parametrize(
    ("tool", "advice"),
    [
        (sandwich.cov_hc0, "get_robustcov_results"),
        (sandwich.cov_hc3, "get_robustcov_results"),
        (sandwich.cov_hac, "get_robustcov_results"),
        (lambda res: sandwich.cov_cluster(res, CARD.age), "get_robustcov_results"),
        (anova_lm, "wald_test_terms"),
    ],
)
def test_tools_for_ols_are_refused_with_advice(tool, advice):
    with pytest.raises(NotComputableError, match=advice):
        tool(MODEL.fit())
    assert not hasattr(MODEL, "wexog")


def test_a_patsy_without_its_internals_is_explained(monkeypatch):
    monkeypatch.delattr(patsy.redundancy, "pick_contrasts_for_term")
    with pytest.raises(FormulaError, match="installed patsy lacks"):
        IV2SLS.from_formula(samples.CARD_FORMULA, CARD)


@pytest.mark.parametrize("cls", [GMM, GEL])
def test_from_moments_gives_its_own_class(cls):
    model = models.exponential(estimator=cls)
    assert type(model) is cls
    assert not hasattr(model, "endogenous_names")
    assert not hasattr(model.fit(), "resid")


def test_a_moment_function_says_that_it_has_no_equation():
    res = GMM.from_moments(lambda mean, y: y - mean, np.arange(9.0), [3.0]).fit(n_starts=1)
    with pytest.raises(NotComputableError, match="no outcome"):
        res.get_prediction()
    with pytest.raises(AttributeError, match="no residuals"):
        _ = res.resid
