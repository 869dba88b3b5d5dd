"""Labels of clusters, effects and categories, as files deliver them."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np
import pandas as pd

from weakid.core.types import IntArray
from weakid.errors import DataError, SpecificationWarning, warn
from weakid.inputs.columns import EXACT_INTEGERS, kind_of

# Stata's missing text is empty, and its missing numbers are exported as . and .a to .z.
_BLANK = re.compile(r"\s*(\.[a-z]?)?\s*")


def number_labels(column: pd.Series, name: str) -> tuple[IntArray, pd.Index]:
    """Number the labels by first appearance, refusing a column that has both 5 and "5"."""
    codes, distinct = pd.factorize(column)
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
