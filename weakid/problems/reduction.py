"""Drop the controls and instruments that add nothing, and reduce what is left."""

from __future__ import annotations

import itertools
import re
from dataclasses import replace

import numpy as np
from scipy import sparse

from weakid.core.basis import Columns, independent_columns
from weakid.core.effects import Effects
from weakid.core.linalg import gram, squared_norm, upper_factor
from weakid.core.projection import Projection, Rows, project
from weakid.core.types import BoolArray, FloatArray
from weakid.core.wide_rows import WideRows
from weakid.errors import CollinearityWarning, DataError, warn
from weakid.inputs.design import Design

# Rounding error, as shares of a column's length with and without its mean.
_DOUBLE_NOISE, _SINGLE_NOISE, _CENTRED_NOISE = 1e-14, 1.2e-7, 1e-10
_PREVIEW_ROWS = 512
_EXOGENOUS = "the controls and other instruments"


def reduce_design(design: Design) -> tuple[Design, Projection, Rows]:
    """Return the design without its collinear columns, with its cross products and its rows."""
    c, k = len(design.control_names), len(design.dense_instrument_names)
    columns, effects = _centred_columns(design), design.effects()
    root_weights = columns.root_weights
    all_names = (*design.dense_instrument_names, *design.control_names)
    names = [all_names[column] for column in columns.order[: c + k]]
    if effects is None:
        factor = columns.triangular_factor()
        noise = _rounding_noise(columns, np.linalg.norm(factor, axis=0))
    else:
        columns, noise = _absorb(columns, effects)
        factor = columns.triangular_factor()
    n_absorbed = 0 if effects is None else effects.rank
    exogenous = independent_columns(factor[:, : c + k], noise[: c + k])
    # An endogenous regressor may well be a sum of instruments; it must not be one of controls.
    structural = np.concatenate([np.flatnonzero(exogenous[:c]), np.arange(c + k, len(noise))])
    outcomes = independent_columns(factor[:, structural], noise[structural])[exogenous[:c].sum() :]

    dropped_controls, dropped_instruments = (
        [name for name, kept in zip(names[part], exogenous[part], strict=True) if not kept]
        for part in (slice(c), slice(c, None))
    )
    _check_enough(design, int(exogenous.sum()) + n_absorbed, dropped_instruments, outcomes[:-1])
    _warn_dropped("controls", dropped_controls, "the other controls", design)
    _warn_dropped("instruments", dropped_instruments, _EXOGENOUS, design)
    if not exogenous.all():
        kept = np.concatenate([exogenous, np.ones(len(outcomes), dtype=bool)])
        columns = replace(columns, order=columns.order[kept], shift=columns.shift[kept])
        factor = upper_factor(factor[:, kept])
        design = design.without_columns(dropped_controls + dropped_instruments)
    c, k = len(design.control_names), len(design.dense_instrument_names)
    projection, rows = project(columns, factor, c, k, perfect_fit=not outcomes[-1])
    given = design.matrix.T[-len(outcomes) :]
    rows = replace(rows, effects=effects, root_weights=root_weights, given=given)
    projection = replace(projection, n_controls=c + n_absorbed)
    if design.sparse_instruments is None:
        return design, projection, rows
    in_order = {name: at for at, name in enumerate(design.control_names)}
    return _with_sparse_instruments(
        design, projection, rows, [in_order[n] for n in names if n in in_order]
    )


def _with_sparse_instruments(
    design: Design, projection: Projection, rows: Rows, order: list[int]
) -> tuple[Design, Projection, Rows]:
    """Add the instruments to a model reduced without them, whose controls were taken in `order`."""
    controls = (design.controls[:, at] for at in order)
    dummies = itertools.takewhile(lambda column: ((column == 0) | (column == 1)).all(), controls)
    marked = [np.flatnonzero(column) for column in dummies]
    at, pointers = np.concatenate([np.empty(0, int), *marked]), np.cumsum([0, *map(len, marked)])
    leading = sparse.csc_array((np.ones(len(at)), at, pointers), (design.nobs, len(marked)))
    weighting = sparse.dia_array(
        (design.root_weights * np.ones(design.nobs), 0), 2 * (design.nobs,)
    )
    fields = {
        name: getattr(rows, name)
        for name in ("controls", "outcomes", "effects", "root_weights", "given")
    }
    wide = WideRows(
        **fields,
        dummy_controls=sparse.csr_array(weighting @ leading),
        sparse_instruments=sparse.csr_array(weighting @ design.sparse_instruments),
    )
    span = wide.span
    dropped = list(itertools.compress(design.instrument_names, ~span.is_independent))
    exists = np.ones(projection.n_endogenous, dtype=bool)
    _check_enough(design, projection.n_controls + span.n_instruments, dropped, exists)
    _warn_dropped("instruments", dropped, _EXOGENOUS, design)
    vars(wide)["sums"] = span.coordinates(rows.outcomes)
    projection = replace(
        projection, sums=wide.sums, residual_gram=gram(wide.reduced_form_residuals)
    )
    return design.without_columns(dropped), projection, wide


