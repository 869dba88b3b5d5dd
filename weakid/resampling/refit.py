"""A fit's own estimator, to be run again on other rows where no closed form serves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakid.core.gmm import GMM_METHODS
from weakid.core.stack import Rule
from weakid.errors import NotComputableError
from weakid.inference.estimation import Effort, Fit, estimate_gel, estimate_gmm, estimate_kclass
from weakid.inference.gel_methods import read_pooling
from weakid.inference.linear import LinearProblem
from weakid.inference.moment import Problem


@dataclass(frozen=True, eq=False)
class Refit:
    """`rule` names a k-class estimator, a GMM method, or "el", "et" or "gel-cue"."""

    rule: Rule
    weight_matrix: Any = None
    sandwich: bool = False
    normalization: str = "exact"

    @classmethod
    def of(cls, details: Mapping[str, Any]) -> Refit:
        options = details.get("options", {})
        kept = {name: options[name] for name in cls.__dataclass_fields__ if name in options}
        return cls(details["rule"], **kept)

    def __call__(self, problem: Problem) -> Fit | None:
        """Return the fit, or None if there is none. A moment model starts from its `centre`."""
        kind, effort = self.rule[0], Effort(n_starts=8 if isinstance(problem, LinearProblem) else 1)
        try:
            if kind in GMM_METHODS:
                fit = estimate_gmm(problem, kind, effort, self.weight_matrix, self.sandwich)
            elif isinstance(problem, LinearProblem) and kind in ("kclass", "liml"):
                fit = estimate_kclass(problem, self.rule)
            else:
                pooling = read_pooling(problem, normalization=self.normalization)
                fit = estimate_gel(problem, kind.removeprefix("gel-"), pooling, effort)
        except (NotComputableError, np.linalg.LinAlgError):
            return None
        return fit if fit.details.get("converged", True) else None
