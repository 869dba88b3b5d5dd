"""Weights and fixed effects: which rows they keep, and each row's levels."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.data.effects import singletons
from weakid.core.types import BoolArray, FloatArray, IntArray
from weakid.errors import DataError
from weakid.inputs.columns import numbers_of, require_finite
from weakid.inputs.labels import number_labels
from weakid.inputs.sample import Sample


def effect_parts(name: str, columns: Collection[str] = ()) -> tuple[str, list[str]]:
    """Split "firm[trend]" into the labels' name and the slopes' variables, unless it is among `columns`."""
    found = None if name in columns else re.fullmatch(r"(.+?)\s*\[([^[]+)\]\s*", name)
    if found is None or any(name.endswith(f":{column}") for column in columns):
        return name, []
    return found[1], re.split(r"\s*[,+]\s*", found[2].strip())


@dataclass(frozen=True, eq=False)
class RowExtras:
    """The weights, and the absorbed effects' labels and slopes, on the rows of `sample`."""

    sample: Sample
    weights: FloatArray | None
    labels: list[pd.Series]
    slopes: dict[str, FloatArray]

    @classmethod
    def read(cls, sample: Sample, weights: Any, absorb: Any) -> RowExtras:
        """Read the options, and drop the rows that lack a weight, a label or a slope's variable."""
        labels = []
        slopes = {}
        for given in [] if absorb is None else sample.variables(absorb):
            name = given
            sloped: list[str] = []
            if isinstance(given, str):
                name, sloped = effect_parts(given, sample.table.names)
            labels += sample.labels(name, "absorb")
            if sloped:
                labels[-1] = labels[-1].rename(given)
                slopes[given] = np.array(
                    [numbers_of(sample.column(x, given), repr(x)) for x in sloped]
                )
        weighted, values = sample.weighted(weights)
        masks = {f"absorb {part.name!r}": sample.spread(part.isna().to_numpy()) for part in labels}
        masks |= {name: sample.spread(np.isnan(x).any(axis=0)) for name, x in slopes.items()}
        whole = cls(sample, None if values is None else sample.take(values), labels, slopes)
        return whole.on(weighted.without_missing(masks))

    def on(self, sample: Sample) -> RowExtras:
        """Return the weights, labels and slopes on `sample`, a subset of the rows."""
        kept = self.sample.take(sample.kept)
        if kept.all():
            return replace(self, sample=sample)
        return RowExtras(
            sample,
            None if self.weights is None else self.weights[kept],
            [part[kept] for part in self.labels],
            {name: values[:, kept] for name, values in self.slopes.items()},
        )

    def without_singletons(self) -> tuple[RowExtras, dict[str, tuple[IntArray, pd.Index]]]:
        """Drop the rows that an effect fits exactly, and number each effect's levels."""
        if self.weights is not None:
            require_finite(self.weights, "weights")
            if negative := int((self.weights < 0).sum()):
                raise DataError(f"weights has {negative} negative value(s). Fix or drop them.")
        for name, values in self.slopes.items():
            require_finite(values, name)
        numbered = [number_labels(part, repr(part.name)) for part in self.labels]
        alone = self._singletons([codes for codes, _ in numbered])
        if not alone.any():
            names = [str(part.name) for part in self.labels]
            names = [
                name if names.count(name) == 1 else f"{name} {at + 1}"
                for at, name in enumerate(names)
            ]
            return self, dict(zip(names, numbered, strict=True))
        if alone.all():
            raise DataError(
                "Every row is alone in its level of an absorbed effect. Absorb a coarser one."
            )
        sample = self.sample
        n_singletons = sample.n_singletons + int(alone.sum())
        fewer = replace(sample, kept=sample.spread(~alone), n_singletons=n_singletons)
        return self.on(fewer).without_singletons()

    def _singletons(self, codes: list[IntArray]) -> BoolArray:
        """Mark the rows that are alone in a level. A row with a frequency weight above one is not alone."""
        counts = self.sample.counts
        if not codes:
            return np.zeros(0, dtype=bool)
        if counts is None:
            return singletons(codes)
        return singletons([np.append(x, x[counts > 1]) for x in codes])[: len(counts)]
