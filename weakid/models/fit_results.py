"""What every fit keeps, shows in its header and stores."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from weakid.core.estimate import Estimate
from weakid.inference.moment import Problem
from weakid.models import storage
from weakid.models.settings import FitSettings
from weakid.models.wald import WaldResults


class FitResults(WaldResults):
    """A fit. `details` holds the estimator's own figures, as built-in values and arrays."""

    def __init__(
        self,
        model: Any,
        problem: Problem,
        estimate: Estimate,
        settings: FitSettings,
        details: dict[str, Any],
    ) -> None:
        self._problem = problem.anchored(estimate)
        self._settings, self._details = settings, details
        self.cov_type, self.cov_kwds = problem.covariance.kind, dict(settings.cov_kwds)
        self.nobs, self.df_resid = problem.nobs, problem.df_resid
        self.df_model = len(estimate.params) - model.k_constant
        super().__init__(model, estimate, settings.use_t, settings.df_inference or self.df_resid)

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> Any:
        """Return the fit of the same rows under another covariance. Takes the options of `fit`.

        GMM and GEL estimates change with it, because it sets their weights.
        """
        use_t, options = self.use_t if use_t is None else use_t, self._details.get("options", {})
        return self.model.fit(cov_type=cov_type, cov_kwds=cov_kwds, use_t=use_t, **options)

    def _header_fields(self) -> list[tuple[str, str]]:
        covariance, sample = self._problem.covariance, self.model._sample
        fields = []
        if "options" in self._details:
            fields.append(("Method", self._details["options"]["method"]))
            fields.append(("Converged", str(self._details.get("converged", True))))
        if self._details.get("bandwidth"):
            fields.append(("Bandwidth", str(self._details["bandwidth"])))
        if covariance.cluster_counts:
            fields.append(("No. Clusters", " x ".join(map(str, covariance.cluster_counts))))
        if covariance.lag_weights is not None:
            fields.append(("No. Lags", str(len(covariance.lag_weights) - 1)))
        if sample.n_missing:
            fields.append(("Dropped, missing", str(sample.n_missing)))
        if sample.n_zero_weight:
            fields.append(("Dropped, zero weight", str(sample.n_zero_weight)))
        if sample.n_singletons:
            fields.append(("Dropped, singleton", str(sample.n_singletons)))
        return fields

    def remove_data(self) -> None:
        """Discard everything of length n, from this fit only.

        A linear model keeps its summary, diagnostics, prediction from new data, and the AR, K and
        CLR tests and sets of its endogenous coefficients. What needs the rows says so.
        """
        self._details = {**self._details, "probabilities": None}
        self._problem, self.model = self._problem.without_rows(), self.model._without_data()

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.reduce(self)

    def _state(self) -> storage.State:
        return {
            "model": self.model,
            "problem": self.model._problem_state(self._problem),
            "estimate": storage.plain(self._estimate),
            "settings": storage.plain(replace(self._settings, use_t=self.use_t)),
            "details": self._details,
        }

    @classmethod
    def _from_state(cls, state: storage.State) -> FitResults:
        model = state["model"]
        problem = model._restore_problem(state["problem"])
        estimate, settings = Estimate(**state["estimate"]), FitSettings(**state["settings"])
        return cls(model, problem, estimate, settings, state["details"])
