"""The columns that a formula's terms stand for. patsy chooses them; NumPy fills them."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from patsy import LookupFactor, PatsyError, Treatment
from patsy import Term as PatsyTerm
from scipy import sparse

from weakid.core.data.factored import Matrix
from weakid.core.data.piecewise import SMALL_DATA
from weakid.core.data.span import MAX_WIDTH, fits_width
from weakid.core.data.wide_rows import MAX_BYTES, MAX_COLUMNS, are_many, fits_densely
from weakid.core.threads import in_threads
from weakid.core.types import FloatArray
from weakid.errors import DataError, FormulaError
from weakid.inputs.formulas.formula import Formula, Term, term_name
from weakid.inputs.formulas.patsy_internals import patsy_internal
from weakid.storage.records import stored


@dataclass(frozen=True, eq=False)
class FactorInfo:
    """A categorical factor has `levels` and perhaps a `contrast`; a numeric one has a `width`."""

    levels: tuple[Any, ...] | None
    width: int
    contrast: Any = None


@stored("Block", "term factors contrasts names")
@dataclass(frozen=True, eq=False)
class Block:
    """Columns of one term: all products of one column from each factor, the first changing fastest.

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


def sparse_columns(block: Block, values: Mapping[str, Any]) -> Matrix:
    """Return what `Block.fill` writes, as a sparse matrix (rows, columns)."""
    parts = [
        sparse.csr_array(np.transpose(values[code]))
        if matrix is None
        else sparse.csr_array(matrix)[values[code]]
        for code, matrix in zip(block.factors, block.contrasts, strict=True)
    ]
    return functools.reduce(_row_products, parts)


def _row_products(first: Matrix, second: Matrix) -> Matrix:
    """Multiply each row's entries in pairs, with the column of `first` changing fastest."""
    own = np.diff(first.indptr)
    other = np.diff(second.indptr)
    pointers = np.append(0, np.cumsum(own * other, dtype=np.int64))
    row = np.repeat(np.arange(len(own)), own * other)
    right, left = np.divmod(np.arange(len(row)) - pointers[row], own[row])
    left = left + first.indptr[row]
    right = right + second.indptr[row]
    columns = first.indices[left] + first.shape[1] * second.indices[right].astype(np.int64)
    shape = len(own), first.shape[1] * second.shape[1]
    return sparse.csr_array((first.data[left] * second.data[right], columns, pointers), shape)


