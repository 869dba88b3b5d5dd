"""Residuals and predictions of a linear equation, with any absorbed effects."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from weakid.core.linalg import gram
from weakid.core.projection import regressor_basis
from weakid.core.types import FloatArray, IntArray
from weakid.errors import (
    DataError,
    NotComputableError,
    SpecificationWarning,
    WeakIDError,
    collecting,
    warn,
)
from weakid.inputs.absorb import effect_parts
from weakid.inputs.columns import numbers_of
from weakid.inputs.design import Design
from weakid.inputs.labels import cleaned
from weakid.inputs.lazy import mentioned
from weakid.inputs.partitions import relative_term
from weakid.inputs.passes import is_dask
from weakid.inputs.table import Table, read_table
from weakid.problems.linear import LinearProblem

# Effects that fit the sample alike differ by less than this share in a row that it determines.
UNDETERMINED = 1e-5


@dataclass(frozen=True, eq=False)
class Equation:
    """The `design` of a linear model at the coefficients `params`."""

    design: Design
    problem: LinearProblem
    params: FloatArray

    def residuals(self) -> FloatArray:
        rows = self.problem.require_rows("A residual or fitted value")
        root = self.design.root_weights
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

    def fitted(self) -> FloatArray:
        residuals = self.residuals()
        return self.design.dependent - residuals

    def predicted(self, exog: Any, transform: bool) -> Any:
        """Return predictions, with the rows' index if they have one. Those of a Dask frame are lazy."""
        if exog is None:
            values, sample = self.fitted(), self.design.sample
            return (
                pd.Series(values, sample.index)
                if sample.is_pandas and not is_dask(values)
                else values
            )
        predict = self._predictor(transform)
        if is_dask(exog):
            recipe = self.design.recipe
            if recipe and recipe.across_rows:
                raise relative_term(recipe.across_rows[0])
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
        """The fit's own frame is never refused."""
        design, sample = self.design, self.design.sample
        is_own = transform and self._is_own(exog)
        try:
            with collecting() if is_own else contextlib.nullcontext():
                regressors, index = self.regressors(exog, transform)
                return regressors @ self.params + self._effects_in(exog), index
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

    def _effects_in(self, exog: Any) -> FloatArray | float:
        """Return the absorbed effects of new rows, NaN where a label or a slope's variable is missing."""
        design = self.design
        if not design.absorbed:
            return 0.0
        self.problem.require_rows("Prediction with absorbed effects")
        table = read_table(exog)
        # The new rows join the sample without weight, and so get the entries of its own columns.
        absorbed, slopes, is_known = {}, {}, np.ones(len(table.index), bool)
        for name, (codes, levels) in design.absorbed.items():
            labels, sloped = effect_parts(name, table) if name in design.slopes else (name, [])
            positions = self._levels_in(table, name, labels)
            absorbed[name], is_known = (
                (np.append(codes, positions.clip(0)), levels),
                is_known & (positions >= 0),
            )
            if sloped:
                new = np.array([numbers_of(table.require(x, name), repr(x)) for x in sloped])
                slopes[name] = np.hstack([design.slopes[name], np.nan_to_num(new)])
                is_known &= ~np.isnan(new).any(axis=0)
        weights = np.append(design.root_weights * np.ones(design.nobs), 0 * is_known) ** 2
        effects = replace(design, absorbed=absorbed, slopes=slopes, weights=weights).effects()
        assert effects is not None

        def fitted(values: list[FloatArray]) -> FloatArray:
            parts = zip(values, effects.codes, effects.entries, strict=True)
            return np.sum([own[codes] * entry for own, codes, entry in parts], axis=0)

        def refitted(series: FloatArray) -> FloatArray:
            return fitted(effects.values_in(series * weights**0.5))

        # Other values that fit the sample alike show which sums of effects it leaves open.
        noise = fitted(
            [np.random.default_rng(at).standard_normal(n) for at, n in enumerate(effects.counts)]
        )
        is_open = is_known & (
            np.abs(noise - refitted(noise))[design.nobs :] > UNDETERMINED * noise.std()
        )
        if is_open.any():
            warn(
                f"{is_open.sum()} row(s) join levels of the absorbed effects that the sample does not "
                "connect. Their predictions are not determined, and are NaN.",
                SpecificationWarning,
            )
        total = refitted(np.append(self._with_effects(), 0 * is_known))[design.nobs :]
        return np.where(is_known & ~is_open, total, np.nan)

    def _levels_in(self, table: Table, name: str, column: str) -> IntArray:
        """Return the level of the absorbed effect `name` in each new row, and -1 where it is missing."""
        (codes, levels), sample = self.design.absorbed[name], self.design.sample

        def positions(labels: pd.Series) -> IntArray:
            known = pd.Index(levels.astype(object), tupleize_cols=False)
            return known.get_indexer(pd.Index(labels.astype(object), tupleize_cols=False))

        with collecting():
            namesake = sample.table.find(column)
            if namesake is not None and (positions(cleaned(sample.take(namesake))) != codes).any():
                raise NotComputableError(
                    f"The absorbed effect {name!r} is not the data's column of that name, so new rows do "
                    "not tell their level. Make it a column before fitting."
                )
        labels = cleaned(table.require(column, "absorb"))
        if (unseen := ((found := positions(labels)) < 0) & labels.notna()).any():
            raise DataError(
                f"{name} has the value {labels[unseen].iloc[0]!r}, whose effect the fit lacks."
            )
        return found

    def regressors(self, exog: Any, transform: bool) -> tuple[FloatArray, pd.Index | None]:
        design = self.design
        if exog is None:
            self.problem.require_rows("Prediction without new data")
            return design.regressors, design.sample.index if design.sample.is_pandas else None
        labelled = isinstance(exog, pd.DataFrame | pd.Series)
        if transform:
            frame = design.new_regressors(self._read(exog, transform))
            labelled = labelled or design.recipe is not None
            return frame.to_numpy(), frame.index if labelled else None
        matrix = np.atleast_2d(np.asarray(exog, dtype=float))
        if matrix.shape[1] != len(self.params):
            raise DataError(
                f"exog has {matrix.shape[1]} columns for {len(self.params)} parameters."
            )
        return matrix, exog.index if isinstance(exog, pd.DataFrame) else None


def _of_partition(
    predict: Callable[[Any], tuple[FloatArray, Any]], frame: pd.DataFrame
) -> pd.Series:
    return pd.Series(predict(frame)[0] if len(frame) else [], frame.index, float)
