"""From the formula of a dynamic panel to its variables, each as a grid of periods and units."""

from __future__ import annotations

import ast
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import BoolArray, FloatArray, IntArray
from weakid.errors import DataError, FormulaError, SpecificationWarning, WeakIDError, warn_each
from weakid.inputs.columns import require_finite
from weakid.inputs.formula_design import assemble, evaluate_formula
from weakid.inputs.formulas.factors import Factor
from weakid.inputs.formulas.formula import Formula, Term, parse_factor, parse_formula, term_name
from weakid.inputs.sample import Sample
from weakid.inputs.time.panel import Layout

# The grids of all the variables may hold so many numbers, which take 1 GB.
_MOST_GRID_ENTRIES = 2**27
_GMM_SPELLING = "gmm(x, 2, 4), gmm(x, 2) for every lag from 2, or gmm(x, 2, collapse=True)"


@dataclass(frozen=True)
class LagGroup:
    """The term `name`, which is gmm(`variable`, `first`, `last`, `collapse`). None takes the default."""

    name: str
    variable: str
    first: int
    last: int | None = None
    collapse: bool | None = None

    @classmethod
    def read(cls, term: Term) -> LagGroup | None:
        """Return the group that a term writes, or None if the term is no call of gmm."""
        nodes = list(map(parse_factor, term))
        if not any(_called(inner).lower() == "gmm" for node in nodes for inner in ast.walk(node)):
            return None
        call = nodes[0]
        with suppress(ValueError, TypeError):
            if len(term) == 1 and isinstance(call, ast.Call) and _called(call) == "gmm":
                variable, *limits = call.args
                options = {str(x.arg): ast.literal_eval(x.value) for x in call.keywords}
                group = cls(
                    term[0], ast.unparse(variable), *map(ast.literal_eval, limits), **options
                )
                # gmm(x + w, 2) could mean both variables or their sum.
                if group._is_valid and not isinstance(variable, ast.BinOp):
                    return group
        raise FormulaError(
            f"Cannot read {term_name(term)}. It must be a term of its own, with one variable or I(...), a "
            f"first lag of 0 or more and any last lag, as plain numbers: {_GMM_SPELLING}."
        )

    @property
    def _is_valid(self) -> bool:
        last = self.first if self.last is None else self.last
        is_range = type(self.first) is type(last) is int and 0 <= self.first <= last
        return is_range and isinstance(self.collapse, bool | None)


def _called(node: ast.AST) -> str:
    return getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""


@dataclass(frozen=True, eq=False)
class DynamicDesign:
    """The variables of a dynamic panel as grids (T, N), with NaN where a value is missing.

    Attributes
    ----------
    formula : Formula
    outcome : ndarray
    controls, endogenous, instruments : dict
        By name. They and the outcome are NaN wherever one of them is missing. The intercept is a control.
    groups : dict
        Each `LagGroup` with its variable, which has all the values that the data have.
    is_chosen : ndarray, (T, N)
        Marks the rows that are in the `subset`.
    period_names : list of str
        The name of each period's effect.
    terms : dict
        Each regressor's term of the formula.
    levels : dict
        For each regressor the variable of which it is a lag, or else its own name; see `_level_of`.
    sample : Sample
        The rows that are complete and chosen.
    """

    formula: Formula
    outcome: FloatArray
    controls: dict[str, FloatArray]
    endogenous: dict[str, FloatArray]
    instruments: dict[str, FloatArray]
    groups: dict[LagGroup, FloatArray]
    is_chosen: BoolArray
    period_names: list[str]
    terms: dict[str, str]
    levels: dict[str, str]
    sample: Sample


