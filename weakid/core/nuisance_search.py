"""The nuisance coefficients that are most favourable to a null, for tests made of AR and K1.

A test gives two measures of evidence, and the search minimizes the larger. Distances are measured by
how fast the whitened moments and their variance change, so that no choice of units matters and a
narrow valley looks like any other.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from weakid.core.efficient_score import EfficientScores, ScoreParts, Subspaces
from weakid.core.linalg import DEPENDENT, TINY, eigh, gram, squared_norm, transpose, unit_length
from weakid.core.minimax import least_maximum
from weakid.core.profile import sphere, two_stage_direction
from weakid.core.projection import angle_direction
from weakid.core.types import FloatArray, IntArray

# Two measures (2, ...) that rise with AR and with K1.
Evidence = Callable[[ScoreParts], FloatArray]

# A circle starts with twice this many points, and each pass adds as many where they are needed.
_N_EVEN, _MOST_PASSES = 14, 8
# A cell that may hold the minimum is cut while longer than the first figure. One whose variance
# turns by more than the second may hide a narrow valley, and is cut whatever its ends show.
_LONGEST_CELL, _MOST_TURNING = 0.8, 0.9
_N_POLISHED, _POINTS_PER_DIMENSION = 4, 32


@dataclass(frozen=True)
class _Sampled:
    """Directions (N, P, 1 + d) with their scores and evidence, which is infinite where unusable."""

    directions: FloatArray
    scores: EfficientScores
    values: FloatArray


def least_evidence(spaces: Subspaces, evidence: Evidence) -> ScoreParts:
    """Return each problem's statistics where the evidence is least, or anywhere it is not positive.

    One nuisance coefficient is scanned over its whole line, infinity included. For more, the best
    of many fixed points are polished.
    """
    count, size = len(spaces.sums), 1 + spaces.n_free
    if size == 1:
        return ScoreParts(*(part[:, 0] for part in spaces.scores(np.ones((count, 1, 1))).parts))
    first = _spread(spaces)
    scores = spaces.scores(first)
    # Where the variance loses rank, the statistics fall only by ignoring some moments.
    rank = scores.parts.rank.max(axis=1)

    def usable(members: IntArray, parts: ScoreParts) -> FloatArray:
        return np.where(parts.rank < rank[members, None], np.inf, evidence(parts))

    everyone = np.arange(count)
    sampled = _Sampled(first, scores, usable(everyone, scores.parts).max(axis=0))
    if size == 2:
        members, starts = _scan_circle(spaces, usable, everyone, _on_circle(sampled), _MOST_PASSES)
    else:
        members, starts = _best_of_cloud(sampled)

    def objective(
        at: IntArray, directions: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        found = spaces.take(members[at]).scores(directions)
        metric = found.steepness[:, 0] + found.turning[:, 0]
        return usable(members[at], found.parts), found.tangents[:, 0], metric

    ends, values = least_maximum(objective, starts, members, 0.0)
    order = np.lexsort([values, members])
    best = ends[order[np.searchsorted(members[order], everyone)]]
    return ScoreParts(*(part[:, 0] for part in spaces.scores(best[:, None]).parts))


def _spread(spaces: Subspaces) -> FloatArray:
    """Return the two-stage estimate, points spread evenly, and points spread where AR is small."""
    size, k = 1 + spaces.n_free, spaces.sums.shape[-1]
    sums = spaces.sums[:, :size]
    traces = np.einsum("naibi->nab", spaces.variance[:, :size, :, :size])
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


def _best_of_cloud(sampled: _Sampled) -> tuple[IntArray, FloatArray]:
    """Return the members and directions to polish: the two-stage estimate, and the best points."""
    ar = np.where(np.isfinite(sampled.values), sampled.scores.parts.ar, np.inf)
    best = np.argsort(sampled.values, axis=1)[:, : 2 * _N_POLISHED]
    chosen = np.column_stack([0 * best[:, 0], ar.argmin(axis=1), best])
    members = np.repeat(np.arange(len(chosen)), chosen.shape[1])
    return members, sampled.directions[members, chosen.ravel()]


def _on_circle(sampled: _Sampled) -> FloatArray:
    """Return a table (N, P, 6 + k): angle, evidence, AR, rank, speed, turning speed, then the pull."""
    scores, (cos, sin) = sampled.scores, np.moveaxis(sampled.directions, -1, 0)
    side = np.copysign(1, cos)
    turning = np.maximum(scores.turning[..., 0, 0], 0)
    speeds = np.sqrt([turning + scores.steepness[..., 0, 0], turning])
    angles = np.arctan2(-sin * side, cos * side)
    columns = angles, sampled.values, scores.parts.ar, scores.parts.rank, *speeds
    return np.concatenate([np.stack(columns, axis=-1), scores.pull * side[..., None]], axis=-1)


def _scan_circle(
    spaces: Subspaces,
    usable: Callable[[IntArray, ScoreParts], FloatArray],
    members: IntArray,
    table: FloatArray,
    passes: int,
) -> tuple[IntArray, FloatArray]:
    """Cut cells until all that may hold the minimum are short. Return the members and their starts."""
    rows = np.arange(len(members))[:, None]
    table = table[rows, np.argsort(table[..., 0], axis=1)]
    following = np.roll(table, -1, axis=1)
    following[:, -1, 0] += np.pi
    following[:, -1, 6:] *= -1
    angles, values, _, rank = np.moveaxis(table[..., :4], -1, 0)
    widths = following[..., 0] - angles
    ars = np.minimum(table[..., 2], following[..., 2])
    length, turned = np.moveaxis(np.maximum(table, following)[..., 4:6], -1, 0) * widths
    is_usable = np.isfinite(values + following[..., 1])

    def without_score(ar: FloatArray) -> FloatArray:
        parts = ScoreParts(ar, np.zeros(ar.shape), ar, rank.astype(int))
        return np.where(is_usable, usable(members, parts).max(axis=0), np.inf)

    # The root of AR changes no faster than the speed, and K1 may be zero.
    bound = without_score(np.maximum(np.sqrt(ars) - length / 2, 0) ** 2)
    may_hold = bound <= values.min(axis=1, keepdims=True)
    need = np.maximum(may_hold * length / _LONGEST_CELL, turned / _MOST_TURNING) * is_usable
    is_open = (need.max(axis=1) > 1) & (passes > 0)

    # A start is a local minimum, or the point between two others at which K1 is least.
    before, after = np.roll(values, 1, axis=1), following[..., 1]
    here, change = table[..., 6:], following[..., 6:] - table[..., 6:]
    share = -np.sum(here * change, axis=-1) / (squared_norm(change) + TINY)
    has_dip = (share > 0) & (share < 1) & may_hold
    has_dip &= np.sum(here * following[..., 6:], axis=-1) < 0.5 * np.sqrt(
        squared_norm(here) * squared_norm(following[..., 6:])
    )
    is_minimum = (values <= before) & (values < after) & (may_hold | np.roll(may_hold, 1, axis=1))
    promise = np.hstack(
        [np.where(is_minimum, values, np.inf), np.where(has_dip, without_score(ars), np.inf)]
    )
    promise[rows[:, 0], values.argmin(axis=1)] = -np.inf
    best = np.argsort(promise, axis=1)[:, :_N_POLISHED]
    kept = (promise[rows, best] < np.inf) & ~is_open[:, None]
    candidates = np.hstack([angles, angles + share * widths])[rows, best]
    found = np.broadcast_to(members[:, None], kept.shape)[kept], angle_direction(candidates[kept])
    if not is_open.any():
        return found

    members, need = members[is_open], np.where(need > 1, np.log(1 + need), 0)[is_open]
    directions = angle_direction(_quantiles(angles[is_open], widths[is_open], need, _N_EVEN))
    scores = spaces.take(members).scores(directions)
    added = _on_circle(_Sampled(directions, scores, usable(members, scores.parts).max(axis=0)))
    table = np.concatenate([table[is_open], added], axis=1)
    later = _scan_circle(spaces, usable, members, table, passes - 1)
    return np.append(found[0], later[0]), np.vstack([found[1], later[1]])


def _quantiles(
    starts: FloatArray, widths: FloatArray, weights: FloatArray, count: int
) -> FloatArray:
    """Return `count` points for each row of cells, spread over them in proportion to `weights`."""
    total = weights.cumsum(axis=1)
    targets = total[:, -1:] * (np.arange(count) + 0.5) / count
    at = np.arange(len(total))[:, None], (total[:, None] < targets[..., None]).sum(axis=-1)
    return starts[at] + widths[at] * (1 - (total[at] - targets) / weights[at])
