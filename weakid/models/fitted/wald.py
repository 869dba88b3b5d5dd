"""The parts of statsmodels' Wald inference that must not depend on the variables' units."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats import contrast

from weakid.core.estimate import Estimate
from weakid.core.linalg import is_definite, upper_factor
from weakid.core.types import FloatArray
from weakid.covariance.interface import Covariance
from weakid.errors import (
    InferenceWarning,
    NotComputableError,
    WeakIDError,
    check_alpha,
    did_you_mean,
    warn,
)
from weakid.problems.hypotheses import Restrictions, independent, read_restrictions

CLIPPED = (
    "The covariance estimate gave some coefficient a negative variance, so its negative "
    "eigenvalues were set to zero (Cameron, Gelbach and Miller 2011)."
)


def clip_if_negative(
    estimate: Estimate, covariance: Covariance
) -> tuple[Estimate, tuple[str, ...]]:
    """Return an estimate without negative variances, and a caution if it had any."""
    is_negative = covariance.capabilities.may_be_indefinite and estimate.has_negative_variance
    return (estimate.clipped(), (CLIPPED,)) if is_negative else (estimate, ())


def without_units(null: Restrictions, estimate: Estimate) -> tuple[FloatArray, FloatArray]:
    """Make restrictions orthonormal in the estimate's basis, and refuse a singular covariance."""
    null = independent(null)
    upper = upper_factor((null.matrix @ estimate.basis).T)
    matrix = np.linalg.solve(upper.T, null.matrix)
    values = np.linalg.solve(upper.T, null.values)
    variance = matrix @ estimate.basis @ estimate.variance @ (matrix @ estimate.basis).T
    if not is_definite(np.nan_to_num(variance)):
        raise NotComputableError(
            f"The covariance of these {len(variance)} restriction(s) is singular, so they have no "
            "joint test. With clusters, test fewer restrictions than there are clusters."
        )
    return matrix, values


def _terms(model: Any) -> dict[str, FloatArray]:
    """For each term of the formula, the matrix that picks its columns."""
    names = np.array(model.exog_names)
    columns = {name: (name,) for name in model.exog_names}
    if hasattr(model._dataset, "term_columns"):
        columns = model._dataset.term_columns
    elif hasattr(model, "formula"):
        columns = model._dataset.design.recipe.term_columns
    picked = {term: np.isin(names, own) for term, own in columns.items()}
    return {term: np.eye(len(names))[rows] for term, rows in picked.items() if rows.any()}


def term_tests(results: Any, skip_single: bool, extra_constraints: Any, combine_terms: Any) -> Any:
    """Return the table of `Results.wald_test_terms`."""
    terms = _terms(results.model)
    tests = [(term, rows) for term, rows in terms.items() if len(rows) > 1 or not skip_single]
    for part in combine_terms or ():
        members = [rows for term, rows in terms.items() if part in term]
        if not members:
            raise WeakIDError(f"No term contains {part!r}.{did_you_mean(part, terms)}")
        tests.append((part, np.vstack(members)))
    tests += extra_constraints or []
    table = pd.DataFrame(
        [_term_test(results, name, restrictions) for name, restrictions in tests],
        index=[name for name, _ in tests],
        columns=["statistic", "pvalue", "df_constraint", "df_denom"],
    )
    if not results.use_t:
        del table["df_denom"]
    return contrast.WaldTestResults(None, "F" if results.use_t else "chi2", None, table=table)


def _term_test(results: Any, name: str, restrictions: Any) -> tuple[float, float, int, float]:
    count = len(independent(read_restrictions(restrictions, results.model.exog_names)).values)
    try:
        test = results.wald_test(restrictions)
    except NotComputableError as error:
        warn(f"{name}: {error}", InferenceWarning)
        return np.nan, np.nan, count, results.df_resid_inference
    return float(test.statistic), float(test.pvalue), count, test.df_denom


def pairwise_tests(
    results: Any, term_name: str, method: str, alpha: float, factor_labels: Any
) -> Any:
    """Return the comparisons of `Results.t_test_pairwise`."""
    if not hasattr(results.model, "formula"):
        raise WeakIDError("t_test_pairwise needs a model built from a formula.")
    recipe = results.model._dataset.design.recipe
    levels, coding = recipe.main_effect(term_name)
    if not set(recipe.term_columns[term_name]) <= set(results.model.exog_names):
        raise WeakIDError(f"Some levels of {term_name!r} were dropped as collinear.")
    labels = levels if factor_labels is None else factor_labels
    if len(labels) != len(levels):
        raise WeakIDError(f"factor_labels needs {len(levels)} labels, one for each level.")
    first, second = np.triu_indices(len(levels), 1)
    contrasts = (coding[second] - coding[first]) @ _terms(results.model)[term_name]
    pairs = zip(first.tolist(), second.tolist(), strict=True)
    names = [f"{labels[j]}-{labels[i]}" for i, j in pairs]
    frame = contrast.t_test_multi(
        results, contrasts, method=method, alpha=check_alpha(alpha), contrast_names=names
    )
    return contrast.MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term_name,
        contrast_labels=names,
        term_encoding_matrix=coding,
    )
