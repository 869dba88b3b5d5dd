"""Generalized empirical likelihood."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from weakid.core.data.scores import bartlett_weights
from weakid.core.statistics.gel_dual import RHOS
from weakid.covariance.serial import HAC
from weakid.errors import NotComputableError, WeakIDError, checks_keywords, choose
from weakid.estimators.gel import GELEstimator, read_pooling
from weakid.estimators.gmm import GMMEstimator
from weakid.estimators.optimized import OptimizerOptions
from weakid.estimators.survey import fit_surveyed
from weakid.inputs.moment_function import read_moment_function
from weakid.models.data.datasets import MomentData
from weakid.models.fitted.wrapper import ResultsWrapper
from weakid.models.iv_model import IVModel
from weakid.problems.linear import LinearProblem
from weakid.problems.problem import Problem
from weakid.storage.records import stored


@stored("GEL")
class GEL(IVModel):
    r"""Generalized empirical likelihood.

    It has less bias than two-step GMM when moments are many, and needs no weight matrix. This
    constructor and `from_formula` build a linear IV model. `from_moments` takes any moment
    function.

    Parameters
    ----------
    dependent : array_like, (n,)
        The outcome y.
    controls : array_like, (n, c), or None
        The exogenous regressors W. No constant is added.
    endogenous : array_like, (n, m)
        The endogenous regressors X.
    instruments : array_like, (n, k)
        The excluded instruments Z, at least m of them.
    weights : array_like, (n,), optional
        Analytic weights, as in weighted least squares. Rows of weight zero are dropped.
    absorb : array_like, (n,) or (n, e), optional
        The labels of fixed effects to remove without making their dummies.
    missing : {"drop", "raise"}, default "drop"
        What to do with a row that lacks a value the model needs.
    freq_weights : array_like, (n,), optional
        How many observations each row stands for. The fit is that of the repeated rows.
    **options : dict
        This estimator has none here. `fit` chooses the kind of GEL.

    Raises
    ------
    DataError
        If the arrays do not line up or hold infinite values, if too few rows or instruments are
        left, or if an endogenous regressor is collinear with the other regressors.
    WeakIDError
        If an option is unknown or not valid.

    See Also
    --------
    GEL.from_formula : A linear model from a formula.
    GEL.from_moments : A model from a moment function.

    Notes
    -----
    GEL reweights the rows until the moments :math:`g_i(\theta)` have a weighted mean of zero. It
    picks the parameters that need the least reweighting:

    .. math::

        \hat\theta = \arg\min_\theta \, \max_\lambda \sum_i \rho\big(\lambda' g_i(\theta)\big).

    The function :math:`\rho(v)` is :math:`\log(1 - v)` for empirical likelihood, :math:`-e^v` for
    exponential tilting, and :math:`-(1 + v)^2 / 2` for continuous updating. In a linear model
    :math:`g_i` is the row's controls and instruments times its residual.

    References
    ----------
    Guggenberger and Smith (2005), equations 2.4 and 2.5.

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
        r"""Build the model from a function whose mean is zero at the true parameters.

        Parameters
        ----------
        moments : callable
            The moment function. ``moments(params, data)`` returns an (n, k) array, with a row for
            each observation and a column for each moment. `params` is an array.
        data : object
            Passed to `moments` as it is. If it is a frame with n rows, a covariance's `groups` and
            `time` may name its columns.
        start : array_like or dict
            Starting values of the p parameters. A dict also names them.
        jacobian : callable, optional
            The moments' derivatives. ``jacobian(params, data)`` returns an (n, k, p) array. By
            default they are computed numerically.
        param_names : list of str, optional
            The parameters' names. By default the keys of `start`, or else theta0, theta1, ...
        bounds : list or dict of (low, high), optional
            A pair for each parameter, where None is no bound. Estimates and confidence sets stay
            within the bounds.

        Returns
        -------
        GEL
            The model. Its `fit` returns a `MomentResults`.

        Raises
        ------
        DataError
            If `moments` or `jacobian` returns the wrong shape, or values that are not finite at
            `start`.
        WeakIDError
            If `moments` is not a function, if `start`, `param_names` and `bounds` do not agree, or
            if `start` is outside the bounds.

        Notes
        -----
        Row :math:`i` of the function's result is :math:`g_i(\theta)`, and the model is
        :math:`E\,g_i(\theta) = 0` at the true :math:`\theta`. Return the rows, not their mean. For
        a time series, keep them in order of time. :class:`weakid.GEL` has the estimator's formula.

        References
        ----------
        Guggenberger and Smith (2005), equation 2.1.

        Examples
        --------
        >>> import numpy as np
        >>> from weakid import GEL
        >>> y = np.array([1.0, 2.0, 4.0, 9.0])
        >>> res = GEL.from_moments(lambda mean, y: y - mean, y, {"mean": 3}).fit(n_starts=1)
        >>> print(f"{res.params['mean']:.4f}")
        4.0000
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
        r"""Estimate the model by reweighting the observations until the moments hold.

        Parameters
        ----------
        method : {"el", "et", "cue"}, default "el"
            Empirical likelihood, exponential tilting or continuous updating.
        bandwidth : int or "auto", optional
            For a time series: each row's moments are summed with those of this many rows on each
            side. The fit's covariance is then HAC with twice as many lags. "auto" chooses it from
            the moments' autocorrelation.
        cov_type : {"HC0", "HC1", "cluster", "HAC"}, optional
            What to assume about the errors. The default is "HC0", or "HAC" with a `bandwidth`.
            Under "cluster" whole clusters are reweighted. "HAC" smooths with half its lags.
        cov_kwds : dict, optional
            The covariance's options, as in :meth:`weakid.IV2SLS.fit`. "cluster" takes only one way
            of clustering.
        use_t : bool, optional
            Whether Wald tests use t and F distributions. By default they do not.
        normalization : {"exact", "asymptotic"}, default "exact"
            What smoothed statistics are divided by: the window's length :math:`2S + 1`, or
            :math:`2S` as in Guggenberger and Smith (2005). The second rejects too often when the
            bandwidth :math:`S` is small.
        start : array_like, optional
            A starting point, or several with one in each row.
        n_starts : int, default 8
            The most starting points to try. Weak identification makes local minima.
        maxiter : int, default 200
            The most iterations from each starting point.

        Returns
        -------
        IVResults or MomentResults
            The fit of a linear model, or of a moment function. It has `implied_probabilities`.

        Raises
        ------
        WeakIDError
            If an option is unknown or not valid, or if `bandwidth` comes with `maxlags`, `kernel`
            or a covariance other than "HAC".
        NotComputableError
            If the covariance has no GEL version, as with "nonrobust" or "HC3". Also if no
            reweighting makes the moments hold at any starting point.

        Warns
        -----
        ConvergenceWarning
            If the optimizer stops early. The result's `converged` is then False.

        Notes
        -----
        :class:`weakid.GEL` gives the criterion, with its function :math:`\rho` and multiplier
        :math:`\lambda`. The implied probabilities are

        .. math:: \pi_i = \frac{\rho'(\hat\lambda' g_i)}{\sum_j \rho'(\hat\lambda' g_j)},

        where the prime on :math:`\rho` is its derivative. If "cue" makes some negative, they are
        all moved towards :math:`1/n` until none is. For independent rows the covariance is

        .. math:: (\Gamma' \Omega^{-1} \Gamma)^{-1}, \qquad \Omega = n \sum_i \pi_i \, g_i g_i',

        where :math:`\Gamma` is the Jacobian of the moments' plain sum. With clusters, :math:`g_i`
        is a cluster's sum. With a bandwidth :math:`S`, it is :math:`g_{i-S} + \dots + g_{i+S}`, and
        the covariance is multiplied by the divisor of `normalization`.

        References
        ----------
        Guggenberger and Smith (2005), equations 2.3 to 2.5.
        Andrews (1991), for the automatic bandwidth.
        Antoine, Bonnal and Renault (2007), for negative probabilities.

        Examples
        --------
        >>> from linearmodels.datasets import mroz
        >>> from weakid import GEL
        >>> formula = "lwage ~ [educ ~ motheduc + fatheduc + huseduc] + exper + expersq"
        >>> res = GEL.from_formula(formula, mroz.load()).fit("et")
        >>> print(f"{res.params['educ']:.5f} {res.overid_test('gel-lr').statistic:.4f}")
        0.07994 1.0674
        """
        rho = choose("method", method, RHOS)
        optimizer = OptimizerOptions(start, n_starts, maxiter)
        kind = cov_type or ("HAC" if bandwidth else "HC0")
        own = {"method": rho, "normalization": normalization, **vars(optimizer)}
        model, covariance, settings = self._prepare(kind, cov_kwds, use_t, **own)
        if covariance.capabilities.needs_regression:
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
                if isinstance(problem, LinearProblem):
                    fit = pilot.fit(problem)
                else:
                    problem, fit = fit_surveyed(pilot, problem.as_moments())
                problem = problem.anchored(fit.estimate, True)
            # Smoothing over a window amounts to the Bartlett kernel of the same length.
            lags = 2 * read_pooling(problem, bandwidth, normalization).bandwidth
            covariance = replace(covariance, lag_weights=bartlett_weights(lags))
            settings = replace(settings, cov_kwds={**settings.cov_kwds, "maxlags": lags})
        estimator = GELEstimator(rho, normalization, optimizer=optimizer)
        return model._fit(estimator, covariance, settings)