def _combinations(choices: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
    """Return the Cartesian product with the first choice changing fastest, as in patsy."""
    return [picks[::-1] for picks in itertools.product(*choices[::-1])]


def code_formula(
    formula: Formula, infos: Mapping[str, FactorInfo], nobs: int, levels: Sequence[int]
) -> tuple[list[Block], list[Block], list[Block], bool]:
    """Choose the columns of each term.

    The controls are coded first. The instruments and the endogenous regressors are each coded to add
    only what the controls do not already span.

    Parameters
    ----------
    formula : Formula
    infos : dict
        Each factor's levels or width, by its code.
    nobs : int
    levels : sequence of int
        The number of levels of each absorbed effect.

    Returns
    -------
    instruments, controls, endogenous : list of Block
    is_sparse : bool
        Whether to keep the instruments as a sparse matrix.
    """
    for term in (*formula.controls, *formula.endogenous, *formula.instruments):
        # patsy would first list every subset of the term's factors.
        if (cells := math.prod(infos[code].width for code in term)) > MAX_WIDTH and len(term) > 3:
            require_size(cells, nobs, term_name(term))
    spanned: dict[frozenset[str], set[Any]] = {}

    controls = _plan(formula.controls, infos, spanned)
    instruments, endogenous = (
        _plan(terms, infos, {key: set(used) for key, used in spanned.items()})
        for terms in (formula.instruments, formula.endogenous)
    )
    own = _widths(instruments, infos)
    others = _widths([*controls, *endogenous], infos)
    k = sum(own.values())
    kinds = {infos[code].levels is None for _, full in instruments for code in full}
    # Cross products lose digits that numeric columns may need, so those stay dense while they can.
    is_sparse = kinds == {False} or (False in kinds and not fits_densely(8 * k, nobs))
    is_sparse &= are_many(k, nobs) and fits_width(levels, k + sum(others.values()))
    widths = others if is_sparse else own | others
    widest = max(widths, key=widths.__getitem__, default="")
    require_size(sum(widths.values()), nobs, widest, is_instrument=widest in own)
    first, second, third = (
        [_block(term, full, infos, is_sparse and plan is instruments) for term, full in plan]
        for plan in (instruments, controls, endogenous)
    )
    return first, second, third, is_sparse


def _widths(
    plan: Sequence[tuple[str, dict[str, bool]]], infos: Mapping[str, FactorInfo]
) -> dict[str, int]:
    """Return the number of columns of each term in a `plan`."""
    widths: dict[str, int] = {}
    for term, full in plan:
        count = math.prod(infos[code].width - (not whole) for code, whole in full.items())
        widths[term] = widths.get(term, 0) + count
    return widths


def require_size(n_columns: int, nobs: int, widest: str = "", is_instrument: bool = False) -> None:
    """Refuse a design that would exhaust memory, before any of it is made."""
    if not fits_densely(n_columns, nobs):
        advice = "Pass fixed effects with many levels as absorb=, which makes no dummies."
        if is_instrument:
            advice = (
                f"Categorical instruments are kept sparse up to {MAX_WIDTH:,} columns, which count the "
                "controls and the absorbed levels beside the widest effect's. Merge or drop small levels."
            )
        culprit = f" The widest term is {widest}." if widest else ""
        raise DataError(
            f"The model has {n_columns:,} columns of {nobs:,} rows; the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_BYTES // 2**30} GB.{culprit} {advice}"
        )


def _plan(
    terms: Sequence[Term], infos: Mapping[str, FactorInfo], spanned: dict[frozenset[str], set[Any]]
) -> list[tuple[str, dict[str, bool]]]:
    """For each block in patsy's order, return its term and whether each factor keeps all its columns.

    `spanned` is patsy's record of what earlier terms span, and is updated.
    """
    numeric = {term: frozenset(c for c in term if infos[c].levels is None) for term in terms}
    groups = {group: at for at, group in enumerate(dict.fromkeys([frozenset(), *numeric.values()]))}
    plan = []
    for term in sorted(terms, key=lambda term: (groups[numeric[term]], len(term))):
        for coding in patsy_internal("redundancy", "pick_contrasts_for_term")(
            PatsyTerm([LookupFactor(code) for code in term]),
            {LookupFactor(code) for code in numeric[term]},
            spanned.setdefault(numeric[term], set()),
        ):
            full = {factor.name(): whole for factor, whole in coding.items()}
            full |= dict.fromkeys(numeric[term], True)
            plan.append((term_name(term), {code: full[code] for code in term if code in full}))
    return plan


def _block(
    term: str, full: dict[str, bool], infos: Mapping[str, FactorInfo], is_sparse: bool
) -> Block:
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
        if is_sparse and info.contrast is None:
            # patsy's own matrix of treatment contrasts is dense, with a row and a column for each level.
            first = 0 if whole else 1
            contrasts.append(sparse.csr_array(sparse.identity(info.width))[:, first:])
            name_levels = patsy_internal("contrasts", "_name_levels")
            suffixes = name_levels("" if whole else "T.", info.levels)
            labels.append([code + suffix for suffix in suffixes[first:]])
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


def fill_blocks(
    blocks: Sequence[Block], values: Mapping[str, Any], nobs: int, use_threads: bool = True
) -> FloatArray:
    """Return the (nobs, columns) matrix of the blocks, in Fortran order."""
    matrix = np.empty((sum(len(block.names) for block in blocks), nobs))
    outs = np.split(matrix, np.cumsum([len(block.names) for block in blocks])[:-1])
    run: Any = in_threads if use_threads and matrix.size > SMALL_DATA else map
    list(run(lambda at: blocks[at].fill(outs[at], values), range(len(blocks))))
    return matrix.T
