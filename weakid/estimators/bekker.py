"""LIML's and Fuller's variance under many instruments and homoskedastic errors.

Bekker (1994) assumes normal errors. Hansen, Hausman and Newey (2008) add terms in their third and
fourth moments, which vanish where the rows' leverages are equal.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from weakid.core.linalg import gram, quadratic_form
from weakid.core.types import FloatArray
from weakid.problems.linear import LinearProblem


def many_instrument_variance(problem: LinearProblem, direction: FloatArray) -> FloatArray:
    """Return the covariance of the coefficients on the orthonormal controls and regressors.

    Y @ `direction` is the structural residual.
    """
    projection = problem.projection
    n = problem.nobs
    explained = gram(projection.sums)
    ssr = direction @ direction
    c = len(projection.control_map)
    n_params = c + len(problem.targets)
    if not ssr:
        return np.zeros((n_params, n_params))
    sigma2 = ssr / problem.df_resid
    alpha = quadratic_form(explained, direction) / ssr
    # The regressors less their regression on the residuals.
    purged = (np.eye(len(direction)) - np.outer(direction, direction) / ssr)[1:]
    weighted = (1 - alpha) ** 2 * explained + alpha**2 * projection.residual_gram
    slopes = purged @ weighted @ purged.T
    middle = sigma2 * linalg.block_diag((1 - alpha) ** 2 * np.eye(c), slopes)
    if problem.covariance.name == "hhn":  # the terms in third and fourth moments
        rows = problem.require_in_memory("cov_type='hhn'").load()
        ell = projection.n_exogenous
        leverage = rows.span.leverage
        tau = ell / n
        kappa = leverage @ leverage / ell
        errors = purged @ rows.reduced_form_residuals
        squares = (direction @ rows.outcomes) ** 2
        excess = leverage - tau
        uneven = np.append(rows.controls @ excess, rows.fitted(rows.sums[1:]) @ excess)
        third = np.outer(uneven, np.pad(errors @ squares / n, (c, 0)))
        weight = ell * (kappa - tau) / (n * (1 - 2 * tau + kappa * tau))
        middle += third + third.T
        middle[c:, c:] += weight * (errors * (squares - sigma2)) @ errors.T
    normal = linalg.block_diag(np.eye(c), explained[1:, 1:]) - alpha * np.eye(n_params)
    bread = np.linalg.inv(normal)
    return bread @ middle @ bread
