"""statsmodels' Wald inference, for any estimate with a covariance."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats import contrast

from weakid.core.estimate import Estimate
from weakid.core.linalg import RANK_TOLERANCE, upper_factor
from weakid.core.types import FloatArray
from weakid.errors import (
    InferenceWarning,
    NotComputableError,
    WeakIDError,
    check_alpha,
    did_you_mean,
    warn,
)
from weakid.inference.hypotheses import independent, read_restrictions


class WaldResults(LikelihoodModelResults):
    """Standard errors, t and Wald tests that do not depend on the variables' units."""

    model: Any

    def __init__(self, model: Any, estimate: Estimate, use_t: bool, df_inference: float) -> None:
        super().__init__(model, estimate.params)
        self._estimate = estimate
        self.use_t = use_t
        self.df_resid_inference = df_inference
        self.cov_params_default = estimate.cov_params

    @property
    def llf(self) -> float:
        raise AttributeError("An instrumental-variable or moment estimator has no likelihood.")

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> FloatArray:
        """Return the covariance of the estimates, or of `r_matrix @ params`, as in statsmodels."""
        if r_matrix is None or cov_p is not None or column is not None:
            return super().cov_params(r_matrix, column, scale, cov_p, other)
        left, right = (
            np.asarray(matrix) @ self._estimate.basis
            for matrix in (r_matrix, r_matrix if other is None else other)
        )
        return left @ self._estimate.variance @ right.T

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        """Return Wald intervals. They assume strong identification; `robust_conf_set` does not."""
        return super().conf_int(check_alpha(alpha))

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each linear restriction on its own, as in statsmodels."""
        null = read_restrictions(r_matrix, self.model.exog_names)
        return super().t_test((null.matrix, null.values), cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear restrictions jointly, as in statsmodels, but refuse a singular covariance."""
        null = read_restrictions(r_matrix, self.model.exog_names)
        matrix, values = null.matrix, null.values
        if cov_p is None and invcov is None:
            null = independent(null)
            # Restrictions that are orthonormal in the estimate's own basis have no units left.
            upper = upper_factor((null.matrix @ self._estimate.basis).T)
            matrix, values = (np.linalg.solve(upper.T, side) for side in (null.matrix, null.values))
            self._require_regular(self.cov_params(matrix))
        return super().wald_test((matrix, values), cov_p, invcov, use_f, df_constraints, scalar)

    @staticmethod
    def _require_regular(variance: FloatArray) -> None:
        unit = np.sqrt(np.abs(np.diag(variance)))
        if (unit > 0).all() and np.linalg.eigvalsh(variance / np.outer(unit, unit))[
            0
        ] > RANK_TOLERANCE:
            return
        raise NotComputableError(
            f"The covariance of these {len(variance)} restriction(s) is singular, so they have no "
            "joint test. With clusters, test fewer restrictions than there are clusters."
        )

    @cached_property
    def _terms(self) -> dict[str, FloatArray]:
        """For each term of the formula, the matrix that picks its columns."""
        names = np.array(self.model.exog_names)
        picked = {term: np.isin(names, columns) for term, columns in self.model._terms.items()}
        return {term: np.eye(len(names))[rows] for term, rows in picked.items() if rows.any()}

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test all the columns of each term of the formula jointly, as in statsmodels."""
        tests = [(term, rows) for term, rows in self._terms.items() if len(rows) > skip_single]
        for part in combine_terms or ():
            members = [rows for term, rows in self._terms.items() if part in term]
            if not members:
                raise WeakIDError(f"No term contains {part!r}.{did_you_mean(part, self._terms)}")
            tests.append((part, np.vstack(members)))
        tests += extra_constraints or []
        table = pd.DataFrame(
            [self._term_test(name, restrictions) for name, restrictions in tests],
            index=[name for name, _ in tests],
            columns=["statistic", "pvalue", "df_constraint"],
        )
        if self.use_t:
            table["df_denom"] = self.df_resid_inference
        return contrast.WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def _term_test(self, name: str, restrictions: Any) -> tuple[float, float, int]:
        count = len(independent(read_restrictions(restrictions, self.model.exog_names)).values)
        try:
            test = self.wald_test(restrictions)
        except NotComputableError as error:
            warn(f"{name}: {error}", InferenceWarning)
            return np.nan, np.nan, count
        return float(test.statistic), float(test.pvalue), count

    def t_test_pairwise(
        self,
        term_name: str,
        method: str = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> Any:
        """Compare every two levels of a categorical term, as in statsmodels."""
        levels, coding = self.model._term_coding(term_name)
        labels = levels if factor_labels is None else factor_labels
        if len(labels) != len(levels):
            raise WeakIDError(f"factor_labels needs {len(levels)} labels, one for each level.")
        first, second = np.triu_indices(len(levels), 1)
        contrasts = (coding[second] - coding[first]) @ self._terms[term_name]
        names = [
            f"{labels[j]}-{labels[i]}" for i, j in zip(first.tolist(), second.tolist(), strict=True)
        ]
        frame = contrast.t_test_multi(
            self, contrasts, method=method, alpha=check_alpha(alpha), contrast_names=names
        )
        return contrast.MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=names,
            term_encoding_matrix=coding,
        )
