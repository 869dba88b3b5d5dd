"""The bootstrap of one coefficient against one-sided alternatives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from weakid import IV2SLS, NotComputableError, WeakIDError


def fit(seed, formula="y ~ [x ~ a + b]", strength=0.6, cov_type="HC1", n=200):
    a, b, c, u, v, w = np.random.default_rng(seed).standard_normal((6, n))
    x, other = strength * (a + b) + 0.9 * u + 0.4 * v, c + w
    data = pd.DataFrame({"y": x + u, "x": x, "other": other, "a": a, "b": b, "c": c, "minus": -x})
    return IV2SLS.from_formula(formula, data).fit(cov_type)


@pytest.mark.parametrize("method", ["auto", "k", "wald"])
@pytest.mark.parametrize(
    ("formula", "name"),
    [
        ("y ~ [x ~ a]", "x"),
        ("y ~ [minus ~ a + b]", "minus"),
        ("y ~ [other + x ~ a + b + c]", "x"),
        ("y ~ [x ~ a + b] + c", "c"),
    ],
)
def test_the_side_is_that_of_the_estimate(method, formula, name):
    res = fit(0, formula)
    for sign in (1, -1):
        value = res.params[name] - sign * 2.5 * res.bse[name]
        larger, smaller, both, mirrored = (
            res.bootstrap(null, method, alternative=side, n_resamples=199, rng=0)
            for null, side in [
                ({name: value}, side) for side in ("larger", "smaller", "equal-tailed")
            ]
            + [(f"-{name} = {-value:.12f}", "smaller")]
        )
        assert sign * larger.statistic > 1.5
        assert_allclose(larger.pvalue + smaller.pvalue, 201 / 200)
        assert_allclose(
            [both.pvalue / 2, mirrored.pvalue], [min(larger.pvalue, smaller.pvalue), larger.pvalue]
        )
        assert (larger if sign > 0 else smaller).pvalue < 0.1
    if method == "wald":
        assert_allclose(larger.statistic, -2.5)


@pytest.mark.parametrize("method", ["auto", "wald"])
def test_a_one_sided_set_is_a_ray_that_inverts_the_test(method):
    def test(value):
        return fit(0).bootstrap(value, method, alternative="larger", n_resamples=199, rng=0)

    ((low, high),) = test(0).conf_set().intervals
    assert high == np.inf
    assert [test(low + step).reject() for step in (-1e-4, 1e-4)] == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ [x ~ a]", "y ~ [x ~ a + b]"])
def test_each_side_holds_its_level_with_weak_instruments(formula):
    pvalues = np.array(
        [
            fit(seed, formula, 0.05, n=100)
            .bootstrap(1, alternative="larger", n_resamples=99, rng=seed)
            .pvalue
            for seed in range(600)
        ]
    )
    assert 0.025 < np.mean(pvalues <= 0.05) < 0.08
    assert 0.025 < np.mean(pvalues > 0.95) < 0.08


def test_what_has_no_side_is_refused():
    with pytest.raises(NotComputableError, match="no sign"):
        fit(0).bootstrap(1, "ar", alternative="larger")
    with pytest.raises(NotComputableError, match="one coefficient"):
        fit(0).bootstrap("overid", alternative="larger")
    with pytest.raises(WeakIDError, match="several restrictions"):
        fit(0, "y ~ [other + x ~ a + b + c]").bootstrap(alternative="larger")


def test_a_controls_one_sided_set_reaches_infinity():
    found = (
        fit(0, "y ~ [x ~ a + b] + c")
        .bootstrap("c = 0", alternative="larger", n_resamples=99, rng=0)
        .conf_set()
    )
    assert len(found.intervals) == 1
    assert found.hull[1] == np.inf
