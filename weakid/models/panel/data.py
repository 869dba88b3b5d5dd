"""What a dynamic panel model holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from weakid.core.moments.dynamic import PanelConditions
from weakid.covariance.interface import Covariance
from weakid.errors import UnavailableError
from weakid.inputs.sample import Sample
from weakid.models.data.datasets import Dataset
from weakid.problems.panel import PanelProblem
from weakid.problems.panel_moments import PanelNames
from weakid.storage.records import stored


@stored("PanelData", "conditions labels sample text n_units n_rows")
@dataclass(frozen=True, eq=False)
class PanelData(Dataset):
    """The `conditions` are None once the rows are discarded. `text` is the formula."""

    conditions: PanelConditions | None
    labels: PanelNames
    sample: Sample
    text: str
    n_units: int
    n_rows: int

    @property
    def design(self) -> NoReturn:
        raise UnavailableError("A dynamic panel has transformed equations, and no single design.")

    @property
    def term_columns(self) -> dict[str, list[str]]:
        """The regressors of each term."""
        pairs = list(zip(self.labels.regressor_terms, self.labels.regressors, strict=True))
        return {term: [name for own, name in pairs if own == term] for term, _ in pairs}

    @property
    def has_rows(self) -> bool:
        return self.conditions is not None

    def variables(self) -> tuple[Any, Any, str, Sequence[str]]:
        # statsmodels labels results with pandas indexes only if it is given pandas data.
        return pd.Series([0.0]), None, self.labels.outcome, self.labels.regressors

    def attributes(self) -> dict[str, Any]:
        has_constant = "Intercept" in self.labels.regressors
        return {"k_constant": int(has_constant), "endog": None, "formula": self.text}

    def problem(self, covariance: Covariance) -> PanelProblem:
        names = self.labels.regressors
        sizes = self.n_units, len(self.labels.terms)
        start = np.zeros(len(names))
        return PanelProblem(
            self.conditions, covariance, names, *sizes, start, start + 1, self.labels
        )

    def stripped(self) -> PanelData:
        return replace(self, conditions=None, sample=self.sample.stripped())
