"""Stack a dynamic panel's equations, build its instruments, and drop what is collinear."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from weakid.core.data.basis import independent_columns
from weakid.core.linalg import TINY, eigen_root, gram
from weakid.core.moments.dynamic import (
    TRANSFORMS,
    Instruments,
    PanelConditions,
    differences,
    lagged,
)
from weakid.core.types import BoolArray, FloatArray
from weakid.errors import CollinearityWarning, DataError, warn
from weakid.inputs.time.dynamic_design import DynamicDesign, LagGroup
from weakid.storage.records import stored

TIME_EFFECTS = "time effects"
USE_FEWER = "Pass collapse=True, or give gmm() a last lag, as in gmm(y, 2, 4)."
MOST_INSTRUMENTS = 1000
# The instruments may hold so many numbers, which take 2 GB.
_MOST_ENTRIES = 2**28
# Cross products show a column's residual only down to about this share of its length.
_NOISE = 1e-7
# A transformed variable below this share of its level is the rounding error of a constant.
_CONSTANT = 1e-13
# Cross products lose half their digits to a variable that varies by this share of its size.
_NEARLY_CONSTANT = 1e-4

# One instrument: its term, and its values (N,) in each stacked row where it has any.
_Column = tuple[str, dict[int, FloatArray]]


@stored("PanelNames", "outcome regressors n_controls terms levels regressor_terms")
@dataclass(frozen=True)
class PanelNames:
    """The names of a dynamic panel's variables.

    Attributes
    ----------
    outcome : str
    regressors : tuple of str
        The `n_controls` exogenous ones come first, and their own instruments are the first instruments.
    terms : tuple of str
        Each instrument's term: a gmm() group, a variable or `TIME_EFFECTS`.
    levels : tuple of str
        Each regressor's entry of `DynamicDesign.levels`, which is "0" for the intercept and time effects.
    regressor_terms : tuple of str
        Each regressor's term of the formula, or `TIME_EFFECTS`.
    """

    outcome: str
    regressors: tuple[str, ...]
    n_controls: int
    terms: tuple[str, ...]
    levels: tuple[str, ...]
    regressor_terms: tuple[str, ...]


def panel_moments(
    design: DynamicDesign, system: bool, transform: str, collapse: bool, time_effects: bool
) -> tuple[PanelConditions, PanelNames]:
    """Return the moments of the units that have a row in use, and their names."""
    n_periods = len(design.outcome)

    def stacked(grid: FloatArray) -> FloatArray:
        chosen = np.where(design.is_chosen, grid, np.nan)
        # A difference may reach back to a row outside the subset, as a lag may.
        if transform == "difference":
            top = np.where(design.is_chosen, differences(grid), np.nan)
        else:
            top = TRANSFORMS[transform](chosen)
        top[np.abs(top) <= _CONSTANT * np.abs(lagged(grid, 1))] = 0
        return np.vstack([top, chosen]) if system else top

    is_used = ~np.isnan(stacked(design.outcome))
    if not is_used[:n_periods].any():
        raise DataError(
            "Too few periods: no unit has the two complete rows that remove its effect, which for "
            "differences must be adjacent. One lag of the outcome takes three periods, and two take four."
        )
    has_rows = is_used.any(axis=0)
    is_used = is_used[:, has_rows]

    def in_use(rows: FloatArray) -> FloatArray:
        return np.nan_to_num(rows[:, has_rows], copy=False)

    _warn_of_large_means(design, system)
    dummies = _period_dummies(design, stacked) if time_effects else {}
    constant = {name: x for name, x in design.controls.items() if name == "Intercept" and system}
    given = {name: x for name, x in design.controls.items() if name != "Intercept"}
    grids = {**constant, **dummies, **given, **design.endogenous}
    regressors = {name: in_use(stacked(grid)) for name, grid in grids.items()}
    names = _independent_regressors(regressors, [*list(dummies)[:-1], *given], [*design.endogenous])
    controls = names[: -len(design.endogenous)]

    # The levels do not identify the effect of a period that only a difference from the subset reaches.
    effects = {x: regressors[x][n_periods:] for x in controls if x in constant or x in dummies}
    in_levels = _independent_names(effects) if system and effects else []
    columns: list[_Column] = []
    for name in controls:
        first = n_periods if name in in_levels else 0
        rows = dict(enumerate(regressors[name][first:], first))
        columns.append((TIME_EFFECTS if name in dummies else name, rows))
    for name, grid in design.instruments.items():
        columns.append((name, dict(enumerate(in_use(stacked(grid))))))
    lags = (
        _lag_columns(group, grid[:, has_rows], is_used, collapse)
        for group, grid in design.groups.items()
    )
    instruments, terms = _independent_instruments(
        itertools.chain(columns, *lags), len(is_used), len(controls)
    )
    written = [*design.instruments, *(group.name for group in design.groups)]
    _require_instruments(terms, written, len(names))

    variables = np.array([in_use(stacked(design.outcome)), *(regressors[name] for name in names)])
    changes = variables[:, :n_periods]
    if transform != "difference":
        used = [design.outcome, *(grids[name] for name in names)]
        changes = np.array(
            [in_use(differences(np.where(design.is_chosen, x, np.nan))) for x in used]
        )
    levels = tuple("0" if x in constant or x in dummies else design.levels[x] for x in names)
    own_terms = tuple(TIME_EFFECTS if x in dummies else design.terms[x] for x in names)
    return (
        PanelConditions(variables, instruments, is_used, transform, changes),
        PanelNames(design.formula.dependent, tuple(names), len(controls), terms, levels, own_terms),
    )


def _warn_of_large_means(design: DynamicDesign, system: bool) -> None:
    """Warn of each variable that enters in levels, and whose variation rounding may hide there."""
    moves = [(x.variable, grid, differences(grid)) for x, grid in design.groups.items()]
    if system:
        grids = design.controls | design.endogenous | design.instruments
        moves += [(name, grid, grid - np.nanmin(grid)) for name, grid in grids.items()]
    for name, grid, moved in moves:
        if _CONSTANT**2 < np.nansum(moved**2) / (np.nansum(grid**2) + TINY) < _NEARLY_CONSTANT**2:
            warn(
                f"{name} varies by less than {_NEARLY_CONSTANT:g} of its size, so rounding can make it "
                "look collinear, and change the estimates. Subtract a constant from it.",
                CollinearityWarning,
            )


def _period_dummies(
    design: DynamicDesign, stacked: Callable[[FloatArray], FloatArray]
) -> dict[str, FloatArray]:
    """Return a dummy for each period that enters a row. The first goes last, to be dropped as the base."""
    zeros = 0 * design.outcome
    periods = np.flatnonzero(~np.isnan(zeros).all(axis=1))
    grids = ((t, zeros + (np.arange(len(zeros)) == t)[:, None]) for t in periods)
    used = [(design.period_names[t], x) for t, x in grids if (np.abs(stacked(x)) > 0).any()]
    return dict(used[1:] + used[:1])


def _independent(products: FloatArray) -> BoolArray:
    """Mark each variable that those before it do not explain, given their cross `products`."""
    unit = np.sqrt(np.diag(products)) + TINY**0.5
    factor = eigen_root(products / unit / unit[:, None])
    return independent_columns(factor, np.full(len(unit), _NOISE))


def _independent_names(variables: dict[str, FloatArray]) -> list[str]:
    products = gram(np.array([rows.ravel() for rows in variables.values()]))
    return list(itertools.compress(variables, _independent(products)))


def _independent_regressors(
    regressors: dict[str, FloatArray], controls: list[str], endogenous: list[str]
) -> list[str]:
    """Return the regressors that have a coefficient of their own, and warn of the `controls` dropped."""
    names = _independent_names(regressors)
    for name in endogenous:
        if name not in names:
            raise DataError(
                f"The regressor {name!r} does not vary over time, or is collinear with the others and "
                "any time effects, so it has no coefficient of its own."
            )
    if dropped := [name for name in controls if name not in names]:
        warn(
            "Dropped from the controls, as constant over time or collinear with the other controls or "
            f"the time effects: {', '.join(map(repr, dropped))}.",
            CollinearityWarning,
        )
    return names


def _lag_columns(
    group: LagGroup, grid: FloatArray, is_used: BoolArray, collapse: bool
) -> Iterator[_Column]:
    """Yield a group's instruments: its lagged levels, and in a system its lagged difference."""
    n_periods = len(grid)
    last = n_periods if group.last is None else min(group.last, n_periods)
    parts = [(0, lagged(grid, lag)) for lag in range(group.first, last + 1)]
    if len(is_used) > n_periods:
        parts.append((n_periods, lagged(differences(grid), max(group.first - 1, 0))))
    for first_row, values in parts:
        used = np.nan_to_num(values, copy=False) * is_used[first_row : first_row + n_periods]
        rows = dict(enumerate(used, first_row))
        if collapse if group.collapse is None else group.collapse:
            yield group.name, rows
        else:
            yield from ((group.name, {row: values}) for row, values in rows.items())


