"""Rows that are read in pieces, in memory or from Dask, give the answers of rows that are simply formed."""

import os
import pickle
import re
import signal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import weakid
from weakid import (
    GEL,
    GMM,
    IV2SLS,
    JIVE,
    LIML,
    DataError,
    Fuller,
    KClass,
    NotComputableError,
    thresholds,
)
from weakid.core.data import basis, piecewise
from weakid.inputs.partitioned import partitions
from weakid.models.presentation import other_covariances

pytestmark = pytest.mark.filterwarnings("ignore::weakid.InferenceWarning")

FORMULA = "y ~ [x ~ z + z2] + w"
STATES = {"groups": "state"}


def make_frame(n=2400):
    rng = np.random.default_rng(0)
    firm, year = rng.integers(90, size=n), rng.integers(5, size=n)
    state = (firm**2 // 700).clip(max=10)
    z, z2, z3, w, u, v, v2 = (
        rng.standard_normal((7, n)) + 0.4 * rng.standard_normal((7, 11))[:, state]
    )
    u = u * np.exp(0.4 * z) + np.sin(firm) + year / 3
    x = 0.4 * z + 0.3 * z2 + 0.5 * u + v
    columns = {"y": x + w + u, "x": x, "x2": z3 + v2, "z": z, "z2": z2, "z3": z3, "w": w}
    # Sorted, so that each partition lacks most of the kinds.
    kind = np.array(list("dcba"))[np.sort(rng.integers(4, size=n))]
    labels = {"firm": firm, "year": 1990 + year, "state": state, "kind": kind}
    rare = {"mark": 1.0 * (np.arange(n) % 300 == 7), "event": 1.0 * (u > 3)}
    return pd.DataFrame({**columns, **labels, **rare, "wt": rng.uniform(0.2, 3, n)})


DATA = make_frame()
MESSY = DATA.assign(
    w=DATA.w.where((DATA.index % 13 > 0) & (DATA.index >= 700)),
    wt=DATA.wt.where(DATA.index % 17 > 0, 0),
    state=DATA.state.where(DATA.index % 19 > 0),
    firm=np.where(DATA.index % 401 > 0, DATA.firm, 1000 + DATA.index),
    kind=DATA.kind.where(DATA.index != 802, "alone"),
)


def lazy(data=DATA):
    return dd.from_pandas(data, npartitions=4)


def figures(res):
    tests = [
        res.robust_test(0.9 * np.ones(len(res.model.endogenous_names)), x) for x in ("auto", "ar")
    ]
    tests += [res.endogeneity_test()] + (
        [res.overid_test()] if "z2" in res.model.instrument_names else []
    )
    found = [res.params, res.bse, res.pvalues, res.nobs, res.df_resid, res.rsquared]
    found += [res.diagnostics().first_stage_f, *([x.statistic, x.pvalue] for x in tests)]
    return np.concatenate([np.ravel(part) for part in found])


def printout(res):
    return re.sub(r"(Date|Time):.{32}", "", str(res.summary()))


def assert_alike(found, expected):
    assert_allclose(figures(found), figures(expected), rtol=1e-8, atol=1e-12)
    assert printout(found) == printout(expected)


def in_small_pieces(monkeypatch):
    monkeypatch.setattr(piecewise, "SMALL_DATA", 0)
    monkeypatch.setattr(piecewise, "_WORTHWHILE", 1)
    monkeypatch.setattr(basis, "_PIECE_ROWS", 200)
    monkeypatch.setattr(basis, "_PART_ROWS", 500)


CASES = {
    "homoskedastic": (LIML, FORMULA, {}, ()),
    "HC1, categories": (IV2SLS, FORMULA + " + C(year) + kind:w", {"weights": "wt"}, ("HC1",)),
    "HC3, one effect": (Fuller, FORMULA, {"absorb": "firm", "weights": "wt"}, ("HC3",)),
    "HC1, two effects": (KClass, FORMULA, {"absorb": ["firm", "year"], "kappa": 0.6}, ("HC1",)),
    "the guard of rows": (IV2SLS, "event ~ [x ~ mark] + w", {}, ("HC1",)),
    "an exactly fitted row": (IV2SLS, "y ~ [x ~ z + I(y > 13)] + I(wt > 2.997)", {}, ("HC0",)),
    "clusters": (IV2SLS, FORMULA, {"weights": "wt"}, ("cluster", STATES)),
    "small clusters": (IV2SLS, FORMULA + " + kind", {}, ("cluster", {"groups": "firm:year"})),
    "nested effects": (LIML, FORMULA, {"absorb": "firm"}, ("CR2", STATES)),
    "crossing effects": (IV2SLS, FORMULA, {"absorb": ["firm", "year"]}, ("cluster", STATES)),
    "two-way": (IV2SLS, FORMULA, {"absorb": "kind"}, ("cluster", {"groups": ["firm", "year"]})),
    "the guard of clusters": (IV2SLS, "event ~ [x ~ mark] + w", {}, ("cluster", STATES)),
    "two regressors": (IV2SLS, "y ~ 0 + kind + [x + x2 ~ z + z2 + z3]", {}, ("cluster", STATES)),
    "raw years": (IV2SLS, FORMULA + " + year + I(year**2) + I(w * 1e4 + z3)", {}, ("HC1",)),
    "GMM": (GMM, FORMULA, {"weights": "wt"}, ("two-step", "HC1")),
    "GMM, HC2": (GMM, FORMULA, {}, ("two-step", "HC2")),
    "clustered GMM": (GMM, FORMULA, {"absorb": "firm"}, ("two-step", "cluster", STATES)),
    "GMM, few clusters": (GMM, FORMULA + " + C(year) * kind", {}, ("two-step", "cluster", STATES)),
}


@pytest.mark.parametrize(
    ("name", "source"),
    [
        pytest.param(name, source, marks=[pytest.mark.slow] * ((at + shift) % 4 > 0))
        for at, name in enumerate(CASES)
        for shift, source in ((2, "memory"), (3, "dask"))
    ],
)
def test_pieces_change_nothing(name, source, monkeypatch):
    # Large data skip the terms that join two rows and the check for dependence, and so must these.
    monkeypatch.setattr(thresholds, "ROW_DF_OPERATIONS", 0)
    monkeypatch.setattr(other_covariances, "MOST_CHECKED_ROWS", 0)
    cls, formula, options, covariance = CASES[name]
    expected = cls.from_formula(formula, DATA, **options).fit(*covariance)
    in_small_pieces(monkeypatch)
    if source == "dask" and name != "HC1, two effects":
        monkeypatch.setattr(partitions, "_MOST_COLLECTED", 0)
    found = cls.from_formula(formula, lazy() if source == "dask" else DATA, **options).fit(
        *covariance
    )

    assert_alike(found, expected)


@pytest.mark.parametrize("covariance", [("HC1",), ("cluster", STATES)])
@pytest.mark.slow
def test_effects_too_many_for_dummies_count_as_even(covariance, monkeypatch):
    monkeypatch.setattr(thresholds, "EXACT_LEVERAGE_ENTRIES", 0)
    fit = lambda data: IV2SLS.from_formula(FORMULA, data, absorb=["firm", "year"]).fit(*covariance)  # noqa: E731
    expected = figures(fit(DATA))
    in_small_pieces(monkeypatch)
    for data in (DATA, lazy()):
        assert_allclose(figures(fit(data)), expected, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    "order", ["shuffled", *(pytest.param(x, marks=pytest.mark.slow) for x in ("person", "year"))]
)
def test_a_panel_of_many_persons_is_added_up_in_parts(order, monkeypatch):
    """It is unbalanced and weighted, with repeated years and singletons."""
    monkeypatch.setattr(thresholds, "AVERAGE_LEVERAGE_ENTRIES", 0)
    monkeypatch.setattr(thresholds, "EXACT_LEVERAGE_ENTRIES", 0)
    monkeypatch.setattr(thresholds, "NEGLIGIBLE_CLUSTER_LEVERAGE", 1)
    monkeypatch.setattr(other_covariances, "MOST_CHECKED_ROWS", 0)
    person, year = np.random.default_rng(1).integers([700, 12], size=(len(DATA), 2)).T
    data = DATA.assign(person=10**9 + 99 * person, year=year)
    data = data if order == "shuffled" else data.sort_values(order, ignore_index=True)

    def fit(rows):
        model = IV2SLS.from_formula(FORMULA, rows, absorb=["year", "person"], weights="wt")
        return model.fit("cluster", {"groups": "person"})

    expected = fit(data)
    expected.summary()
    for name, limit in {
        "core.data.piecewise.SMALL_DATA": 0,
        "core.data.effects._PART_ENTRIES": 900,
        "core.data.reduced_system._PART_LEVELS": 300,
        "core.variance.cluster_sums._MOST_PRODUCTS": 0,
        "inputs.partitioned.partitions._MANY_LEVELS": 0,
        "inputs.partitioned.partitions._PART_ELEMENTS": 2000,
    }.items():
        monkeypatch.setattr(f"weakid.{name}", limit)
    found = fit(lazy(data))
    assert_allclose(found.first_stage["x"].bse, expected.first_stage["x"].bse, rtol=1e-8)
    assert not found.model._dataset.rows._condensed
    assert_alike(found, expected)


def test_large_data_in_memory_form_no_rows_until_asked(monkeypatch):
    expected = IV2SLS.from_formula(FORMULA, DATA, absorb="state[w]").fit("HC1")
    in_small_pieces(monkeypatch)
    model = IV2SLS.from_formula(FORMULA, DATA)
    for covariance in [(), ("HC1",), ("cluster", STATES)]:
        res = model.fit(*covariance)
        res.robust_conf_set(), res.overid_test()
    assert model._dataset.rows.cache.materialized is None
    res = IV2SLS.from_formula(FORMULA, DATA, absorb="state[w]").fit("HC1")
    assert_allclose(res.resid, expected.resid, atol=1e-10)
    assert_alike(pickle.loads(pickle.dumps(res)), expected)
    test = res.bootstrap(0.9, n_resamples=19, rng=0)
    assert pickle.loads(pickle.dumps(test)).conf_set(0.2).intervals == test.conf_set(0.2).intervals


@pytest.mark.parametrize("absorb", [None, ["firm", "year"]])
def test_rows_are_dropped_and_counted_as_in_memory(absorb):
    data = MESSY.astype({"kind": "category"})
    fits = [
        IV2SLS.from_formula(
            FORMULA + " + kind", x, weights="wt", absorb=absorb, subset=x.z < 2
        ).fit("cluster", STATES)
        for x in (lazy(data), data)
    ]
    assert_alike(*fits)
    for name in ("resid", "fittedvalues"):
        found, expected = (getattr(res, name) for res in fits)
        pd.testing.assert_series_equal(found.compute(), expected, atol=1e-9)
    used = data.loc[fits[1].resid.index]
    for res in fits:
        assert_allclose(res.predict(lazy(used)).compute(), fits[1].fittedvalues, atol=1e-9)
    assert_allclose(fits[0].predict(used.head()), fits[0].predict().head(npartitions=-1))


def test_effects_that_the_sample_does_not_connect_predict_nan_as_in_memory():
    data = DATA.assign(year=DATA.year + 10 * (DATA.firm >= 45))
    from_dask, in_memory = (
        IV2SLS.from_formula(FORMULA, x, weights="wt", absorb=["firm", "year"]).fit()
        for x in (lazy(data), data)
    )
    new = data.head(4).assign(firm=[1, 1, 50, 50], year=[1990, 2000, 1991, 2001])
    with pytest.warns(weakid.SpecificationWarning, match="2 row"):
        expected = in_memory.predict(new)
    assert expected.isna().tolist() == [False, True, True, False]
    assert_allclose(from_dask.predict(new), expected, atol=1e-9)
    assert from_dask.predict(new.assign(firm=999)).isna().all()


def test_labels_are_cleaned_across_partitions():
    names = "s" + DATA.state.astype(str)
    data = DATA.assign(
        name=(names + np.where(DATA.index > 1800, " ", "")).where(DATA.index != 1300, ".")
    )
    with pytest.warns(weakid.SpecificationWarning, match="read as"):
        res = IV2SLS.from_formula(FORMULA, lazy(data), absorb="name").fit(
            "cluster", {"groups": "name"}
        )
    expected = IV2SLS.from_formula(FORMULA, DATA.drop(1300), absorb="state").fit("cluster", STATES)
    assert_allclose(figures(res), figures(expected), rtol=1e-8)


def test_messages_about_labels_do_not_count_cells_as_rows():
    blank = DATA.assign(name=("s" + DATA.state.astype(str)).where(DATA.index % 9 > 0, "."))
    with pytest.warns(weakid.SpecificationWarning, match=r"such as '\.', read as missing\.$"):
        IV2SLS.from_formula(FORMULA, lazy(blank), absorb="name")
    unlabelled = lazy(DATA.assign(state=MESSY.state))
    with pytest.raises(DataError, match=r"^Values are missing in absorb 'state'\. Fill them"):
        IV2SLS.from_formula(FORMULA, unlabelled, absorb="state", missing="raise")


def test_a_warning_from_a_late_partition_arrives_once():
    data = DATA.assign(p=DATA.wt.where(DATA.index < 1300, DATA.w))
    with pytest.warns(weakid.SpecificationWarning, match="undefined") as caught:
        res = IV2SLS.from_formula(FORMULA + " + np.log(p)", lazy(data)).fit("HC1")
    assert (len(caught), res.nobs) == (1, (data.p > 0).sum())


def test_terms_that_differ_only_in_a_digit_each_get_their_warning():
    data = DATA.assign(p1=DATA.w + 2, p2=DATA.z3 + 2)
    with pytest.warns(weakid.SpecificationWarning, match="undefined") as caught:
        IV2SLS.from_formula(FORMULA + " + np.log(p1) + np.log(p2)", lazy(data))
    terms = sorted(re.search(r"p\d", str(warning.message))[0] for warning in caught)
    assert terms == ["p1", "p2"]


def test_collinear_columns_and_large_means_lose_no_digits():
    data = DATA.assign(far=1e9 + np.arange(len(DATA)), twice=2 * DATA.w, near=np.arange(len(DATA)))
    with pytest.warns(weakid.CollinearityWarning, match="twice"):
        res = IV2SLS.from_formula(FORMULA + " + twice + far", lazy(data)).fit("cluster", STATES)
    expected = IV2SLS.from_formula(FORMULA + " + near", data).fit("cluster", STATES)
    assert_allclose(
        [res.params[1:], res.bse[1:]], [expected.params[1:], expected.bse[1:]], rtol=1e-10
    )
    assert_allclose(res.resid.compute(), expected.resid, atol=1e-7)


@pytest.mark.parametrize("absorb", [None, "firm", ["firm", "year"]])
def test_the_wild_cluster_bootstrap_makes_the_same_draws(absorb):
    fits = [
        IV2SLS.from_formula(FORMULA, x, absorb=absorb).fit("cluster", STATES)
        for x in (lazy(), DATA)
    ]
    for hypothesis in ("overid", "w = 1", "x = 0.9"):
        found, expected = (res.bootstrap(hypothesis, n_resamples=49, rng=0) for res in fits)
        assert_allclose(
            [found.statistic, *found.draws], [expected.statistic, *expected.draws], rtol=1e-7
        )
    assert_allclose(found.conf_set(0.2).intervals, expected.conf_set(0.2).intervals, rtol=1e-6)


@pytest.mark.parametrize("covariance", [("HC1",), ("cluster", STATES)])
def test_tests_of_a_control_and_of_an_instrument(covariance):
    fits = [IV2SLS.from_formula(FORMULA, x).fit(*covariance) for x in (lazy(), DATA)]
    found, expected = (
        [res.robust_test("w = 1").pvalue, res.overid_test(instruments="z2").pvalue] for res in fits
    )
    assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize("covariance", [("HC1",), ("CR2", STATES)])
def test_a_fit_is_saved_without_its_rows_and_keeps_them_itself(covariance):
    res = IV2SLS.from_formula(FORMULA, lazy()).fit(*covariance)
    assert printout(pickle.loads(pickle.dumps(res))) == printout(res)
    assert len(res.resid) == len(DATA)


def test_a_clustered_summary_reads_the_regressors_twice():
    calls = []

    def counted(values):
        calls.append(len(values))
        return values

    data = lazy(make_frame(12_000))
    model = IV2SLS.from_formula("y ~ [x ~ z + z2] + counted(w)", data)
    model.fit("cluster", STATES).summary()
    assert calls.count(3000) == 2 * data.npartitions


@pytest.mark.parametrize(
    "term",
    [
        "center(w)",
        "I(w - w.mean())",
        "w.shift(1)",
        "w.rank()",
        "pd.qcut(w, 3)",
        "w.groupby(firm).transform('mean')",
    ],
)
def test_a_term_that_reads_other_rows_is_refused(term):
    with pytest.raises(NotComputableError, match="a partition at a time"):
        IV2SLS.from_formula(f"y ~ [x ~ z + {term}]", lazy())


@pytest.mark.parametrize(
    "term", ["late.groupby(firm).transform('max')", "pd.factorize(kind)[0]", "hidden(late)"]
)
def test_so_is_one_whose_first_partition_shows_no_sign(term):
    hidden = lambda values: values.shift(fill_value=0)  # noqa: E731, F841
    data = lazy(DATA.assign(late=DATA.w * (DATA.index > 1500)))
    with pytest.raises(NotComputableError, match="a partition at a time"):
        IV2SLS.from_formula(f"{FORMULA} + {term}", data)


def test_late_partitions_show_single_precision_and_other_types():
    data = make_frame(9000)
    first, second = ((data[x] * (data.index > 2500)).astype("float32") for x in ("wt", "z3"))
    with pytest.warns(weakid.CollinearityWarning, match="'c'"):
        IV2SLS.from_formula(
            FORMULA + " + a + b + c", lazy(data.assign(a=first, b=second, c=first + second))
        )
    parts = [DATA[:900].assign(b=DATA.w > 0), DATA[900:].assign(b=1 * (DATA.w > 0))]
    with pytest.raises(DataError, match="b is numbers in some partitions"):
        IV2SLS.from_formula(
            FORMULA + " + b", dd.from_map(lambda part: part, parts, enforce_metadata=False)
        )


def test_what_needs_the_rows_says_so():
    data = lazy()
    model = IV2SLS.from_formula(FORMULA, data)
    res = model.fit("HC1")
    for call in [
        lambda: JIVE.from_formula(FORMULA, data),
        lambda: GEL.from_formula(FORMULA, data),
        lambda: GMM.from_formula(FORMULA, data).fit("cue"),
        lambda: IV2SLS.from_formula(FORMULA, data, absorb="firm[year]"),
        lambda: model.fit("HAC"),
        lambda: res.ols.HC0_se,
        lambda: res.reduced_form.get_prediction(),
        lambda: res.robust_test(method="gelr"),
        lambda: res.robust_test(method="jackknife-ar"),
        res.subsample,
        res.bootstrap,
    ]:
        with pytest.raises(NotComputableError, match="needs all the rows in memory"):
            call()
    outside = np.ones(600)  # noqa: F841, as long as a partition
    for formula, options in [
        (FORMULA + " + outside", {}),
        (FORMULA, {"weights": np.ones(len(DATA))}),
    ]:
        with pytest.raises(DataError, match="With a Dask frame"):
            IV2SLS.from_formula(formula, data, **options)
    with pytest.raises(weakid.FormulaError, match="Did you mean 'firm'"):
        IV2SLS.from_formula(FORMULA + " + frim", data)
    with pytest.raises(DataError, match="Values are missing in w"):
        IV2SLS.from_formula(FORMULA, lazy(MESSY), missing="raise")


@pytest.mark.slow
def test_a_cluster_gives_the_same_answer_although_a_worker_is_killed(tmp_path):
    marker, main = tmp_path / "killed", os.getpid()

    def fatal(frame):
        """Kills the first worker that meets the last rows."""
        if os.getpid() != main and len(DATA) - 1 in frame.index and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return frame

    def fit(data):
        model = IV2SLS.from_formula(
            FORMULA + " + kind", data, weights="wt", absorb=["firm", "year"]
        )
        return model.fit("cluster", STATES)

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster):
        res = fit(
            dd.from_pandas(MESSY, npartitions=9).map_partitions(fatal, meta=lazy(MESSY)._meta)
        )
        assert marker.exists()
        assert_alike(res, fit(MESSY))
        assert_allclose(res.resid.compute(), fit(MESSY).resid, atol=1e-9)
