"""Ordinary data that could be misread without a word: missing values, stray indexes, odd labels."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from tests.compare import assert_same_fit
from weakid import IV2SLS, DataError, FormulaError, SpecificationWarning, WeakIDError
from weakid.inputs.labels import factorized

BASE = "y ~ [x ~ z] + w"


def fit(data, more="", groups=None, **options):
    model = IV2SLS.from_formula(BASE + f" + {more}" * bool(more), data, eval_env=1, **options)
    return model.fit("HC1") if groups is None else model.fit("cluster", {"groups": groups})


def through_stata(data, labels=None, **options):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


def positive_part(values):
    return np.where(values > 0, values, 0)


def zero_for_missing(values):
    return np.where(np.isnan(values), 0, values)


@pytest.mark.parametrize(
    "term",
    [
        "np.where(works == 1, pay, 0)",
        "pay.where(works == 1, 0)",
        "pay.mask(works == 0, 0)",
        "pay.replace(np.nan, 0)",
        "np.fmax(pay, 0)",
        "pay.add(0 * w, fill_value=0)",
        "np.select([works == 1], [pay], 0)",
        "zero_for_missing(pay)",
        "np.where(np.isnan(pay), 0, pay)",
        "np.where(np.isfinite(pay), pay, 0)",
        "pay.apply(lambda v: 0 if pd.isna(v) else v)",
        "I((pay > 0).fillna(0) * pay.fillna(1))",
        "I(pay.isin([np.nan]) * 0 + pay.fillna(0))",
    ],
)
def test_a_step_that_fills_a_missing_value_keeps_its_row(df, term):
    data = df.assign(works=1 * (df.z2 > 0), pay=df.wt.where(df.z2 > 0))
    res = fit(data, term)
    assert_same_fit(res, fit(data.assign(k=data.pay.fillna(0)), "k"))
    assert_allclose(res.predict(data[data.works == 0]), res.fittedvalues[data.works == 0])


@pytest.mark.parametrize(
    "term",
    [
        "I(m > m.groupby(cl).transform('median'))",
        "I(m.values > 0)",
        "m.apply(lambda v: max(0, v))",
        "positive_part(m)",
        "s.apply(lambda v: v if v in ('n', 's') else 'other')",
        "np.argmax(np.c_[m, z], axis=1)",
        "pd.concat([m, z], axis=1).gt(0).sum(axis=1)",
        "pd.get_dummies(s).iloc[:, 1:]",
        "I(m.gt(0) & w.notna())",
        "m.apply(lambda v: 'high' if v > 0 else 'low')",
        "C(pd.factorize(s)[0])",
        "pd.get_dummies(s, drop_first=True)",
        "s.str.contains('n')",
        "C(s.astype(str))",
        "C(s.astype('category').cat.codes)",
    ],
)
def test_a_step_that_classifies_a_missing_value_drops_its_row(df, term):
    known = df.index % 7 != 3
    data = df.assign(
        m=df.z2.where(known), s=df.g.map({0: "n", 1: "s", 2: "e"}).astype(object).where(known)
    )
    assert_same_fit(fit(data, term), fit(data[known], term))


def test_a_function_that_fills_and_then_rounds_keeps_its_rows(df):
    data = df.assign(pay=df.wt.where(df.z2 > 0))
    res = fit(data, "pay.pipe(lambda v: v.fillna(0).round(1))")
    assert_same_fit(res, fit(data.assign(k=data.pay.fillna(0).round(1)), "k"))
    assert fit(data, "I(z2 - np.mean(pay.values[pay.values > 0]))").nobs == len(data)


def test_a_shifted_comparison_moves_its_missing_value(df):
    data = df.assign(m=df.z2.where(df.index % 7 != 3))
    for term in ("(m > 0).astype(float).shift(1)", "(m > 0).shift(1)"):
        assert_same_fit(fit(data, f"I({term})"), fit(data, "I(m.shift(1) > 0)"))


def test_a_function_that_cannot_take_missing_values_never_learns_from_made_up_values(df):
    def demeaned(values):
        return np.asarray_chkfinite(values) - values.mean()

    with pytest.raises(FormulaError, match="NaN"):
        fit(df.assign(m=df.z2.where(df.index > 0)), "demeaned(m)")


@pytest.mark.parametrize(
    "term",
    [
        "center({})",
        "bs({}, 4)",
        "np.where(w > 5, {}, 0)",
        "np.digitize({}, [40])",
        "np.c_[{}, z2]",
        "np.column_stack([{0}, {0}**2])",
        "I({} > w * 8)",
    ],
)
@pytest.mark.parametrize("rows", [300, 200])
def test_an_outside_series_is_matched_by_index_in_any_step(df, term, rows):
    outside, data = df.age, df.sort_values("z2").head(rows)  # noqa: F841
    assert_allclose(fit(data, term.format("outside")).params, fit(data, term.format("age")).params)


def test_an_outside_series_keeps_its_own_order_and_can_be_a_lookup_table(df):
    outside, means, data = df.age, df.groupby("cl").age.mean(), df.sort_values("z2")  # noqa: F841
    assert_same_fit(fit(data, "outside.shift(1)"), fit(df, "age.shift(1)"))
    assert_same_fit(fit(data, "cl.map(means)"), fit(df, "age.groupby(cl).transform('mean')"))


def test_a_series_that_is_no_variable_is_not_matched_to_the_rows(df):
    shares, growth = df[["z2", "wt"]], pd.Series({"wt": 2.0, "z2": -1.0})  # noqa: F841
    for term in ("I(shares @ growth)", "I((shares * growth).sum(axis=1))"):
        assert_same_fit(fit(df, term), fit(df, "I(2 * wt - z2)"))
    knots = df.wt.quantile([0.3, 0.6]).tolist()
    assert_same_fit(
        fit(df, "bs(wt, knots=wt.quantile([0.3, 0.6]))"), fit(df, f"bs(wt, knots={knots})")
    )


@pytest.mark.parametrize(
    "container", [pl.from_pandas, lambda d: {n: x.to_numpy() for n, x in d.items()}]
)
def test_a_series_beside_data_without_an_index(df, container):
    data, part = df.sort_values("z2"), df[df.g > 0]
    with pytest.raises(DataError, match="no index to match"):
        fit(container(data), groups=data.cl)
    with pytest.raises(DataError, match="no index to match"):
        fit(container(part), groups=part.cl)
    assert_same_fit(
        fit(container(part), groups=part.cl.reset_index(drop=True)), fit(part, groups="cl")
    )


@pytest.mark.parametrize(
    "container", [lambda d: d, pl.from_pandas, pa.Table.from_pandas, lambda d: d.to_dict("list")]
)
def test_long_identifiers_with_a_missing_value_stay_distinct(df, container):
    data = container(df.assign(k=(10**17 + df.cl).astype("Int64").where(df.index > 0)))
    assert_same_fit(fit(data, groups="k", absorb="k"), fit(df[1:], groups="cl", absorb="cl"))
    assert_same_fit(fit(data, "C(k)"), fit(df[1:], "C(cl)"))


@pytest.mark.parametrize(("start", "dtype"), [(10**8, "float32"), (10**17, "float64")])
def test_identifiers_that_their_floats_have_merged_get_a_warning(df, start, dtype):
    for options in ({"groups": "k"}, {"more": "C(k)"}):
        with pytest.warns(SpecificationWarning, match="may have merged"):
            fit(df.assign(k=(start + df.cl).astype(dtype)), **options)


@pytest.mark.parametrize("blank", ["", ".", " ", ".a"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_blank_cluster_is_missing(df, blank, dtype):
    data = df.assign(k=df.cl.map("f{}".format).where(df.index % 9 > 0, blank).astype(dtype))
    with pytest.warns(SpecificationWarning, match="read as missing"):
        res = fit(data, groups="k", absorb="k")
    assert_same_fit(res, fit(df[df.index % 9 > 0], groups="cl", absorb="cl"))


def test_padded_twins(df):
    data = df.assign(k=df.cl.map("f{}".format) + np.where(df.index % 2, " ", ""))
    with pytest.warns(SpecificationWarning, match="padding"):
        assert_same_fit(fit(data, groups="k"), fit(df, groups="cl"))
    with pytest.warns(SpecificationWarning, match="padding"):
        fit(data, "k")


@pytest.mark.parametrize(
    "form", ["{:,}", "{:,}.50", "{}.000.000", "{}'000", "({}.5)", "\u2212{}", "{},5 €"]
)
def test_written_numbers_get_advice_that_loses_no_rows(df, form):
    with pytest.raises(DataError, match="thousands=") as caught:
        fit(df.assign(w=(df.age * (40 if "," in form[:4] else 1)).map(form.format)))
    assert "coerce" not in str(caught.value)


def test_numbers_with_units_or_a_few_labels_do_not_become_dummies_silently(df):
    with pytest.warns(SpecificationWarning, match="made dummies"):
        fit(df.assign(w=[f"{row % 120} kg" for row in df.index]))
    with pytest.warns(SpecificationWarning, match="convert_categoricals"):
        fit(through_stata(df.assign(w=df.age.clip(upper=50)), {"w": {50: "50 or more"}}))


def test_statas_missing_values_are_missing(df):
    data = df.assign(w=df.w.where(df.index > 3), cl=df.cl.where(df.index != 9))
    assert_same_fit(
        *(fit(x, groups="cl") for x in (through_stata(data, convert_missing=True), data))
    )


def test_a_list_of_pairs_and_two_names_are_one_effect(df):
    expected = fit(df, absorb=10 * df.g + df.q)
    with pytest.warns(SpecificationWarning, match="tuples"):
        assert_same_fit(fit(df, absorb=list(zip(df.g, df.q, strict=True))), expected)
    res = fit(df, absorb="g:q")
    assert_same_fit(res, expected)
    assert_allclose(res.predict(df.head(3)), res.fittedvalues[:3])


def test_subsets(df):
    data = df.set_index("cl")
    assert_same_fit(fit(data, subset=1 * (data.g > 0)), fit(df[df.g > 0]))
    with pytest.raises(WeakIDError, match="subset must be"):
        fit(pl.from_pandas(df), subset=pl.col("g") > 0)


def test_a_reference_level_that_is_not_there(df):
    with pytest.raises(DataError, match="reference level"):
        fit(df.assign(y=df.y.where(df.q != 2)), "C(q, Treatment(2))")
    with pytest.warns(SpecificationWarning, match="position"):
        fit(df[df.q != 2], "C(q, Treatment(2))")


@pytest.mark.parametrize(
    ("term", "plain"),
    [
        ("np.square(narrow.age)", "I(age**2)"),
        ("C(C(g, Sum))", "C(g, Sum)"),
        ("table[g + 1]", "I((g + 1)**2)"),
    ],
)
def test_terms_that_have_a_plainer_twin(df, term, plain):
    narrow, table = df.astype({"age": "int8"}), np.arange(5.0) ** 2  # noqa: F841
    assert_allclose(fit(narrow, term).params, fit(df, plain).params)


def test_unused_columns_and_rows_may_hold_anything(df):
    odd = pl.from_pandas(df).with_columns(pair=pl.struct("w", "z"), array=pl.concat_list("w", "z"))
    assert_same_fit(fit(odd, groups="cl"), fit(df, groups="cl"))
    data = df.assign(y=df.y.where(df.g > 0), wt=df.wt.where(df.g > 0, -9))
    assert_same_fit(fit(data, weights="wt"), fit(df[df.g > 0], weights="wt"))


@pytest.mark.parametrize(
    "term",
    [
        "z2.cumsum()",
        "z2.groupby(cl).cumcount()",
        "z2.groupby(g).transform('first')",
        "z2.ewm(span=3).mean()",
        "C(pd.factorize(g)[0])",
    ],
)
def test_a_running_term_predicts_only_the_fits_own_frame(df, term):
    data = df.assign(y=df.y.where(df.index > 0))
    res = fit(data, term)
    assert_allclose(res.predict(data.copy()), res.fittedvalues.reindex(df.index))
    for new in (data.tail(5), data.assign(z2=1.0, g=0, cl=1)):
        with pytest.raises(WeakIDError, match="depends on the other rows"):
            res.predict(new)


def test_a_term_keeps_the_row_that_it_divides_by(df):
    res = fit(df, "I(wt / wt.iloc[0])")
    assert_allclose(res.predict(df.tail(5)), res.fittedvalues.tail(5))


@pytest.mark.parametrize("term", ["age.shift(1)", "df['age']"])
def test_prediction_warns_of_lags_and_of_another_frame(df, term):
    with pytest.warns(SpecificationWarning, match="neighbouring rows or another frame"):
        fit(df[df.g > 0], term).predict(df.head())


def test_prediction_with_effects(df):
    data = df.assign(half=df.g + 10 * (df.cl >= 20), cl=df.cl.where(df.index > 0, 99))
    res = fit(data, absorb=["cl", "half"])
    assert_allclose(res.predict(data), res.fittedvalues.reindex(df.index))
    with pytest.warns(SpecificationWarning, match="does not connect"):
        found = res.predict({"w": 0, "x": [0, 0], "cl": 1, "half": [11, 1]})
    assert found.isna().tolist() == [True, False]
    with pytest.raises(WeakIDError, match="not the data's column"):
        fit(df, absorb=df.cl // 2).predict(df.head())


@pytest.mark.parametrize("dtype", [float, "float32"])
def test_an_outcome_that_the_effects_absorb_has_no_p_values(df, dtype):
    outcome = df.groupby("cl").y.transform("mean") + df.groupby("g").y.transform("mean")
    res = fit(df.assign(y=outcome.astype(dtype)), groups="cl", absorb=["cl", "g"])
    assert res.pvalues.isna().all()
    assert "0.000" not in str(res.summary().tables[1]).split()


def test_truth_values_in_a_product_say_how_to_make_them_numbers(df):
    data = df.assign(d=df.cl % 3 == 0, offer=(df.cl % 3 == 0) | (df.cl == 1), post=df.yr > 0)
    with pytest.raises(DataError, match=r"I\(a \* b\)"):
        IV2SLS.from_formula("y ~ [d:post ~ offer:post]", data, absorb=["cl", "yr"])


@pytest.mark.parametrize(
    ("change", "term", "advice"),
    [
        (lambda d: pd.read_csv(io.StringIO(d.to_csv(sep=";"))), "", "separator"),
        (lambda d: pd.read_csv(io.StringIO("Title" + "," * 20 + "\n" + d.to_csv())), "", "header="),
        (lambda d: pd.concat({"mean": d}, axis=1).swaplevel(axis=1), "", "MultiIndex"),
        (lambda d: d.assign(**{"a b": d.age}), "`a b`", r"Q\("),
        (lambda d: d.assign(**{"log.age": d.age}), "log.age", r'Q\("log.age"\)'),
        (lambda d: d.assign(Type=d.g), "C(type)", "'Type'"),
        (lambda d: d.assign(Scale=d.g), "I(scale + 1)", "'Scale'"),
        (lambda d: d, "log(age)", r"np\.log"),
        (lambda d: d, "*".join(f"v{j}" for j in range(30)), "limit of 5,000"),
        (lambda d: d, ":".join(f"C(g + {j})" for j in range(30)), "limits are"),
    ],
)
def test_a_refusal_shows_the_way_out(df, change, term, advice):
    with pytest.raises(WeakIDError, match=advice):
        fit(change(df), term)


def test_names_stay_text_in_a_spreadsheet(df):
    res = IV2SLS(df.y, df[["w"]].add_prefix("=1+"), df.x.rename("@x"), df.z).fit()
    text = res.summary(yname="-y").as_csv()
    assert all(f"'{name}" in text for name in ("=1+w", "@x", "-y"))
    assert "'-0" not in IV2SLS(-df.y, None, df.x, df.z).fit().summary().as_csv()


@pytest.mark.parametrize(
    ("dtype", "low", "count"), [("int8", -128, 256), ("int64", -(2**62), 40_000), ("int32", 0, 9)]
)
def test_many_integer_labels_are_numbered_as_pandas_does(dtype, low, count):
    column = pd.Series(low + np.random.default_rng(0).integers(count, size=70_000)).astype(dtype)
    (codes, distinct), expected = factorized(column), pd.factorize(column)
    assert np.array_equal(codes, expected[0])
    pd.testing.assert_index_equal(distinct, expected[1])
