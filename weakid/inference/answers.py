"""The objects that tests and their inversions return."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakid.core.distributions import chi2_sf
from weakid.errors import check_alpha
from weakid.inference.display import (
    Printable,
    digits_to_separate,
    format_level,
    format_pvalue,
    format_statistic,
)
from weakid.storage.files import saved


@saved(
    "HypothesisTest", "name null statistic pvalue df distribution covariance notes nuisance scale"
)
@dataclass(frozen=True, repr=False)
class HypothesisTest(Printable):
    """The outcome of a test.

    Attributes
    ----------
    name : str
        The test's name.
    null : str
        The null hypothesis, in words or as equations.
    statistic : float
        The test's statistic.
    pvalue : float
        Its p-value under `distribution`.
    df : int, tuple or None
        Degrees of freedom: a pair for an F law, and the number of moments for the CLR law.
    distribution : str
        The law that gives the p-value, such as "chi2", "F" or "CLR".
    covariance : str
        The covariance that the test used.
    notes : tuple of str
        What to know before relying on the result.
    nuisance : {"weak", "strong"} or None
        What is assumed of the parameters not under test, if there are any.
    scale : str
        For AR, "F" if the statistic is divided by its degrees of freedom and "chi2" if it is not.

    Examples
    --------
    >>> from linearmodels.datasets import card
    >>> from weakid import IV2SLS
    >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
    >>> test = IV2SLS.from_formula(formula, card.load()).robust_test("educ = 0.1", "ar")
    >>> test
    Anderson-Rubin test
      null:         educ = 0.1
      statistic:    11.663 (F scale)
      p-value:      9.01e-06
      distribution: F(2, 3003)
      covariance:   nonrobust
    >>> test.reject(0.01)
    True
    """

    name: str
    null: str
    statistic: float
    pvalue: float
    df: int | tuple[int, float] | None
    distribution: str
    covariance: str
    notes: tuple[str, ...] = ()
    nuisance: str | None = None
    scale: str = ""

    def reject(self, alpha: float = 0.05) -> bool:
        r"""Tell whether the test rejects the null.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level.

        Returns
        -------
        bool
            True if the null is rejected. False if it is not, or if the p-value is NaN.

        Raises
        ------
        WeakIDError
            If `alpha` is not a number between 0 and 1.

        Notes
        -----
        The test rejects if :math:`\text{p-value} < \alpha`. The values that a robust test does not
        reject make up the set of :meth:`~weakid.IVResults.robust_conf_set`.

        References
        ----------
        Andrews and Guggenberger (2019), sections 4 and 5, for the robust tests and their sets.

        Examples
        --------
        >>> from weakid.simulate import WeakIV
        >>> test = WeakIV(strength=10, rho=0.5)(rng=0).robust_test("x = 0.2", "ar")
        >>> print(f"{test.pvalue:.3f}", test.reject(), test.reject(0.1))
        0.087 False True
        """
        return self.pvalue < check_alpha(alpha)

    @property
    def _is_unsupported(self) -> bool:
        """Whether this is an overidentification test that the data cannot support.

        Such a test reports the statistic zero, so that it rejects nothing. Tables show "n/a" in its
        place, since a p-value of one would read as evidence for the model.
        """
        return self.statistic == 0

    @property
    def _distribution(self) -> str:
        if self.df is None:
            return self.distribution
        dfs = self.df if isinstance(self.df, tuple) else (self.df,)
        shown = (f"{round(df, 2):.10g}" for df in dfs)
        return f"{self.distribution}({', '.join(shown)})"

    def _printed(self) -> tuple[str, list[tuple[str, str]]]:

        statistic = format_statistic(self.statistic)
        return f"{self.name} test", [
            ("null", self.null),
            ("statistic", f"{statistic} ({self.scale} scale)" if self.scale else statistic),
            ("p-value", format_pvalue(self.pvalue)),
            ("distribution", self._distribution),
            ("covariance", self.covariance),
        ]


def chi2_test(
    name: str, null: str, statistic: Any, df: Any, covariance: str, notes: tuple[str, ...] = ()
) -> HypothesisTest:
    pvalue = float(chi2_sf(np.asarray(statistic), df))
    return HypothesisTest(name, null, float(statistic), pvalue, int(df), "chi2", covariance, notes)


@saved("ConfidenceSet", "intervals alpha name param covariance notes nuisance search edges")
@dataclass(frozen=True, repr=False)
class ConfidenceSet(Printable):
    r"""The values of one parameter that a test does not reject.

    ``value in conf_set`` tells whether the set holds a value, and ``f"{conf_set:.2f}"`` formats it.

    Attributes
    ----------
    intervals : tuple of (float, float)
        Disjoint closed intervals in rising order. A ray ends at ``-inf`` or ``inf``.
    alpha : float
        The significance level: 0.05 for a 95% set.
    name : str
        The test that was inverted.
    param : str
        The parameter, or the linear combination of parameters, that the set is for.
    covariance : str
        The covariance that the test used.
    notes : tuple of str
        What to know before relying on the set, such as why it is empty or unbounded.
    nuisance : {"weak", "strong"} or None
        What is assumed of the other parameters, if there are any.
    search : (float, float) or None
        The range that was searched, or None if the set is exact over the whole line.
    edges : tuple of float
        Ends that the test did not set: the set reached the edge of the search, and is continued
        to the parameter's bound or to infinity. They print with a star.

    Notes
    -----
    The set collects the null values that the test accepts at the level :math:`\alpha`:

    .. math:: \{\theta_0 : \text{p-value}(\theta_0) \ge \alpha\}.

    It need not be an interval. It can have several pieces, or be empty. Where the parameter may be
    unidentified, any valid set must sometimes be unbounded (Dufour 1997).

    References
    ----------
    Dufour (1997).

    Andrews and Guggenberger (2019), sections 4 and 5.

    Examples
    --------
    >>> from linearmodels.datasets import card
    >>> from weakid import IV2SLS
    >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
    >>> found = IV2SLS.from_formula(formula, card.load()).fit().robust_conf_set(method="k")
    >>> print(found)
    [-0.1624, -0.1263] U [0.1772, 0.3599]
    >>> 0.2 in found, 0.0 in found, found.is_bounded
    (True, False, True)
    """

    intervals: tuple[tuple[float, float], ...]
    alpha: float = 0.05
    name: str = ""
    param: str = ""
    covariance: str = ""
    notes: tuple[str, ...] = ()
    nuisance: str | None = None
    search: tuple[float, float] | None = None
    edges: tuple[float, ...] = ()

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    @property
    def is_empty(self) -> bool:
        """Whether the test rejects every value."""
        return not self.intervals

    @property
    def is_bounded(self) -> bool:
        """Whether the test gives every piece two finite ends. The empty set is bounded."""
        return math.isfinite(self.length) and not self.edges

    @property
    def hull(self) -> tuple[float, float] | None:
        """The smallest interval that holds the set, or None if it is empty."""
        return (self.intervals[0][0], self.intervals[-1][1]) if self.intervals else None

    @property
    def length(self) -> float:
        """The total length of the intervals."""
        return math.fsum(high - low for low, high in self.intervals)

    def __format__(self, spec: str) -> str:
        """Format each end, as in ``f"{conf_set:.2f}"``."""
        spec = spec or f".{digits_to_separate(end for piece in self.intervals for end in piece)}g"

        def end(value: float) -> str:
            text = format(value, spec if math.isfinite(value) else "")
            return text + "*" if value in self.edges else text

        pieces = []
        for low, high in self.intervals:
            opening = "(" if math.isinf(low) else "["
            closing = ")" if math.isinf(high) else "]"
            pieces.append(f"{opening}{end(low)}, {end(high)}{closing}")
        return " U ".join(pieces) or "empty"

    def __str__(self) -> str:
        return format(self)

    def _printed(self) -> tuple[str, list[tuple[str, str]]]:
        title = f"{format_level(self.alpha)} {self.name} confidence set"
        return title, [(self.param or "set", str(self)), ("covariance", self.covariance)]
