"""Measures of instrument strength against the equations."""

import pytest
from numpy.testing import assert_allclose

from tests import literal, samples


@pytest.mark.parametrize("covariance", samples.COVARIANCES)
@pytest.mark.parametrize("design", samples.DESIGNS)
def test_diagnostics_follow_the_equations(design, covariance):
    sample = samples.design(design)
    found = sample.fit(covariance).diagnostics()
    model = literal.Model(sample, **sample.covariance(covariance))
    assert_allclose(found.first_stage_f, model.first_stage_f(), rtol=1e-8)
    assert_allclose(found.partial_rsquared, model.partial_rsquared(), rtol=1e-8)
    assert_allclose(found.cragg_donald_f, model.cragg_donald_f(), rtol=1e-8)
    assert_allclose(found.kleibergen_paap_f, model.kleibergen_paap_f(), rtol=1e-8)
    lm = found.kleibergen_paap_lm
    assert_allclose((lm.statistic, lm.pvalue), model.kleibergen_paap_lm(), rtol=1e-8)
    assert lm.df == model.k - model.m + 1
    if model.m == 1:
        assert_allclose(found.effective_f, model.effective_f(), rtol=1e-8)


@pytest.mark.parametrize(("k", "covariance"), [(4, "nonrobust"), (1, "HC1"), (1, "cluster")])
def test_f_statistics_coincide_under_homoskedasticity_or_with_one_instrument(k, covariance):
    found = samples.draw(1, k=k).fit(covariance).diagnostics()
    assert_allclose([found.effective_f, found.kleibergen_paap_f], found.first_stage_f.iloc[0])