def _absorb(columns: Columns, effects: Effects) -> tuple[Columns, FloatArray]:
    """Return the columns without the effects, and the rounding noise that they had with them."""
    data = columns.data[columns.order]
    data -= columns.shift[:, None]
    if columns.root_weights is not None:
        data *= columns.root_weights
    noise = _rounding_noise(columns, np.sqrt(squared_norm(data)))
    absorbed = effects.removed_from(data, overwrite=True)
    return Columns(absorbed, np.arange(len(data)), np.zeros(len(data)), None), noise


def _preview(data: FloatArray) -> FloatArray:
    return data[:, :: max(1, data.shape[1] // _PREVIEW_ROWS)]


def _centred_columns(design: Design) -> Columns:
    """Order the columns as controls, instruments, endogenous, dependent, with a constant first.

    Where there is a constant, the other columns lose their means, and with them no digits.
    """
    data, k = design.matrix.T, len(design.dense_instrument_names)
    preview, controls = _preview(data), list(range(k, k + len(design.control_names)))
    flat = (preview == preview[:, :1]).all(axis=1) & (preview[:, 0] != 0)
    constant = next((j for j in controls if flat[j] and (data[j] == data[j, 0]).all()), None)
    controls.sort(key=lambda column: column != constant and not design.absorbed)
    order = np.array([*controls, *range(k), *range(k + len(controls), len(data))])
    shift = np.zeros(len(order))
    if design.absorbed:
        shift = preview.mean(axis=1)[order]
    elif constant is not None:
        shift[1:] = preview.mean(axis=1)[order[1:]]
    return Columns(data, order, shift, None if design.weights is None else np.sqrt(design.weights))


def _rounding_noise(columns: Columns, centred: FloatArray) -> FloatArray:
    weights = columns.root_weights
    total_weight = columns.data.shape[1] if weights is None else weights @ weights
    raw = centred + np.abs(columns.shift) * np.sqrt(total_weight)
    was_single = _was_rounded_to_single(_preview(columns.data))[columns.order]
    return np.where(was_single, _SINGLE_NOISE, _DOUBLE_NOISE) * raw + _CENTRED_NOISE * centred


def _was_rounded_to_single(data: FloatArray) -> BoolArray:
    """Spot float32 columns, as Stata stores them: fractions that use all 24 bits and no more."""
    with np.errstate(over="ignore"):
        single = data.astype(np.float32)
    uses_last_bit = (single.view(np.uint32) & 1).astype(bool) & (data != np.rint(data))
    return (single == data).all(axis=1) & uses_last_bit.any(axis=1)


def _check_enough(
    design: Design, rank: int, dropped_instruments: list[str], endogenous: BoolArray
) -> None:
    if design.nobs <= rank:
        raise DataError(
            f"There are {design.nobs} usable rows for {len(design.control_names)} control and "
            f"{len(design.instrument_names)} instrument columns, which then fit anything exactly. "
            "Use more rows or fewer controls and instruments."
        )
    has_truths = any(
        re.search("True]|False]", x) for x in (*design.endogenous_names, *dropped_instruments)
    )
    advice = (
        " Truth values are coded as categories: for a product of 0s and 1s write I(a * b)."
        * has_truths
    )
    if not endogenous.all():
        name = design.endogenous_names[int(np.argmin(endogenous))]
        raise DataError(
            f"The endogenous regressor {name!r} is constant, or collinear with the controls, "
            "absorbed effects and other endogenous regressors, so it has no coefficient of its own. "
            f"Remove it, or the variables that repeat it.{advice}"
        )
    left = len(design.instrument_names) - len(dropped_instruments)
    if left < len(endogenous):
        raise DataError(
            f"Too few instruments: {left} for {len(endogenous)} endogenous regressor(s), because "
            f"{_listed(dropped_instruments)} add(s) nothing to the controls and other instruments "
            "(constant or collinear). Add an instrument that varies given the controls." + advice
        )


def _warn_dropped(role: str, names: list[str], others: str, design: Design) -> None:
    if names:
        others += " or the absorbed effects" * bool(design.absorbed)
        message = f"Dropped from the {role}, as constant or collinear with {others}"
        warn(f"{message}: {_listed(names)}.", CollinearityWarning)


def _listed(names: list[str], most: int = 20) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more
