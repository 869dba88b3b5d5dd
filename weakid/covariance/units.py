"""What a covariance takes as its observations: rows, clusters, panels or periods."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from weakid.core.types import FloatArray, IntArray

# Always `Covariance`, whose module imports this one.
_Covariance = TypeVar("_Covariance")


@dataclass(frozen=True, eq=False)
class Units(Generic[_Covariance]):
    """The observations that resampling draws.

    Attributes
    ----------
    covariance : Covariance
        The estimator on the rows.
    across : Covariance
        The estimator for scores that are already summed within units.
    count : int
        The number of units.
    noun : str
        What messages call them.
    codes : ndarray, (n,), optional
        Each row's unit. None if the units are the rows.
    span : int
        The number of neighbouring units over which they are correlated, 1 if independent.
    """

    covariance: _Covariance
    across: _Covariance
    count: int
    noun: str
    codes: IntArray | None = None
    span: int = 1

    @cached_property
    def sizes(self) -> IntArray:
        return np.ones(self.count, dtype=int) if self.codes is None else np.bincount(self.codes)

    @cached_property
    def _members(self) -> tuple[IntArray, IntArray]:
        assert self.codes is not None
        return np.argsort(self.codes, kind="stable"), np.cumsum(self.sizes) - self.sizes

    def rows_of(self, chosen: IntArray) -> tuple[IntArray, IntArray]:
        """Return the rows of the `chosen` units, and for each row its unit's place in `chosen`."""
        if self.codes is None:
            return chosen, np.arange(len(chosen))
        order, firsts = self._members
        sizes = self.sizes[chosen]
        place = np.repeat(np.arange(len(chosen)), sizes)
        within = np.arange(len(place)) - (np.cumsum(sizes) - sizes)[place]
        return order[firsts[chosen][place] + within], place

    def sums(self, rows: FloatArray) -> FloatArray:
        """Sum each series (k, n) within units."""
        if self.codes is None:
            return rows
        return np.array([np.bincount(self.codes, series, self.count) for series in rows])
