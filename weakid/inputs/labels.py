"""Labels of clusters, effects and categories, as files deliver them."""

from __future__ import annotations

import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import IntArray
from weakid.errors import DataError, SpecificationWarning, warn
from weakid.inputs.columns import EXACT_INTEGERS, kind_of

_MANY_ROWS = 50_000
# Stata's missing text is empty, and its missing numbers are exported as . and .a to .z.

_BLANK = re.compile(r"\s*(\.[a-z]?)?\s*")


def factorized(column: pd.Series) -> tuple[IntArray, pd.Index]:
    """Do what `pandas.factorize` does, by a table for many integers in a short range."""
    is_integer = isinstance(column.dtype, np.dtype) and column.dtype.kind == "i"
    values: Any = column.to_numpy() if is_integer else np.empty(0)
    if len(values) < _MANY_ROWS or int(values.max()) - (low := int(values.min())) > len(values):
        # Without a hint, pandas sizes its table for as many labels as rows, which is beyond the cache.
        return pd.factorize(column, size_hint=1000)
    places = values.astype(np.intp, copy=False) - low if low else values
    table, seen = np.full(int(places.max()) + 1, -1), pd.unique(places[:_MANY_ROWS])
    table[seen] = np.arange(len(seen))
    codes = table[places]
    later = np.flatnonzero(codes < 0)
    more, others = pd.factorize(places[later])
    codes[later] = len(seen) + more
    return codes, pd.Index((np.append(seen, others) + low).astype(values.dtype))


def number_labels(column: pd.Series, name: str) -> tuple[IntArray, pd.Index]:
    """Number the labels by first appearance, refusing a column that has both 5 and "5"."""
    codes, distinct = factorized(column)
    if distinct.dtype == object and (spelt := distinct.map(str)).has_duplicates:
        raise DataError(
            f"{name} has the label {spelt[spelt.duplicated()][0]} both as a number and as text. "
            "Convert the column to one type."
        )
    if pd.api.types.is_float_dtype(distinct.dtype):
        values = np.sort(distinct.to_numpy(float))
        largest, step = np.abs(values).max(initial=0), np.diff(values).min(initial=np.inf)
        # A float32 that was widened still shows in its digits.
        is_single = (
            largest < 1e38
            and (values.astype(np.float32) == values).all()
            and step < largest / 2**20
        )
        if largest >= (2**24 if is_single or column.dtype.itemsize == 4 else EXACT_INTEGERS):
            warn(
                f"{name} holds identifiers too long for its floating-point type, so some may have "
                "merged. Read them from the source again, as integers or text.",
                SpecificationWarning,
            )
    return codes, distinct


def faults_of(labels: list[object]) -> tuple[list[str], list[str]]:
    """Return the labels that are blank, and those that differ from another only by padding."""
    texts = [label for label in labels if isinstance(label, str)]
    counts = Counter(text.strip() for text in texts)
    blank = [text for text in texts if _BLANK.fullmatch(text)]
    return blank, [
        x for x in texts if x != x.strip() and counts[x.strip()] > 1 and not _BLANK.fullmatch(x)
    ]


def cleaned(column: pd.Series) -> pd.Series:
    """Make blank labels of clusters or effects missing, and join padded twins, with a warning."""
    if kind_of(column) not in ("text", "category"):
        return column
    blank, padded = faults_of(column.dropna().unique().tolist())
    for found, fate in ((blank, "missing"), (padded, "the same label without its padding")):
        if found:
            count = column.isin(found).sum()
            message = f"{column.name!r} has labels such as {found[0]!r} in {count} row(s), read as {fate}."
            warn(message, SpecificationWarning)
    changes = {**dict.fromkeys(blank), **{text: text.strip() for text in padded}}
    if isinstance(column.dtype, pd.CategoricalDtype) and not padded:
        return column.cat.remove_categories(blank)
    return column.astype(object).map(lambda label: changes.get(label, label)) if changes else column
