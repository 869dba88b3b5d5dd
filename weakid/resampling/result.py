"""What the bootstrap and subsampling return."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import FloatArray
from weakid.errors import NotComputableError, WeakIDError, check_alpha
from weakid.inference.answers import ConfidenceSet, HypothesisTest
from weakid.inference.display import format_level, format_statistic
from weakid.inference.robust import as_set
from weakid.inference.testers.tester import Inversion
from weakid.report import plots
from weakid.storage.files import saved

# Statistics this close count as equal, as when a draw repeats the sample.
TIE = 1e-9
ALTERNATIVES = ("two-sided", "equal-tailed", "larger", "smaller")
# The sides on which each alternative rejects: 1 is above, -1 below, and 0 in absolute value.
SIDES = {"two-sided": (0,), "equal-tailed": (1, -1), "larger": (1,), "smaller": (-1,)}
# The alternatives that change when the parameter changes sign.
MIRRORED = {"larger": "smaller", "smaller": "larger"}
ONE_SIDED = "The test is one-sided, so its set is unbounded on the other side."


def oriented(values: FloatArray, side: int) -> FloatArray:
    """Return `values` transformed so that large ones reject on this `side` (see `SIDES`)."""
    return side * values if side else np.abs(values)


def rejects(pvalues: FloatArray, alpha: float) -> FloatArray:
    """Return 1 where a p-value is at most `alpha`, 0 where it is above, and NaN for NaN."""
    return np.where(np.isnan(pvalues), np.nan, pvalues <= alpha * (1 + TIE))


class Reference(ABC):
    """A statistic's resampling distribution, which gives p-values, critical values and sets."""

    # The name of the one combination of parameters that is tested, if there is one.
    param: str | None

    @abstractmethod
    def pvalue(self, alpha: float) -> float:
        """Return the p-value, which depends on the level only through a size correction."""

    @abstractmethod
    def critical_value(self, alpha: float) -> float | tuple[float, float]: ...

    def invert(self, alpha: float) -> Inversion:
        """Return the values of `param` that are not rejected. Called only if there is a `param`."""
        raise NotImplementedError


