"""Read a hypothesis, however it is written, as linear restrictions on named parameters."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from scipy import linalg

from weakid.core.linalg import DEPENDENT
from weakid.core.types import FloatArray
from weakid.errors import WeakIDError, did_you_mean


@dataclass(frozen=True, eq=False)
class Restrictions:
    """`matrix @ params = values`, with independent rows."""

    matrix: FloatArray
    values: FloatArray
    names: tuple[str, ...]

    def __str__(self) -> str:
        rows = zip(self.matrix, self.values, strict=True)
        return ", ".join(f"{self.left_side(row)} = {value + 0.0:.10g}" for row, value in rows)

    def left_side(self, row: FloatArray) -> str:
        terms = [
            ("- " if weight < 0 else "+ ")
            + (name if abs(weight) == 1 else f"{abs(weight):g}*{name}")
            for weight, name in zip(row, self.names, strict=True)
            if weight
        ]
        return " ".join(terms).removeprefix("+ ")


def is_overid(hypothesis: Any) -> bool:
    return isinstance(hypothesis, str) and hypothesis.casefold() == "overid"


def read_hypothesis(hypothesis: Any, names: Sequence[str], targets: Sequence[str]) -> Restrictions:
    """Read a string, a dict, or values for all the `targets`, which None sets to zero."""
    if isinstance(hypothesis, pd.Series) and not isinstance(hypothesis.index, pd.RangeIndex):
        hypothesis = hypothesis.to_dict()
    if not (isinstance(hypothesis, Mapping) or _is_text(hypothesis) or _is_pair(hypothesis)):
        values = read_numbers(0.0 if hypothesis is None else hypothesis, "The hypothesis")
        if values.ndim and values.shape != (len(targets),):
            raise WeakIDError(
                f"The hypothesis has shape {values.shape}, but needs one value for each of "
                f"{', '.join(targets)}. To name parameters, write '{targets[0]} = 0'."
            )
        if np.isfinite(values).all():
            matrix = np.eye(len(names))[[names.index(name) for name in targets]]
            return Restrictions(matrix, np.full(len(targets), values), tuple(names))
        raise WeakIDError("The hypothesis must have finite numbers only.")
    return independent(read_restrictions(hypothesis, names))


def read_restrictions(hypothesis: Any, names: Sequence[str]) -> Restrictions:
    """Read what statsmodels' `t_test` takes: strings, a dict, a matrix, or (matrix, values)."""
    restrictions = _parsed(hypothesis, names)
    if restrictions is None:
        raise WeakIDError(
            f"Cannot read the hypothesis {', '.join(_respelt_parts(hypothesis, names))!r}. Write linear "
            f"equalities, separated by commas, such as '{names[-1]} = 0.1'."
        )
    return restrictions


def _parsed(hypothesis: Any, names: Sequence[str]) -> Restrictions | None:
    """Return the restrictions, or None for text that names only parameters but is no linear equality."""
    if isinstance(hypothesis, Mapping):
        positions = [find_parameter(name, names) for name in hypothesis]
        values = read_numbers(list(hypothesis.values()), "The hypothesis")
        hypothesis = np.eye(len(names))[positions], values
    if _is_text(hypothesis):
        hypothesis = _respelt_parts(hypothesis, names)
    try:
        with np.errstate(divide="ignore", invalid="ignore"):
            parsed = DesignInfo(list(names)).linear_constraint(hypothesis)
    except (
        PatsyError,
        ValueError,
        TypeError,
        IndexError,
        AssertionError,
        ArithmeticError,
    ) as error:
        if (fault := _explain(hypothesis, names, error)) is None:
            return None
        raise WeakIDError(fault) from None
    restrictions = Restrictions(parsed.coefs, parsed.constants[:, 0], tuple(names))
    if not (np.isfinite(parsed.coefs).all() and np.isfinite(parsed.constants).all()):
        raise WeakIDError(f"The hypothesis {restrictions} must have finite numbers only.")
    return restrictions


def independent(restrictions: Restrictions) -> Restrictions:
    """Leave out each restriction that earlier ones imply, and refuse one that contradicts them."""
    unit = np.abs(restrictions.matrix).max(axis=0)
    rows = restrictions.matrix / np.where(unit > 0, unit, 1)
    if np.linalg.matrix_rank(rows) == len(rows):
        return restrictions
    kept: list[int] = []
    for row in range(len(rows)):
        if np.linalg.matrix_rank(rows[[*kept, row]]) > len(kept):
            kept.append(row)
    solution = np.linalg.lstsq(rows[kept], restrictions.values[kept], rcond=None)[0]
    tolerance = DEPENDENT * np.abs(restrictions.values).max()
    if not kept or np.abs(rows @ solution - restrictions.values).max() > tolerance:
        raise WeakIDError(f"The restrictions {restrictions} contradict each other or say nothing.")
    return Restrictions(restrictions.matrix[kept], restrictions.values[kept], restrictions.names)


