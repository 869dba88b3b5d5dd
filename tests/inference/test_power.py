"""Power curves with several regressors, against the noncentral χ² law."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests import samples
from weakid import GMM, WeakIDError

DRAWS = {"n_replications": 600, "rng": 0}


@pytest.fixture(scope="module")
def res():
    return samples.draw(0, n=4000, m=2, concentration=4000, heteroskedasticity=0.2).fit("HC0", GMM)


@pytest.mark.parametrize("param", ["x1", "x1 - x2", pytest.param("w1", marks=pytest.mark.slow)])
def test_one_coefficient_with_strong_instruments(res, param):
    wald = res.t_test(param)
    null, error = wald.effect.item(), wald.sd.item()
    methods = ["wald", "auto", "ar"]
    table = res.power([null, null + 2.5 * error], methods, param=param, null=null, **DRAWS)
    assert table.index.name == param
    # Projection's statistic has a degree of freedom less than its critical value for each free one.
    spare, k = 3, 4 + (param == "w1")
    critical = [stats.chi2.isf(0.05, 1), stats.chi2.isf(0.04, 1), stats.chi2.isf(0.05, k)]
    expected = stats.ncx2.sf(critical, [1, 1, spare], np.array([[1e-9], [2.5**2]]))
    assert (
        (np.abs(table - expected) < 0.01 + 3 * np.sqrt(expected * (1 - expected) / 600)).all().all()
    )


def test_all_the_coefficients(res):
    null, variance = np.asarray(res.params)[-2:], np.asarray(res.cov_params())[-2:, -2:]
    away = np.linalg.cholesky(variance) @ [2, 2]
    table = res.power([null, null + away], ["wald", "k", "ar-f"], null=null, **DRAWS)
    assert table.index.names == ["x1", "x2"]
    expected = stats.ncx2.sf(stats.chi2.isf(0.05, [2, 2, 4]), [2, 2, 4], np.array([[1e-9], [8]]))
    assert_allclose(table.iloc[0], expected[0], atol=0.027)
    assert_allclose(table.iloc[1], expected[1], atol=0.06)


def test_debiasing_lowers_power_and_values_need_a_name():
    res = samples.draw(0, m=2, concentration=15).fit()
    plain, debiased = (
        res.power([2.0], "ar", param="x2", debias=d, **DRAWS).ar.item() for d in (0, 1)
    )
    assert 0.05 < debiased < plain - 0.03
    with pytest.raises(WeakIDError, match="give its name as param"):
        res.power([0, 0.5, 1])
    with pytest.raises(WeakIDError, match="Give its name as param"):
        res.plot_power([[0, 0.5]])
