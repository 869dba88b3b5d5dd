"""The jackknife's conjugate gradients against SciPy's least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from weakid import NotComputableError
from weakid.core.data.span import Span
from weakid.core.variance import leave_out

NOBS = 30
CONTROLS, INSTRUMENTS = np.random.default_rng(0).standard_normal((2, NOBS, 4)) / np.sqrt(NOBS)


def left_out(cluster_size):
    return leave_out.LeftOut(Span(None, [CONTROLS], INSTRUMENTS), np.arange(NOBS) // cluster_size)


@pytest.mark.parametrize("cluster_size", [1, 4])
def test_the_centring_is_the_solution_of_least_norm(cluster_size):
    blocks = left_out(cluster_size)
    rows = blocks.pairs.first
    columns = blocks.pairs.second
    annihilator = np.eye(NOBS) - CONTROLS @ linalg.pinv(CONTROLS)
    basis = linalg.orth(annihilator @ INSTRUMENTS)
    system = annihilator[np.ix_(rows, rows)] * annihilator[np.ix_(columns, columns)]
    expected = linalg.lstsq(system, (basis @ basis.T)[rows, columns], cond=1e-10)[0]
    assert_allclose(blocks.centring(), expected, atol=1e-9)


def test_a_centring_that_does_not_converge_is_refused(monkeypatch):
    monkeypatch.setattr(leave_out, "_MOST_STEPS", 2)
    with pytest.raises(NotComputableError, match="cannot be centred"):
        left_out(1).centring()
