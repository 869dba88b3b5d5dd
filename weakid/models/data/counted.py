"""A linear model whose frequency weights add up to more rows than memory holds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from weakid.core.data.basis import Columns, Variables, added
from weakid.core.types import FloatArray, IntArray
from weakid.covariance.request import CovarianceRequest
from weakid.errors import needs_memory
from weakid.inputs.design import Design
from weakid.inputs.sample import can_repeat, require_repeatable
from weakid.models.data.datasets import LinearData, SummedData
from weakid.models.equation import Equation
from weakid.problems.linear import LinearProblem
from weakid.problems.reduction import centring, reduce_variables

_T = TypeVar("_T")


def linear_data(design: Design, name: str, needs_rows: bool) -> LinearData:
    """Reduce a design, repeating rows by their frequency weights if the result fits in memory.

    Every method works on repeated rows. Otherwise they give only sums, and the model `name` is refused
    if it `needs_rows`.
    """
    counts = design.sample.counts
    if counts is None:
        return LinearData.of(design)
    size = int(counts.sum()), design.matrix.shape[1] + len(design.absorbed)
    if design.slopes or design.sparse_instruments is not None:
        require_repeatable(*size, "A model with absorbed slopes or many categorical instruments")
    if needs_rows:
        require_repeatable(*size, name)
    if not can_repeat(*size):
        return CountedData.of(design)
    rows = np.repeat(np.arange(design.nobs), counts)
    return LinearData.of(design.take(rows, replace(design.sample, is_repeated=True)))


@dataclass(frozen=True, eq=False, kw_only=True)
class _CountedVariables(Variables):
    """`columns` whose rows stand for `counts` rows each."""

    columns: Columns
    counts: IntArray

    is_in_memory: ClassVar[bool] = False

    def _take(self, rows: Any) -> Columns:
        part = self.columns.part(rows)
        return replace(part, order=self.order, shift=self.shift, fitted=self.fitted)

    def total(
        self, task: Callable[[Columns], _T], merge: Callable[[_T, _T], _T] = added, least: int = 0
    ) -> _T:
        """Add each row's result `counts` times, by doubling and adding over the counts' binary digits.

        Merging a result with itself doubles its rows, so this takes one pass for each digit.
        """
        total: Any = None
        for digit in reversed(range(int(self.counts.max()).bit_length())):
            if total is not None:
                total = merge(total, total)
            rows = np.flatnonzero((self.counts >> digit) & 1)
            if len(rows):
                once = self._take(rows).total(task, merge, least)
                total = once if total is None else merge(total, once)
        return total

    def grouped(self, groups: IntArray, by_effects: bool) -> Variables:
        return replace(self, columns=replace(self.columns, groups=groups))

    def collected(self, nobs: int) -> Columns:
        raise needs_memory("This method")


@dataclass(frozen=True, eq=False)
class CountedData(SummedData):
    """Data with large frequency weights. `design` has each row once, and its sample has the counts."""

    @classmethod
    def of(cls, design: Design) -> CountedData:
        counts = np.asarray(design.sample.counts)
        effects = _weighted_by_counts(design).effects()
        effects = effects and replace(effects, multiplicity=counts)
        columns = Columns(
            **centring(design),
            data=design.matrix.T,
            root_weights=None if design.weights is None else np.sqrt(design.weights),
            codes=effects.codes if effects else (),
            slopes=effects.slopes if effects else (),
        )
        variables = _CountedVariables(
            order=columns.order, shift=columns.shift, columns=columns, counts=counts
        )
        return cls(*reduce_variables(design, variables, effects, multiplicity=counts)[:3])

    def requested(self, cov_type: str, cov_kwds: Any) -> tuple[LinearData, CovarianceRequest]:
        self._summed_kind(cov_type)
        return super().requested(cov_type, cov_kwds)

    def equation(
        self, problem: LinearProblem, params: FloatArray, outcome: int | None = None
    ) -> Equation:
        return Equation(_weighted_by_counts(self.design), problem, params)


def _weighted_by_counts(design: Design) -> Design:
    return replace(design, weights=design.root_weights**2 * np.asarray(design.sample.counts))
