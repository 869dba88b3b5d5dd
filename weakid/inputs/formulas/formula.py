"""Split ``y ~ [x ~ z] + w`` into the terms of its four parts."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from tokenize import TokenError
from typing import Any

from patsy import ModelDesc, PatsyError

from weakid.core.data.wide_rows import MAX_COLUMNS
from weakid.errors import FormulaError, SpecificationWarning, warn
from weakid.inputs.formulas.patsy_internals import patsy_internal
from weakid.storage.records import stored

# The code of each factor that a term multiplies. The intercept has none.
Term = tuple[str, ...]

SPELLING = "y ~ [x ~ z1 + z2] + w"
_QUOTING = 'Write a column whose name has spaces or signs as Q("its name")'
_LAGS = ("lag", "lead", "shift")
_BLOCK = "_weakid_block_"
_QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_CLOSER = {"(": ")", "[": "]", "{": "}"}


@stored("Formula", "text dependent controls endogenous instruments")
@dataclass(frozen=True)
class Formula:
    """The outcome's code and the terms of each role."""

    text: str
    dependent: str
    controls: tuple[Term, ...]
    endogenous: tuple[Term, ...]
    instruments: tuple[Term, ...]

    @property
    def factors(self) -> list[str]:
        terms = (*self.endogenous, *self.instruments, *self.controls)
        return list(dict.fromkeys([self.dependent, *(code for term in terms for code in term)]))


def term_name(term: Term) -> str:
    return ":".join(term) or "Intercept"


def parse_factor(code: str) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        raise FormulaError(
            f"Cannot read the term {code!r}. Join terms with +. {_QUOTING}."
        ) from None
    except (RecursionError, MemoryError):  # Python's parser raises either on deep nesting
        raise too_nested(code) from None


def too_nested(code: str) -> FormulaError:
    return FormulaError(
        f"{code[:40]}... chains too many operations for Python. Compute it as a column, or split it "
        "with parentheses."
    )


def parse_formula(text: str) -> Formula:
    """Read a formula that has one ``[endogenous ~ instruments]`` block."""
    tildes, blocks = _scan(text)
    if len(blocks) != 1 or len(tildes) != 1 or blocks[0][0] < tildes[0]:
        raise _misspelt(text, _structure_fault(tildes, blocks))
    start, tilde, stop = blocks[0]
    dependent, controls = _terms(f"{text[:start]} {_BLOCK} {text[stop + 1 :]}", text)
    if any(_BLOCK in term_name(term) for term in controls if term != (_BLOCK,)):
        fault = "The block must be added to the other terms: interactions go inside it"
        raise _misspelt(text, fault, "y ~ [x + x:w ~ z + z:w] + w")
    if (_BLOCK,) not in controls:
        raise _misspelt(text, "The block must be added to the other terms with +")
    controls.remove((_BLOCK,))
    inner = [text[start + 1 : tilde], text[tilde + 1 : stop]]
    endogenous, instruments = (
        _terms(f"0 + {part}", text)[1] if part.strip() else [] for part in inner
    )
    if not endogenous or not instruments:
        raise _misspelt(text, "The block needs regressors before its ~ and instruments after it")
    known = {frozenset(term) for term in controls}
    excluded = [term for term in instruments if frozenset(term) not in known]
    formula = Formula(
        text, _outcome(dependent, text), *map(tuple, (controls, endogenous, excluded))
    )
    _check_roles(formula)
    return formula


def parse_regression(text: str) -> Formula:
    """Read a formula without a block."""
    tildes, blocks = _scan(text)
    if blocks or len(tildes) != 1:
        raise _misspelt(text, "This model takes one ~ and no block of instruments", "y ~ z + w")
    dependent, controls = _terms(text, text)
    return Formula(text, _outcome(dependent, text), tuple(controls), (), ())


