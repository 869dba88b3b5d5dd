"""A dynamic panel's estimates and tests against their formulas, on unbalanced panels with gaps."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from tests.models.panel.literal import AR1, DATA, PERIODS, TWO, Literal, model, simulate
from weakid import CollinearityWarning, InferenceWarning, NotComputableError

pytestmark = pytest.mark.filterwarnings("ignore:.* instruments are too many")

NAMES = "transform", "system", "collapse", "time_effects", "start"
QUICK = [
    ("difference", True, False, True, 3),
    ("orthogonal", True, True, True, 0),
    ("difference", False, True, False, 0),
]
CASES = [
    pytest.param(
        dict(zip(NAMES, case, strict=True)),
        id="-".join(map(str, case)),
        marks=() if case in QUICK else pytest.mark.slow,
    )
    for case in product(("difference", "orthogonal"), *[(False, True)] * 3, (0, 3))
]


def fitted(formula, start=0, **options):
    return model(formula, subset=DATA.t >= start if start else None, **options)


@pytest.mark.parametrize("options", CASES)
def test_estimates_and_classical_tests(options):
    groups = [("y", 2, 4), ("x", 1, 2)]
    literal = Literal(DATA, [("y", 1), ("x", 0)], groups, ["z"], **options)
    built = fitted("y ~ [lag(y) + x ~ gmm(y, 2, 4) + gmm(x, 1, 2) + z] + w", **options)
    for method, step in (("one-step", literal.first), ("two-step", literal.second)):
        res = built.fit(method)
        sizes = literal.nobs, len(literal.Z), len(literal.keys)
        assert (res.nobs, res.n_units, res.n_instruments) == sizes
        assert_allclose(res.params, step[0], rtol=1e-8)
        assert_allclose(res.cov_params(), literal.covariance(method), rtol=1e-7)
        for order in (1, 2):
            test = res.serial_correlation_test(order)
            z = literal.serial_correlation(order, method)
            assert_allclose(
                [test.statistic, test.pvalue], [z, 2 * stats.norm.sf(abs(z))], rtol=1e-7
            )
        for name, statistic in (("j", literal.second[1]), ("sargan", literal.sargan())):
            test = res.overid_test(name)
            assert_allclose([test.statistic, test.df], [statistic, sizes[2] - len(step[0])])
    words = {"gmm(x,1,2)": "gmm(x", "z": "z"} | ({"levels": "levels"} if options["system"] else {})
    for name, word in words.items():
        test = res.overid_test("j", instruments=name)
        assert_allclose([test.statistic, test.df], literal.difference_in_hansen(word), rtol=1e-6)


@pytest.mark.parametrize("options", CASES)
def test_robust_tests_of_one_coefficient(options):
    literal = Literal(DATA, [("y", 1)], [("y", 2, PERIODS)], **options)
    res = fitted(AR1, **options).fit()
    values = [0.2, 0.6, 0.8, 1.1]
    ar, k = np.transpose([literal.ar_and_k([value]) for value in values])
    df = len(literal.keys) - literal.n_controls
    assert_allclose(res.robust_pvalues(values, method="ar"), stats.chi2.sf(ar, df), rtol=1e-7)
    assert_allclose(res.robust_pvalues(values, method="k"), stats.chi2.sf(k, 1), rtol=1e-7)
    assert_allclose(res.robust_pvalues(values), [literal.refined([x]) for x in values], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("system", [False, True])
def test_one_coefficient_of_two_against_a_grid(system):
    options = {"system": system, "collapse": True, "time_effects": True}
    literal = Literal(DATA, [("y", 1), ("x", 0)], [("y", 2, 3), ("x", 2, 3)], **options)
    res = model(TWO, **options).fit()
    grid = np.tan(np.linspace(-1.57, 1.57, 600))

    def least(function):
        at = np.argmin([function(rho) for rho in grid[1:-1]])
        bounds = grid[at], grid[at + 2]
        return optimize.minimize_scalar(function, bounds=bounds, options={"xatol": 1e-10}).fun

    for b in (-0.5, 0.1, 1.0, 2.0):
        ar = least(lambda rho, b=b: literal.ar_and_k([rho, b])[0])
        assert res.robust_test({"x": b}, "ar").statistic == pytest.approx(ar, rel=1e-6)
        pvalue = -least(lambda rho, b=b: -literal.refined([rho, b], n_free=1))
        assert res.robust_test({"x": b}).pvalue == pytest.approx(pvalue, rel=1e-4)


@pytest.mark.slow
def test_a_set_ends_where_its_test_rejects():
    res = model(TWO, system=True, collapse=True, time_effects=True).fit()
    ((low, high),) = res.robust_conf_set("lag(y)").intervals
    pvalues = [res.robust_test({"lag(y)": value}).pvalue for value in (low, high)]
    assert_allclose(pvalues, 0.05, rtol=1e-4)


def test_the_small_sample_factor():
    built = model(system=True)
    plain, small = built.fit(), built.fit(cov_kwds={"use_correction": True})
    units, rows = plain.n_units, plain.nobs
    factor = units / (units - 1) * (rows - 1) / (rows - 3)
    assert_allclose(small.cov_params(), factor * plain.cov_params())
    assert_allclose(small.pvalues, 2 * stats.t.sf(abs(small.tvalues), units - 1))
    assert_allclose(plain.get_robustcov_results("cluster", use_correction=True).bse, small.bse)


@pytest.mark.slow
def test_errors_without_windmeijers_correction():
    literal = Literal(DATA, [("y", 1)], [("y", 2, PERIODS)])
    influence = literal.second[2]
    assert_allclose(model().fit(windmeijer=False).cov_params(), influence @ literal.S @ influence.T)


def figures(data, formula=AR1, **options):
    """Return what a system says about lag(y), none of which has units."""
    res = model(formula, data, **{"system": True, "time_effects": True, **options}).fit()
    tests = res.overid_test("j"), res.serial_correlation_test(), res.robust_test(0.6)
    return [res.params.iloc[-1], res.bse.iloc[-1], *(test.pvalue for test in tests)]


SAME = {
    "order": lambda x: x.sample(frac=1, random_state=0),
    "units": lambda x: x.assign(y=1e9 * x.y, w=1e-9 * x.w),
    "mean": lambda x: x.assign(w=x.w + 1e3),
    "labels": lambda x: x.assign(i="firm " + (-x.i).astype(str)),
    "five years": lambda x: x.assign(t=1960 + 5 * x.t),
    "dates": lambda x: x.assign(t=pd.to_datetime((2000 + x.t).astype(str) + "-12-31")),
    "index": lambda x: x.set_index(["i", "t"]),
    "polars": lambda x: pytest.importorskip("polars").DataFrame(x.to_dict("list")),
    "empty rows": lambda x: (
        x.set_index(["i", "t"]).unstack().stack(future_stack=True).reset_index()
    ),
}


@pytest.fixture(scope="module")
def usual():
    return figures(DATA)


@pytest.mark.parametrize("change", SAME)
@pytest.mark.slow
def test_the_form_of_the_data_does_not_matter(change, usual):
    assert_allclose(figures(SAME[change](DATA)), usual, rtol=1e-6)


@pytest.mark.slow
def test_spellings_of_one_model(usual):
    filled = SAME["empty rows"](DATA)  # lag(y) has values only in rows that exist
    assert_allclose(figures(filled, "y ~ [lag(y) ~ gmm(lag(y), 1)] + w"), usual)
    assert_allclose(
        figures(DATA, "y ~ [lag(y) ~ gmm(y, 2, collapse=False)] + w", collapse=True), usual
    )
    assert_allclose(figures(DATA, AR1 + " - 1"), usual)
    assert_allclose(
        figures(DATA, AR1 + " + C(t)", system=False, time_effects=False),
        figures(DATA, system=False),
    )


@pytest.mark.slow
def test_both_transforms_agree_in_a_balanced_panel_with_every_lag():
    """Arellano and Bover (1995)."""
    data = simulate(gaps=False)
    one, other = (
        model("y ~ [lag(y) ~ gmm(y, 2)]", data, transform=how).fit()
        for how in ("difference", "orthogonal")
    )
    assert_allclose([one.params, one.bse], [other.params, other.bse])


@pytest.mark.slow
def test_time_effects_absorb_a_mean_in_a_balanced_panel():
    data = simulate(gaps=False)
    assert_allclose(figures(data.assign(y=data.y + 1e3)), figures(data), rtol=1e-5)


@pytest.mark.parametrize("name", ["y", "w"])
def test_a_mean_that_would_cost_the_digits_is_warned_of(name):
    with pytest.warns(CollinearityWarning, match=f"^{name} varies by less than .* Subtract"):
        model(data=DATA.assign(**{name: DATA[name] + 1e5}), system=True)


@pytest.mark.parametrize(
    ("formula", "lags", "own"),
    [
        (AR1, ["lag(y)"], ["w"]),
        pytest.param(
            AR1 + " + lag(w) + diff(z)", ["lag(y)"], ["w", "lag(w)"], marks=pytest.mark.slow
        ),
        pytest.param(
            "y ~ [lag(y) + lag(y, 2) ~ gmm(y, 2)] + w",
            ["lag(y)", "lag(y, 2)"],
            ["w"],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_long_run_effects(formula, lags, own):
    res = model(formula, simulate(300), system=True, collapse=True, time_effects=True).fit()
    effects = res.long_run_effects(alpha=0.1)
    assert list(effects.index) == ["w"]
    found = effects.loc["w"]
    is_lag, is_own = (1.0 * res.params.index.isin(names) for names in (lags, own))
    b, rest = is_own @ res.params, 1 - is_lag @ res.params
    gradient = is_own / rest + is_lag * b / rest**2
    error = np.sqrt(gradient @ res.cov_params() @ gradient)
    expected = [b / rest, error, b / rest / error, b / rest + stats.norm.isf(0.05) * error]
    assert_allclose(list(found[["estimate", "std_error", "statistic", "conf_high"]]), expected)

    def pvalue(effect):
        return res.robust_test(([is_own + effect * is_lag], [effect])).pvalue

    ends = np.ravel(found.robust_set.intervals)
    assert_allclose([pvalue(end) for end in ends[np.isfinite(ends)]], [0.1, 0.1], rtol=1e-3)
    assert found.robust_p_value == pytest.approx(pvalue(0), rel=1e-3)


@pytest.mark.slow
def test_the_long_run_of_an_outcome_that_is_a_difference():
    res = model("diff(y) ~ [lag(diff(y)) ~ gmm(y, 3)] + w", collapse=True).fit()
    b, rho = res.params
    assert res.long_run_effects(method="k").estimate["w"] == pytest.approx(b / (1 - rho))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ [lag(y) ~ gmm(y, 2)]", "no variable beside"),
        ("y ~ [before ~ gmm(y, 2)] + w", "need a lag of the outcome"),
        ("y ~ [lag(y) + I(lag(y) ** 2) ~ gmm(y, 2)] + w", "no simple formula"),
        (AR1 + " + I(2 * lag(w))", "no simple formula"),
    ],
)
@pytest.mark.slow
def test_no_long_run_is_guessed(formula, message):
    res = model(formula, DATA.assign(before=DATA.groupby("i").y.shift())).fit()
    with pytest.raises(NotComputableError, match=message):
        res.long_run_effects()


@pytest.mark.slow
def test_an_explosive_series_has_no_long_run():
    res = model(data=DATA.assign(y=DATA.y + 3 * DATA.effect * 1.5**DATA.t), collapse=True).fit()
    with pytest.warns(InferenceWarning, match="grow without end"):
        res.long_run_effects(method="k")
