"""Sums over the points within a great-circle distance, in memory that is linear in the points."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, spatial

from weakid.core.types import FloatArray, IntArray

EARTH_RADIUS = 6371.0
# The number of pairs of neighbours in one batch.
_PAIRS_AT_ONCE = 500_000
# Up to this many pairs in all, their distances are cached between sums.
_PAIRS_KEPT = 4_000_000


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The pairs of places that lie within `cutoff` km of each other, in the same period.

    `places` (m, 3) holds latitudes and longitudes in degrees, and whole-numbered periods.
    """

    places: FloatArray
    cutoff: float

    @cached_property
    def _tree(self) -> spatial.KDTree:
        """The places on the unit sphere. A fourth axis puts periods further apart than any chord."""
        latitude, longitude = np.radians(self.places[:, :2].T)
        around = np.cos(latitude) * [np.cos(longitude), np.sin(longitude)]
        return spatial.KDTree(np.column_stack([*around, np.sin(latitude), 3 * self.places[:, 2]]))

    @property
    def _chord(self) -> float:
        """The cutoff as a straight distance between points of the unit sphere."""
        return 2 * np.sin(min(self.cutoff / EARTH_RADIUS, np.pi) / 2)

    def counts(self, chosen: IntArray) -> IntArray:
        """Return how many neighbours each of the `chosen` places has."""
        return self._tree.query_ball_point(self._tree.data[chosen], self._chord, return_length=True)

    @cached_property
    def _all_counts(self) -> IntArray:
        return self.counts(np.arange(len(self.places)))

    def relative_distances(self, chosen: IntArray) -> Iterator[tuple[IntArray, sparse.coo_array]]:
        """Yield batches of the `chosen` places, each with its neighbours' distances divided by the cutoff.

        The distances are a sparse matrix (batch, m), which stores a place's zero distance to itself.
        """
        is_all = len(chosen) == len(self.places)
        counts = self._all_counts[chosen] if is_all else self.counts(chosen)
        parts = np.cumsum(counts) // _PAIRS_AT_ONCE
        for part in np.split(chosen, np.flatnonzero(np.diff(parts)) + 1):
            own = spatial.KDTree(self._tree.data[part])
            pairs = own.sparse_distance_matrix(self._tree, self._chord, output_type="ndarray")
            ratio = np.arcsin(np.minimum(pairs["v"] / 2, 1)) * (2 * EARTH_RADIUS / self.cutoff)
            yield (
                part,
                sparse.coo_array((ratio, (pairs["i"], pairs["j"])), (len(part), len(self.places))),
            )

    @cached_property
    def _cached_distances(self) -> list[tuple[IntArray, sparse.coo_array]] | None:
        if self._all_counts.sum() > _PAIRS_KEPT:
            return None
        return list(self.relative_distances(self._tree.indices))

    def sums(self, values: FloatArray, slope: float) -> FloatArray:
        """Sum `values` (s, m) over each place's neighbours, weighted by 1 - slope · distance / cutoff."""
        by_place = np.ascontiguousarray(values.T)
        total = np.empty(values.shape[::-1])
        for part, distances in self._cached_distances or self.relative_distances(
            self._tree.indices
        ):
            weights = sparse.coo_array(
                (1 - slope * distances.data, (distances.row, distances.col)), distances.shape
            )
            total[part] = weights @ by_place
        return total.T

    def squares(self, side: float, offset: float) -> IntArray:
        """Number each place's cell in a grid of about `side` km, moved by the share `offset` of a cell."""
        latitude, longitude = np.radians(self.places[:, :2].T)
        step = side / EARTH_RADIUS
        # The grid is centred on the places, so that it does not depend on where zero lies.
        on_circle = np.exp(1j * longitude)
        east = np.angle(on_circle / np.exp(1j * np.angle(on_circle.sum())))
        band = np.floor((latitude - latitude.mean()) / step + offset)
        width = np.abs(np.cos(latitude.mean() + (band + 0.5 - offset) * step))
        cells = np.column_stack([band, np.floor(east * width / step + offset)])
        return np.unique(cells, axis=0, return_inverse=True)[1].ravel()
