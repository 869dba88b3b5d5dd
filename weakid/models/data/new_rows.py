"""The absorbed effects of new rows, and the predictions that a sample does not determine."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.data.effects import Effects
from weakid.core.types import BoolArray, FloatArray, IntArray
from weakid.errors import DataError, NotComputableError, SpecificationWarning, collecting, warn
from weakid.inputs.columns import kind_of, numbers_of
from weakid.inputs.design import Design
from weakid.inputs.labels import cleaned, plain_label
from weakid.inputs.table import Table, read_table

# Two solutions for the effects that fit the sample alike agree to this share in a row that it determines.
_UNDETERMINED = 1e-5


@dataclass(frozen=True, eq=False)
class EffectPredictor:
    """Adds up the fitted absorbed effects of new rows, and tells where the sample determines that sum.

    It does not if a row joins levels that the sample does not connect, or needs a slope in a level where
    the variable never varied. To find such rows, random effects are drawn and then estimated from their
    sums in the sample. The estimates add up to the draws just in the rows that are determined.

    Attributes
    ----------
    tables : list of ndarray
        For each effect, (3, levels): the fitted values, the random draws, and the draws' estimates.
    tolerance : float
        How far the sums of the draws and of their estimates may differ.
    """

    tables: list[FloatArray]
    tolerance: float

    @classmethod
    def of(cls, effects: Effects, fitted: Sequence[FloatArray]) -> EffectPredictor:
        """`fitted` has each effect's value in each level, as `_level_values` returns it."""
        draws = [
            np.random.default_rng(at).standard_normal(n) for at, n in enumerate(effects.counts)
        ]
        terms = zip(draws, effects.codes, effects.slopes, strict=True)
        noise = np.sum([x[codes] * _scaled(slope) for x, codes, slope in terms], axis=0)
        tables = zip(fitted, draws, _level_values(effects, noise), strict=True)
        return cls(list(map(np.array, tables)), _UNDETERMINED * (1 + noise.std()))

    def predict(
        self, codes: Sequence[IntArray], multipliers: Sequence[FloatArray | float]
    ) -> tuple[FloatArray, BoolArray]:
        """Return the sum of the effects in m rows, and a mask of the rows where it is not determined.

        For each effect, `codes` has the rows' levels. `multipliers` has 1 for intercepts, and for a
        slope what multiplies each row of its table, (3, m).
        """
        terms = zip(self.tables, codes, multipliers, strict=True)
        total, drawn, estimated = np.sum([table[:, at] * x for table, at, x in terms], axis=0)
        return total, np.abs(drawn - estimated) > self.tolerance


def _level_values(effects: Effects, series: FloatArray) -> list[FloatArray]:
    """Regress an unweighted series on the effects. A slope's value is per unit of its `entries`."""
    values = effects.values_in(
        series * (1 if effects.root_weights is None else effects.root_weights)
    )
    for at, slope in enumerate(effects.slopes):
        if slope is None:
            values[at] = values[at] / np.sqrt(effects.level_weights(at))
    return values


def _scaled(slope: FloatArray | None) -> Any:
    """Return what multiplies a random draw: a slope's variable with a spread of one, or else 1."""
    return 1 if slope is None else (slope - slope[0]) / (slope.std() or 1)


def effects_in(design: Design, exog: Any, series: FloatArray) -> FloatArray | float:
    """Fit the absorbed effects to a `series`, and return their sum in new rows, or NaN if undetermined."""
    if not design.absorbed:
        return 0.0
    table = read_table(exog)
    # Append the new rows with weight zero, so that their slopes' variables are centred and scaled
    # within each level as the sample's are.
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
    predictor = EffectPredictor.of(effects, _level_values(effects, np.append(series, 0 * is_known)))
    multipliers: list[FloatArray | float] = [
        1 if entry is None else np.array([entry, _scaled(slope), entry])[:, design.nobs :]
        for entry, slope in zip(effects.sloped_entries, effects.slopes, strict=True)
    ]
    total, is_undetermined = predictor.predict(
        [x[design.nobs :] for x in effects.codes], multipliers
    )
    is_undetermined &= is_known
    if is_undetermined.any():
        warn(
            f"{is_undetermined.sum()} row(s) join levels of the absorbed effects that the sample does not "
            "connect, or need a slope in a level where its variable never varied. Their predictions "
            "are not determined, and are NaN.",
            SpecificationWarning,
        )
    return np.where(is_known & ~is_undetermined, total, np.nan)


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
    tolerance = _UNDETERMINED + 3e-7 * np.abs(terms).sum(axis=1)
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
