"""A linear model's own weight matrix, centred weights, and Windmeijer's correction."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IVGMM
from numpy.linalg import inv
from numpy.testing import assert_allclose

from tests import samples
from tests.level import studies
from tests.moments import models
from weakid import GMM, NotComputableError, WeakIDError

FORMULA = "lwage ~ 1 + exper + [educ ~ nearc2 + nearc4 + momdad14]"


@pytest.fixture(scope="module")
def card():
    data = samples.load_card()
    z = np.column_stack([np.ones(len(data)), data[["exper", "nearc2", "nearc4", "momdad14"]]])
    return data, data["lwage"].to_numpy(), np.column_stack([z[:, :2], data["educ"]]), z


WEIGHT = np.diag([1, 0.01, 2, 3, 4]) + 0.005


@pytest.mark.parametrize("cov_type", ["HC0", "nonrobust"])
def test_one_step_with_a_weight_matrix(card, cov_type):
    data, y, x, z = card
    res = GMM.from_formula(FORMULA, data).fit("one-step", cov_type, weight_matrix=WEIGHT)
    influence = inv(x.T @ z @ WEIGHT @ z.T @ x) @ x.T @ z @ WEIGHT @ z.T
    squares = (y - x @ influence @ y) ** 2
    squares = squares if cov_type == "HC0" else squares.sum() / (len(y) - 3)
    assert_allclose(res.params, influence @ y, rtol=1e-6)
    assert_allclose(res.cov_params(), influence * squares @ influence.T, rtol=1e-5)
    assert res.overid_test().df == 2
    with pytest.raises(NotComputableError, match="weight_matrix"):
        res.subsample()


def test_centred_weights_match_linearmodels(card):
    data = card[0]
    ours = GMM.from_formula(FORMULA, data).fit(centered=True, sandwich=True)
    theirs = IVGMM.from_formula(FORMULA, data, center=True).fit(center=True)
    assert_allclose(ours.params, theirs.params[ours.params.index], rtol=1e-8)
    assert_allclose(ours.bse, theirs.std_errors[ours.params.index], rtol=1e-6)
    assert_allclose(ours.overid_test("j").statistic, theirs.j_stat.stat, rtol=1e-8)


@pytest.mark.parametrize("centered", [False, True])
def test_windmeijers_correction_is_the_derivative_through_the_weights(card, centered):
    data, y, x, z = card

    def variance(params):
        g = z * (y - x @ params)[:, None]
        return (g - centered * g.mean(axis=0)).T @ (g - centered * g.mean(axis=0))

    def influence(weight):
        return inv(x.T @ z @ weight @ z.T @ x) @ x.T @ z @ weight

    first = influence(WEIGHT) @ z.T @ y
    second = lambda at: influence(inv(variance(at))) @ z.T @ y  # noqa: E731
    d = np.transpose([(second(first + h) - second(first - h)) / 2e-4 for h in 1e-4 * np.eye(3)])
    one, two = (
        influence(WEIGHT) @ variance(first) @ influence(WEIGHT).T,
        inv(x.T @ z @ inv(variance(first)) @ z.T @ x),
    )
    options = {"weight_matrix": WEIGHT, "windmeijer": True, "centered": centered}
    for res in (
        GMM.from_formula(FORMULA, data).fit(**options),
        GMM.from_moments(models.linear_moments, (y, x, z), np.zeros(3)).fit(**options),
    ):
        assert_allclose(res.cov_params(), two + d @ two + two @ d.T + d @ one @ d.T, rtol=1e-4)
        assert "Windmeijer" in str(res.summary(params=[]))


def test_arellano_and_bonds_table_4b():
    """The figures are those of R's pgmm."""
    try:
        panel = np.log(studies.read("empluk").set_index(["firm", "year"]))
    except studies.MissingStudyError as error:
        pytest.skip(str(error))
    change = panel.groupby("firm").diff()
    lags = {"emp": (1, 2), "wage": (0, 1), "capital": (0,), "output": (0, 1)}
    x = pd.DataFrame(
        {f"{v}{j}": change[v].groupby("firm").shift(j) for v in lags for j in lags[v]}
    ).dropna()
    firm, year = (x.index.get_level_values(level).to_numpy() for level in (0, 1))
    levels = panel["emp"].unstack().fillna(0).loc[firm]
    z = np.column_stack(
        [levels[s] * (year == t) for t in np.unique(year) for s in range(1976, t - 1)]
    )
    exog = np.column_stack([x.iloc[:, 2:], pd.get_dummies(year, dtype=float)])
    h = (firm[:, None] == firm) * (
        2 * (year[:, None] == year) - (np.abs(year[:, None] - year) == 1)
    )
    every = np.column_stack([exog, z])
    model = GMM(change["emp"][x.index].to_numpy(), exog, x.iloc[:, :2].to_numpy(), z)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": firm, "use_correction": False}}
    plain, corrected = (
        model.fit(**options, weight_matrix=inv(every.T @ h @ every), windmeijer=flag)
        for flag in (False, True)
    )
    found = (
        plain.params[-2],
        plain.bse[-2],
        corrected.bse[-2],
        plain.overid_test("j").statistic / 100,
    )
    assert_allclose(found, [0.474151, 0.085303, 0.185398, 0.3011247], atol=5e-7)


def test_bad_options_are_refused(card):
    model = GMM.from_formula(FORMULA, card[0])
    with pytest.raises(WeakIDError, match="5 by 5"):
        model.fit(weight_matrix=np.eye(3))
    with pytest.raises(WeakIDError, match="two-step"):
        model.fit("cue", windmeijer=True)
