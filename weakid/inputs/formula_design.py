"""From a formula and data to a design."""

from __future__ import annotations

import ast
import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from weakid.errors import CollinearityWarning, DataError, SpecificationWarning, WeakIDError, warn
from weakid.inputs.absorb import RowExtras
from weakid.inputs.columns import require_finite, split
from weakid.inputs.design import Design, require_instruments
from weakid.inputs.formulas.coding import (
    Block,
    FactorInfo,
    code_formula,
    fill_blocks,
    sparse_columns,
)
from weakid.inputs.formulas.expression import PATSY_NAMES, RESERVED, Expression
from weakid.inputs.formulas.factors import Factor, read_factor, row_dependence
from weakid.inputs.formulas.formula import Formula, parse_factor, term_name, warn_if_endogenous
from weakid.inputs.formulas.recipe import Recipe
from weakid.inputs.sample import Sample
from weakid.inputs.scope import Deferred, Scope
from weakid.inputs.table import Table, is_indexed, read_table
from weakid.inputs.time.panel import OPERATORS, Panel, require_room_for_lags, warn_if_across_units

_ARRAYS = list | pd.Series | pd.DataFrame | np.ndarray | pd.api.extensions.ExtensionArray


def design_from_formula(formula: Formula, data: Any, namespace: Any, **options: Any) -> Design:
    """Return the design of `formula` on `data`. `options` are those of `evaluate_formula`."""
    return assemble(formula, *evaluate_formula(formula, data, namespace, **options))


def evaluate_formula(
    formula: Formula,
    data: Any,
    namespace: Any,
    *,
    subset: Any,
    missing: str,
    weights: Any = None,
    absorb: Any = None,
    freq_weights: Any = None,
    panel: Any = None,
    time_step: Any = None,
) -> tuple[Scope, dict[str, Factor], RowExtras]:
    """Evaluate the factors on `data`, looking for other names in the caller's `namespace`."""
    named = [weights, absorb, freq_weights, panel]
    table = read_table(data, " ".join([*formula.factors, *_names_in(named)]))
    if panel is None and time_step is not None:
        raise WeakIDError("time_step needs panel=(unit, time), or belongs beside time in cov_kwds.")
    sample = Sample.of(table, True, missing, subset)
    if panel is not None:
        panel = Panel.read(panel, table, time_step)
        names = panel.unit, panel.time
        sample = replace(sample, panel=names, time_step=panel.step, step_cautions=panel.cautions)
    scope = replace(capture_scope(formula.factors, namespace, table, data), panel=panel)
    extras = RowExtras.read(sample.counted(freq_weights), weights, absorb)
    factors = evaluate_factors(formula, scope, extras.sample)
    warn_of_terms(formula, factors, extras.sample, panel)
    notes = _notes_on_lags(factors, panel)
    for note in notes:
        warn(note, SpecificationWarning)
    return scope, factors, replace(extras, sample=replace(extras.sample, notes=notes))


def capture_scope(codes: Iterable[str], namespace: Any, table: Table, data: Any) -> Scope:
    """Keep what the factors use of the caller's `namespace`."""
    nodes = [node for code in codes for node in ast.walk(parse_factor(code))]
    called = {getattr(node.func, "id", "") for node in nodes if isinstance(node, ast.Call)}
    constants = {}
    variables = {}
    aliases = []
    names = {node.id for node in nodes if isinstance(node, ast.Name) and node.id in namespace}
    for name in sorted(names):
        value = namespace[name]
        if value is not data and _is_foreign_series(value) and len(value) == len(table.index):
            value = split(value, name)[0].set_axis(table.index)
        is_builtin = name in PATSY_NAMES or name in OPERATORS
        is_function = is_builtin and name in called and callable(value)
        if (table.find(name) is not None and not is_function) or (
            name in called and name in RESERVED
        ):
            continue
        is_array = isinstance(value, _ARRAYS) and getattr(value, "ndim", 1) > 0
        if value is data:
            aliases.append(name)
        elif is_array and len(value) == len(table.index):
            variables[name] = Deferred(name, copy.copy(value))
        else:
            constants[name] = Deferred(name, value)
    return Scope(constants, variables, tuple(aliases))


