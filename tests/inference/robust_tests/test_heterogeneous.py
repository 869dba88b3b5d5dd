"""The test of the average effect, against its equations and where the default set misses it."""

import pickle
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests import judges, literal, samples
from tests.adjusted import Literal, fit, plain, together
from tests.level import average, generators
from tests.moments import models
from weakid import IV2SLS, JIVE, InferenceWarning, NotComputableError, WeakIDError, summary_col

pytestmark = pytest.mark.filterwarnings("ignore::weakid.CollinearityWarning")
METHOD = "heterogeneous"


def drawn(design, seed=0):
    return average.DESIGNS[design](np.random.default_rng(seed))


@pytest.mark.parametrize("concentration", [1.0, 60.0])
@pytest.mark.parametrize("name", ["HC1", "cluster"])
def test_the_statistic_follows_its_equations(name, concentration):
    sample = plain(1, concentration=concentration)
    sample = replace(sample, dependent=sample.dependent + 0.4 * sample.instruments[:, 0])
    oracle = Literal(sample)
    variance, eta = oracle.variance(name)
    same = np.eye(oracle.n) if name == "HC1" else together(sample.groups[:, 0])
    x = oracle.q.T @ oracle.x[:, 0]

    def parts(b):
        """The score, the two variances, and the rows' scores without and with their misfit."""
        change = np.kron([b, [0, 1]], np.eye(3))
        (gg, gx), (xg, xx) = (change @ variance @ change.T).reshape(2, 3, 2, 3).swapaxes(1, 2)
        g = oracle.q.T @ oracle.yx @ b
        own = oracle.q @ x * (oracle.errors @ b) + oracle.q @ g * oracle.errors[:, 1]
        whole = own + oracle.q @ x * (oracle.q @ (g - x * (x @ g) / (x @ x)))
        delta = x @ gg @ x + g @ xx @ g + 2 * x @ gx @ g
        noise = np.trace(xx @ gg + xg @ xg)
        return x @ g - np.trace(xg), delta, noise, own @ same @ own, whole @ same @ whole

    orthonormal = np.array([parts(b) for b in literal.power(oracle.yx.T @ oracle.yx, -0.5)])
    factor = max(orthonormal[:, 1].sum() / orthonormal[:, 3].sum(), 1)
    for value in (-2.0, 0.5, 1.3):
        score, delta, noise, own, whole = parts(np.array([1, -value]))
        f = score**2 / max(delta, noise, delta + factor * (whole - own))
        test = fit(sample, name).robust_test(value, METHOD)
        assert_allclose([test.statistic, test.pvalue], [f, stats.f.sf(f, 1, eta)], rtol=1e-8)


@pytest.mark.parametrize("cluster", [None, "person"])
def test_the_jackknife_form_follows_its_equations(cluster):
    data = judges.cases(n=420, judges=105)
    model = IV2SLS.from_formula("y ~ [x ~ C(judge)] + w", data, absorb="month")
    res = model.fit("cluster", {"groups": cluster}) if cluster else model.fit()
    oracle = judges.Literal(data, ["month"], cluster=cluster)
    a = res._problem.jackknife.matrix("symmetric")[0]
    # Its blocks' equations are solved literally in test_jackknife.py, on fewer rows.
    a = a.with_blocks(np.eye(oracle.n)) * ~oracle.same
    x = oracle.m_w @ oracle.x[:, 0]
    u = oracle.m_w @ oracle.y - 0.7 * x
    adjust = oracle.blocks(oracle.m, -0.5) @ oracle.m
    misfit = oracle.blocks(oracle.m_w, -0.5) @ (u - judges.projection(oracle.p @ x[:, None]) @ u)
    scores = oracle.members @ (a @ x * misfit + a @ u * (adjust @ x))
    between = oracle.between(a, adjust @ x, adjust @ u)
    f = (x @ a @ u) ** 2 / max(scores @ scores, np.sum(between * (between + between.T)))
    test = res.robust_test(0.7, METHOD)
    assert test.df == (1, len(oracle.members) - 1)
    assert_allclose(test.statistic, f, rtol=1e-7)


@pytest.mark.parametrize("design", ["3 of 40 clusters treated", "shift-share:"])
def test_with_one_instrument_it_is_the_default_test(design):
    res = drawn(next(name for name in average.DESIGNS if name.startswith(design)))
    values = [-1, 0.1, 0.4, np.inf]
    tolerance = 0.02 if design == "shift-share:" else 1e-9  # its χ² becomes F(1, n - 2)
    assert_allclose(
        res.robust_pvalues(values, method=METHOD), res.robust_pvalues(values), atol=tolerance
    )


@pytest.mark.parametrize(
    "design",
    [
        "20 sites, effect sd 2",
        "3 weak sites, effect sd 2",
        "120 judges of 12, weak, effect sd 2",
        "opposed: two-way 30 x 30, k=2",
        "opposed: AR(0.7), n=300, k=3",
        "opposed: Conley, 600 places, k=2",
        "2 weak instruments, rho=0.99",
        "80 rows, k=30, homoskedastic",
    ],
)
def test_the_set_is_what_the_test_accepts_and_survives_saving(design):
    res = drawn(design)
    found = res.robust_conf_set(alpha=0.2, method=METHOD)
    values = np.tan(np.linspace(-1.57, 1.57, 2001))
    accepted = res.robust_pvalues(values, method=METHOD) >= 0.2
    assert accepted.any() and accepted.tolist() == [value in found for value in values]
    ends = [end for piece in found.intervals for end in piece if np.isfinite(end)]
    assert_allclose(res.robust_pvalues(ends, method=METHOD), 0.2, rtol=1e-7)
    res.remove_data()
    assert pickle.loads(pickle.dumps(res)).robust_conf_set(alpha=0.2, method=METHOD) == found


