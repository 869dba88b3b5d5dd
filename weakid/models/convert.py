"""Take over a model fitted with linearmodels."""

from __future__ import annotations

from typing import Any

import numpy as np

from weakid.errors import SpecificationWarning, WeakIDError, warn
from weakid.models.fitted.wrapper import ResultsWrapper
from weakid.models.gmm import GMM
from weakid.models.kclass import IV2SLS, LIML, Fuller, KClass

# A standard error that differs by this share changes in its third or fourth digit.
_VISIBLE = 5e-4


def from_linearmodels(fitted: Any) -> ResultsWrapper:
    """Refit a linearmodels IV result with the same model, sample, weights and covariance.

    Use it to get robust tests and sets for a model that you have already fitted.

    Parameters
    ----------
    fitted : linearmodels.iv.results.IVResults or IVGMMResults
        What `fit` returned for a linearmodels `IV2SLS`, `IVLIML`, `IVGMM` or `IVGMMCUE`.

    Returns
    -------
    IVResults
        The fit of the matching weakid estimator.

    Raises
    ------
    WeakIDError
        If `fitted` is not such a result, or its model has no endogenous regressor.

    Warns
    -----
    SpecificationWarning
        If the new estimates or standard errors differ visibly from the original's. That happens
        with a robust LIML covariance, and with some of GMM's options.

    Examples
    --------
    >>> import linearmodels.iv
    >>> from linearmodels.datasets import card
    >>> import weakid
    >>> formula = "lwage ~ 1 + [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
    >>> fitted = linearmodels.iv.IV2SLS.from_formula(formula, card.load()).fit()
    >>> print(weakid.from_linearmodels(fitted).robust_conf_set())
    [0.1764, 0.3557]
    """
    from linearmodels import iv

    source = getattr(fitted, "model", None)
    supported = (iv.IV2SLS, iv.IVLIML, iv.IVGMM, iv.IVGMMCUE)
    if not isinstance(source, supported) or not source.endog.shape[1]:
        raise WeakIDError(
            "from_linearmodels takes the result of fit() on a linearmodels IV2SLS, IVLIML, IVGMM or "
            "IVGMMCUE model that has endogenous regressors."
        )
    parts = (source.dependent, source.exog, source.endog, source.instruments)
    arrays = [part.pandas for part in parts]
    weights = np.asarray(source.weights.ndarray)[:, 0]
    options: dict[str, Any] = {"weights": None if (weights == 1).all() else weights}
    cov_type, cov_kwds = _covariance(fitted)
    fit: dict[str, Any] = {
        "cov_type": cov_type,
        "cov_kwds": cov_kwds,
        "use_t": bool(fitted.debiased),
    }
    estimator: Any = GMM
    if isinstance(source, iv.IVGMM | iv.IVGMMCUE):
        steps = {1: "one-step", 2: "two-step"}.get(fitted.iterations, "iterated")
        fit.update(method="cue" if isinstance(source, iv.IVGMMCUE) else steps, sandwich=True)
    elif isinstance(source, iv.IV2SLS):
        estimator = IV2SLS
    elif source._kappa is not None:
        estimator = KClass
        options["kappa"] = fitted.kappa
    elif source._fuller:
        estimator = Fuller
        options["eta"] = source._fuller
    else:
        estimator = LIML
    results = estimator(*arrays, **options).fit(**fit)
    _warn_if_different(results, fitted)
    return results


def _covariance(fitted: Any) -> tuple[str, dict[str, Any]]:
    """Return the cov_type and cov_kwds that match a linearmodels fit."""
    from linearmodels.iv.covariance import KERNEL_LOOKUP

    kind = fitted.cov_type
    config = fitted.cov_config
    debiased = bool(fitted.debiased)
    correction: dict[str, Any] = {"use_correction": debiased}
    if kind in ("unadjusted", "homoskedastic"):
        return "nonrobust", correction
    if kind == "kernel":
        weights = KERNEL_LOOKUP[config["kernel"]](config["bandwidth"], fitted.nobs - 1)
        return "HAC", {"maxlags": len(weights) - 1, "kernel": lambda lags: weights, **correction}
    if kind == "clustered" and config.get("clusters") is not None:
        groups = np.asarray(config["clusters"])
        return "cluster", {"groups": groups, "df_correction": False, **correction}
    return "HC1" if debiased else "HC0", {}


def _warn_if_different(results: ResultsWrapper, fitted: Any) -> None:
    errors = fitted.std_errors.reindex(results.params.index)
    moved = ((results.params - fitted.params).abs() / errors).max()
    changed = (results.bse / errors - 1).abs().max()
    if not max(moved / 10, changed) < _VISIBLE:
        warn(
            f"Against linearmodels, the estimates differ by up to {moved:.2g} standard errors and the "
            f"standard errors by up to {changed:.2%}. weakid follows Stata in the robust covariance "
            "of LIML, and in GMM uses one uncentred covariance for both weights and errors. The "
            "robust tests and sets depend on none of these.",
            SpecificationWarning,
        )
