"""Formulas as users write them."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from tests.compare import assert_same_fit
from weakid import IV2SLS, DataError, FormulaError, SpecificationWarning, WeakIDError

BASE = "y ~ [x ~ z + z2] + w + age"


def fit(formula, data, **options):
    return IV2SLS.from_formula(formula, data, eval_env=1, **options).fit("HC1")


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ w + [x ~ z + z2] + age",
        "y ~ w + age + [x ~ z + z2]",
        "y~[x~z+z2]+w+age",
        "\n  y ~ w +\n [x ~ z +\n\t z2]\r\n + age\n",
        "y ~ 1 + [x ~ 1 + z + z2] + w + age",
        "y ~ ([x ~ (z + z2)] + w) + age",
        "y ~ [x ~ z + z2 + w] + w + age",
        "y ~ [x ~ 0 + z + z2] + w + age + g - g",
    ],
)
def test_spellings_give_one_fit(df, formula):
    res = fit(formula, df)
    assert_same_fit(res, fit(BASE, df))
    assert res.model.instrument_names == ["z", "z2"]


def test_brackets_and_tildes_in_names_and_code(df):
    renamed = df.rename(columns={"x": "p [usd]", "z": "a~b", "w": "it's ]"})
    res = fit("""y ~ [Q("p [usd]") ~ Q('a~b') + z2] + Q("it's ]") + age""", renamed)
    assert_same_fit(res, fit(BASE, df))
    assert_same_fit(fit('y ~ [x ~ df["z"] + z2] + df["w"] + age', df), res)
    reordered = fit("y ~ [x ~ z] + C(g, levels=[2, 1, 0]) + I(~(w > 5))", df)
    assert "C(g, levels=[2, 1, 0])[T.0]" in reordered.params
    assert_same_fit(reordered, fit("y ~ [x ~ z] + C(g) + I(w > 5)", df))


@pytest.mark.parametrize(
    "controls",
    [
        "np.log(w) + I(w**2)",
        "bs(w, 4) + center(age) + standardize(wt)",
        "cr(w, df=4, constraints='center') + C(g, Sum)",
        "w:C(g) + C(yr)*C(g) + age",
        "0 + C(g) + C(yr, Treatment(1)):w",
        "C(g):C(yr) + cube(w) + C(age // 10)",
        "C(g, Poly) + bs(w, 4):C(yr, Helmert) + I(age > 30)",
    ],
)
def test_controls_are_patsys_own_columns(df, controls):
    def cube(v):
        return v**3

    expected = patsy.dmatrix(controls, df, return_type="dataframe")
    model = IV2SLS.from_formula(f"y ~ {controls} + [x ~ z]", df)
    assert model.exog_names == [*expected.columns, "x"]
    assert_allclose(model.exog[:, :-1], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("instruments", "controls", "count"),
    [
        ("C(q)", "1", 3),
        ("C(q)", "0", 4),
        ("C(q)", "0 + C(yr)", 3),
        ("C(q):C(yr)", "C(yr)", 9),
        ("C(q)*C(yr)", "C(yr)", 9),
        ("C(q)", "0 + C(yr):C(g)", 3),
        ("z:C(g)", "1", 3),
        ("w:C(g)", "w", 2),
        ("1 + z", "0 + w", 2),
    ],
)
def test_instruments_are_coded_with_the_controls(df, instruments, controls, count):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = fit(f"y ~ {controls} + [x ~ {instruments}]", df)
    assert res.robust_test(0, "ar").df == count
    exogenous = np.asarray(patsy.dmatrix(f"{controls} + {instruments}", df))
    fitted = exogenous @ np.linalg.lstsq(exogenous, res.model.exog, rcond=None)[0]
    assert_allclose(res.params, np.linalg.lstsq(fitted, df.y, rcond=None)[0])


def test_instruments_are_counted_in_columns(df):
    with pytest.raises(DataError, match=r"Too few instruments: 1 column\(s\) for the 2"):
        fit("y ~ [C(g) ~ z]", df)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ [x ~ x]",
        "y ~ x + [x ~ z]",
        "y ~ x + w",
        "y ~ [x ~ z] + [w ~ z2]",
        "y ~ w | x ~ z",
        "y ~ x + w | z + w",
        "y ~ (x ~ z) + w",
        "y ~ [x ~ z",
        "y ~ x ~ z]",
        "y ~ [x ~ ] + w",
        "y ~ [ ~ z] + w",
        "y ~ [x ~ z ~ z2]",
        "y ~ [x ~ w] + w",
        "y ~ w - [x ~ z]",
        "y + w ~ [x ~ z]",
        "y ~ [x ~ y]",
        "[x ~ z] + w",
        "[x ~ z] ~ w",
        "y ~ [x ~ z] +",
        None,
    ],
)
def test_a_wrong_formula_shows_the_right_spelling(df, formula):
    with pytest.raises(FormulaError, match=r"y ~ \[x ~ z1 \+ z2\] \+ w"):
        fit(formula, df)


def test_an_interacted_block_shows_where_interactions_go(df):
    with pytest.raises(FormulaError, match=r"\[x \+ x:w ~ z \+ z:w\]"):
        fit("y ~ [x ~ z] * w", df)


@pytest.mark.parametrize("term", ["x:w", "I(x**2)", "np.exp(x):C(g)"])
def test_an_exogenous_function_of_an_endogenous_variable_warns(df, term):
    with pytest.warns(SpecificationWarning, match="treated as exogenous"):
        fit(f"y ~ [x ~ z] + {term}", df)


@pytest.mark.filterwarnings("ignore::weakid.SpecificationWarning")
def test_an_endogenous_term_inside_a_control_is_not_dropped_silently(df):
    with pytest.raises(DataError, match="endogenous term x is"):
        fit("y ~ [x + w ~ z + z2] + C(g):x", df)


def test_an_endogenous_interaction_does_not_taint_its_exogenous_part(df):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit("y ~ [x + x:w ~ z + z:w] + w", df)


def test_odd_names_work_in_hypotheses(df):
    res = fit(
        "y ~ [éduc ~ z] + C(g):w + Q('my age')", df.rename(columns={"x": "éduc", "age": "my age"})
    )
    for name in ("C(g)[1]:w", "Q('my age')", "éduc"):
        assert_allclose(res.t_test(f"{name} = 0").tvalue, res.tvalues[name])
    with pytest.raises(WeakIDError, match="Did you mean 'éduc'"):
        res.robust_test("educ = 0")


def test_a_misspelt_column_gets_the_nearest_name(df):
    with pytest.raises(FormulaError, match="Did you mean 'age'"):
        fit("y ~ [x ~ z] + agee", df)


def test_variables_named_like_patsys_functions(df):
    expected = fit("y ~ [x ~ z] + C(g) + I(w**2) + Q('age')", df)
    C, I, Q, center = 1, "two", np.ones(3), 4.0  # noqa: E741, F841
    assert_same_fit(fit("y ~ [x ~ z] + C(g) + I(w**2) + center(Q('age'))", df), expected)
    macro = df.rename(columns={"y": "C", "z": "I", "age": "Q"})
    assert_same_fit(fit("C ~ [x ~ I] + C(g) + I(w**2) + Q", macro), expected)


def test_the_callers_series_is_aligned(df):
    shuffled = df.w.sample(frac=1, random_state=0)  # noqa: F841
    assert_same_fit(fit("y ~ [x ~ z + z2] + shuffled + age", df), fit(BASE, df))


def test_a_wide_factor_is_refused_before_it_is_built():
    n = 40_000
    data = pd.DataFrame(np.random.default_rng(0).random((n, 3)), columns=list("yxz"))
    with pytest.raises(DataError, match=r"20,002 columns.*C\(firm\).*absorb="):
        fit("y ~ [x ~ z] + C(firm)", data.assign(firm=np.arange(n) // 2))


def test_prediction_needs_only_the_regressors_and_relearns_nothing(df):
    res = fit("y ~ [x ~ z] + center(w) + bs(age, 4) + C(g) + df['wt']", df)
    head = df.head(3).drop(columns=["y", "z"])
    assert_allclose(res.predict(head), res.fittedvalues[:3])
    assert_allclose(res.predict(head.iloc[1]), res.fittedvalues[1])
    assert res.predict(head.assign(w=[5, np.nan, 5], g=[0, 1, None])).isna().tolist() == [0, 1, 1]
    with pytest.raises(DataError, match=r"C\(g\) has the value 7"):
        res.predict(head.assign(g=7))
    with pytest.raises(FormulaError, match="'w'"):
        res.predict(head.drop(columns="w"))


def test_random_spellings_parse_alike(df):
    rng = np.random.default_rng(3)
    expected = fit("y ~ [x ~ z + z2] + w + C(g, levels=[2, 1, 0]) + Q('age')", df)

    def joined(terms):
        space = rng.choice(["", " ", "\n", " \t "], 2)
        return f"{space[0]}+{space[1]}".join(rng.permutation(terms))

    for _ in range(20):
        instruments = joined(["z", "z2", "1", "w"][: rng.integers(2, 5)])
        block = f"[{rng.choice(['x', ' x ', '(x)'])}~{instruments}]"
        formula = "y~" + joined([block, "w", "C(g,levels=[2,1,0])", 'Q("age")'])
        assert_same_fit(fit(formula, df), expected)


def test_random_damage_gives_a_fit_or_our_own_error(df):
    rng, text = np.random.default_rng(4), "y ~ [x ~ z + C(q)] + Q('w') + I(age**2)"
    outcomes = set()
    for _ in range(300):
        at = rng.integers(len(text))
        damaged = text[:at] + rng.choice([*"[]()~+-:*'\",| #$", ""]) + text[at + rng.integers(2) :]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                outcomes.add(type(IV2SLS.from_formula(damaged, df)))
        except WeakIDError as error:
            outcomes.add(type(error))
    assert {IV2SLS, FormulaError} <= outcomes


@pytest.mark.parametrize("term", ["I(age^2)", "age^2", "I(w^2)", "age + age**2", "(w + age**2)"])
def test_a_power_written_as_in_r_shows_the_right_spelling(df, term):
    with pytest.raises(FormulaError, match=r"I\(w\*\*2\)"):
        fit(f"y ~ [x ~ z] + {term}", df)


def test_crossing_and_exclusive_or_still_work(df):
    res = fit("y ~ [x ~ z] + (w + age)**2 + I((w > 5) ^ (age > 30)) + I(q**2)", df)
    assert "w:age" in res.params
    assert_allclose(res.t_test("I(q**2) = 0").tvalue, res.tvalues["I(q ** 2)"])
    with pytest.raises(WeakIDError, match="Cannot read"):
        res.robust_test("")


@pytest.mark.parametrize(
    "term", ["I(w - w.mean())", "I(w / np.std(w))", "I(w > w.median())", "w.shift(1)"]
)
def test_prediction_keeps_the_summaries_that_a_term_took(df, term):
    res = fit(f"y ~ [x ~ z] + {term}", df)
    assert_allclose(res.predict(df.head(4))[1:], res.fittedvalues.loc[1:3])


@pytest.mark.parametrize("term", ["w.rank()", "C(pd.qcut(w, 3, labels=False))", "demeaned(w)"])
def test_prediction_refuses_a_term_that_depends_on_other_rows(df, term):
    def demeaned(values):
        return values - values.mean()

    with pytest.raises(WeakIDError, match="depends on the other rows"):
        fit(f"y ~ [x ~ z] + {term}", df).predict(df.head(30))


def test_random_hypotheses_are_read_as_their_matrices(df):
    res, rng = fit("y ~ [x ~ z] + C(g):w + I(age**2) + Q('wt')", df), np.random.default_rng(0)
    for _ in range(100):
        weights, value = rng.integers(-3, 4, len(res.params)) / 2 + 0.25, rng.normal()
        terms = [
            f"{weight:+} * {name}" for weight, name in zip(weights, res.params.index, strict=True)
        ]
        left, right = np.split(rng.permutation(terms), [rng.integers(1, len(terms))])
        text = f"{' '.join(left)} = {value} - ({' '.join(right)})"
        assert_allclose(res.t_test(text).tvalue, res.t_test((weights, value)).tvalue)
        at = rng.integers(len(text))
        with contextlib.suppress(WeakIDError):  # damage gives an answer or our own error
            assert np.isfinite(
                res.wald_test(text[:at] + rng.choice(list("=(),*x ")) + text[at + 1 :]).pvalue
            )
