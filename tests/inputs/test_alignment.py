"""Weights, clusters and arrays, matched to the right rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.compare import assert_same_fit
from weakid import IV2SLS, DataError, SpecificationWarning, WeakIDError

FORMULA = "y ~ [x ~ z + z2] + w"


def fit(data, weights="wt", groups="cl"):
    return IV2SLS.from_formula(FORMULA, data, weights=weights).fit("cluster", {"groups": groups})


FORMS = {
    "shuffled Series": lambda column: column.sample(frac=1, random_state=1),
    "shuffled frame": lambda column: column.to_frame().sample(frac=1, random_state=1),
    "array": lambda column: column.to_numpy(),
    "(n, 1)": lambda column: column.to_numpy()[:, None],
    "list": lambda column: column.tolist(),
    "list of one name": lambda column: [column.name],
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("index", ["range", "permuted", "levels"])
def test_weights_and_groups_in_any_form(df, form, index):
    data = df.assign(y=df.y.mask(df.index == 5))
    expected = fit(data)
    if index == "permuted":
        data.index = np.random.default_rng(0).permutation(len(df))
    elif index == "levels":
        data.index = pd.MultiIndex.from_arrays([df.cl, df.index], names=["firm", "row"])
    assert_same_fit(fit(data, form(data.wt), form(data.cl)), expected)


def test_groups_may_be_text_an_index_level_or_already_filtered(df):
    data = df.assign(y=df.y.mask(df.index == 5))
    for groups in (
        df.cl.map("firm {}".format),
        df.cl.drop(index=5),
        np.delete(df.cl.to_numpy(), 5),
    ):
        assert_same_fit(fit(data, groups=groups), fit(data))
    assert_same_fit(fit(data.set_index("cl")), fit(data))


def test_a_duplicate_index_works_unless_it_is_ambiguous(df):
    data = df.set_axis(df.index // 2)
    assert_same_fit(fit(data, data.wt, data.cl), fit(df))
    for other in (data.cl[::-1], df.cl):
        with pytest.raises(DataError, match="cannot be matched"):
            fit(data, groups=other)


def test_a_series_or_array_that_does_not_cover_the_data_is_refused(df):
    with pytest.raises(DataError, match="weights lacks 10"):
        fit(df, weights=df.wt[10:])
    with pytest.raises(DataError, match="groups has 290 rows, but the data have 300"):
        fit(df, groups=df.cl.to_numpy()[10:])
    with pytest.raises(DataError, match="Did you mean 'age'"):
        fit(df, groups="Age")


def test_two_way_clusters_in_either_order_and_any_form(df):
    expected = fit(df, groups=["cl", "age"])
    for groups in (["age", "cl"], df[["age", "cl"]], df[["cl", "age"]].to_numpy(), (df.age, "cl")):
        assert_same_fit(fit(df, groups=groups), expected)


def test_weights(df):
    counts = df.q.to_numpy()
    res = IV2SLS.from_formula(FORMULA, df, weights=counts).fit()
    repeated = IV2SLS.from_formula(FORMULA, df.loc[df.index.repeat(counts)]).fit()
    assert_allclose(res.params, repeated.params)
    assert_same_fit(fit(df, "q"), fit(df[df.q > 0], "q"))
    assert f"Dropped, zero weight: {(counts == 0).sum()}" in " ".join(str(res.summary()).split())
    assert_same_fit(fit(df, df.wt * 1000), fit(df))
    for bad, reason in ((df.z, "negative"), (df.q * 0, "zero"), (1 / df.q, "infinite")):
        with pytest.raises(DataError, match=reason):
            fit(df, bad)


def test_arrays_match_the_formula_and_align_by_index(df):
    data = df.assign(const=1.0, z=df.z.mask(df.index == 4))
    model = IV2SLS(
        data.y, data[["const", "w"]][::-1], data.x, data[["z", "z2", "w"]], weights=df.wt
    )
    assert_same_fit(model.fit("cluster", {"groups": df.cl[::-1]}), fit(data))
    assert model.exog_names == ["const", "w", "x"]


def test_vectors_without_controls_or_intercept(df):
    res = IV2SLS(df.y.to_numpy(), None, df.x.to_numpy(), df.z.tolist()).fit()
    assert isinstance(res.params, np.ndarray)
    assert_allclose(res.params, (df.z @ df.y) / (df.z @ df.x))
    assert_allclose(res.predict([1.0, 2.0]), res.params * [1, 2])
    assert "x1" in str(res.summary())
    assert_same_fit(res, IV2SLS.from_formula("y ~ 0 + [x ~ z]", df).fit())


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (lambda d: (d.y, None, d.x, d.z.to_numpy()[1:]), "299 rows"),
        (lambda d: (d[["y", "w"]], None, d.x, d.z), "one variable"),
        (lambda d: (d.y, None, d.x, None), "Too few instruments"),
        (lambda d: (d.y, d.w, None, None), "no endogenous"),
        (lambda d: (d.y, d.x, d.x, d.z), "named 'x'"),
        (lambda d: (d.y, None, d.x, np.ones((300, 2, 2))), r"shape \(300, 2, 2\)"),
        (lambda d: (d.y, d.g.map("g{}".format), d.x, d.z), "'g' must hold real numbers"),
        (lambda d: (d.y, None, d.x * 1j, d.z), "'x' must hold real numbers"),
    ],
)
def test_unusable_arrays(df, arrays, message):
    with pytest.raises(DataError, match=message):
        IV2SLS(*arrays(df))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.fit("robust"), "'HC0', 'HC1'"),
        (lambda m: m.fit("HC1", {"groups": "cl"}), "no option 'groups'"),
        (lambda m: m.fit("cluster", groups="cl"), "Valid options: cov_type, cov_kwds"),
        (lambda m: m.subsample(size=9), "block_size"),
        (lambda m: m.fit().power([0], n_replications=10**12), "limit"),
        (lambda m: m.fit("cluster"), "needs the clusters"),
        (lambda m: m.fit("HAC", {"maxlags": -1}), "whole number"),
        (lambda m: m.fit().robust_conf_set(alpha=95), "alpha=0.05"),
        (lambda m: m.fit().conf_int(95), "alpha=0.05"),
        (lambda m: m.fit().summary(alpha=5), "alpha=0.05"),
        (lambda m: m.robust_test(0, "moreira"), "'ar', 'k', 'clr'"),
        (lambda m: m.robust_test(0, varaince="centered"), "Did you mean 'variance'"),
        (lambda m: m.overid_test("hansen"), "'sargan'"),
    ],
)
def test_a_wrong_option_lists_the_right_ones(df, call, message):
    with pytest.raises(WeakIDError, match=message):
        call(IV2SLS.from_formula(FORMULA, df))


def test_labels_that_are_both_numbers_and_text(df):
    data = df.assign(cl=df.cl.astype(object).where(df.index > 99, df.cl.astype(str)))
    for build in (
        lambda: fit(data),
        lambda: IV2SLS.from_formula(FORMULA, data, absorb="cl"),
        lambda: IV2SLS.from_formula(FORMULA + " + C(cl)", data),
    ):
        with pytest.raises(DataError, match="both as a number and as text"):
            build()


def test_time_must_have_an_order(df):
    model, months = IV2SLS.from_formula(FORMULA, df), df.cl.map("2000m{}".format)
    for time in (months, months.astype("category")):
        with pytest.raises(DataError, match="to_datetime"):
            model.fit("hac-groupsum", {"time": time})
    ordered = pd.Categorical(months, [f"2000m{month}" for month in range(40)], ordered=True)
    assert_same_fit(*(model.fit("hac-groupsum", {"time": time}) for time in (ordered, "cl")))
    dated = df.set_axis(pd.date_range("2000", periods=len(df))).sample(frac=1, random_state=0)
    with pytest.warns(SpecificationWarning, match="not in order"):
        IV2SLS.from_formula(FORMULA, dated).fit("HAC")


def test_labelled_null_values_are_matched_by_name(df):
    res, null = (
        IV2SLS.from_formula("y ~ [x + w ~ z + z2 + q]", df).fit(),
        pd.Series({"w": 0, "x": 0.5}),
    )
    for values in (null, null.to_frame().T):
        assert_allclose(res.robust_pvalues(values), res.robust_test(null).pvalue)


def test_the_bootstrap_ignores_the_order_of_two_equal_clusterings(df):
    data = df.assign(other=df.index % 40)
    first, second = (
        fit(data, groups=ways).bootstrap(n_resamples=9, rng=0)
        for ways in (["cl", "other"], ["other", "cl"])
    )
    assert_allclose(first.draws, second.draws)
