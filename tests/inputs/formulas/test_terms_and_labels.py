"""Large integers, long formulas, labels with two spellings, and slopes that were never estimated."""

import pickle
import unicodedata
from functools import partial  # noqa: F401

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from weakid import IV2SLS, DataError, FormulaError, SpecificationWarning

pytestmark = [
    pytest.mark.filterwarnings("error::weakid.SpecificationWarning"),
    pytest.mark.filterwarnings("ignore::weakid.CollinearityWarning"),
]


def cube(values):
    return values * values * values


def log_cube(values):
    return np.log(np.abs(values**3))


def ends_in_zero(values):
    return 1.0 * values.astype(str).str.endswith("0")


def small_cube(values):
    return values**3 / 1e18


@pytest.mark.parametrize(
    "term",
    [
        "np.power(size, 3)",
        "np.square(np.square(size))",
        "np.multiply(size * size, size)",
        "size.pow(3)",
        "cube(size)",
        "data.eval('size**3')",
        "small_cube(size)",
        "partial(small_cube)(size)",
        "I(size / np.square(np.square(size.max())))",
        "size.apply(cube)",
        "I(size / size.max() ** 3)",
        "np.prod(data[['size', 'size', 'size']], axis=1)",
        "I(data[['size']] ** 3)",
    ],
)
def test_integers_give_what_floats_give(df, term):
    found = []
    for kind in (int, float):
        data = df.assign(size=(1e6 * df.w).round().astype(kind))
        found.append(IV2SLS.from_formula(f"y ~ [x ~ z] + {term}", data).exog[:, 1])
    assert_allclose(*found)


def test_overflow_inside_a_function_gets_a_warning_and_long_ids_stay_exact(df):
    data = df.assign(size=(1e6 * df.w).astype(int), key=2**60 + df.q)
    with pytest.warns(SpecificationWarning, match="may overflow"):
        IV2SLS.from_formula("y ~ [x ~ z] + log_cube(size)", data)
    found = IV2SLS.from_formula("y ~ [x ~ z] + ends_in_zero(age)", data).exog[:, 1]
    assert_allclose(found, df.age % 10 == 0)
    assert_allclose(IV2SLS.from_formula("y ~ [x ~ z] + np.mod(key, 4)", data).exog[:, 1], df.q)


def test_a_formula_of_a_thousand_terms():
    data = pd.DataFrame(np.random.default_rng(0).standard_normal((1100, 1003))).add_prefix("c")
    names = list(data.columns[3:])
    formula = f"c0 ~ {' + '.join(names[:400])} + 0 + [c1 ~ c2] + {' + '.join(names[400:])} - c7"
    expected = [name for name in names if name != "c7"]
    assert IV2SLS.from_formula(formula, data).exog_names == [*expected, "c1"]
    for deep in (f"I({' + '.join(names)})", " - ".join(names)):
        with pytest.raises(FormulaError, match="too many operations"):
            IV2SLS.from_formula(f"c0 ~ [c1 ~ c2] + {deep}", data)


