"""Short runs of the level study of dynamic panels: size from both sides, and power beside it."""

import numpy as np
import pytest
from scipy import optimize, stats

from tests.level import panels
from tests.level.draws import drawn_from, rates
from tests.level.panels import Panel
from weakid import InferenceWarning, NotComputableError


def study(name):
    return panels.row(panels.draw(name, 0, 200))


def test_the_default_holds_its_level_where_windmeijers_test_does_not():
    def pvalues(rng):
        res = Panel(100, 6, 0.9, system=True)(rng)
        return [*res.robust_pvalues([0.9, 0.6]), res.t_test(([[1]], [0.9])).pvalue.item()]

    size, power, wald_size = rates(drawn_from("quick", 0, 80, pvalues))
    assert 1 <= size <= 12 < 20 < wald_size
    assert power > 40


# Were a size 5%, it would fall outside 1 to 10 in 0.2% of seeds.
@pytest.mark.slow
def test_a_persistent_system():
    found = study("N=500, T=6, root 0.9, system")
    assert 1 <= found["size"] <= 10 < found["Wald size"]
    assert found["power"] > 80
    assert 1 <= found["overid size"] <= 10 < 20 < found["overid power"]
    assert found["levels silent"] <= 5 < 10 < found["levels size"]


@pytest.mark.slow
def test_one_coefficient_of_two():
    found = study("N=300, T=4, root 0.5, system, endogenous x")
    assert 0.5 <= found["size"] <= 10
    assert found["power"] > 80


@pytest.mark.slow
def test_more_instruments_than_units():
    found = study("N=50, T=12, root 0.5, system, skewed, years")
    assert 1 <= found["size"] <= 10 < 30 < found["Wald size"]
    assert found["power"] > 30
    assert found["J size"] < 1 <= found["overid size"] <= 10


def test_j_f_is_the_least_uncentred_ar_of_the_units():
    design = Panel(100, 5, 0.5)
    y = design.data(np.random.default_rng(0)).pivot(index="year", columns="unit").y.to_numpy()

    def ar(root):
        errors = y[1:] - root * y[:-1]
        g = np.array([y[s] * (errors[t] - errors[t - 1]) for t in range(1, 4) for s in range(t)])
        return g.sum(axis=1) @ np.linalg.solve(g @ g.T, g.sum(axis=1))

    start = min(np.linspace(-3, 3, 61), key=ar)
    least = optimize.minimize_scalar(ar, (start - 0.1, start, start + 0.1)).fun
    test = design(np.random.default_rng(0)).overid_test()
    assert (test.name, test.df) == ("J-F", 5)
    assert test.statistic == pytest.approx(least, rel=1e-7)
    assert test.pvalue == pytest.approx(stats.chi2.sf(least, 5), rel=1e-6)


@pytest.mark.filterwarnings("ignore::weakid.InferenceWarning")
def test_the_overidentification_default_follows_the_number_of_units():
    rng = np.random.default_rng(0)
    for units, name in ((20, "J-F"), (19, "Jackknife J")):  # for 10 instruments
        res = Panel(units, 6, 0.5)(rng)
        assert res.overid_test().name == name
        assert name in str(res.summary())
    with pytest.raises(NotComputableError, match="collapse=True"):
        Panel(5, 6, 0.5)(rng).overid_test()


def test_difference_in_hansen_warns_only_where_the_instruments_are_weak():
    rng = np.random.default_rng(0)
    with pytest.warns(InferenceWarning, match="may be weak"):
        Panel(500, 6, 0.9, system=True)(rng).overid_test(instruments="levels")
    test = Panel(500, 6, 0.3, system=True)(rng).overid_test(instruments="levels")
    assert not any("unreliable" in note for note in test.notes)
