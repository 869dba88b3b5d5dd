"""A model's data: a linear design, or a user's moment function."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from weakid.core.data.piecewise import PiecewiseRows
from weakid.core.data.projection import Projection
from weakid.core.data.rows import RowSource
from weakid.core.projective.profile import two_stage_direction
from weakid.core.types import FloatArray, IntArray
from weakid.covariance.cluster import Clustered
from weakid.covariance.independent import HC0, Heteroskedastic
from weakid.covariance.interface import COV_TYPES, Covariance, kind_name, read_request
from weakid.covariance.request import CovarianceRequest
from weakid.errors import NotComputableError, UnavailableError, needs_memory
from weakid.estimators.gmm import GMMEstimator
from weakid.estimators.survey import fit_surveyed
from weakid.inputs.design import Design
from weakid.inputs.moment_function import MomentFunction
from weakid.inputs.rebuild import restrict
from weakid.inputs.sample import Sample
from weakid.models.equation import Equation
from weakid.problems.linear import LinearProblem
from weakid.problems.problem import MomentProblem
from weakid.problems.reduction import reduce_design
from weakid.storage.records import stored


class Dataset:
    """What `LinearData` and `MomentData` share.

    Attributes
    ----------
    sample : Sample
        The rows of the user's data that are in use.
    has_rows : bool
        Whether those are in memory: not after remove_data(), and not for `SummedData`.
    bandwidth_series : callable
        Returns the series (n,) from which an automatic HAC bandwidth is chosen.
    n_scores : int
        About how many scores a covariance has to handle in each row.
    """

    sample: Any
    has_rows: Any
    bandwidth_series: Any
    n_scores: Any

    @property
    def can_be_fitted(self) -> bool:
        return self.has_rows

    def requested(self, cov_type: str, cov_kwds: Any) -> tuple[Any, CovarianceRequest]:
        """Read the options of a covariance, and return them with the data that they need."""
        return self, read_request(
            cov_type, cov_kwds, self.sample, self.bandwidth_series, self.n_scores
        )


@stored("LinearData", "design stored_projection")
@dataclass(frozen=True, eq=False)
class LinearData(Dataset):
    """A design, its cross products, and its orthonormal rows unless they were discarded."""

    design: Design
    projection: Projection
    rows: RowSource | None

    @classmethod
    def of(cls, design: Design) -> LinearData:
        return cls(*reduce_design(design))

    @property
    def stored_projection(self) -> Projection | None:
        """The projection to save: None if there are rows, since loading then reduces the design again.

        That may choose another orthonormal basis, in which saved cross products would be wrong.
        """
        return None if self.rows else self.projection

    @classmethod
    def _from_state(cls, design: Design, stored_projection: Projection | None) -> LinearData:
        return cls(design, stored_projection, None) if stored_projection else cls.of(design)

    @property
    def sample(self) -> Sample:
        return self.design.sample

    @property
    def has_rows(self) -> bool:
        return self.rows is not None

    @property
    def n_scores(self) -> int:
        projection = self.projection
        products = (1 + projection.n_endogenous) * projection.n_instruments
        return products + len(self.design.control_names)

    def variables(self) -> tuple[Any, Any, str, Sequence[str]]:
        """Return statsmodels' endog and exog, and their names."""
        design = self.design
        endog = design.dependent
        exog = design.regressors
        names = design.regressor_names
        if design.sample.is_pandas:
            endog = pd.Series(endog, design.sample.index, name=design.dependent_name, copy=False)
            exog = pd.DataFrame(exog, design.sample.index, list(names), copy=False)
        return endog, exog, design.dependent_name, names

    def attributes(self) -> dict[str, Any]:
        """Return the model's public attributes that come from its data."""
        found = {
            "k_constant": int(self.projection.constant is not None),
            "weights": self.design.weights,
        }
        return found | ({"formula": self.design.recipe.formula.text} if self.design.recipe else {})

    def bandwidth_series(self) -> FloatArray:
        """As in ivreg2: the 2SLS residual times the sum of the instruments and the varying controls."""
        assert self.rows is not None
        design = self.design
        direction = two_stage_direction(self.projection.sums)
        residuals = direction / direction[0] @ self.rows.load().outcomes
        varies = np.ptp(design.controls, axis=0) > 0
        total = design.instruments.sum(axis=1) + design.controls[:, varies].sum(axis=1)
        return residuals * self.rows.absorbed(total * design.root_weights)

    def instrument_map(self, purpose: str) -> FloatArray:
        """Return the controls and instruments, one in each row, as combinations of the orthonormal ones."""
        if self.projection.is_out_of_core:
            raise needs_memory(purpose)
        assert self.rows is not None
        design = self.design
        given = np.hstack([design.controls, design.instruments]).T * design.root_weights
        rows = self.rows.materialize()
        return given @ np.concatenate([rows.controls, rows.instruments]).T

    def excluded_map(self) -> FloatArray:
        """Return the instruments' block of `instrument_map`, without forming the rows of large data."""
        c = len(self.design.control_names)
        rows = self.rows
        if not isinstance(rows, PiecewiseRows):
            return self.instrument_map("The C test")[c:, c:]
        own = slice(c, c + self.projection.n_instruments)
        return np.linalg.inv(rows.basis[own, rows.variables.order[own]])

    def problem(self, covariance: Covariance) -> LinearProblem:
        if self.rows:
            if self.rows.effects:
                covariance = covariance.given_effects(self.rows.effects)
            covariance = covariance.given_weights(self.rows.root_weights)
        return LinearProblem(self.projection, self.rows, covariance, self.design.regressor_names)

    def equation(
        self, problem: LinearProblem, params: FloatArray, outcome: int | None = None
    ) -> Equation:
        """`outcome` is that of `least_squares.regress`, for the `params` of a first stage."""
        return Equation(self.design, problem, params)

    def restricted(self, sample: Sample) -> LinearData:
        return self.of(restrict(self.design, sample))

    def stripped(self) -> LinearData:
        return LinearData(self.design.stripped(), self.projection, None)


