"""The results of least squares with a bound on one coefficient."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from weakid.core.types import FloatArray
from weakid.errors import WeakIDError, check_alpha, choose
from weakid.models.results import Results
from weakid.models.summary import summarize
from weakid.problems.hypotheses import read_hypothesis
from weakid.problems.linear import LinearProblem
from weakid.report.tables import EscapedSummary
from weakid.resampling.result import ResamplingTest
from weakid.resampling.subsampling.boundary import MIRRORED, subsample_boundary
from weakid.resampling.subsampling.procedure import Request
from weakid.storage.records import stored


@stored("BoundedOLSResults")
class BoundedOLSResults(Results):
    """The fit of `BoundedOLS`, inside a statsmodels wrapper.

    It has the Wald inference and prediction of `IVResults`. `subsample` tests the bounded
    coefficient, by default at its bound, and gives its intervals of every kind.

    Examples
    --------
    >>> from linearmodels.datasets import card
    >>> from weakid import BoundedOLS
    >>> model = BoundedOLS.from_formula("lwage ~ educ + nearc2", card.load(), bounds={"nearc2": (0, None)})
    >>> test = model.fit().subsample(alternative="larger", block_size=100, rng=0)
    >>> test.reject(), test.conf_set().is_bounded
    (True, False)
    """

    _problem: LinearProblem

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> FloatArray:
        """Return the usual intervals, with the bounded coefficient's cut at its bound."""
        intervals = super().conf_int(alpha)
        intervals[-1] = np.clip(intervals[-1], *next(iter(self.model.bounds.values())))
        return intervals if cols is None else intervals[self._positions(cols)]

    def _subsample(self, hypothesis: Any, method: str, request: Request) -> ResamplingTest:
        choose("method", method, ("auto", "t", "wald"))
        ((name, bounds),), problem = self.model.bounds.items(), self._problem
        at_bound = next(end for end in bounds if np.isfinite(end))
        null = read_hypothesis(
            at_bound if hypothesis is None else hypothesis, problem.names, (name,)
        )
        if len(null.values) > 1 or null.matrix[0, :-1].any():
            raise WeakIDError(
                f"subsample tests the bounded coefficient {name!r}. Use t_test for the others."
            )
        if null.matrix[0, -1] < 0:
            request = replace(
                request, alternative=MIRRORED.get(request.alternative, request.alternative)
            )
        value = float(null.values[0] / null.matrix[0, -1])
        return subsample_boundary(
            problem, bounds, float(self.params[-1]), float(self.bse[-1]), value, request
        )

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> EscapedSummary:
        """Return statsmodels' summary, with notes on the bound. Options as in `IVResults.summary`."""
        ((name, (low, high)),) = self.model.bounds.items()
        bound = f"{name} >= {low:g}" if np.isfinite(low) else f"{name} <= {high:g}"
        note = (
            f"The fit imposes {bound}. That coefficient's interval is the usual one cut at the bound, "
            "which covers however near the bound the truth is. subsample() gives the other kinds."
        )
        title = title or "Bounded Least Squares Results"
        return summarize(
            self, [], [note, *self._fit.notes], check_alpha(alpha), title, yname, xname
        )
