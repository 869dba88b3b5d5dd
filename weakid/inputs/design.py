"""The clean numeric form of a linear model, whatever it was built from."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.effects import Effects
from weakid.core.types import FloatArray, IntArray
from weakid.core.wide_rows import require_dense
from weakid.errors import DataError
from weakid.inputs.columns import numbers_of, split
from weakid.inputs.recipe import Recipe
from weakid.inputs.sample import Sample
from weakid.inputs.table import read_table
from weakid.storage.records import stored


@stored(
    "Design",
    "matrix instrument_names control_names endogenous_names dependent_name given_regressors "
    "weights sample absorbed recipe sparse_instruments slopes",
)
@dataclass(frozen=True, eq=False)
class Design:
    """Finite float64 columns with names, on the rows of `sample`.

    Attributes
    ----------
    matrix : ndarray
        The instruments, controls, endogenous regressors and outcome, unweighted, in Fortran order.
    given_regressors : tuple of str
        The regressors' names before any were dropped as collinear.
    absorbed : dict
        For each absorbed effect, every row's level and the levels' labels.
    recipe : Recipe, optional
        None if the model was built from arrays.
    sparse_instruments : scipy.sparse.csr_array, optional
        Many categorical instruments, which `matrix` then lacks.
    slopes : dict
        For an absorbed effect such as "firm[trend]", the variables (s, n) that have a slope in each level.
    """

    matrix: FloatArray
    instrument_names: tuple[str, ...]
    control_names: tuple[str, ...]
    endogenous_names: tuple[str, ...]
    dependent_name: str
    given_regressors: tuple[str, ...]
    weights: FloatArray | None
    sample: Sample
    absorbed: dict[str, tuple[IntArray, pd.Index]]
    recipe: Recipe | None = None
    sparse_instruments: Any = None
    slopes: dict[str, FloatArray] = field(default_factory=dict)

    @property
    def nobs(self) -> int:
        return len(self.matrix)

    @property
    def root_weights(self) -> FloatArray | float:
        return 1.0 if self.weights is None else np.sqrt(self.weights)

    @property
    def regressor_names(self) -> tuple[str, ...]:
        return self.control_names + self.endogenous_names

    @property
    def dense_instrument_names(self) -> tuple[str, ...]:
        return self.instrument_names if self.sparse_instruments is None else ()

    @property
    def instruments(self) -> FloatArray:
        if self.sparse_instruments is None:
            return self.matrix[:, : len(self.instrument_names)]
        require_dense(len(self.instrument_names), self.nobs)
        return self.sparse_instruments.toarray()

    @property
    def regressors(self) -> FloatArray:
        return self.matrix[:, len(self.dense_instrument_names) : -1]

    @property
    def controls(self) -> FloatArray:
        return self.regressors[:, : len(self.control_names)]

    @property
    def endogenous(self) -> FloatArray:
        return self.regressors[:, len(self.control_names) :]

    @property
    def dependent(self) -> FloatArray:
        return self.matrix[:, -1]

    def effects(self) -> Effects | None:
        codes: list[IntArray] = []
        slopes: list[FloatArray | None] = []
        for name in sorted(
            self.absorbed, key=lambda name: (-len(self.absorbed[name][1]), name not in self.slopes)
        ):
            own = [None, *self.slopes.get(name, ())]
            codes, slopes = codes + len(own) * [self.absorbed[name][0]], slopes + own
        root_weights = None if self.weights is None else np.sqrt(self.weights)
        return Effects(tuple(codes), root_weights, tuple(slopes)) if codes else None

    def without_columns(self, names: Collection[str]) -> Design:
        """Drop the named controls and instruments."""
        names, wide = set(names), self.sparse_instruments
        if wide is not None:
            wide = wide[:, np.flatnonzero([name not in names for name in self.instrument_names])]
        kept = [name not in names for name in self.dense_instrument_names + self.control_names]
        kept += [True] * (len(self.endogenous_names) + 1)
        return replace(
            self,
            matrix=self.matrix if all(kept) else self.matrix.T[kept].T,
            sparse_instruments=wide,
            instrument_names=tuple(name for name in self.instrument_names if name not in names),
            control_names=tuple(name for name in self.control_names if name not in names),
        )

    def new_regressors(self, data: Any) -> pd.DataFrame:
        """Return the fit's regressors for new data."""
        names = list(self.regressor_names)
        if self.recipe is not None:
            return self.recipe.regressors(data)[names]
        if isinstance(data, pd.Series) and set(names) <= set(data.index):
            data = data.to_dict()
        # polars' and Arrow's frames have a schema, and their columns are read by name too.
        if isinstance(data, Mapping) or hasattr(type(data), "schema"):
            data = read_table(data).frame
        if isinstance(data, pd.DataFrame) and not set(names).isdisjoint(data.columns):
            constants = {name: 1.0 for name in ("const", "Intercept") if name not in data.columns}
            table = read_table(data.assign(**constants))
            columns = [table.require(name, "exog") for name in names]
        else:
            is_row = np.ndim(data) == 1 and len(self.given_regressors) > 1
            columns = split(np.asarray(data)[None] if is_row else data, "exog")
            if len(columns) == len(self.given_regressors):
                columns = [columns[self.given_regressors.index(name)] for name in names]
            if len(columns) != len(names):
                raise DataError(f"exog has {len(columns)} columns for the regressors {names}.")
        values = {
            name: numbers_of(column, repr(name))
            for name, column in zip(names, columns, strict=True)
        }
        return pd.DataFrame(values, columns[0].index)

    def stripped(self) -> Design:
        """Return the names and the recipe without any rows."""
        return replace(
            self,
            matrix=np.empty((0, self.matrix.shape[1])),
            weights=None if self.weights is None else np.empty(0),
            sample=self.sample.stripped(),
            absorbed={name: (np.empty(0, dtype=int), pd.Index([])) for name in self.absorbed},
            recipe=self.recipe and self.recipe.stripped(),
            slopes={name: values[:, :0] for name, values in self.slopes.items()},
            sparse_instruments=None
            if self.sparse_instruments is None
            else self.sparse_instruments[:0],
        )


def require_instruments(instruments: Collection[str], endogenous: Collection[str]) -> None:
    if not endogenous:
        raise DataError("The model has no endogenous regressor that varies. Use OLS instead.")
    if len(instruments) < len(endogenous):
        raise DataError(
            f"Too few instruments: {len(instruments)} column(s) for the {len(endogenous)} "
            f"endogenous column(s) {', '.join(endogenous)}. Each needs an instrument of its own."
        )
