"""The default test under rare events in a moment function, and volatile errors around rare shocks."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.level import generators
from tests.level.designs import DESIGNS
from tests.level.draws import pvalues
from weakid import GMM, InferenceWarning

START = {"level": 0.1, "effect": 0.0}


def cases(seed=0, judges=8, each=30):
    """One case in ten has the event, but none of the first judge's."""
    rng = np.random.default_rng(seed)
    judge = np.arange(judges * each) % judges
    x = 1.0 * (np.linspace(-1.5, 1.5, judges)[judge] + rng.standard_normal(len(judge)) > 0)
    y = 1.0 * (rng.random(len(judge)) < 0.1) * (judge > 0)
    return y, x, np.eye(judges)[judge]


def moments(params, data):
    y, x, z = data
    return z * (y - params[0] - params[1] * x)[:, None]


def fit(data, function=moments):
    return GMM.from_moments(function, data, START).fit("one-step", "HC1", n_starts=1)


def test_the_guard_is_the_homoskedastic_test_on_the_instruments():
    y, _, z = data = cases()
    res = fit(data)
    g = z.T @ (y - 0.1)
    centred = moments([0.1, 0], data) - g / len(y)
    shape = np.linalg.inv(z.T @ z)
    f = g @ shape @ g / np.trace(shape @ centred.T @ centred)
    test = res.robust_test([0.1, 0], "ar-f")
    assert_allclose(test.statistic, f, rtol=1e-6)
    assert_allclose(test.pvalue, stats.f.sf(f, *test.df), rtol=1e-6)
    assert test.pvalue > 0.2 and "model-based" in test.notes[0]
    with pytest.warns(InferenceWarning, match="few informative rows"):
        assert res.robust_test([0.1, 0], "ar").pvalue < 0.01


def test_mixing_the_moments_changes_nothing():
    y, x, z = cases()
    mixed = (y, x, z @ np.random.default_rng(0).standard_normal((8, 8)) * np.logspace(-1, 1, 8))
    fits = [
        GMM.from_moments(moments, data, START).fit("iterated", "HC1") for data in (cases(), mixed)
    ]
    for ask in (lambda res: res.robust_test([0.1, 0]), lambda res: res.overid_test()):
        assert_allclose(*(ask(res).pvalue for res in fits), rtol=1e-4)


@pytest.mark.parametrize("search", [{}, {"search": (-0.02, 5)}])
def test_a_guarded_set_is_what_its_test_accepts(search):
    res = DESIGNS["moments: 20 judges, rare outcome"](np.random.default_rng(0))
    found = res.robust_conf_set(**search)
    values = np.linspace(*search.get("search", (-1, 1)), 300)
    assert (res.robust_pvalues(values) >= 0.05).tolist() == [value in found for value in values]
    assert any("model-based" in note for note in found.notes)


@pytest.mark.slow
def test_one_of_two_parameters_and_their_region_are_guarded_too():
    res = fit(cases())
    found = res.robust_conf_set("effect")
    assert found.name == "Refined projection" and found.is_bounded and 0 in found
    assert_allclose(res.robust_pvalues(found.hull, "effect"), 0.05, rtol=1e-3)
    region = pickle.loads(pickle.dumps(res.robust_conf_region()))
    assert_allclose(region.pvalues([0.1, 0]), res.robust_test([0.1, 0]).pvalue)


def test_rows_that_the_estimate_fits_exactly_are_guarded():
    marked = 1.0 * (np.arange(600) < 20)
    y = (np.arange(600) % 20 == 0) * (1 - marked)
    assert (
        not fit((y, marked, np.column_stack([np.ones(600), marked])))
        .robust_test([0.05, 0])
        .reject()
    )


def test_sparse_moments_that_are_no_product_keep_their_note():
    def function(params, data):
        extra = (data[0] - params[0]) * data[1] * np.linspace(-1, 1, len(data[0]))
        return np.column_stack([moments(params, data), extra])

    assert "Few rows make up" in " ".join(fit(cases(), function).robust_test([0.1, 0]).notes)


@pytest.mark.parametrize(
    ("design", "least_power"),
    [
        pytest.param("moments: 20 judges, rare outcome", 0.9, marks=pytest.mark.slow),
        ("local projection, drawn news, volatile", 0.15),
    ],
)
def test_the_level_holds(design, least_power):
    ((size, power, _),) = (pvalues(design, 0, 200, ("default",)) < 0.05).mean(axis=0)
    assert 0.01 <= size <= 0.09 and power > least_power


def test_only_volatile_errors_take_the_cautious_variance():
    rng = np.random.default_rng(0)
    shares = []
    for volatility in (0, 2):
        design = generators.local_projection(generators.drawn_news, 8, volatility)
        tests = [design(rng).robust_test() for _ in range(30)]
        for test in tests:
            assert test.covariance.startswith("CR3") == any("volatile" in x for x in test.notes)
        shares.append(np.mean([test.covariance.startswith("CR3") for test in tests]))
    assert shares[0] < 0.3 and shares[1] > 0.9
