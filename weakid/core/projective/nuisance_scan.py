"""An adaptive grid over one nuisance coefficient, which finds starting values for a local search.

The coefficient is an angle, so infinity is included. A cell is the arc between two neighbouring angles.
Its length is its width times the rate at which the whitened moments and their variance change there.
So no choice of units matters, and a narrow minimum gets as many points as a wide one.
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

# Maps the numbers of some problems, and their statistics, to the evidence against the null (about -log p).
# It is infinite where the statistics are unusable.
Evidence = Callable[[IntArray, ScoreParts], FloatArray]

_ANGLES_PER_PASS = 14
_MOST_PASSES = 8
_MOST_STARTS = 4
# A cell that may hold the minimum is split until it has the first length, or the second if a column
# of the Jacobian D changes direction in it.
_LONGEST = 0.8
_LONGEST_TURNING = 0.02
# A cell over which the variance changes more than this may hide a minimum, whatever its ends show.
_MOST_CHANGE = 0.9


class _Grid(NamedTuple):
    """Arrays (N, P, ...) of what is known at P angles in each of N problems.

    `values` is the evidence. `speed` is the rate of change per radian of the whitened moments and their
    variance together, and `variance_speed` that of the variance alone. `vectors` holds three combinations
    of the moments: the part that K1 measures, D's nuisance column, and its first tested column.
    """

    angles: FloatArray
    values: FloatArray
    ar: FloatArray
    rank: IntArray
    speed: FloatArray
    variance_speed: FloatArray
    vectors: FloatArray

    @classmethod
    def of(cls, directions: FloatArray, scores: EfficientScores, values: FloatArray) -> _Grid:
        side = np.copysign(1, directions[..., 0])
        angles = np.arctan2(-directions[..., 1] * side, directions[..., 0] * side)
        change = np.maximum(scores.turning[..., 0, 0], 0)
        speed = np.sqrt(change + scores.steepness[..., 0, 0])
        vectors = scores.arrows.copy()
        vectors[:, :, 0] *= side[..., None]
        return cls(
            angles, values, scores.parts.ar, scores.parts.rank, speed, np.sqrt(change), vectors
        )

    def take(self, index: Any) -> _Grid:
        return _Grid(*(part[index] for part in self))

    def next_neighbours(self) -> _Grid:
        """Return each sorted angle's next neighbour. The last one's is the first, half a turn on."""
        rolled = _Grid(*(np.roll(part, -1, axis=1) for part in self))
        rolled.angles[:, -1] += np.pi
        rolled.vectors[:, -1, :2] *= -1
        return rolled


def circle_starts(
    spaces: Subspaces, evidence: Evidence, directions: FloatArray, scores: EfficientScores
) -> tuple[IntArray, FloatArray]:
    """Refine a grid of directions, and return the best places to start a local search.

    Each pass adds angles to the cells that are too long. A problem is finished when it has no such cell,
    or after `_MOST_PASSES` passes.

    Parameters
    ----------
    spaces : Subspaces
        N problems, each with one nuisance coefficient.
    evidence : callable
        The function to minimize.
    directions : ndarray, (N, P, 2)
        The first grid.
    scores : EfficientScores
        The statistics on that grid.

    Returns
    -------
    members : ndarray, (n,)
        The problem of each start. Each problem has from one to `_MOST_STARTS` of them.
    starts : ndarray, (n, 2)
        Unit directions.
    """
    members = np.arange(len(directions))
    found = []
    grid = _Grid.of(directions, scores, evidence(members, scores.parts))
    for remaining in reversed(range(_MOST_PASSES)):
        grid = grid.take((np.arange(len(members))[:, None], np.argsort(grid.angles, axis=1)))
        cells = _Cells(grid, partial(evidence, members), spaces.sums.shape[1] - 1)
        is_unfinished = (cells.excess.max(axis=1) > 1) & (remaining > 0)
        angles, is_start = cells.starts()
        row, column = np.nonzero(is_start & ~is_unfinished[:, None])
        found.append((members[row], angles[row, column]))
        if not is_unfinished.any():
            break
        members = members[is_unfinished]
        directions = angle_direction(cells.new_angles(is_unfinished))
        scores = spaces.take(members).scores(directions)
        added = _Grid.of(directions, scores, evidence(members, scores.parts))
        grid = _Grid(*map(np.hstack, zip(grid.take(is_unfinished), added, strict=True)))
    members, angles = map(np.concatenate, zip(*found, strict=True))
    return members, angle_direction(angles)


class _Cells:
    """The cells between a sorted grid's angles, as arrays (N, P).

    `excess` is a cell's length over the length allowed. `may_hold_minimum` is true unless a lower bound on
    the evidence in the cell, `bound`, is above the grid's least value. `turns` (N, P, 3) marks each of the
    grid's `vectors` that rotates by more than 60 degrees across the cell.
    """

    def __init__(
        self, left: _Grid, evidence: Callable[[ScoreParts], FloatArray], n_coefficients: int
    ) -> None:
        right = left.next_neighbours()
        self.left = left
        self.right = right
        self.widths = right.angles - left.angles
        is_usable = np.isfinite(left.values + right.values)
        length = np.maximum(left.speed, right.speed) * self.widths
        change = np.maximum(left.variance_speed, right.variance_speed) * self.widths

        # The lower bound: √AR changes no faster than the speed, and K1 may be zero.
        ar = np.minimum(left.ar, right.ar)
        self.at_zero_score, bound = (
            np.where(is_usable, evidence(ScoreParts(x, np.zeros(x.shape), x, left.rank)), np.inf)
            for x in (ar, np.maximum(np.sqrt(ar) - length / 2, 0) ** 2)
        )
        self.may_hold_minimum = is_usable & (bound <= left.values.min(axis=1, keepdims=True))
        sizes = np.sqrt(squared_norm(left.vectors) * squared_norm(right.vectors))
        self.turns = np.sum(left.vectors * right.vectors, axis=-1) < sizes / 2
        # Without spare moments the tested column only changes sign, which K1 does not see.
        is_turning = self.turns[..., 1] | (self.turns[..., 2] & (left.rank > n_coefficients))
        longest = np.where(is_turning, _LONGEST_TURNING, _LONGEST)
        self.excess = np.maximum(
            self.may_hold_minimum * length / longest, is_usable * change / _MOST_CHANGE
        )

    def starts(self) -> tuple[FloatArray, BoolArray]:
        """Return angles (N, `_MOST_STARTS`) to start from, and a mask of those that are not padding.

        The candidates are the grid's local minima, and the interpolated points where K1 is nearest zero.
        The grid's least value always comes first.
        """
        left = self.left
        values = self.left.values
        rows = np.arange(len(self.widths))
        is_minimum = (values <= np.roll(values, 1, axis=1)) & (values < self.right.values)
        is_minimum &= self.may_hold_minimum | np.roll(self.may_hold_minimum, 1, axis=1)
        here = left.vectors[:, :, 0]
        step = (self.right.vectors - left.vectors)[:, :, 0]
        share = -np.sum(here * step, axis=-1) / (squared_norm(step) + TINY)
        is_score_zero = self.may_hold_minimum & self.turns[..., 0] & (share > 0) & (share < 1)
        priority = np.hstack(
            [
                np.where(is_minimum, values, np.inf),
                np.where(is_score_zero, self.at_zero_score, np.inf),
            ]
        )
        priority[rows, values.argmin(axis=1)] = -np.inf
        best = rows[:, None], np.argsort(priority, axis=1)[:, :_MOST_STARTS]
        angles = np.hstack([left.angles, left.angles + share * self.widths])
        return angles[best], priority[best] < np.inf

    def new_angles(self, rows: BoolArray) -> FloatArray:
        """Return more angles for the problems `rows`, spread over the cells that are too long."""
        weights = np.where(self.excess > 1, np.log1p(self.excess), 0)[rows]
        total = weights.cumsum(axis=1)
        targets = total[:, -1:] * (np.arange(_ANGLES_PER_PASS) + 0.5) / _ANGLES_PER_PASS
        at = np.arange(len(total))[:, None], (total[:, None] < targets[..., None]).sum(axis=-1)
        from_right = self.widths[rows][at] * (total[at] - targets) / weights[at]
        return self.right.angles[rows][at] - from_right
