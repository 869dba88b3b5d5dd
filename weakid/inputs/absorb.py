"""Read `absorb=`: the fixed effects' labels, and the rows that they leave."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.effects import singletons
from weakid.core.types import FloatArray, IntArray
from weakid.errors import DataError
from weakid.inputs.columns import require_finite
from weakid.inputs.labels import number_labels
from weakid.inputs.sample import Sample


@dataclass(frozen=True, eq=False)
class RowExtras:
    """The weights and the absorbed effects' labels, on the rows of `sample`."""

    sample: Sample
    weights: FloatArray | None
    labels: list[pd.Series]

    @classmethod
    def read(cls, sample: Sample, weights: Any, absorb: Any) -> RowExtras:
        """Drop the rows that lack a weight or a label."""
        labels = [] if absorb is None else sample.labels(absorb, "absorb")
        weighted, values = sample.weighted(weights)
        gaps = {f"absorb {part.name!r}": sample.spread(part.isna().to_numpy()) for part in labels}
        whole = cls(sample, None if values is None else sample.take(values), labels)
        return whole.on(weighted.without_missing(gaps))

    def on(self, sample: Sample) -> RowExtras:
        """Return those of a part of the rows."""
        kept = self.sample.take(sample.kept)
        if kept.all():
            return replace(self, sample=sample)
        return RowExtras(
            sample,
            None if self.weights is None else self.weights[kept],
            [part[kept] for part in self.labels],
        )

    def without_singletons(self) -> tuple[RowExtras, dict[str, tuple[IntArray, pd.Index]]]:
        """Drop the rows that an effect fits exactly, and number each effect's levels."""
        if self.weights is not None:
            require_finite(self.weights, "weights")
            if negative := int((self.weights < 0).sum()):
                raise DataError(f"weights has {negative} negative value(s). Fix or drop them.")
        numbered = [number_labels(part, repr(part.name)) for part in self.labels]
        alone = (
            singletons([codes for codes, _ in numbered]) if numbered else np.zeros(0, dtype=bool)
        )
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
        lost = sample.n_singletons + int(alone.sum())
        return self.on(
            replace(sample, kept=sample.spread(~alone), n_singletons=lost)
        ).without_singletons()
