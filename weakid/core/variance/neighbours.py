"""Sums over the points within a great-circle distance, in memory that is linear in the points."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, spatial

from weakid.core.types import FloatArray, IntArray

EARTH_RADIUS = 6371.0
# So many pairs are handled at once, and up to the second number are kept for the next sum.
_PAIRS_AT_ONCE = 500_000
_PAIRS_KEPT = 4_000_000


@dataclass(frozen=True, eq=False)
class Neighbours:
    """`places` (m, 3) are latitudes, longitudes and periods. Only places of one period are neighbours."""

    places: FloatArray
    cutoff: float

    @cached_property
    def _tree(self) -> spatial.KDTree:
        latitude, longitude = np.radians(self.places[:, :2].T)
        around = np.cos(latitude) * [np.cos(longitude), np.sin(longitude)]
        return spatial.KDTree(np.column_stack([*around, np.sin(latitude), 3 * self.places[:, 2]]))

    @property
    def _chord(self) -> float:
        return 2 * np.sin(min(self.cutoff / EARTH_RADIUS, np.pi) / 2)

    def counts(self, chosen: IntArray) -> IntArray:
        """Return how many neighbours each of the `chosen` places has."""
        return self._tree.query_ball_point(self._tree.data[chosen], self._chord, return_length=True)

    @cached_property
    def _all_counts(self) -> IntArray:
        return self.counts(np.arange(len(self.places)))

    def shares(self, chosen: IntArray) -> Iterator[tuple[IntArray, sparse.coo_array]]:
        """Yield some of the `chosen` places, and the distances to their neighbours over the cutoff."""
        is_all = len(chosen) == len(self.places)
        counts = self._all_counts[chosen] if is_all else self.counts(chosen)
        parts = np.cumsum(counts) // _PAIRS_AT_ONCE
        for part in np.split(chosen, np.flatnonzero(np.diff(parts)) + 1):
            own = spatial.KDTree(self._tree.data[part])
            pairs = own.sparse_distance_matrix(self._tree, self._chord, output_type="ndarray")
            share = np.arcsin(np.minimum(pairs["v"] / 2, 1)) * (2 * EARTH_RADIUS / self.cutoff)
            yield (
                part,
                sparse.coo_array((share, (pairs["i"], pairs["j"])), (len(part), len(self.places))),
            )

    @cached_property
    def _kept(self) -> list[tuple[IntArray, sparse.coo_array]] | None:
        return (
            list(self.shares(self._tree.indices)) if self._all_counts.sum() <= _PAIRS_KEPT else None
        )

    def sums(self, values: FloatArray, slope: float) -> FloatArray:
        """Sum `values` (s, m) over each place's neighbours, weighted by 1 - slope · distance / cutoff."""
        by_place = np.ascontiguousarray(values.T)
        total = np.empty(values.shape[::-1])
        for part, shares in self._kept or self.shares(self._tree.indices):
            weights = sparse.coo_array(
                (1 - slope * shares.data, (shares.row, shares.col)), shares.shape
            )
            total[part] = weights @ by_place
        return total.T

    def squares(self, side: float, offset: float) -> IntArray:
        """Number each place's cell in a grid of about `side` km, moved by the share `offset` of a cell."""
        latitude, longitude, step = *np.radians(self.places[:, :2].T), side / EARTH_RADIUS
        # The grid is centred on the places, so that it does not depend on where zero lies.
        east = np.angle(
            np.exp(1j * longitude) / np.exp(1j * np.angle(np.exp(1j * longitude).sum()))
        )
        band = np.floor((latitude - latitude.mean()) / step + offset)
        width = np.abs(np.cos(latitude.mean() + (band + 0.5 - offset) * step))
        cells = np.column_stack([band, np.floor(east * width / step + offset)])
        return np.unique(cells, axis=0, return_inverse=True)[1].ravel()
