"""Estimates with their covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from weakid.core.types import FloatArray
from weakid.storage.records import stored


@stored("Estimate", "params basis variance")
@dataclass(frozen=True, eq=False)
class Estimate:
    """Parameters and their covariance, as `basis @ variance @ basis.T`.

    In a linear model `variance` belongs to the coefficients of orthonormal regressors. Kept apart
    from `basis`, it gives accurate variances of predictions also where regressors have huge means.
    """

    params: FloatArray
    basis: FloatArray
    variance: FloatArray

    @classmethod
    def of(cls, params: FloatArray, variance: FloatArray) -> Estimate:
        return cls(params, np.eye(len(params)), variance)

    @property
    def cov_params(self) -> FloatArray:
        return self.basis @ self.variance @ self.basis.T

    @property
    def has_negative_variance(self) -> bool:
        return bool((np.diag(self.cov_params) < 0).any())

    def clipped(self) -> Estimate:
        """Set negative eigenvalues to zero, as Cameron, Gelbach and Miller (2011) propose."""
        values, vectors = np.linalg.eigh(self.variance)
        return replace(self, variance=vectors * np.maximum(values, 0) @ vectors.T)
