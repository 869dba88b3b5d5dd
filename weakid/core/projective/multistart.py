"""Starting directions for local searches on a sphere, in many problems at once."""

from __future__ import annotations

import numpy as np

from weakid.core.types import FloatArray, IntArray


def best_starts(
    estimates: FloatArray, grid: FloatArray, values: FloatArray, count: int
) -> tuple[IntArray, FloatArray]:
    """Return each problem's `estimates`, followed by the best points of its grid.

    Parameters
    ----------
    estimates : ndarray, (N, E, r)
        Directions that are always kept. A strongly identified coefficient has a minimum near its
        estimate that is too narrow for a grid to find.
    grid : ndarray, (N, P, r)
        Directions spread over the sphere.
    values : ndarray, (N, P)
        The function to minimize, on the grid.
    count : int
        The number of grid points to keep.

    Returns
    -------
    members : ndarray, (N·(E + count),)
        The problem of each start, in rising order.
    starts : ndarray, (N·(E + count), r)
    """
    best = np.take_along_axis(grid, np.argsort(values)[:, :count, None], axis=1)
    starts = np.concatenate([estimates, best], axis=1)
    return np.repeat(np.arange(len(starts)), starts.shape[1]), starts.reshape(-1, grid.shape[-1])
