"""A linear IV model and a covariance: what every test on it starts from."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from weakid.core.covariance import INDEFINITE_KERNEL, Covariance, is_indefinite
from weakid.core.estimate import Estimate
from weakid.core.linalg import gram
from weakid.core.linear import Projection, Rows
from weakid.core.types import FloatArray
from weakid.errors import NotComputableError

VARIANCES = ("centered", "uncentered", "reduced-form")
# The uncentred variance without small-sample factors, which score tests such as Hansen's J use.
SCORE_VARIANCE = "score"

NO_OVERLAP = (
    "The two-way clustered variance of the moments is not positive at every coefficient value. "
    "The two one-way variances are added instead, which is conservative."
)


@dataclass(frozen=True, eq=False)
class Variance:
    """The covariance of Y'Z, with what a user should know about it."""

    matrix: FloatArray
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """The cross products, names and covariance of a fit. Each variance reads the rows once."""

    projection: Projection
    rows: Rows | None
    covariance: Covariance
    names: tuple[str, ...]
    variances: dict[str, Variance | None] = field(default_factory=dict)

    @property
    def targets(self) -> tuple[str, ...]:
        """The endogenous regressors, which a hypothesis is about unless it says otherwise."""
        return self.names[-self.projection.n_endogenous :]

    @property
    def n_moments(self) -> int:
        return self.projection.n_instruments

    @property
    def nobs(self) -> int:
        return self.projection.nobs

    @property
    def df_resid(self) -> int:
        return self.nobs - self.projection.n_controls - self.projection.n_endogenous

    @property
    def crowding(self) -> float:
        """How much many controls inflate a statistic without a small-sample factor; 1 if little."""
        used = self.projection.n_controls - self.covariance.nested_df
        return self.nobs / (self.nobs - used) if used > max(self.nobs / 10, 10) else 1.0

    def crowding_notes(self, remedy: str) -> list[str]:
        if self.crowding == 1:
            return []
        return [
            f"Controls and absorbed effects use {1 - 1 / self.crowding:.0%} of the degrees of freedom, "
            f"which makes statistics without a small-sample factor about {self.crowding:.2f} times too "
            f"large. {remedy}"
        ]

    def anchored(self, estimate: Estimate) -> LinearProblem:
        """No test of a linear model depends on the estimate."""
        return self

    def require_rows(self, purpose: str) -> Rows:
        if self.rows is None:
            raise NotComputableError(f"{purpose} needs the rows, which remove_data() discarded.")
        return self.rows

    def require_solution(self, excess: float) -> None:
        """Refuse a k-class estimator with κ = 1 + excess that does not exist."""
        explained, residual = gram(self.projection.sums), self.projection.residual_gram
        if math.isfinite(excess):
            spectrum = np.linalg.eigvalsh((explained - excess * residual)[1:, 1:])
            if spectrum[0] > max(1e-14 * spectrum[-1], 1e-24):
                return
        raise NotComputableError(
            f"There is no estimate in this sample: at kappa = {1 + excess:.6g}, "
            "X'(I - kappa M)X is not positive definite. Either the instruments are exactly "
            "uncorrelated with the endogenous regressors, or kappa is too large. Fuller's "
            "estimator exists in both cases, and has the same robust tests."
        )

    def require_residuals(self) -> None:
        if self.projection.is_perfect_fit:
            raise NotComputableError(
                "The regressors fit the outcome perfectly, so there is no error variance to test "
                "against. Check whether the outcome is built from the regressors."
            )

    def variance(self, kind: str) -> Variance:
        """Return one of `VARIANCES` or `SCORE_VARIANCE`."""
        require_clusters(self.covariance, self.n_moments, "instruments")
        if kind not in self.variances and self.rows is not None:
            self.variances[kind] = self._estimate(kind, self.rows)
        variance = self.variances.get(kind)
        if variance is None:
            raise NotComputableError(INDEFINITE_KERNEL)
        return variance

    def _estimate(self, kind: str, rows: Rows) -> Variance | None:
        covariance, n_exogenous = self.covariance, self.projection.n_exogenous
        if kind == SCORE_VARIANCE:
            kind, covariance = "uncentered", covariance.uncorrected()
        matrix = rows.variance(kind, covariance, n_exogenous)
        if not (covariance.may_be_indefinite and is_indefinite(matrix)):
            return Variance(matrix)
        if not covariance.clusters:
            return None
        conservative = replace(covariance, subtract_overlap=False)
        return Variance(rows.variance(kind, conservative, n_exogenous), (NO_OVERLAP,))

    def without_rows(self) -> LinearProblem:
        """Return a problem that holds nothing of length n and answers the same tests."""
        for kind in (*VARIANCES, SCORE_VARIANCE):
            with suppress(NotComputableError):
                self.variance(kind)
        return replace(self, rows=None, covariance=self.covariance.without_rows())


def require_clusters(covariance: Covariance, n_moments: int, noun: str) -> None:
    """Refuse where the moments' variance must be singular, which would reject every value."""
    count, units = (
        covariance.n_clusters or covariance.n_periods,
        "periods" if covariance.n_periods else "clusters",
    )
    if 0 < count <= n_moments:
        raise NotComputableError(
            f"There are {count} {units} for {n_moments} {noun}, and the variance of the moments "
            f"needs more {units} than {noun}. Use fewer {noun}, or a finer level of {units}."
        )
