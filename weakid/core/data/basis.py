"""Tall data that are read in cache-sized pieces, and their triangular factor."""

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
from weakid.core.data.scores import memberships
from weakid.core.linalg import chunks, squared_norm
from weakid.core.threads import in_threads, n_threads
from weakid.core.types import BoolArray, FloatArray, IntArray

_T = TypeVar("_T")

# A piece fits the cache, and the threads share so many rows at a time.
_PIECE_ROWS = 6000
_PART_ROWS = 216_000
# Above this many variables BLAS uses the cores well by itself.
_NARROW = 64
_PREVIEW_ROWS = 512
# Cross products lose twice the digits of the condition number, Householder steps lose them once.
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
        The variables in use. Small matrices have them in this order.
    fitted : tuple of ndarray
        Each absorbed effect's values, (levels, p).
    """

    order: IntArray
    shift: FloatArray
    fitted: tuple[FloatArray, ...] = ()

    is_in_memory: ClassVar[bool] = True

    @abstractmethod
    def total(
        self, task: Callable[[Columns], _T], merge: Callable[[_T, _T], _T] = added, least: int = 0
    ) -> _T:
        """Read the rows once: run `task` on parts, of `least` rows if they can be chosen, and merge."""

    @abstractmethod
    def grouped(self, groups: IntArray, by_effects: bool) -> Variables:
        """Give the rows `groups`, which depend on the clusters and perhaps on the effects' levels."""

    @abstractmethod
    def collected(self, nobs: int) -> Columns:
        """Return all the rows in memory."""

    def without_effects(self, effects: Effects) -> tuple[Variables, FloatArray, float]:
        """Absorb `effects`. Also returns the lengths that the variables had, and the total weight."""
        task = functools.partial(_level_sums, effects.counts)
        squares, *sums = self.total(task, least=max(effects.counts))
        lengths = np.sqrt(squares[:-1])
        fitted = effects.values_from([part[:, :-1] for part in sums], lengths)
        return replace(self, fitted=fitted), lengths[self.order], float(squares[-1])

    def triangular_factor(self) -> tuple[FloatArray, int, BoolArray]:
        """Return an upper-triangular R with the variables' cross products, and the number of rows.

        R has one more column than there are variables, for a constant. Also marks the variables that were
        rounded to float32, as Stata stores them: fractions that use all 24 bits and no more.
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
                factor[:size, size] = ones = products[size, :size] / lengths @ inverse
                factor[size, size] = np.sqrt(max(products[size, size] - ones @ ones, 0))
                return factor, nobs, was_single
        return self.total(functools.partial(_householder, used), _stacked), nobs, was_single


@dataclass(frozen=True, eq=False, kw_only=True)
class Columns(Variables):
    """Variables in memory, as `data` (p, n).

    `codes` has the rows' levels of each absorbed effect, and `slopes` their entries in an effect that is
    no intercept.
    """

    data: FloatArray
    root_weights: FloatArray | None = None
    codes: tuple[IntArray, ...] = ()
    slopes: tuple[FloatArray | None, ...] = ()
    groups: IntArray | None = None

    @property
    def nobs(self) -> int:
        return self.data.shape[1]

    def part(self, rows: slice) -> Columns:
        def cut(values: Any) -> Any:
            return None if values is None else values[..., rows]

        single = {name: cut(getattr(self, name)) for name in ("data", "root_weights", "groups")}
        codes = tuple(map(cut, self.codes))
        slopes = tuple(map(cut, self.slopes))
        return replace(self, **single, codes=codes, slopes=slopes)

    def total(
        self, task: Callable[[Columns], _T], merge: Callable[[_T, _T], _T] = added, least: int = 0
    ) -> _T:
        size = max(_PART_ROWS // max(n_threads(), 2), least)
        if self.nobs <= size or len(self.data) > _NARROW:
            return task(self)
        return functools.reduce(merge, in_threads(task, map(self.part, chunks(self.nobs, size))))

    def grouped(self, groups: IntArray, by_effects: bool) -> Variables:
        return replace(self, groups=groups)

    def collected(self, nobs: int) -> Columns:
        return self

    def pieces(self) -> Iterator[tuple[slice, FloatArray]]:
        """Yield all p variables and then a constant, a few rows at a time."""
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

    def _effect(self, at: int, rows: slice) -> FloatArray:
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
    return data[:, :: max(1, data.shape[1] // _PREVIEW_ROWS)]


def _cross_products(columns: Columns) -> tuple[FloatArray, int, IntArray, IntArray]:
    """Also counts, in some rows, the values that need more bits than float32 has, and just as many."""
    # Unlike @, dot lets other threads run although its result is small.
    products = functools.reduce(np.add, (np.dot(x, x.T) for _, x in columns.pieces()))
    with np.errstate(over="ignore"):
        single = (values := preview_of(columns.data)).astype(np.float32)
    uses_last_bit = (single.view(np.uint32) & 1).astype(bool) & (values != np.rint(values))
    return products, columns.nobs, (single != values).sum(axis=1), uses_last_bit.sum(axis=1)


def _householder(used: IntArray, columns: Columns) -> FloatArray:
    pieces = (piece[used].T for _, piece in columns.pieces())
    return functools.reduce(_stacked, pieces, np.zeros((len(used), len(used))))


def _stacked(factor: FloatArray, rows: FloatArray) -> FloatArray:
    """Return the triangular factor with more rows."""
    stacked = np.concatenate([factor.T, rows.T], axis=1).T
    size = len(factor)
    return np.triu(lapack.dgeqrt(min(size, 32), stacked, overwrite_a=True)[0][:size])


def _level_sums(counts: tuple[int, ...], columns: Columns) -> tuple[FloatArray, ...]:
    """Return the sums of squares, and the weighted sums (levels, p + 1) of each effect."""
    width = len(columns.data) + 1
    by_row = np.empty((columns.nobs, width))
    squares = np.zeros(width)
    for rows, piece in columns.pieces():
        by_row[rows] = piece.T
        squares = squares + squared_norm(piece)
    root = by_row[:, -1].copy()
    effects = zip(columns.codes, columns.slopes, counts, strict=True)
    sums = [
        memberships(codes, root if x is None else root * x, n) @ by_row for codes, x, n in effects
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
