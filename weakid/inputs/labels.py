"""Labels of clusters, effects and categories, as files deliver them."""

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
    """Do what `pandas.factorize` does, by a table for many integers in a short range."""
    is_integer = isinstance(column.dtype, np.dtype) and column.dtype.kind == "i"
    values: Any = column.to_numpy() if is_integer else np.empty(0)
    if len(values) < _MANY_ROWS or int(values.max()) - (low := int(values.min())) > len(values):
        # Without a hint, pandas sizes its table for as many labels as rows, which is beyond the cache.
        return pd.factorize(column, size_hint=1000)
    places = values.astype(np.intp, copy=False) - low if low else values
    table = np.full(int(places.max()) + 1, -1)
    seen = pd.unique(places[:_MANY_ROWS])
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
        largest = np.abs(values).max(initial=0)
        step = np.diff(values).min(initial=np.inf)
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


def plain_label(text: str) -> str:
    """Remove what cannot be seen: padding, marks of no width, and how an accent is encoded."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", _NO_WIDTH.sub("", text))
    return text.strip()


def _loose(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _twins(texts: list[str], form: Callable[[str], str]) -> list[list[str]]:
    """Return the groups of several `texts` that have one `form`."""
    forms = list(map(form, texts))
    if len(set(forms)) == len(forms):
        return []
    groups = defaultdict(list)
    for text, shared in zip(texts, forms, strict=True):
        groups[shared].append(text)
    return [group for group in groups.values() if len(group) > 1]


def faults_of(labels: list[object]) -> tuple[list[str], list[str], list[list[str]]]:
    """Return the labels that are blank, those that only look like another, and groups that are alike.

    The second differ from their twin by padding or encoding. The third differ by case or inner spaces.
    """
    texts = [label for label in labels if isinstance(label, str)]
    blank = list(filter(_BLANK.fullmatch, texts))
    texts = [text for text in texts if not _BLANK.fullmatch(text)] if blank else texts
    alike = _twins(texts, lambda text: _loose(plain_label(text)))
    same = _twins([text for group in alike for text in group], plain_label)
    alike = [list(dict.fromkeys(map(plain_label, group))) for group in alike]
    disguised = [text for group in same for text in group if text != plain_label(text)]
    return blank, disguised, [group for group in alike if len(group) > 1]


def cleaned(column: pd.Series) -> pd.Series:
    """Make blank labels of clusters or effects missing, and join those that look the same. Both warn."""
    if kind_of(column) not in ("text", "category"):
        return column
    blank, disguised, alike = faults_of(distinct_values(column).tolist())
    twin = "the label that differs only by padding or encoding"
    for found, fate in ((blank, "missing"), (disguised, twin)):
        if found:
            count = column.isin(found).sum()
            message = f"{column.name!r} has labels such as {found[0]!a} in {count} row(s), read as {fate}."
            warn(message, SpecificationWarning)
    if alike:
        warn(
            f"{column.name!r} has labels that differ only by case or spaces, such as {alike[0][0]!r} and "
            f"{alike[0][1]!r}. They are kept apart. If they are one, use .str.casefold().",
            SpecificationWarning,
        )
    changes = {**dict.fromkeys(blank), **{text: plain_label(text) for text in disguised}}
    if isinstance(column.dtype, pd.CategoricalDtype) and not disguised:
        return column.cat.remove_categories(blank)
    return column.astype(object).map(lambda label: changes.get(label, label)) if changes else column
