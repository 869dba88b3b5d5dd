"""A table of several fits, typeset for a journal in LaTeX and for the screen in HTML."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from statsmodels.iolib.table import SimpleTable

from weakid.inference.display import wrap_notes
from weakid.markup import Figure, to_html, to_latex
from weakid.report.tables import EscapedSummary, EscapedTable, latex_label

# The text width of LaTeX's article class, in characters of its small size, and a column's padding.
_PAGE = 78
_PADDING = 3
# The CSS of every HTML cell, and of those under a horizontal rule.
_PLAIN = "padding:1px 10px;"
_RULED = _PLAIN + "border-top:1px solid;"
# Starts a LaTeX cell of fixed width. The empty space lets its first word be hyphenated.
_CENTRED = r"\centering\hspace{0pt}"


@dataclass(frozen=True)
class TablePanel:
    """Rows between two rules, each a label and a cell for every fit. The `title` may be empty."""

    title: str
    rows: list[list[str]]


class JournalTable(EscapedSummary):
    """A `Summary` whose one table has `header` rows and `panels`. Its LaTeX needs only booktabs."""

    def __init__(
        self,
        header: list[list[str]],
        panels: Sequence[TablePanel],
        notes: Sequence[str],
        caption: str | None,
        label: str | None,
    ) -> None:
        super().__init__()
        self._header = header
        self._panels = [panel for panel in panels if panel.rows]
        self._notes = list(notes)
        self._caption = caption
        self._label = label
        blank = [""] * (len(header[0]) - 1)
        rows = header[1:]
        for panel in self._panels:
            if panel.title:
                rows.append([panel.title, *blank])
            rows += panel.rows
        layout = {
            "data_aligns": "l" + "c" * len(blank),
            "colsep": "  ",
            "data_fmts": ["%s"],
            "table_dec_below": "=",
        }
        table = SimpleTable(rows, header[0], title=caption or "", txt_fmt=layout)
        self.tables.append(EscapedTable.of(table))
        self.add_extra_txt(wrap_notes(self._notes))

    def as_html(self) -> str:
        def full_row(content: str, style: str) -> str:
            return f'<tr><td colspan="{len(self._header[0])}" style="{style}">{content}</td></tr>'

        anchor = f' id="{to_html(self._label)}"' if self._label else ""
        style = "border-collapse:collapse;border-top:2px solid"
        lines = [f'<table class="simpletable"{anchor} style="{style}">']
        if self._caption:
            lines.append(f"<caption>{to_html(self._caption)}</caption>")
        lines += [_html_row(row, "th", _PLAIN) for row in self._header]
        for panel in self._panels:
            if panel.title:
                lines.append(full_row(f"<i>{to_html(panel.title)}</i>", _RULED + "text-align:left"))
            for at, row in enumerate(panel.rows):
                lines.append(
                    _html_row(row, "td", _RULED if at == 0 and not panel.title else _PLAIN)
                )
        # Without a width of its own, the cell of notes takes the table's.
        style = "border-top:2px solid;font-size:smaller;text-align:left;max-width:0"
        return "\n".join([*lines, full_row(to_html(" ".join(self._notes)), style), "</table>"])

    def as_latex(self) -> str:
        body = self._latex_body()
        if self._caption is None and self._label is None:
            return "\n".join([r"\begin{center}", *body, r"\end{center}"])
        caption = to_latex(self._caption or "")
        head = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{caption}}}"]
        if self._label:
            head.append(latex_label(self._label))
        return "\n".join([*head, r"\smallskip", *body, r"\end{table}"])

    def _latex_body(self) -> list[str]:
        """Return the lines of the tabular and its notes.

        A table wider than the page gets a smaller font, and columns of fixed width whose text wraps.
        Those widths are shares of the line.
        """
        rows = [*self._header, *(row for panel in self._panels for row in panel.rows)]
        widths = [max(map(len, column)) + _PADDING for column in zip(*rows, strict=True)]
        n_fits = len(widths) - 1
        wraps = sum(widths) > _PAGE
        label_share = max(min(widths[0] / _PAGE, 0.4, 1 - 0.145 * n_fits), 0.2)

        def column_type(span: int) -> str:
            return _paragraph_column(span * (1 - label_share) / n_fits) if wraps else "c"

        if wraps:
            size = r"\footnotesize" if n_fits <= 6 else r"\scriptsize"
            lines = [size + r"\setlength{\tabcolsep}{2pt}"]
        else:
            lines = [r"\small"]
        columns = (_paragraph_column(label_share) if wraps else "l") + column_type(1) * n_fits
        lines += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule"]
        lines += [_latex_spanning_row(row, wraps, column_type) for row in self._header[1:]]
        lines.append(_latex_row(self._header[0], wraps))
        for panel in self._panels:
            lines.append(r"\midrule")
            if panel.title:
                title = to_latex(panel.title)
                lines.append(rf"\multicolumn{{{n_fits + 1}}}{{l}}{{\emph{{{title}}}}} \\")
            lines += [_latex_row(row, wraps) for row in panel.rows]
        lines += [r"\bottomrule", r"\end{tabular}\par\smallskip"]
        notes_share = min(max(sum(widths) / _PAGE, 0.6), 1)
        notes = _latex_cell(" ".join(self._notes), False)
        return [*lines, rf"\parbox{{{notes_share:.2f}\linewidth}}{{\footnotesize {notes}}}"]


def _html_row(row: Sequence[str], tag: str, style: str) -> str:
    """Return a row's label, and its other cells as elements `tag`. All have the CSS `style`."""
    label, *cells = map(to_html, row)
    left = f'<th style="{style}text-align:left;font-weight:normal;white-space:pre">{label}</th>'
    rest = "".join(f'<{tag} style="{style}text-align:center">{cell}</{tag}>' for cell in cells)
    return f"<tr>{left}{rest}</tr>"


