"""Missing values, dtypes and containers."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from tests.compare import assert_same_fit
from weakid import IV2SLS, DataError, SpecificationWarning

FORMULA = "y ~ [x ~ z + z2] + w + C(g) + I(age**2)"


def fit(data, formula=FORMULA, **options):
    return IV2SLS.from_formula(formula, data, eval_env=1, **options).fit("HC1")


def with_missing(data, column, rows=(7,)):
    return data.assign(**{column: data[column].mask(data.index.isin(rows))})


@pytest.mark.parametrize("column", ["y", "x", "z", "w", "g", "wt", "cl"])
def test_a_missing_value_anywhere_drops_its_row(df, column):
    def clustered(data, **options):
        model = IV2SLS.from_formula(FORMULA + " + center(q)", data, weights="wt", **options)
        return model.fit("cluster", {"groups": "cl"})

    res, expected = clustered(with_missing(df, column)), clustered(df.drop(index=7))
    assert_same_fit(res, expected)
    assert_allclose(res.params, expected.params)
    assert res.resid.index.equals(expected.resid.index)
    assert "Dropped, missing: 1" in " ".join(str(res.summary()).split())
    with pytest.raises(DataError, match="missing"):
        clustered(with_missing(df, column), missing="raise")


@pytest.mark.parametrize(
    "term",
    [
        "center(w)",
        "bs(w, 5)",
        "I(w > 5)",
        "np.where(w > 5, 1, 0)",
        "w.gt(5)",
        "C(w > 5)",
        "high(w)",
        "I((w > 5) & (age < 40))",
        "standardize(np.log(w))",
    ],
)
@pytest.mark.parametrize("column", ["w", "y"])
def test_a_missing_value_under_a_transform_costs_that_row_alone(df, term, column):
    def high(values):
        return [value > 5 for value in values]

    formula, rows = f"y ~ [x ~ z] + {term}", [7, df.w.idxmax()]
    res = IV2SLS.from_formula(formula, with_missing(df, column, rows)).fit()
    assert res.nobs == len(df) - 2
    assert_allclose(res.params, IV2SLS.from_formula(formula, df.drop(index=rows)).fit().params)


def test_lags_are_taken_before_rows_are_dropped(df):
    data = with_missing(with_missing(df, "y"), "w", [20])
    res = fit(data, "y ~ [x ~ z] + w.shift(1) + I(age.shift(2) > 40)")
    by_hand = data.assign(a=data.w.shift(1), b=(data.age.shift(2) > 40) * 1.0).iloc[2:]
    assert_same_fit(res, fit(by_hand, "y ~ [x ~ z] + a + b"))
    assert res.nobs == len(df) - 4


def test_a_term_may_fill_its_own_missing_values(df):
    assert fit(with_missing(df, "w", [7, 8]), "y ~ [x ~ z] + w.fillna(0) + w.isna()").nobs == len(
        df
    )


@pytest.mark.parametrize("term", ["np.log(q)", "center(np.log(q))", "I(1 / q)"])
def test_infinity_names_its_term(df, term):
    with pytest.raises(DataError, match="infinite") as caught:
        fit(df, f"y ~ [x ~ z] + {term}")
    assert term in str(caught.value)
    assert fit(df, f"y ~ [x ~ z] + {term}", subset=df.q > 0).nobs == (df.q > 0).sum()


def test_an_undefined_value_is_dropped_with_a_warning(df):
    with pytest.warns(SpecificationWarning, match=rf"undefined in {(df.z2 < 0).sum()} row"):
        fit(df, "y ~ [x ~ z] + np.log(z2)")


def test_no_rows_left_names_the_cause(df):
    with pytest.raises(DataError, match=r"No rows.*w \(300\)"):
        fit(df.assign(w=np.nan))


CONVERSIONS = {
    "nullable": lambda data: data.convert_dtypes(),
    "arrow": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda data: data.convert_dtypes().astype(object),
    "polars": lambda data: pl.from_pandas(data.convert_dtypes()),
    "lazy polars": lambda data: pl.from_pandas(data.convert_dtypes()).lazy(),
    "dict": lambda data: {name: column.to_numpy() for name, column in data.items()},
    "lists": lambda data: data.to_dict("list"),
}


@pytest.mark.parametrize("convert", CONVERSIONS.values(), ids=CONVERSIONS)
@pytest.mark.parametrize("incomplete", [None, "w", "g", "age", "flag", "region"])
def test_every_dtype_and_container_gives_the_same_fit(df, convert, incomplete):
    data = df.assign(flag=(df.z2 > 0).astype(object), region=df.yr.map({0: "n", 1: "s", 2: "e"}))
    formula = "y ~ [x ~ z + flag] + w + C(g) + I(age**2) + region + I(region == 's'):w"
    res = fit(convert(with_missing(data, incomplete) if incomplete else data), formula)
    clean = data.astype({"flag": bool}).drop(index=[7] if incomplete else [])
    assert_same_fit(res, fit(clean, formula))
    assert res.model.instrument_names == ["flag[T.True]", "z"]


def test_nullable_integers_name_their_levels_as_integers(df):
    assert "C(g)[T.1]" in fit(with_missing(df, "g").convert_dtypes()).params


def test_single_precision_is_widened_before_any_arithmetic(df):
    single = df.astype(dict.fromkeys(("y", "x", "z", "w"), np.float32))
    formula = FORMULA + " + np.log(w)"
    assert_same_fit(fit(single, formula), fit(single.astype(float), formula), rtol=1e-12)


@pytest.mark.parametrize("term", ["I(age**2)", "np.square(age)", "I(age**12)", "I(-age * age)"])
@pytest.mark.parametrize("dtype", [np.int8, np.uint8])
def test_narrow_integers_do_not_overflow(df, term, dtype):
    formula = f"y ~ [x ~ z] + {term}"
    assert_same_fit(fit(df.astype({"age": dtype}), formula), fit(df.astype(float), formula))


def test_truth_values_add_as_numbers(df):
    res = fit(df, "y ~ [x ~ z] + I((age > 30) + (age > 40))")
    assert set(res.model.exog[:, 1]) == {0, 1, 2}


@pytest.mark.parametrize("column", ["y", "x", "z", "w", "age"])
@pytest.mark.parametrize("stray", [False, True])
def test_numbers_stored_as_text_name_their_column(df, column, stray):
    text = df[column].astype(str).mask((df.index == 3) & stray, ".")
    with pytest.raises(DataError, match=f"'{column}' holds numbers stored as text") as caught:
        fit(df.assign(**{column: text}))
    assert ("such as '.'" in str(caught.value)) == stray


def test_numeric_text_is_a_category_on_request(df):
    assert_same_fit(fit(df.astype({"g": str})), fit(df))


def test_dates_and_a_categorical_outcome_are_refused(df):
    with pytest.raises(DataError, match="'w' must hold real numbers"):
        fit(df.assign(w=pd.date_range("2000", periods=len(df))))
    with pytest.raises(DataError, match="'y' must hold real numbers"):
        fit(df.assign(y=df.g.astype("category")))


def test_levels_without_rows_make_no_columns(df):
    unused = df.assign(g=pd.Categorical(df.g, [9, 0, 1, 5, 2]))
    assert fit(unused).params.index.equals(fit(df).params.index)
    lost = df.assign(y=df.y.mask(df.g == 0))
    assert_allclose(fit(lost).params, fit(df[df.g > 0]).params)
    lost_late = IV2SLS.from_formula(FORMULA, df).fit("cluster", {"groups": df.cl.mask(df.g == 0)})
    assert_allclose(lost_late.params, fit(df[df.g > 0]).params)


def test_subset_takes_masks_and_labels(df):
    data = df.set_axis([f"r{i}" for i in range(len(df))])
    young = data.age < 45
    for subset in (young, young[::-1], young.to_numpy(), data.index[young]):
        assert_same_fit(fit(data, subset=subset), fit(data[young]))
    with pytest.raises(DataError, match="subset"):
        fit(data, subset=[1, 2, 3])


def test_a_dict_may_hold_a_matrix(df):
    data = {**df.to_dict("series"), "Z": df[["z", "z2"]].to_numpy()}
    assert_same_fit(fit(data, FORMULA.replace("z + z2", "Z")), fit(df))


def test_changing_the_frame_later_does_not_change_the_model(df):
    data = df.copy()
    model = IV2SLS.from_formula(FORMULA, data)
    data["cl"], data["y"] = data.age, 0.0
    expected = IV2SLS.from_formula(FORMULA, df).fit("cluster", {"groups": "cl"})
    assert_same_fit(model.fit("cluster", {"groups": "cl"}), expected)


@pytest.mark.parametrize("suffix", ["csv", "dta", "xlsx"])
def test_files_as_pandas_reads_them(df, tmp_path, suffix):
    data = with_missing(with_missing(df, "w"), "g", [9]).astype({"age": np.int8})
    data["region"] = pd.Categorical(df.yr.map({0: "north", 1: "south", 2: "east"}))
    path = tmp_path / f"data.{suffix}"
    if suffix == "dta":
        data.to_stata(path, write_index=False)
    else:
        (data.to_csv if suffix == "csv" else data.to_excel)(path, index=False)
    read = {"csv": pd.read_csv, "dta": pd.read_stata, "xlsx": pd.read_excel}[suffix](path)
    assert_same_fit(fit(read, FORMULA + " + region"), fit(data, FORMULA + " + region"))
