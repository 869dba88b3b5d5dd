"""A dynamic panel's fit in the package's summaries, tables, plots, resampling and files."""

import copy
import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import weakid
from tests.models.panel.literal import AR1, DATA, PERIODS, TWO, Literal, model, simulate
from tests.storage.saved_objects import figures
from weakid import IV2SLS, NotComputableError, WeakIDError
from weakid.inference.registry import TESTS

DRAWS = {"n_resamples": 39, "rng": 0}
BLOCKS = {"block_size": 40, "n_blocks": 10, "rng": 0}


@pytest.fixture(scope="module")
def one():
    return model(time_effects=True).fit()


@pytest.fixture(scope="module")
def two():
    return model(TWO, system=True, collapse=True, time_effects=True).fit()


def words(table):
    return " ".join(str(table).split())


def test_the_summary(one):
    text = words(one.summary())
    for part in (
        f"No. Units: {one.n_units}",
        f"No. Instruments: {one.n_instruments}",
        f"No. Observations: {one.nobs}",
        "two-step, Windmeijer",
        str(one.robust_conf_set()),
        f"Arellano-Bond AR(2) {one.serial_correlation_test().statistic:.3f}",
        f"Hansen J {one.overid_test('j').statistic:.3f}",
        f"Sargan {one.overid_test('sargan').statistic:.3f}",
        f"F, differences {one.diagnostics()['differences'].kleibergen_paap_f:.3f}",
    ):
        assert part in text


@pytest.mark.slow
def test_the_summary_of_a_system(two):
    text = words(two.summary(params=["x", "w"], method="ar"))
    for name in ("x", "w"):
        assert str(two.robust_conf_set(name, method="ar")) in text
    for part in ("System GMM", "H0: levels valid", "H0: gmm(x, 2, 3) valid", "F, levels"):
        assert part in text


@pytest.mark.slow
def test_the_summary_says_where_a_measure_of_strength_is_unreliable():
    data = simulate(150, gaps=False)
    data.loc[data.i < 2, "y"] *= 30
    res = model(data=data, collapse=True).fit()
    assert "Kleibergen-Paap LM test are unreliable" in words(res.summary(params=[]))


@pytest.mark.slow
def test_the_summary_notes_serial_correlation():
    data = simulate(300, gaps=False)
    data["y"] += 2 * data.groupby("i").z.shift(2) + 2 * data.z
    assert "The AR(2) test rejects" in words(model(data=data).fit().summary(params=[]))


@pytest.mark.slow
def test_a_table_beside_other_estimators(one):
    data = DATA.dropna()
    others = smf.ols("y ~ x + w", data).fit(), IV2SLS.from_formula("y ~ [x ~ z] + w", data).fit()
    text = words(weakid.summary_col([*others, one]))
    assert f"Units {one.n_units} Instruments {one.n_instruments}" in text
    assert f"AR(2) p-value {one.serial_correlation_test().pvalue:.3f}" in text
    assert f"{one.robust_conf_set():.4f}" in text


@pytest.mark.slow
def test_tidy_and_plots(one, two):
    found = two.robust_conf_set("x")
    assert two.tidy().robust_set["x"].intervals == found.intervals
    assert two.plot_pvalues("x").get_xlabel() == "x"
    assert weakid.plot_sets([one, two], "lag(y)").get_ylabel() == "lag(y)"
    region = two.robust_conf_region()
    assert region.plot().get_ylabel() == "x"
    assert_allclose(region.pvalues([[0.6, 0.3]]), two.robust_test([0.6, 0.3]).pvalue)


@pytest.mark.parametrize("name", ["w", "C(t)[T.3]"])
@pytest.mark.slow
def test_a_control_is_tested_as_if_it_were_in_brackets(one, name):
    """Its AR is the least over lag(y), with only the other controls partialled out."""
    literal = Literal(DATA, [("y", 1)], [("y", 2, PERIODS)], time_effects=True)
    at = list(one.params.index).index(name)
    literal.n_controls -= 1
    order = np.insert(np.delete(np.arange(len(literal.keys)), at), literal.n_controls, at)
    literal.Z = [Z[:, order] for Z in literal.Z]
    literal.X = [X[:, order[: X.shape[1]]] for X in literal.X]
    least = min(literal.ar_and_k([0.5, rho])[0] for rho in np.linspace(-1, 2, 601))
    assert one.robust_test({name: 0.5}, "ar").statistic == pytest.approx(least, rel=1e-4)


