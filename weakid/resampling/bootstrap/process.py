"""The data-generating processes of Davidson and MacKinnon (2015), section 5."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from weakid.core.data.rows import Rows
from weakid.core.linalg import EXACT_FIT, gram
from weakid.core.statistics.closed_form import least_explained
from weakid.core.types import FloatArray


@dataclass(frozen=True, eq=False)
class Process:
    """Y = fit·Z + errors, in which the structural residual b'Y is unrelated to the instruments.

    Attributes
    ----------
    sums, residual : ndarray, (r, k) and (r, r)
        The sample's Y'Z and Y'M_Z Y, where Y holds the outcome and the endogenous regressors.
    direction : ndarray, (r,)
        b.
    removal : ndarray, (r, r)
        `removal @ sums` is the part of Y'Z that is moved from the fit to the errors.
    """

    sums: FloatArray
    residual: FloatArray
    direction: FloatArray
    removal: FloatArray

    @classmethod
    def imposing(
        cls, sums: FloatArray, residual: FloatArray, direction: FloatArray, efficient: bool = True
    ) -> Process:
        """Return the process whose structural residual has this `direction`.

        The `efficient` reduced form adds that residual to the first stage's regressors (Davidson
        and MacKinnon 2015, equation 31). The other is least squares.
        """
        loadings = residual @ direction if efficient else np.eye(len(direction))[0]
        if not abs(loadings @ direction) > EXACT_FIT * (direction @ direction):
            loadings = direction  # the instruments fit the residual exactly
        removal = np.outer(loadings / (loadings @ direction), direction)
        return cls(sums, residual, direction, removal)

    @property
    def fit(self) -> FloatArray:
        return self.sums - self.removal @ self.sums

    @property
    def error_gram(self) -> FloatArray:
        return self.residual + gram(self.removal @ self.sums)

    def errors(self, rows: Rows) -> FloatArray:
        return rows.outcomes - self.fit @ rows.instruments

    def strength(self, df: int) -> tuple[float, float]:
        """Return the instruments' strength a and the errors' correlation ρ.

        a² estimates the concentration parameter (Davidson and MacKinnon 2015, equation 30). With
        several regressors these are the least a and the largest |ρ|.
        """
        errors = self.error_gram
        a = np.sqrt(df * least_explained(gram(self.fit[1:]), errors[1:, 1:])[0])
        sigma = np.sqrt(self.direction @ errors @ self.direction)
        covariances = (errors @ self.direction)[1:] / sigma
        size = np.sqrt(covariances @ np.linalg.pinv(errors[1:, 1:]) @ covariances)
        return float(a), float(size * (np.sign(covariances[0]) if len(covariances) == 1 else 1))