def two_spellings(df, first, second):
    rows = np.arange(len(df))
    names = pd.Series(rows // 10).astype(str).radd("unit ")
    return df.assign(t=rows % 10, name=names.mask(rows < 10, np.where(rows % 2, first, second)))


@pytest.mark.parametrize("twin", [unicodedata.normalize("NFD", "Évry"), "\ufeffÉvry", "Évry\xa0"])
def test_labels_that_look_the_same_are_one_unit(df, twin):
    data = two_spellings(df, "Évry", twin)
    with pytest.warns(SpecificationWarning, match="padding or encoding"):
        model = IV2SLS.from_formula(
            "y ~ [x ~ z] + lag(w)", data, panel=("name", "t"), absorb="name"
        )
        res = model.fit("cluster")
    assert (res.nobs, res.df_resid_inference) == (270, 29)
    plain = data.assign(name=data.name.replace(twin, "Évry"))
    res = IV2SLS.from_formula("y ~ [x ~ z]", plain, absorb="name").fit()
    assert_allclose(res.predict(data[:1]), res.fittedvalues[:1])
    with pytest.warns(SpecificationWarning, match="padding or encoding"):
        IV2SLS.from_formula("y ~ [x ~ z] + C(name)", data)


@pytest.mark.parametrize("twin", ["NEW YORK", "New  York"])
def test_labels_that_differ_by_case_or_spaces_stay_apart_with_a_warning(df, twin):
    data = two_spellings(df, "New York", twin)
    with pytest.warns(SpecificationWarning, match="case or spaces"):
        res = IV2SLS.from_formula("y ~ [x ~ z]", data).fit("cluster", {"groups": "name"})
    assert res.df_resid_inference == 30
    for formula, options in (("C(name)", {}), ("w", {"panel": ("name", "t")})):
        with pytest.warns(SpecificationWarning, match="case or spaces"):
            IV2SLS.from_formula(f"y ~ [x ~ z] + {formula}", data, **options)


@pytest.mark.parametrize("absorb", ["g[dose]", ["yr", "g[dose + w]"]])
def test_a_levels_slope_that_was_not_estimated_gives_no_prediction(df, absorb):
    data = df.assign(dose=df.q.where(df.g > 0, 2))
    res = IV2SLS.from_formula("y ~ [x ~ z]", data, absorb=absorb).fit()
    assert_allclose(res.predict(data[::-1])[::-1], res.fittedvalues)
    with pytest.warns(SpecificationWarning, match="slope"):
        found = res.predict(data.assign(dose=1))
    assert found.isna().equals(data.g == 0)


@pytest.mark.parametrize(
    ("terms", "absorb"),
    [
        ("never", None),
        ("C(g) + odd", None),
        ("odd", "g"),
        ("odd + w", ["g", "yr"]),
        ("w + twice", None),
    ],
)
def test_a_dropped_control_warns_only_where_a_prediction_needs_it(df, terms, absorb):
    data = df.assign(never=0.0, odd=df.g % 2, twice=2 * df.w + 1e4)
    res = IV2SLS.from_formula(f"y ~ [x ~ z] + {terms}", data, absorb=absorb).fit()
    res = pickle.loads(pickle.dumps(res))
    res.predict(data[:40].assign(x=0.0))
    other = data[:40].assign(never=1.0, odd=1 - data.odd, twice=9000.0)
    with pytest.warns(SpecificationWarning, match=r"40 row\(s\) depend on the slope"):
        res.predict(other)


def test_it_warns_in_the_fits_own_frame_and_its_first_stage(df):
    data = df.assign(treated=1.0 * (df.g == 0))
    res = IV2SLS.from_formula("y ~ [x ~ z] + treated", data, subset=data.g > 0).fit()
    for fit in (res, res.ols, res.first_stage["x"]):
        with pytest.warns(SpecificationWarning, match="never estimated"):
            fit.predict(data)


def test_so_does_one_of_arrays_or_of_a_dask_fit(df):
    data = df.assign(never=0.0)
    for model in (
        IV2SLS(data.y, data[["w", "never"]], data.x, data.z),
        IV2SLS.from_formula("y ~ [x ~ z] + w + never", dd.from_pandas(data, 2)),
    ):
        model.fit().predict(data)
        with pytest.warns(SpecificationWarning, match="never estimated"):
            model.fit().predict(data.assign(never=1.0))


@pytest.mark.parametrize("absorb", [None, "g"])
def test_first_stages_predict_from_a_frame(df, absorb):
    stage = IV2SLS.from_formula("y ~ [x ~ z] + w", df, absorb=absorb).fit().first_stage["x"]
    assert_allclose(stage.predict(df), stage.fittedvalues)
    assert_allclose(stage.predict(stage.model.exog), stage.model.exog @ stage.params)
    for row in (df.iloc[5][::-1], df.iloc[5].to_dict()):
        assert_allclose(stage.predict(row), stage.fittedvalues[5])
    if absorb is None:
        assert_allclose(stage.get_prediction(df).predicted_mean, stage.fittedvalues)
    with pytest.raises(DataError, match="no column 'z'"):
        stage.predict(df.drop(columns="z"))
