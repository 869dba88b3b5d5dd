"""How numbers and small result objects print."""

from __future__ import annotations

import itertools
import math
import textwrap
from collections.abc import Iterable, Sequence

from weakid.markup import to_html

WIDTH = 78


def format_statistic(value: float) -> str:
    if math.isnan(value):
        return "n/a"
    return f"{value:.3f}" if abs(value) < 1e6 else f"{value:.3e}"


def format_pvalue(value: float) -> str:
    if math.isnan(value):
        return "n/a"
    return f"{value:.4f}" if value >= 1e-4 or value == 0 else f"{value:.2e}"


def format_count(value: float) -> str:
    """Format an effective number of clusters or degrees of freedom."""
    if math.isnan(value):
        return "n/a"
    return f"{value:.1f}" if value < 100 else f"{value:.0f}"


def format_level(alpha: float) -> str:
    return f"{100 * (1 - alpha):.6g}%"


def digits_to_separate(values: Iterable[float], least: int = 4) -> int:
    """Return the significant digits that show two digits of each gap between the `values`."""
    ordered = sorted({value for value in values if math.isfinite(value)})
    needed = [
        math.ceil(math.log10(max(abs(low), abs(high)) / (high - low))) + 2
        for low, high in itertools.pairwise(ordered)
    ]
    return min(max([least, *needed]), 15)


def wrap_notes(notes: Sequence[str]) -> list[str]:
    """Return the lines of `notes`, numbered as statsmodels numbers its own."""
    return [
        line
        for number, note in enumerate(notes, start=1)
        for line in textwrap.wrap(f"[{number}] {note}", WIDTH, subsequent_indent="    ")
    ]


class Printable:
    """Gives a result a text and an HTML form, from a title, labelled values and notes."""

    notes: tuple[str, ...]

    def _printed(self) -> tuple[str, list[tuple[str, str]]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, fields = self._printed()
        width = max(len(label) for label, _ in fields) + 1
        lines = [f"  {label + ':':<{width}} {value}" for label, value in fields]
        return "\n".join([title, *lines, *wrap_notes(self.notes)])

    def _repr_html_(self) -> str:
        title, fields = self._printed()
        rows = "".join(
            f"<tr><th>{to_html(label)}</th><td>{to_html(value)}</td></tr>"
            for label, value in fields
        )
        notes = "".join(f"<p>{to_html(note)}</p>" for note in self.notes)
        return f"<table><caption>{to_html(title)}</caption>{rows}</table>{notes}"
