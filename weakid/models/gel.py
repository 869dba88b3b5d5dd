"""Generalized empirical likelihood."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from weakid.core.gel_dual import RHOS
from weakid.core.scores import bartlett_weights
from weakid.covariance.serial import HAC
from weakid.errors import NotComputableError, WeakIDError, checks_keywords, choose
from weakid.estimators.gel import GELEstimator, read_pooling
from weakid.estimators.gmm import GMMEstimator
from weakid.estimators.optimized import OptimizerOptions
from weakid.estimators.survey import fit_surveyed
from weakid.inputs.moment_function import read_moment_function
from weakid.models.datasets import MomentData
from weakid.models.iv_model import IVModel
from weakid.models.wrapper import ResultsWrapper
from weakid.problems.problem import Problem
from weakid.storage.records import stored


@stored("GEL")
class GEL(IVModel):
    """Generalized empirical likelihood. A linear model takes the parameters of `IV2SLS`.

    It has less bias than two-step GMM when moments are many, and needs no weight matrix.

    See Also
    --------
    GEL.from_formula, GEL.from_moments

    Examples
    --------
    >>> from linearmodels.datasets import mroz
    >>> from weakid import GEL
    >>> formula = "lwage ~ [educ ~ motheduc + fatheduc + huseduc] + exper + expersq"
    >>> res = GEL.from_formula(formula, mroz.load()).fit()
    >>> print(f"{res.params['educ']:.5f} {res.implied_probabilities.sum():.1f}")
    0.07955 1.0
    """

    _reads_partitions = False

    @classmethod
    def from_moments(
        cls,
        moments: Callable[[Any, Any], Any],
        data: Any,
        start: Any,
        *,
        jacobian: Callable[[Any, Any], Any] | None = None,
        param_names: Sequence[str] | None = None,
        bounds: Any = None,
    ) -> GEL:
        """Build the model from a moment function. Takes the parameters of `GMM.from_moments`.

        Examples
        --------
        >>> import numpy as np
        >>> from weakid import GEL
        >>> y = np.array([1.0, 2.0, 4.0, 9.0])
        >>> GEL.from_moments(lambda mean, y: y - mean, y, {"mean": 3}).fit().params.round(6).item()
        4.0
        """
        function = read_moment_function(moments, data, start, jacobian, param_names, bounds)
        return cls._from_state({}, MomentData.of(*function))

    @checks_keywords
    def fit(
        self,
        method: str = "el",
        bandwidth: int | str | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        normalization: str = "exact",
        start: Any = None,
        n_starts: int = 8,
        maxiter: int = 200,
    ) -> ResultsWrapper:
        """Estimate the model by reweighting the observations until the moments hold.

        Parameters
        ----------
        method : {"el", "et", "cue"}
            Empirical likelihood, exponential tilting or continuous updating.
        bandwidth : int or "auto", optional
            For a time series: each row's moments are summed with this many rows on each side.
            The fit's covariance is then HAC with twice as many lags.
        cov_type : {"HC0", "HC1", "cluster", "HAC"}, optional
            One-way clusters are the observations that are reweighted. HAC smooths with half its
            lags.
        cov_kwds, use_t
            As in `IV2SLS.fit`.
        normalization : {"exact", "asymptotic"}
            Whether smoothed statistics are divided by the window's length or by its limit.
        start, n_starts, maxiter
            As in `GMM.fit`.

        Returns
        -------
        IVResults or MomentResults
            With `implied_probabilities`.

        Examples
        --------
        >>> from linearmodels.datasets import mroz
        >>> from weakid import GEL
        >>> formula = "lwage ~ [educ ~ motheduc + fatheduc + huseduc] + exper + expersq"
        >>> res = GEL.from_formula(formula, mroz.load()).fit("et")
        >>> print(f"{res.params['educ']:.5f} {res.overid_test().statistic:.4f}")
        0.07994 1.0674
        """
        rho, optimizer = choose("method", method, RHOS), OptimizerOptions(start, n_starts, maxiter)
        kind = cov_type or ("HAC" if bandwidth else "HC0")
        own = {"method": rho, "normalization": normalization, **vars(optimizer)}
        model, covariance, settings = self._prepare(kind, cov_kwds, use_t, **own)
        if covariance.needs_regression:
            raise NotComputableError(
                f"GEL has no {covariance.name} version: it reweights single observations. Use "
                "'HC0', 'HC1', 'cluster' or 'HAC'; LIML is its homoskedastic counterpart."
            )
        if bandwidth:
            if type(covariance) is not HAC or {"maxlags", "kernel"} & set(cov_kwds or ()):
                raise WeakIDError(
                    "bandwidth sets a HAC covariance and its lags. Leave cov_type out."
                )
            problem: Problem = model._dataset.problem(covariance)
            if isinstance(bandwidth, str):
                pilot = GMMEstimator(optimizer=optimizer)
                problem, fit = problem.dispatch(
                    lambda linear: (problem, pilot.fit(linear)), partial(fit_surveyed, pilot)
                )
                problem = problem.anchored(fit.estimate, True)
            # Smoothing over a window amounts to the Bartlett kernel of the same length.
            lags = 2 * read_pooling(problem, bandwidth, normalization).bandwidth
            covariance = replace(covariance, lag_weights=bartlett_weights(lags))
            settings = replace(settings, cov_kwds={**settings.cov_kwds, "maxlags": lags})
        return model._fit(
            GELEstimator(rho, normalization, optimizer=optimizer), covariance, settings
        )
