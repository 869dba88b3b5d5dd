"""Every representation of the rows gives the same sums, and forms arrays only when a method asks."""

import dataclasses
import inspect

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from weakid import IV2SLS
from weakid.core.data import basis, piecewise
from weakid.core.data.factored import Factored
from weakid.core.data.piecewise import PiecewiseRows
from weakid.core.data.wide_rows import WideRows
from weakid.core.linalg import gram

pytestmark = pytest.mark.filterwarnings("ignore::weakid.WeakIDWarning")

FORMULAS = {PiecewiseRows: "y ~ [x ~ z + z2] + w", WideRows: "y ~ [x ~ C(judge)] + w"}


def make_frame(n=1500):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((n, 5)), columns=["z", "z2", "w", "u", "v"])
    data = data.assign(judge=data.index % 150, firm=rng.integers(20, size=n))
    x = data.z + np.sin(data.judge) + data.u + data.v
    return data.assign(x=x, y=x + data.w + data.u)


DATA = make_frame()


@pytest.fixture(params=FORMULAS, ids=lambda kind: kind.__name__)
def model(request, monkeypatch):
    monkeypatch.setattr(piecewise, "SMALL_DATA", 0)
    monkeypatch.setattr(basis, "_PIECE_ROWS", 200)
    model = IV2SLS.from_formula(FORMULAS[request.param], DATA, absorb="firm")
    assert type(model._dataset.rows) is request.param
    return model


def test_reading_attributes_loads_nothing(model, monkeypatch):
    def refuse(*args):
        pytest.fail("An attribute read the data.")

    rows = model._dataset.rows
    monkeypatch.setattr(basis.Columns, "pieces", refuse)
    monkeypatch.setattr(Factored, "rows", refuse)

    assert "residual_root" in dict(inspect.getmembers(rows))  # which reads every attribute
    assert not hasattr(rows, "instruments")
    assert not hasattr(rows, "hat")
    assert rows.cache.materialized is None


def test_fits_and_residuals_form_no_dense_rows(model):
    res = model.fit("HC1")
    res.robust_conf_set()
    assert len(res.resid) == len(DATA)
    assert model._dataset.rows.cache.materialized is None


def test_materialized_rows_are_orthonormal_and_kept(model):
    rows = model._dataset.rows
    dense = rows.materialize()

    assert dense is rows.materialize()
    exogenous = np.vstack([dense.controls, dense.instruments])
    assert_allclose(gram(exogenous), np.eye(len(exogenous)), atol=1e-10)
    assert_allclose(dense.outcomes @ dense.instruments.T, rows.sums, atol=1e-10)


def test_sums_over_pieces_are_those_of_the_dense_rows(model):
    rows = model._dataset.rows
    dense = rows.materialize()
    expected = gram(dense.reduced_form_residuals)

    assert_allclose(rows.total(lambda piece: gram(piece.reduced_form_residuals)), expected)
    assert_allclose(gram(rows.gram_root.reduced_form_residuals), expected)
    assert_allclose(rows.tails()[0], dense.tails()[0])
    assert_allclose(np.trace(rows.tails()[1]), np.trace(dense.tails()[1]))


def test_rows_are_frozen(model):
    with pytest.raises(dataclasses.FrozenInstanceError):
        model._dataset.rows.sums = None