def _independent_instruments(
    columns: Iterator[_Column], n_rows: int, n_controls: int
) -> tuple[Instruments, tuple[str, ...]]:
    """Return the `columns` that are neither empty nor collinear with earlier ones, and their terms."""
    terms: list[str] = []
    entries = []
    for term, rows in columns:
        own = [(values, row, len(terms)) for row, values in rows.items() if values.any()]
        if not own:
            continue
        terms.append(term)
        entries += own
        size = len(entries) * max(len(entries), len(own[0][0]))
        if len(terms) > MOST_INSTRUMENTS or size > _MOST_ENTRIES:
            raise DataError(
                f"The model has more instruments than the limits allow, which are {MOST_INSTRUMENTS:,} "
                f"columns and 2 GB. {USE_FEWER}"
            )
    if not entries:
        return Instruments(np.empty((0, 0)), np.empty(0, int), np.empty(0, int)), ()
    instruments = Instruments(*map(np.array, zip(*entries, strict=True)))
    kept = _independent(instruments.weighted_products(np.eye(n_rows)))
    if not kept[:n_controls].all():  # the tests take the first instruments for the controls' own
        raise DataError(
            f"As its own instrument, {terms[int(kept.argmin())]} is collinear with the other controls and "
            "any time effects. Leave it out."
        )
    if not kept.all():
        instruments = instruments.only(kept)
    return instruments, tuple(itertools.compress(terms, kept))


def _require_instruments(terms: tuple[str, ...], written: list[str], n_params: int) -> None:
    """Refuse too few instruments, and warn of each `written` term that has given none."""
    lost = ", ".join(name for name in written if name not in terms)
    reason = "the panel is too short for its lags, or it does not vary beside the other instruments"
    if len(terms) < n_params:
        why = f" There are none from {lost}: {reason}." if lost else ""
        raise DataError(f"Too few instruments: {len(terms)} for {n_params} coefficients.{why}")
    if lost:
        warn(f"Dropped from the instruments: {lost}. Either {reason}.", CollinearityWarning)
