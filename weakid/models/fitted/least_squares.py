"""The first stages, the reduced form and least squares, as statsmodels' own regressions."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.regression.linear_model import OLS, WLS, RegressionResultsWrapper

from weakid import thresholds
from weakid.core.data.basis import Columns
from weakid.core.data.hat import Hat, has_quick_leverage
from weakid.core.data.projection import regressor_basis
from weakid.core.data.rows import LoadedRows
from weakid.core.data.scores import Products
from weakid.core.estimate import Estimate
from weakid.core.linalg import DEPENDENT, squared_norm
from weakid.core.types import FloatArray
from weakid.covariance.independent import LeverageAdjusted
from weakid.errors import InferenceWarning, warn, warn_each
from weakid.inputs.design import Design
from weakid.models.contrast_df import ContrastDf, ContrastRegressionResults, ContrastResultsWrapper
from weakid.models.data.datasets import LinearData, SummedData
from weakid.models.fitted.results import FitSettings
from weakid.models.fitted.wald import clip_if_negative
from weakid.models.regressions import LazyData, OLSRegression, Regression, SummedRegression
from weakid.problems.linear import LinearProblem

_NO_SHOCKS = (
    "Shift-share errors of least squares hold only if the regressor is shocks times these shares."
)


class SummedContrastRegression(SummedRegression, ContrastRegressionResults):
    """A `SummedRegression` under CR2 or CR3."""


class _Solution(NamedTuple):
    """A regression's statsmodels `model` and its `estimate`.

    `known` has the attributes of the results that statsmodels would get wrong.
    """

    model: Any
    estimate: Estimate
    contrasts: ContrastDf | None
    known: dict[str, Any]


def regress(
    dataset: LinearData, problem: LinearProblem, settings: FitSettings, outcome: int | None
) -> Any:
    """Regress the `outcome`, 0 for y and j for the jth endogenous regressor, on all exogenous variables.

    If it is None, regress y on the regressors. The regression has the fit's rows, effects, weights and
    covariance.
    """
    design = dataset.design
    covariance = problem.covariance
    if outcome is None and not covariance.capabilities.covers_controls:
        warn(_NO_SHOCKS, InferenceWarning)
    has_own_df = covariance.capabilities.has_contrast_df and settings.use_t
    values = design.endogenous[:, outcome - 1] if outcome else design.dependent
    kind: Any
    if isinstance(dataset, SummedData):
        model, estimate, contrasts, known = _from_sums(dataset, problem, outcome, has_own_df)
        kind = SummedContrastRegression if has_own_df else SummedRegression
    else:
        model, estimate, contrasts, known = _from_rows(design, problem, values, outcome, has_own_df)
        kind = OLSRegression if design.weights is None else Regression
        kind = ContrastRegressionResults if has_own_df else kind
    estimate, cautions = clip_if_negative(estimate, covariance)
    warn_each(cautions, InferenceWarning)

    model.normalized_cov_params = estimate.basis @ estimate.basis.T
    model.rank = len(estimate.params)
    n_params = problem.projection.n_controls + model.rank - len(design.control_names)
    model.df_resid = problem.nobs - n_params
    model.df_model = float(model.rank - model.k_constant)
    results = kind(model, estimate.params, model.normalized_cov_params, use_t=settings.use_t)
    results._cache.update(known)
    if design.absorbed:
        results._cache["aic"] = 2 * n_params - 2 * results.llf
        results._cache["bic"] = np.log(problem.nobs) * n_params - 2 * results.llf
    if contrasts:
        results.contrasts = contrasts
    results.cov_params_default = estimate.cov_params
    results.cov_type = covariance.name
    # What summary_col shows of a fit.
    results.cov_header = covariance.header()
    model.absorbed_names = list(design.absorbed)
    model._effect_names = design.effect_names
    model._name = "OLS"
    model._has_formula = design.recipe is not None
    results.equation = dataset.equation(problem, estimate.params, outcome)
    if outcome is None:
        model.endogenous_names = list(design.endogenous_names)
        results.predict = results.equation.predicted
    else:
        results.outcome = values
    results.cov_kwds = {**settings.cov_kwds, "description": f"Covariance: {covariance.label}."}
    if settings.df_inference is not None:
        results.df_resid_inference = settings.df_inference
    return (ContrastResultsWrapper if has_own_df else RegressionResultsWrapper)(results)


def _model_of(
    design: Design, problem: LinearProblem, outcome: int | None, variables: FloatArray, index: Any
) -> Any:
    """Return statsmodels' model of `variables` (p + 1, n): the regressors and then the outcome."""
    others = design.endogenous_names if outcome is None else design.instrument_names
    exog = pd.DataFrame(variables[:-1].T, index, [*design.control_names, *others])
    name = (design.dependent_name, *design.endogenous_names)[outcome or 0]
    endog = pd.Series(variables[-1], index, name=name)
    has_constant = problem.projection.constant is not None
    if design.weights is None:
        return OLS(endog, exog, hasconst=has_constant)
    weights = np.nan if problem.projection.is_out_of_core else design.weights
    return WLS(endog, exog, weights, hasconst=has_constant)


