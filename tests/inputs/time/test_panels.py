"""Lags within units, slopes among the effects, frequency weights, and least squares beside a fit."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import weakid
from tests.compare import assert_same_fit
from weakid import (
    GMM,
    IV2SLS,
    JIVE,
    DataError,
    FormulaError,
    SpecificationWarning,
    WeakIDError,
    thresholds,
)

PANEL = ("firm", "year")


@pytest.fixture(scope="module")
def firms():
    """Shuffled, without 2004, and with holes."""
    rng = np.random.default_rng(0)
    data = pd.MultiIndex.from_product([range(30), range(2000, 2012)], names=PANEL).to_frame(
        index=False
    )
    data = data[data.year != 2004].sample(frac=0.9, random_state=0)
    z, w, u, v, size = rng.standard_normal((5, len(data)))
    x = z + u + v + 0.1 * data.firm * (data.year - 2005)
    return data.assign(
        z=z, w=w, x=x, y=x + w + u, size=size, state=data.firm % 4, n=rng.integers(0, 4, len(data))
    )


def by_merge(data, name, periods):
    moved = data.set_index(["firm", data.year + periods])[name]
    return moved.reindex(pd.MultiIndex.from_frame(data[list(PANEL)])).to_numpy()


def test_operators_respect_units_and_gaps(firms):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = IV2SLS.from_formula(
            "lead(y) ~ [diff(x) ~ lag(x, 2) + z] + lag(w > 0)", firms, panel=PANEL
        ).fit()
    data = firms.assign(
        a=by_merge(firms, "y", -1),
        b=firms.x - by_merge(firms, "x", 1),
        c=by_merge(firms, "x", 2),
        d=by_merge(firms, "w", 1),
    )
    assert_same_fit(res, IV2SLS.from_formula("a ~ [b ~ c + z] + I(d > 0)", data).fit())


def test_prediction_keeps_the_fits_step_of_time(firms):
    res = pickle.loads(
        pickle.dumps(IV2SLS.from_formula("y ~ [x ~ z] + lag(w)", firms, panel=PANEL).fit())
    )
    assert_allclose(res.predict(firms[firms.firm < 5]).dropna(), res.fittedvalues[firms.firm < 5])
    assert res.predict(firms[firms.year.isin([2000, 2002])]).isna().all()


@pytest.mark.parametrize(
    ("cov_type", "options"),
    [
        ("cluster", {"groups": "firm"}),
        ("hac-groupsum", {"time": "year"}),
        ("hac-panel", {"groups": "firm", "time": "year"}),
    ],
)
def test_a_panel_supplies_the_covariances_defaults(firms, cov_type, options):
    res = IV2SLS.from_formula("y ~ [x ~ z]", firms.set_index(list(PANEL)), panel=PANEL).fit(
        cov_type
    )
    assert_same_fit(res, IV2SLS.from_formula("y ~ [x ~ z]", firms).fit(cov_type, options))


def test_a_shift_that_crosses_units_warns_and_a_grouped_one_does_not(firms):
    data = firms.sort_values(list(PANEL))
    for frame, options in ((data.set_index(list(PANEL)), {}), (data, {"panel": PANEL})):
        with pytest.warns(SpecificationWarning, match="crosses from one firm"):
            IV2SLS.from_formula("y ~ [x ~ z] + w.shift(1)", frame, **options)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            IV2SLS.from_formula("y ~ [x ~ x.groupby(firm).shift(2)]", frame, **options)


def test_what_a_panel_refuses(firms):
    with pytest.raises(FormulaError, match="panel="):
        IV2SLS.from_formula("y ~ [x ~ lag(x)]", firms)
    with pytest.raises(DataError, match="several rows"):
        IV2SLS.from_formula("y ~ [x ~ z]", firms, panel=("state", "year"))
    with pytest.raises(WeakIDError, match="two names"):
        IV2SLS.from_formula("y ~ [x ~ z]", firms, panel="firm")


@pytest.mark.filterwarnings("ignore::weakid.WeakIDWarning")
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC2", "CR2"])
@pytest.mark.parametrize(
    ("absorb", "dummies"),
    [
        ("firm[year]", "C(firm) * center(year)"),
        (["year", "firm[year]"], "C(year) + C(firm) * center(year)"),
        (
            ["state:year", "firm[size + year]", "firm"],
            "C(state):C(year) + C(firm) * (size + center(year))",
        ),
        (["firm", "state[year]"], "C(firm) + C(state):center(year)"),
        ("firm[state]", "C(firm)"),
    ],
)
def test_slopes_equal_their_dummies(firms, absorb, dummies, cov_type):
    options, weights = {"groups": "firm"} if cov_type == "CR2" else None, 1 + firms.n
    res = IV2SLS.from_formula("y ~ [x ~ z] + w", firms, absorb=absorb, weights=weights).fit(
        cov_type, options
    )
    expected = IV2SLS.from_formula(f"y ~ [x ~ z] + w + {dummies}", firms, weights=weights).fit(
        cov_type, options
    )
    assert res.df_resid == expected.df_resid
    assert_same_fit(res, expected, rtol=1e-6)
    new = firms.head(9).assign(size=2.0)
    assert_allclose(res.predict(new), expected.predict(new), rtol=1e-6)


def test_wide_slopes_count_the_trend_that_the_years_hold(firms, monkeypatch):
    def df_resid():
        return (
            IV2SLS.from_formula("y ~ [x ~ z]", firms, absorb=["year", "firm[year]"]).fit().df_resid
        )

    exact = df_resid()
    monkeypatch.setattr(thresholds, "MOST_DIRECT_LEVELS", 0)
    assert df_resid() == exact == len(firms) - 1 - (60 + 11 - 2)


def test_a_jackknife_beside_slopes(firms):
    fits = [
        JIVE.from_formula("y ~ [x ~ z + w]" + more, firms, absorb=absorb).fit()
        for more, absorb in (("", "state[size]"), (" + C(state) * size", None))
    ]
    assert_allclose(*([res.params["x"], res.bse["x"]] for res in fits))


@pytest.mark.parametrize("estimator", [IV2SLS, GMM])
@pytest.mark.parametrize("cov_type", ["HC3", "cluster"])
def test_frequency_weights_are_repeated_rows(firms, estimator, cov_type):
    data = firms.assign(y=firms.y.where(firms.z < 2), firm=firms.firm.where(firms.w < 2))
    formula, options = (
        "y ~ [x ~ z + size] + bs(w, 4) + C(state)",
        {"groups": "firm"} if cov_type == "cluster" else None,
    )
    res, expected = (
        estimator.from_formula(formula, frame, absorb="year", **given).fit(
            cov_type=cov_type, cov_kwds=options
        )
        for frame, given in (
            (data, {"freq_weights": "n"}),
            (data.loc[data.index.repeat(data.n)], {}),
        )
    )
    assert_same_fit(pickle.loads(pickle.dumps(res)), expected)
    assert_allclose(res.params, expected.params)
    assert "frequency" in str(res.summary())


def test_what_frequency_weights_refuse(firms):
    for bad, reason in ((firms.z**2, "whole numbers"), (firms.n * 1e15, "limit")):
        with pytest.raises(DataError, match=reason):
            IV2SLS(firms.y, None, firms.x, firms.z, freq_weights=bad)
    with pytest.raises(WeakIDError, match="no order in time"):
        IV2SLS(firms.y, None, firms.x, firms.z, freq_weights=firms.n).fit("HAC")


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "HC3", "cluster"])
def test_ols_has_the_fits_rows_effects_weights_and_covariance(firms, cov_type):
    data = firms.assign(z=firms.z.where(firms.w < 1), k=1 + firms.n)
    groups = data.dropna().firm
    options = {"groups": groups} if cov_type == "cluster" else None
    ols = (
        IV2SLS.from_formula("y ~ [x ~ z] + w", data, absorb="year", weights="k")
        .fit(cov_type, options)
        .ols
    )
    root = np.sqrt(data.dropna().k)
    design = smf.ols("y ~ C(year) + w + x", data.dropna())
    expected = type(design)(design.endog * root, design.exog * root.to_numpy()[:, None]).fit(
        cov_type=cov_type, cov_kwds=options
    )
    assert (ols.nobs, ols.df_resid) == (expected.nobs, expected.df_resid)
    assert_allclose([ols.params, ols.bse], [expected.params[-2:], expected.bse[-2:]])


def make_panel():
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.standard_normal((240, 6)), columns=["y", "x", "z", "w", "lat", "lon"])
    return data.assign(x=data.x + data.z, firm=np.arange(240) // 8, year=2000 + np.arange(240) % 8)


def test_a_panels_lags_are_its_own_everywhere():
    data, panel = make_panel(), {"panel": ("firm", "year")}
    lag = lambda x: x.shift()  # noqa: E731, F841
    assert IV2SLS.from_formula("y ~ [x ~ z] + lag(w, k=1)", data, **panel).fit().nobs == 210
    even = IV2SLS.from_formula("y ~ [x ~ z]", data, subset=data.year % 2 == 0, **panel)
    with pytest.warns(weakid.WeakIDWarning):
        assert_allclose(*(even.fit("hac-panel", {"maxlags": lags}).bse for lags in (0, 1)))
    model, near = (
        IV2SLS.from_formula("y ~ [x ~ z]", data, **panel),
        {"coords": ["lat", "lon"], "cutoff": 20},
    )
    assert_allclose(
        *(model.fit("conley", near | x).bse for x in ({"time": "year"}, {"maxlags": 2}))
    )
    coarse = IV2SLS.from_formula(
        "y ~ [x ~ z] + lag(w)", data.assign(year=5 * data.year), **panel
    ).fit()
    with pytest.raises(weakid.DataError, match="finer steps"):
        coarse.predict(data.assign(year=8000 + data.year))
    with pytest.warns(weakid.SpecificationWarning, match="not in the order of t"):
        IV2SLS.from_formula(
            "y ~ [x ~ z] + w.shift()", data.assign(t=-np.arange(240)), panel=(None, "t")
        )
    with pytest.warns(weakid.SpecificationWarning, match="counts each row once"):
        IV2SLS.from_formula("y ~ [x ~ z] + I(w > w.median())", data, freq_weights=1 + data.firm % 3)


def test_the_ols_column_allows_for_effects_beyond_its_table():
    data = make_panel()
    ols = IV2SLS.from_formula("y ~ [x ~ z] + w", data, absorb="firm").fit("HC1").ols
    dummies = smf.ols("y ~ C(firm) + w + x", data).fit()
    assert_allclose([ols.predict(data[::-1])[::-1], ols.fittedvalues], 2 * [dummies.fittedvalues])
    assert_allclose([*ols.HC3_se, ols.aic], [*dummies.HC3_se[-2:], dummies.aic])


def test_tables_and_figures_follow_names():
    data = make_panel()
    first = IV2SLS.from_formula("y ~ [x ~ z]", data, absorb="firm").fit()
    second = IV2SLS.from_formula("y ~ [lat ~ w] + x", data, absorb="year").fit()
    drawn = weakid.plot_sets([first.ols, first, second.ols]).lines
    estimates = next(line for line in drawn if line.get_label() == "estimate").get_ydata()
    assert_allclose(estimates[-1], second.ols.params["lat"])
    labels = {"firm": "Unit", "year": "Unit", "x": "\u0394 tax", "lat": "\u0394 tax"}
    third = IV2SLS.from_formula("y ~ [lat ~ w]", data, absorb="year").fit()
    extra = {"Start": pd.Series({"b": 2007, "a": 1990})}
    table = weakid.summary_col([first, third], ["a", "b"], labels=labels, extra_rows=extra)
    assert "Absorbed: Unit,yes,yes" in table.as_csv() and "Start,1990,2007" in table.as_csv()
    assert table.as_latex().count(r"$\Delta$ tax") == 1 and "Column 2: " in table.as_text()
