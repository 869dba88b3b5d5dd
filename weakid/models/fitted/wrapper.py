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
        """Return the covariance of the estimates, or of linear combinations of them.

        Parameters
        ----------
        r_matrix : array_like, (q, p), optional
            Return the covariance of ``r_matrix @ params``.
        column : int or list of int, optional
            Return only the variance or covariance of the parameters at these positions.
        *args, **kwargs : tuple and dict
            The arguments `scale`, `cov_p` and `other` of :meth:`weakid.IVResults.cov_params`.

        Returns
        -------
        DataFrame or ndarray
            The covariance. The whole matrix is labelled if the data were.

        Raises
        ------
        ValueError
            If `column` comes with `r_matrix`, or a matrix has the wrong number of columns.
        """
        cov = self._results.cov_params(r_matrix, column, *args, **kwargs)
        whole = r_matrix is None and column is None
        return self.model.data.wrap_output(cov, "cov") if whole else cov

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> Any:
        """Return Wald intervals. They assume strong identification; `robust_conf_set` does not.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level: 0.05 gives 95% intervals.
        cols : str, int or list of those, optional
            The names or positions of the parameters to return. By default all.

        Returns
        -------
        DataFrame or ndarray
            One row for each parameter, with the lower and the upper end.

        Raises
        ------
        WeakIDError
            If `alpha` is not between 0 and 1, or `cols` names no parameter.

        Notes
        -----
        :meth:`weakid.IVResults.conf_int` has the formula.
        """
        intervals = self.model.data.wrap_output(self._results.conf_int(alpha), "columns")
        return intervals if cols is None else intervals.take(self._positions(cols), axis=0)

    def __repr__(self) -> str:
        model = self.model._name
        return f"<{model} results, {self.cov_type} covariance: see summary()>"

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce(self, deflate=not self.model._dataset.has_rows)

    @classmethod
    def _from_state(cls, _results: Any) -> ResultsWrapper:
        return cls(_results)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the fit to a path or a file, from which `load` opens it.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write. An existing file is replaced.
        remove_data : bool, default False
            True first calls `remove_data`. That makes the file small, but this fit too loses its
            rows for good.

        Raises
        ------
        OSError
            If the file cannot be written.
        """
        if remove_data:
            self.remove_data()
        save(self, fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open a saved fit. The file is a pickle, so open only those you trust.

        Parameters
        ----------
        fname : str, path or binary file
            What `save` wrote.

        Returns
        -------
        IVResults, MomentResults or BoundedOLSResults
            The fit that was saved.

        Raises
        ------
        WeakIDError
            If the file is damaged or is no pickle, if it comes from a newer weakid with another
            format, or if it needs a module that is not installed.
        OSError
            If the file cannot be read.
        """
        return load(fname)
