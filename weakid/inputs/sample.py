"""Which of the user's rows a model uses, and other variables on those rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import BoolArray, FloatArray, IntArray
from weakid.errors import DataError, SpecificationWarning, choose, warn
from weakid.inputs.columns import EXACT_INTEGERS, floats, kind_of, numbers_of, split
from weakid.inputs.labels import cleaned
from weakid.inputs.table import Table, align, is_indexed, is_shuffled
from weakid.inputs.time.periods import TimeStep
from weakid.storage.records import stored

# Rows with frequency weights are repeated if that makes at most so many numbers, 200 MB.
_MOST_REPEATED = 25_000_000


def can_repeat(nobs: int, n_columns: int) -> bool:
    return nobs * n_columns <= _MOST_REPEATED


def require_repeatable(nobs: int, n_columns: int, purpose: str) -> None:
    if not can_repeat(nobs, n_columns):
        raise DataError(
            f"{purpose} needs each row repeated by its freq_weights. They add up to {nobs:,}, and the "
            f"limit here is {_MOST_REPEATED // n_columns:,}. 2SLS, the k-class and two-step GMM need "
            "only the counts."
        )


@stored(
    "Sample",
    "table kept is_pandas missing n_missing n_zero_weight n_singletons n_leverage_one "
    "repeats is_repeated panel time_step n_lagged notes step_cautions",
)
@dataclass(frozen=True, eq=False)
class Sample:
    """A table and its rows in use.

    Attributes
    ----------
    table : Table
    kept : ndarray
        Marks the rows in use.
    is_pandas : bool
        Whether the index is the user's, so that results carry it and Series are aligned to it.
    missing : {"drop", "raise"}
    n_missing, n_zero_weight, n_singletons, n_leverage_one : int
        The rows lost for each reason.
    repeats : ndarray, optional
        Frequency weights: how many times each row is in use.
    is_repeated : bool
        Whether each row in use is copied `repeats` times. If not, it is held once, with its `counts`.
    panel : tuple, optional
        The names of the unit and the time.
    time_step : TimeStep, optional
        The panel's step of time.
    n_lagged : int
        Those of `n_missing` that lack only a lag, a lead or a difference.
    notes : tuple of str
        Reasons to doubt the step of time that the formula's lags use.
    step_cautions : tuple of str
        Reasons to doubt the panel's step, which a covariance that counts in it reports.
    """

    table: Table
    kept: BoolArray
    is_pandas: bool
    missing: str
    n_missing: int = 0
    n_zero_weight: int = 0
    n_singletons: int = 0
    n_leverage_one: int = 0
    repeats: IntArray | None = None
    is_repeated: bool = True
    panel: tuple[str | None, str] | None = None
    time_step: TimeStep | None = None
    n_lagged: int = 0
    notes: tuple[str, ...] = ()
    step_cautions: tuple[str, ...] = ()

    @classmethod
    def of(cls, table: Table, is_pandas: bool, missing: str, subset: Any = None) -> Sample:
        everything = np.ones(len(table.index), dtype=bool)
        sample = cls(table, everything, is_pandas, choose("missing", missing, ("drop", "raise")))
        return sample if subset is None else replace(sample, kept=sample._read_subset(subset))

    def _read_subset(self, subset: Any) -> BoolArray:
        index = self.table.index
        chosen = split(subset, "subset")[0]
        is_flag = len(chosen) == len(index) > 2 and chosen.dropna().isin([0, 1]).all()
        if is_flag or kind_of(chosen) == "boolean":
            return floats(self.column(subset, "subset")) == 1
        labels = subset if isinstance(subset, pd.MultiIndex) else pd.Index(chosen.tolist())
        if not labels.isin(index).all() or (index.is_unique and not labels.is_unique):
            raise DataError("subset must be a boolean mask, or labels of the index, each once.")
        return index.isin(labels)

    @property
    def counts(self) -> IntArray | None:
        """The frequency weight of each row in use, or None if there are none or the rows are copied."""
        return None if self.is_repeated else self.take(self.repeats)

    @property
    def _has_copies(self) -> bool:
        return self.repeats is not None and self.is_repeated

    @cached_property
    def is_whole(self) -> bool:
        return not self._has_copies and bool(self.kept.all())

    @cached_property
    def rows(self) -> IntArray:
        """The position in the table of each row in use."""
        rows = np.flatnonzero(self.kept)
        return rows.repeat(np.asarray(self.repeats)[rows]) if self._has_copies else rows

    @cached_property
    def index(self) -> pd.Index:
        return self.take(self.table.index)

    def take(self, values: Any) -> Any:
        """Return the rows in use of something that has all the table's rows."""
        return values if self.is_whole else getattr(values, "iloc", values)[self.rows]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Put values for the rows in use on all the table's rows, with zeros between."""
        spread = np.zeros(len(self.kept), dtype=values.dtype)
        spread[self.rows if self._has_copies else self.kept] = values
        return spread

    def variables(self, value: Any) -> Sequence[Any]:
        """Return the variables that an option holds.

        A short list of names or arrays is several variables. A list as long as the data is one.
        """
        is_list = isinstance(value, list | tuple) and len(value) < 20
        is_named = is_list and all(
            isinstance(part, str) and part in self.table.names for part in value
        )
        short = is_list and (is_named or len(value) < len(self.index))
        if short and all(isinstance(part, str) or np.ndim(part) for part in value):
            return value
        return [value]

    def columns(self, value: Any, role: str) -> list[pd.Series]:
        """Read names, arrays or a list of those, on the rows in use. Missing values stay in."""
        if isinstance(value, str):
            return [self.take(part) for part in split(self.table.require(value, role), role)]
        if (parts := self.variables(value)) is value:
            return [column for part in parts for column in self.columns(part, role)]
        if isinstance(value, list) and all(isinstance(part, tuple) for part in value):
            warn(
                f"{role} is a list of tuples, each read as one label. For several variables "
                "pass an array or their names.",
                SpecificationWarning,
            )
            value = pd.array(pd.Index(value, tupleize_cols=False))
        by_label = is_indexed(value) and self.is_pandas and self.table.is_labelled
        if is_indexed(value) and self.is_pandas and not by_label:
            by_label = value.index.equals(self.index)
            value = value if by_label else self.table.aligned(value, role)
        elif is_indexed(value) and not by_label and is_shuffled(value.index):
            warn(
                f"{role} has its rows out of order. Beside arrays it is taken as it stands.",
                SpecificationWarning,
            )
        return [self._align(part, by_label, role) for part in split(value, role)]

    def labels(self, value: Any, role: str) -> list[pd.Series]:
        return list(map(cleaned, self.columns(value, role)))

    def _align(self, column: pd.Series, by_label: bool, role: str) -> pd.Series:
        """Put on the rows in use a column that has either those rows or all the table's."""
        whole = self.table.index
        if column.name is None:
            column = column.rename(role)
        is_filtered = len(column) == len(self.index) and self.repeats is None
        if column.index.equals(whole) if by_label else not is_filtered:
            return self.take(align(column, whole, by_label, role))
        if by_label and not whole.is_unique and not column.index.equals(self.index):
            return self.take(align(column, whole, by_label, role))
        return align(column, self.index, by_label, role)

    def column(self, value: Any, role: str) -> pd.Series:
        columns = self.columns(value, role)
        if len(columns) != 1:
            raise DataError(f"{role} must be one variable, not {len(columns)}.")
        return columns[0]

    def complete_rows(self, masks: Mapping[str, BoolArray]) -> BoolArray:
        """Mark the rows in use in which no variable is missing. With missing="raise", refuse any other.

        `masks` marks each variable's missing values among all the table's rows, by its name.
        """
        complete = ~np.logical_or.reduce([~self.kept, *filter(np.any, masks.values())])
        if self.missing == "raise" and (complete != self.kept).any():
            raise self._missing_error(
                "Values are missing in {}. Fill them, or use missing='drop'.", masks
            )
        return complete

    def without_missing(self, masks: Mapping[str, BoolArray]) -> Sample:
        """Keep only the `complete_rows`, of which there must be some, and count the others."""
        kept = self.complete_rows(masks)
        n_lost = int(np.count_nonzero(kept != self.kept))
        if not kept.any():
            reason = ": values are missing in {}" if n_lost else ""
            raise self._missing_error(f"No rows are left to fit{reason}.", masks)
        return replace(self, kept=kept, n_missing=self.n_missing + n_lost) if n_lost else self

    def _missing_error(self, template: str, masks: Mapping[str, BoolArray]) -> DataError:
        """Return an error that lists in `template` the variables that are missing in rows in use."""
        counts = {name: n for name, mask in masks.items() if (n := (mask & self.kept).sum())}
        error = DataError(template.format(", ".join(f"{name} ({n})" for name, n in counts.items())))
        error.without_counts = template.format(", ".join(counts))
        return error

    def counted(self, counts: Any) -> Sample:
        """Read frequency weights, and drop the rows whose weight is missing or zero."""
        if counts is None:
            return self
        sample, values = self.weighted(counts, "freq_weights")
        values = np.where(sample.kept, np.asarray(values), 0)
        if not (np.isfinite(values).all() and (values >= 0).all() and (values % 1 == 0).all()):
            raise DataError(
                "freq_weights must be whole numbers, not negative. For others use weights."
            )
        if values.sum() >= EXACT_INTEGERS:
            raise DataError(f"freq_weights add up to {values.sum():.3g}, and the limit is 2**53.")
        return replace(sample, repeats=values.astype(np.int64), is_repeated=False)

    def weighted(self, weights: Any, role: str = "weights") -> tuple[Sample, FloatArray | None]:
        """Drop the rows whose weight is missing or zero; the weights returned cover all rows."""
        if weights is None:
            return self, None
        values = self.spread(numbers_of(self.column(weights, role), role))
        zero = self.kept & (values == 0)
        if zero.any() and not (values > 0).any():
            raise DataError(f"All the {role} are zero or missing.")
        sample = replace(
            self, kept=self.kept & ~zero, n_zero_weight=self.n_zero_weight + int(zero.sum())
        )
        return sample.without_missing({role: np.isnan(values)}), values

    def stripped(self) -> Sample:
        """Return the numbers of dropped rows and the settings, without any of the data."""
        repeats = None if self.repeats is None else self.repeats[:0]
        return replace(
            self, table=Table(pd.DataFrame()), kept=np.zeros(0, dtype=bool), repeats=repeats
        )
