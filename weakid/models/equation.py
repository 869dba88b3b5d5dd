"""Residuals and predictions of a linear equation, with any absorbed effects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from weakid.core.linalg import gram
from weakid.core.projection import regressor_basis
from weakid.core.types import FloatArray
from weakid.errors import DataError
from weakid.inputs.design import Design
from weakid.inputs.table import read_table
from weakid.problems.linear import LinearProblem


@dataclass(frozen=True, eq=False)
class Equation:
    """The `design` of a linear model at the coefficients `params`."""

    design: Design
    problem: LinearProblem
    params: FloatArray

    def residuals(self) -> FloatArray:
        rows, root = self.problem.require_rows("resid"), self.design.root_weights
        return rows.absorbed(self._with_effects() * root) / root

    def _with_effects(self) -> FloatArray:
        return self.design.dependent - self.design.regressors @ self.params

    def normalized_covariance(self, kappa: float) -> FloatArray:
        """Return (X'(I - κM)X)⁻¹."""
        projection, basis = self.problem.projection, regressor_basis(self.problem.projection)
        bread = np.linalg.inv(
            (gram(projection.sums) - (kappa - 1) * projection.residual_gram)[1:, 1:]
        )
        return basis @ linalg.block_diag(np.eye(len(basis) - len(bread)), bread) @ basis.T

    def effects_in(self, exog: Any) -> FloatArray | float:
        """Return the absorbed effects of new rows, NaN where a label is missing."""
        design = self.design
        if not design.absorbed:
            return 0.0
        effects = self.problem.require_rows("Prediction with absorbed effects").effects
        assert effects is not None
        values = effects.values_in(self._with_effects() * design.root_weights)
        table, total = read_table(exog.to_dict() if isinstance(exog, pd.Series) else exog), 0.0
        for name, (codes, levels) in design.absorbed.items():
            own = next(v for v, known in zip(values, effects.codes, strict=True) if known is codes)
            labels = table.require(name, "absorb")
            positions = levels.get_indexer(labels)
            if (unseen := (positions < 0) & labels.notna()).any():
                raise DataError(
                    f"{name} has the value {labels[unseen].iloc[0]!r}, whose effect the fit lacks."
                )
            total = total + np.append(own, np.nan)[positions]
        return total

    def regressors(self, exog: Any, transform: bool) -> tuple[FloatArray, pd.Index | None]:
        design = self.design
        if exog is None:
            self.problem.require_rows("Prediction without new data")
            return design.regressors, design.sample.index if design.sample.is_pandas else None
        labelled = isinstance(exog, pd.DataFrame | pd.Series)
        if transform:
            frame = design.new_regressors(exog)
            labelled = labelled or design.recipe is not None
            return frame.to_numpy(), frame.index if labelled else None
        matrix = np.atleast_2d(np.asarray(exog, dtype=float))
        if matrix.shape[1] != len(self.params):
            raise DataError(
                f"exog has {matrix.shape[1]} columns for {len(self.params)} parameters."
            )
        return matrix, exog.index if isinstance(exog, pd.DataFrame) else None
