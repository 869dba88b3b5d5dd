"""A model's variables, read a few rows at a time, and the triangular factor of their cross products.

The rows are split into parts, one for each thread or Dask partition. A part is a `Columns`, and is read
in pieces that fit the CPU's cache.
"""

from __future__ import annotations

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy.linalg import lapack

from weakid.core.data.effects import Effects
from weakid.core.data.scores import GroupSums
from weakid.core.linalg import chunks, gram, squared_norm
from weakid.core.threads import in_threads, n_threads
from weakid.core.types import BoolArray, FloatArray, IntArray

_T = TypeVar("_T")

# The rows of a piece, which fits the CPU's cache.
_PIECE_ROWS = 5000
# The rows that all threads together work on at a time.
_PART_ROWS = 120_000
# Above this many variables BLAS uses the cores well by itself, so no threads are started.
_MOST_THREADED_VARIABLES = 64
_PREVIEW_ROWS = 512
# Above this condition number QR replaces Cholesky, whose error grows with the number's square.
_MAX_CHOLESKY_CONDITION = 1e3


def added(first: Any, second: Any) -> Any:
    """Add numbers, arrays, or tuples of those."""
    return tuple(map(added, first, second)) if isinstance(first, tuple) else first + second


@dataclass(frozen=True, eq=False, kw_only=True)
class Variables(ABC):
    """A design's p variables, less `shift` and any absorbed effects, times the roots of the weights.

    Attributes
    ----------
    order : ndarray
        The indices of the variables in use, in the order that the triangular factor has them.
    shift : ndarray, (p,)
        About each variable's mean, or zero. It is subtracted so that large means cost no digits.
    fitted : tuple of ndarray, (levels, p)
        Each absorbed effect's fitted values, which are subtracted as the rows are read.
    """

    order: IntArray
    shift: FloatArray
    fitted: tuple[FloatArray, ...] = ()

    is_in_memory: ClassVar[bool] = True

    @abstractmethod
    def total(
        self, task: Callable[[Columns], _T], merge: Callable[[_T, _T], _T] = added, least: int = 0
    ) -> _T:
        """Make one pass over the rows: run `task` on each part, and combine the results with `merge`.

        Parts have at least `least` rows where their size can be chosen, for a task whose result is large.
        """

    @abstractmethod
    def grouped(self, groups: IntArray, by_effects: bool) -> Variables:
        """Return variables whose parts have `Columns.groups`, the group of each row.

        The `groups` are a function of the clusters, and with `by_effects` of the effects' levels too.
        """

    @abstractmethod
    def collected(self, nobs: int) -> Columns:
        """Return all the rows in memory."""

    def without_effects(self, effects: Effects) -> tuple[Variables, FloatArray, float]:
        """Fit the `effects` in one pass, and return variables from which they are subtracted when read.

        Also returns the norms that the variables had before, in their `order`, and the total weight.
        """
        task = functools.partial(_level_sums, effects.counts)
        squares, *sums = self.total(task)
        lengths = np.sqrt(squares[:-1])
        fitted = effects.values_from([part.table() for part in sums], lengths)
        return replace(self, fitted=fitted), lengths[self.order], float(squares[-1])

    def triangular_factor(self) -> tuple[FloatArray, int, BoolArray]:
        """Factor the variables' cross products: by Cholesky, or in a second pass by QR if ill-conditioned.

        Returns
        -------
        factor : ndarray
            Upper triangular R such that R'R is the cross products of the variables in `order` and, in the
            last column, a constant.
        nobs : int
        was_single : ndarray
            Marks the variables that seem to have been rounded to float32, as Stata stores them: their
            fractions use all its 24 bits and no more.
        """
        size = len(self.order)
        used = np.append(self.order, -1)
        products, nobs, n_longer, n_full = self.total(_cross_products)
        was_single = ((n_longer == 0) & (n_full > 0))[self.order]
        products = products[np.ix_(used, used)]
        upper, failed = lapack.dpotrf(products[:size, :size])
        if not failed:
            lengths = np.sqrt(np.diag(products)[:size])
            inverse, _ = lapack.dtrtri(upper / lengths)
            if np.abs(inverse).max() < _MAX_CHOLESKY_CONDITION:
                factor = np.zeros((size + 1, size + 1))
                factor[:size, :size] = upper
                ones = products[size, :size] / lengths @ inverse
                factor[:size, size] = ones
                factor[size, size] = np.sqrt(max(products[size, size] - ones @ ones, 0))
                return factor, nobs, was_single
        return self.total(functools.partial(_householder, used), _updated_factor), nobs, was_single


