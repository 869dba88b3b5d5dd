"""Agreement with linearmodels and ivmodels on random designs."""

import numpy as np
import pytest
from linearmodels import iv
from numpy.testing import assert_allclose

from tests import samples
from weakid import IV2SLS, LIML, Fuller, KClass

# linearmodels has no HC2 or HC3.
SHARED_COVARIANCES = [name for name in samples.COVARIANCES if name not in ("HC2", "HC3")]


def linearmodels_covariance(sample, name):
    one_way, two_way = sample.groups[:, 0], sample.groups
    return {
        "nonrobust": {"cov_type": "unadjusted", "debiased": True},
        "HC0": {"cov_type": "robust"},
        "HC1": {"cov_type": "robust", "debiased": True},
        "cluster": {"cov_type": "clustered", "clusters": one_way, "debiased": True},
        "cluster-uncorrected": {"cov_type": "clustered", "clusters": one_way},
        "two-way": {"cov_type": "clustered", "clusters": two_way, "debiased": True},
        "two-way-uncorrected": {"cov_type": "clustered", "clusters": two_way},
        "HAC": {"cov_type": "kernel", "bandwidth": 4},
        "HAC-corrected": {"cov_type": "kernel", "bandwidth": 4, "debiased": True},
    }[name]


def fit_linearmodels(sample, covariance, **options):
    model = iv.IVLIML(*sample.arrays, weights=sample.weights, **options)
    return model.fit(**linearmodels_covariance(sample, covariance))


@pytest.mark.parametrize("covariance", SHARED_COVARIANCES)
@pytest.mark.parametrize(("seed", "m", "weighted"), [(1, 1, True), (2, 2, False)])
def test_estimates_match_linearmodels(seed, m, weighted, covariance):
    sample = samples.draw(seed, m=m, weighted=weighted)
    for estimator, options in [(IV2SLS, {"kappa": 1}), (LIML, {}), (Fuller, {"fuller": 1})]:
        res = sample.fit(covariance, estimator)
        peer = fit_linearmodels(sample, covariance, **options)
        assert_allclose(res.params, peer.params, rtol=1e-8)
        assert_allclose(res.cov_params(), peer.cov, rtol=1e-7)


def test_fixed_kappa_matches_linearmodels():
    sample = samples.draw(3, m=2, weighted=True)
    res = sample.fit(estimator=KClass, kappa=0.7)
    peer = fit_linearmodels(sample, "nonrobust", kappa=0.7)
    assert_allclose(res.params, peer.params, rtol=1e-8)
    assert_allclose(res.cov_params(), peer.cov, rtol=1e-7)


@pytest.mark.parametrize("covariance", ["nonrobust", "HC1", "cluster", "HAC-corrected"])
@pytest.mark.parametrize(("seed", "m", "weighted"), [(4, 1, False), (5, 3, True)])
def test_rank_statistics_match_linearmodels(seed, m, weighted, covariance):
    sample = samples.draw(seed, k=5, m=m, weighted=weighted)
    found = sample.fit(covariance).diagnostics()
    peer = fit_linearmodels(sample, covariance, kappa=1).first_stage
    assert_allclose(found.cragg_donald_f, peer.cragg_donald_f, rtol=1e-8)
    assert_allclose(found.kleibergen_paap_f, peer.kleibergen_paap_f, rtol=1e-8)
    assert_allclose(found.kleibergen_paap_lm.statistic, peer.kleibergen_paap.stat, rtol=1e-8)


@pytest.mark.parametrize("m", [1, 2])
def test_overidentification_matches_linearmodels(m):
    sample = samples.draw(6, m=m)
    res, peer = sample.fit("HC0"), fit_linearmodels(sample, "HC0", kappa=1)
    assert_allclose(res.overid_test("sargan").statistic, peer.sargan.stat, rtol=1e-8)
    assert_allclose(res.overid_test("basmann").statistic, peer.basmann.stat, rtol=1e-8)
    assert_allclose(res.overid_test("lr").statistic, peer.anderson_rubin.stat, rtol=1e-8)
    gmm = iv.IVGMM(*sample.arrays).fit()
    assert_allclose(res.overid_test("j").statistic, gmm.j_stat.stat, rtol=1e-8)


@pytest.fixture(scope="module")
def ivmodels():
    return pytest.importorskip("ivmodels.tests")


def ivmodels_arguments(sample):
    """ivmodels adds the constant itself."""
    return {
        "Z": sample.instruments,
        "X": sample.endogenous,
        "y": sample.dependent,
        "C": sample.controls[:, 1:],
    }


@pytest.mark.parametrize("concentration", [0, 10, 300])
@pytest.mark.parametrize(("k", "m"), [(2, 1), (6, 1), (5, 2)])
def test_homoskedastic_tests_match_ivmodels(ivmodels, k, m, concentration):
    sample = samples.draw([k, concentration], k=k, m=m, concentration=concentration)
    res, beta = sample.fit(), np.full(m, 0.4)
    arguments = {**ivmodels_arguments(sample), "beta": beta}
    ar, lm, clr = (res.robust_test(beta, method) for method in ("ar", "k", "clr"))
    expected = ivmodels.anderson_rubin_test(**arguments, critical_values="f")
    assert_allclose((ar.statistic, ar.pvalue), expected, rtol=1e-8)
    expected = ivmodels.lagrange_multiplier_test(**arguments)
    assert_allclose((lm.statistic, lm.pvalue), expected, rtol=1e-8)
    # With several regressors ivmodels simulates the p-value, so only the statistic is compared,
    # and its quick bound on the p-value will do.
    law = "moreira2003conditional"
    statistic, pvalue = ivmodels.conditional_likelihood_ratio_test(**arguments, critical_values=law)
    assert_allclose(clr.statistic, statistic, rtol=1e-8)
    if m == 1:
        assert_allclose(clr.pvalue, pvalue, rtol=0, atol=1e-6)  # ivmodels' own tolerance


@pytest.mark.parametrize("seed", range(3))
def test_homoskedastic_sets_match_ivmodels(ivmodels, seed):
    sample = samples.draw(seed, concentration=60, heteroskedasticity=0, within_cluster=0)
    res, arguments = sample.fit(), ivmodels_arguments(sample)
    ar = ivmodels.inverse_anderson_rubin_test(**arguments, critical_values="f")
    ends = np.ravel(res.robust_conf_set(method="ar").intervals)
    assert len(ends) == (0 if ar.is_empty() else 2)
    assert_allclose(ar(ends[:, None]), 0, atol=1e-9)  # the quadric that bounds ivmodels' set
    clr = ivmodels.inverse_conditional_likelihood_ratio_test(**arguments)
    assert_allclose(res.robust_conf_set(method="clr").intervals, clr.boundaries, rtol=0, atol=1e-5)
