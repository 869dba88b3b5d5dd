"""The projections on a model's controls and instruments, from cross products that stay sparse.

The widest absorbed effect, with orthonormal dummies D, is removed by subtracting means. What is left of
the other columns is made orthonormal by one Cholesky factor: V for the controls, then Q for the
instruments. No matrix has both the rows and all the columns.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from weakid.core.data.effects import Effects
from weakid.core.data.factored import Factored, Matrix, compact, dense
from weakid.core.linalg import chunks
from weakid.core.types import BoolArray, FloatArray
from weakid.errors import NotComputableError

# The most columns, beside the widest effect's. Their cross products take 0.8 GB.
MAX_WIDTH = 10_000
# A column is dependent if those before it leave less than this share of its sum of squares.
_DEPENDENT_SHARE = 1e-10
# The columns that `ordered_cholesky` factors at a time.
_PANEL = 256


def fits_width(levels: Sequence[int], n_columns: int) -> bool:
    """Tell whether so many columns can be factored beside effects with so many `levels` each."""
    return sum(levels) - max(levels, default=0) + n_columns <= MAX_WIDTH


def require_width(effects: Effects | None, n_columns: int) -> None:
    if not fits_width(effects.counts if effects else (), n_columns):
        raise NotComputableError(
            f"Exact leverages are limited to {MAX_WIDTH:,} instruments, controls and absorbed levels "
            "beside the widest effect's. Absorb the interaction of two effects as one."
        )


class Span:
    """The column space of absorbed `effects`, blocks (n, ·) of `controls`, and `instruments` (n, k).

    All are weighted. A dense block's columns have unit length, or had before some rows were dropped.

    Attributes
    ----------
    cells : Matrix, (n, levels)
        D, which has no columns without effects.
    columns : Factored
        The independent columns without D, the controls first.
    root : ndarray
        The upper triangular matrix that makes those orthonormal.
    n_controls, n_instruments : int
        The widths of V and Q.
    is_independent : ndarray
        Marks the instruments that are among `columns`.
    """

    def __init__(
        self, effects: Effects | None, controls: Sequence[Matrix], instruments: Matrix
    ) -> None:
        self.effects = effects
        self.nobs = instruments.shape[0]
        self._given = controls, instruments
        dummies = [sparse.csr_array(part.T) for part in effects.dummies] if effects else []
        self.cells: Matrix = dummies[0] if dummies else np.empty((self.nobs, 0))
        blocks = [block for block in (*dummies[1:], *controls, instruments) if block.shape[1]]
        sizes = np.concatenate(
            [b.power(2).sum(axis=0) if sparse.issparse(b) else np.ones(b.shape[1]) for b in blocks]
        )
        columns = self.demeaned(Factored.of(*map(compact, blocks)))
        kept, upper = ordered_cholesky(dense(columns.cross(columns)), _DEPENDENT_SHARE * sizes)
        self.is_independent = kept[len(kept) - instruments.shape[1] :]
        self.n_instruments = int(self.is_independent.sum())
        self.n_controls = len(upper) - self.n_instruments
        self.columns = Factored(columns.blocks, columns.weights[:, np.flatnonzero(kept)])
        self.root = lapack.dtrtri(upper, overwrite_c=True)[0] if upper.size else upper

    def demeaned(self, matrix: Factored) -> Factored:
        """Return (I - DD') @ matrix."""
        if not self.cells.shape[1]:
            return matrix
        cells = Factored.of(self.cells)
        return matrix + Factored(cells.blocks, -cells.cross(matrix))

    def on_rows(self, kept: BoolArray) -> Span:
        controls, instruments = self._given
        rows = np.flatnonzero(kept)
        effects = self.effects
        return Span(
            effects and effects.on_rows(kept), [b[rows] for b in controls], instruments[rows]
        )

    @property
    def control_root(self) -> FloatArray:
        return self.root[:, : self.n_controls]

    @property
    def instrument_root(self) -> FloatArray:
        return self.root[:, self.n_controls :]

    @cached_property
    def controls(self) -> Factored:
        """V, the orthonormal controls and other effects, with the widest effect partialled out."""
        return (self.columns @ self.control_root).formed()

    @property
    def instruments(self) -> Factored:
        """Q, the orthonormal instruments. It is not cached, because its weights are as large as `root`."""
        return self.columns @ self.instrument_root

    def coordinates(self, series: FloatArray) -> FloatArray:
        """Return series @ Q."""
        return self.columns.sums(series) @ self.instrument_root

    def combination(self, coordinates: FloatArray) -> FloatArray:
        """Return coordinates @ Q'."""
        return self.columns.combination(coordinates @ self.instrument_root.T)

    def fitted(self, series: FloatArray) -> FloatArray:
        """Return the part of each series (s, n) that the instruments add to the controls' fit."""
        return self.combination(self.coordinates(series))

    def partialled(self, series: FloatArray) -> FloatArray:
        """Return the residuals on the effects and the controls."""
        left = series - (self.cells @ (series @ self.cells).T).T
        if not self.n_controls:
            return left
        return left - self.controls.combination(self.controls.sums(left))

    def residuals(self, series: FloatArray) -> FloatArray:
        """Return the residuals on everything."""
        return self.partialled(series) - self.fitted(series)

    @cached_property
    def control_leverage(self) -> FloatArray:
        """Each row's leverage in the effects and the controls: the diagonal of DD' + VV'."""
        return (self.cells**2).sum(axis=1) + (self.controls.row_squares() if self.n_controls else 0)

    @cached_property
    def instrument_leverage(self) -> FloatArray:
        """Each row's leverage in the partialled instruments: the diagonal of QQ'."""
        return self.instruments.row_squares()

    @property
    def leverage(self) -> FloatArray:
        return self.control_leverage + self.instrument_leverage


def ordered_cholesky(products: FloatArray, floor: FloatArray) -> tuple[BoolArray, FloatArray]:
    """Factor cross products by blocked Cholesky, skipping each column that earlier ones explain.

    Columns are never reordered, so of a dependent set the last is dropped.

    Parameters
    ----------
    products : ndarray, (p, p)
        It is overwritten.
    floor : ndarray, (p,)
        A column is skipped unless its residual sum of squares, the pivot, is above this.

    Returns
    -------
    kept : ndarray of bool, (p,)
    factor : ndarray
        The upper triangular factor of the kept columns.
    """
    kept = np.ones(len(products), dtype=bool)
    for part in chunks(len(products), _PANEL):
        done = products[: part.start]
        width = part.stop - part.start
        panel = products[part, part.start :] - done[:, part].T @ done[:, part.start :]
        factor, failed = lapack.dpotrf(panel[:, :width])
        if failed or (np.diag(factor) ** 2 <= floor[part]).any():
            kept[part], factor = _skipping_cholesky(panel[:, :width].copy(), floor[part])
        products[part] = 0
        at = np.flatnonzero(kept[part])
        if len(at):
            solved = linalg.solve_triangular(
                factor[np.ix_(at, at)], panel[at], trans="T", check_finite=False
            )
            products[part.start + at, part.start :] = solved
    return kept, np.triu(products[np.ix_(kept, kept)])


def _skipping_cholesky(block: FloatArray, floor: FloatArray) -> tuple[BoolArray, FloatArray]:
    """Do the same for one block, column by column. A skipped column leaves a row of zeros."""
    factor = np.zeros(block.shape)
    for j, row in enumerate(block):
        left = row[j:] - factor[:j, j] @ factor[:j, j:]
        if left[0] > floor[j]:
            factor[j, j:] = left / np.sqrt(left[0])
    return np.diag(factor) > 0, factor
