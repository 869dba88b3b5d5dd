"""A linear model whose rows are a Dask frame."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.data.basis import added
from weakid.core.types import FloatArray
from weakid.covariance.cluster import Clustered
from weakid.covariance.interface import Covariance, read_request
from weakid.covariance.request import CovarianceRequest
from weakid.errors import DataError, collecting, needs_memory
from weakid.inputs.formulas.formula import Formula
from weakid.inputs.lazy import is_dask
from weakid.inputs.partitioned.cells import Cells, Lookup, recoded
from weakid.inputs.partitioned.partitioned_design import (
    column_names,
    open_frame,
    partitioned_design,
    raw_columns,
    uncounted,
)
from weakid.inputs.partitioned.partitions import Frame, PartitionedVariables, Reader, label_columns
from weakid.inputs.partitioned.passes import one_at_a_time, over_partitions
from weakid.inputs.sample import Sample
from weakid.inputs.table import Table, read_table
from weakid.models.data.datasets import LinearData, SummedData
from weakid.models.data.new_rows import EffectPredictor, warn_if_not_estimated
from weakid.models.equation import Equation
from weakid.problems.linear import LinearProblem
from weakid.problems.reduction import centring, reduce_variables
from weakid.storage.files import reduce


@dataclass(frozen=True, eq=False)
class PartitionedData(SummedData):
    """`design` has the names and no rows. `given` is the user's frame, before any subset."""

    absorb: list[str]
    given: Any

    @classmethod
    @one_at_a_time()
    def from_formula(
        cls, formula: Formula, data: Any, namespace: Any, **options: Any
    ) -> PartitionedData:
        """`options` are those of `design_from_formula`."""
        for name in ("freq_weights", "panel", "time_step"):
            if options[name] is not None:
                raise needs_memory(f"{name}=")
        if getattr(data, "ndim", 0) != 2 or not hasattr(data, "columns"):
            raise DataError(f"data must be a DataFrame, not a Dask {type(data).__name__}.")
        frame = open_frame(formula, data, namespace, options["weights"], options["missing"])
        subset = options["subset"]
        if subset is not None:
            is_column = is_dask(subset) and hasattr(subset, "index")
            if not is_column or not pd.api.types.is_bool_dtype(subset.dtype):
                raise DataError(
                    "With a Dask frame, subset must be a Dask Series such as data.year > 2000."
                )
            frame = replace(frame, data=data[subset])
        return cls._of_frame(frame, column_names(options["absorb"], data, "absorb"), data)

    @classmethod
    def _of_frame(cls, frame: Frame, absorb: list[str], given: Any) -> PartitionedData:
        design, frame, cells = partitioned_design(frame, absorb)
        variables = PartitionedVariables(
            **centring(design, has_all_rows=False),
            frame=frame,
            cells=cells.labels if cells else None,
        )
        effects = cells.effects(frame.reader.effects) if cells else None
        del cells  # whose weights may take hundreds of megabytes
        design, projection, rows, _ = reduce_variables(design, variables, effects)
        if effects:
            effects.discard_cross_products()
        n_rows, n_zero = frame.counts
        sample = design.sample
        n_missing = n_rows - n_zero - sample.n_singletons - projection.nobs
        design = replace(design, sample=replace(sample, n_missing=n_missing, n_zero_weight=n_zero))
        return cls(design.stripped(), projection, rows, absorb, given)

    @property
    def _variables(self) -> PartitionedVariables:
        assert isinstance(self.rows.variables, PartitionedVariables)
        return self.rows.variables

    def attributes(self) -> dict[str, Any]:
        frame = self._variables.frame
        weights = (
            frame.data[frame.reader.weights] if frame.reader.weights in frame.data.columns else None
        )
        return super().attributes() | {"weights": weights}

    @one_at_a_time()
    def requested(self, cov_type: str, cov_kwds: Any) -> tuple[LinearData, CovarianceRequest]:
        """Read a covariance's options. Clusters are read from their distinct labels."""
        kind = self._summed_kind(cov_type)
        if (
            not issubclass(kind, Clustered)
            or not isinstance(cov_kwds, Mapping)
            or cov_kwds.get("groups") is None
        ):
            return super().requested(cov_type, cov_kwds)
        frame = self._variables.frame
        names = column_names(cov_kwds["groups"], self.given, "groups")
        raw = raw_columns(names, frame.data, "groups")
        rows = self._rows_clustered_by(raw)
        labels = rows.variables.cells.distinct(raw)[1]
        sample = Sample.of(Table(labels), True, self.sample.missing)
        options = {**cov_kwds, "groups": names[0] if len(names) == 1 else names}
        with uncounted():
            request = read_request(cov_type, options, sample, self.bandwidth_series, self.n_scores)
            kept = sample.without_missing({"groups": request.unlabelled}).kept
        if not kept.all():
            labelled = Lookup.of(labels[kept], np.zeros(kept.sum(), dtype=int))
            with collecting():  # the user has seen these warnings
                fewer = self._of_frame(frame.reading(required=(labelled,)), self.absorb, self.given)
            return fewer.requested(cov_type, cov_kwds)
        return replace(self, rows=rows), request

    def problem(self, covariance: Covariance) -> LinearProblem:
        """Give each cell the clusters of its labels, so that the cells can serve as rows."""
        variables = self._variables
        if isinstance(covariance, Clustered):
            assert variables.cells is not None
            codes = variables.cells.distinct(variables.clustered_by)[0]
            clusters = tuple(recoded(way, codes, np.int32) for way in covariance.clusters)
            covariance = replace(covariance, clusters=clusters)
        return super().problem(covariance)

    def _rows_clustered_by(self, names: tuple[str, ...]) -> Any:
        """Return rows whose cells tell the columns `names`. That takes a pass, unless they already do."""
        rows = self.rows
        variables = replace(self._variables, clustered_by=names)
        if rows.effects and variables.cells and set(names) <= set(variables.cells.codes):
            return replace(rows, variables=variables, multiplicity=rows.effects.multiplicity)
        frame = variables.frame
        cells = self._cells(raw_columns([*self.absorb, *names], frame.data, "groups"))
        effects = cells.effects(frame.reader.effects)
        if effects:
            effects.discard_cross_products()
        return replace(
            rows,
            variables=replace(variables, cells=cells.labels),
            effects=effects,
            multiplicity=cells.counts,
        )

    def _cells(self, names: tuple[str, ...]) -> Cells:
        """Return the cells of the columns `names`, on the rows in use."""
        frame = self._variables.frame
        if self.absorb or frame.counts[0] > self.projection.nobs:
            return frame.total(
                lambda part: Cells.of(part.labels(names), part.weights),
                added,
                names,
            )
        # Every row is in use, so the other columns need not be read.
        labels = frame.data[[name for name in names if name in frame.data.columns]]
        return over_partitions(
            labels,
            lambda part: Cells.of(label_columns(Table(part), names), None) if len(part) else None,
            added,
            frame.warned,
        )

    def equation(
        self, problem: LinearProblem, params: FloatArray, outcome: int | None = None
    ) -> Equation:
        regressors, dependent = self.columns_of(outcome)
        weights = np.eye(len(self._variables.shift))[dependent]
        weights[regressors] = -params
        return _LazyEquation(self.design, problem, params, self, weights, dependent)

    def lazy_rows(self, weights: FloatArray, dependent: int | None) -> Any:
        """Return the residuals of the rows in use as a Dask Series, or variable `dependent` less those."""
        variables = self._variables
        # Absorbed effects take up the variables' shifts. Without effects, read the variables unshifted.
        fields = {
            "order": variables.order,
            "shift": variables.shift * bool(variables.fitted),
            "fitted": variables.fitted,
        }
        task = partial(_of_rows_in_use, variables.frame.reader, fields, weights, dependent)
        return variables.frame.columns().map_partitions(task, meta=(None, float))

    def lazy_effects(self, weights: FloatArray) -> Callable[[Table], FloatArray | float]:
        """Return a function from new rows to their absorbed effects, NaN where those are not determined."""
        variables = self._variables
        effects = self.rows.effects
        if effects is None:
            return lambda table: 0.0
        predictor = EffectPredictor.of(effects, [x @ weights for x in variables.fitted])
        constant = float(variables.shift @ weights)
        return partial(_effects_in, variables.frame.reader.effects, predictor, constant)