@pytest.mark.parametrize("covariance", ["nonrobust", "cluster", "two-way"])
def test_units_rotations_and_row_order_change_nothing(covariance):
    sample = samples.draw(1, concentration=80)
    sample = replace(sample, dependent=sample.dependent + sample.instruments[:, 0])
    rng = np.random.default_rng(0)
    changed = replace(
        sample,
        dependent=1e4 * (sample.dependent + 2 * sample.endogenous[:, 0]),
        endogenous=1e-3 * sample.endogenous,
        instruments=sample.instruments @ rng.standard_normal((4, 4)) + 7,
    ).take(rng.permutation(240))
    expected = np.array(sample.fit(covariance).robust_conf_set(method=METHOD).intervals)
    found = changed.fit(covariance).robust_conf_set(method=METHOD)
    assert_allclose(found.intervals, 1e7 * (expected + 2), rtol=1e-8)


@pytest.mark.parametrize("covariance", [(), ("cluster", {"groups": "g"})])
def test_a_dask_frame_gives_the_same_set(covariance):
    sample = samples.draw(1, n=600, k=2)
    data = pd.DataFrame(
        np.column_stack([*sample.arrays[2:], sample.groups[:, 0]]), columns=[*"xabg"]
    )
    data["y"] = sample.dependent + data.a
    sets = [
        IV2SLS.from_formula("y ~ [x ~ a + b]", frame)
        .fit(*covariance)
        .robust_conf_set(method=METHOD)
        for frame in (data, dd.from_pandas(data, npartitions=3))
    ]
    assert_allclose(sets[0].intervals, sets[1].intervals, rtol=1e-8)


def test_a_homoskedastic_fit_gets_a_robust_variance_and_says_so():
    sample = samples.draw(0)
    test = sample.fit().robust_test(0, METHOD)
    assert test.pvalue == sample.fit("HC0").robust_test(0, METHOD).pvalue
    assert test.covariance.startswith("HC2") and "heteroskedastic" in test.notes[0]


def test_the_summary_adds_the_row_where_the_instruments_disagree():
    res = drawn("20 sites, effect sd 2")
    found = res.robust_conf_set(method=METHOD)
    summary = res.summary()
    assert f"Average effect,{res.robust_test(0, METHOD).statistic:.3f}" in summary.as_csv()
    assert str(found) in summary.as_csv() and "effects differ" in summary.extra_txt
    assert "Average effect" not in drawn("strong: 10 sites, one effect").summary().as_csv()
    assert str(found) in res.summary(method=METHOD).as_csv()
    assert f"{found:.4f}" in summary_col([res], method=METHOD).as_csv()
    res.remove_data()
    assert res.summary().as_csv().split("Tests of")[1] == summary.as_csv().split("Tests of")[1]


def test_what_has_no_average_effect_is_refused():
    res = samples.draw(0).fit("HC1")
    with pytest.raises(NotComputableError, match="only endogenous regressor"):
        samples.design("two-regressors").fit().robust_conf_set("x1", method=METHOD)
    with pytest.raises(NotComputableError, match="only endogenous regressor"):
        res.robust_test({res.model.exog_names[1]: 0}, METHOD)
    with pytest.raises(NotComputableError, match="linear models"):
        models.exponential().fit(n_starts=1).robust_test([0.3, 0.5], METHOD)
    with pytest.raises(WeakIDError, match="no option 'variance'"):
        res.robust_test(0, METHOD, variance="centered")


def test_judges_clustered_by_judge_have_no_test():
    data = judges.cases(n=420, judges=105)
    res = IV2SLS.from_formula("y ~ [x ~ C(judge)]", data).fit("cluster", {"groups": "judge"})
    with pytest.raises(NotComputableError, match="No valid test exists"):
        res.robust_test(0, METHOD)
    with pytest.warns(InferenceWarning):
        assert res.robust_test(0).pvalue == 1


@pytest.mark.parametrize(
    "design", ["strong: 10 sites, effect sd 1", "strong: 120 judges of 40, effect sd 1"]
)
def test_with_strong_instruments_the_set_is_jives_interval(design):
    res = drawn(design)
    assert isinstance(res.model, JIVE)
    interval = np.asarray(res.conf_int())[-1]
    assert_allclose(res.robust_conf_set(method=METHOD).hull, interval, atol=0.05 * np.ptp(interval))


@pytest.mark.parametrize(
    ("design", "least_power"),
    [
        (generators.rows(300, 2, pi=0.5, direct=[0.8, -0.8]), 0.4),
        pytest.param(average.DESIGNS["10 sites, effect sd 1"], 0.4, marks=pytest.mark.slow),
        pytest.param(average.DESIGNS["opposed: 30 clusters, k=3"], 0.6, marks=pytest.mark.slow),
    ],
)
def test_the_level_holds_where_the_defaults_does_not(design, least_power):
    rng = np.random.default_rng(0)
    fits = [design(rng) for _ in range(200)]
    size, power = np.mean(
        [res.robust_pvalues([0, 0.4], method=METHOD) < 0.05 for res in fits], axis=0
    )
    assert 0.01 <= size <= 0.1 and power > least_power
    assert np.mean([res.robust_test().reject() for res in fits[:50]]) > 0.15
