"""The groups of rows that the small-sample tests treat as independent."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weakid.core.data.scores import number_pairs
from weakid.core.linalg import squared_norm
from weakid.core.types import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Grouping:
    """Some `ways` of grouping the rows, each numbered from 0 without gaps.

    Attributes
    ----------
    noun : str
        What the groups are called.
    ways : tuple of ndarray
        Empty if the rows are independent. Several ways are either `crossed` clusterings, or two
        staggered cuts of one time line or map whose estimates are averaged.
    power : float
        1/2 for HC2 and CR2, and 1 for HC3 and CR3.
    inflation : float
        Makes up for the serial correlation between neighbouring blocks.
    periods : int
        The number of periods from which that correlation was estimated, or 0 if it was not.
    """

    noun: str
    ways: tuple[IntArray, ...] = ()
    crossed: bool = False
    power: float = 0.5
    inflation: float = 1.0
    notes: tuple[str, ...] = ()
    periods: int = 0

    @property
    def is_staggered(self) -> bool:
        return len(self.ways) == 2 and not self.crossed

    @property
    def label(self) -> str:
        order = 2 if self.power == 0.5 else 3
        if not self.ways:
            return f"HC{order}"
        counts = [int(way.max()) + 1 for way in self.ways]
        shown = " x ".join(map(str, counts)) if self.crossed else min(counts)
        return f"CR{order}, {shown} {'staggered ' * self.is_staggered}{self.noun}"

    @cached_property
    def cells(self) -> IntArray:
        """The groups in which both ways agree."""
        return number_pairs(*self.ways)

    def combined_df(self, dfs: Sequence[float], shares: FloatArray) -> float:
        """Return the degrees of freedom of the estimate from all the ways, given each one's.

        The noise of two staggered estimates is common to the extent that their blocks overlap, each
        row counting by its share of the variance.
        """
        if not self.is_staggered or not min(dfs):
            return min(dfs)
        own, shared = (
            [squared_norm(np.bincount(w, shares)) for w in ways]
            for ways in (self.ways, [self.cells])
        )
        return float(2 / (np.mean(np.reciprocal(dfs)) * (1 + shared[0] / np.mean(own))))


def overlaps(ways: Sequence[IntArray]) -> list[tuple[tuple[int, ...], int, IntArray]]:
    """Return each set of the ways, its sign by inclusion and exclusion, and its cells. Single ways lead."""
    sets = (
        x for size in range(len(ways)) for x in itertools.combinations(range(len(ways)), size + 1)
    )
    return [
        (x, (-1) ** (len(x) + 1), functools.reduce(number_pairs, (ways[at] for at in x)))
        for x in sets
    ]
