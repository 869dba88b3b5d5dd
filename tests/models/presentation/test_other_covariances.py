"""compare_covariances, and the summary's note on dependence that a fit does not declare."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.level import dependence
from tests.moments import models
from weakid import IV2SLS, JIVE, NotComputableError, WeakIDError
from weakid.inference.specification.dependence import _new_pairs
from weakid.models.presentation import other_covariances

FORMULA = "y ~ [x ~ z]"
EFFECTS = ["country", "year"]


def panel(seed=0):
    """Exposed countries share the instrument's yearly shock, and a shock to their errors."""
    rng = np.random.default_rng(seed)
    country, year = np.divmod(np.arange(30 * 24), 24)
    exposure = rng.standard_normal(30)[country]
    z, common = exposure * rng.standard_normal((2, 24))[:, year]
    y, v, lat, lon = rng.standard_normal((4, len(z)))
    labels = {"country": [f"c{x}" for x in country], "year": 1990 + year, "region": country // 3}
    data = {"y": y + common, "x": z + v + y, "z": z, "lat": 5 * lat, "lon": 5 * lon}
    return pd.DataFrame(data | labels)


DATA = panel()


def by_country(data=DATA, **options):
    model = IV2SLS.from_formula(FORMULA, data, **(options or {"absorb": EFFECTS}))
    return model.fit("cluster", {"groups": "country"})


def notes(res):
    return " ".join(res.summary(params=[]).extra_txt.split())


def assert_rows(table, model, expected):
    assert table.index.tolist() == list(expected)
    for label, covariance in expected.items():
        res = model.fit(*covariance)
        assert_allclose(
            table.robust_set[label].intervals, res.robust_conf_set().intervals, rtol=1e-8
        )
        assert_allclose(table.robust_p_value[label], res.robust_test().pvalue, rtol=1e-8)


@pytest.mark.parametrize("options", [{"absorb": EFFECTS}, {"panel": tuple(EFFECTS)}])
def test_each_suggested_row_is_that_of_its_own_fit(options):
    data = DATA.assign(z=DATA.z.where(DATA.index % 17 > 0)).sample(frac=1, random_state=0)
    model = IV2SLS.from_formula(FORMULA, data, **options)
    expected = {
        "as fitted": (),
        "HC1": ("HC1",),
        "cluster by country": ("cluster", {"groups": "country"}),
        "cluster by year": ("cluster", {"groups": "year"}),
        "cluster by country and year": ("cluster", {"groups": EFFECTS}),
        "Driscoll-Kraay, with year as time": ("hac-groupsum", {"time": "year"}),
    }
    assert_rows(model.fit().compare_covariances(), model, expected)


def test_declared_clusters_are_kept_or_widened_and_never_narrowed():
    res = by_country(absorb=["region", "year"], panel=tuple(EFFECTS))
    expected = {
        "as fitted": ("cluster", {"groups": "country"}),
        "cluster also by year": ("cluster", {"groups": EFFECTS}),
        "cluster by region": ("cluster", {"groups": "region"}),
        "Driscoll-Kraay, with year as time": ("hac-groupsum", {"time": "year"}),
    }
    assert_rows(res.compare_covariances(), res.model, expected)


def test_conley_gets_twice_its_cutoff():
    model = IV2SLS.from_formula(FORMULA, DATA)
    near, far = (("conley", {"coords": ["lat", "lon"], "cutoff": x}) for x in (60, 120))
    assert_rows(
        model.fit(*near).compare_covariances(), model, {"as fitted": near, "conley, 120 km": far}
    )


def test_every_way_of_listing_alternatives():
    res = by_country()
    years = ("cluster", {"groups": "year"})
    expected = res.model.fit(*years).robust_conf_set(alpha=0.1)
    named = {"cov_type": years[0], "cov_kwds": years[1]}
    for given in (years, [years], ["HC1", years], named, [named], {"mine": years}):
        assert res.compare_covariances("x", given, alpha=0.1).robust_set.iloc[-1] == expected
    arrays = [("cluster", {"groups": DATA[name].to_numpy()}) for name in EFFECTS]
    assert res.compare_covariances(alternatives=arrays).index.is_unique
    assert res.compare_covariances(alternatives={"mine": "HC3"}).index[-1] == "mine"
    assert res.compare_covariances(alternatives=["HC1", "HC3"]).index[1:].tolist() == ["HC1", "HC3"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"alternatives": ["HC9"]}, "cov_type='HC9' is not valid"),
        ({"alternatives": [3]}, "must be a cov_type"),
        ({"alternatives": ("cluster", {"groups": "nation"})}, "nation"),
        ({"alternatives": ["cluster"]}, "needs the clusters"),
        ({"param": "w"}, "no parameter"),
        ({"alpha": 95}, "alpha=95"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(WeakIDError, match=message):
        by_country().compare_covariances(**arguments)


def test_a_set_that_does_not_exist_leaves_its_reason():
    model = JIVE.from_formula(
        "y ~ [x ~ z + lat + lon]", DATA.assign(half=DATA.region // 5), absorb="half"
    )
    row = model.fit("HC1").compare_covariances().loc["cluster by half"]
    assert pd.isna(row.robust_set) and "2 clusters for 3 instruments" in row.notes


def test_rows_without_a_label_show_in_the_count():
    res = IV2SLS.from_formula(FORMULA, DATA.assign(g=DATA.region.where(DATA.index >= 20))).fit()
    table = res.compare_covariances(alternatives=("cluster", {"groups": "g"}))
    assert table.nobs.tolist() == [720, 700]


def test_a_moment_function_is_fitted_again():
    model = models.exponential()
    table = model.fit(n_starts=1).compare_covariances("b", ["HAC"])
    assert table.robust_set["HAC"] == model.fit(cov_type="HAC", n_starts=1).robust_conf_set("b")


def test_a_dask_frame_has_the_clusters_of_its_effects():
    lazy = by_country(dd.from_pandas(DATA, npartitions=2)).compare_covariances()
    expected = by_country().compare_covariances().robust_set["cluster also by year"]
    assert_allclose(
        lazy.robust_set["cluster also by year"].intervals, expected.intervals, rtol=1e-8
    )


def test_numbered_units_are_not_taken_for_time_beside_an_effect_that_names_it():
    data = DATA.assign(country=DATA.index // 24)
    table = by_country(data, absorb=["region:year", "country"]).compare_covariances()
    assert not table.index.str.contains("Driscoll").any()


def test_the_note_names_the_method_and_outlasts_the_rows():
    res = by_country()
    text = notes(res)
    assert "dependence that the fit does not declare" in text and "compare_covariances()" in text
    assert notes(by_country(DATA.assign(y=1e6 * DATA.y).sample(frac=1, random_state=0))) == text
    assert "not declare" not in notes(res.get_robustcov_results("cluster", groups=EFFECTS))
    res.remove_data()
    assert notes(res) == text
    with pytest.raises(NotComputableError, match="remove_data"):
        res.compare_covariances()


def test_large_data_are_not_checked_and_say_so(monkeypatch):
    monkeypatch.setattr(other_covariances, "MOST_CHECKED_ROWS", len(DATA) - 1)
    assert "not looked for" in notes(by_country())


@pytest.mark.parametrize("n_declared", [1, 2])
@pytest.mark.parametrize("counts", [(30, 4, 6), (3, 20, 6)])
def test_the_new_pairs_follow_their_definition(counts, n_declared):
    rng = np.random.default_rng(0)
    wider, *declared = (rng.permutation(90) % count for count in counts[: 1 + n_declared])
    scores = rng.standard_normal((2, 90))
    is_new = (wider[:, None] == wider) & np.all([way[:, None] != way for way in declared], axis=0)
    expected = []
    for way in declared:
        members = np.eye(way.max() + 1)[way]
        sums = np.array([members.T @ (is_new * np.outer(s, s)) @ members for s in scores])
        expected.append(sums.sum() / np.sqrt(2 * np.sum(sums**2)))
    assert_allclose(_new_pairs(scores, [wider], declared), expected)


@pytest.mark.parametrize(
    ("design", "least", "most"),
    [
        ("heteroskedastic, fitted as nonrobust", 0.6, 1),
        ("homoskedastic, 500 rows", 0, 0.08),
        ("independent rows, 150 pairs absorbed", 0, 0.08),
        pytest.param("shock times exposure, by country", 0.9, 1, marks=pytest.mark.slow),
        pytest.param("shock times exposure, two-way", 0.6, 1, marks=pytest.mark.slow),
        pytest.param("no common shock, two-way", 0, 0.12, marks=pytest.mark.slow),
    ],
)
def test_how_often_the_note_appears(design, least, most):
    assert least <= np.mean(dependence.draw(design, 0, 80)[:, 0] == 0) <= most
