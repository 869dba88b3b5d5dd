"""The statsmodels wrapper that labels results with pandas indexes."""

from __future__ import annotations

from typing import Any

from statsmodels.base.model import LikelihoodResultsWrapper

from weakid.models import storage


@storage.stored_as("ResultsWrapper")
class ResultsWrapper(LikelihoodResultsWrapper):
    """A fit whose arrays carry the names and the index of the data it came from."""

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        """Return the covariance of the estimates, or of `r_matrix @ params`."""
        cov = self._results.cov_params(r_matrix, column, *args, **kwargs)
        whole = r_matrix is None and column is None
        return self.model.data.wrap_output(cov, "cov") if whole else cov

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return Wald intervals. They assume strong identification; `robust_conf_set` does not."""
        return self.model.data.wrap_output(self._results.conf_int(alpha), "columns")

    def __repr__(self) -> str:
        model = self.model._name
        return f"<{model} results, {self.cov_type} covariance: see summary()>"

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.reduce(self)

    def _state(self) -> storage.State:
        return {"results": self._results}

    @classmethod
    def _from_state(cls, state: storage.State) -> ResultsWrapper:
        return cls(state["results"])
