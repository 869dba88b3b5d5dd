"""The statsmodels wrapper that labels results with pandas indexes."""

from __future__ import annotations

from typing import Any

from statsmodels.base.model import LikelihoodResultsWrapper

from weakid.storage.files import load, reduce, save
from weakid.storage.records import stored


@stored("ResultsWrapper", "_results")
class ResultsWrapper(LikelihoodResultsWrapper):
    """A fit whose arrays carry the names and the index of the data it came from."""

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        """Return the covariance of the estimates, or of `r_matrix @ params`."""
        cov = self._results.cov_params(r_matrix, column, *args, **kwargs)
        whole = r_matrix is None and column is None
        return self.model.data.wrap_output(cov, "cov") if whole else cov

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> Any:
        """Return Wald intervals. They assume strong identification; `robust_conf_set` does not."""
        intervals = self.model.data.wrap_output(self._results.conf_int(alpha), "columns")
        return intervals if cols is None else intervals.take(self._positions(cols), axis=0)

    def __repr__(self) -> str:
        model = self.model._name
        return f"<{model} results, {self.cov_type} covariance: see summary()>"

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce(self)

    @classmethod
    def _from_state(cls, _results: Any) -> ResultsWrapper:
        return cls(_results)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the fit to a path or a file. `remove_data` first discards its rows, for good."""
        if remove_data:
            self.remove_data()
        save(self, fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open a saved fit."""
        return load(fname)
