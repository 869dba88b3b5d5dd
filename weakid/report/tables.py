"""statsmodels' tables, with every name escaped in HTML, LaTeX and CSV."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from weakid.inference.display import WIDTH

_GAP = "  "
_SMALL_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda "
"mu nu xi pi rho sigma tau phi chi psi omega"
_CAPITAL_GREEK = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{mark: f"${mark}$" for mark in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    # After \\ or \midrule, a bracket or a star would be read as an argument.
    "[": "{[}",
    "*": "{*}",
    # pdflatex knows no Greek or mathematics in text.
    **{
        unicodedata.lookup(f"greek small letter {x}".replace("lambda", "lamda")): f"$\\{x}$"
        for x in _SMALL_GREEK.split()
    },
    **{
        unicodedata.lookup(f"greek capital letter {x}".replace("Lambda", "Lamda")): f"$\\{x}$"
        for x in _CAPITAL_GREEK.split()
    },
    "\u2264": r"$\leq$",
    "\u2265": r"$\geq$",
    "\u2260": r"$\neq$",
    "\u2212": "$-$",
    "\u2206": r"$\Delta$",
}


def escape_latex(text: str) -> str:
    escaped = "".join(_LATEX.get(mark, mark) for mark in text)
    escaped = re.sub(r"(?<=\()-inf\b|(?<=, )inf\b", lambda end: f"${end[0][:-3]}\\infty$", escaped)
    return re.sub(r"(?<=[\])]) U(?= |$)", r" $\\cup$", escaped)


def as_csv_text(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would take for a formula. Numbers stay numbers."""
    is_number = re.fullmatch(r"[-+](inf|[\d.]+(e[-+]?\d+)?)\**", text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) and not is_number else text


def text_table(
    title: str, header: Sequence[str] | None, rows: Sequence[Sequence[str]], aligns: str
) -> SimpleTable:
    """Return a table of statsmodels' width, whose last column takes up or wraps what is left."""
    lines = [*([header] if header else []), *rows]
    widths = [max(len(line[column]) for line in lines) for column in range(len(aligns) - 1)]
    widths.append(max(WIDTH - sum(widths) - len(_GAP) * len(widths), 24))
    wrapped = []
    for *labels, last in rows:
        first, *rest = _wrap_cell(last, widths[-1])
        wrapped += [[*labels, first], *([""] * len(labels) + [line] for line in rest)]
    layout = {"colwidths": widths, "colsep": _GAP, "data_aligns": aligns, "data_fmts": ["%s"]}
    table = SimpleTable(wrapped, header, title=title, txt_fmt=layout)
    table.unwrapped = SimpleTable(rows, header, title=title)
    for row in table:
        for cell, align in zip(row, aligns, strict=True):
            cell._fmt["header_align"] = align
    return table


def _wrap_cell(text: str, width: int) -> list[str]:
    """Break a long cell between words, or between the pieces of a set."""
    unbroken = re.sub(
        r"(?<=[\d f]), (?=[-\di])|(?<=[\])]) (?=U )", lambda m: m[0][:-1] + "\0", text
    )
    lines = textwrap.wrap(unbroken, width, break_long_words=False, break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines] or [""]


def _cells(table: SimpleTable) -> Iterator[list[tuple[str, str]]]:
    """Yield each row's texts, with "header", "stub" or "data" for each."""
    for row in table:
        kinds = [cell.datatype if cell.datatype in ("header", "stub") else "data" for cell in row]
        yield [(str(cell.data).strip(), kind) for cell, kind in zip(row, kinds, strict=True)]


def _html(table: SimpleTable) -> str:
    lines = ['<table class="simpletable">']
    if table.title:
        lines.append(f"<caption>{html.escape(table.title)}</caption>")
    for row in _cells(table):
        tags = [("td" if kind == "data" else "th", html.escape(text)) for text, kind in row]
        lines.append("<tr>" + "".join(f"<{tag}>{text}</{tag}>" for tag, text in tags) + "</tr>")
    return "\n".join([*lines, "</table>"])


def _latex(table: SimpleTable) -> str:
    rows = list(_cells(table))
    lines = [r"\begin{center}", rf"\begin{{tabular}}{{l{'c' * (len(rows[0]) - 1)}}}"]
    if table.title:
        lines.append(rf"\multicolumn{{{len(rows[0])}}}{{c}}{{{escape_latex(table.title)}}} \\")
    lines.append(r"\toprule")
    for row in rows:
        lines.append(" & ".join(escape_latex(text) for text, _ in row) + r" \\")
        if row[-1][1] == "header":
            lines.append(r"\midrule")
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", r"\end{center}"])


class EscapedSummary(Summary):
    """A statsmodels `Summary` that is safe in every format. Its LaTeX needs booktabs."""

    def __repr__(self) -> str:
        return self.as_text()

    @property
    def _paragraphs(self) -> list[str]:
        return re.sub(r"\n +", " ", self.extra_txt or "").splitlines()

    @property
    def _unwrapped(self) -> list[SimpleTable]:
        return [getattr(table, "unwrapped", table) for table in self.tables]

    def as_html(self) -> str:
        notes = [f"<p>{html.escape(note)}</p>" for note in self._paragraphs]
        return "\n".join([*map(_html, self._unwrapped), *notes])

    def as_latex(self) -> str:
        notes = [rf"\noindent {escape_latex(note)}" for note in self._paragraphs]
        return "\n\n".join([*map(_latex, self.tables), *notes])

    def as_csv(self) -> str:
        buffer = io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        for table in self._unwrapped:
            writer.writerows([[as_csv_text(table.title)]] if table.title else [])
            writer.writerows([as_csv_text(text) for text, _ in row] for row in _cells(table))
            writer.writerow([])
        writer.writerows([as_csv_text(note)] for note in self._paragraphs)
        return buffer.getvalue()
