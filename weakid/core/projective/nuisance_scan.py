"""Scan the whole line of one nuisance coefficient, infinity included, for where to start a descent.

Lengths are measured by how fast the whitened moments and their variance change, so that no choice of
units matters and a narrow valley looks like any other.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from weakid.core.data.projection import angle_direction
from weakid.core.linalg import TINY, squared_norm
from weakid.core.statistics.efficient_score import EfficientScores, ScoreParts, Subspaces
from weakid.core.types import BoolArray, FloatArray, IntArray

# The evidence against the null of the problems `members`, which is infinite where it is unusable.
Evidence = Callable[[IntArray, ScoreParts], FloatArray]

_ADDED = 14
_MOST_PASSES = 8
_MOST_STARTS = 4
# A cell that may hold the minimum is cut down to the first length, or to the second where D turns.
_LONGEST = 0.8
_LONGEST_TURNING = 0.02
# A cell over which the variance changes more than this may hide a valley, whatever its ends show.
_MOST_CHANGE = 0.9


class _Scan(NamedTuple):
    """Arrays (N, P, ...) of what is known at P angles on each of N circles."""

    angles: FloatArray
    values: FloatArray
    ar: FloatArray
    rank: IntArray
    speed: FloatArray
    variance_speed: FloatArray
    arrows: FloatArray

    @classmethod
    def of(cls, directions: FloatArray, scores: EfficientScores, values: FloatArray) -> _Scan:
        side = np.copysign(1, directions[..., 0])
        angles = np.arctan2(-directions[..., 1] * side, directions[..., 0] * side)
        change = np.maximum(scores.turning[..., 0, 0], 0)
        speeds = np.sqrt(change + scores.steepness[..., 0, 0]), np.sqrt(change)
        arrows = scores.arrows.copy()
        arrows[:, :, 0] *= side[..., None]
        return cls(angles, values, scores.parts.ar, scores.parts.rank, *speeds, arrows)

    def take(self, index: Any) -> _Scan:
        return _Scan(*(part[index] for part in self))

    def following(self) -> _Scan:
        """Return each sorted angle's next neighbour. The last one's is the first, half a turn on."""
        rolled = _Scan(*(np.roll(part, -1, axis=1) for part in self))
        rolled.angles[:, -1] += np.pi
        rolled.arrows[:, -1, :2] *= -1
        return rolled


def circle_starts(
    spaces: Subspaces, evidence: Evidence, directions: FloatArray, scores: EfficientScores
) -> tuple[IntArray, FloatArray]:
    """Cut the cells between `directions` until all that may hold the minimum are short.

    Returns a few starts for each problem: its number, and a direction.
    """
    members = np.arange(len(directions))
    found = []
    scan = _Scan.of(directions, scores, evidence(members, scores.parts))
    for remaining in reversed(range(_MOST_PASSES)):
        scan = scan.take((np.arange(len(members))[:, None], np.argsort(scan.angles, axis=1)))
        cells = _Cells(scan, partial(evidence, members), spaces.sums.shape[1] - 1)
        is_open = (cells.excess.max(axis=1) > 1) & (remaining > 0)
        angles, is_start = cells.starts()
        row, column = np.nonzero(is_start & ~is_open[:, None])
        found.append((members[row], angles[row, column]))
        if not is_open.any():
            break
        members = members[is_open]
        directions = angle_direction(cells.cuts(is_open))
        scores = spaces.take(members).scores(directions)
        added = _Scan.of(directions, scores, evidence(members, scores.parts))
        scan = _Scan(*map(np.hstack, zip(scan.take(is_open), added, strict=True)))
    members, angles = map(np.concatenate, zip(*found, strict=True))
    return members, angle_direction(angles)


class _Cells:
    """The cells between a sorted scan's angles. `excess` is how many times too long each is."""

    def __init__(
        self, left: _Scan, evidence: Callable[[ScoreParts], FloatArray], n_coefficients: int
    ) -> None:
        right = left.following()
        self.left = left
        self.right = right
        self.widths = right.angles - left.angles
        is_usable = np.isfinite(left.values + right.values)
        length = np.maximum(left.speed, right.speed) * self.widths
        change = np.maximum(left.variance_speed, right.variance_speed) * self.widths

        # The root of AR changes no faster than the speed, and K1 may be zero.
        ar = np.minimum(left.ar, right.ar)
        self.at_zero_score, bound = (
            np.where(is_usable, evidence(ScoreParts(x, np.zeros(x.shape), x, left.rank)), np.inf)
            for x in (ar, np.maximum(np.sqrt(ar) - length / 2, 0) ** 2)
        )
        self.may_hold = is_usable & (bound <= left.values.min(axis=1, keepdims=True))
        sizes = np.sqrt(squared_norm(left.arrows) * squared_norm(right.arrows))
        self.turns = np.sum(left.arrows * right.arrows, axis=-1) < sizes / 2
        # Without spare moments the tested column only changes sign, which K1 does not see.
        is_turning = self.turns[..., 1] | (self.turns[..., 2] & (left.rank > n_coefficients))
        longest = np.where(is_turning, _LONGEST_TURNING, _LONGEST)
        self.excess = np.maximum(
            self.may_hold * length / longest, is_usable * change / _MOST_CHANGE
        )

    def starts(self) -> tuple[FloatArray, BoolArray]:
        """Return the best local minima and points where K1 nears zero, and which of them are real."""
        left = self.left
        values = self.left.values
        rows = np.arange(len(self.widths))
        is_minimum = (values <= np.roll(values, 1, axis=1)) & (values < self.right.values)
        is_minimum &= self.may_hold | np.roll(self.may_hold, 1, axis=1)
        here = left.arrows[:, :, 0]
        step = (self.right.arrows - left.arrows)[:, :, 0]
        share = -np.sum(here * step, axis=-1) / (squared_norm(step) + TINY)
        is_dip = self.may_hold & self.turns[..., 0] & (share > 0) & (share < 1)
        promise = np.hstack(
            [np.where(is_minimum, values, np.inf), np.where(is_dip, self.at_zero_score, np.inf)]
        )
        promise[rows, values.argmin(axis=1)] = -np.inf
        best = rows[:, None], np.argsort(promise, axis=1)[:, :_MOST_STARTS]
        angles = np.hstack([left.angles, left.angles + share * self.widths])
        return angles[best], promise[best] < np.inf

    def cuts(self, rows: BoolArray) -> FloatArray:
        """Return new angles for these circles, spread over the cells that are too long."""
        weights = np.where(self.excess > 1, np.log1p(self.excess), 0)[rows]
        total = weights.cumsum(axis=1)
        targets = total[:, -1:] * (np.arange(_ADDED) + 0.5) / _ADDED
        at = np.arange(len(total))[:, None], (total[:, None] < targets[..., None]).sum(axis=-1)
        return (
            self.right.angles[rows][at]
            - self.widths[rows][at] * (total[at] - targets) / weights[at]
        )
