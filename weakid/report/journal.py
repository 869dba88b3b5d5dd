"""A table of several fits, typeset for a journal in LaTeX and for the screen in HTML."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from statsmodels.iolib.table import SimpleTable

from weakid.inference.display import wrap_notes
from weakid.markup import Figure, to_html, to_latex
from weakid.report.tables import EscapedSummary, EscapedTable, latex_label

# The text width of LaTeX's article class, in characters of its small size, and a column's padding.
_PAGE = 78
_PADDING = 3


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
        rows = [
            row
            for panel in self._panels
            for row in [[panel.title, *blank]] * bool(panel.title) + panel.rows
        ]
        layout = {
            "data_aligns": "l" + "c" * len(blank),
            "colsep": "  ",
            "data_fmts": ["%s"],
            "table_dec_below": "=",
        }
        table = SimpleTable([*header[1:], *rows], header[0], title=caption or "", txt_fmt=layout)
        self.tables.append(EscapedTable.of(table))
        self.add_extra_txt(wrap_notes(self._notes))

    def as_html(self) -> str:
        def line(row: Sequence[str], tag: str, has_rule: bool) -> str:
            style = "padding:1px 10px;" + "border-top:1px solid;" * has_rule
            left = "text-align:left;font-weight:normal;white-space:pre"
            stub = f'<th style="{style}{left}">{to_html(row[0])}</th>'
            cells = (
                f'<{tag} style="{style}text-align:center">{to_html(text)}</{tag}>'
                for text in row[1:]
            )
            return f"<tr>{stub}{''.join(cells)}</tr>"

        span = len(self._header[0])
        name = f' id="{to_html(self._label)}"' if self._label else ""
        lines = [
            f'<table class="simpletable"{name} style="border-collapse:collapse;border-top:2px solid">'
        ]
        lines += [f"<caption>{to_html(self._caption)}</caption>"] if self._caption else []
        lines += [line(row, "th", False) for row in self._header]
        for panel in self._panels:
            if panel.title:
                style = "padding:1px 10px;border-top:1px solid;text-align:left"
                lines.append(
                    f'<tr><td colspan="{span}" style="{style}"><i>{to_html(panel.title)}</i></td></tr>'
                )
            lines += [
                line(row, "td", not at and not panel.title) for at, row in enumerate(panel.rows)
            ]
        # Without a width of its own, the cell of notes takes the table's.
        style = "border-top:2px solid;font-size:smaller;text-align:left;max-width:0"
        notes = to_html(" ".join(self._notes))
        return "\n".join(
            [*lines, f'<tr><td colspan="{span}" style="{style}">{notes}</td></tr>', "</table>"]
        )

    def as_latex(self) -> str:
        rows = [*self._header, *(row for panel in self._panels for row in panel.rows)]
        widths = [max(map(len, column)) + _PADDING for column in zip(*rows, strict=True)]
        count = len(widths) - 1
        is_wide = sum(widths) > _PAGE
        size = r"\small"
        columns = "l" + "c" * count
        if is_wide:
            # Columns then share the line, and their text wraps.
            size = (
                r"\footnotesize" if count <= 6 else r"\scriptsize"
            ) + r"\setlength{\tabcolsep}{2pt}"
            stub = max(min(widths[0] / _PAGE, 0.4, 1 - 0.145 * count), 0.2)
            columns = _paragraph(stub) + _paragraph((1 - stub) / count) * count

        def line(row: Sequence[str]) -> str:
            stub, *cells = (_latex_cell(text, is_wide).strip() for text in row)
            stub = r"\quad " * row[0].startswith(" ") + stub
            if is_wide:
                return (
                    " & ".join(
                        [rf"\raggedright {stub}", *(rf"\centering\hspace{{0pt}}{x}" for x in cells)]
                    )
                    + r" \tabularnewline"
                )
            return " & ".join([stub, *cells]) + r" \\"

        def spanning(row: Sequence[str]) -> str:
            """Neighbours that have one outcome share its cell."""
            cells = [_latex_cell(row[0], False)]
            rules = ""
            first = 2
            for text, run in itertools.groupby(row[1:]):
                span = len(list(run))
                cell = _latex_cell(text, is_wide)
                kind = _paragraph(span * (1 - stub) / count) if is_wide else "c"
                cell = rf"\centering\hspace{{0pt}}{cell}" if is_wide else cell
                cells.append(rf"\multicolumn{{{span}}}{{{kind}}}{{{cell}}}")
                rules += rf"\cmidrule(lr){{{first}-{first + span - 1}}}"
                first += span
            return " & ".join(cells) + rf" \tabularnewline{rules}"

        lines = [size, rf"\begin{{tabular}}{{{columns}}}", r"\toprule"]
        lines += [*map(spanning, self._header[1:]), line(self._header[0])]
        for panel in self._panels:
            title = rf"\multicolumn{{{count + 1}}}{{l}}{{\emph{{{to_latex(panel.title)}}}}} \\"
            lines += [r"\midrule", *[title] * bool(panel.title), *map(line, panel.rows)]
        share = 1 if is_wide else min(max(sum(widths) / _PAGE, 0.6), 1)
        notes = _latex_cell(" ".join(self._notes), False)
        lines += [
            r"\bottomrule",
            r"\end{tabular}\par\smallskip",
            rf"\parbox{{{share:.2f}\linewidth}}{{\footnotesize {notes}}}",
        ]
        if self._caption is None and self._label is None:
            return "\n".join([r"\begin{center}", *lines, r"\end{center}"])
        head = [
            r"\begin{table}[htbp]",
            r"\centering",
            rf"\caption{{{to_latex(self._caption or '')}}}",
        ]
        head += [latex_label(self._label)] if self._label else []
        return "\n".join([*head, r"\smallskip", *lines, r"\end{table}"])


def _paragraph(share: float) -> str:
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
