"""Labels of clusters, effects and categories: numbering them, and finding blanks and near duplicates."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import IntArray
from weakid.errors import DataError, SpecificationWarning, warn
from weakid.inputs.columns import EXACT_INTEGERS, distinct_values, kind_of

_MANY_ROWS = 50_000
# Stata's missing text is empty, and its missing numbers are exported as . and .a to .z.
_BLANK = re.compile(r"\s*(\.[a-z]?)?\s*")
_NO_WIDTH = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")


def factorized(column: pd.Series) -> tuple[IntArray, pd.Index]:
    """Do what `pandas.factorize` does. Many integers in a short range use a faster look-up table."""
    is_integer = isinstance(column.dtype, np.dtype) and column.dtype.kind == "i"
    values: Any = column.to_numpy() if is_integer else np.empty(0)
    if len(values) < _MANY_ROWS or int(values.max()) - (low := int(values.min())) > len(values):
        # Without a hint, pandas sizes its table for as many labels as rows, too large for the CPU's cache.
        return pd.factorize(column, size_hint=1000)
    places = values.astype(np.intp, copy=False) - low if low else values
    first_rows = np.full(int(places.max()) + 1, len(places))
    for stop in (_MANY_ROWS, len(places)):  # few labels have all appeared in the first rows
        if first_rows.max() == len(places):
            np.minimum.at(first_rows, places[:stop], np.arange(stop))
    seen = places[np.sort(first_rows[first_rows < len(places)])]
    table = np.empty_like(first_rows)
    table[seen] = np.arange(len(seen))
    return table[places], pd.Index((seen + low).astype(values.dtype))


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
        largest = np.abs(values).max(initial=0)
        step = np.diff(values).min(initial=np.inf)
        # Labels once stored as float32 are still exact in it, and are as close as its rounding.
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


def plain_label(text: str) -> str:
    """Remove invisible differences: padding, zero-width characters, and the encoding of accents."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", _NO_WIDTH.sub("", text))
    return text.strip()


def _folded(text: str) -> str:
    """Remove differences of case, of inner spaces and of Unicode's compatible forms."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _groups_by(texts: list[str], form: Callable[[str], str]) -> list[list[str]]:
    """Group the `texts` by `form(text)`, and return the groups with several members."""
    forms = list(map(form, texts))
    if len(set(forms)) == len(forms):
        return []
    groups = defaultdict(list)
    for text, shared in zip(texts, forms, strict=True):
        groups[shared].append(text)
    return [group for group in groups.values() if len(group) > 1]


def suspect_labels(labels: list[object]) -> tuple[list[str], list[str], list[list[str]]]:
    """Find the labels that suggest a misread file.

    Returns
    -------
    blank : list of str
        Empty labels, and Stata's spellings of a missing value.
    padded : list of str
        Labels that differ from another only by padding or encoding.
    alike : list of list of str
        Groups of labels that differ only by case or inner spaces.
    """
    texts = [label for label in labels if isinstance(label, str)]
    blank = list(filter(_BLANK.fullmatch, texts))
    texts = [text for text in texts if not _BLANK.fullmatch(text)] if blank else texts
    alike = _groups_by(texts, lambda text: _folded(plain_label(text)))
    same = _groups_by([text for group in alike for text in group], plain_label)
    alike = [list(dict.fromkeys(map(plain_label, group))) for group in alike]
    padded = [text for group in same for text in group if text != plain_label(text)]
    return blank, padded, [group for group in alike if len(group) > 1]


def cleaned(column: pd.Series) -> pd.Series:
    """Make blank labels of clusters or effects missing, and join those that look the same. Both warn."""
    if kind_of(column) not in ("text", "category"):
        return column
    blank, padded, alike = suspect_labels(distinct_values(column).tolist())
    unpadded = "the label that differs only by padding or encoding"
    for found, reading in ((blank, "missing"), (padded, unpadded)):
        if found:
            count = column.isin(found).sum()
            start = f"{column.name!r} has labels such as {found[0]!a}"
            message = f"{start} in {count} row(s), read as {reading}."
            warn(message, SpecificationWarning, without_counts=f"{start}, read as {reading}.")
    if alike:
        warn(
            f"{column.name!r} has labels that differ only by case or spaces, such as {alike[0][0]!r} and "
            f"{alike[0][1]!r}. They are kept apart. If they are one, use .str.casefold().",
            SpecificationWarning,
        )
    changes = {**dict.fromkeys(blank), **{text: plain_label(text) for text in padded}}
    if isinstance(column.dtype, pd.CategoricalDtype) and not padded:
        return column.cat.remove_categories(blank)
    return column.astype(object).map(lambda label: changes.get(label, label)) if changes else column