def completed(matrix: FloatArray) -> FloatArray:
    """Make the restrictions square with a row for each parameter that they leave free.

    The choice of those does not depend on units: for one restriction, all but the first it names.
    """
    size = np.abs(matrix).max(axis=0)
    pivots = linalg.qr(matrix / np.where(size > 0, size, 1), pivoting=True)[2]
    return np.vstack([matrix, np.eye(matrix.shape[1])[np.sort(pivots[len(matrix) :])]])


def find_parameter(name: object, names: Sequence[str], noun: str = "parameter") -> int:
    """Return the position of a parameter, or refuse with the nearest name."""
    name = respelt(name, names) if isinstance(name, str) else name
    if not isinstance(name, str) or name not in names:
        raise WeakIDError(_unknown(name, names, noun))
    return names.index(name)


def read_numbers(values: Any, what: str) -> FloatArray:
    """Return `values` as floats, infinite ones included."""
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise WeakIDError(f"{what} must be made of numbers, not {values!r}.") from None
    if np.isnan(numbers).any():
        raise WeakIDError(f"{what} must not hold NaN.")
    return numbers


def respelt(text: str, names: Sequence[str]) -> str:
    """Give terms such as I(w**2) the spaces that patsy has put in their parameters' names."""
    for name in names:
        if "(" in name and name not in text and "'" not in name and '"' not in name:
            loose = r"\s*".join(map(re.escape, name.replace(" ", "")))
            text = re.sub(rf"(?<![\w.]){loose}", name.replace("\\", r"\\"), text)
    return text


def _respelt_parts(text: str | Sequence[str], names: Sequence[str]) -> list[str]:
    return [respelt(part, names) for part in ([text] if isinstance(text, str) else text)]


def _is_text(hypothesis: Any) -> bool:
    parts = hypothesis if isinstance(hypothesis, list | tuple) else [hypothesis]
    return bool(parts) and all(isinstance(part, str) for part in parts)


def _is_pair(hypothesis: Any) -> bool:
    return isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]) > 0


def _unknown(name: object, names: Sequence[str], noun: str = "parameter") -> str:
    listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    return f"There is no {noun} {name!r}.{did_you_mean(name, names)} The {noun}s: {listed}."


def _explain(hypothesis: Any, names: Sequence[str], error: Exception) -> str | None:
    """Say why patsy refused a hypothesis, if the cause is a matrix's shape or an unknown name."""
    if not _is_text(hypothesis):
        return f"The restrictions do not fit the {len(names)} parameters: {error}"
    text = ", ".join(hypothesis)
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    rest = re.sub(rf"(?<![\w:.\[\]])(?:{known})(?![\w:.\[(])", "=", text)
    for word in map(str.strip, re.split(r"[=,+*/<>!-]", rest)):
        if re.search(r"[^\W\deE]", word):
            return _unknown(word, names)
    return None


def selector(chosen: Sequence[Any], names: Sequence[str]) -> FloatArray:
    """Return the matrix that picks the `chosen` parameters."""
    positions = [find_parameter(name, names) for name in chosen]
    if not positions or len(set(positions)) < len(positions):
        raise WeakIDError(f"Name each parameter once, not {list(chosen)}.")
    return (np.array(positions)[:, None] == np.arange(len(names))).astype(float)


def combinations(chosen: Sequence[Any], names: Sequence[str]) -> FloatArray:
    """Return a row of weights for each of `chosen`: a parameter's name, or a sum such as "a - 2*b"."""
    if all(not isinstance(text, str) or respelt(text, names) in names for text in chosen):
        return selector(chosen, names)
    if not _is_text(chosen):
        raise WeakIDError(f"Name each parameter or combination with a string, not {list(chosen)}.")
    read = _parsed(list(chosen), names)
    if read is None or len(read.values) > len(chosen) or read.values.any():
        raise WeakIDError(
            f"{', '.join(map(repr, chosen))} is not a parameter or a combination of parameters. "
            f"Write one sum without a constant, such as '{names[-1]} - {names[0]}'."
        )
    if len(independent(read).values) < len(chosen):
        raise WeakIDError(f"The combinations {list(chosen)} repeat each other.")
    return read.matrix
