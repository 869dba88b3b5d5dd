"""The results of least squares with a bound on one coefficient."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from weakid.core.types import FloatArray
from weakid.errors import WeakIDError, check_alpha, choose
from weakid.models.fitted.results import Results, absent
from weakid.models.presentation.summary import summarize
from weakid.problems.hypotheses import read_hypothesis
from weakid.problems.linear import LinearProblem
from weakid.report.tables import EscapedSummary
from weakid.resampling.result import ResamplingTest
from weakid.resampling.subsampling.boundary import MIRRORED, subsample_boundary
from weakid.resampling.subsampling.procedure import Request
from weakid.storage.records import stored

_NOT_WEAK = absent(
    "BoundedOLS has no instruments that could be weak. Use subsample, whose tests and sets allow "
    "for the bound."
)
_NO_INSTRUMENTS = absent("BoundedOLS has no instruments. For a model with some, use IV2SLS.")


@stored("BoundedOLSResults")
class BoundedOLSResults(Results):
    """The fit of `BoundedOLS`, inside a statsmodels wrapper.

    It has the Wald inference and prediction of `IVResults`. `subsample` tests the bounded
    coefficient, by default at its bound, and gives its intervals of every kind.

    Attributes
    ----------
    params : Series or ndarray
        The estimates, with the bounded coefficient last.
    bse : Series or ndarray
        Their standard errors. That of an estimate at its bound is not zero.
    nobs : int
        The number of observations used.
    ssr : float
        The weighted sum of squared residuals, with the bound imposed.

    Examples
    --------
    >>> from linearmodels.datasets import mroz
    >>> from weakid import BoundedOLS
    >>> bounds = {"age": (0, None)}
    >>> res = BoundedOLS.from_formula("lwage ~ educ + age", mroz.load(), bounds=bounds).fit()
    >>> test = res.subsample(alternative="larger", block_size=100, n_blocks=200, rng=0)
    >>> print(test.null, test.reject(), test.conf_set().is_bounded)
    age = 0 False False
    """

    _problem: LinearProblem

    robust_test = _NOT_WEAK
    robust_conf_set = _NOT_WEAK
    bootstrap = _NOT_WEAK
    power = _NOT_WEAK
    overid_test = _NO_INSTRUMENTS
    endogeneity_test = _NO_INSTRUMENTS
    diagnostics = _NO_INSTRUMENTS
    distortion_cutoff = _NO_INSTRUMENTS
    tidy = absent("BoundedOLS has no robust sets to tabulate. Use params, bse and conf_int.")

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> FloatArray:
        r"""Return the usual intervals, with the bounded coefficient's cut at its bound.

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
        With a lower bound :math:`\beta_L` and a standard error :math:`s`, the bounded coefficient's
        interval is

        .. math::

            \big[\max(\beta_L, \, \hat\beta - z_{1-\alpha/2} \, s), \;
            \hat\beta + z_{1-\alpha/2} \, s\big],

        where :math:`z` is a normal quantile, or a t quantile if the fit has `use_t`. In large
        samples it covers however near the bound the true value is.

        References
        ----------
        Andrews and Guggenberger (2007), equation 3.4 and section 3.5.

        Examples
        --------
        >>> from linearmodels.datasets import mroz
        >>> from weakid import BoundedOLS
        >>> bounds = {"age": (0, None)}
        >>> res = BoundedOLS.from_formula("lwage ~ educ + age", mroz.load(), bounds=bounds).fit()
        >>> res.conf_int().loc["age"].round(4).tolist()
        [0.0, 0.0152]
        """
        intervals = super().conf_int(alpha)
        intervals[-1] = np.clip(intervals[-1], *next(iter(self.model.bounds.values())))
        return intervals if cols is None else intervals[self._positions(cols)]

    def _subsample(self, hypothesis: Any, method: str, request: Request) -> ResamplingTest:
        choose("method", method, ("auto", "t", "wald"))
        ((name, bounds),) = self.model.bounds.items()
        problem = self._problem
        if hypothesis is None:
            hypothesis = next(end for end in bounds if np.isfinite(end))
        null = read_hypothesis(hypothesis, problem.names, (name,))
        if len(null.values) > 1 or null.matrix[0, :-1].any():
            raise WeakIDError(
                f"subsample tests the bounded coefficient {name!r}. Use t_test for the others."
            )
        if null.matrix[0, -1] < 0:
            mirrored = MIRRORED.get(request.alternative, request.alternative)
            request = replace(request, alternative=mirrored)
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
        """Return statsmodels' summary, with notes on the bound.

        Parameters
        ----------
        yname : str, optional
            The name to show for the outcome.
        xname : list of str, optional
            The names to show in the coefficient table, one for each parameter.
        title : str, optional
            The title, in place of the default one.
        alpha : float, default 0.05
            The significance level: 0.05 gives 95% intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use `as_text`, `as_html`, `as_latex` or `as_csv`.

        Raises
        ------
        WeakIDError
            If `alpha` is not between 0 and 1.
        ValueError
            If `xname` does not have one name for each parameter.

        Examples
        --------
        >>> from linearmodels.datasets import mroz
        >>> from weakid import BoundedOLS
        >>> bounds = {"age": (0, None)}
        >>> res = BoundedOLS.from_formula("lwage ~ educ + age", mroz.load(), bounds=bounds).fit()
        >>> "The fit imposes age >= 0." in res.summary().as_text()
        True
        """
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