def dynamic_design(
    text: str, data: Any, namespace: Any, subset: Any, panel: Any, time_step: Any
) -> DynamicDesign:
    """Evaluate the formula on all the rows of `data`, since lags come from outside the `subset` too."""
    if panel is None or (isinstance(panel, tuple | list) and panel and panel[0] is None):
        raise WeakIDError("PanelGMM needs panel=(unit, time), such as panel=('firm', 'year').")
    formula = parse_formula(text)
    if any(map(LagGroup.read, ((formula.dependent,), *formula.controls, *formula.endogenous))):
        raise FormulaError(
            "gmm() belongs after the ~ of the block, as in y ~ [lag(y) ~ gmm(y, 2)]."
        )
    read = {term: LagGroup.read(term) for term in formula.instruments}
    groups = [group for group in read.values() if group]
    plain = tuple(term for term, group in read.items() if not group)
    # One regression holds the terms of all three roles, so that they are coded and dropped together.
    together = Formula(
        text, formula.dependent, formula.controls + formula.endogenous + plain, (), ()
    )
    with_groups = replace(
        together, controls=together.controls + tuple((x.variable,) for x in groups)
    )
    rows = {"subset": None, "missing": "drop", "panel": panel, "time_step": time_step}
    scope, factors, extras = evaluate_formula(with_groups, data, namespace, **rows)
    design = assemble(together, scope, {code: factors[code] for code in together.factors}, extras)
    assert scope.panel is not None and design.recipe is not None

    table = design.sample.table
    layouts = (factor.expression.layout for factor in factors.values())
    layout = next(filter(None, layouts), None) or scope.panel.layout(table)
    places = _row_grid(layout, design.matrix.shape[1] + len(groups), str(scope.panel.step))

    def grid(values: Any) -> FloatArray:
        return np.append(values, np.nan)[places]

    def of_design(column: FloatArray) -> FloatArray:
        return grid(np.where(design.sample.kept, design.sample.spread(column), np.nan))

    columns = dict(zip(design.control_names, map(of_design, design.controls.T), strict=True))
    blocks = design.recipe.blocks

    def of_role(terms: tuple[Term, ...]) -> dict[str, FloatArray]:
        own = [block for block in blocks if block.term in map(term_name, terms)]
        return {name: columns[name] for block in own for name in block.names}

    outcome = factors[formula.dependent]
    levels = {
        name: _level_of(name, [factors[code] for code in block.factors], outcome)
        for block in blocks
        for name in block.names
    }
    cautions = _invalid_instruments(formula, groups, of_role(formula.controls), levels)
    warn_each(cautions, SpecificationWarning)
    sample = replace(design.sample, notes=(*design.sample.notes, *cautions))
    chosen = Sample.of(table, True, "drop", subset).kept
    times = table.require(scope.panel.time, "panel")
    return DynamicDesign(
        formula,
        of_design(design.dependent),
        of_role(formula.controls),
        of_role(formula.endogenous),
        of_role(plain),
        {group: grid(_numbers(group, factors[group.variable])) for group in groups},
        grid(chosen) == 1,
        [f"C({times.name})[T.{_label(times, rows)}]" for rows in places],
        {name: block.term for block in blocks for name in block.names},
        levels,
        sample if subset is None else _within(sample, chosen),
    )


def _row_grid(layout: Layout, n_variables: int, step: str) -> IntArray:
    """Return the table's row (T, N) for each period and unit, or -1."""
    if layout.n_extra:
        raise DataError(
            f"{layout.n_extra:,} row(s) fall in the same step of {step} as another of their unit. Keep "
            "one row for each period, or pass another time_step=."
        )
    units, places = np.divmod(layout.keys, len(layout.periods))
    periods = (layout.periods - layout.periods[0])[places]
    shape = int(periods.max()) + 1, int(units.max()) + 1
    if shape[0] * max(shape) * n_variables > _MOST_GRID_ENTRIES:
        raise DataError(
            f"The panel spans {shape[0]:,} steps of {step} for {shape[1]:,} units, which is too large. "
            "Dynamic panel GMM is for few periods. Check time_step=, or use IV2SLS with absorb=."
        )
    rows = np.full(shape, -1)
    rows[periods, units] = layout.rows
    return rows


def _label(times: pd.Series, rows: IntArray) -> str:
    return str(times.iloc[rows[rows >= 0]].min()).removesuffix(" 00:00:00")


def _numbers(group: LagGroup, factor: Factor) -> FloatArray:
    if len(factor.numbers) != 1:
        raise FormulaError(f"{group.name} needs one numeric variable.")
    values = np.asarray(factor.numbers[0], dtype=float)
    require_finite(values[~np.isnan(values)], repr(group.variable))
    return values


def _within(sample: Sample, chosen: BoolArray) -> Sample:
    """Keep the `chosen` rows, and count as dropped only those among them."""
    n_missing = int(np.sum(chosen & ~sample.kept))
    return replace(sample, kept=sample.kept & chosen, n_missing=n_missing, n_lagged=0)


def _level_of(name: str, factors: list[Factor], outcome: Factor) -> str:
    """Return the variable whose value a regressor takes once nothing changes over time.

    That is x for x, lag(x, 2) and lead(x), and "0" for diff(x). It is "" if the regressor is built from the
    outcome in any other way than as its lag, or has a lag inside it: the long run is then not simple.
    """
    own = outcome.expression
    level = name
    if len(factors) == 1 and factors[0].labels is None:
        node = parse_factor(factors[0].expression.code)
        while isinstance(node, ast.Call) and _called(node) in ("lag", "lead") and node.args:
            node = node.args[0]
        if ast.unparse(node) == ast.unparse(parse_factor(own.code)):
            return own.code
        if _called(node) == "diff":
            return "0"
        if len(factors[0].numbers) == 1 or re.match(r"(lag|lead)\(", name):
            level = ast.unparse(node)
    is_built = any(own.columns.keys() <= factor.expression.columns.keys() for factor in factors)
    has_lag = re.search(r"\b(lag|lead|diff)\(", level)
    return "" if (is_built and own.columns) or has_lag else level


def _invalid_instruments(
    formula: Formula, groups: list[LagGroup], controls: dict[str, Any], levels: dict[str, str]
) -> list[str]:
    """Return a warning for each instrument that is the outcome at a lag that the error includes."""
    outcome = formula.dependent
    return [
        f"{name} is outside the brackets, and so is taken as strictly exogenous, which a lag of "
        f"the outcome is not. Write [{name} ~ gmm({outcome}, 2)]."
        for name in controls
        if levels[name] == outcome
    ] + [
        f"{group.name} is no valid instrument: the transformed error includes that of the "
        "outcome's first lag. Start at lag 2."
        for group in groups
        if group.variable == ast.unparse(parse_factor(outcome)) and group.first < 2
    ]
