"""The columns that a formula's terms stand for. patsy chooses them; NumPy fills them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from patsy import LookupFactor, PatsyError, Treatment
from patsy import Term as PatsyTerm

from weakid.core.types import FloatArray
from weakid.errors import DataError, FormulaError
from weakid.inputs.formula import Formula, Term, term_name
from weakid.inputs.patsy_internals import patsy_internal
from weakid.storage.records import stored

MAX_COLUMNS = 5000
MAX_BYTES = 8 * 2**30


@dataclass(frozen=True, eq=False)
class FactorInfo:
    """A categorical factor has `levels` and perhaps a `contrast`; a numeric one has a `width`."""

    levels: tuple[Any, ...] | None
    width: int
    contrast: Any = None


@stored("Block", "term factors contrasts names")
@dataclass(frozen=True, eq=False)
class Block:
    """The products of one column from each factor, with the first factor changing fastest.

    `contrasts` has the (levels, columns) matrix of each categorical factor, and None for the rest.
    """

    term: str
    factors: tuple[str, ...]
    contrasts: tuple[FloatArray | None, ...]
    names: tuple[str, ...]

    def fill(self, out: FloatArray, values: Mapping[str, Any]) -> None:
        """Write the columns into the rows of `out`, from each factor's numbers or codes."""
        parts = list(zip(self.factors, self.contrasts, strict=True))
        widths = [
            len(values[code]) if matrix is None else matrix.shape[1] for code, matrix in parts
        ]
        if not parts:
            out[:] = 1
        for column, picks in zip(out, _combinations(list(map(range, widths))), strict=True):
            for at, ((code, matrix), j) in enumerate(zip(parts, picks, strict=True)):
                part = values[code][j] if matrix is None else matrix[:, j].take(values[code])
                if at:
                    column *= part
                else:
                    column[:] = part


def _combinations(choices: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
    return [picks[::-1] for picks in itertools.product(*choices[::-1])]


def code_formula(
    formula: Formula, infos: Mapping[str, FactorInfo], nobs: int
) -> tuple[list[Block], list[Block], list[Block]]:
    """Return the blocks of the instruments, the controls and the endogenous regressors.

    The controls are coded first. The other two are each coded to add to the controls only what
    those do not already span.
    """
    spanned: dict[frozenset[str], set[Any]] = {}
    controls = _plan(formula.controls, infos, spanned)
    instruments, endogenous = (
        _plan(terms, infos, {key: set(used) for key, used in spanned.items()})
        for terms in (formula.instruments, formula.endogenous)
    )
    widths: dict[str, int] = {}
    for term, full in (*instruments, *controls, *endogenous):
        count = math.prod(infos[code].width - (not whole) for code, whole in full.items())
        widths[term] = widths.get(term, 0) + count
    require_size(sum(widths.values()), nobs, max(widths, key=widths.__getitem__, default=""))
    first, second, third = (
        [_block(term, full, infos) for term, full in plan]
        for plan in (instruments, controls, endogenous)
    )
    return first, second, third


def require_size(n_columns: int, nobs: int, widest: str = "") -> None:
    """Refuse a design that would exhaust memory, before any of it is made."""
    if n_columns > MAX_COLUMNS or 8 * n_columns * nobs > MAX_BYTES:
        culprit = f" The widest term is {widest}." if widest else ""
        raise DataError(
            f"The model has {n_columns:,} columns of {nobs:,} rows; the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_BYTES // 2**30} GB.{culprit} Pass fixed effects "
            "with many levels as absorb=, which makes no dummies."
        )


def _plan(
    terms: Sequence[Term], infos: Mapping[str, FactorInfo], spanned: dict[frozenset[str], set[Any]]
) -> list[tuple[str, dict[str, bool]]]:
    """For each block in patsy's order, its term and whether each factor keeps all its columns."""
    numeric = {term: frozenset(c for c in term if infos[c].levels is None) for term in terms}
    groups = list(dict.fromkeys([frozenset(), *numeric.values()]))
    plan = []
    for term in sorted(terms, key=lambda term: (groups.index(numeric[term]), len(term))):
        for coding in patsy_internal("redundancy", "pick_contrasts_for_term")(
            PatsyTerm([LookupFactor(code) for code in term]),
            {LookupFactor(code) for code in numeric[term]},
            spanned.setdefault(numeric[term], set()),
        ):
            full = {factor.name(): whole for factor, whole in coding.items()}
            full |= dict.fromkeys(numeric[term], True)
            plan.append((term_name(term), {code: full[code] for code in term if code in full}))
    return plan


def _block(term: str, full: dict[str, bool], infos: Mapping[str, FactorInfo]) -> Block:
    contrasts: list[FloatArray | None] = []
    labels = []
    for code, whole in full.items():
        info = infos[code]
        if info.levels is None:
            contrasts.append(None)
            labels.append(
                [code] if info.width == 1 else [f"{code}[{j}]" for j in range(info.width)]
            )
            continue
        code_contrast_matrix = patsy_internal("contrasts", "code_contrast_matrix")
        try:
            coded = code_contrast_matrix(whole, list(info.levels), info.contrast, default=Treatment)
        except (PatsyError, ValueError, TypeError, IndexError) as error:
            raise FormulaError(
                f"Cannot code {code}, with levels {info.levels[:12]}: {error}"
            ) from None
        if len(coded.matrix) != info.width:
            raise FormulaError(
                f"The contrast of {code} needs a row for each of {info.levels[:12]}."
            )
        contrasts.append(np.asfortranarray(coded.matrix, dtype=float))
        labels.append([code + suffix for suffix in coded.column_suffixes])
    names = tuple(":".join(parts) or "Intercept" for parts in _combinations(labels))
    return Block(term, tuple(full), tuple(contrasts), names)


def fill_blocks(blocks: Sequence[Block], values: Mapping[str, Any], nobs: int) -> FloatArray:
    """Return the (nobs, columns) matrix of the blocks, in Fortran order."""
    matrix = np.empty((sum(len(block.names) for block in blocks), nobs))
    start = 0
    for block in blocks:
        block.fill(matrix[start : start + len(block.names)], values)
        start += len(block.names)
    return matrix.T
