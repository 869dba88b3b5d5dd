"""Figures. matplotlib is imported only when one is drawn."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import BoolArray, FloatArray
from weakid.inference.answers import ConfidenceSet
from weakid.inference.display import format_level

# The distance between the sets' bars below the p-value curves, on the p-value axis.
_BAR_GAP = 0.16
# A set's end is drawn up to this many times the range of the estimates and their Wald intervals.
_FAR = 5
_GUIDE = {"color": "0.4", "linestyle": "--", "linewidth": 1}


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("Plots need matplotlib: install weakid with its 'plot' extra.") from None
    return plt.subplots(layout="constrained")[1]


def _plain(text: str) -> str:
    """Shorten a long term, and keep a dollar sign in it from starting mathematics."""
    return (text if len(text) <= 50 else f"{text[:30]} ... {text[-15:]}").replace("$", r"\$")


def plot_pvalues(
    param: str,
    values: FloatArray,
    curves: Mapping[str, tuple[FloatArray, ConfidenceSet]],
    alpha: float,
    ax: Any,
) -> Any:
    """Draw p-value curves, with each set as a bar below them; an arrow marks a piece that goes on."""
    ax = _axes(ax)
    left = values.min()
    right = values.max()
    for row, (label, (pvalues, found)) in enumerate(curves.items(), start=1):
        n_pieces = len(found.intervals)
        shown = format(found, ".3g") if n_pieces <= 2 else f"{n_pieces} pieces"
        (line,) = ax.plot(values, pvalues, label=label)
        level = -_BAR_GAP * row
        style = {"color": line.get_color(), "clip_on": False}
        ax.annotate(
            f"{format_level(alpha)} {label}: {shown}",
            (0.02, level),
            (0, 6),
            xycoords=ax.get_yaxis_transform(),
            textcoords="offset points",
            va="bottom",
            fontsize="small",
            **style,
        )
        for low, high in found.intervals:
            if high >= left and low <= right:
                visible = np.clip([low, high], left, right)
                ax.plot(visible, [level, level], linewidth=3, marker="|", **style)
            for edge, beyond, marker in ((left, low < left, "<"), (right, high > right, ">")):
                if beyond:
                    ax.plot(edge, level, marker=marker, markersize=9, **style)
    ax.axhline(alpha, **_GUIDE)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set(
        xlabel=_plain(param),
        ylabel="p-value",
        xlim=(left, right),
        ylim=(-_BAR_GAP * (len(curves) + 0.4), 1.03),
    )
    ax.set_yticks(np.linspace(0, 1, 6))
    return ax


def plot_sets(
    param: str,
    places: Sequence[Any],
    estimates: FloatArray,
    wald: FloatArray,
    sets: Sequence[ConfidenceSet | None],
    alpha: float,
    ax: Any,
) -> Any:
    """Draw Wald intervals (n, 2) as thick bars and robust sets as thin ones; an arrow marks a ray."""
    ax = _axes(ax)
    is_numeric = all(isinstance(place, numbers.Real) for place in places)
    x = np.array(places if is_numeric else range(len(places)), dtype=float)
    low, high = _vertical_limits(estimates, wald, sets)
    level = format_level(alpha)
    width = min(9, 150 / len(x))
    ax.vlines(x, *wald.T, colors="0.78", linewidth=width, label=f"{level} Wald interval")
    ax.plot([], [], color="C0", label=f"{level} robust set")
    for at, found in zip(x, sets, strict=True):
        if found is not None:
            _draw_vertical_set(ax, at, found, low, high)
    ax.plot(
        np.sort(x),
        estimates[np.argsort(x, kind="stable")],
        "o-" if is_numeric else "o",
        color="black",
        markersize=4,
        linewidth=1,
        label="estimate",
    )
    if low < 0 < high:
        ax.axhline(0, **_GUIDE)
    if not is_numeric:
        names = [_plain(str(place).removesuffix(" 00:00:00")) for place in places]
        # Names that would run into each other are slanted.
        is_crowded = len(x) * max(map(len, names)) * 6 > ax.bbox.width * 72 / ax.figure.dpi
        ax.set_xticks(x, names, **({"rotation": 35, "ha": "right"} if is_crowded else {}))
        ax.set_xlim(-0.5, len(x) - 0.5)
    elif (x % 1 == 0).all():
        ax.locator_params("x", integer=True)
    ax.set(ylabel=_plain(param), ylim=(low, high) if low < high else None)
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1.01),
        ncols=3,
        frameon=False,
        fontsize="small",
        columnspacing=1,
    )
    return ax


def _vertical_limits(
    estimates: FloatArray, wald: FloatArray, sets: Sequence[ConfidenceSet | None]
) -> tuple[float, float]:
    """Return limits that hold the estimates, the Wald intervals and the sets' nearer ends."""
    wald_points = np.append(wald, estimates)
    ends = [end for found in sets if found for piece in found.intervals for end in piece]
    points = np.append(wald_points, ends)
    # A far end would squeeze the rest into a line.
    radius = _FAR * np.ptp(wald_points[np.isfinite(wald_points)])
    points = points[np.abs(points - np.median(estimates)) <= radius]
    margin = 0.08 * np.ptp(points)
    return points.min() - margin, points.max() + margin


