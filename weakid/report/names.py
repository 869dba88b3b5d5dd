"""The names in a table of several fits: which are one term, and what the user calls them."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from weakid.errors import SpecificationWarning, WeakIDError, warn

ABSORBED = "Absorbed: "
_QUOTED = r"""("[^"]*"|'[^']*')"""


def is_fit(fit: Any) -> bool:
    try:
        return all(hasattr(fit, name) for name in ("model", "params", "bse", "pvalues"))
    except (NotImplementedError, ValueError):  # statsmodels' ways to say that a fit has no errors
        return False


def coefficient_names(fit: Any) -> list[str]:
    """Return the names of a weakid or statsmodels fit's `params`, which may go beyond its regressors."""
    given = [getattr(fit.params, "index", ()), fit.model.exog_names or ()]
    given.append(getattr(getattr(fit.model, "data", None), "param_names", ()))
    for names in given:
        if np.shape(fit.params) == (len(names),):
            return list(map(str, names))
    raise WeakIDError(f"A {type(fit.model).__name__} fit has no one column of named coefficients.")


def term_key(name: str) -> tuple[str, ...]:
    """Return what the spellings of one term share: its factors in order, without spaces in their code."""
    factors = [""]
    brackets: list[str] = []
    for at, part in enumerate(re.split(_QUOTED, name)):
        if at % 2:
            factors[-1] += repr(part[1:-1])
            continue
        for mark in part:
            if mark in "([":
                brackets.append(mark)
            elif mark in ")]" and brackets:
                brackets.pop()
            if mark == ":" and not brackets:
                factors.append("")
            elif mark != " " or "(" not in brackets:
                factors[-1] += mark
    return tuple(sorted(factor.strip() for factor in factors))


def shared_spellings(groups: Iterable[Iterable[str]]) -> dict[str, str]:
    """Map each name to the first spelling of its term, unless one of the `groups` has two of them."""
    keyed = [{name: term_key(name) for name in group} for group in groups]
    ambiguous = set()
    for group in keyed:
        seen: set[tuple[str, ...]] = set()
        for key in group.values():
            if key in seen:
                ambiguous.add(key)
            seen.add(key)
    first: dict[tuple[str, ...], str] = {}
    return {
        name: name if key in ambiguous else first.setdefault(key, name)
        for group in keyed
        for name, key in group.items()
    }


class Labels:
    """What the user calls things. A term is found in any of its spellings."""

    def __init__(self, given: Mapping[Any, Any]) -> None:
        self._given = {str(name): str(label) for name, label in given.items()}
        self._by_key = {term_key(name): name for name in self._given}
        self._used: set[str] = set()
        self._unlabelled: set[str] = set()

    def _find(self, name: str) -> str | None:
        known = name if name in self._given else self._by_key.get(term_key(name))
        if known is None:
            self._unlabelled.add(name)
            return None
        self._used.add(known)
        return self._given[known]

    def __call__(self, name: str) -> str:
        if (label := self._find(name)) is not None:
            return label
        if not name.startswith(ABSORBED):
            return name
        effect = name.removeprefix(ABSORBED)
        if (label := self._find(effect)) is not None:
            return ABSORBED + label
        return ABSORBED + "".join(map(self, re.split(r"([\[\]:])", effect)))

    def warn_of_near_misses(self, hidden: Iterable[str]) -> None:
        """One dict often serves several tables, so only a label that looks mistyped gets a warning."""
        for name in sorted(self._given.keys() - self._used - set(hidden)):
            for near in difflib.get_close_matches(name, self._unlabelled, n=1, cutoff=0.8):
                message = f"The label of {name!r} is not used. Did you mean {near!r}?"
                warn(message, SpecificationWarning)
