"""The clean numeric form of a linear model, whatever it was built from."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.data.effects import Effects
from weakid.core.data.wide_rows import require_dense
from weakid.core.types import FloatArray, IntArray
from weakid.errors import DataError
from weakid.inputs.absorb import effect_parts
from weakid.inputs.columns import numbers_of, split
from weakid.inputs.formulas.recipe import Recipe
from weakid.inputs.sample import Sample
from weakid.inputs.table import read_table
from weakid.storage.records import stored


@stored("Collinearity", "weights constant values")
@dataclass(frozen=True, eq=False)
class Collinearity:
    """The linear relation for which controls were dropped: controls @ weights = constant + values.

    `values` is the sum of the absorbed effects in each row. The `weights` are scaled so that a dropped
    control's term has a spread of about one.
    """

    weights: pd.Series
    constant: float
    values: FloatArray


@stored(
    "Design",
    "matrix instrument_names control_names endogenous_names dependent_name given_regressors "
    "weights sample absorbed recipe sparse_instruments slopes collinearity",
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
    collinearity : Collinearity, optional
        The relation for which some controls were dropped. Prediction checks it in new rows.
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
    collinearity: Collinearity | None = None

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

    def effect_parts(self, name: str) -> tuple[str, list[str]]:
        """Return the names of an absorbed effect's labels, and of the variables that have slopes."""
        return effect_parts(name) if name in self.slopes else (name, [])

    @property
    def effect_names(self) -> list[str]:
        """The absorbed effects' names. A slope such as "firm[trend]" includes the intercepts, "firm"."""
        return [x for name in self.absorbed for x in (self.effect_parts(name)[0], name)]

    def effects(self) -> Effects | None:
        """Return the absorbed effects, the one with most levels first, or None if there are none."""
        codes: list[IntArray] = []
        slopes: list[FloatArray | None] = []
        for name in sorted(
            self.absorbed, key=lambda name: (-len(self.absorbed[name][1]), name not in self.slopes)
        ):
            own = [None, *self.slopes.get(name, ())]
            codes += len(own) * [self.absorbed[name][0]]
            slopes += own
        root_weights = None if self.weights is None else np.sqrt(self.weights)
        return Effects(tuple(codes), root_weights, tuple(slopes)) if codes else None

    def regression_of(self, values: FloatArray) -> Design:
        """Return the design of `values` on the controls and the instruments, without a formula."""
        names = (*self.control_names, *self.instrument_names)
        return replace(
            self,
            matrix=np.column_stack([self.controls, self.instruments, values]),
            instrument_names=(),
            control_names=names,
            endogenous_names=(),
            given_regressors=names,
            recipe=None,
            sparse_instruments=None,
        )

    def without_columns(self, names: Collection[str]) -> Design:
        """Drop the named controls and instruments."""
        names = set(names)
        wide = self.sparse_instruments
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
        """Return the fit's regressors for new data, with the dropped ones if the data have them."""
        names = list(self.regressor_names)
        if self.recipe is not None:
            return self.recipe.regressors(data)
        if isinstance(data, pd.Series) and not set(names).isdisjoint(data.index):
            data = data.to_dict()
        # polars' and Arrow's frames have a schema, and their columns are read by name too.
        if isinstance(data, Mapping) or hasattr(type(data), "schema"):
            data = read_table(data).frame
        if isinstance(data, pd.DataFrame) and not set(names).isdisjoint(data.columns):
            constants = {name: 1.0 for name in ("const", "Intercept") if name not in data.columns}
            table = read_table(data.assign(**constants))
            related = self.collinearity.weights.index if self.collinearity else ()
            names += [x for x in related if x not in names and x in table.names]
            columns = [table.require(name, "exog") for name in names]
        else:
            is_row = np.ndim(data) == 1 and len(self.given_regressors) > 1
            columns = split(np.asarray(data)[None] if is_row else data, "exog")
            if len(columns) == len(self.given_regressors):
                names = list(self.given_regressors)
            if len(columns) != len(names):
                raise DataError(f"exog has {len(columns)} columns for the regressors {names}.")
        values = {
            name: numbers_of(column, repr(name))
            for name, column in zip(names, columns, strict=True)
        }
        return pd.DataFrame(values, columns[0].index)

    def take(self, rows: IntArray, sample: Sample) -> Design:
        """Return the design on the positions `rows`, which may repeat and which `sample` describes."""
        wide = self.sparse_instruments
        relation = self.collinearity
        if relation is not None and self.absorbed:
            relation = replace(relation, values=relation.values[rows])
        return replace(
            self,
            matrix=self.matrix.T.take(rows, axis=1).T,
            weights=None if self.weights is None else self.weights[rows],
            sample=sample,
            absorbed={name: (x[rows], labels) for name, (x, labels) in self.absorbed.items()},
            slopes={name: values[:, rows] for name, values in self.slopes.items()},
            sparse_instruments=None if wide is None else wide[rows],
            collinearity=relation,
        )

    def stripped(self) -> Design:
        """Return the names and the recipe without any rows."""
        empty = self.take(np.empty(0, dtype=int), self.sample.stripped())
        return replace(
            empty,
            absorbed={name: (x, pd.Index([])) for name, (x, _) in empty.absorbed.items()},
            recipe=self.recipe and self.recipe.stripped(),
        )


def require_instruments(instruments: Collection[str], endogenous: Collection[str]) -> None:
    if not endogenous:
        raise DataError("The model has no endogenous regressor that varies. Use OLS instead.")
    if len(instruments) < len(endogenous):
        raise DataError(
            f"Too few instruments: {len(instruments)} column(s) for the {len(endogenous)} "
            f"endogenous column(s) {', '.join(endogenous)}. Each needs an instrument of its own."
        )
