"""A model-based variance that the small-sample tests also consult where a robust one is unreliable.

A robust variance reflects only the errors that occurred. It is far too small for an instrument in whose
rows a rare outcome never happened, and very noisy if one cluster's common shock makes most of it. The
degrees of freedom η cannot tell, since they assume independent normal errors. In such designs a test
takes the larger of two p-values: the robust one, and that under the working model of homoskedastic
errors, equally correlated within clusters. This second variance is called the guard.

The guard is multiplied by a weight from 0 to 1. A smaller weight gives a smaller p-value, which is less
often the larger one, so the guard fades out gradually and results do not jump at a threshold. The
constants come from the tuning half of the level study.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weakid import thresholds
from weakid.core.data.rows import RowSource
from weakid.core.linalg import DEPENDENT, TINY, gram, squared_norm
from weakid.core.types import FloatArray, IntArray
from weakid.core.variance.cluster_sums import ClusterSums
from weakid.covariance.adjusted.small_sample import positive_difference
from weakid.storage.records import stored

FEW_INFORMATIVE = "few informative rows stand behind the instruments"
# Large-sample tests fail with fewer informative rows per instrument than this times √k.
_FRAGILE_ROWS = 2
# Fewer effective clusters than this call for the guard, even if correlation is not the cause.
_FEWEST_CLUSTERS = 2
# Large-sample tests also fail if dominant clusters give the guard more weight than this.
_FRAGILE_WEIGHT = 0.1


@stored("Guard", "matrix reason is_fragile")
@dataclass(frozen=True, eq=False)
class WorkingModelVariance:
    """The guard of a linear model.

    Attributes
    ----------
    matrix : ndarray, (1 + m, k, 1 + m, k)
        The covariance of Y'Z under the working model, times the guard's weight.
    reason : str
        Why it is needed, for the test's notes.
    is_fragile : bool
        Whether the design is so extreme that the large-sample tests are unreliable.
    """

    matrix: FloatArray
    reason: str
    is_fragile: bool


@dataclass(frozen=True, eq=False)
class ClusterShares(ClusterSums):
    """How the variance of the instruments' sums is spread over the clusters.

    `extremes` are each cluster's part (G,) of it, under independent and perfectly correlated errors.
    """

    extremes: tuple[FloatArray, FloatArray]

    @classmethod
    def of(cls, rows: RowSource, codes: IntArray) -> ClusterShares:
        sums = ClusterSums(rows, codes)
        return cls(rows, codes, (sums.instrument_leverage, squared_norm(sums.instrument_totals.T)))

    @cached_property
    def effective_count(self) -> float:
        """The smaller effective number of clusters (Carter, Schnepel and Steigerwald 2017)."""
        independent, correlated = self.extremes
        # Effects for the clusters remove every shock that is common to one.
        is_removed = correlated.sum() < DEPENDENT * self.sizes.sum() / self.rows.nobs
        return min(
            _effective_count(independent), np.inf if is_removed else _effective_count(correlated)
        )


def guard_for(
    rows: RowSource, df: int, shares: ClusterShares | None, noun: str
) -> WorkingModelVariance | None:
    """Return the working model's variance, or None if the robust variance needs no guard.

    The weight is the larger of two measures:

    1. Few informative rows. Their number per instrument is k / Σ leverage², divided by the residuals'
       kurtosis less 2 if that exceeds 1. See `fading_weight`.
    2. A few dominant clusters. This is the share by which the effective number of clusters under the
       working model falls short of `GUARD_CLUSTER_SHARE` times that under independent errors. It is not
       computed if the first measure is zero and there are `GUARD_ENOUGH_CLUSTERS` effective clusters.

    Parameters
    ----------
    rows : Rows
        The model's orthonormal variables, with k instruments.
    df : int
        The residual degrees of freedom of the reduced form.
    shares : ClusterShares or None
        Of the way of grouping with the fewest effective clusters. None if the rows are independent.
    noun : str
        What `reason` calls the clusters.
    """
    k = rows.sums.shape[1]
    # This maps the reduced form's residuals to uncorrelated ones of unit variance.
    root = rows.residual_root * np.sqrt(df)
    if not len(root):
        return None
    squared_leverage, fourth_moments = rows.tails()
    has_few_clusters = shares and shares.effective_count < thresholds.GUARD_ENOUGH_CLUSTERS
    # About the largest kurtosis of any combination of the residuals (Cardoso 1989).
    kurtosis = np.linalg.eigvalsh(fourth_moments * rows.nobs)[-1] - (len(root) - 1)
    informative = k / squared_leverage / max(kurtosis - 2, 1)
    weight = fading_weight(informative, thresholds.GUARD_ROWS * k**0.5)
    reason = FEW_INFORMATIVE
    is_fragile = informative < _FRAGILE_ROWS * k**0.5
    variance = np.einsum("ab,ij->aibj", np.eye(len(root)), np.eye(k))
    if shares is not None and (weight or has_few_clusters):
        within, between = _variance_components(root, shares)
        variance = np.einsum("ab,ij->aibj", within, np.eye(k))
        variance += np.einsum("ab,ij->aibj", between, gram(shares.instrument_totals))
        # Count the clusters for the combination of residuals with the largest common shock.
        values, vectors = np.linalg.eigh(between)
        worst = vectors[:, -1]
        independent, correlated = shares.extremes
        count = _effective_count(worst @ within @ worst * independent + values[-1] * correlated)
        enough = max(
            thresholds.GUARD_CLUSTER_SHARE * _effective_count(independent), _FEWEST_CLUSTERS
        )
        dominance = 1 - count / enough
        if dominance > weight:
            weight = dominance
            is_fragile = dominance > _FRAGILE_WEIGHT
            reason = f"shocks to a few {noun} make most of the variance"
    if not weight:
        return None
    to_outcomes = gram(rows.gram_root.reduced_form_residuals) @ root.T / df
    matrix = np.einsum("ac,cidj,bd->aibj", to_outcomes, variance, to_outcomes, optimize=True)
    return WorkingModelVariance(weight * matrix, reason, bool(is_fragile))


def fading_weight(informative: float, enough: float) -> float:
    """Return a guard's weight: 0 from `enough` informative rows up, and 1 from half as many down.

    In between it is linear in the logarithm of their number.
    """
    return float(np.clip(np.log2(enough / informative), 0, 1))


def _effective_count(shares: FloatArray) -> float:
    """Return (Σs)² / Σs², the number of equal clusters that are as concentrated as `shares`."""
    return float(shares.sum() ** 2 / max(shares @ shares, TINY))


def _variance_components(root: FloatArray, shares: ClusterShares) -> tuple[FloatArray, FloatArray]:
    """Estimate the working model's variance components, by a one-way analysis of variance.

    `root` makes r residuals of unit variance from the reduced form's. Returns the covariance (r, r) of
    the rows' own errors, and that of a cluster's common shock, which is kept positive semidefinite.
    """
    rows = shares.rows
    nobs = rows.nobs
    sizes = shares.sizes
    totals = shares.totals(lambda x: np.vstack([root @ x.reduced_form_residuals, x.controls]))
    means = totals[: len(root)] / np.sqrt(sizes)
    products = gram(root @ rows.gram_root.reduced_form_residuals)
    identity = np.eye(len(root))
    column_totals = np.vstack([totals[len(root) :], shares.instrument_totals])
    # The leverage of each cluster's mean.
    fitted = squared_norm(column_totals.T) / sizes
    if not np.sum(means**2) > DEPENDENT or nobs == len(sizes):
        # Effects have removed the common shocks, or every row is its own cluster.
        return identity, 0 * identity
    # The degrees of freedom that the regression uses up within clusters.
    used = nobs - np.trace(products) / len(root) - fitted.sum()
    within = (products - gram(means)) / max(nobs - len(sizes) - used, 1)
    between = means / sizes @ means.T / max(np.sum(1 - fitted), 1)
    return within, positive_difference(between, within * np.mean(1 / sizes))
