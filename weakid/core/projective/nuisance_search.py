"""The nuisance coefficients that are most favourable to a null, for tests made of AR and K1.

A test gives two measures of evidence against the null, each about -log p. The search minimizes the larger.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from weakid.core.data.projection import angle_direction
from weakid.core.linalg import DEPENDENT, TINY, eigh, gram, transpose, unit_length
from weakid.core.projective.limits import STABLE_SHARE
from weakid.core.projective.multistart import best_starts
from weakid.core.projective.nuisance_scan import circle_starts
from weakid.core.projective.profile import sphere, two_stage_direction
from weakid.core.solvers.minimax import least_maximum
from weakid.core.statistics.efficient_score import ScoreParts, Subspaces
from weakid.core.types import BoolArray, FloatArray, IntArray

# The size of each of the first grid's two sets of points: for one nuisance coefficient, and for each
# of several.
_N_EVEN = 14
_POINTS_PER_DIMENSION = 32
# With several, a local search starts from this many of the grid's best points.
_N_POLISHED = 8
# With several, one point in this many is tried first. If it accepts the null, no search is needed.
_STRIDE = 8
# So many infinite nuisance values are tried for a proof that a set is the whole line.
_N_INFINITE = 16

Evidence = Callable[[ScoreParts], FloatArray]


def least_evidence(spaces: Subspaces, evidence: Evidence) -> ScoreParts:
    """Minimize the evidence against each null over its nuisance coefficients.

    For one nuisance coefficient the starts come from an adaptive grid over its whole line, infinity
    included. For more they are the best of many fixed points. `least_maximum` then searches from each.
    A problem stops early where its evidence is not positive, which is enough to accept its null.

    Parameters
    ----------
    spaces : Subspaces
        N problems.
    evidence : callable
        Maps statistics to two measures (2, ...) that rise with AR and with K1. The larger counts.

    Returns
    -------
    ScoreParts
        The statistics (N,) at each problem's best point.
    """
    count = len(spaces.sums)
    best = np.ones((count, 1))
    if spaces.n_free == 1:
        best = _searched(spaces, evidence)
    elif spaces.n_free > 1:
        best, is_accepted = first_try(spaces, evidence)
        if len(left := np.flatnonzero(~is_accepted)):
            best[left] = _searched(spaces.take(left), evidence)
    return ScoreParts(*(part[:, 0] for part in spaces.scores(best[:, None], 0).parts))


def first_try(spaces: Subspaces, evidence: Evidence) -> tuple[FloatArray, BoolArray]:
    """Return the best of a few directions (N, 1 + d), and whether it shows no evidence."""
    few = _first_grid(spaces)[:, ::_STRIDE]
    values = _stable_evidence(spaces, few, evidence)
    return few[np.arange(len(few)), values.argmin(axis=1)], values.min(axis=1) <= 0


def accepts_every_null(spaces: Subspaces, evidence: Evidence) -> bool:
    """Tell whether one of a few infinite nuisance values shows no evidence against any null.

    Those directions lie in every null's subspace, so `spaces` may hold any one. At such a direction AR and
    K do not depend on the null, and K1 is at most K.
    """
    if not spaces.n_free or spaces.weight_root is not None:
        return False
    free = sphere(spaces.n_free)[:_N_INFINITE] if spaces.n_free > 1 else np.ones((1, 1))
    few = np.pad(free, ((0, 0), (1, 0)))
    values = _stable_evidence(spaces, few[None], lambda x: evidence(x._replace(k1=x.ar - x.spare)))
    return bool(values.min() <= 0)


def _stable_evidence(spaces: Subspaces, directions: FloatArray, evidence: Evidence) -> FloatArray:
    """Return the evidence (N, P), or infinity where some moment has nearly lost its variance."""
    parts = replace(spaces, least_share=STABLE_SHARE).scores(directions, 0).parts
    return np.where(parts.rank == spaces.sums.shape[-1], evidence(parts).max(axis=0), np.inf)


def _searched(spaces: Subspaces, evidence: Evidence) -> FloatArray:
    """Return each problem's direction (N, 1 + d) of least evidence."""
    grid = _first_grid(spaces)
    count, _, size = grid.shape
    scores = spaces.scores(grid, None if size == 2 else 0)
    # Where the variance loses rank, the statistics fall only by ignoring some moments.
    rank = scores.parts.rank.max(axis=1)

    def usable(members: IntArray, parts: ScoreParts) -> FloatArray:
        return np.where(parts.rank < rank[members, None], np.inf, evidence(parts))

    def larger(members: IntArray, parts: ScoreParts) -> FloatArray:
        return usable(members, parts).max(axis=0)

    everyone = np.arange(count)
    if size == 2:
        members, starts = circle_starts(spaces, larger, grid, scores)
    else:
        values = larger(everyone, scores.parts)
        least_ar = np.where(np.isfinite(values), scores.parts.ar, np.inf).argmin(axis=1)
        estimates = np.stack([grid[:, 0], grid[everyone, least_ar]], axis=1)
        members, starts = best_starts(estimates, grid, values, _N_POLISHED)

    def objective(
        at: IntArray, directions: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        found = spaces.take(members[at]).scores(directions, 1)
        metric = found.steepness[:, 0] + found.turning[:, 0]
        return usable(members[at], found.parts), found.tangents[:, 0], metric

    return least_maximum(objective, starts, members)


def _first_grid(spaces: Subspaces) -> FloatArray:
    """Return directions (N, P, 1 + d): two-stage least squares, points where AR is small, even points."""
    size = 1 + spaces.n_free
    k = spaces.sums.shape[-1]
    sums = spaces.sums[:, :size]
    traces = spaces.traces(np.broadcast_to(np.eye(k), (len(sums), 1, k, k)))[:, 0]
    metric = traces / k + gram(sums) / (k + 16)
    floor = DEPENDENT * np.einsum("naa->n", metric) + TINY**0.5
    values, vectors = eigh(metric + floor[:, None, None] * np.eye(size))
    if size == 2:
        # The offset keeps the two sets of points apart, and off the axes of an interacted model.
        even = angle_direction((np.arange(_N_EVEN) + 0.382) * np.pi / _N_EVEN)
    else:
        even = sphere(size)[: _POINTS_PER_DIMENSION * spaces.n_free]
    near = unit_length(even[..., ::-1] / np.sqrt(values)[:, None] @ transpose(vectors))
    plain = np.broadcast_to(even, near.shape)
    return np.concatenate([two_stage_direction(sums)[:, None], near, plain], axis=1)
