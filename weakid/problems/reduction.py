"""Drop collinear controls and instruments, and reduce a design to its `Projection` and its rows."""

from __future__ import annotations

import itertools
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from weakid.core.data.basis import Columns, Variables, independent_columns, preview_of
from weakid.core.data.effects import Effects
from weakid.core.data.piecewise import PiecewiseRows
from weakid.core.data.projection import Projection, project
from weakid.core.data.rows import Rows, RowSource
from weakid.core.data.wide_rows import WideRows, sparse_span
from weakid.core.linalg import gram, upper_factor
from weakid.core.types import BoolArray, FloatArray
from weakid.errors import CollinearityWarning, DataError, warn
from weakid.inputs.design import Collinearity, Design

# A column's rounding error, as a share of its norm, if it was stored as float64 and as float32.
_DOUBLE_NOISE = 1e-14
_SINGLE_NOISE = 1.2e-7
# The error that the computation adds, as a share of the norm without the mean.
_CENTRED_NOISE = 1e-10

_EXOGENOUS = "the controls and other instruments"


def reduce_design(design: Design) -> tuple[Design, Projection, RowSource]:
    """Return the design without its collinear columns, with its cross products and its rows."""
    effects = design.effects()
    root_weights = None if design.weights is None else np.sqrt(design.weights)
    columns = Columns(
        **centring(design),
        data=design.matrix.T,
        root_weights=root_weights,
        codes=effects.codes if effects else (),
        slopes=effects.sloped_entries if effects else (),
    )
    given = design.matrix.T[-1 - len(design.endogenous_names) :]
    design, projection, rows, order = reduce_variables(
        design, columns, effects, root_weights=root_weights, given=given
    )
    if design.sparse_instruments is not None:
        return _with_sparse_instruments(design, projection, rows.materialize(), order)
    return design, projection, rows.materialize() if rows.is_small else rows


def reduce_variables(
    design: Design, variables: Variables, effects: Effects | None, **fields: Any
) -> tuple[Design, Projection, PiecewiseRows, list[int]]:
    """Absorb the effects, drop collinear columns with a warning, and make the rest orthonormal.

    Parameters
    ----------
    design : Design
        It gives the names. Out of core it holds only a few of the rows.
    variables : Variables
        All the rows.
    effects : Effects, optional
    **fields
        Further fields of the `PiecewiseRows`.

    Returns
    -------
    design : Design
        Without the dropped columns.
    projection : Projection
    rows : PiecewiseRows
    order : list of int
        The design's controls, in the order in which they were made orthonormal.
    """
    c = len(design.control_names)
    k = len(design.dense_instrument_names)
    all_names = (*design.dense_instrument_names, *design.control_names)
    names = [all_names[column] for column in variables.order[: c + k]]
    # The rank comes first, so that the tables for it and those of the fitted effects never add up.
    n_absorbed = 0 if effects is None else effects.rank
    if effects is not None:
        variables, lengths, total_weight = variables.without_effects(effects)
    factor, nobs, was_single = variables.triangular_factor()
    if effects is None:
        lengths = np.linalg.norm(factor[:, :-1], axis=0)
        total_weight = float(factor[:, -1] @ factor[:, -1])
    raw = lengths + np.abs(variables.shift[variables.order]) * np.sqrt(total_weight)
    noise = np.where(was_single, _SINGLE_NOISE, _DOUBLE_NOISE) * raw + _CENTRED_NOISE * lengths
    exogenous = independent_columns(factor[:, : c + k], noise[: c + k])
    # An endogenous regressor may be collinear with the instruments, but not with the controls alone.
    structural = np.concatenate([np.flatnonzero(exogenous[:c]), np.arange(c + k, len(noise))])
    outcomes = independent_columns(factor[:, structural], noise[structural])[exogenous[:c].sum() :]

    dropped_controls = list(itertools.compress(names[:c], ~exogenous[:c]))
    dropped_instruments = list(itertools.compress(names[c:], ~exogenous[c:]))
    rank = int(exogenous.sum()) + n_absorbed
    _check_enough(design, nobs, rank, dropped_instruments, outcomes[:-1])
    _warn_dropped("controls", dropped_controls, "the other controls", design)
    _warn_dropped("instruments", dropped_instruments, _EXOGENOUS, design)
    if dropped_controls:
        sizes = np.maximum(lengths[:c], 1e-6 * raw[:c]) / np.sqrt(total_weight)
        relation = _collinearity(design, variables, factor[:, :c], exogenous[:c], sizes)
        design = replace(design, collinearity=relation)
    if not exogenous.all():
        kept = np.concatenate([exogenous, np.ones(len(outcomes), dtype=bool)])
        variables = replace(variables, order=variables.order[kept])
        factor = upper_factor(factor[:, np.append(kept, True)])
        design = design.without_columns(dropped_controls + dropped_instruments)
    c = len(design.control_names)
    k = len(design.dense_instrument_names)
    projection, basis, gram_root = project(
        variables, factor, nobs, c, k, perfect_fit=not outcomes[-1]
    )
    rows = PiecewiseRows(
        variables=variables,
        basis=basis,
        root_rows=gram_root,
        n_rows=nobs,
        sums=projection.sums,
        effects=effects,
        **fields,
    )
    in_order = {name: at for at, name in enumerate(design.control_names)}
    order = [in_order[name] for name in names if name in in_order]
    return design, replace(projection, n_controls=c + n_absorbed), rows, order


