"""Cells: the distinct combinations of some labels, which summarize a frame too large for memory.

A panel has about as many cells as rows. So a cell is a few short integers, and each label is held once.
"""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.data.effects import Effects
from weakid.core.types import BoolArray, FloatArray, IntArray
from weakid.inputs.labels import factorized

# Keys are numbered by a table of all their possible values if that has at most so many entries for each.
_TABLE_ENTRIES = 8
# An index builds its hash table on first use, which is not safe in threads.
_INDEX_LOCK = threading.Lock()


def _distinct_labels(column: pd.Series) -> tuple[IntArray, pd.Series]:
    """Number the labels by first appearance, and return each once. A missing one counts as a label."""
    codes, distinct = factorized(column)
    codes, is_first = _numbered(codes + 1, len(distinct) + 1)
    labels = column[is_first].reset_index(drop=True)
    # Partitions need not agree on their categories.
    return codes, labels.astype(object) if labels.dtype == "category" else labels


def _shortest(largest: int) -> Any:
    """Return the shortest type of signed integers that holds `largest`."""
    return np.min_scalar_type(-1 - largest)


def _numbered(keys: IntArray, size: int) -> tuple[IntArray, BoolArray]:
    """Number `keys` in range(size) by first appearance, and mark the first with each number."""
    if size > _TABLE_ENTRIES * len(keys):
        keys, distinct = pd.factorize(keys)
        size = len(distinct)
    rows = np.arange(len(keys), dtype=_shortest(len(keys)))
    table = np.full(size, len(keys), rows.dtype)
    np.minimum.at(table, keys, rows)
    is_first = np.zeros(len(keys) + 1, dtype=bool)
    is_first[table] = True
    is_first = is_first[:-1]
    count = int(np.count_nonzero(is_first))
    table[keys[is_first]] = rows[:count]
    return table.astype(_shortest(count), copy=False)[keys], is_first


def recoded(numbers: IntArray, codes: IntArray, least: Any = np.int8) -> IntArray:
    """Return `numbers[codes]` in the shortest type from `least` up. It may share the memory of `codes`."""
    kind = np.promote_types(_shortest(len(numbers)), least)
    if np.array_equal(numbers, np.arange(len(numbers))):
        return codes.astype(kind, copy=False)
    return numbers.astype(kind)[codes]


@dataclass(frozen=True, eq=False)
class Labels:
    """Columns of labels. Each has its distinct `levels` by first appearance, and the rows' `codes`."""

    levels: dict[str, pd.Series]
    codes: dict[str, IntArray]

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Labels:
        found = cls({}, {})
        for name in frame:
            found.codes[name], found.levels[name] = _distinct_labels(frame[name])
        return found

    def __add__(self, other: Labels) -> Labels:
        """Append the rows of `other`."""
        both = Labels({}, {})
        for name, own in self.levels.items():
            numbers, both.levels[name] = _distinct_labels(pd.concat([own, other.levels[name]]))
            parts = zip(np.split(numbers, [len(own)]), (self, other), strict=True)
            both.codes[name] = np.concatenate([new[x.codes[name]] for new, x in parts])
        return both

    def take(self, kept: BoolArray) -> Labels:
        """Return the rows that are `kept`, without the levels that they lack."""
        found = Labels({}, {})
        for name, levels in self.levels.items():
            codes = self.codes[name][kept]
            found.codes[name], is_first = _numbered(codes, len(levels))
            found.levels[name] = levels.iloc[codes[is_first]].reset_index(drop=True)
        return found

    def numbered(self, names: Sequence[str]) -> tuple[IntArray, BoolArray]:
        """Number the combinations of some columns by first appearance, and mark each one's first row."""
        keys = self.codes[names[0]]
        size = len(self.levels[names[0]])
        for name in names[1:]:
            if size > len(keys):  # so that the product cannot overflow
                keys = _numbered(keys, size)[0]
                size = len(keys)
            size *= len(self.levels[name])
            keys = keys.astype(_shortest(size))
            keys *= len(self.levels[name])
            keys += self.codes[name]
        return _numbered(keys, size)

    def distinct(self, names: Sequence[str]) -> tuple[IntArray, pd.DataFrame]:
        """Return the numbers that `numbered` gives, and the labels that each number stands for."""
        if len(names) == 1:
            return self.codes[names[0]], self.levels[names[0]].to_frame(names[0])
        numbers, is_first = self.numbered(names)
        labels = {x: self.levels[x].iloc[self.codes[x][is_first]] for x in names}
        return numbers, pd.DataFrame({x: labels[x].reset_index(drop=True) for x in names})