@dataclass(frozen=True, eq=False)
class _LazyEquation(Equation):
    """An equation whose residuals and fitted values are Dask Series.

    The residual is `weights` times a partition's variables, among which `dependent` is the outcome.
    """

    dataset: PartitionedData
    weights: FloatArray
    dependent: int

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce(Equation(self.design, self.problem, self.params))

    def residuals(self) -> Any:
        return self.dataset.lazy_rows(self.weights, None)

    def fitted(self) -> Any:
        return self.dataset.lazy_rows(self.weights, self.dependent)

    def _predictor(self, transform: bool) -> Any:
        design = self.design
        params = self.params
        effects = self.dataset.lazy_effects(self.weights)

        def predict(exog: Any) -> tuple[FloatArray, Any]:
            regressors = design.new_regressors(exog)
            warn_if_not_estimated(design, exog, regressors)
            regressors = regressors[list(design.regressor_names)]
            return regressors.to_numpy() @ params + effects(read_table(exog)), regressors.index

        return predict if transform else super()._predictor(transform)


def _of_rows_in_use(
    reader: Reader,
    fields: dict[str, Any],
    weights: FloatArray,
    dependent: int | None,
    frame: pd.DataFrame,
) -> pd.Series:
    """Return the residuals or the fitted values of one partition, `frame`."""
    with collecting():
        part = reader.partition(frame) if len(frame) else None
    if part is None or not part.kept.any():
        return pd.Series([], frame.index[:0], float)
    columns = replace(next(reader.columns(part, len(frame), **fields)), root_weights=None)
    residuals = columns.combine(np.append(weights, 0)[None])[0]
    values = residuals if dependent is None else columns.data[dependent] - residuals
    return pd.Series(values, part.take(frame.index))


def _effects_in(
    lookups: tuple[Lookup, ...], predictor: EffectPredictor, constant: float, table: Table
) -> FloatArray:
    """Return the absorbed effects of new rows, NaN where a level is unknown or the sum undetermined."""
    codes = [lookup.among(label_columns(table, lookup.keys.names)) for lookup in lookups]
    total, is_undetermined = predictor.predict(codes, [1] * len(codes))
    return np.where(is_undetermined | (np.min(codes, axis=0) < 0), np.nan, total + constant)
