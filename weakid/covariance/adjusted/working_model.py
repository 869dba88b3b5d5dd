"""A model-based variance that guards the small-sample tests where a robust one cannot be trusted.

A robust variance sees only the errors that occurred. A judge whose cases had no event shows none,
and a giant cluster shows its common shock once. There a test takes the larger of two p-values: the
robust one, and that under the working model of homoskedastic errors, equally correlated within
clusters. The working model's variance is scaled by a weight that fades to zero as the need does,
so that no design lies at a cliff. The constants come from the tuning half of the level study.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weakid import thresholds
from weakid.core.data.projection import Rows
from weakid.core.linalg import DEPENDENT, TINY, gram, squared_norm
from weakid.core.types import FloatArray, IntArray
from weakid.covariance.adjusted.small_sample import positive_difference
from weakid.storage.records import stored

FEW_INFORMATIVE = "few informative rows stand behind the instruments"
# Informative rows per instrument, over the root of the number of instruments: the guard has no weight
# above the first figure. Below the second, large-sample tests fail.
_FRAGILE_ROWS = 2
# It also starts where correlation within clusters cuts their effective number to this share, or to
# this few, unless this many remain. From the last weight on, large-sample tests fail.
_FEWEST_CLUSTERS = 2
_FRAGILE_WEIGHT = 0.1


@stored("Guard", "matrix reason is_fragile")
@dataclass(frozen=True, eq=False)
class WorkingModelVariance:
    """The weighted covariance of Y'Z under the working model, and the `reason` that it is needed."""

    matrix: FloatArray
    reason: str
    is_fragile: bool


@dataclass(frozen=True, eq=False)
class ClusterShares:
    """How the instruments' variance is spread over the clusters `codes`."""

    rows: Rows
    codes: IntArray

    def totals(self, series: FloatArray) -> FloatArray:
        """Return each series' sums (s, G), weighted as a shock to a whole cluster would be."""
        weights = self.rows.root_weights
        return np.array(
            [np.bincount(self.codes, x if weights is None else x * weights) for x in series]
        )

    @cached_property
    def instrument_totals(self) -> FloatArray:
        return self.totals(self.rows.instruments)

    @cached_property
    def extremes(self) -> tuple[FloatArray, FloatArray]:
        """Each cluster's variance if the errors are independent, and if perfectly correlated."""
        independent = np.bincount(self.codes, self.rows.hat.regressor_leverage)
        return independent, squared_norm(self.instrument_totals.T)

    @property
    def effective_count(self) -> float:
        """The smaller effective number of clusters (Carter, Schnepel and Steigerwald 2017)."""
        independent, correlated = self.extremes
        weights = self.rows.root_weights
        # Effects for the clusters remove every shock that is common to one.
        is_removed = correlated.sum() < DEPENDENT * (
            1 if weights is None else weights @ weights / self.rows.nobs
        )
        return min(_count(independent), np.inf if is_removed else _count(correlated))


def guard_for(
    rows: Rows, df: int, shares: ClusterShares | None, noun: str
) -> WorkingModelVariance | None:
    """Return the guard, or None if the robust variance needs none."""
    k = rows.sums.shape[1]
    root = rows.residual_root * np.sqrt(df)
    if not len(root):
        return None
    squared_leverage, fourth = rows.tails
    is_clustered = shares and shares.effective_count < thresholds.GUARD_ENOUGH_CLUSTERS
    # About the largest kurtosis of any combination of the residuals (Cardoso 1989).
    kurtosis = np.linalg.eigvalsh(fourth * rows.nobs)[-1] - (len(root) - 1)
    informative = k / squared_leverage / max(kurtosis - 2, 1)
    weight = fading_weight(informative, thresholds.GUARD_ROWS * k**0.5)
    reason = FEW_INFORMATIVE
    is_fragile = informative < _FRAGILE_ROWS * k**0.5
    variance = np.einsum("ab,ij->aibj", np.eye(len(root)), np.eye(k))
    if shares is not None and (weight or is_clustered):
        within, between = _components(root @ rows.reduced_form_residuals, shares)
        variance = np.einsum("ab,ij->aibj", within, np.eye(k))
        variance += np.einsum("ab,ij->aibj", between, gram(shares.instrument_totals))
        values, vectors = np.linalg.eigh(between)
        independent, correlated = shares.extremes
        count = _count(
            vectors[:, -1] @ within @ vectors[:, -1] * independent + values[-1] * correlated
        )
        dominance = 1 - count / max(
            thresholds.GUARD_CLUSTER_SHARE * _count(independent), _FEWEST_CLUSTERS
        )
        if dominance > weight:
            weight = dominance
            is_fragile = dominance > _FRAGILE_WEIGHT
            reason = f"shocks to a few {noun} make most of the variance"
    if not weight:
        return None
    units = gram(rows.gram_root.reduced_form_residuals) @ root.T / df
    return WorkingModelVariance(
        weight * np.einsum("ac,cidj,bd->aibj", units, variance, units, optimize=True),
        reason,
        bool(is_fragile),
    )


def fading_weight(informative: float, enough: float) -> float:
    """Return a guard's weight: 0 from `enough` informative rows, and 1 up to half as many."""
    return float(np.clip(np.log2(enough / informative), 0, 1))


def _count(shares: FloatArray) -> float:
    return float(shares.sum() ** 2 / max(shares @ shares, TINY))


def _components(series: FloatArray, shares: ClusterShares) -> tuple[FloatArray, FloatArray]:
    """Return the covariances of the rows' own errors and of their cluster's common shock."""
    rows = shares.rows
    nobs = shares.rows.nobs
    sizes = np.bincount(shares.codes, None if rows.root_weights is None else rows.root_weights**2)
    means = shares.totals(series) / np.sqrt(sizes)
    identity = np.eye(len(series))
    fitted = (
        squared_norm(np.vstack([*shares.totals(rows.controls), shares.instrument_totals]).T) / sizes
    )
    if not np.sum(means**2) > DEPENDENT or nobs == len(sizes):
        return (
            identity,
            0 * identity,
        )  # effects have removed the common shocks, or rows are clusters
    used = nobs - np.trace(gram(series)) / len(series) - fitted.sum()
    within = (gram(series) - gram(means)) / max(nobs - len(sizes) - used, 1)
    between = means / sizes @ means.T / max(np.sum(1 - fitted), 1)
    return within, positive_difference(between, within * np.mean(1 / sizes))