def _is_foreign_series(value: Any) -> bool:
    """Tell whether a value is a column of polars, Arrow or another library than pandas."""
    wrapped = nw.from_native(value, pass_through=True, allow_series=True)
    return nw.dependencies.is_narwhals_series(wrapped) and not is_indexed(value)


def _notes_on_lags(factors: dict[str, Factor], panel: Panel | None) -> tuple[str, ...]:
    """Return the reasons to doubt the formula's lags, if it has any."""
    layouts = [x.expression.layout for x in factors.values() if x.expression.layout]
    if panel is None or not layouts:
        return ()
    if not layouts[0].n_extra:
        return panel.cautions
    extra = (
        f"{layouts[0].n_extra:,} row(s) fall in the same step of {panel.step} as another of their "
        "unit. They have no lags, and are no row's lag."
    )
    return (*panel.cautions, extra)


def _names_in(option: Any) -> list[str]:
    if isinstance(option, list | tuple) and len(option) < 20:
        return [name for part in option for name in _names_in(part)]
    return [option] if isinstance(option, str) else []


def warn_of_terms(
    formula: Formula, factors: dict[str, Factor], sample: Sample, panel: Panel | None
) -> None:
    """Warn of terms that may not mean what the user intends."""
    warn_if_endogenous(formula, {code: set(f.expression.columns) for code, f in factors.items()})
    for factor in factors.values():
        warn_if_across_units(factor.expression.row_shifts, panel, sample.table)
        warn_if_undefined(factor, sample)
        has_summary = not all(isinstance(x, tuple) for x in factor.expression.learnt.values())
        if sample.repeats is not None and (has_summary or row_dependence(factor) == "sample"):
            warn(
                f"{factor.expression.code} counts each row once, whatever its freq_weights.",
                SpecificationWarning,
            )


def evaluate_factors(formula: Formula, scope: Scope, sample: Sample) -> dict[str, Factor]:
    factors = {}
    n_lags = 0
    for code in formula.factors:
        factor = _evaluate(code, formula, scope, sample)
        factors[code] = factor
        if factor.expression.layout and len(factor.numbers) > 1:
            n_lags += len(factor.numbers)
            require_room_for_lags(n_lags, len(sample.kept))
    return factors


def _evaluate(code: str, formula: Formula, scope: Scope, sample: Sample) -> Factor:
    counts = sample.kept.view(np.int8) if sample.repeats is None else sample.kept * sample.repeats
    expression = Expression(code, sample.table, scope, learn_from=counts)
    numeric = True if code == formula.dependent else None
    return read_factor(expression, numeric)


def warn_if_undefined(factor: Factor, sample: Sample) -> None:
    """Warn of rows that are dropped because a term is NaN there although its columns are not."""
    if factor.expression.was_invalid:
        inputs = [pd.DataFrame(c).notna().all(axis=1) for c in factor.expression.columns.values()]
        count = np.logical_and.reduce([factor.is_missing, sample.kept, *inputs]).sum()
        if count and sample.missing == "drop":
            start = f"{factor.expression.code} is undefined"
            message = f"{start} in {count} row(s), which are dropped."
            warn(message, SpecificationWarning, without_counts=f"{start} in some rows.")


