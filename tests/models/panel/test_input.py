"""What a dynamic panel refuses, and what it warns of."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.models.panel.literal import AR1, model, simulate
from weakid import (
    CollinearityWarning,
    DataError,
    FormulaError,
    InferenceWarning,
    NotComputableError,
    PanelGMM,
    SpecificationWarning,
    WeakIDError,
)
from weakid.problems.panel_moments import _independent_instruments

DATA = simulate(60, 6, gaps=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"panel": None}, r"needs panel=\(unit, time\)"),
        ({"panel": (None, "t")}, r"needs panel=\(unit, time\)"),
        ({"transform": "within"}, "'difference', 'orthogonal'"),
        ({"system": "yes"}, "system"),
        ({"absorb": "t"}, "no option 'absorb'"),
    ],
)
def test_options(options, message):
    with pytest.raises(WeakIDError, match=message):
        model(AR1, DATA, **options)


def test_there_is_no_constructor_from_arrays():
    with pytest.raises(WeakIDError, match="from_formula"):
        PanelGMM(DATA.y, DATA.x)


@pytest.mark.parametrize(
    "settings", [{"cov_type": "HC1"}, {"cov_kwds": {"groups": "t"}}, {"method": "cue"}]
)
def test_options_of_a_fit(settings):
    with pytest.raises(WeakIDError, match=r"clustered by its unit|'two-step', 'one-step'"):
        model(AR1, DATA).fit(**settings)


@pytest.mark.parametrize(
    "term",
    [
        *("gmm(y)", "GMM(y, 2)", "gmm(y, 4, 2)", "gmm(y, -1)", "gmm(y, 2.5)", "gmm(y, x, 2)"),
        *("gmm(y + x, 2)", "gmm(y, 2, colapse=True)", "gmm(y, 2):w", "lag(gmm(y, 2))"),
    ],
)
def test_a_misspelt_group(term):
    with pytest.raises(FormulaError, match=r"Cannot read .* gmm\(x, 2, 4\)"):
        model(f"y ~ [lag(y) ~ {term}]", DATA)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ [lag(y) ~ z] + gmm(y, 2)", "belongs after the ~"),
        ("y ~ [lag(y) ~ gmm(C(i), 2)]", "one numeric variable"),
        ("y ~ [lag(y) ~ gmm(y, 9)]", r"Too few instruments: 0 for 1 .* none from gmm\(y, 9\)"),
        ("y ~ [lag(y) + x ~ z]", "Too few instruments: 1 for 2"),
        ("y ~ [lag(y) + effect ~ gmm(y, 2)]", "'effect' does not vary over time"),
        ("y ~ [lag(y) + I(2 * w) ~ gmm(y, 2)] + w", "collinear with the others"),
    ],
)
def test_formulas(formula, message):
    with pytest.raises((DataError, FormulaError), match=message):
        model(formula, DATA)


BAD_DATA = {
    "Too few periods": lambda x: x[x.t < 2],
    "t 0 of i 0 has several rows": lambda x: pd.concat([x, x[:1]]),
    "'w' is infinite": lambda x: x.assign(w=x.w.mask(x.index == 200, np.inf)),
    "'x' is infinite": lambda x: x.assign(x=x.x.mask(x.index == 0, -np.inf)),
    "2 unit.* for 2 coefficients": lambda x: x[x.i < 2],
    "more instruments than the limits allow": lambda x: x.assign(i=x.t, t=x.i),
    "spans 20,001 steps": lambda x: x.assign(t=x.t.mask(x.index == 0, 20_000)),
}


@pytest.mark.filterwarnings("ignore::weakid.CollinearityWarning")
@pytest.mark.parametrize("message", BAD_DATA)
def test_data(message):
    with pytest.raises(DataError, match=message):
        model("y ~ [lag(y) ~ gmm(y, 2) + gmm(x, 2)] + w", BAD_DATA[message](DATA))


@pytest.mark.parametrize("outcome", ["effect", "I(effect + 2 * x - w)"])
def test_a_perfect_fit_is_refused(outcome):
    with pytest.raises(NotComputableError, match="fit the outcome perfectly"):
        model(f"{outcome} ~ [x ~ gmm(x, 2)] + w", DATA).fit()


@pytest.mark.parametrize(
    ("formula", "options", "dropped"),
    [
        (AR1 + " + effect", {"transform": "orthogonal"}, "controls.*'effect'"),
        (
            "y ~ [lag(y) ~ gmm(y, 2)] + t + w",
            {"system": True, "time_effects": True},
            "controls.*'t'",
        ),
        ("y ~ [lag(y) ~ I(2 * w) + gmm(y, 2)] + w", {}, r"instruments: I\(2 \* w\)"),
        ("y ~ [lag(y) ~ gmm(y, 2) + gmm(x, 9)] + w", {}, r"instruments: gmm\(x, 9\)"),
    ],
)
@pytest.mark.slow
def test_what_is_dropped_is_named_and_changes_nothing(formula, options, dropped):
    with pytest.warns(CollinearityWarning, match=dropped):
        found = model(formula, DATA, **options).fit()
    expected = model(AR1, DATA, **options).fit()
    assert_allclose(found.params, expected.params)
    assert found.robust_test(0.6).pvalue == pytest.approx(expected.robust_test(0.6).pvalue)


def test_no_other_instrument_takes_the_place_of_a_controls_own():
    """Only rounding can make the controls' instruments collinear where the controls are not."""
    values = np.arange(5.0)
    columns = [("v", {0: values}), ("w", {0: 2 * values}), ("z", {1: values})]
    with pytest.raises(DataError, match="As its own instrument, w is collinear"):
        _independent_instruments(iter(columns), n_rows=2, n_controls=2)


