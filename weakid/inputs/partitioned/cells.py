"""Cells: the distinct combinations of some labels, which summarize a frame too large for memory."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakid.core.types import FloatArray, IntArray
from weakid.inputs.labels import factorized


def distinct_rows(labels: pd.DataFrame) -> tuple[IntArray, IntArray]:
    """Number the distinct rows by first appearance. A missing label counts as one more value.

    Returns each row's number, and the first row that has each number.
    """
    codes = np.zeros(len(labels), dtype=np.intp)
    for at in range(labels.shape[1]):
        own, distinct = factorized(labels.iloc[:, at])
        if at == 0 and own.min(initial=0) == 0:
            codes = own
        else:
            codes = pd.factorize(codes * (len(distinct) + 1) + own)[0]
    # A number first appears where the running maximum rises to it.
    numbers = np.arange(codes.max(initial=-1) + 1)
    return codes, np.searchsorted(np.maximum.accumulate(codes), numbers)


def _without_categories(labels: pd.DataFrame) -> pd.DataFrame:
    """Turn categorical columns into objects, since partitions need not agree on their categories."""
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
        totals = 1.0 * sizes if weights is None else np.bincount(codes, weights)
        return cls(_without_categories(labels.iloc[firsts]), sizes, totals)

    def __add__(self, other: Cells) -> Cells:
        labels = pd.concat([self.labels, other.labels], ignore_index=True)
        weights = np.append(self.weights, other.weights)
        return self.of(labels, weights, np.append(self.counts, other.counts))


@dataclass(frozen=True, eq=False)
class Lookup:
    """A map from combinations of labels, `keys`, to `numbers`. The keys' levels are named after columns."""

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
        wanted = pd.MultiIndex.from_frame(_without_categories(labels.iloc[firsts]))
        # An index builds its hash table on first use, which is not safe in threads. So use a copy.
        found = self.keys.copy(deep=True).get_indexer(wanted)
        return np.append(self.numbers, -1)[found][codes]
