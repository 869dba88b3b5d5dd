"""The rows of a model whose many categorical instruments are kept sparse."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from weakid import thresholds
from weakid.core.data.effects import Effects
from weakid.core.data.factored import PIECE, Matrix
from weakid.core.data.rows import LoadedRows, Rows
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


def sparse_span(
    effects: Effects | None, controls: FloatArray, dummy_controls: Matrix, instruments: Matrix
) -> Span:
    """Return the span of `WideRows` with these fields."""
    others = np.ascontiguousarray(controls[dummy_controls.shape[1] :].T)
    return Span(effects, [dummy_controls, others], instruments)


@stored("WideRows", "controls outcomes sums effects root_weights dummy_controls sparse_instruments")
@dataclass(frozen=True, eq=False, kw_only=True)
class WideRows(LoadedRows):
    """Rows whose orthonormal instruments are formed only by `materialize`.

    Attributes
    ----------
    dummy_controls : Matrix, (n, d)
        Weighted dummies that span the first d of the `controls`.
    sparse_instruments : Matrix, (n, ·)
        The instruments as given, weighted.
    known_span : Span, optional
        The `span`, if it is at hand. A saved file lacks it.
    """

    dummy_controls: Matrix
    sparse_instruments: Matrix
    known_span: Span | None = None

    @cached_property
    def span(self) -> Span:
        return self.known_span or sparse_span(
            self.effects, self.controls, self.dummy_controls, self.sparse_instruments
        )

    def fitted(self, sums: FloatArray) -> FloatArray:
        return self.span.combination(sums)

    def materialize(self) -> Rows:
        if self.cache.materialized is None:
            basis = self.span.instruments
            nobs, k = basis.shape
            require_dense(k, nobs)
            instruments = np.empty((k, nobs))
            for part in chunks(nobs, PIECE // k):
                instruments[:, part] = basis.rows(part).T
            shared = {x.name: getattr(self, x.name) for x in fields(LoadedRows) if x.init}
            self.cache.materialized = Rows(instruments=instruments, **shared)
        return self.cache.materialized
