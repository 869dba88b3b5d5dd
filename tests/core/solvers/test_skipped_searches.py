"""Searches for minima and for jumps are skipped only where they could find nothing."""

import numpy as np
import pytest

from weakid import GMM
from weakid.core.moments.conditions import FunctionConditions, unbounded
from weakid.core.moments.discontinuities import is_discontinuous

X, NOISE = np.random.default_rng(0).normal(size=(2, 200))


def test_a_plateau_is_not_searched_and_is_no_minimum():
    calls = []

    def moments(b, _):
        calls.append(b[0])
        return (2 + NOISE - np.exp(b))[:, None] * np.column_stack([X**0, X])

    model = GMM.from_moments(moments, None, [0.0])
    res = model.fit(start=[[0.0], [-900.0]], n_starts=2)
    assert sum(b < -800 for b in calls) == 4
    assert "local minima" not in str(res.summary(params=[]))
    np.testing.assert_array_equal(res.params, model.fit(n_starts=1).params)


@pytest.mark.parametrize("places", [(), (0.1,), (-0.3,), (-0.2, 0.1), (-0.2, 0.2)])
def test_small_steps_in_one_parameter_are_found(places):
    def moments(b):
        return (NOISE - b[0] * X - b[1] + 1e-3 * sum(b[1] > at for at in places))[None]

    moments.many = lambda points: np.array([moments(b) for b in points])
    source = FunctionConditions(moments, None, unbounded(2))
    assert is_discontinuous(source, np.zeros(2)) == bool(places)