def assemble(
    formula: Formula,
    scope: Scope,
    factors: dict[str, Factor],
    extras: RowExtras,
) -> Design:
    """Drop the rows with missing values, and make the columns as if those rows had never been there."""
    sample = _without_incomplete_rows(extras.sample, factors)
    extras, absorbed = extras.on(sample).without_singletons()
    sample = extras.sample
    values: dict[str, Any] = {}
    infos = {}
    learnt = {}
    dependence = {}
    for code, factor in factors.items():
        if factor.expression.learnt:
            factor = _evaluate(code, formula, scope, sample)
            learnt[code] = Deferred(code, factor.expression.learnt)
            if sample.take(factor.is_missing).any():
                raise DataError(f"{code} is undefined on the rows that the other variables leave.")
        if any(code in term for term in (*formula.controls, *formula.endogenous)):
            dependence[code] = row_dependence(factor)
        values[code], infos[code] = _on_rows(factor, sample)
    if infos[formula.dependent].width != 1:
        raise DataError(f"The outcome {formula.dependent} must be one column.")
    nobs = len(sample.index)
    outcome = (formula.dependent,)
    # Absorbed effects span the constant, so code the terms as with an intercept, and then drop its column.
    written = (
        replace(formula, controls=((), *filter(None, formula.controls))) if absorbed else formula
    )
    counts = [len(labels) for _, labels in absorbed.values()]
    instruments, controls, endogenous, is_sparse = code_formula(written, infos, nobs, counts)
    controls = [block for block in controls if block.factors or not absorbed]
    names = [
        tuple(name for block in blocks for name in block.names)
        for blocks in (instruments, controls, endogenous)
    ]
    coded = {block.term for block in endogenous if block.names}
    for name in map(term_name, formula.endogenous):
        if name not in coded:
            raise DataError(
                f"The endogenous term {name} is constant or already among the controls' columns, so "
                "it has no coefficient of its own. Move the terms that repeat it into the block."
            )
    if formula.endogenous:
        require_instruments(names[0], names[2])
    blocks = [*controls, *endogenous, Block(outcome[0], outcome, (None,), outcome)]
    wide = None
    if is_sparse:
        parts = [sparse_columns(block, values) for block in instruments if block.names]
        wide = sparse.csr_array(sparse.hstack(parts, "csr"))
    levels = {code: info.levels for code, info in infos.items() if info.levels is not None}
    relative = tuple(code for code in dependence if dependence[code] == "sample")
    local = tuple(code for code in dependence if dependence[code] == "neighbours")
    regressors = (*controls, *endogenous)
    every_block = (*instruments, *blocks)
    return Design(
        fill_blocks(blocks if is_sparse else every_block, values, nobs),
        instrument_names=names[0],
        control_names=names[1],
        endogenous_names=names[2],
        dependent_name=formula.dependent,
        given_regressors=names[1] + names[2],
        weights=extras.weights,
        absorbed=absorbed,
        sample=sample,
        recipe=Recipe(formula, scope, regressors, levels, learnt, relative, local, every_block),
        sparse_instruments=wide,
        slopes=extras.slopes,
    )


def _without_incomplete_rows(sample: Sample, factors: dict[str, Factor]) -> Sample:
    """Drop the rows with missing values, and count those that lack only a lag, a lead or a difference."""
    others = [factor.is_missing for factor in factors.values() if not factor.expression.layout]
    try:
        complete = sample.without_missing(
            {code: factor.is_missing for code, factor in factors.items()}
        )
    except DataError as error:
        if len(others) == len(factors):
            raise
        step = f"Lags count in steps of {sample.time_step}, and time_step= sets another."
        raise DataError(f"{error} {step}") from None
    if len(others) == len(factors):
        return complete
    is_lost = sample.kept & ~np.logical_or.reduce([complete.kept, *others])
    return replace(complete, n_lagged=sample.n_lagged + int(is_lost.sum()))


def _on_rows(factor: Factor, sample: Sample) -> tuple[Any, FactorInfo]:
    """Return a factor's numbers or its levels' codes on the rows in use, and its description."""
    code = factor.expression.code
    if factor.labels is None:
        numbers = [sample.take(column) for column in factor.numbers]
        if not factor.is_finite:
            for column in numbers:
                require_finite(column, repr(code))
        return numbers, FactorInfo(None, len(numbers))
    levels, codes = factor.levels_and_codes(sample.take(factor.labels))
    if len(levels) == 1:
        warn(f"{code} is constant: it is {levels[0]!r} in every row used.", CollinearityWarning)
    return codes, FactorInfo(levels, len(levels), factor.request.contrast)