def _scan(text: str) -> tuple[list[int], list[tuple[int, int, int]]]:
    """Find the outer tildes, and each block's opening bracket, tilde and closing bracket."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be a string such as {SPELLING!r}.")
    masked = _QUOTED.sub(lambda match: "q" * len(match[0]), text)
    tildes: list[int] = []
    blocks: list[tuple[int, int, int]] = []
    opened: list[tuple[int, list[int]]] = []
    for at, mark in enumerate(masked):
        if mark in "([{":
            opened.append((at, []))
        elif mark in ")]}":
            if not opened or _CLOSER[masked[opened[-1][0]]] != mark:
                raise _misspelt(text, f"The {mark} at position {at} closes nothing")
            start, inner = opened.pop()
            is_subscript = re.search(r"[\w)\]]$", masked[:start].rstrip())
            has_left = inner and masked[start + 1 : inner[0]].strip()
            if mark == "]" and (has_left or not is_subscript):
                blocks += [(start, tilde, at) for tilde in inner]
        elif (
            masked[at : at + 2] == "**"
            and re.search(r"\w\s*$", masked[:at])
            and _in_terms(masked, opened)
        ):
            raise _misspelt(
                text,
                "Outside I(), ** crosses terms and is not a power",
                "y ~ [x ~ z] + w + I(w**2)",
            )
        elif mark in "#`":
            raise _misspelt(text, "A formula cannot hold a comment" if mark == "#" else _QUOTING)
        elif mark == "~":
            (opened[-1][1] if opened else tildes).append(at)
        elif mark == "|" and not opened:
            raise _misspelt(
                text, "Instruments go in a bracket block, and fixed effects in absorb=, not after |"
            )
    if opened:
        raise _misspelt(
            text, f"The {masked[opened[-1][0]]} at position {opened[-1][0]} is not closed"
        )
    return tildes, blocks


def _in_terms(masked: str, opened: list[tuple[int, list[int]]]) -> bool:
    """Tell whether every open bracket groups terms, so that none is a call or a subscript."""
    return not any(re.search(r"[\w)\]]$", masked[:start].rstrip()) for start, _ in opened)


def _structure_fault(tildes: list[int], blocks: list[tuple[int, int, int]]) -> str:
    if not blocks:
        return "The formula has no [endogenous ~ instruments] block"
    if len(blocks) > 1:
        return "Put all the endogenous regressors in one block with one ~, as [x1 + x2 ~ z1 + z2]"
    return "The formula needs one ~ after the outcome, and the block to the right of it"


def _terms(code: str, text: str) -> tuple[list[Term], list[Term]]:
    """Return the terms on the left and the right of `code`. Errors quote the user's formula, `text`."""
    try:
        one_line = re.sub(r"\s*[\r\n]\s*", " ", code).strip()
        tree = _balanced(patsy_internal("parse_formula", "parse_formula")(one_line))
        if _size(tree)[0] > MAX_COLUMNS:
            fault = f"It expands past the limit of {MAX_COLUMNS:,} columns. Cross fewer variables"
            raise _misspelt(text, fault, "y ~ [x ~ z] + (a + b + c)**2")
        parsed = ModelDesc.from_formula(tree)
    except (PatsyError, TokenError, SyntaxError, AssertionError) as error:
        reason = str(getattr(error, "message", error)).replace(_BLOCK, "[...]")
        raise _misspelt(text, f"patsy says: {reason}") from None
    except RecursionError:
        raise too_nested(text) from None
    left, right = (
        [tuple(factor.code for factor in term.factors) for term in side]
        for side in (parsed.lhs_termlist, parsed.rhs_termlist)
    )
    return left, right


