"""The generalized method of moments."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from weakid.errors import SpecificationWarning, checks_keywords, choose, warn
from weakid.estimators.gmm import GMM_METHODS, ITERATED_FOR_CUE, GMMEstimator
from weakid.estimators.optimized import OptimizerOptions
from weakid.inputs.moment_function import read_moment_function
from weakid.models.data.datasets import LinearData, MomentData
from weakid.models.fitted.wrapper import ResultsWrapper
from weakid.models.iv_model import IVModel
from weakid.storage.records import stored


@stored("GMM")
class GMM(IVModel):
    r"""The generalized method of moments.

    This constructor and `from_formula` build a linear IV model. `from_moments` takes any moment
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
        This estimator has none here. `fit` chooses the kind of GMM.

    Raises
    ------
    DataError
        If the arrays do not line up or hold infinite values, if too few rows or instruments are
        left, or if an endogenous regressor is collinear with the other regressors.
    WeakIDError
        If an option is unknown or not valid.

    See Also
    --------
    GMM.from_formula : A linear model from a formula.
    GMM.from_moments : A model from a moment function.

    Notes
    -----
    The model says that each row's moments :math:`g_i(\theta)` have mean zero at the true
    parameters. In a linear model they are the row's controls and instruments times its residual.
    With their sum :math:`g(\theta) = \sum_i g_i(\theta)`, the estimate is

    .. math:: \hat\theta = \arg\min_\theta \; g(\theta)' A \, g(\theta).

    The efficient weight matrix is :math:`A = \Omega^{-1}`, where :math:`\Omega` is the variance of
    :math:`g`. :meth:`weakid.GMM.fit` says how each method estimates it.

    References
    ----------
    Guggenberger and Wolf (2004), sections 2.1 and 3.1.

    Examples
    --------
    >>> from linearmodels.datasets import card
    >>> from weakid import GMM
    >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
    >>> res = GMM.from_formula(formula, card.load()).fit("cue")
    >>> print(f"{res.params['educ']:.3f}", res.robust_conf_set())
    0.247 [0.1764, 0.3557]
    """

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
    ) -> GMM:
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
        GMM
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
        Row :math:`i` of the function's result is :math:`g_i(\theta)`. The model is

        .. math:: E\,g_i(\theta) = 0 \quad \text{at the true } \theta.

        Return the rows, not their mean: their spread gives the variance. With more moments than
        parameters, `overid_test` can test the model. :doc:`/moments` has worked examples.

        References
        ----------
        Andrews and Guggenberger (2019), section 3.1.

        Examples
        --------
        >>> import numpy as np
        >>> from weakid import GMM
        >>> waits = np.random.default_rng(1).exponential(0.5, 500)  # the rate is 2
        >>> def moments(params, t):
        ...     return np.column_stack([t * params[0] - 1, (t * params[0]) ** 2 - 2])
        >>> model = GMM.from_moments(moments, waits, {"rate": 1}, bounds={"rate": (0, 10)})
        >>> print(f"{model.fit(n_starts=1).params['rate']:.1f}")
        2.1
        """
        function = read_moment_function(moments, data, start, jacobian, param_names, bounds)
        return cls._from_state({}, MomentData.of(*function))

    @checks_keywords
    def fit(
        self,
        method: str = "two-step",
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        start: Any = None,
        n_starts: int = 8,
        maxiter: int = 200,
        weight_matrix: Any = None,
        sandwich: bool = False,
        centered: bool = False,
        windmeijer: bool = False,
    ) -> ResultsWrapper:
        r"""Estimate the model, with the weight matrix that is efficient under `cov_type`.

        Parameters
        ----------
        method : {"two-step", "one-step", "iterated", "cue"}, default "two-step"
            How the weight matrix is found; see the Notes. "cue" is continuous updating.
        cov_type : str, default "HC0"
            What to assume about the errors, as in :meth:`weakid.IV2SLS.fit`. A moment function
            cannot take "nonrobust", "HC2", "HC3", "CR2" or "CR3".
        cov_kwds : dict, optional
            The covariance's options, such as ``{"groups": "state"}`` for "cluster".
        use_t : bool, optional
            Whether Wald tests use t and F distributions. By default they do under "nonrobust",
            "CR2" and "CR3".
        start : array_like, optional
            A starting point, or several with one in each row.
        n_starts : int, default 8
            The most starting points to try. Weak identification makes local minima.
        maxiter : int, default 200
            The most iterations from each starting point.
        weight_matrix : array_like, optional
            The first step's weights. The default is the identity for a moment function, and the
            weights of two-stage least squares for a linear model. In a linear model its rows are
            the exogenous regressors in the order of `params`, and then `instrument_names`.
        sandwich : bool, default False
            True estimates the moments' variance again at the final estimate for the standard
            errors, as linearmodels does. False keeps the one behind the weights, as ivreg2 does.
        centered : bool, default False
            True removes the moments' mean before their variance is estimated. That changes the
            weights, the standard errors and J.
        windmeijer : bool, default False
            True corrects two-step standard errors for the noise in the weights. Without it they are
            too small where instruments are many.

        Returns
        -------
        IVResults or MomentResults
            The fit of a linear model, or of a moment function.

        Raises
        ------
        WeakIDError
            If an option is unknown or not valid, if `weight_matrix` is not symmetric and positive
            definite of the right size, or if `windmeijer` is asked of another method than
            "two-step".
        NotComputableError
            If the covariance does not exist for this model, if there are too few clusters for the
            moments, or if the criterion is undefined at every starting point.

        Warns
        -----
        ConvergenceWarning
            If the optimizer stops early. The result's `converged` is then False.

        Notes
        -----
        Each method minimizes :math:`g(\theta)' A \, g(\theta)`, where :math:`g` is the sum of the
        moments and :math:`\Omega(\theta)` its variance under `cov_type`.

        - "one-step" takes `weight_matrix` as :math:`A`.
        - "two-step" takes :math:`A = \Omega(\hat\theta_1)^{-1}`, at the one-step estimate
          :math:`\hat\theta_1`.
        - "iterated" repeats the second step until the estimate stops moving.
        - "cue" takes :math:`A = \Omega(\theta)^{-1}`, which moves with :math:`\theta`.

        With the Jacobian :math:`\Gamma = \partial g / \partial\theta'`, the covariance is

        .. math:: (\Gamma'A\Gamma)^{-1} \Gamma'A \, \Omega \, A\Gamma \, (\Gamma'A\Gamma)^{-1}.

        Small-sample factors enter this :math:`\Omega`, but not the weights. Under "nonrobust",
        two-step GMM is two-stage least squares and "cue" is LIML.

        References
        ----------
        Guggenberger and Wolf (2004), section 3.1.
        Windmeijer (2005), for the corrected standard errors.

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import GMM
        >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
        >>> res = GMM.from_formula(formula, card.load()).fit()
        >>> print(f"{res.params['educ']:.5f} {res.bse['educ']:.5f}")
        0.23898 0.04024
        """
        method = choose("method", method, GMM_METHODS)
        optimizer = OptimizerOptions(start, n_starts, maxiter)
        own = {"method": method, "weight_matrix": weight_matrix, "sandwich": sandwich}
        own |= {"centered": centered, "windmeijer": windmeijer}
        model, covariance, settings = self._prepare(
            cov_type, cov_kwds, use_t, **own, **vars(optimizer)
        )
        estimator = GMMEstimator(**own, optimizer=optimizer)
        if weight_matrix is not None and isinstance(model._dataset, LinearData):
            instrument_map = model._dataset.instrument_map("weight_matrix")
            estimator = replace(estimator, instrument_map=instrument_map)
        results = model._fit(estimator, covariance, settings)
        if ITERATED_FOR_CUE in results._fit.notes:
            warn(ITERATED_FOR_CUE, SpecificationWarning)
        return results
