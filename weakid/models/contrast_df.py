"""The degrees of freedom of Wald tests under CR2 and CR3 (Pustejovsky and Tipton 2018).

Each contrast has its own, which are few if few clusters inform it. They are those of the regression
on the first stage's fitted values.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.stats import contrast

from weakid.core.cr2 import ClusterBlocks
from weakid.core.hat import Hat
from weakid.core.linalg import gram, row_space, whitener
from weakid.core.types import FloatArray
from weakid.covariance.cluster import AdjustedClustered
from weakid.errors import NotComputableError
from weakid.estimators.estimator import Fit
from weakid.problems.linear import LinearProblem


@dataclass(frozen=True, eq=False)
class ContrastDf:
    problem: LinearProblem
    fit: Fit

    @cached_property
    def _regression(self) -> tuple[ClusterBlocks, FloatArray]:
        """The hat matrix's blocks, and what each row's error adds to each coefficient, adjusted."""
        rows, covariance = (
            self.problem.require_rows("A new contrast under CR2 or CR3"),
            self.problem.covariance,
        )
        assert isinstance(covariance, AdjustedClustered)
        fitted = self.fit.estimator.scored_regressors(rows)
        root = whitener(gram(fitted))[0]
        blocks = Hat(rows.controls, root @ fitted, rows.effects).cluster_blocks(
            covariance.clusters[0]
        )[0]
        influence = np.vstack([rows.controls, root.T @ root @ fitted])
        return blocks, blocks.adjusted(influence, covariance.power)

    def joint(self, matrix: FloatArray) -> float:
        """Return η for the restrictions `matrix @ params` together."""
        blocks, influence = self._regression
        return (
            blocks.hotelling(row_space(matrix @ self.fit.estimate.basis) @ influence)[1] or math.nan
        )

    def each(self, matrix: FloatArray) -> FloatArray:
        """Return Satterthwaite's degrees of freedom for each restriction alone."""
        return np.array([self.joint(row[None]) for row in matrix])


def with_own_df(test: Any, df: FloatArray) -> Any:
    """Return statsmodels' t test with degrees of freedom for each contrast."""
    own = df if len(df) > 1 else df.item()
    return contrast.ContrastResults(
        test.tvalue, sd=test.sd, effect=test.effect, df_denom=own, distribution="t"
    )


def hotelling_test(test: Any, df: float) -> Any:
    """Return statsmodels' F test with the law of a Wishart variance of `df` degrees of freedom."""
    denominator = df - test.df_num + 1
    if not denominator > 0:
        raise NotComputableError(
            f"These {test.df_num:g} restrictions have no joint test: their variance has only {df:.1f} "
            "effective degrees of freedom. Test fewer."
        )
    return contrast.ContrastResults(
        F=test.fvalue * denominator / df, df_denom=denominator, df_num=test.df_num
    )