@saved(
    "ResamplingTest",
    "draws alpha critical_value n_failed seed scheme dgp a rho block_size calibration _reference",
)
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ResamplingTest(HypothesisTest):
    r"""A `HypothesisTest` whose p-value comes from the bootstrap or from subsampling.

    It has the attributes of :class:`~weakid.HypothesisTest`, and those below.

    Attributes
    ----------
    draws : ndarray
        The statistic in each resample or block that did not fail.
    alpha : float
        The level of `critical_value`, and the default of `reject` and `conf_set`.
    critical_value : float or (float, float)
        The value beyond which the statistic rejects. A pair for an equal-tailed test.
    n_failed : int
        The resamples or blocks without a statistic, which are left out.
    seed : int
        Pass it as `rng` to repeat the run.
    scheme : str
        How the resamples or blocks were made.
    dgp : str or None
        A linear bootstrap's data-generating process.
    a, rho : float or None
        In a bootstrap of overidentification, that process's instrument strength (the root of the
        concentration parameter) and its errors' correlation.
    block_size : int or None
        The size of subsampling's blocks.
    calibration : DataFrame or None
        For each block size tried, the rejection rate in the pseudo-samples.

    Notes
    -----
    Let :math:`T` be the sample's statistic, large against the null, and :math:`T^*_j` its value in
    each of :math:`B` bootstrap draws or :math:`N` blocks. The p-values are

    .. math::

        \text{bootstrap: } \frac{1 + \#\{j : T^*_j \ge T\}}{1 + B}, \qquad
        \text{subsampling: } \frac{\#\{j : T^*_j \ge T\}}{N}.

    A wild bootstrap that lists all sign patterns has the sample among its draws, and drops both
    ones. An equal-tailed test doubles the smaller of its two one-sided p-values. The hybrid
    subsampling test takes the larger of the blocks' p-value and the large-sample one. A size
    correction moves :math:`T` towards the null by a constant that depends on :math:`\alpha`.

    References
    ----------
    Davidson and MacKinnon (2015), section 5.

    Guggenberger and Wolf (2004), section 3.

    Andrews and Guggenberger (2007), sections 2.1 and 2.6.

    Examples
    --------
    >>> from linearmodels.datasets import card
    >>> from weakid import IV2SLS
    >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
    >>> res = IV2SLS.from_formula(formula, card.load()).fit("cluster", {"groups": "age"})
    >>> test = res.bootstrap("educ = 0.1")
    >>> print(test.scheme, len(test.draws), test.reject())
    wild cluster, all 2048 sign patterns 2048 True
    """

    draws: FloatArray
    alpha: float
    critical_value: float | tuple[float, float]
    n_failed: int
    seed: int
    scheme: str
    dgp: str | None = None
    a: float | None = None
    rho: float | None = None
    block_size: int | None = None
    calibration: pd.DataFrame | None = None
    _reference: Reference = field(repr=False)

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def reject(self, alpha: float | None = None) -> bool:
        r"""Tell whether the test rejects the null.

        Parameters
        ----------
        alpha : float, optional
            The significance level. By default, the attribute `alpha`.

        Returns
        -------
        bool
            True if the null is rejected.

        Raises
        ------
        WeakIDError
            If `alpha` is not a number between 0 and 1.

        Notes
        -----
        The test rejects if :math:`\text{p-value} \le \alpha`. Equality counts, because the p-value
        moves in steps: with :math:`B` bootstrap draws of a pivotal statistic, the size is then
        exactly :math:`\alpha` if :math:`\alpha(B + 1)` is a whole number, and an even one for an
        equal-tailed test.

        Another level uses the same draws or blocks. A size correction is computed anew for it, so
        the decision can differ from comparing `pvalue` with `alpha`.

        References
        ----------
        Davidson and MacKinnon (2015), section 5.

        Andrews and Guggenberger (2007), section 2.6.

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> res = IV2SLS.from_formula("lwage ~ [educ ~ nearc4] + exper", card.load()).fit("HC1")
        >>> test = res.bootstrap("educ = 0.2", n_resamples=199, rng=0)
        >>> test.pvalue, test.reject(), test.reject(0.1)
        (0.07, False, True)
        """
        alpha = self.alpha if alpha is None else check_alpha(alpha)
        return self._reference.pvalue(alpha) <= alpha * (1 + TIE)

    def conf_set(self, alpha: float | None = None) -> ConfidenceSet:
        r"""Return the null values that are not rejected, with the same draws or blocks at each.

        Parameters
        ----------
        alpha : float, optional
            The significance level: 0.05 for a 95% set. By default, the attribute `alpha`.

        Returns
        -------
        ConfidenceSet
            The set for the parameter, or the combination of parameters, that was tested.

        Raises
        ------
        WeakIDError
            If `alpha` is not a number between 0 and 1.
        NotComputableError
            If the test is not of one restriction on the coefficients, or is the bootstrap of a
            moment function with several parameters. Also if the draws would take more than 1 GB.

        Notes
        -----
        The set inverts the test:

        .. math:: \{\theta_0 : \text{p-value}(\theta_0) > \alpha\}.

        The draws' statistics are computed anew at each :math:`\theta_0`. So the set is not an
        estimate plus or minus a margin, and with weak instruments it can be unbounded. Only for
        :class:`~weakid.BoundedOLS` are the blocks centred at the estimate, which gives an interval.

        Subsampling's set is exact. The bootstrap's comes from a search of the whole line, which can
        miss a short stretch where the p-value just crosses the level.

        References
        ----------
        Davidson and MacKinnon (2010).

        Andrews and Guggenberger (2007), equations 2.31 and 3.4.

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> res = IV2SLS.from_formula("lwage ~ [educ ~ nearc4] + exper", card.load()).fit("HC1")
        >>> print(f"{res.bootstrap(n_resamples=199, rng=0).conf_set():.2f}")
        [0.19, 0.35]
        """
        alpha = self.alpha if alpha is None else check_alpha(alpha)
        param = self._reference.param
        if param is None:
            raise NotComputableError(
                "A confidence set needs a test of one restriction on the coefficients, and for the "
                "bootstrap of a moment model a single parameter."
            )
        return as_set(self._reference.invert(alpha), alpha, self.name, param, self.covariance)

    def plot(self, kind: str = "distribution", ax: Any = None) -> Any:
        """Draw the distribution of the draws, or the calibration of the block size.

        Parameters
        ----------
        kind : {"distribution", "calibration"}, default "distribution"
            A histogram of the draws, with the statistic and the critical value. Or the rejection
            rate of each block size in the pseudo-samples.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.

        Raises
        ------
        WeakIDError
            If `kind` is unknown, or is "calibration" and no block sizes were compared.
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> model = IV2SLS.from_formula("lwage ~ [educ ~ nearc4] + exper", card.load())
        >>> model.bootstrap(n_resamples=99, rng=0).plot().get_ylabel()
        'share of draws'
        """
        if kind == "calibration" and self.calibration is not None:
            return plots.plot_calibration(self.calibration, self.block_size, self.alpha, ax)
        if kind != "distribution":
            raise WeakIDError(
                "kind must be 'distribution', or 'calibration' if sizes were compared."
            )
        return plots.plot_draws(
            self.name, self.draws, self.statistic, self.critical_value, self.alpha, ax
        )

    def _printed(self) -> tuple[str, list[tuple[str, str]]]:
        title, fields = super()._printed()
        critical = " and ".join(map(format_statistic, np.atleast_1d(self.critical_value)))
        # These replace the line that names the distribution.
        fields[3:4] = [
            (f"{format_level(1 - self.alpha)} critical", critical),
            ("scheme", self.scheme + (f", {self.dgp.upper()}" if self.dgp else "")),
            ("draws", f"{len(self.draws)}, {self.n_failed} failed, seed {self.seed}"),
        ]
        if self.a is not None:
            fields.append(("estimated", f"a = {self.a:.2f}, rho = {self.rho:.2f}"))
        return title, fields


def order_statistic(draws: FloatArray, allowed: float) -> float:
    """Return the critical value: a statistic above it has at most `allowed` draws as large."""
    above = int(np.floor(allowed + TIE))
    return np.inf if above < 0 else float(np.partition(draws, -1 - above)[-1 - above])
