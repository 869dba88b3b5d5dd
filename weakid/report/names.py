"""The names in a table of several fits: which are one term, and what the user calls them."""

from __future__ import annotations

import difflib
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from weakid.errors import SpecificationWarning, WeakIDError, warn

ABSORBED = "Absorbed: "
_QUOTED = r"""("[^"]*"|'[^']*')"""


def is_fit(fit: Any) -> bool:
    """Tell whether `fit` has a model, and coefficients with standard errors and p-values."""
    needed = ("params", "bse", "pvalues")
    try:
        return hasattr(fit, "model") and all(getattr(fit, name) is not None for name in needed)
    except (AttributeError, NotImplementedError, TypeError, ValueError):
        # statsmodels' results raise any of these when they have no standard errors.
        return False


def coefficient_names(fit: Any) -> list[str]:
    """Return the names of a weakid or statsmodels fit's `params`, which may go beyond its regressors."""
    model = fit.model
    given = [getattr(fit.params, "index", None), getattr(model, "exog_names", None)]
    given.append(getattr(getattr(model, "data", None), "param_names", None))
    for names in given:
        if names is not None and np.shape(fit.params) == (len(names),):
            seen: Counter[str] = Counter()
            distinct = []
            for name in map(str, names):
                seen[name] += 1
                distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
            return distinct
    raise WeakIDError(f"A {type(model).__name__} fit has no one column of named coefficients.")


def has_formula(fit: Any) -> bool:
    return getattr(fit.model, "_has_formula", hasattr(fit.model, "formula"))


def term_key(name: str) -> tuple[str, ...]:
    """Return a key that all spellings of one formula term share.

    It holds the term's factors, sorted, with one style of quotes and no spaces inside calls. So
    "b:I(a + 1)" and "I(a+1):b" have the same key.
    """
    factors = [""]
    brackets: list[str] = []
    for at, part in enumerate(re.split(_QUOTED, name)):
        if at % 2:  # the odd parts are the quoted ones
            factors[-1] += repr(part[1:-1])
            continue
        for mark in part:
            if mark in "([":
                brackets.append(mark)
            elif mark in ")]" and brackets:
                brackets.pop()
            if mark == ":" and not brackets:
                factors.append("")
            elif mark != " " or brackets[:1] != ["("]:
                factors[-1] += mark
    return tuple(sorted(factor.strip() for factor in factors))


def shared_spellings(groups: Iterable[Iterable[str]], literal: Collection[str]) -> dict[str, str]:
    """Map each name to the first spelling of its term, unless one of the `groups` has two of them.

    A group is one fit's names. The `literal` names come from data columns and not from a formula, so
    they are never respelt: a column "debt:equity" is not "equity:debt".
    """
    keyed = [{name: term_key(name) for name in group} for group in groups]
    counts = [Counter(group.values()) for group in keyed]
    ambiguous = {key for group in counts for key, count in group.items() if count > 1}
    first: dict[tuple[str, ...], str] = {}
    return {
        name: name if key in ambiguous or name in literal else first.setdefault(key, name)
        for group in keyed
        for name, key in group.items()
    }


class Labels:
    """The user's labels. Calling this with a name returns its label, or the name if it has none.

    A term is found in any of its spellings, unless it is `literal`.
    """

    def __init__(self, given: Mapping[Any, Any], literal: Collection[str]) -> None:
        self._literal = literal
        self._given = {str(name): str(label) for name, label in given.items()}
        self._by_key = {term_key(name): name for name in self._given}
        self._used: set[str] = set()
        self._unlabelled: set[str] = set()

    def _find(self, name: str) -> str | None:
        known: str | None = name
        if name not in self._given:
            known = None if name in self._literal else self._by_key.get(term_key(name))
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