@dataclass(frozen=True, eq=False)
class SummedData(LinearData):
    """Data too large for memory, which give only sums over their rows. They are saved `stripped`."""

    rows: PiecewiseRows

    @property
    def has_rows(self) -> bool:
        return False

    @property
    def can_be_fitted(self) -> bool:
        return True

    def _stored_form(self) -> LinearData:
        return self.stripped()

    def columns_of(self, outcome: int | None) -> tuple[IntArray, int]:
        """Return where a regression's regressors and its `outcome` are among the rows' variables."""
        order = self.rows.variables.order
        c = len(self.design.control_names)
        end = c + self.projection.n_instruments
        others = order[end:-1] if outcome is None else order[c:end]
        return np.append(np.sort(order[:c]), others), order[end + outcome - 1 if outcome else -1]

    def exogenous_basis(self) -> FloatArray:
        """Return A such that the controls and instruments times A are the orthonormal W and Z."""
        variables = self.rows.variables
        columns = self.columns_of(0)[0]
        basis = self.rows.basis[: len(columns), columns].T
        if variables.shift.any() and not variables.fitted:
            # The constant, which is first in the order, takes up the shifts. A Dask frame's is one.
            first = np.argmax(columns == variables.order[0])
            value = self.design.controls[0, first] if self.design.nobs else 1
            basis[first] -= variables.shift[columns] @ basis / value
        return basis

    def _summed_kind(self, cov_type: str) -> type[Covariance]:
        """Return the class of a covariance, which must need no more than sums over rows or clusters."""
        name = kind_name(cov_type)
        kind = COV_TYPES[name]
        if not issubclass(kind, Heteroskedastic | Clustered):
            raise needs_memory(f"cov_type={name!r}")
        return kind


@stored("MomentData", "function sample nobs")
@dataclass(frozen=True, eq=False)
class MomentData(Dataset):
    """`moments(params, data)` on the `nobs` rows of `sample`. It has the methods of `LinearData`."""

    function: MomentFunction
    sample: Sample
    nobs: int

    @classmethod
    def of(cls, function: MomentFunction, sample: Sample) -> MomentData:
        return cls(function, sample, len(sample.index))

    @property
    def design(self) -> NoReturn:
        raise UnavailableError("A moment function has no outcome, regressors or instruments.")

    @property
    def has_rows(self) -> bool:
        return len(self.sample.kept) > 0

    @property
    def n_scores(self) -> int:
        return (1 + len(self.function.names)) * self.function.moments.shape[1]

    def variables(self) -> tuple[Any, Any, str, Sequence[str]]:
        # statsmodels labels results with pandas indexes only if it is given pandas data.
        return pd.Series([0.0]), None, "moments", self.function.names

    def attributes(self) -> dict[str, Any]:
        return {"k_constant": 0, "endog": None}

    def bandwidth_series(self) -> FloatArray:
        """The sum of the moments at a first estimate."""
        problem, fit = fit_surveyed(GMMEstimator("one-step"), self.problem(HC0))
        return problem.source.moments(fit.estimate.params).sum(axis=0)

    def problem(self, covariance: Covariance) -> MomentProblem:
        if covariance.capabilities.needs_regression:
            raise NotComputableError(
                f"cov_type={covariance.name!r} needs the residuals and instruments of a linear "
                "model. For a moment function use 'HC0', 'HC1', 'cluster' or a HAC type."
            )
        function = self.function
        source = function.source(self.sample) if self.has_rows else None
        sizes = (self.nobs, function.moments.shape[1])
        scale = np.maximum(np.abs(function.start), 1)
        return MomentProblem(source, covariance, function.names, *sizes, function.start, scale)

    def restricted(self, sample: Sample) -> MomentData:
        return self.of(self.function, sample)

    def stripped(self) -> MomentData:
        return MomentData(self.function.stripped(), self.sample.stripped(), self.nobs)
