"""Joint confidence regions for two parameters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from weakid.core.types import FloatArray
from weakid.errors import InferenceWarning, WeakIDError, warn_each
from weakid.inference.display import Printable, format_level
from weakid.inference.registry import RobustTest, tester_of
from weakid.inference.testers.tester import Tester
from weakid.problems.hypotheses import read_numbers
from weakid.problems.problem import Problem
from weakid.report.plots import plot_region, touches_border
from weakid.storage.files import saved

# Grid points along each axis, in the search for a window and in the plot.
_COARSE = 21
_FINE = 61
# How often the window may double, from 4 standard errors each way.
_MAX_WIDENINGS = 3


@saved("ConfidenceRegion", "params alpha name covariance notes _problem _test _matrix _frame")
@dataclass(frozen=True, repr=False, eq=False)
class ConfidenceRegion(Printable):
    r"""The pairs of values that a joint robust test does not reject.

    ``pair in region`` runs the test at that pair, so it is exact. Only the plot uses a grid.

    Attributes
    ----------
    params : tuple of two str
        The parameters, in the order of a pair.
    alpha : float
        The significance level: 0.05 for a 95% region.
    name : str
        The test that is inverted.
    covariance : str
        The covariance that the test uses.
    notes : tuple of str
        What to know before relying on the region.

    Notes
    -----
    The region collects the pairs :math:`\theta_0` that the test accepts at the level
    :math:`\alpha`:

    .. math:: \{\theta_0 : \text{p-value}(\theta_0) \ge \alpha\}.

    Unlike a Wald ellipse it can be unbounded, have several pieces, or be empty. The tests are those
    of :meth:`~weakid.IVResults.robust_test`.

    References
    ----------
    Andrews and Guggenberger (2019), sections 4 and 5.

    Examples
    --------
    >>> from linearmodels.datasets import mroz
    >>> from weakid import IV2SLS
    >>> formula = "lwage ~ [educ + exper ~ age + kidslt6 + motheduc]"
    >>> res = IV2SLS.from_formula(formula, mroz.load()).fit()
    >>> region = res.robust_conf_region(["educ", "exper"])
    >>> (0.05, 0.01) in region, (0.5, 0.01) in region
    (True, False)
    """

    params: tuple[str, str]
    alpha: float
    name: str
    covariance: str
    notes: tuple[str, ...]
    _problem: Problem
    _test: RobustTest
    _matrix: FloatArray
    # The estimates, their standard errors, and the parameters' lower and upper bounds.
    _frame: FloatArray

    @cached_property
    def _tester(self) -> Tester:
        return tester_of(self._problem, self._test, self._matrix)

    def pvalues(self, points: Any) -> FloatArray:
        r"""Return the joint test's p-values at pairs of values.

        Parameters
        ----------
        points : array_like, shape (..., 2)
            The null values. The last axis runs over the two parameters, in the order of `params`.

        Returns
        -------
        ndarray, shape (...)
            The p-value of each pair. It is zero outside the parameters' bounds, and NaN where a
            moment function is undefined.

        Raises
        ------
        WeakIDError
            If `points` are not finite numbers, or their last axis does not have length two.

        Notes
        -----
        Each p-value is that of :meth:`~weakid.IVResults.robust_test` for the null
        :math:`\theta = \theta_0`. A pair is in the region if its p-value is at least
        :math:`\alpha`, so one call gives the region at every level.

        References
        ----------
        Andrews and Guggenberger (2019), sections 4 and 5.

        Examples
        --------
        >>> from linearmodels.datasets import mroz
        >>> from weakid import IV2SLS
        >>> formula = "lwage ~ [educ + exper ~ age + kidslt6 + motheduc]"
        >>> res = IV2SLS.from_formula(formula, mroz.load()).fit("HC0")
        >>> region = res.robust_conf_region(["educ", "exper"], method="ar")
        >>> region.pvalues([[0.05, 0.01], [0.15, 0.01]]).round(3).tolist()
        [0.989, 0.037]
        """
        points = read_numbers(points, "points")
        if points.shape[-1:] != (2,) or np.isinf(points).any():
            raise WeakIDError(f"Give finite pairs of values for {' and '.join(self.params)}.")
        lower, upper = self._frame[2:]
        inside = ((lower <= points) & (points <= upper)).all(axis=-1)
        pvalues = np.zeros(points.shape[:-1])
        if inside.any():
            outcome = self._tester.at(points[inside])
            pvalues[inside] = outcome.pvalue
            warn_each(outcome.cautions, InferenceWarning)
        return pvalues

    def __contains__(self, pair: Any) -> bool:
        return bool(self.pvalues(pair) >= self.alpha)

    def plot(self, ax: Any = None, *, limits: Any = None) -> Any:
        """Draw the region and the estimate, from the test's p-values on a 61 by 61 grid.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        limits : ((float, float), (float, float)), optional
            The (low, high) range of each parameter. By default the window widens until it holds the
            region near the estimate, up to 32 standard errors each way.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on, with the first parameter on the horizontal one.

        Raises
        ------
        WeakIDError
            If `limits` are not two finite, rising ranges.
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> from linearmodels.datasets import mroz
        >>> from weakid import IV2SLS
        >>> formula = "lwage ~ [educ + exper ~ age + kidslt6 + motheduc]"
        >>> res = IV2SLS.from_formula(formula, mroz.load()).fit()
        >>> ax = res.robust_conf_region(["educ", "exper"], method="ar").plot()
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('educ', 'exper')
        """
        window = self._window() if limits is None else read_numbers(limits, "limits")
        is_valid = window.shape == (2, 2) and np.isfinite(window).all()
        if not is_valid or (np.diff(window) <= 0).any():
            raise WeakIDError("limits must be two finite ranges, ((low, high), (low, high)).")
        grids, pvalues = self._scan(window, _FINE)
        title, _ = self._printed()
        return plot_region(self.params, grids, pvalues, self._frame[0], title, self.alpha, ax)

    def _scan(self, window: FloatArray, size: int) -> tuple[list[FloatArray], FloatArray]:
        grids = [np.linspace(low, high, size) for low, high in window]
        return grids, np.nan_to_num(self.pvalues(np.stack(np.meshgrid(*grids), axis=-1)))

    def _window(self) -> FloatArray:
        """Return each parameter's (low, high), widened until the test rejects the whole border."""
        centre, errors, low, high = self._frame
        for widening in range(_MAX_WIDENINGS + 1):
            window = np.clip(centre + 4 * 2**widening * np.outer([-1, 1], errors), low, high).T
            accepted = self._scan(window, _COARSE)[1] >= self.alpha
            if not touches_border(accepted):
                break
        return window

    def _printed(self) -> tuple[str, list[tuple[str, str]]]:
        title = f"{format_level(self.alpha)} {self.name} confidence region"
        return title, [("parameters", ", ".join(self.params)), ("covariance", self.covariance)]
