"""The groups of rows that the small-sample tests treat as independent."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weakid.core.data.scores import number_pairs
from weakid.core.linalg import squared_norm
from weakid.core.types import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Grouping:
    """A partition of the rows into groups, or several such partitions.

    Attributes
    ----------
    noun : str
        What messages call the groups.
    ways : tuple of ndarray, each (n,)
        Each row's group, numbered from 0 with no number unused. Empty if the rows are independent.
    crossed : bool
        Whether several ways are multiway clusters. If not, two ways are staggered: they cut one time
        line or map into blocks, half a block apart, and their variance estimates are averaged.
    power : float
        The residuals are multiplied by (I - H_gg)^-power: 1/2 for HC2 and CR2, and 1 for HC3 and CR3.
    inflation : float
        A factor on the variance, for the correlation between neighbouring blocks that it leaves out.
    notes : tuple of str
        What the test's result should say about the choice of groups.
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
        noun = f"staggered {self.noun}" if self.is_staggered else self.noun
        return f"CR{order}, {shown} {noun}"

    @cached_property
    def cells(self) -> IntArray:
        """Each row's group in the intersection of the two ways."""
        return number_pairs(*self.ways)

    def combined_df(self, dfs: Sequence[float], row_shares: Callable[[], FloatArray]) -> float:
        """Return the degrees of freedom of the estimate from all the ways, given each way's `dfs`.

        Crossed ways take the smallest. The average of two staggered estimates has 2/(1 + ρ) times the
        harmonic mean, where ρ is their correlation. ρ is measured by how much the blocks overlap, with
        each row weighted by its share of the variance, which `row_shares` returns.
        """
        if not self.is_staggered or not min(dfs):
            return min(dfs)
        shares = row_shares()
        own = np.mean([squared_norm(np.bincount(way, shares)) for way in self.ways])
        correlation = squared_norm(np.bincount(self.cells, shares)) / own
        return float(2 / (np.mean(np.reciprocal(dfs)) * (1 + correlation)))


def overlaps(ways: Sequence[IntArray]) -> list[tuple[tuple[int, ...], int, IntArray]]:
    """Return the terms of a multiway variance, by inclusion and exclusion.

    There is one for each nonempty subset of the ways, with the single ways first: the subset's positions
    in `ways`, its sign, and each row's group in the intersection of those ways.
    """
    terms = []
    for size in range(1, len(ways) + 1):
        for subset in itertools.combinations(range(len(ways)), size):
            cells = functools.reduce(number_pairs, (ways[at] for at in subset))
            terms.append((subset, (-1) ** (size + 1), cells))
    return terms
