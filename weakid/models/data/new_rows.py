"""The absorbed effects of new rows, and the predictions that a sample does not determine."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import FloatArray, IntArray
from weakid.errors import DataError, NotComputableError, SpecificationWarning, collecting, warn
from weakid.inputs.columns import kind_of, numbers_of
from weakid.inputs.design import Design
from weakid.inputs.labels import cleaned, plain_label
from weakid.inputs.table import Table, read_table

# Effects that fit the sample alike differ by less than this share in a row that it determines.
UNDETERMINED = 1e-5


def effects_in(design: Design, exog: Any, series: FloatArray) -> FloatArray | float:
    """Return the absorbed effects on a `series` in new rows, NaN where those are not determined."""
    if not design.absorbed:
        return 0.0
    table = read_table(exog)
    # The new rows join the sample without weight, and so get the entries of its own columns.
    absorbed = {}
    slopes = {}
    is_known = np.ones(len(table.index), bool)
    for name, (codes, levels) in design.absorbed.items():
        labels, sloped = design.effect_parts(name)
        positions = _levels_in(design, table, name, labels)
        absorbed[name] = (np.append(codes, positions.clip(0)), levels)
        is_known = is_known & (positions >= 0)
        if sloped:
            new = np.array([numbers_of(table.require(x, name), repr(x)) for x in sloped])
            slopes[name] = np.hstack([design.slopes[name], np.nan_to_num(new)])
            is_known &= ~np.isnan(new).any(axis=0)
    weights = np.append(design.root_weights * np.ones(design.nobs), 0 * is_known) ** 2
    effects = replace(design, absorbed=absorbed, slopes=slopes, weights=weights).effects()
    assert effects is not None

    def refitted(series: FloatArray) -> FloatArray:
        values = effects.values_in(series * weights**0.5)
        parts = zip(values, effects.codes, effects.entries, strict=True)
        return np.sum([own[codes] * entry for own, codes, entry in parts], axis=0)

    # Random effects are found again only in the rows for which the sample determines their sum.
    noise = np.zeros(len(weights))
    for at, (codes, slope) in enumerate(zip(effects.codes, effects.slopes, strict=True)):
        entry = 1 if slope is None else (slope - slope[0]) / (slope.std() or 1)
        noise += entry * np.random.default_rng(at).standard_normal(effects.counts[at])[codes]
    is_open = is_known & (
        np.abs(noise - refitted(noise))[design.nobs :] > UNDETERMINED * (1 + noise.std())
    )
    if is_open.any():
        warn(
            f"{is_open.sum()} row(s) join levels of the absorbed effects that the sample does not "
            "connect, or need a slope in a level where its variable never varied. Their predictions "
            "are not determined, and are NaN.",
            SpecificationWarning,
        )
    total = refitted(np.append(series, 0 * is_known))[design.nobs :]
    return np.where(is_known & ~is_open, total, np.nan)


def warn_if_not_estimated(design: Design, exog: Any, regressors: pd.DataFrame) -> None:
    """Warn of new rows in which the dropped controls are no longer collinear with the others."""
    relation = design.collinearity
    if relation is None or (design.absorbed and not design.nobs):
        return
    if not set(relation.weights.index) <= set(regressors.columns):
        return
    terms = regressors[relation.weights.index].to_numpy() * relation.weights.to_numpy()
    with collecting():
        expected = effects_in(design, exog, relation.values) + relation.constant
    # Single precision may have been enough to count as collinear.
    tolerance = UNDETERMINED + 3e-7 * np.abs(terms).sum(axis=1)
    is_broken = np.abs(terms.sum(axis=1) - expected) > tolerance
    if is_broken.any():
        dropped = [name for name in relation.weights.index if name not in design.regressor_names]
        warn(
            f"The predictions of {is_broken.sum()} row(s) depend on the slope of a control that was "
            f"dropped as collinear ({', '.join(dropped[:5])}). It was never estimated, and "
            "counts as zero.",
            SpecificationWarning,
        )


def _levels_in(design: Design, table: Table, name: str, column: str) -> IntArray:
    """Return the level of the absorbed effect `name` in each new row, and -1 where it is missing."""
    codes, levels = design.absorbed[name]
    sample = design.sample

    def positions(labels: pd.Series) -> IntArray:
        known = pd.Index(levels.astype(object), tupleize_cols=False)
        found = known.get_indexer(pd.Index(labels.astype(object), tupleize_cols=False))
        if kind_of(labels) in ("text", "category") and (found < 0).any():
            # As in the fit, labels that differ only by padding or encoding are the same.
            by_text = {plain_label(x): at for at, x in enumerate(known) if isinstance(x, str)}
            for row in np.flatnonzero(found < 0):
                if isinstance(label := labels.iloc[row], str):
                    found[row] = by_text.get(plain_label(label), -1)
        return found

    with collecting():
        fitted_column = sample.table.find(column)
        if (
            fitted_column is not None
            and (positions(cleaned(sample.take(fitted_column))) != codes).any()
        ):
            raise NotComputableError(
                f"The absorbed effect {name!r} is not the data's column of that name, so new rows do "
                "not tell their level. Make it a column before fitting."
            )
    labels = cleaned(table.require(column, "absorb"))
    if (unseen := ((found := positions(labels)) < 0) & labels.notna()).any():
        raise DataError(
            f"{name} has the value {labels[unseen].iloc[0]!r}, whose effect the fit lacks."
        )
    return found
