"""The k-class: two-stage least squares, a given κ, LIML and Fuller's estimator."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import linalg

from weakid.core.data.hat import Hat
from weakid.core.data.projection import regressor_basis
from weakid.core.data.rows import LoadedRows
from weakid.core.data.scores import Products, StackedRows
from weakid.core.estimate import Estimate
from weakid.core.linalg import TINY, gram, is_definite, squared_norm, transpose, whitener
from weakid.core.statistics.closed_form import (
    BatchEstimates,
    VarianceOf,
    fit_kclass,
    kclass_variance,
    least_explained,
)
from weakid.core.types import FloatArray, IntArray
from weakid.covariance.interface import Covariance
from weakid.estimators.bekker import many_instrument_variance
from weakid.estimators.estimator import Estimator, Fit
from weakid.problems.linear import LinearProblem
from weakid.storage.records import stored

# In a draw or a block the instruments can fit every variable. This share of the cross products is
# added to M there, and κ is capped, so that such a draw is marked invalid and raises no error.
_RIDGE = 1e-14
_LARGEST_KAPPA = 1e15


class _KClass(Estimator):
    """(X'(I - κM)X)⁻¹X'(I - κM)y. Subclasses give the excess κ - 1, which keeps more digits than κ."""

    is_kclass = True

    def excess_of(self, sums: FloatArray, residual: FloatArray, df: IntArray | int) -> Any:
        """Return κ - 1 for each sample."""
        raise NotImplementedError

    @property
    def score_excess(self) -> float:
        """The κ - 1 of the regressors (I - κM)X in a robust covariance's scores.

        Zero gives the fitted values, as in Stata.
        """
        return 0.0

    def scored_regressors(self, rows: LoadedRows) -> FloatArray:
        fitted = super().scored_regressors(rows)
        if not self.score_excess:
            return fitted
        return fitted - self.score_excess * (rows.outcomes[1:] - fitted)

    def fit_linear(self, problem: LinearProblem) -> Fit:
        projection = problem.projection
        covariance = problem.covariance
        sums = projection.sums
        residual = projection.residual_gram
        # A perfect fit is the same at every κ. Dropping the spare instruments makes LIML's κ equal 1.
        kappa_sums = sums[:, : len(sums) - 1] if projection.is_perfect_fit else sums
        excess = float(self.excess_of(kappa_sums, residual, projection.df_reduced_form))
        problem.require_solution(excess)
        rows = problem.require_sums("A fit")
        n_params = problem.nobs - problem.df_resid
        normal = gram(sums) - excess * residual
        bread = np.linalg.inv(normal[1:, 1:])
        slopes = bread @ normal[1:, 0]
        direction = np.append(1, -slopes) * projection.loadings[0, 0]
        ssr = direction @ direction
        score_variance = None
        if covariance.capabilities.is_robust:
            root = whitener(gram(self.scored_regressors(rows.gram_root)))[0]

            def scores(piece: LoadedRows) -> Products:
                scored: Any = StackedRows((piece.controls, self.scored_regressors(piece)))
                return Products(direction[None] @ piece.outcomes, scored)

            def hat(piece: LoadedRows) -> Hat:
                regressors = root @ self.scored_regressors(piece)
                return replace(piece.materialize().hat, regressors=regressors)

            score_variance = covariance.of_pieces(rows, scores, n_params, hat)
        error_variance = ssr / problem.nobs * covariance.factor(problem.nobs, n_params)
        bread = linalg.block_diag(np.eye(len(projection.control_map)), bread)
        basis = regressor_basis(projection)
        endogenous = projection.loadings[1:, 0] - direction[1:]
        coefficients = np.append(projection.control_sums[:, 0], endogenous)
        if covariance.capabilities.is_for_liml:
            variance = many_instrument_variance(problem, direction)
        else:
            variance = kclass_variance(bread, error_variance, score_variance)
        estimate = Estimate(basis @ coefficients, basis, variance)
        return Fit(estimate, self, ssr=float(ssr), kappa=1 + excess)

    @property
    def closed_form(self) -> Estimator:
        return self

    def equals_closed_form(self, covariance: Covariance) -> bool:
        return not (self.score_excess and covariance.capabilities.is_robust)

    def stack_variance(
        self,
        stack: BatchEstimates,
        sums: FloatArray,
        nobs: IntArray | int,
        variance_of: VarianceOf | None,
    ) -> FloatArray:
        scores = None
        if variance_of is not None:
            scores = sums[:, 1:] @ variance_of(stack.direction) @ transpose(sums[:, 1:])
        return kclass_variance(stack.bread, stack.ssr / nobs, scores)


@stored("KClassEstimator", "excess")
@dataclass(frozen=True, eq=False)
class KClassEstimator(_KClass):
    """A given κ = 1 + excess."""

    excess: float

    def excess_of(self, sums: FloatArray, residual: FloatArray, df: IntArray | int) -> Any:
        return self.excess

    @property
    def score_excess(self) -> float:
        """A κ below 1 is used in the scores, since fitted values would give wrong standard errors."""
        return min(self.excess, 0.0)

    def fit_stack(
        self,
        sums: FloatArray,
        residual: FloatArray,
        df: IntArray | int,
        variance_of: VarianceOf | None = None,
        floor: FloatArray | float = 0.0,
    ) -> BatchEstimates:
        return fit_kclass(sums, residual, self.excess, floor)

    @property
    def nagar_name(self) -> str:
        return "" if self.excess else "2sls"


@stored("LIMLEstimator", "eta")
@dataclass(frozen=True, eq=False)
class LIMLEstimator(_KClass):
    """LIML's κ, less `eta` / (n - l)."""

    eta: float = 0.0

    overid_method: ClassVar[str] = "lr"
    has_bekker_variance = True

    def excess_of(self, sums: FloatArray, residual: FloatArray, df: IntArray | int) -> Any:
        is_just_identified = sums.shape[-1] < sums.shape[-2]
        liml = 0.0 if is_just_identified else least_explained(gram(sums), residual)[0]
        return liml - self.eta / np.maximum(df, 1)

    def fit_stack(
        self,
        sums: FloatArray,
        residual: FloatArray,
        df: IntArray | int,
        variance_of: VarianceOf | None = None,
        floor: FloatArray | float = 0.0,
    ) -> BatchEstimates:
        trace = squared_norm(sums).sum(axis=-1) + np.einsum("...ii->...", residual)
        ridge = _RIDGE * trace + TINY
        identity = np.eye(sums.shape[-2])
        regular = residual + ridge[:, None, None] * identity
        usable = np.ones(len(sums), dtype=bool)
        try:
            excess = self.excess_of(sums, regular, df)
        except np.linalg.LinAlgError:  # rounding has left some block's cross products indefinite
            usable = is_definite(gram(sums) + regular)
            excess = self.excess_of(sums, np.where(usable[:, None, None], regular, identity), df)
        stack = fit_kclass(sums, residual, np.minimum(excess, _LARGEST_KAPPA), floor)
        return replace(stack, valid=stack.valid & usable)

    @property
    def nagar_name(self) -> str:
        return "" if self.eta else "liml"


@stored("FullerEstimator")
class FullerEstimator(LIMLEstimator):
    """Fuller (1977)."""

    overid_method = "fuller-lr"


TWO_STAGE = KClassEstimator(0.0)
