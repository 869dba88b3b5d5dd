"""The bootstrap of some coefficients, with the others estimated under the null."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import samples
from tests.level.generators import clusters


def test_the_statistics_are_those_of_the_fit():
    sample = samples.design("two-regressors")
    res, draws = sample.fit(), {"n_resamples": 19, "rng": 0}
    for null in ("x1 = 0.4", "x1 - x2 = 0.1", "w1 = -1"):
        test, expected = res.bootstrap(null, **draws), res.robust_test(null, "ar")
        assert_allclose(test.statistic, expected.statistic)
        assert (test.df, test.nuisance) == (expected.df, "strong")
    robust = sample.fit("cluster")
    wald = robust.bootstrap("x2 = 0.3", "wald", **draws).statistic
    assert_allclose(wald, robust.t_test("x2 = 0.3").tvalue.item() ** 2)


@pytest.mark.parametrize(("method", "df"), [("ar", 4), ("k", 1), ("wald", 1)])
def test_in_a_large_sample_the_draws_have_the_chi_square_law(method, df):
    res = samples.draw(0, n=2000, m=2, k=5, concentration=2000, n_clusters=(400, 2)).fit("HC0")
    draws = res.bootstrap("x1 = 0.5", method, n_resamples=999, rng=0).draws
    assert_allclose([draws.mean(), draws.var()], [df, 2 * df], rtol=0.25)


@pytest.mark.parametrize(("param", "method"), [("x2", "ar"), ("x1 - x2", "clr"), ("w1", "wald")])
def test_the_set_inverts_the_test_also_when_saved(param, method):
    res = samples.draw(1, m=2, concentration=300).fit("cluster")

    def test(value):
        return res.bootstrap(f"{param} = {value}", method, n_resamples=99, rng=0)

    found = pickle.loads(pickle.dumps(test(0))).conf_set()
    assert found.param == param
    low, high = found.hull
    assert low < res.t_test(param).effect.item() < high
    assert [test(x).reject() for x in (low - 1e-6, low + 1e-6, high - 1e-6, high + 1e-6)] == [
        1,
        0,
        0,
        1,
    ]


@pytest.mark.parametrize(
    ("other", "least_size", "least_power"), [(6, 0.005, 0.06), (1000, 0.01, 0.7)]
)
@pytest.mark.slow
def test_size_and_power_with_twenty_clusters(other, least_size, least_power):
    design, rng = (
        clusters([15] * 20, 4, m=2, concentration=(150, other), rho=0.9),
        np.random.default_rng(0),
    )
    rejected = [
        [res.bootstrap({"x1": value}, n_resamples=39, rng=rng).reject() for value in (0, 0.4)]
        for res in (design(rng) for _ in range(120))
    ]
    size, power = np.mean(rejected, axis=0)
    assert least_size < size < 0.11
    assert power > least_power
