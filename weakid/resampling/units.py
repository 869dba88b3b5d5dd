"""What a covariance takes as its observations: rows, clusters, panels or periods."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from weakid.core.covariance import Covariance
from weakid.core.types import FloatArray, IntArray
from weakid.errors import NotComputableError


@dataclass(frozen=True, eq=False)
class Units:
    """`count` units called `noun`. `codes` gives each row's, unless they are the rows.

    `span` is the number of neighbouring units over which they are correlated, 1 if independent.
    """

    covariance: Covariance
    count: int
    noun: str
    codes: IntArray | None = None
    span: int = 1

    @classmethod
    def of(cls, covariance: Covariance, nobs: int) -> Units:
        if len(covariance.clusters) == 2:
            raise NotComputableError(
                "Two-way clusters have no independent units to resample. Cluster one way, or use "
                "robust_test. A linear model also has the wild bootstrap."
            )
        if covariance.clusters:
            return cls(covariance, covariance.cluster_counts[0], "clusters", covariance.clusters[0])
        span = 1 if covariance.lag_weights is None else len(covariance.lag_weights)
        if covariance.slots is None:
            return cls(covariance, nobs, "rows", None, span)
        if covariance.kind == "hac-groupsum":
            return cls(
                covariance, int(covariance.slots.max()) + 1, "periods", covariance.slots, span
            )
        used, position = np.unique(covariance.slots, return_inverse=True)
        panels = np.cumsum(np.diff(used, prepend=used[0]) > span)
        return cls(covariance, int(panels[-1]) + 1, "panels", panels[position])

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
        (order, firsts), sizes = self._members, self.sizes[chosen]
        place = np.repeat(np.arange(len(chosen)), sizes)
        within = np.arange(len(place)) - (np.cumsum(sizes) - sizes)[place]
        return order[firsts[chosen][place] + within], place

    def covariance_of(self, rows: IntArray, place: IntArray) -> Covariance:
        """Return the fit's covariance for a block, given what `rows_of` returned."""
        covariance, count = self.covariance, int(place[-1]) + 1
        if covariance.clusters:
            return replace(covariance, clusters=(place,), cluster_counts=(count,))
        if covariance.slots is None:
            return covariance
        slots = place if self.noun == "periods" else covariance.slots[rows]
        groups = count if covariance.correction_groups else 0
        return replace(covariance, slots=slots - slots.min(), correction_groups=groups)

    def sums(self, rows: FloatArray) -> FloatArray:
        """Sum each series (k, n) within units."""
        if self.codes is None:
            return rows
        return np.array([np.bincount(self.codes, series, self.count) for series in rows])