@dataclass(frozen=True, eq=False, kw_only=True)
class Columns(Variables):
    """Variables in memory.

    Attributes
    ----------
    data : ndarray, (p, n)
        As they were given: not shifted or weighted.
    codes, slopes : tuple of ndarray, (n,)
        For each absorbed effect, the rows' levels and `Effects.sloped_entries`.
    groups : ndarray, (n,), optional
        See `Variables.grouped`.
    leverage : ndarray, (n,), optional
        The rows' leverage in the absorbed effects, if it is known.
    """

    data: FloatArray
    root_weights: FloatArray | None = None
    codes: tuple[IntArray, ...] = ()
    slopes: tuple[FloatArray | None, ...] = ()
    groups: IntArray | None = None
    leverage: FloatArray | None = None

    @property
    def nobs(self) -> int:
        return self.data.shape[1]

    def part(self, rows: slice) -> Columns:
        def cut(values: Any) -> Any:
            return None if values is None else values[..., rows]

        names = "data", "root_weights", "groups", "leverage"
        single = {name: cut(getattr(self, name)) for name in names}
        codes = tuple(map(cut, self.codes))
        slopes = tuple(map(cut, self.slopes))
        return replace(self, **single, codes=codes, slopes=slopes)

    def total(
        self, task: Callable[[Columns], _T], merge: Callable[[_T, _T], _T] = added, least: int = 0
    ) -> _T:
        size = max(_PART_ROWS // max(n_threads(), 2), least)
        if self.nobs <= size or len(self.data) > _MOST_THREADED_VARIABLES:
            return task(self)
        return functools.reduce(merge, in_threads(task, map(self.part, chunks(self.nobs, size))))

    def grouped(self, groups: IntArray, by_effects: bool) -> Variables:
        return replace(self, groups=groups)

    def collected(self, nobs: int) -> Columns:
        return self

    def pieces(self) -> Iterator[tuple[slice, FloatArray]]:
        """Yield a slice of the rows and its values (p + 1, rows): the variables and then a constant.

        The values are shifted, free of the effects, and weighted.
        """
        for rows in chunks(self.nobs, max(_PIECE_ROWS, 2 * len(self.data))):
            piece = np.empty((len(self.data) + 1, rows.stop - rows.start))
            np.subtract(self.data[:, rows], self.shift[:, None], out=piece[:-1])
            piece[-1] = 1
            if self.fitted:
                effects = (self._effect(at, rows) for at in range(len(self.fitted)))
                piece[:-1] -= functools.reduce(operator.iadd, effects).T
            if self.root_weights is not None:
                piece *= self.root_weights[rows]
            yield rows, piece

    def dummy_entries(self, at: int) -> FloatArray | None:
        """Return each row's entry in the weighted dummies of effect `at`, or None if all are one."""
        slope = self.slopes[at]
        if slope is None or self.root_weights is None:
            return self.root_weights if slope is None else slope
        return slope * self.root_weights

    def _effect(self, at: int, rows: slice) -> FloatArray:
        """Return the fitted values (rows, p) of effect `at`."""
        values = self.fitted[at].take(self.codes[at][rows], axis=0)
        slope = self.slopes[at]
        return values if slope is None else values * slope[rows, None]

    def combine(self, coefficients: FloatArray) -> FloatArray:
        """Return the combinations that the rows of `coefficients` make of what `pieces` yields."""
        result = np.empty((len(coefficients), self.nobs))
        for rows, piece in self.pieces():
            np.matmul(coefficients, piece, out=result[:, rows])
        return result


def preview_of(data: FloatArray) -> FloatArray:
    """Return some evenly spaced rows of `data` (p, n)."""
    return data[:, :: max(1, data.shape[1] // _PREVIEW_ROWS)]


def _cross_products(columns: Columns) -> tuple[FloatArray, int, IntArray, IntArray]:
    """Return the cross products and the number of rows, and two counts that detect float32 data.

    Those are, for each variable's preview, the values that float32 cannot hold, and the fractions that use
    its last bit.
    """
    products = functools.reduce(np.add, (gram(x) for _, x in columns.pieces()))
    values = preview_of(columns.data)
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    uses_last_bit = (single.view(np.uint32) & 1).astype(bool) & (values != np.rint(values))
    return products, columns.nobs, (single != values).sum(axis=1), uses_last_bit.sum(axis=1)


def _householder(used: IntArray, columns: Columns) -> FloatArray:
    """Return the R of a QR decomposition of the `used` variables, updated piece by piece."""
    pieces = (piece[used].T for _, piece in columns.pieces())
    return functools.reduce(_updated_factor, pieces, np.zeros((len(used), len(used))))


def _updated_factor(factor: FloatArray, rows: FloatArray) -> FloatArray:
    """Return the triangular factor of the rows behind `factor` together with further `rows`."""
    stacked = np.concatenate([factor.T, rows.T], axis=1).T
    size = len(factor)
    return np.triu(lapack.dgeqrt(min(size, 32), stacked, overwrite_a=True)[0][:size])


def _level_sums(counts: tuple[int, ...], columns: Columns) -> tuple[Any, ...]:
    """Return the sums of squares, and for each effect the weighted `GroupSums` (levels, p)."""
    by_row = np.empty(columns.data.shape[::-1])
    squares = np.zeros(len(columns.data) + 1)
    for rows, piece in columns.pieces():
        by_row[rows] = piece[:-1].T
        squares = squares + squared_norm(piece)
    effects = zip(columns.codes, counts, strict=True)
    sums = [
        GroupSums.of(by_row, codes, count, columns.dummy_entries(at))
        for at, (codes, count) in enumerate(effects)
    ]
    return squares, *sums


def independent_columns(factor: FloatArray, noise: FloatArray) -> BoolArray:
    """Mark each column that the marked columns before it do not explain.

    A column is explained when its residual is no longer than the rounding error that it and its
    predictors bring to the regression; `noise` is the length of that error for each column.
    """
    size = factor.shape[1]
    basis = np.zeros((size, len(factor)))
    inverse = np.zeros((size, size))
    marked = np.zeros(size, dtype=bool)
    for j, column in enumerate(factor.T):
        loadings = basis[:j] @ column
        residual = column - loadings @ basis[:j]
        residual -= (basis[:j] @ residual) @ basis[:j]  # a second pass restores orthogonality
        combination = -loadings @ inverse[:j]
        combination[j] = 1
        length = np.sqrt(residual @ residual)
        if length > np.abs(combination) @ noise:
            marked[j] = True
            basis[j] = residual / length
            inverse[j] = combination / length
    return marked
