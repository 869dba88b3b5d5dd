"""Clustered fits of large data form neither their rows nor any dummies, and give the same answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.models.data.test_large_data import (
    DATA,
    FORMULA,
    STATES,
    assert_alike,
    in_small_pieces,
    lazy,
)
from weakid import GMM, IV2SLS, LIML, NotComputableError, thresholds
from weakid.core.data import piecewise
from weakid.core.data.scores import GroupSums, renumbered
from weakid.inputs.partitioned import partitions
from weakid.models.presentation import other_covariances
from weakid.problems import linear

pytestmark = pytest.mark.filterwarnings("ignore::weakid.InferenceWarning")

PEOPLE = DATA.assign(person=DATA.index % 600, shift=DATA.index // 7 % 3, t=DATA.year - 1992.5)
BY_PERSON = "cluster", {"groups": "person"}


@pytest.fixture(autouse=True)
def as_large_data(monkeypatch):
    monkeypatch.setattr(thresholds, "ROW_DF_OPERATIONS", 0)
    monkeypatch.setattr(other_covariances, "MOST_CHECKED_ROWS", 0)
    monkeypatch.setattr(partitions, "_MOST_COLLECTED", 0)
    monkeypatch.setattr(linear, "affords_jackknife", lambda problem: False)


def some_by_default(cases, sources=("memory", "dask")):
    """All pairs of a case and a source, of which only the first two in memory are not slow."""
    return [
        pytest.param(name, source, marks=[] if at < 2 and source == "memory" else pytest.mark.slow)
        for at, name in enumerate(cases)
        for source in sources
        if source == "memory" or "[" not in str(cases[name][2].get("absorb"))[1:]
    ]


SMALL = {
    "effects": (IV2SLS, FORMULA, {"absorb": ["person", "year"], "weights": "wt"}, BY_PERSON),
    "the guard": (IV2SLS, "event ~ [x ~ I(z > 1.5)] + w", {}, BY_PERSON),
    "effects that differ": (IV2SLS, "y ~ [x ~ z + z2 + w]", {}, BY_PERSON),
    "two regressors": (LIML, "y ~ [x + x2 ~ z + z2 + z3] + w", {"absorb": "firm"}, BY_PERSON),
    "GMM": (GMM, FORMULA, {"weights": "wt"}, ("two-step", *BY_PERSON)),
}


@pytest.mark.parametrize(("name", "source"), some_by_default(SMALL))
def test_small_clusters_are_added_up_from_pieces(name, source, monkeypatch):
    monkeypatch.setattr(thresholds, "AVERAGE_LEVERAGE_ENTRIES", 0)
    monkeypatch.setattr(thresholds, "NEGLIGIBLE_CLUSTER_LEVERAGE", 1)
    cls, formula, options, covariance = SMALL[name]
    expected = cls.from_formula(formula, PEOPLE, **options).fit(*covariance)
    in_small_pieces(monkeypatch)
    monkeypatch.setattr(piecewise, "_MOST_CONDENSED", 0)
    model = cls.from_formula(formula, lazy(PEOPLE) if source == "dask" else PEOPLE, **options)

    assert_alike(model.fit(*covariance), expected)
    assert model._dataset.rows.cache.materialized is None


def test_a_small_cluster_of_high_leverage_still_gets_its_own_adjustment(monkeypatch):
    formula = "y ~ [x ~ z + I(person < 3)] + w"
    expected = IV2SLS.from_formula(formula, PEOPLE).fit(*BY_PERSON)
    in_small_pieces(monkeypatch)
    monkeypatch.setattr(piecewise, "_WORTHWHILE", 0)
    monkeypatch.setattr(thresholds, "AVERAGE_LEVERAGE_ENTRIES", 0)

    assert_alike(IV2SLS.from_formula(formula, PEOPLE).fit(*BY_PERSON), expected)


@pytest.mark.slow
def test_dask_names_what_it_lacks_for_too_many_clusters(monkeypatch):
    in_small_pieces(monkeypatch)
    monkeypatch.setattr(piecewise, "_MOST_CONDENSED", 0)
    with pytest.raises(NotComputableError, match="cross products of 600 clusters"):
        IV2SLS.from_formula(FORMULA, lazy(PEOPLE)).fit("CR2", {"groups": "person"})


TWO_WAY = "cluster", {"groups": ["state", "year"]}
CROSSED = {
    "weights": (IV2SLS, FORMULA, {"absorb": ["firm", "year"], "weights": "wt"}, ("CR2", STATES)),
    "slopes": (IV2SLS, FORMULA, {"absorb": ["state[t]", "shift[z3]"]}, ("cluster", STATES)),
    "none nested": (IV2SLS, FORMULA, {"absorb": ["year", "shift"]}, ("CR3", STATES)),
    "two nested": (LIML, FORMULA, {"absorb": ["firm", "state:kind", "year"]}, ("cluster", STATES)),
    "two-way": (IV2SLS, FORMULA, {"absorb": ["state", "year"], "weights": "wt"}, TWO_WAY),
    "a dummy inside one cluster": (IV2SLS, FORMULA, {"absorb": ["state", "odd"]}, ("CR2", STATES)),
    "the guard": (IV2SLS, "event ~ [x ~ mark] + w", {"absorb": "year"}, ("cluster", STATES)),
}


@pytest.mark.parametrize(("name", "source"), some_by_default(CROSSED))
def test_effects_across_clusters_need_no_dense_dummies(name, source, monkeypatch):
    data = PEOPLE.assign(odd=np.where(PEOPLE.state == 0, 9, PEOPLE["shift"]))
    cls, formula, options, covariance = CROSSED[name]
    expected = cls.from_formula(formula, data, **options).fit(*covariance)
    in_small_pieces(monkeypatch)
    model = cls.from_formula(formula, lazy(data) if source == "dask" else data, **options)

    assert_alike(model.fit(*covariance), expected)
    assert model._dataset.rows.cache.materialized is None


@pytest.mark.parametrize("spread", [1, 3, 10**9])
def test_renumbering_is_numpys(spread):
    codes = 5 + spread * np.random.default_rng(0).integers(40, size=200)
    for found, expected in zip(
        renumbered(codes), np.unique(codes, return_inverse=True), strict=True
    ):
        assert_array_equal(found, expected)


def test_sums_of_parts_with_some_groups_add_up():
    rng = np.random.default_rng(0)
    codes = np.sort(rng.integers(30, size=50))
    values = rng.standard_normal((50, 2))
    first, second, third = (
        GroupSums.of(values[rows], codes[rows], 31) for rows in np.array_split(np.arange(50), 3)
    )
    expected = [np.bincount(codes, column, 31) for column in values.T]

    assert_allclose((first + (second + third)).table().T, expected)
