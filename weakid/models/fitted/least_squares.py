"""The first stages, the reduced form and least squares, as statsmodels' own regressions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.regression.linear_model import OLS, WLS, RegressionResultsWrapper

from weakid import thresholds
from weakid.core.data.hat import Hat, has_quick_leverage
from weakid.core.estimate import Estimate
from weakid.core.types import FloatArray
from weakid.covariance.independent import LeverageAdjusted
from weakid.errors import InferenceWarning, warn, warn_each
from weakid.inputs.design import Design
from weakid.models.contrast_df import ContrastDf, ContrastRegressionResults, ContrastResultsWrapper
from weakid.models.equation import Equation
from weakid.models.fitted.results import FitSettings
from weakid.models.fitted.wald import clip_if_negative
from weakid.models.regressions import OLSRegression, Regression
from weakid.problems.linear import LinearProblem

_NO_SHOCKS = (
    "Shift-share errors of least squares hold only if the regressor is shocks times these shares."
)


def regress(
    design: Design,
    problem: LinearProblem,
    settings: FitSettings,
    values: FloatArray,
    name: str,
    is_structural: bool,
) -> Any:
    """Regress `values` on the controls and the instruments, or if it `is_structural` the regressors.

    The regression has the fit's rows, effects, weights and covariance.
    """
    rows = problem.require_in_memory("A first stage").load()
    index = design.sample.index
    covariance = problem.covariance
    if is_structural:
        others = design.endogenous
        names = design.endogenous_names
        hat = Hat(rows.controls, rows.outcomes[1:], rows.effects)
        if not covariance.capabilities.covers_controls:
            warn(_NO_SHOCKS, InferenceWarning)
    else:
        others = design.instruments
        names = design.instrument_names
        hat = rows.materialize().hat
    n_params = problem.projection.n_controls + len(names)
    variables = np.vstack([design.controls.T, others.T, values])
    if rows.effects is not None:
        variables = rows.absorbed(variables * design.root_weights) / design.root_weights
    exog = pd.DataFrame(variables[:-1].T, index, [*design.control_names, *names])
    endog = pd.Series(variables[-1], index, name=name)
    has_constant = problem.projection.constant is not None
    if design.weights is None:
        model = OLS(endog, exog, hasconst=has_constant)
    else:
        model = WLS(endog, exog, design.weights, hasconst=has_constant)

    # statsmodels' own pseudo-inverse depends on the units, and would silently drop a column that
    # is tiny beside another. Its covariances know nothing of absorbed effects.
    basis, upper = np.linalg.qr(model.wexog)
    inverse = linalg.solve_triangular(upper, np.eye(len(upper)))
    model.pinv_wexog = inverse @ basis.T
    model.normalized_cov_params = inverse @ inverse.T
    model.wexog_singular_values = np.linalg.svd(upper, compute_uv=False)
    model.rank = len(upper)
    model.df_resid = problem.nobs - n_params
    model.df_model = float(len(upper) - model.k_constant)

    coordinates = model.wendog @ basis
    residuals = (model.wendog - basis @ coordinates)[None]
    variance = covariance.of_products(residuals, basis.T, n_params, hat)
    estimate = Estimate(inverse @ coordinates, inverse, variance[0, :, 0])
    estimate, cautions = clip_if_negative(estimate, covariance)
    warn_each(cautions, InferenceWarning)

    kind: Any = OLSRegression if design.weights is None else Regression
    has_own_df = covariance.capabilities.has_contrast_df and settings.use_t
    if has_own_df:
        kind = ContrastRegressionResults
    results = kind(model, estimate.params, model.normalized_cov_params, use_t=settings.use_t)
    if has_own_df:
        results.contrasts = ContrastDf(covariance, hat, basis.T, inverse)
    results.cov_params_default = estimate.cov_params
    results.cov_type = covariance.name
    # What summary_col shows of a fit.
    results.cov_header = covariance.header()
    model.absorbed_names = list(design.absorbed)
    model._effect_names = design.effect_names
    model._name = "OLS"
    model._has_formula = design.recipe is not None
    results.equation = Equation(design, problem, estimate.params)
    if is_structural:
        model.endogenous_names = list(names)
        results.predict = results.equation.predicted
    else:
        results.outcome = values
    if rows.effects is not None:
        results._cache.update(_allowing_for_effects(results, values, hat, basis.T, inverse))
    results.cov_kwds = {**settings.cov_kwds, "description": f"Covariance: {covariance.label}."}
    if settings.df_inference is not None:
        results.df_resid_inference = settings.df_inference
    return (ContrastResultsWrapper if has_own_df else RegressionResultsWrapper)(results)


def _allowing_for_effects(
    results: Any, values: FloatArray, hat: Hat, basis: FloatArray, inverse: FloatArray
) -> dict[str, Any]:
    """Return the right values of the attributes in which statsmodels would ignore absorbed effects.

    The regressors have the QR decomposition `basis.T` (n, p) times the inverse of `inverse`.
    """
    assert hat.effects is not None
    nobs = len(values)
    n_params = len(values) - results.df_resid
    found = {
        "fittedvalues": values - results.resid,
        "aic": 2 * n_params - 2 * results.llf,
        "bic": np.log(nobs) * n_params - 2 * results.llf,
    }
    has_leverage = has_quick_leverage(hat.effects, nobs)
    for name in ("HC2", "HC3"):
        variance = np.full(inverse.shape, np.nan)
        if has_leverage and hat.effects.n_other_levels <= thresholds.MOST_DIRECT_LEVELS:
            covariance = LeverageAdjusted(name=name)
            variance = covariance.of_products(results.wresid[None], basis, 0, hat)[0, :, 0]
        found[f"cov_{name}"] = inverse @ variance @ inverse.T
    return found
