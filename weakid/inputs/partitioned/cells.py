"""The distinct combinations of some labels, which stand for the rows of a frame too large to hold."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakid.core.types import FloatArray, IntArray
from weakid.inputs.labels import factorized


def distinct_rows(labels: pd.DataFrame) -> tuple[IntArray, IntArray]:
    """Number the distinct rows by first appearance, gaps included, and find each one's first."""
    codes = np.zeros(len(labels), dtype=np.intp)
    for at in range(labels.shape[1]):
        own, distinct = factorized(labels.iloc[:, at])
        codes = (
            own
            if not at and own.min(initial=0) == 0
            else pd.factorize(codes * (len(distinct) + 1) + own)[0]
        )
    # A new number first appears where the largest so far rises to it.
    return codes, np.searchsorted(
        np.maximum.accumulate(codes), np.arange(codes.max(initial=-1) + 1)
    )


def _plain(labels: pd.DataFrame) -> pd.DataFrame:
    """Partitions need not agree on their categories."""
    kinds = {
        name: object
        for name, kind in labels.dtypes.items()
        if isinstance(kind, pd.CategoricalDtype)
    }
    return labels.astype(kinds).reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class Cells:
    """Distinct `labels` in order of first appearance, with their rows' `counts` and `weights`."""

    labels: pd.DataFrame
    counts: IntArray
    weights: FloatArray

    @classmethod
    def of(
        cls, labels: pd.DataFrame, weights: FloatArray | None, counts: IntArray | None = None
    ) -> Cells:
        codes, firsts = distinct_rows(labels)
        sizes = np.bincount(codes, counts).astype(np.int64)
        return cls(
            _plain(labels.iloc[firsts]),
            sizes,
            1.0 * sizes if weights is None else np.bincount(codes, weights),
        )

    def __add__(self, other: Cells) -> Cells:
        labels = pd.concat([self.labels, other.labels], ignore_index=True)
        return self.of(
            labels, np.append(self.weights, other.weights), np.append(self.counts, other.counts)
        )


@dataclass(frozen=True, eq=False)
class Lookup:
    """The number that belongs to each of some `keys`, whose levels are named after columns."""

    keys: pd.MultiIndex
    numbers: IntArray

    @classmethod
    def of(cls, labels: pd.DataFrame, numbers: IntArray) -> Lookup:
        firsts = distinct_rows(labels)[1]
        return cls(pd.MultiIndex.from_frame(labels.iloc[firsts]), numbers[firsts])

    def among(self, labels: pd.DataFrame) -> IntArray:
        """Return each row's number, or -1 if its labels are no key."""
        labels = labels[list(self.keys.names)]
        codes, firsts = distinct_rows(labels)
        # pandas' own search builds its table on first use, which threads must not share.
        found = self.keys.copy(deep=True).get_indexer(
            pd.MultiIndex.from_frame(_plain(labels.iloc[firsts]))
        )
        return np.append(self.numbers, -1)[found][codes]
