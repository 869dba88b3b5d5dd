"""Residuals and predictions of a linear equation, with any absorbed effects."""

from __future__ import annotations

import contextlib
import copyreg
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from weakid.core.data.projection import regressor_basis
from weakid.core.linalg import gram
from weakid.core.types import FloatArray
from weakid.errors import DataError, WeakIDError, collecting
from weakid.inputs.design import Design
from weakid.inputs.lazy import is_dask, mentioned
from weakid.inputs.partitioned.partitions import reads_other_rows_error
from weakid.inputs.table import Table, read_table
from weakid.models.data.new_rows import effects_in, warn_if_not_estimated
from weakid.problems.linear import LinearProblem
from weakid.storage.files import reduce
from weakid.storage.records import stored


@stored("Equation", "design problem params")
@dataclass(frozen=True, eq=False)
class Equation:
    """The `design` of a linear model at the coefficients `params`."""

    design: Design
    problem: LinearProblem
    params: FloatArray

    def residuals(self) -> FloatArray:
        rows = self.problem.require_in_memory("A residual or fitted value")
        root = self.design.root_weights
        return rows.absorbed(self._residuals_with_effects() * root) / root

    def _residuals_with_effects(self) -> FloatArray:
        """Return y - Xb, which is the residual plus any absorbed effects."""
        return self.design.dependent - self.design.regressors @ self.params

    def normalized_covariance(self, kappa: float) -> FloatArray:
        """Return (X'(I - κM)X)⁻¹."""
        projection = self.problem.projection
        basis = regressor_basis(projection)
        cross_products = gram(projection.sums) - (kappa - 1) * projection.residual_gram
        bread = np.linalg.inv(cross_products[1:, 1:])
        return basis @ linalg.block_diag(np.eye(len(basis) - len(bread)), bread) @ basis.T

    def fitted(self) -> FloatArray:
        residuals = self.residuals()
        return self.design.dependent - residuals

    def predicted(self, exog: Any = None, transform: bool = True) -> Any:
        """Return predictions, with the rows' index if they have one. Those of a Dask frame are lazy."""
        if exog is None:
            values = self.fitted()
            sample = self.design.sample
            needs_index = sample.is_pandas and not is_dask(values)
            return pd.Series(values, sample.index) if needs_index else values
        predict = self._predictor(transform)
        if is_dask(exog):
            recipe = self.design.recipe
            if recipe and recipe.across_rows:
                raise reads_other_rows_error(recipe.across_rows[0])
            return exog.map_partitions(partial(_of_partition, predict), meta=(None, float))
        values, index = predict(self._read(exog, transform))
        return values if index is None else pd.Series(values, index)

    @property
    def _mentions(self) -> str:
        """A text that names every column that a prediction needs."""
        design = self.design
        blocks = design.recipe.blocks if design.recipe else ()
        codes = [code for block in blocks for code in block.factors]
        return " ".join([*design.absorbed, *map(str, design.sample.panel or ()), *codes])

    def _read(self, exog: Any, transform: bool) -> Any:
        """Read a formula's new rows once, since a lazy frame may give them in another order each time."""
        return read_table(exog, self._mentions) if transform and self.design.recipe else exog

    def _predictor(self, transform: bool) -> Callable[[Any], tuple[FloatArray, Any]]:
        return partial(self._predicted, transform=transform)

    def _predicted(self, exog: Any, transform: bool) -> tuple[FloatArray, pd.Index | None]:
        """Return the predictions and their index.

        If `exog` is the fit's own frame and cannot be read as new rows, return the fitted values, with NaN
        in the rows that were dropped.
        """
        design = self.design
        sample = self.design.sample
        is_own = transform and self._is_own(exog)
        try:
            with collecting() if is_own else contextlib.nullcontext():
                frame, index = self._new_regressors(exog, transform)
                if design.absorbed and not design.nobs:
                    self.problem.require_in_memory("Prediction with absorbed effects")
                effects = (
                    effects_in(design, exog, self._residuals_with_effects())
                    if design.absorbed
                    else 0
                )
            return self._checked(exog, frame) @ self.params + effects, index
        except WeakIDError:
            if not is_own:
                raise
        fitted = sample.spread(design.dependent - self.residuals())
        return np.where(sample.kept, fitted, np.nan), sample.table.index

    def _is_own(self, exog: Any) -> bool:
        """Tell whether `exog` has the rows of the fit's frame, and its values where they matter."""
        own = self.design.sample.table
        if not isinstance(exog, Table) or not len(own.index):
            return False
        names = mentioned(own.names, self._mentions)
        pairs = ((own.find(name), exog.find(name)) for name in names)
        return exog.index.equals(own.index) and all(
            mine is None or mine.equals(x) for mine, x in pairs
        )

    def regressors(self, exog: Any, transform: bool) -> tuple[FloatArray, pd.Index | None]:
        design = self.design
        if exog is None:
            self.problem.require_in_memory("Prediction without new data")
            return design.regressors, design.sample.index if design.sample.is_pandas else None
        exog = self._read(exog, transform)
        frame, index = self._new_regressors(exog, transform)
        return self._checked(exog, frame), index

    def _checked(self, exog: Any, frame: pd.DataFrame) -> FloatArray:
        """Return the columns that have coefficients, and warn if the dropped ones matter."""
        warn_if_not_estimated(self.design, exog, frame)
        return frame[list(self.design.regressor_names)].to_numpy()

    def _new_regressors(self, exog: Any, transform: bool) -> tuple[pd.DataFrame, pd.Index | None]:
        design = self.design
        if transform:
            frame = design.new_regressors(exog)
            is_labelled = design.recipe is not None or isinstance(exog, pd.DataFrame | pd.Series)
            return frame, frame.index if is_labelled else None
        matrix = np.atleast_2d(np.asarray(exog, dtype=float))
        if matrix.shape[1] != len(self.params):
            raise DataError(
                f"exog has {matrix.shape[1]} columns for {len(self.params)} parameters."
            )
        frame = pd.DataFrame(matrix, columns=list(design.regressor_names))
        return frame, exog.index if isinstance(exog, pd.DataFrame) else None


# A fit's `ols` and first stages are ordinary pickles that hold an Equation. Pickle it in weakid's own
# format, so that later releases can read it.
copyreg.pickle(Equation, reduce)


def _of_partition(
    predict: Callable[[Any], tuple[FloatArray, Any]], frame: pd.DataFrame
) -> pd.Series:
    return pd.Series(predict(frame)[0] if len(frame) else [], frame.index, float)
