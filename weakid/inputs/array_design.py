"""From separate arrays to a design."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import FloatArray
from weakid.errors import DataError
from weakid.inputs.absorb import RowExtras
from weakid.inputs.columns import numbers_of, require_finite, split
from weakid.inputs.design import Design, require_instruments
from weakid.inputs.formulas.coding import require_size
from weakid.inputs.sample import Sample
from weakid.inputs.table import Table, align, is_indexed, leading_index

_Named = dict[str, FloatArray]


def design_from_arrays(
    dependent: Any,
    controls: Any,
    endogenous: Any,
    instruments: Any,
    *,
    weights: Any,
    missing: str,
    absorb: Any = None,
    freq_weights: Any = None,
) -> Design:
    """Align the arrays, by index where they have one, and drop incomplete rows jointly."""
    given = {
        "dependent": dependent,
        "controls": controls,
        "endogenous": endogenous,
        "instruments": instruments,
    }
    parts = {role: [] if value is None else split(value, role) for role, value in given.items()}
    if len(parts["dependent"]) != 1:
        raise DataError(f"dependent must be one variable, not {len(parts['dependent'])}.")
    index = leading_index(list(given.values()), list(parts.values()))
    require_size(sum(map(len, parts.values())), len(index))
    y, w, x, z = (
        _named(parts[role], index, is_indexed(given[role]), role, letter)
        for role, letter in zip(given, "ywxz", strict=True)
    )
    # As in a formula, a control that is listed among the instruments too is just a control.
    z = {n: v for n, v in z.items() if not (n in w and np.array_equal(v, w[n], equal_nan=True))}
    if endogenous is not None or instruments is not None:
        require_instruments(z, x)
    _require_distinct([*z, *w, *x])
    columns = [*z.items(), *w.items(), *x.items(), *y.items()]

    table = Table(pd.DataFrame(index=index))
    sample = Sample.of(table, any(map(is_indexed, given.values())), missing)
    extras = RowExtras.read(sample.counted(freq_weights), weights, absorb)
    sample = extras.sample.without_missing({name: np.isnan(values) for name, values in columns})
    extras, absorbed = extras.on(sample).without_singletons()
    sample = extras.sample
    matrix = np.empty((len(columns), len(sample.index)))
    for row, (name, values) in zip(matrix, columns, strict=True):
        row[:] = sample.take(values)
        require_finite(row, repr(name))
    names = tuple(z), tuple(w), tuple(x)
    return Design(matrix.T, *names, next(iter(y)), (*w, *x), extras.weights, sample, absorbed)


def _named(
    parts: list[pd.Series], index: pd.Index, by_label: bool, role: str, letter: str
) -> _Named:
    """Return one role's columns by name. Unnamed ones are y, const, w1, w2, ..., x1, ... and z1, ..."""
    named: _Named = {}
    for part in parts:
        name = part.name if isinstance(part.name, str) and part.name else None
        needs_aligning = by_label or len(part) != len(index)
        column = align(part, index, by_label, role) if needs_aligning else part
        values = numbers_of(column, repr(name) if name else role)
        if name is None and letter == "w" and "const" not in named and (values == 1).all():
            name = "const"
        name = name or ("y" if letter == "y" else f"{letter}{len(named.keys() - {'const'}) + 1}")
        _require_distinct([*named, name])
        named[name] = values
    return named


def _require_distinct(names: list[str]) -> None:
    if len(set(names)) < len(names):
        name = next(name for name in names if names.count(name) > 1)
        raise DataError(
            f"Two columns are named {name!r}. A variable is either endogenous, a control or an "
            "instrument: pass it once, or rename the other."
        )
