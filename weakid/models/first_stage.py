"""The first stages and the reduced form, as statsmodels' own regressions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import OLS, WLS

from weakid.core.types import FloatArray
from weakid.inference.linear import LinearProblem
from weakid.inputs.design import Design
from weakid.models.settings import FitSettings


def regress_on_exogenous(
    design: Design, problem: LinearProblem, settings: FitSettings, values: FloatArray, name: str
) -> Any:
    """Regress `values` on the controls and instruments, with the fit's weights and covariance."""
    rows, covariance, index = (
        problem.require_rows("A first stage"),
        problem.covariance,
        design.sample.index,
    )
    variables = np.vstack([design.controls.T, design.instruments.T, values])
    if rows.effects is not None:
        variables = rows.absorbed(variables * design.root_weights) / design.root_weights
    exog = pd.DataFrame(variables[:-1].T, index, [*design.control_names, *design.instrument_names])
    endog = pd.Series(variables[-1], index, name=name)
    model = OLS(endog, exog) if design.weights is None else WLS(endog, exog, design.weights)
    # statsmodels reuses these if they are there. Its own pseudo-inverse depends on the units, and
    # would silently drop a column that is tiny beside another.
    basis, upper = np.linalg.qr(model.wexog)
    inverse = np.linalg.inv(upper)
    model.pinv_wexog, model.normalized_cov_params = inverse @ basis.T, inverse @ inverse.T
    model.wexog_singular_values = np.linalg.svd(upper, compute_uv=False)
    model.rank, model.df_resid = len(upper), problem.projection.df_reduced_form
    wrapped = model.fit(use_t=settings.use_t)

    # statsmodels' covariances know nothing of absorbed effects, so the fit's own takes their place.
    results, leverage = wrapped._results, rows.leverage() if covariance.needs_leverage else None
    n_exogenous = problem.projection.n_exogenous
    variance = covariance.of_products(results.wresid[None], basis.T, n_exogenous, leverage=leverage)
    results.cov_params_default = inverse @ variance[0, :, 0] @ inverse.T
    results.cov_type = covariance.kind
    results.cov_kwds = {**settings.cov_kwds, "description": f"Covariance: {covariance.label}."}
    if settings.df_inference is not None:
        results.df_resid_inference = settings.df_inference
    return wrapped