def _draw_vertical_set(ax: Any, x: float, found: ConfidenceSet, low: float, high: float) -> None:
    """Draw the part of a set between `low` and `high`, with an arrow where it goes beyond them."""
    if found.is_empty:
        style = {"ha": "center", "color": "C0", "fontsize": "small"}
        ax.annotate("empty", (x, low), (0, 4), textcoords="offset points", **style)
    for start, stop in found.intervals:
        if stop >= low and start <= high:
            visible = np.clip([start, stop], low, high)
            marked = [at for at, end in enumerate((start, stop)) if low <= end <= high]
            ax.plot([x, x], visible, color="C0", marker="_", markevery=marked)
        if start < low:
            ax.plot(x, low, color="C0", marker="v", clip_on=False)
        if stop > high:
            ax.plot(x, high, color="C0", marker="^", clip_on=False)


def touches_border(accepted: BoolArray) -> bool:
    """Tell whether any point on the border of a two-dimensional grid is accepted."""
    return bool(accepted[[0, -1]].any() or accepted[:, [0, -1]].any())


def plot_region(
    names: Sequence[str],
    grids: Sequence[FloatArray],
    pvalues: FloatArray,
    estimate: FloatArray,
    title: str,
    alpha: float,
    ax: Any,
) -> Any:
    """Shade the pairs that are not rejected. `pvalues` has one row for each value of the second."""
    ax = _axes(ax)
    accepted = pvalues >= alpha
    if accepted.any():
        ax.contourf(*grids, pvalues, levels=[alpha, 1.01], colors=["C0"], alpha=0.3)
    if accepted.any() and not accepted.all():
        ax.contour(*grids, pvalues, levels=[alpha], colors=["C0"])
    ax.plot(*estimate, "k+", markersize=10, label="estimate")
    remark = "" if accepted.any() else "\n(empty in this window)"
    if accepted.all():
        remark = "\n(it fills this window)"
    elif touches_border(accepted):
        remark = "\n(it continues beyond this window)"
    limits = {f"{axis}lim": (grid[0], grid[-1]) for axis, grid in zip("xy", grids, strict=True)}
    ax.set(xlabel=_plain(names[0]), ylabel=_plain(names[1]), title=title + remark, **limits)
    ax.legend()
    return ax


def plot_draws(
    name: str,
    draws: FloatArray,
    statistic: float,
    critical: float | tuple[float, float],
    alpha: float,
    ax: Any,
) -> Any:
    """Draw a histogram of the draws. The outermost half percent on each side joins the end bars."""
    ax = _axes(ax)
    marks = np.atleast_1d(critical)
    if len(draws):
        inner = np.clip(draws, *np.quantile(draws, [0.005, 0.995]))
        ax.hist(inner, bins=40, weights=np.full(len(draws), 1 / len(draws)), color="C0", alpha=0.6)
    for at, mark in enumerate(marks[np.isfinite(marks)]):
        label = f"{format_level(1 - alpha)} critical value" if at == 0 else None
        ax.axvline(mark, label=label, **_GUIDE)
    ax.axvline(statistic, color="C3", label=f"statistic, {statistic:.4g}")
    ax.set(xlabel="statistic", ylabel="share of draws", title=name)
    ax.legend()
    return ax


def plot_calibration(table: pd.DataFrame, chosen: int | None, alpha: float, ax: Any) -> Any:
    """Draw subsampling's rejection rate at each block size, and mark the `chosen` one."""
    ax = _axes(ax)
    ax.errorbar(
        table.index,
        table.rejection_rate,
        2 * table.std_error,
        marker="o",
        capsize=3,
        label="± 2 standard errors",
    )
    ax.plot(
        chosen,
        table.rejection_rate[chosen],
        "o",
        color="C3",
        markersize=10,
        zorder=3,
        label=f"chosen: {chosen}",
    )
    ax.axhline(alpha, label="nominal level", **_GUIDE)
    ax.set(xlabel="block size", ylabel="rejection rate in the pseudo-samples", ylim=(0, None))
    ax.legend()
    return ax


def plot_power(table: pd.DataFrame, null: float, alpha: float, ax: Any) -> Any:
    """Draw one power curve for each column of `table`."""
    ax = _axes(ax)
    for method in table.columns:
        line = "--" if method == "wald" else "-"
        label = "recommended" if method == "auto" else method
        ax.plot(table.index, table[method], line, label=label)
    ax.axhline(alpha, **_GUIDE)
    ax.axvline(null, **_GUIDE)
    ax.set(
        xlabel=f"true value of {_plain(str(table.index.name))}",
        ylabel=f"rejection rate of the null {null:g}",
        ylim=(0, 1.02),
    )
    ax.legend()
    return ax