def test_a_period_is_named_by_its_first_date():
    dates = pd.to_datetime((2000 + DATA.t).astype(str)) + pd.to_timedelta(DATA.i, "D")
    built = model(AR1, DATA.assign(t=dates), time_effects=True, time_step="year")
    assert built.exog_names[0] == "C(t)[T.2002-01-01]"


@pytest.mark.slow
def test_a_missing_year_is_a_gap_and_not_a_step():
    data = simulate(60, 8, gaps=False)
    without = model(AR1, data[data.t != 3]).fit()
    blank = model(AR1, data.assign(y=data.y.mask(data.t == 3))).fit()
    assert without.nobs == 3 * 60
    assert_allclose(without.params, blank.params)
    # Nothing links the time effects on the two sides of the gap.
    with pytest.warns(CollinearityWarning, match=r"'C\(t\)\[T.7\]'"):
        model(AR1, data[data.t != 3], time_effects=True)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ [lag(y) ~ gmm(y, 1)]", "is no valid instrument"),
        ("y ~ [x ~ gmm(x, 2)] + lag(y)", "is outside the brackets"),
    ],
)
def test_an_instrument_that_cannot_be_valid(formula, message):
    with pytest.warns(SpecificationWarning, match=message):
        res = model(formula, DATA).fit()
    assert message in " ".join(res._fit.notes)


def test_a_just_identified_model():
    res = model("y ~ [lag(y) ~ gmm(y, 2, 2)] + w", DATA, collapse=True).fit()
    assert_allclose(res.params, res.model.fit("one-step").params)
    assert res.robust_test(0.5).name == "Anderson-Rubin"
    for method in ("auto", "j", "sargan"):
        with pytest.raises(NotComputableError, match="just identified"):
            res.overid_test(method)


def test_three_periods_have_no_test_of_serial_correlation():
    res = model(AR1, DATA[DATA.t < 3]).fit()
    with pytest.raises(NotComputableError, match="No unit has differenced residuals"):
        res.serial_correlation_test(1)
    assert "AR(1)" not in str(res.summary(params=[]))


@pytest.mark.parametrize("n_units", [8, pytest.param(40, marks=pytest.mark.slow)])
def test_more_instruments_than_units(n_units):
    with pytest.warns(InferenceWarning) as caught:
        res = model(AR1, simulate(n_units, 6 if n_units == 8 else 11, gaps=False)).fit()
    too_many, singular = (str(warning.message) for warning in caught)
    assert f"too many for {n_units} units" in too_many
    assert f"has rank {n_units}" in singular
    text = " ".join(str(res.summary()).split())
    assert too_many in text
    assert "Tests of lag(y) = 0" in text


def test_instruments_to_test_must_be_named_as_in_the_formula():
    res = model(AR1, DATA).fit()
    with pytest.raises(WeakIDError, match=r"Choose among 'w', 'gmm\(y, 2\)'"):
        res.overid_test(instruments="levels")
    with pytest.raises(NotComputableError, match="1 instruments for 2 coefficients"):
        res.overid_test(instruments="gmm(y, 2)")