@dataclass(frozen=True, eq=False)
class Cells:
    """Distinct `labels` in order of first appearance, with their rows' `counts` and any `weights`."""

    labels: Labels
    counts: IntArray
    weights: FloatArray | None

    @classmethod
    def of(cls, labels: pd.DataFrame, weights: FloatArray | None) -> Cells:
        return cls._merging(Labels.of(labels), [np.ones(len(labels), np.int8)], [weights])

    def __add__(self, other: Cells) -> Cells:
        labels = self.labels + other.labels
        return self._merging(labels, [self.counts, other.counts], [self.weights, other.weights])

    @classmethod
    def _merging(cls, labels: Labels, counts: list[IntArray], weights: list[Any]) -> Cells:
        """Merge equal rows of `labels`, in place. `counts` and `weights` come in one or two parts."""
        cells, is_first = labels.numbered(list(labels.codes))
        for name in labels.codes:
            labels.codes[name] = labels.codes[name][is_first]

        def totals(parts: list[Any], kind: Any) -> Any:
            found = np.zeros(np.count_nonzero(is_first), kind)
            for at, part in zip(np.split(cells, [len(parts[0])]), parts, strict=False):
                np.add.at(found, at, part.astype(kind, copy=False))
            return found

        sizes = totals(counts, _shortest(sum(int(x.sum()) for x in counts)))
        sizes = sizes.astype(_shortest(int(sizes.max())))
        return cls(labels, sizes, None if weights[0] is None else totals(weights, float))

    def take(self, kept: BoolArray) -> Cells:
        if kept.all():
            return self
        weights = None if self.weights is None else self.weights[kept]
        return Cells(self.labels.take(kept), self.counts[kept], weights)

    def effects(self, lookups: Sequence[Lookup]) -> Effects | None:
        """Return the absorbed effects whose levels the `lookups` give, with one row for each cell."""
        if not lookups:
            return None
        codes = tuple(lookup.among_coded(self.labels) for lookup in lookups)
        weights = self.counts if self.weights is None else self.weights
        is_plain = self.weights is None and self.counts.max() == 1
        root_weights = None if is_plain else np.sqrt(weights, dtype=float)
        return Effects(codes, root_weights, multiplicity=self.counts)


@dataclass(frozen=True, eq=False)
class Lookup:
    """A map from combinations of labels, `keys`, to `numbers`. The keys' levels are named after columns."""

    keys: pd.Index
    numbers: IntArray

    @classmethod
    def of(cls, labels: pd.DataFrame, numbers: IntArray) -> Lookup:
        """The rows of `labels` must be distinct."""
        return cls(_as_index(labels), np.append(numbers, -1))

    def among(self, labels: pd.DataFrame) -> IntArray:
        """Return each row's number, or -1 if its labels are no key."""
        labels = labels[list(self.keys.names)]
        rows: Any = slice(None)
        if labels.shape[1] > 1 or labels.dtypes.iloc[0].kind not in "if":
            # Such labels are slow to look up, so each is looked up once.
            rows, labels = Labels.of(labels).distinct(list(labels))
        wanted = _as_index(labels)
        with _INDEX_LOCK:
            places = self.keys.get_indexer(wanted)
        return self.numbers[places][rows]

    def among_coded(self, labels: Labels) -> IntArray:
        codes, distinct = labels.distinct(self.keys.names)
        return recoded(self.among(distinct), codes)


def _as_index(labels: pd.DataFrame) -> pd.Index:
    if labels.shape[1] > 1:
        return pd.MultiIndex.from_frame(labels)
    return pd.Index(labels.iloc[:, 0], dtype=labels.dtypes.iloc[0])
