"""The rows of a model whose many categorical instruments are kept sparse."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from weakid import thresholds
from weakid.core.data.factored import PIECE, Matrix
from weakid.core.data.projection import Rows
from weakid.core.data.span import Span
from weakid.core.linalg import chunks
from weakid.core.types import FloatArray
from weakid.errors import NotComputableError
from weakid.storage.records import stored

# The largest dense design, in columns and in bytes.
MAX_COLUMNS = 5000
MAX_BYTES = 8 * 2**30


def are_many(n_instruments: int, nobs: int) -> bool:
    """Tell whether methods that form the instruments' variance are too slow to be a default."""
    return n_instruments > thresholds.MANY_INSTRUMENTS or (
        n_instruments >= thresholds.MANY_INSTRUMENTS_IF_LARGE
        and n_instruments * nobs > thresholds.LARGE_INSTRUMENT_ENTRIES
    )


def fits_densely(n_columns: int, nobs: int) -> bool:
    return n_columns <= MAX_COLUMNS and 8 * n_columns * nobs <= MAX_BYTES


def require_dense(n_instruments: int, nobs: int) -> None:
    if not fits_densely(n_instruments, nobs):
        raise NotComputableError(
            f"This needs the {n_instruments:,} instruments as dense columns of {nobs:,} rows, and the "
            f"limits are {MAX_COLUMNS:,} columns and {MAX_BYTES // 2**30} GB. JIVE, HFUL, the k-class and "
            "the jackknife tests, which are the default here, keep them sparse."
        )


@stored("WideRows", "dummy_controls sparse_instruments", without="instruments")
class WideRows(Rows):
    """`sparse_instruments` are weighted, and `dummy_controls` span the first of the `controls`.

    The orthonormal instruments are made only for a method that asks for them.
    """

    dummy_controls: Matrix
    sparse_instruments: Matrix

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    @cached_property
    def span(self) -> Span:
        others = np.ascontiguousarray(self.controls[self.dummy_controls.shape[1] :].T)
        return Span(self.effects, [self.dummy_controls, others], self.sparse_instruments)

    @cached_property
    def instruments(self) -> FloatArray:
        basis = self.span.instruments
        nobs, k = basis.shape
        require_dense(k, nobs)
        formed = np.empty((k, nobs))
        for part in chunks(nobs, PIECE // k):
            formed[:, part] = basis.rows(part).T
        return formed

    def fitted(self, sums: FloatArray) -> FloatArray:
        return self.span.combination(sums)
