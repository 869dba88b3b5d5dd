"""A moment model and a covariance: what every test on it starts from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from weakid.core.estimate import Estimate
from weakid.core.linalg import gram, squared_norm, whitener
from weakid.core.moments.conditions import MomentConditions, SubsetConditions, SurveyedConditions
from weakid.core.moments.dominance import Linearization
from weakid.core.moments.gmm_weights import has_exact_moments, precision_root
from weakid.core.types import FloatArray, IntArray
from weakid.covariance.adjusted.product_guard import ProductGuard, product_guard
from weakid.covariance.adjusted.weighted_clusters import WeightedClusters
from weakid.covariance.interface import Covariance
from weakid.errors import NotComputableError
from weakid.problems.problem import Problem
from weakid.problems.small_sample import SmallSample
from weakid.storage.records import stored

# Moments are sparse if the median one has fewer effective rows than this, (Σg²)²/Σg⁴, although the
# sample has over twenty times as many.
_FEWEST_INFORMATIVE = 6
_SPARSE = (
    "Few rows make up each moment, as with rare events and judges. A robust variance can then be far "
    "too small, and this test reject far too often. It guards against that only where smooth moments "
    "are instruments times one residual."
)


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

    moments: MomentConditions | None
    covariance: Covariance
    names: tuple[str, ...]
    nobs: int
    n_moments: int
    centre: FloatArray
    errors: FloatArray

    moment_noun = "moments"
    variance_kinds = ("centered", "uncentered")

    def __post_init__(self) -> None:
        vars(self).update(targets=self.names, df_resid=self.nobs - len(self.names))

    @property
    def source(self) -> MomentConditions:
        if self.moments is None:
            raise NotComputableError(
                "Tests of a moment model need its data, which remove_data() discarded."
            )
        return self.moments

    def require_rows(self, purpose: str) -> MomentConditions:
        return self.source

    def as_moments(self) -> MomentProblem:
        return self

    @cached_property
    def has_efficient_score(self) -> bool:
        if self.source.is_discontinuous or has_exact_moments(self.source, self.centre):
            return False
        return self._linearization.rank() == len(self.centre)

    def surveyed(self, bounds: FloatArray, windows: FloatArray | None) -> MomentProblem:
        """Return the model with the `bounds` of its domain, and the `windows` of a discontinuous one."""
        source = SurveyedConditions(self.source, bounds, windows, (self.n_moments, self.nobs))
        return replace(self, moments=source)

    def pilot_moments(self) -> FloatArray:
        return self.source.moments(self.centre)

    def extent(self, estimate: Estimate) -> FloatArray:
        return np.vstack([self.centre, self.errors, self.source.declared_bounds])

    @cached_property
    def small_sample(self) -> SmallSample | None:
        """The groups are chosen once, from the moments at the estimate, and serve at every null value."""
        self.require_rank()
        self.require_rows("A test")
        grouping = self.covariance.grouping(self._centred_pilot)
        if grouping is None or not self.nobs:  # a region in format 1 does not know its rows
            return None
        covariance = WeightedClusters.of(grouping, self.nobs)
        squares = np.nan_to_num(self.pilot_moments()) ** 2
        squares = squares[squares.any(axis=-1)]
        squares = squares / squares.max(axis=-1, keepdims=True)
        informative = squares.sum(axis=-1) ** 2 / squared_norm(squares)
        is_sparse = len(squares) and np.median(informative) < _FEWEST_INFORMATIVE < self.nobs / 20
        notes = (*grouping.notes, _SPARSE) if is_sparse and self.guard is None else grouping.notes
        return SmallSample(
            covariance, covariance.name, covariance.df, notes=notes, periods=grouping.periods
        )

    @cached_property
    def guard(self) -> ProductGuard | None:
        """The guard pools the variances of several moments, so a single moment has none."""
        if self.n_moments == 1 or not self.nobs or self.source.is_discontinuous:
            return None
        linear = self._linearization
        if len(linear.root) < self.n_moments:
            # The estimate can fit rows without events exactly, which hides their moment.
            linear = Linearization.of(
                self.source, np.clip(self.centre + self.errors, *self.source.bounds)
            )
        return product_guard(linear) if len(linear.root) == self.n_moments else None

    @cached_property
    def _linearization(self) -> Linearization:
        return Linearization.of(self.source, self.centre)

    def _centred_pilot(self) -> FloatArray:
        """Return the moments at the estimate, centred and whitened."""
        moments = np.nan_to_num(self.pilot_moments())
        moments = moments - moments.mean(axis=-1, keepdims=True)
        return precision_root(gram(moments), moments)[0] @ moments

    @cached_property
    def understatement(self) -> float:
        assert self.small_sample is not None
        moments = self._centred_pilot()
        root, kept, _ = whitener(self.covariance.definite_for(moments, self.n_moments)[1])
        adjusted = self.small_sample.covariance.definite_for(moments, 0)[1]
        return float(np.trace(root @ adjusted @ root.T) / max(kept.sum(), 1))

    def anchored(self, estimate: Estimate, is_efficient: bool) -> MomentProblem:
        errors = np.sqrt(np.maximum(np.diag(estimate.cov_params), 0))
        errors = np.where(errors > 0, errors, np.maximum(np.abs(estimate.params), 1) / 10)
        return replace(self, centre=estimate.params, errors=errors)

    def without_rows(self) -> MomentProblem:
        return replace(self, moments=None, covariance=self.covariance.without_rows())

    def on_rows(
        self, rows: IntArray, covariance: Covariance, shift: FloatArray | None = None
    ) -> MomentProblem:
        """Return the model of some rows, with `shift` subtracted from their moments."""
        source = SubsetConditions(self.source, rows, shift)
        return replace(self, moments=source, covariance=covariance, nobs=len(rows))
