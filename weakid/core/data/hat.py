"""The hat matrix of a regression, by which some covariances adjust its residuals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weakid import thresholds
from weakid.core.data.effects import Effects
from weakid.core.linalg import DEPENDENT, gram, squared_norm, whitener
from weakid.core.types import FloatArray, IntArray
from weakid.core.variance.cr2 import ClusterBlocks

AVERAGED_EFFECTS = (
    "The absorbed effects have too many levels for each one's leverage, so the adjustment for leverage is "
    "an approximation that takes their average."
)


def has_few_dummies(effects: Effects, nobs: int) -> bool:
    """Tell whether the effects' dummies are few enough to be formed."""
    levels = sum(effects.counts)
    return levels * max(nobs, 10 * levels) <= thresholds.EXACT_LEVERAGE_ENTRIES


def has_quick_leverage(effects: Effects, nobs: int) -> bool:
    """Tell whether the exact leverage of all the effects is cheap to compute."""
    return nobs * effects.n_other_levels <= thresholds.EXACT_LEVERAGE_ENTRIES


def few_dummies_across(effects: Effects | None, clusters: IntArray, nobs: int) -> list[int]:
    """Return the positions of the effects that cut across the clusters, or none if they are too many."""
    if effects is None or min(effects.counts) * nobs > thresholds.EXACT_LEVERAGE_ENTRIES:
        return []
    is_crossed = ~np.array(effects.nested_in(clusters))
    crossed = effects.only(is_crossed)
    return np.flatnonzero(is_crossed).tolist() if crossed and has_few_dummies(crossed, nobs) else []


def average_factor(effects: Effects | None, clusters: IntArray, nobs: int, n_columns: int) -> float:
    """Return n/(n - d), which corrects a clustered variance for the average leverage.

    d is `n_columns` plus the effects' `crossing_df`.
    """
    return nobs / (nobs - n_columns - (effects.crossing_df(clusters) if effects else 0))


@dataclass(frozen=True, eq=False)
class Hat:
    """The projection on absorbed `effects`, and on orthonormal `controls` (c, n) and `regressors` (k, n).

    Nothing is computed until a covariance asks, so every caller can pass one.
    """

    controls: FloatArray
    regressors: FloatArray
    effects: Effects | None = None

    @cached_property
    def regressor_leverage(self) -> FloatArray:
        """The regressors' part of the diagonal."""
        return squared_norm(self.regressors.T)

    @cached_property
    def own_leverage(self) -> FloatArray:
        """The diagonal, without the effects' part."""
        return squared_norm(self.controls.T) + self.regressor_leverage

    @cached_property
    def leverage(self) -> FloatArray:
        """The diagonal."""
        return self.own_leverage + (0 if self.effects is None else self.effects.leverage)

    def quick_leverage(self) -> FloatArray:
        """Return the diagonal, or an approximation unless `has_quick_leverage`.

        That is exact but for the effects beside the widest. Their total leverage, which is their rank, is
        spread over the rows in proportion to one minus the leverage that each has without them.
        """
        effects = self.effects
        nobs = self.regressors.shape[1]
        if effects is None or has_quick_leverage(effects, nobs):
            return self.leverage
        known = self.own_leverage + effects.widest.leverage
        return known + (1 - known) * (effects.rank - effects.widest.rank) / (nobs - known.sum())

    def cluster_blocks(self, clusters: IntArray) -> tuple[ClusterBlocks, float]:
        """Return each cluster's diagonal block, and the `average_factor` for any effects that they omit."""
        basis, is_complete = self.basis_across(clusters)
        factor = 1.0 if is_complete else self._omitted_factor(clusters)
        return ClusterBlocks(basis, clusters), factor

    def _omitted_factor(self, clusters: IntArray) -> float:
        return average_factor(self.effects, clusters, len(clusters), 0)

    def basis_across(self, clusters: IntArray) -> tuple[FloatArray, bool]:
        """Return an orthonormal basis (L, n) for the clusters' leverage, and whether it is complete.

        Effects nested in the clusters change nothing (Pustejovsky and Tipton 2018, theorem 2) and
        are left out. So are the others if their dummies are too many, and the basis is then incomplete.
        """
        own = [self.controls, self.regressors]
        effects = self.effects
        if effects is None:
            return np.vstack(own), True
        nested, crossed = effects.split(clusters)
        if crossed is None:
            return np.vstack(own), True
        if not has_few_dummies(crossed, len(clusters)):
            return np.vstack(own), False
        dummies = nested.removed_from(crossed.dense()) if nested else crossed.dense()
        root, kept, _ = whitener(gram(dummies), DEPENDENT)
        return np.vstack([root[kept] @ dummies, *own]), True
