"""A moment model and a covariance: what every test on it starts from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from weakid.core.estimate import Estimate
from weakid.core.sources import Source, SubsetSource
from weakid.core.types import FloatArray, IntArray
from weakid.covariance.interface import Covariance
from weakid.errors import NotComputableError
from weakid.problems.problem import Problem
from weakid.storage.records import stored

_T = TypeVar("_T")


@stored("MomentProblem", "moments covariance names nobs n_moments centre errors")
@dataclass(frozen=True, eq=False)
class MomentProblem(Problem):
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

    is_linear, moment_noun, variance_kinds = False, "moments", ("centered", "uncentered")

    def __post_init__(self) -> None:
        vars(self).update(targets=self.names, df_resid=self.nobs - len(self.names))

    @property
    def source(self) -> Source:
        if self.moments is None:
            raise NotComputableError(
                "Tests of a moment model need its data, which remove_data() discarded."
            )
        return self.moments

    def require_rows(self, purpose: str) -> Source:
        return self.source

    def dispatch(self, linear: Any, moments: Callable[[MomentProblem], _T]) -> _T:
        return moments(self)

    def as_moments(self) -> MomentProblem:
        return self

    def pilot_moments(self) -> FloatArray:
        return self.source.moments(self.centre)

    def extent(self, estimate: Estimate) -> FloatArray:
        return np.vstack([self.centre, self.errors, self.source.bounds])

    def anchored(self, estimate: Estimate) -> MomentProblem:
        errors = np.sqrt(np.maximum(np.diag(estimate.cov_params), 0))
        errors = np.where(errors > 0, errors, np.maximum(np.abs(estimate.params), 1) / 10)
        return replace(self, centre=estimate.params, errors=errors)

    def without_rows(self) -> MomentProblem:
        return replace(self, moments=None, covariance=self.covariance.without_rows())

    def on_rows(
        self, rows: IntArray, covariance: Covariance, shift: FloatArray | None = None
    ) -> MomentProblem:
        """Return the model of some rows, with `shift` subtracted from their moments."""
        source = SubsetSource(self.source, rows, shift)
        return replace(self, moments=source, covariance=covariance, nobs=len(rows))
