"""The absorber against least squares on the dummies themselves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from weakid import NotComputableError, thresholds
from weakid.core.data import reduced_system as module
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
    "sparse": ((np.arange(N) // 3, FIRM, FIRM, YEAR), (None, None, SERIES[0] ** 2, None)),
    "trends": ((FIRM, FIRM, YEAR), (None, 1990.0 + YEAR, None)),
}
# The limits that lead to each way of solving the reduced system.
SOLVERS = {
    "factored": {},
    "preconditioned": {"_ALWAYS_FACTORED": 0, "_FEW_ENTRIES": 99, "_MOST_ENTRIES": 99},
    "by the diagonal": {"_ALWAYS_FACTORED": 0, "_FEW_ENTRIES": 0, "_STEPS_BEFORE_FORMING": 0},
    "without the matrix": {"_ALWAYS_FACTORED": 0, "_FEW_ENTRIES": 0, "_MOST_ENTRIES": 0},
    "factored after a stall": {
        "_ALWAYS_FACTORED": 0,
        "_PRECONDITIONED_STEPS": 1,
        "_STEPS_BEFORE_FACTORING": 1,
    },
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
    monkeypatch.setattr(module, "_PRECONDITIONED_STEPS", 1)
    monkeypatch.setattr(thresholds, "MOST_DIRECT_LEVELS", 0)
    with pytest.raises(NotComputableError, match="too loosely connected"):
        Effects((FIRM, YEAR), ROOT).removed_from(SERIES)


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_chains_of_firms_take_few_steps(dtype, monkeypatch):
    """Each worker links two neighbours in one of three chains. The residuals are known by construction."""
    monkeypatch.setattr(module, "_PRECONDITIONED_STEPS", 12)
    monkeypatch.setattr(module, "_MOST_STEPS", 0)
    rng = np.random.default_rng(1)
    worker, place = np.divmod(np.arange(4 * 6000), 4)
    firm = worker + worker // 2000 + place // 2
    root = rng.uniform(0.5, 2, len(firm))
    noise = np.repeat(rng.standard_normal(len(firm) // 2), 2) * (-1) ** place / root
    series = noise + root * (1000 + np.sin(worker) + np.sqrt(firm))
    effects = Effects((firm.astype(dtype), worker.astype(dtype)), root)

    assert_allclose(effects.removed_from(series), noise, atol=1e-7)
    assert effects.rank == 6000 + 6003 - 3


def test_large_levels_and_a_large_mean_do_not_stall_the_iteration(monkeypatch):
    """The rounding error of the years' sums lies partly in the null space, and exceeds the tolerance."""
    monkeypatch.setattr(module, "_ALWAYS_FACTORED", 0)
    monkeypatch.setattr(module, "_MOST_STEPS", 0)
    monkeypatch.setattr(thresholds, "MOST_DIRECT_LEVELS", 0)
    effects = Effects(np.divmod(np.arange(300_000), 3), None)
    assert_allclose(effects.removed_from(np.full(300_000, 0.1)), 0, atol=1e-10)


@pytest.mark.parametrize("n_clusters", [3, 20, 150])
@pytest.mark.parametrize("counts", [None, 1 + FIRM % 3])
def test_crossing_df_is_the_share_of_pairs_in_different_clusters(n_clusters, counts):
    clusters = np.random.default_rng(2).permutation(N) % n_clusters
    rows = np.repeat(np.arange(N), 1 if counts is None else counts)
    levels = [clusters[rows][way[rows] == at] for way in (FIRM, YEAR) for at in np.unique(way)]
    shares = sum((x[:, None] != x).sum() / (len(x) * (len(x) - 1)) for x in levels)
    effects = Effects((FIRM, YEAR), None, multiplicity=counts)
    assert_allclose(effects.crossing_df(clusters), min(shares, effects.rank))
