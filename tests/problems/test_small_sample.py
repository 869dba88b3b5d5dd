"""The small-sample variance of independent rows, against its formulas with the whole hat matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.baseline import frame
from weakid import IV2SLS, thresholds
from weakid.core.data import basis, piecewise

pytestmark = pytest.mark.filterwarnings("ignore::weakid.WeakIDWarning")

DATA = frame(60)
DATA["alone"] = 1.0 * (DATA.index == 7)


@pytest.mark.parametrize(
    "right_side", ["[x ~ z + z2 + z3] + w", "[x ~ z + z2 + alone] + w", "0 + [x ~ z + z2 + alone]"]
)
@pytest.mark.parametrize("source", ["all pairs", "no pairs", "pieces"])
def test_the_variance_and_its_degrees_of_freedom(right_side, source, monkeypatch):
    if source == "no pairs":
        monkeypatch.setattr(thresholds, "ROW_DF_OPERATIONS", 0)
    if source == "pieces":
        monkeypatch.setattr(piecewise, "SMALL_DATA", 0)
        monkeypatch.setattr(basis, "_PIECE_ROWS", 25)
    problem = IV2SLS.from_formula(f"y ~ {right_side}", DATA).fit("HC1")._problem
    found = problem.small_sample

    rows = problem.rows.materialize()
    exogenous = np.vstack([rows.controls, rows.instruments])
    maker = np.eye(len(DATA)) - exogenous.T @ exogenous
    inexact = np.diag(maker) > 1e-9
    maker = maker[np.ix_(inexact, inexact)]
    weights = rows.instruments[:, inexact] / np.sqrt(np.diag(maker))
    errors = rows.reduced_form_residuals[:, inexact]
    matrix = np.einsum("an,in,bn,jn->aibj", errors, weights, errors, weights)
    mean = weights * np.diag(maker) @ weights.T
    missing = np.eye(len(mean)) - mean
    matrix += np.einsum("aibi,jk->ajbk", matrix, missing) / np.trace(mean)
    assert_allclose(found.matrix, matrix, atol=1e-12)

    k = np.linalg.matrix_rank(mean, 1e-8)
    products = weights.T @ np.linalg.pinv(mean, 1e-8) @ weights
    noise = np.diag(products) ** 2 @ np.diag(maker)
    if source == "all pairs":
        noise = (noise + (k - 1) * np.sum((maker * products) ** 2)) / k
    assert_allclose(found.df, k * (k + 1) / (2 * noise))
    assert bool(found.notes) == (source != "all pairs")