def _balanced(node: Any) -> Any:
    """Regroup a + b + c + d as (a + b) + (c + d), since patsy's recursion is as deep as a sum is long."""
    parts = []
    first = node
    # "+ 0" removes the intercept of all that precedes it, so it keeps its place.
    while first.type == "+" and len(first.args) == 2 and first.args[1].type != "ZERO":
        parts.append(first.args[1])
        first = first.args[0]
    if not parts:
        return type(node)(node.type, node.token, list(map(_balanced, node.args)), node.origin)
    parts = [_balanced(part) for part in [first, *parts[::-1]]]
    while len(parts) > 1:
        pairs = [parts[at : at + 2] for at in range(0, len(parts), 2)]
        parts = [type(node)("+", node.token, x, node.origin) if x[1:] else x[0] for x in pairs]
    return parts[0]


def _size(node: Any) -> tuple[int, set[str]]:
    """Return at most how many terms a part of patsy's parse tree makes, and of which factors."""
    if not node.args:
        return 1, {node.token.extra}
    sizes = [_size(part) for part in node.args]
    a, first = sizes[0]
    b, second = sizes[-1]
    count = {"*": a + b + a * b, ":": a * b, "-": a}.get(node.type, a + b)
    if node.type == "**" and str(power := node.args[-1].token.extra).isdigit():
        count = sum(math.comb(a, order) for order in range(1, min(int(power), a) + 1))
    return min(count, 2 ** len(first | second)), first | second


def _outcome(terms: list[Term], text: str) -> str:
    if len(terms) != 1 or len(terms[0]) != 1:
        raise _misspelt(text, "The left side must be one outcome; write arithmetic as I(a - b)")
    return terms[0][0]


def _check_roles(formula: Formula) -> None:
    endogenous = {frozenset(term) for term in formula.endogenous}
    for role, terms in (("a control", formula.controls), ("an instrument", formula.instruments)):
        for term in terms:
            if frozenset(term) in endogenous:
                fault = f"{term_name(term)} is both endogenous and {role}: name it once"
                raise _misspelt(formula.text, fault)
    if (formula.dependent,) in (*formula.controls, *formula.endogenous, *formula.instruments):
        raise _misspelt(formula.text, f"The outcome {formula.dependent} is on both sides")
    if not formula.instruments:
        raise _misspelt(formula.text, "Every instrument is also a control, so none is excluded")


def warn_if_endogenous(formula: Formula, variables: dict[str, set[str]]) -> None:
    """Warn of exogenous terms built from an endogenous variable, given each factor's variables."""

    def used(term: Term) -> set[tuple[Any, str]]:
        return {
            (name, lags)
            for code in term
            for name, lags in _names_with_lags(parse_factor(code), "")
            if name in variables[code]
        }

    own = [used(term) for term in formula.endogenous]
    for term in (*formula.controls, *formula.instruments):
        if any(names and names <= used(term) for names in own):
            warn(
                f"{term_name(term)} is built from an endogenous variable but is treated as "
                "exogenous. If it is endogenous too, move it to the left side of the block and "
                "add an instrument for it, as in [x + x:w ~ z + z:w].",
                SpecificationWarning,
            )


def _names_with_lags(node: ast.AST, lags: str) -> Iterator[tuple[Any, str]]:
    """Yield each name or literal in an expression, with a text that identifies the lags around it.

    `lags` is that text so far. A lag of an endogenous variable thus counts as another variable.
    """
    if isinstance(node, ast.Call):
        function = getattr(node.func, "id", getattr(node.func, "attr", ""))
        if function in _LAGS:
            # The first argument of lag(x, 2) is the variable, but that of x.shift(2) is not.
            options = node.args[1:] if isinstance(node.func, ast.Name) else node.args
            lags += "".join(map(ast.dump, [*options, *node.keywords])) + "lag"
    if isinstance(node, ast.Name | ast.Constant):
        yield getattr(node, "id", getattr(node, "value", None)), lags
    for child in ast.iter_child_nodes(node):
        yield from _names_with_lags(child, lags)


def _misspelt(text: str, fault: str, spelling: str = SPELLING) -> FormulaError:
    shown = text if len(text) <= 300 else f"{text[:300]}..."
    return FormulaError(f"Cannot use the formula {shown!r}. {fault}. The spelling is {spelling!r}.")
