"""Arrow, polars and Dask frames give what pandas' give, or say why not."""

import itertools
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from tests.compare import assert_same_fit
from weakid import GMM, IV2SLS, DataError, NotComputableError

WAVES = [f"wave {at}" for at in range(41)]


@pytest.fixture(scope="module")
def waves():
    """Shuffled, with persistent shocks. The labels' order is not the alphabet's, and one is unused."""
    rng = np.random.default_rng(4)
    wave = np.delete(np.arange(41), 7).repeat(10)
    z, u = rng.standard_normal((2, 400)) + rng.standard_normal((2, 41)).cumsum(axis=1)[:, wave]
    w, v = rng.standard_normal((2, 400))
    labels = pd.Categorical.from_codes(wave, WAVES, ordered=True)
    columns = {"y": z + u + w, "x": z + v, "z": z, "w": w, "wave": labels, "year": wave}
    return pd.DataFrame(columns).assign(id=np.arange(400) % 10).sample(frac=1, random_state=0)


def arrow(data):
    return pa.Table.from_pandas(data, preserve_index=False)


FRAMES = {
    "table": arrow,
    "chunks": lambda data: pa.concat_tables([arrow(data[:150]), arrow(data[150:])]),
    "batch": lambda data: arrow(data).to_batches()[0],
    "pandas on Arrow": lambda data: arrow(data).to_pandas(types_mapper=pd.ArrowDtype),
    "enum": lambda data: pl.DataFrame(data.to_dict("list")).cast({"wave": pl.Enum(WAVES)}),
    "lazy": lambda data: FRAMES["enum"](data).lazy(),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_ordered_labels_keep_their_order(waves, kind):
    def fit(data, time):
        model = IV2SLS.from_formula("y ~ [x ~ z] + lag(w)", data, panel=("id", time))
        return model.fit("hac-groupsum", {"maxlags": 5})

    assert_same_fit(fit(FRAMES[kind](waves), "wave"), fit(waves, "year"))
    dummies = IV2SLS.from_formula("y ~ [x ~ z] + wave", FRAMES[kind](waves))
    assert dummies.exog_names[1:4] == [f"wave[T.wave {at}]" for at in (1, 2, 3)]


def test_a_lazy_frames_other_columns_are_not_read(waves):
    lazy = FRAMES["lazy"](waves).with_columns(broken=pl.col("wave").cast(str).cast(int))
    res, expected = (
        IV2SLS.from_formula("y ~ [x ~ z]", data, absorb="id").fit("cluster", {"groups": "year"})
        for data in (lazy, waves)
    )
    assert_same_fit(pickle.loads(pickle.dumps(res)), expected)
    assert_allclose(res.predict(lazy), expected.fittedvalues)
    with pytest.raises(DataError, match="cannot give the columns"):
        res.model.fit("cluster", {"groups": "broken"})


def changing(frame, change):
    """Return a lazy frame that is `change(frame, seed)` with another seed each time."""
    seeds = itertools.count()
    return frame.lazy().map_batches(lambda rows: change(rows, next(seeds)), streamable=False)


def test_a_lazy_frame_may_change_its_order_but_not_its_rows(waves):
    frame, groups = FRAMES["enum"](waves), {"groups": "year"}
    expected = IV2SLS.from_formula("y ~ [x ~ z]", waves).fit("cluster", groups)
    shuffled = changing(frame, lambda rows, seed: rows.sample(400, shuffle=True, seed=seed))
    model = IV2SLS.from_formula("y ~ [x ~ z]", shuffled)
    for either in (model, pickle.loads(pickle.dumps(model))):
        assert_same_fit(either.fit("cluster", groups), expected)
    sampled = changing(frame, lambda rows, seed: rows.sample(300, seed=seed))
    with pytest.raises(DataError, match="other rows"):
        IV2SLS.from_formula("y ~ [x ~ z]", sampled).fit("cluster", groups)


def test_late_columns_of_a_lazy_frame_stay_together_in_rows_that_tie(waves):
    signs = waves.assign(y=waves.y > 0, x=1 * (waves.x > 0), z=1 * (waves.z > 0))
    lazy = changing(FRAMES["enum"](signs), lambda x, seed: x.sample(400, shuffle=True, seed=seed))
    fits = [
        IV2SLS.from_formula("y ~ [x ~ z]", data).fit("cluster", {"groups": ["year", "id"]})
        for data in (lazy, signs)
    ]
    assert_allclose(*(res.bse for res in fits))


def test_a_bare_arrow_array_keeps_its_order(waves):
    model = IV2SLS.from_formula("y ~ [x ~ z]", waves)
    fits = [model.fit("hac-groupsum", {"time": x}) for x in (pa.array(waves.wave), "year")]
    assert_allclose(*(res.bse for res in fits))


@pytest.mark.parametrize("kind", ["table", "enum", "nullable", "records"])
def test_narrow_integers_do_not_overflow_in_a_moment_function(waves, kind):
    def moments(params, data):
        income = np.asarray(data["income"].to_numpy() if kind == "nullable" else data["income"])
        return (income * income / 1e10 - params[0])[:, None]

    data = waves.assign(income=(10**5 + 1000 * waves.id).astype("int32"))
    others = {
        "nullable": data.astype({"income": "Int32"}),
        "records": data[["income"]].to_records(),
    }
    given = others[kind] if kind in others else FRAMES[kind](data)
    given = given.cast({"income": pl.Int32}) if kind == "enum" else given
    found = GMM.from_moments(moments, given, [1.0]).fit().params
    assert_allclose(found, np.mean((data.income / 1e5) ** 2))


@pytest.mark.parametrize("kind", ["table", "enum", "lazy"])
def test_new_rows_of_an_array_model_are_read_by_name(waves, kind):
    res = IV2SLS(waves.y, waves[["w"]], waves.x, waves.z).fit()
    assert_allclose(res.predict(FRAMES[kind](waves)), res.fittedvalues)


def deflated(value, year):
    return value * 1.1 ** (year - year.min())


def is_last(year):
    return year == year.max()


def by_row(value, year):
    return value * 1.1 ** (year - 5)


@pytest.mark.parametrize("count", [2, 9])
@pytest.mark.parametrize(
    "formula",
    ["deflated(y, year) ~ [x ~ z]", "y ~ [x ~ z] + is_last(year)", "y ~ [x ~ deflated(z, year)]"],
)
def test_a_function_of_all_the_years_is_refused_where_each_partition_has_one(waves, formula, count):
    frame = dd.from_map(lambda year: waves[waves.year == year], range(10, 10 + count))
    with pytest.raises(NotComputableError, match="depends on other rows"):
        IV2SLS.from_formula(formula, frame)
    fits = [
        IV2SLS.from_formula("by_row(y, year) ~ [x ~ z]", data).fit()
        for data in (frame, frame.compute())
    ]
    assert_allclose(*(res.params for res in fits))


def test_so_is_one_that_is_zero_in_nearly_every_row():
    data = pd.DataFrame(np.random.default_rng(0).random((9000, 3)), columns=["y", "x", "z"])
    data = data.assign(year=data.index // 3000, grant=1.0 * (data.index % 1000 == 500) + 0)
    formula = "y ~ [x ~ z] + deflated(grant, year)"
    with pytest.raises(NotComputableError, match="depends on other rows"):
        IV2SLS.from_formula(formula, dd.from_pandas(data, 3))
    with pytest.raises(NotComputableError, match="depends on the other rows"):
        IV2SLS.from_formula(formula, data).fit().predict(data[6000:])


@pytest.mark.parametrize("term", ["lag(w)", "I(2 * diff(w))", "w:lead(w, 2)"])
def test_prediction_on_partitions_refuses_a_lag(waves, term):
    res = IV2SLS.from_formula(f"y ~ [x ~ z] + {term}", waves, panel=("id", "year")).fit()
    with pytest.raises(NotComputableError, match="partition"):
        res.predict(dd.from_pandas(waves, 4))


def test_what_else_a_dask_frame_refuses(waves):
    frame = dd.from_pandas(waves, 4)
    with pytest.raises(DataError, match="Dask Series"):
        IV2SLS.from_formula("y ~ [x ~ z]", frame, subset=(frame.w > 0).values)
    seeds = itertools.count()
    unseeded = frame.map_partitions(lambda rows: rows.sample(frac=0.8, random_state=next(seeds)))
    with pytest.raises(DataError, match="changed between two passes"):
        IV2SLS.from_formula("y ~ [x ~ z]", unseeded).fit("HC1")