def _from_rows(
    design: Design,
    problem: LinearProblem,
    values: FloatArray,
    outcome: int | None,
    has_own_df: bool,
) -> _Solution:
    """Regress `values` in a model that holds the rows, so that all of statsmodels' tools work."""
    rows = problem.require_in_memory("A first stage").load()
    if outcome is None:
        others = design.endogenous
        hat = Hat(rows.controls, rows.outcomes[1:], rows.effects)
    else:
        others = design.instruments
        hat = rows.materialize().hat
    variables = np.vstack([design.controls.T, others.T, values])
    if rows.effects is not None:
        variables = rows.absorbed(variables * design.root_weights) / design.root_weights
    model = _model_of(design, problem, outcome, variables, design.sample.index)

    # statsmodels' own pseudo-inverse depends on the units, and would silently drop a column that
    # is tiny beside another. Its covariances know nothing of absorbed effects.
    basis, upper = np.linalg.qr(model.wexog)
    inverse = linalg.solve_triangular(upper, np.eye(len(upper)))
    model.pinv_wexog = inverse @ basis.T
    model.wexog_singular_values = np.linalg.svd(upper, compute_uv=False)

    coordinates = model.wendog @ basis
    residuals = model.wendog - basis @ coordinates
    n_params = problem.projection.n_controls + others.shape[1]
    variance = problem.covariance.of_products(residuals[None], basis.T, n_params, hat)
    known = {}
    if rows.effects is not None:
        known = _leverage_covariances(residuals, hat, basis.T, inverse)
        known["fittedvalues"] = values - residuals / design.root_weights
    contrasts = ContrastDf(problem.covariance, hat, basis.T, inverse) if has_own_df else None
    estimate = Estimate(inverse @ coordinates, inverse, variance[0, :, 0])
    return _Solution(model, estimate, contrasts, known)


def _from_sums(
    dataset: SummedData, problem: LinearProblem, outcome: int | None, has_own_df: bool
) -> _Solution:
    """Regress from the fit's cross products, with a pass for a robust covariance and one for weights."""
    projection = problem.projection
    loadings = projection.loadings[:, outcome or 0]
    basis = regressor_basis(projection) if outcome is None else dataset.exogenous_basis()
    slopes = loadings[1:] if outcome is None else loadings @ projection.sums
    coordinates = np.append(projection.control_sums[:, outcome or 0], slopes)

    def others(piece: LoadedRows) -> FloatArray:
        """Return a piece's orthonormal regressors beside the controls."""
        return piece.outcomes[1:] if outcome is None else piece.materialize().instruments

    def scores(piece: LoadedRows) -> Products:
        residuals = loadings @ piece.outcomes - slopes @ others(piece)
        return Products(residuals[None], np.vstack([piece.controls, others(piece)]))

    def hat(piece: LoadedRows) -> Hat:
        return replace(piece.materialize().hat, regressors=others(piece))

    n_params = projection.n_controls + len(slopes)
    variance = problem.covariance.of_pieces(dataset.rows, scores, n_params, hat)
    estimate = Estimate(basis @ coordinates, basis, variance)
    contrasts = None
    if has_own_df:
        condensed, covariance = problem.covariance.compact(dataset.rows)
        rows = condensed.materialize()
        contrasts = ContrastDf(covariance, hat(rows), scores(rows).instruments, basis)

    # The model has names and no rows. NaN in their place keeps any tool from giving a wrong number.
    upper = np.linalg.inv(basis)
    model = _model_of(dataset.design, problem, outcome, np.eye(len(basis) + 1), None)
    for name in ("endog", "exog", "wendog", "wexog"):
        setattr(model, name, np.nan * getattr(model, name))
    model.data.__class__ = LazyData
    model.nobs = float(problem.nobs)
    model.wexog_singular_values = np.linalg.svd(upper, compute_uv=False)
    # Absorbed effects leave a mean of zero. Without them or a constant, the sums do not tell the mean.
    deviations = coordinates * (1 if dataset.design.absorbed else np.nan)
    if projection.constant is not None:
        constant = np.append(projection.constant, 0 * slopes)
        deviations = coordinates - constant * (constant @ coordinates)
        is_flat = (constant @ upper) ** 2 > (1 - DEPENDENT) * squared_norm(upper.T)
        model.data.const_idx = int(is_flat.argmax()) if is_flat.any() else None
    ssr = float(squared_norm(scores(dataset.rows.gram_root).residuals[0]))
    logs = 0.0 if dataset.design.weights is None else dataset.rows.variables.total(_log_weights)
    known = {
        "nobs": model.nobs,
        "ssr": ssr,
        "scale": ssr / (problem.nobs - n_params),
        "centered_tss": ssr + deviations @ deviations,
        "uncentered_tss": ssr + coordinates @ coordinates,
        "llf": (logs - model.nobs * (1 + np.log(2 * np.pi * ssr / model.nobs))) / 2,
    }
    return _Solution(model, estimate, contrasts, known)


def _log_weights(columns: Columns) -> float:
    return 2 * float(np.log(np.asarray(columns.root_weights)).sum())


def _leverage_covariances(
    residuals: FloatArray, hat: Hat, basis: FloatArray, inverse: FloatArray
) -> dict[str, Any]:
    """Return `cov_HC2` and `cov_HC3`, in which statsmodels would ignore absorbed effects.

    The regressors have the QR decomposition `basis.T` (n, p) times the inverse of `inverse`.
    """
    assert hat.effects is not None
    found = {}
    has_leverage = has_quick_leverage(hat.effects, len(residuals))
    for name in ("HC2", "HC3"):
        variance = np.full(inverse.shape, np.nan)
        if has_leverage and hat.effects.n_other_levels <= thresholds.MOST_DIRECT_LEVELS:
            covariance = LeverageAdjusted(name=name)
            variance = covariance.of_products(residuals[None], basis, 0, hat)[0, :, 0]
        found[f"cov_{name}"] = inverse @ variance @ inverse.T
    return found