REFUSED = {"ar-conditional": "homoskedastic", "heterogeneous": "no average", "tf": "one instrument"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::weakid.InferenceWarning")
@pytest.mark.parametrize("method", TESTS)
def test_every_method_answers_or_says_why_not(method):
    """With strong instruments, every set is near the Wald interval."""
    res = model(
        "y ~ [lag(y) ~ gmm(y, 2, 3)] + w", simulate(400), collapse=True, time_effects=True
    ).fit()
    if method in REFUSED:
        with pytest.raises(NotComputableError, match=REFUSED[method]):
            res.robust_conf_set(method=method)
    else:
        values = res.params["lag(y)"] + res.bse["lag(y)"] * np.array([-6, 0, 6])
        assert list(res.robust_pvalues(values, method=method) > 0.05) == [False, True, False]


def test_terms_are_tested_jointly():
    data = DATA.assign(kind=np.digitize(DATA.z, [-0.5, 0.5]))
    res = model(AR1 + " + C(kind)", data, time_effects=True).fit()
    table = res.wald_test_terms().table
    assert table.df_constraint.to_dict() == {"time effects": 5, "C(kind)": 2, "w": 1, "lag(y)": 1}
    assert table.statistic["time effects"] == pytest.approx(res.wald_test(np.eye(5, 9)).statistic)


def test_what_a_panel_lacks(one):
    for name in ("resid", "fittedvalues", "rsquared", "get_prediction", "compare_covariances"):
        with pytest.raises(AttributeError, match="A dynamic panel"):
            getattr(one, name)
    for call in (one.predict, lambda: one.model.predict(one.params), one.get_robustcov_results):
        with pytest.raises(WeakIDError, match="A dynamic panel"):
            call()
    with pytest.raises(NotComputableError, match="rejection_rates"):
        one.power([0.5])


@pytest.mark.slow
def test_the_models_shorthands(one):
    built = one.model
    assert built.robust_test(0.5).pvalue == one.robust_test(0.5).pvalue
    assert built.overid_test("j").pvalue == one.overid_test("j").pvalue
    assert built.bootstrap(0.5, **DRAWS).pvalue == one.bootstrap(0.5, **DRAWS).pvalue
    assert built.subsample(0.5, **BLOCKS).pvalue == one.subsample(0.5, **BLOCKS).pvalue


def test_the_bootstrap_has_the_statistics_of_the_tests(two):
    restriction = np.eye(len(two.params))[-2:], [0.6, 0.3]
    for hypothesis in ("x = 0.3, lag(y) = 0.6", restriction):
        test = two.bootstrap(hypothesis, **DRAWS)
        assert test.statistic == pytest.approx(two.robust_test(hypothesis, "ar").statistic)
    assert two.bootstrap("overid", **DRAWS).statistic == pytest.approx(
        two.overid_test("j").statistic
    )


@pytest.mark.slow
def test_with_many_units_the_draws_are_chi_square():
    res = model(data=simulate(1000), collapse=True, time_effects=True).fit()
    for hypothesis in (0.5, "overid"):
        test = res.bootstrap(hypothesis, n_resamples=399, rng=0)
        assert test.draws.mean() == pytest.approx(test.df, rel=0.1)


@pytest.mark.parametrize("hypothesis", ["x = 0.3", "w = 1", "x = 0.3, w = 1"])
def test_the_bootstrap_of_a_part_names_what_works(two, hypothesis):
    with pytest.raises(NotComputableError, match=r"A dynamic panel's .* robust_test or subsample"):
        two.bootstrap(hypothesis)
    test = two.subsample(hypothesis, **BLOCKS)
    assert test.statistic == pytest.approx(two.wald_test(hypothesis).statistic)


@pytest.mark.slow
def test_a_block_is_a_panel_of_whole_units():
    """Just identified, so that the sample's first weights, which the blocks keep, do not matter."""
    formula = "y ~ [lag(y) ~ gmm(y, 2, 2, collapse=True)] + w"
    data = simulate(50, gaps=False)
    res = model(formula, data).fit()
    draws = res.subsample(0.5, block_size=48, blocks="consecutive").draws
    blocks = [model(formula, data[data.i.between(at, at + 47)]).fit() for at in range(3)]
    assert_allclose(draws, [block.wald_test("lag(y) = 0.5").statistic for block in blocks])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::weakid.WeakIDWarning")
@pytest.mark.parametrize(
    "twin", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_everything_can_be_stored(one, two, twin):
    for stored in (
        *(one.model, one, two.robust_test("x = 0"), one.serial_correlation_test()),
        *(one.robust_conf_set(), two.robust_conf_region(), two.diagnostics()["levels"]),
        *(
            one.bootstrap(0.5, **DRAWS),
            one.bootstrap("overid", **DRAWS),
            one.subsample(0.5, **BLOCKS),
        ),
    ):
        np.testing.assert_equal(figures(twin(stored)), figures(stored))


def test_a_saved_fit_with_and_without_its_rows(tmp_path):
    built = model(transform="orthogonal", system=True, collapse=True)
    res = built.fit("one-step", cov_kwds={"use_correction": True})
    path = tmp_path / "fit.pkl"
    res.save(path)
    loaded = res.load(path)
    assert loaded.model.transform == "orthogonal"
    assert loaded.robust_test(0.5).pvalue == res.robust_test(0.5).pvalue
    assert loaded.serial_correlation_test().pvalue == res.serial_correlation_test().pvalue

    res.save(path, remove_data=True)
    assert path.stat().st_size < 5000
    stripped = res.load(path)
    assert_allclose(stripped.pvalues, loaded.pvalues)
    text = words(stripped.summary())
    assert f"Hansen J {loaded.overid_test('j').statistic:.3f}" in text
    assert "remove_data() discarded" in text
    for call in (stripped.robust_test, stripped.serial_correlation_test, stripped.model.fit):
        with pytest.raises(NotComputableError, match="remove_data"):
            call()
    assert built.fit().nobs == stripped.nobs
