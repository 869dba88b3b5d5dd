"""Joint confidence regions for two parameters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from weakid.core.types import FloatArray
from weakid.errors import WeakIDError
from weakid.inference.display import Printable, format_level
from weakid.inference.registry import RobustTest, tester_of
from weakid.inference.tester import Tester
from weakid.problems.hypotheses import read_numbers
from weakid.problems.problem import Problem
from weakid.report.plots import plot_region
from weakid.storage.files import saved

_COARSE, _FINE, _MAX_WIDENINGS = 21, 61, 3


@saved("ConfidenceRegion", "params alpha name covariance notes _problem _test _matrix _frame")
@dataclass(frozen=True, repr=False, eq=False)
class ConfidenceRegion(Printable):
    """The pairs of values that a joint robust test does not reject. ``pair in region`` is exact.

    Attributes
    ----------
    params : tuple of two str
    alpha : float
    name, covariance : str
    notes : tuple of str

    Examples
    --------
    >>> from linearmodels.datasets import mroz
    >>> from weakid import IV2SLS
    >>> res = IV2SLS.from_formula("lwage ~ [educ + exper ~ age + kidslt6 + motheduc]", mroz.load()).fit()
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
        """Return the test's p-values at `points`, whose last axis runs over the two parameters."""
        points = read_numbers(points, "points")
        if points.shape[-1:] != (2,) or np.isinf(points).any():
            raise WeakIDError(f"Give finite pairs of values for {' and '.join(self.params)}.")
        inside = ((self._frame[2] <= points) & (points <= self._frame[3])).all(axis=-1)
        pvalues = np.zeros(points.shape[:-1])
        if inside.any():
            pvalues[inside] = self._tester.at(points[inside]).pvalue
        return pvalues

    def __contains__(self, pair: Any) -> bool:
        return bool(self.pvalues(pair) >= self.alpha)

    def plot(self, ax: Any = None, *, limits: Any = None) -> Any:
        """Draw the region on the matplotlib Axes `ax`, and return them.

        `limits` is ((low, high), (low, high)). By default the window widens until it holds the
        region near the estimate, up to 32 standard errors each way.
        """
        window = self._window() if limits is None else read_numbers(limits, "limits")
        if window.shape != (2, 2) or not (
            np.isfinite(window).all() and (np.diff(window) > 0).all()
        ):
            raise WeakIDError("limits must be two finite ranges, ((low, high), (low, high)).")
        grids, pvalues = self._scan(window, _FINE)
        return plot_region(
            self.params, grids, pvalues, self._frame[0], self._printed()[0], self.alpha, ax
        )

    def _scan(self, window: FloatArray, size: int) -> tuple[list[FloatArray], FloatArray]:
        grids = [np.linspace(low, high, size) for low, high in window]
        return grids, np.nan_to_num(self.pvalues(np.stack(np.meshgrid(*grids), axis=-1)))

    def _window(self) -> FloatArray:
        centre, errors, low, high = self._frame
        for widening in range(_MAX_WIDENINGS + 1):
            window = np.clip(centre + 4 * 2**widening * np.outer([-1, 1], errors), low, high).T
            accepted = self._scan(window, _COARSE)[1] >= self.alpha
            if not accepted[[0, -1]].any() and not accepted[:, [0, -1]].any():
                break
        return window

    def _printed(self) -> tuple[str, list[tuple[str, str]]]:
        title = f"{format_level(self.alpha)} {self.name} confidence region"
        return title, [("parameters", ", ".join(self.params)), ("covariance", self.covariance)]
