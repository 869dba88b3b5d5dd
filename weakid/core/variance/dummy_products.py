"""Each cluster's cross products of the dummies of the effects that cut across the clusters.

The clusters' leverage needs those dummies D, freed of the effects that are nested in the clusters. With P
the projection on the nested effects, that is (I - P)D. Since P acts within each cluster, and the model's
variables X are free of all effects, cluster g has the cross products

    D_g'X_g    and    D_g'D_g - D_g'(PD)_g.

The first are sums of X by cluster and level. The others are tables of counts. No dummy is formed.
"""

from __future__ import annotations

import numpy as np

from weakid.core.data.effects import Effects
from weakid.core.data.scores import GroupSums
from weakid.core.linalg import DEPENDENT, TINY, whitener
from weakid.core.types import FloatArray, IntArray


def dummy_products(
    nested: Effects | None, crossed: Effects, clusters: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Return a map (K, L) that makes the L freed dummies orthonormal, and their cross products (G, L, L).

    An intercept's dummy holds ones and zeros, and a slope's its `Effects.sloped_entries`.
    """
    count = int(clusters.max()) + 1
    by_effect = zip(crossed.codes, crossed.counts, crossed.sloped_entries, strict=True)
    tables = [
        _sums_of_dummies(crossed, clusters * levels + codes, count * levels, slope)
        for codes, levels, slope in by_effect
    ]
    width = sum(crossed.counts)
    products = np.concatenate([table.reshape(count, -1, width) for table in tables], axis=1)
    lengths = np.sqrt(np.einsum("gii->i", products)) + TINY**0.5
    if nested is not None:
        by_effect = zip(nested.codes, nested.counts, nested.sloped_entries, strict=True)
        sums = [_sums_of_dummies(crossed, *effect) for effect in by_effect]
        fitted = nested.values_from([part.copy() for part in sums], lengths)
        for codes, level_sums, values in zip(nested.codes, sums, fitted, strict=True):
            enclosing = np.empty(len(values), dtype=np.intp)
            enclosing[codes] = clusters
            for at, weights in enumerate(level_sums.T):
                products[:, at] -= GroupSums.of(values, enclosing, count, weights.copy()).table()
    root, kept, _ = whitener(products.sum(axis=0) / np.outer(lengths, lengths), DEPENDENT)
    return root[kept] / lengths, products


def _sums_of_dummies(
    effects: Effects, groups: IntArray, count: int, factor: FloatArray | None
) -> FloatArray:
    """Return the weighted sums (count, L) within `groups` of each dummy, times any `factor` (n,)."""
    weights = None if effects.root_weights is None else effects.root_weights**2
    tables = []
    for codes, levels, slope in zip(
        effects.codes, effects.counts, effects.sloped_entries, strict=True
    ):
        given = [part for part in (weights, factor, slope) if part is not None]
        entries = np.prod(given, axis=0) if given else None
        cells = groups.astype(np.intp, copy=False) * levels + codes
        tables.append(np.bincount(cells, entries, count * levels).reshape(count, levels))
    return np.hstack(tables, dtype=float)
