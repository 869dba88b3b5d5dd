"""statsmodels' tables, with every name escaped in HTML, LaTeX and CSV."""

from __future__ import annotations

import csv
import io
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable
from statsmodels.stats.contrast import ContrastResults

from weakid.errors import WeakIDError
from weakid.inference.display import WIDTH
from weakid.markup import Figure, one_line, to_csv, to_html, to_latex

_GAP = "  "


class EscapedTable(SimpleTable):
    """A `SimpleTable` that is safe in every format. Its LaTeX needs booktabs.

    If long cells are wrapped over several rows, `unwrapped` has them whole, for HTML and CSV.
    """

    unwrapped: EscapedTable | None = None

    @classmethod
    def of(cls, table: SimpleTable) -> EscapedTable:
        """Convert a table in place."""
        table.__class__ = cls
        table.title = table.title and one_line(table.title)
        for cell in (cell for row in table for cell in row if isinstance(cell.data, str)):
            cell.data = one_line(cell.data)
        return table

    def _cells(self) -> Iterator[list[tuple[str, Any]]]:
        """Yield each row's texts without their padding, with statsmodels' kind of each cell."""
        for row in self:
            texts = (x.data if isinstance(x.data, Figure) else str(x.data).strip() for x in row)
            yield [(text, cell.datatype) for text, cell in zip(texts, row, strict=True)]

    def as_html(self, **layout: Any) -> str:
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{to_html(self.title)}</caption>")
        for row in EscapedTable._cells(self.unwrapped or self):
            cells = ""
            for text, kind in row:
                tag = "th" if kind in ("header", "stub") else "td"
                cells += f"<{tag}>{to_html(text)}</{tag}>"
            lines.append(f"<tr>{cells}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **layout: Any) -> str:
        rows = list(self._cells())
        lines = [rf"\begin{{tabular}}{{l{'c' * (len(rows[0]) - 1)}}}"]
        if self.title:
            lines.append(rf"\multicolumn{{{len(rows[0])}}}{{c}}{{{to_latex(self.title)}}} \\")
        lines.append(r"\toprule")
        for row in rows:
            lines.append(" & ".join(to_latex(text) for text, _ in row) + r" \\")
            if row[-1][1] == "header":
                lines.append(r"\midrule")
        lines += [r"\bottomrule", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def _csv_rows(self) -> list[list[str]]:
        rows = [[text for text, _ in row] for row in EscapedTable._cells(self.unwrapped or self)]
        return [[self.title], *rows] if self.title else rows

    def as_csv(self, **layout: Any) -> str:
        """Keep statsmodels' padded form, unless some cell needs quotes or an apostrophe."""
        rows = self._csv_rows()
        is_plain = _csv(rows).splitlines() == [",".join(row) for row in rows]
        return super().as_csv(**layout) if is_plain else _csv(rows)


def _csv(rows: Iterable[Sequence[str]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(to_csv, row) for row in rows)
    return buffer.getvalue()


def latex_label(label: str) -> str:
    """Return the LaTeX command for a label. A label cannot be escaped, so special signs are refused."""
    if found := re.search(r"[%\\{}#~\x00-\x1f]", label):
        raise WeakIDError(f"label={label!r} has {found[0]!r}, which a LaTeX label cannot hold.")
    return rf"\label{{{label}}}"


def text_table(
    title: str, header: Sequence[str] | None, rows: Sequence[Sequence[str]], aligns: str
) -> SimpleTable:
    """Return a table of statsmodels' width. Its last column takes the remaining width, and wraps.

    `aligns` has an "l" or an "r" for each column.
    """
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
    """Break a long cell between words, or a set between its pieces."""
    if not isinstance(text, Figure):
        return textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False) or [""]
    # A null character stands in for each space at which the line must not break.
    unbroken = text.replace(", ", ",\0").replace(" U", "\0U")
    lines = textwrap.wrap(unbroken, width, break_long_words=False, break_on_hyphens=False)
    return [Figure(line.replace("\0", " ")) for line in lines]


class EscapedSummary(Summary):
    """A statsmodels `Summary` that is safe in every format. Its LaTeX needs booktabs."""

    @classmethod
    def of(cls, summary: Summary) -> EscapedSummary:
        escaped = cls()
        escaped.tables = list(map(EscapedTable.of, summary.tables))
        escaped.extra_txt = summary.extra_txt
        return escaped

    def __repr__(self) -> str:
        return self.as_text()

    @property
    def _paragraphs(self) -> list[str]:
        return re.sub(r"\n +", " ", self.extra_txt or "").splitlines()

    def as_html(self) -> str:
        tables = [EscapedTable.of(table).as_html() for table in self.tables]
        return "\n".join([*tables, *(f"<p>{to_html(note)}</p>" for note in self._paragraphs)])

    def as_latex(self) -> str:
        tables = [EscapedTable.of(table).as_latex_tabular() for table in self.tables]
        return "\n\n".join([*tables, *(rf"\noindent {to_latex(x)}" for x in self._paragraphs)])

    def as_csv(self) -> str:
        tables = [_csv(EscapedTable.of(table)._csv_rows()) + "\n" for table in self.tables]
        return "".join(tables) + _csv([note] for note in self._paragraphs)


class EscapedSummary2(summary2.Summary):
    """The result of statsmodels' `summary2`, whose tables are DataFrames, safe in every format."""

    def _as_summary(self) -> EscapedSummary:
        summary = EscapedSummary()
        summary.tables = summary2._simple_tables(self.tables, self.settings)
        summary.tables[0].title = self.title
        summary.extra_txt = "\n".join(self.extra_txt)
        return summary

    def as_html(self) -> str:
        return self._as_summary().as_html()

    def as_latex(self, label: str = "") -> str:
        head = [r"\begin{table}", r"\caption{}", latex_label(label)]
        return "\n".join([*head, self._as_summary().as_latex(), r"\end{table}"])


class EscapedContrast(ContrastResults):
    """statsmodels' t test, whose table may show the user's names."""

    @classmethod
    def of(cls, test: ContrastResults) -> EscapedContrast:
        test.__class__ = cls
        return test

    def summary(self, *args: Any, **kwargs: Any) -> Any:
        """Return statsmodels' table of the test, with the names escaped in every format."""
        return EscapedTable.of(super().summary(*args, **kwargs))