def _latex_row(row: Sequence[str], wraps: bool) -> str:
    label, *cells = (_latex_cell(text, wraps).strip() for text in row)
    if row[0].startswith(" "):
        label = r"\quad " + label
    if not wraps:
        return " & ".join([label, *cells]) + r" \\"
    # \raggedright and \centering redefine \\, so the row must end with \tabularnewline.
    cells = [_CENTRED + cell for cell in cells]
    return " & ".join([r"\raggedright " + label, *cells]) + r" \tabularnewline"


def _latex_spanning_row(row: Sequence[str], wraps: bool, column_type: Callable[[int], str]) -> str:
    """Return a header row in which equal neighbours share one cell, with a rule under each cell.

    `column_type` gives the LaTeX type of a cell that spans a number of columns.
    """
    cells = [_latex_cell(row[0], False)]
    rules = ""
    first = 2
    for text, run in itertools.groupby(row[1:]):
        span = len(list(run))
        cell = (_CENTRED if wraps else "") + _latex_cell(text, wraps)
        cells.append(rf"\multicolumn{{{span}}}{{{column_type(span)}}}{{{cell}}}")
        rules += rf"\cmidrule(lr){{{first}-{first + span - 1}}}"
        first += span
    return " & ".join(cells) + rf" \tabularnewline{rules}"


def _paragraph_column(share: float) -> str:
    """Return the type of a column that takes `share` of the line, rounded down, padding included."""
    return rf"p{{\dimexpr{share - 5e-4:.3f}\linewidth-2\tabcolsep}}"


def _latex_cell(text: str, may_break: bool) -> str:
    """Escape a cell. A figure's stars are raised, and a long name gets places to break."""
    if isinstance(text, Figure) and text.endswith("*"):
        number = Figure(text.rstrip("*"))
        stars = f"{{$^{{{text.removeprefix(number)}}}$}}"
        return to_latex(number) + (stars if may_break else rf"\rlap{stars}")
    if not may_break:
        return to_latex(text)
    return re.sub(r"(\\_|:|(?<=\w)\()(?=\w)", r"\1\\allowbreak{}", to_latex(text))
