"""The absorber against least squares on the dummies themselves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from weakid import NotComputableError, thresholds
from weakid.core.data import effects as module
from weakid.core.data.effects import Effects

RNG = np.random.default_rng(0)
N = 300
FIRM, YEAR, PLACE = (RNG.permutation(N) % count for count in (40, 9, 5))
ROOT = RNG.uniform(0.5, 2, N)
SERIES = RNG.standard_normal((2, N))
DESIGNS = {
    "one": ((FIRM,), (None,)),
    "two": ((FIRM, YEAR), (None, None)),
    "three": ((FIRM, YEAR, PLACE), (None, None, None)),
    "trends": ((FIRM, FIRM, YEAR), (None, 1990.0 + YEAR, None)),
}
# The limits that lead to each way of solving the reduced system.
SOLVERS = {
    "factored": {},
    "conjugate gradients": {"_ALWAYS_FACTORED": 0},
    "factored after a stall": {"_ALWAYS_FACTORED": 0, "_STEPS_BEFORE_FACTORING": 1},
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("design", DESIGNS)
def test_absorbing_is_least_squares_on_the_dummies(design, solver, monkeypatch):
    for name, value in SOLVERS[solver].items():
        monkeypatch.setattr(module, name, value)
    codes, slopes = DESIGNS[design]
    columns = [
        np.eye(way.max() + 1)[:, way] * ROOT * (1 if slope is None else slope - slope.mean())
        for way, slope in zip(codes, slopes, strict=True)
    ]
    dummies = np.vstack(columns)
    hat = np.linalg.pinv(dummies, 1e-10) @ dummies
    effects = Effects(codes, ROOT, slopes)

    assert_allclose(effects.removed_from(SERIES), SERIES - SERIES @ hat, atol=1e-10)
    assert_allclose(effects.leverage, np.diag(hat), atol=1e-10)
    assert effects.rank == round(np.trace(hat))


def test_a_large_system_that_does_not_converge_is_refused(monkeypatch):
    monkeypatch.setattr(module, "_ALWAYS_FACTORED", 0)
    monkeypatch.setattr(module, "_MOST_STEPS", 1)
    monkeypatch.setattr(thresholds, "MOST_DIRECT_LEVELS", 0)
    with pytest.raises(NotComputableError, match="too loosely connected"):
        Effects((FIRM, YEAR), ROOT).removed_from(SERIES)
