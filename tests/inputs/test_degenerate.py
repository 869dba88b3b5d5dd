"""Collinear columns, extreme units and samples too small for some statistic."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.compare import assert_same_fit, figures
from weakid import IV2SLS, LIML, CollinearityWarning, DataError, NotComputableError

FORMULA = "y ~ [x ~ z + z2] + w + age"


def fit(data, formula=FORMULA, cov_type="HC1"):
    return IV2SLS.from_formula(formula, data).fit(cov_type)


@pytest.mark.parametrize("role", ["z2", "age"])
@pytest.mark.parametrize(
    "extra",
    [lambda d: 3.7, lambda d: 0.0, lambda d: 2 * d.w - d.age / 3, lambda d: np.float32(d.w / 3)],
    ids=["constant", "zero", "collinear", "collinear in single precision"],
)
def test_a_redundant_column_is_named_and_changes_nothing(df, role, extra):
    data = df.assign(extra=extra(df))
    with pytest.warns(CollinearityWarning, match="'extra'"):
        res = fit(data, FORMULA.replace(role, role + " + extra"))
    assert_same_fit(res, fit(df))
    assert res.overid_test().df == 1
    assert_allclose(res.predict(data), res.fittedvalues)


def test_a_factor_with_one_level_is_named(df):
    with pytest.warns(CollinearityWarning, match=r"C\(g\) is constant"):
        assert_same_fit(fit(df.assign(g=1), FORMULA + " + C(g)"), fit(df))


def test_losing_the_only_instrument_or_the_regressor_is_an_error(df):
    with pytest.raises(DataError, match=r"Too few instruments.*'z'"):
        fit(df.assign(z=df.w * 2), "y ~ [x ~ z] + w")
    with pytest.raises(DataError, match="'x' is constant, or collinear"):
        fit(df.assign(x=df.w - df.age))


@pytest.mark.parametrize("column", ["y", "x", "z", "w"])
@pytest.mark.parametrize(("factor", "shift"), [(1e8, 0), (1e-8, 0), (1, 1e8)])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_units_and_origins(df, column, factor, shift, cov_type):
    moved = df.assign(**{column: df[column] * factor + shift})
    # Adding 1e8 rounds the data themselves, so the reference is the same rounded data.
    expected = figures(
        fit(df.assign(**{column: (moved[column] - shift) / factor}), FORMULA, cov_type)
    )
    res, unit = fit(moved, FORMULA, cov_type), {"y": factor, "x": 1 / factor}.get(column, 1)
    found = [res.params["x"], res.bse["x"], *res.robust_conf_set().hull]
    assert_allclose(found, expected[[0, 1, -2, -1]] * unit, rtol=1e-9)
    assert_allclose(res.robust_test(0.3 * unit).pvalue, expected[4], rtol=1e-8)
    assert np.isfinite(res.fvalue)
    plain = fit(df, FORMULA, cov_type)
    assert_allclose(res.reduced_form.tvalues[1:], plain.reduced_form.tvalues[1:], rtol=1e-5)


def test_a_raw_year_and_its_square(df):
    data = df.assign(year=df.age + 1960)
    res = fit(data, "y ~ [x ~ z + z2] + year + I(year**2) + I(year**3)")
    assert_same_fit(res, fit(data, "y ~ [x ~ z + z2] + age + I(age**2) + I(age**3)"), rtol=1e-7)


def test_one_cluster_is_refused(df):
    with pytest.raises(DataError, match="only one cluster"):
        IV2SLS.from_formula(FORMULA, df).fit("cluster", {"groups": np.zeros(len(df))})


def test_too_few_clusters_stop_only_the_robust_tests(df):
    res = IV2SLS.from_formula(FORMULA, df).fit("cluster", {"groups": df.cl % 2})
    with pytest.raises(NotComputableError, match="2 clusters for 2 instruments"):
        res.robust_conf_set()
    assert "No robust tests or sets" in str(res.summary())
    assert "nan" not in str(res.summary())


@pytest.mark.parametrize("nobs", [1, 3, 5])
def test_no_more_rows_than_exogenous_columns(df, nobs):
    with pytest.raises(DataError, match=f"{nobs} usable rows"):
        fit(df.head(nobs))


@pytest.mark.parametrize("estimator", [IV2SLS, LIML])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_a_perfect_fit_has_estimates_and_no_tests(df, estimator, cov_type):
    res = estimator.from_formula(FORMULA, df.assign(y=2 * df.x - df.w)).fit(cov_type)
    assert_allclose(res.params, [0, -1, 0, 2], atol=1e-12)
    for call in (res.robust_test, res.robust_conf_set, res.overid_test):
        with pytest.raises(NotComputableError, match="perfectly"):
            call()
    assert "perfectly" in str(res.summary())
    assert "nan" not in str(res.summary())
