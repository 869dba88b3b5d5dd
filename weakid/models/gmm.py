"""The generalized method of moments."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from weakid.errors import checks_keywords, choose
from weakid.estimators.gmm import GMM_METHODS, GMMEstimator
from weakid.estimators.optimized import OptimizerOptions
from weakid.inputs.moment_function import read_moment_function
from weakid.models.datasets import LinearData, MomentData
from weakid.models.iv_model import IVModel
from weakid.models.wrapper import ResultsWrapper
from weakid.storage.records import stored


@stored("GMM")
class GMM(IVModel):
    """The generalized method of moments. A linear model takes the parameters of `IV2SLS`.

    See Also
    --------
    GMM.from_formula, GMM.from_moments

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
        """Build the model from a function whose mean is zero at the true parameters.

        Parameters
        ----------
        moments : callable
            ``moments(params, data)`` returns (n, k): a row for each observation. `params` is an
            array.
        data : object
            Passed to `moments` as it is. If it is a frame with n rows, `groups` and `time` may
            name its columns.
        start : array_like or dict
            Starting values. A dict also names the parameters.
        jacobian : callable, optional
            ``jacobian(params, data)`` returns (n, k, p). By default it is numerical.
        param_names : list of str, optional
            By default theta0, theta1, ...
        bounds : list or dict of (low, high), optional
            None is no bound. Estimates and confidence sets stay within them.

        Examples
        --------
        >>> import numpy as np
        >>> from weakid import GMM
        >>> waits = np.random.default_rng(0).exponential(0.5, 500)
        >>> def moments(params, t):
        ...     return np.column_stack([t * params[0] - 1, (t * params[0]) ** 2 - 2])
        >>> model = GMM.from_moments(moments, waits, {"rate": 1}, bounds={"rate": (0, 10)})
        >>> model.fit().robust_conf_set("rate").is_bounded
        True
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
        """Estimate the model, with the weight matrix that is efficient under `cov_type`.

        Parameters
        ----------
        method : {"two-step", "one-step", "iterated", "cue"}
            "cue" is the continuously updated estimator.
        cov_type, cov_kwds, use_t
            As in `IV2SLS.fit`. A moment function cannot take "nonrobust", "HC2" or "HC3".
        start : array_like, optional
            A starting point, or one in each row.
        n_starts : int
            The most starting points to try, since weak identification makes local minima.
        maxiter : int
            The most iterations from each. Stopping early warns and sets `converged` to False.
        weight_matrix : array_like, optional
            The first step's weights: by default the identity for a moment function, and those of
            two-stage least squares for a linear model. There its rows are the exogenous regressors in
            the order of `params`, and then the model's `instrument_names`.
        sandwich : bool
            True re-estimates the moments' variance at the final estimate for the standard
            errors, as linearmodels does. False keeps the one behind the weights, as ivreg2 does.
        centered : bool
            True removes the moments' mean before their variance is estimated, for the weights, the
            standard errors and J.
        windmeijer : bool
            True corrects two-step standard errors for the noise in the weights (Windmeijer 2005).
            Without it they are too small where instruments are many.

        Returns
        -------
        IVResults or MomentResults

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
            estimator = replace(estimator, instrument_map=model._dataset.instrument_map())
        return model._fit(estimator, covariance, settings)
