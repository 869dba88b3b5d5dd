"""A moment model and a covariance: what every test on it starts from."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from weakid.core.covariance import Covariance
from weakid.core.estimate import Estimate
from weakid.core.sources import LinearSource, Source, unbounded
from weakid.core.types import FloatArray
from weakid.errors import NotComputableError
from weakid.inference.linear import LinearProblem


@dataclass(frozen=True, eq=False)
class MomentProblem:
    """The moments, names and covariance of a fit.

    Attributes
    ----------
    centre, errors : ndarray
        Where searches start, and the scale of their steps: the estimate and its standard errors,
        once there is one.
    """

    moments: Source | None
    covariance: Covariance
    names: tuple[str, ...]
    nobs: int
    n_moments: int
    centre: FloatArray
    errors: FloatArray

    @property
    def targets(self) -> tuple[str, ...]:
        return self.names

    @property
    def df_resid(self) -> int:
        return self.nobs - len(self.names)

    @property
    def source(self) -> Source:
        if self.moments is None:
            raise NotComputableError(
                "Tests of a moment model need its data, which remove_data() discarded."
            )
        return self.moments

    def anchored(self, estimate: Estimate) -> MomentProblem:
        errors = np.sqrt(np.maximum(np.diag(estimate.cov_params), 0))
        errors = np.where(errors > 0, errors, np.maximum(np.abs(estimate.params), 1) / 10)
        return replace(self, centre=estimate.params, errors=errors)

    def without_rows(self) -> MomentProblem:
        return replace(self, moments=None, covariance=self.covariance.without_rows())


Problem = LinearProblem | MomentProblem


def as_moments(problem: LinearProblem) -> MomentProblem:
    """Return a linear model, with its controls partialled out, as moments in β."""
    projection, rows = problem.projection, problem.require_rows("This test")
    variables = projection.loadings.T @ rows.outcomes
    source = LinearSource(
        variables[0], variables[1:], rows.instruments, unbounded(len(variables) - 1)
    )
    reduced = projection.loadings.T @ projection.sums
    inverse = np.linalg.pinv(reduced[1:].T / np.linalg.norm(reduced[1:], axis=1))
    inverse /= np.linalg.norm(reduced[1:], axis=1)[:, None]
    centre = inverse @ reduced[0]
    spread = np.std(variables[0] - centre @ variables[1:])
    return MomentProblem(
        source,
        problem.covariance,
        problem.targets,
        problem.nobs,
        problem.n_moments,
        centre,
        spread * np.linalg.norm(inverse, axis=1),
    )
