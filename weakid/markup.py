"""Text for HTML, LaTeX and CSV. Everything is escaped here, and only a `Figure` is typeset."""

from __future__ import annotations

import html
import re
import unicodedata


class Figure(str):
    """A number or a set that weakid has formatted. Any other text may be a user's, and stays as it is."""


_MINUS = re.compile(r"-(?=[\d.]|inf)")
_SMALL_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
# Capitals that look like Latin ones have no command, and Unicode has no capital final sigma.
_CAPITAL_GREEK = (
    "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P Sigma Sigma T Upsilon Phi X Psi Omega"
)
# Each of these signs is followed by its command.
_SIGNS = (
    "µmu ϑvartheta ϕphi ϖvarpi ϱvarrho ϵepsilon ∆Delta ℓell ′prime ∂partial √surd ∞infty "
    "≤leq ≥geq ≠neq ≈approx ≡equiv ∈in ∪cup ∑sum ∏prod →to"
)
_SYMBOLS = {
    **dict(enumerate(_SMALL_GREEK.split(), start=ord("α"))),
    **dict(enumerate(_CAPITAL_GREEK.split(), start=ord("Α"))),
    **{ord(sign[0]): sign[1:] for sign in _SIGNS.split()},
}
_ACCENTS = {"\u0301": "acute", "\u0302": "hat", "\u0303": "tilde", "\u0304": "bar", "\u0307": "dot"}
_ACCENTED = re.compile(rf"(\$\\[A-Za-z]+\$|[A-Za-z])([{''.join(_ACCENTS)}])")
_LATEX = {
    **{ord(mark): "\\" + mark for mark in "&%$#_{}"},
    **{ord(mark): f"${mark}$" for mark in "<>|"},
    ord("\\"): r"\textbackslash{}",
    ord("~"): r"\textasciitilde{}",
    ord("^"): r"\textasciicircum{}",
    ord("`"): r"\textasciigrave{}",
    ord('"'): r'\texttt{"}',
    # After \\ or \midrule, a bracket or a star would be read as an argument.
    ord("["): "{[}",
    ord("*"): "{*}",
    # pdflatex knows no Greek or mathematics in text.
    **{code: name if len(name) == 1 else f"$\\{name}$" for code, name in _SYMBOLS.items()},
    **{0x2080 + digit: f"$_{digit}$" for digit in range(10)},
    0x2212: "$-$",
}


def one_line(text: str) -> str:
    """Replace line breaks, tabs and other control characters by spaces."""
    if isinstance(text, Figure):
        return text
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def to_html(text: str) -> str:
    escaped = html.escape(one_line(text))
    if not isinstance(text, Figure):
        return escaped
    return _MINUS.sub("\u2212", escaped).replace("inf", "\u221e").replace(" U", " \u222a")


def to_latex(text: str) -> str:
    # LaTeX knows accented Latin letters as single characters, and accented Greek ones not at all.
    composed = unicodedata.normalize("NFC", one_line(text))
    escaped = re.sub("[\u0386-\u03ce]", lambda x: unicodedata.normalize("NFD", x[0]), composed)
    escaped = _ACCENTED.sub(_with_accent, escaped.translate(_LATEX))
    if not isinstance(text, Figure):
        return re.sub(r"-(?=-)", "-{}", escaped)  # two hyphens would make a dash
    escaped = re.sub(r"(-?)inf", r"$\1\\infty$", escaped)
    return re.sub(r"(?<!\S)U(?!\S)", r"$\\cup$", _MINUS.sub("$-$", escaped))


def _with_accent(found: re.Match[str]) -> str:
    return f"$\\{_ACCENTS[found[2]]}{{{found[1].strip('$')}}}$"


def to_csv(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would take for a formula. Numbers stay numbers."""
    text = one_line(text)
    is_number = isinstance(text, Figure) or re.fullmatch(r"[-+][\d.]+(e[-+]?\d+)?", text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) and not is_number else text
