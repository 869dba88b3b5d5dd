"""The moments of a dynamic panel, with the unit as the observation.

Variables are grids (..., T, N) of T periods and N units, with NaN where a value is missing. A unit's
equations are stacked in R rows: T transformed ones, which are free of its effect, and in a system T more
in levels. A row that is not in use is zero. The conventions are those of Roodman (2009).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from weakid.core.data.scores import memberships
from weakid.core.linalg import gram
from weakid.core.moments.conditions import MomentConditions, unbounded
from weakid.core.types import BoolArray, FloatArray, IntArray
from weakid.storage.records import stored


def lagged(grid: FloatArray, steps: int) -> FloatArray:
    """Return each period's value `steps` periods earlier."""
    moved = np.full_like(grid, np.nan)
    moved[..., steps:, :] = grid[..., : max(grid.shape[-2] - steps, 0), :]
    return moved


def differences(grid: FloatArray) -> FloatArray:
    return grid - lagged(grid, 1)


def orthogonal_deviations(grid: FloatArray) -> FloatArray:
    """Return each value less the mean of its unit's m later ones, times √(m/(m + 1)).

    They are dated one period late, so that the same lags are valid instruments as for differences
    (Arellano and Bover 1995).
    """

    def later(values: FloatArray) -> FloatArray:
        return np.cumsum(values[..., ::-1, :], axis=-2)[..., ::-1, :] - values

    count = later(1.0 * ~np.isnan(grid))
    count[count == 0] = np.nan
    return lagged(np.sqrt(count / (count + 1)) * (grid - later(np.nan_to_num(grid)) / count), 1)


TRANSFORMS = {"difference": differences, "orthogonal": orthogonal_deviations}


def error_pattern(transform: str, n_periods: int, system: bool) -> FloatArray:
    """Return H (R, R), the covariance of a unit's stacked errors if those in levels are white noise."""
    identity = np.eye(n_periods)
    transformed = np.nan_to_num(TRANSFORMS[transform](identity))
    return gram(np.vstack([transformed, identity]) if system else transformed)


@stored("PanelInstruments", "values rows columns")
@dataclass(frozen=True, eq=False)
class Instruments:
    """Every unit's instruments Z_i (R, k), as the E entries of that matrix that are not zero for all.

    Attributes
    ----------
    values : ndarray, (E, N)
    rows, columns : ndarray, (E,)
        Each entry's place. The columns are numbered from 0 with none unused.
    """

    values: FloatArray
    rows: IntArray
    columns: IntArray

    @property
    def count(self) -> int:
        return int(self.columns.max()) + 1

    @cached_property
    def _by_column(self) -> sparse.csr_array:
        return memberships(self.columns, np.ones(len(self.columns)), self.count).tocsr()

    def only(self, kept: BoolArray) -> Instruments:
        """Return the columns that are `kept`."""
        entries = kept[self.columns]
        columns = (np.cumsum(kept) - 1)[self.columns[entries]]
        return Instruments(self.values[entries], self.rows[entries], columns)

    def times(self, series: FloatArray) -> FloatArray:
        """Return each unit's Z_i'e_i (k, N), for a stacked series e (R, N)."""
        return self._by_column @ (self.values * series[self.rows])

    def sums(self, series: FloatArray) -> FloatArray:
        """Return Σ Z_i'e_i (s, k), for stacked series (s, R, N)."""
        by_entry = np.empty((len(self.rows), len(series)))
        for row in np.unique(self.rows):
            entries = self.rows == row
            by_entry[entries] = self.values[entries] @ series[:, row].T
        return (self._by_column @ by_entry).T

    def weighted_products(self, pattern: FloatArray) -> FloatArray:
        """Return Σ Z_i' H Z_i (k, k), for the `pattern` H (R, R)."""
        by_entry = self._entry_products * pattern[np.ix_(self.rows, self.rows)]
        return self._by_column @ (self._by_column @ by_entry).T

    @cached_property
    def _entry_products(self) -> FloatArray:
        return gram(self.values)

    def dense(self, is_used: BoolArray) -> FloatArray:
        """Return the instruments (k, n) of the n stacked rows that `is_used` (R, N) marks."""
        starts = np.append(0, np.cumsum(is_used.sum(axis=1)))
        matrix = np.zeros((self.count, starts[-1]))
        for values, row, column in zip(self.values, self.rows, self.columns, strict=True):
            matrix[column, starts[row] : starts[row + 1]] = values[is_used[row]]
        return matrix


@stored("PanelConditions", "variables instruments is_used transform changes")
@dataclass(frozen=True, eq=False)
class PanelConditions(MomentConditions):
    """The moments Z_i'(y_i - X_i θ) of each unit i.

    Attributes
    ----------
    variables : ndarray, (1 + p, R, N)
        The stacked y and X.
    instruments : Instruments
    is_used : ndarray, (R, N)
    transform : str
        A key of `TRANSFORMS`.
    changes : ndarray, (1 + p, T, N)
        The first differences of y and X under either transform, and zero where there are none.
    """

    variables: FloatArray
    instruments: Instruments
    is_used: BoolArray
    transform: str
    changes: FloatArray

    def __post_init__(self) -> None:
        vars(self).update(bounds=unbounded(len(self.variables) - 1))

    @property
    def n_periods(self) -> int:
        return self.changes.shape[1]

    @property
    def is_system(self) -> bool:
        return len(self.is_used) > self.n_periods

    @property
    def n_rows(self) -> int:
        """The number of observations: the transformed rows, or in a system those in levels."""
        return int(self.is_used[-self.n_periods :].sum())

    @cached_property
    def first_variance(self) -> FloatArray:
        """The moments' variance if the errors are white noise of variance one, up to the units' effects."""
        pattern = error_pattern(self.transform, self.n_periods, self.is_system)
        return self.instruments.weighted_products(pattern)

    def residuals(self, params: FloatArray) -> FloatArray:
        return self.variables[0] - np.tensordot(params, self.variables[1:], 1)

    def moments(self, params: FloatArray) -> FloatArray:
        return self.instruments.times(self.residuals(params))

    def slopes(self, params: FloatArray, moments: FloatArray, directions: FloatArray) -> FloatArray:
        along = np.tensordot(-directions, self.variables[1:], 1)
        return np.array([self.instruments.times(series) for series in along])

    def jacobian_sum(
        self, params: FloatArray, moments: FloatArray, weights: FloatArray | None = None
    ) -> FloatArray:
        regressors = self.variables[1:]
        return -self.instruments.sums(regressors if weights is None else regressors * weights)

    def with_outcome_less(self, regressors: list[int]) -> PanelConditions:
        """Return the model in which each of these regressors x is replaced by y - x."""
        variables = self.variables.copy()
        for at in regressors:
            variables[1 + at] = variables[0] - variables[1 + at]
        return replace(self, variables=variables)
