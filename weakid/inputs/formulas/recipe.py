"""What a formula learnt from its data, so that it makes the same columns of new data."""

from __future__ import annotations

import ast
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import FloatArray
from weakid.errors import NotComputableError, SpecificationWarning, WeakIDError, did_you_mean, warn
from weakid.inputs.columns import require_finite
from weakid.inputs.formulas.coding import Block, fill_blocks
from weakid.inputs.formulas.expression import Expression
from weakid.inputs.formulas.factors import read_factor
from weakid.inputs.formulas.formula import Formula, parse_factor
from weakid.inputs.scope import Deferred, Scope
from weakid.inputs.table import read_table
from weakid.inputs.time.panel import OPERATORS
from weakid.storage.records import stored


@stored("Recipe", "formula scope blocks levels learnt relative local")
@dataclass(frozen=True, eq=False)
class Recipe:
    """A formula, its regressors' blocks, its categories' levels and its learnt transforms."""

    formula: Formula
    scope: Scope
    blocks: tuple[Block, ...]
    levels: dict[str, tuple[Any, ...]]
    learnt: dict[str, Deferred]
    # Factors such as w.rank(), whose value in a row depends on the other rows.
    relative: tuple[str, ...]
    # Factors such as w.shift(1) or another frame's column, which depend on the rows' order or labels.
    local: tuple[str, ...] = ()
    # The blocks of all the design's columns, for the partitions of a Dask frame. They are not saved.
    design_blocks: tuple[Block, ...] = ()

    @property
    def term_columns(self) -> dict[str, tuple[str, ...]]:
        columns: dict[str, tuple[str, ...]] = {}
        for block in self.blocks:
            columns[block.term] = columns.get(block.term, ()) + block.names
        return columns

    @property
    def across_rows(self) -> list[str]:
        """The regressors' factors that read other rows than their own."""
        codes = [code for block in self.blocks for code in block.factors]
        lagged = [code for code in codes if self.scope.panel and _has_operator(code)]
        return [*self.relative, *self.local, *lagged]

    def main_effect(self, term: str) -> tuple[tuple[Any, ...], FloatArray]:
        """Return the levels of a categorical term and their rows of its contrast matrix."""
        codings = {
            block.term: block.contrasts[0]
            for block in self.blocks
            if block.factors == (block.term,) and block.contrasts[0] is not None
        }
        if term not in codings:
            hint = did_you_mean(term, codings)
            raise WeakIDError(f"{term!r} is not a categorical main effect of the formula.{hint}")
        return self.levels[term], codings[term]

    def regressors(self, data: Any) -> pd.DataFrame:
        """Return the regressors of new data, with NaN in the rows that lack a value."""
        table = read_table(data)
        index = table.index
        scope = self.scope.for_new_rows()
        values: dict[str, Any] = {}
        is_missing = np.zeros(len(index), dtype=bool)
        for code in dict.fromkeys(code for block in self.blocks for code in block.factors):
            if code in self.relative:
                raise NotComputableError(
                    f"{code} depends on the other rows, so on new data it would be another variable. "
                    "Make it a column of the data before fitting."
                )
            if code in self.local:
                warn(
                    f"{code} reads neighbouring rows or another frame, so it is the fit's variable only if "
                    "the new rows have the same order and labels. It is safer as a column.",
                    SpecificationWarning,
                )
            learnt = self.learnt[code].value if code in self.learnt else None
            expression = Expression(code, table, scope, learnt=learnt)
            factor = read_factor(expression, numeric=code not in self.levels)
            is_missing |= factor.is_missing
            for column in factor.numbers:
                require_finite(column, repr(code))
            values[code] = factor.numbers or factor.codes_among(self.levels[code])
        matrix = fill_blocks(self.blocks, values, len(index))
        matrix[is_missing] = np.nan
        return pd.DataFrame(matrix, index, [name for block in self.blocks for name in block.names])

    def stripped(self) -> Recipe:
        return replace(self, scope=self.scope.for_new_rows())


def _has_operator(code: str) -> bool:
    """Tell whether a factor calls one of `OPERATORS`."""
    calls = (node for node in ast.walk(parse_factor(code)) if isinstance(node, ast.Call))
    return any(getattr(call.func, "id", "") in OPERATORS for call in calls)