def _collinearity(
    design: Design, variables: Variables, factor: FloatArray, is_kept: BoolArray, sizes: FloatArray
) -> Collinearity:
    """Return a linear relation among the controls, by which predictions check new rows.

    It is the regression of a random combination of the dropped controls on the kept ones. `factor` is
    the controls' triangular factor, and `sizes` their typical magnitudes.
    """
    order = variables.order[: len(sizes)]
    weights = np.random.default_rng(0).uniform(1, 2, len(sizes)) / np.where(sizes > 0, sizes, 1)
    dropped = factor[:, ~is_kept] @ weights[~is_kept]
    lengths = np.linalg.norm(factor[:, is_kept], axis=0)
    coefficients = np.linalg.lstsq(factor[:, is_kept] / lengths, dropped, rcond=None)[0]
    weights[is_kept] = -coefficients / lengths
    constant = float(variables.shift[order] @ weights)
    values = design.matrix[:, order] @ weights - constant if design.absorbed else np.empty(0)
    names = [(*design.dense_instrument_names, *design.control_names)[at] for at in order]
    return Collinearity(pd.Series(weights, names), constant, values)


def _with_sparse_instruments(
    design: Design, projection: Projection, rows: Rows, order: list[int]
) -> tuple[Design, Projection, RowSource]:
    """Add the sparse instruments to a model reduced without them, whose controls were taken in `order`.

    The leading controls that are dummies are kept as a sparse matrix too.
    """
    controls = (design.controls[:, at] for at in order)
    dummies = itertools.takewhile(lambda column: ((column == 0) | (column == 1)).all(), controls)
    marked = [np.flatnonzero(column) for column in dummies]
    at = np.concatenate([np.empty(0, int), *marked])
    pointers = np.cumsum([0, *map(len, marked)])
    leading = sparse.csc_array((np.ones(len(at)), at, pointers), (design.nobs, len(marked)))
    root_weights = design.root_weights * np.ones(design.nobs)
    weighting = sparse.dia_array((root_weights, 0), (design.nobs, design.nobs))
    dummy_controls = sparse.csr_array(weighting @ leading)
    instruments = sparse.csr_array(weighting @ design.sparse_instruments)
    span = sparse_span(rows.effects, rows.controls, dummy_controls, instruments)
    dropped = list(itertools.compress(design.instrument_names, ~span.is_independent))
    exists = np.ones(projection.n_endogenous, dtype=bool)
    _check_enough(design, design.nobs, projection.n_controls + span.n_instruments, dropped, exists)
    _warn_dropped("instruments", dropped, _EXOGENOUS, design)
    wide = WideRows(
        controls=rows.controls,
        outcomes=rows.outcomes,
        sums=span.coordinates(rows.outcomes),
        effects=rows.effects,
        root_weights=rows.root_weights,
        given=rows.given,
        dummy_controls=dummy_controls,
        sparse_instruments=instruments,
        known_span=span,
    )
    projection = replace(
        projection, sums=wide.sums, residual_gram=gram(wide.reduced_form_residuals)
    )
    return design.without_columns(dropped), projection, wide


def centring(design: Design, has_all_rows: bool = True) -> dict[str, Any]:
    """Return the `order` and the `shift` of a design's `Variables`.

    The order is controls, instruments, endogenous, dependent, with any constant first. If a constant or
    absorbed effects can take it up, the shift is about each column's mean, so that large means cost no
    digits. Without `has_all_rows`, only the formula can tell whether there is a constant.
    """
    data = design.matrix.T
    k = len(design.dense_instrument_names)
    preview = preview_of(data)
    controls = list(range(k, k + len(design.control_names)))
    flat = (preview == preview[:, :1]).all(axis=1) & (preview[:, 0] != 0)
    if has_all_rows:
        constant = next((j for j in controls if flat[j] and (data[j] == data[j, 0]).all()), None)
    else:
        blocks = design.recipe.blocks if design.recipe else ()
        constant = k if blocks and not blocks[0].factors else None
    controls.sort(key=lambda column: column != constant and not design.absorbed)
    shift = preview.mean(axis=1) * bool(design.absorbed or constant is not None)
    if constant is not None and not design.absorbed:
        shift[constant] = 0
    return {
        "order": np.array([*controls, *range(k), *range(k + len(controls), len(data))]),
        "shift": shift,
    }


def _check_enough(
    design: Design, nobs: int, rank: int, dropped_instruments: list[str], endogenous: BoolArray
) -> None:
    """Refuse too few rows or instruments, or a regressor that `endogenous` does not mark as independent."""
    if nobs <= rank:
        raise DataError(
            f"There are {nobs} usable rows for {len(design.control_names)} control and "
            f"{len(design.instrument_names)} instrument columns, which then fit anything exactly. "
            "Use more rows or fewer controls and instruments."
        )
    advice = ""
    if any(re.search("True]|False]", x) for x in (*design.endogenous_names, *dropped_instruments)):
        advice = " Truth values are coded as categories: for a product of 0s and 1s write I(a * b)."
    if not endogenous.all():
        name = design.endogenous_names[int(np.argmin(endogenous))]
        raise DataError(
            f"The regressor {name!r} is constant, or collinear with the controls, "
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
        if design.absorbed:
            others += " or the absorbed effects"
        message = f"Dropped from the {role}, as constant or collinear with {others}"
        warn(f"{message}: {_listed(names)}.", CollinearityWarning)


def _listed(names: list[str], most: int = 20) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more
