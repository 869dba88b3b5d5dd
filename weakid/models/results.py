"""What every fit has: Wald inference, residuals and predictions if it is linear, and storage."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.regression._prediction import PredictionResults

from weakid.core.projection import slope_restrictions
from weakid.core.types import FloatArray
from weakid.covariance.interface import COV_TYPES, Covariance
from weakid.errors import NotComputableError, check_alpha, check_count, checks_keywords, choose
from weakid.estimators.estimator import Fit
from weakid.inference.display import format_pvalue, format_statistic
from weakid.models.contrast_df import ContrastDf, hotelling_test, t_intervals, with_own_df
from weakid.models.equation import Equation
from weakid.models.wald import pairwise_tests, term_tests, without_units
from weakid.problems.hypotheses import find_parameter, independent, read_restrictions, selector
from weakid.problems.problem import Problem
from weakid.resampling.engine import Engine
from weakid.resampling.result import ALTERNATIVES, ResamplingTest
from weakid.resampling.subsampling.procedure import Request
from weakid.storage.files import load, reduce, save
from weakid.storage.records import stored


@stored("FitSettings", "cov_kwds use_t df_inference options table_df")
@dataclass(frozen=True)
class FitSettings:
    """The arguments of a fit. `options` are the estimator's own, which a new covariance keeps.

    `df_inference` replaces the residual degrees of freedom in t and F tests if it is set. Under
    CR2 and CR3, `table_df` keeps those of the summary's tests, for when the rows are gone.
    """

    cov_kwds: dict[str, Any]
    use_t: bool
    df_inference: int | None
    options: dict[str, Any]
    table_df: dict[str, Any] = field(default_factory=dict)


@stored("Results", "model _covariance _stored_variances _fit _stored_settings")
class Results(LikelihoodModelResults):
    """A `Fit` as statsmodels' results, whose Wald tests do not depend on the variables' units."""

    model: Any

    def __init__(self, model: Any, problem: Problem, fit: Fit, settings: FitSettings) -> None:
        super().__init__(model, fit.estimate.params)
        self._problem = problem.anchored(fit.estimate, fit.estimator.is_efficient)
        self._fit, self._settings = fit, settings
        self.cov_type, self.cov_kwds = problem.covariance.name, dict(settings.cov_kwds)
        self.nobs, self.df_resid = problem.nobs, problem.df_resid
        self.df_model = len(self.params) - model.k_constant
        self.use_t, self.df_resid_inference = settings.use_t, settings.df_inference or self.df_resid
        self.cov_params_default = fit.estimate.cov_params
        if fit.ssr is not None:
            self.ssr, self.scale = fit.ssr, fit.ssr / self.df_resid
        if fit.kappa is None:
            self.normalized_cov_params = self.cov_params_default / (self.scale or 1)
        else:
            self.normalized_cov_params = self._equation.normalized_covariance(fit.kappa)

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
        """Return the covariance of the estimates, or of `r_matrix @ params`, as in statsmodels.

        `scale` takes the place of the error variance, the attribute of that name. A robust
        covariance is rescaled in proportion.
        """
        if scale is not None and cov_p is None:
            is_robust = self._problem.covariance.is_robust
            unit = self.cov_params_default / self.scale if is_robust else self.normalized_cov_params
            cov_p = scale * unit
        if r_matrix is None or cov_p is not None or column is not None:
            return super().cov_params(r_matrix, column, None, cov_p, other)
        estimate, other = self._fit.estimate, r_matrix if other is None else other
        left, right = (np.asarray(matrix) @ estimate.basis for matrix in (r_matrix, other))
        return left @ estimate.variance @ right.T

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> FloatArray:
        """Return Wald intervals, of all the parameters or of the positions or names `cols`.

        They assume strong identification; `robust_conf_set` does not.
        """
        alpha = check_alpha(alpha)
        if self._has_own_df(None):
            intervals = t_intervals(self, self._params_df, alpha)
        else:
            intervals = super().conf_int(alpha)
        return intervals if cols is None else intervals[self._positions(cols)]

    @property
    def tvalues(self) -> FloatArray:
        """The estimates over their standard errors; NaN in a perfect fit, where those are zero."""
        return self.params / np.where(self.bse > 0, self.bse, np.nan)

    @property
    def pvalues(self) -> FloatArray:
        """The two-sided p-values of `tvalues`."""
        if not self.use_t:
            return 2 * stats.norm.sf(np.abs(self.tvalues))
        df = self._params_df if self._has_own_df(True) else self.df_resid_inference
        return 2 * stats.t.sf(np.abs(self.tvalues), df)

    def _has_own_df(self, use_t: bool | None) -> bool:
        return self._problem.covariance.has_contrast_df and (self.use_t if use_t is None else use_t)

    @cached_property
    def _contrasts(self) -> ContrastDf:
        return ContrastDf.of_fit(self._equation.problem, self._fit)

    @property
    def _params_df(self) -> FloatArray:
        kept = self._settings.table_df
        if "params" not in kept:
            kept["params"] = self._contrasts.each(np.eye(len(self.params)))
        return kept["params"]

    def _df_of(self, matrix: FloatArray) -> float:
        if len(matrix) == 1 and np.count_nonzero(matrix) == 1:
            return float(self._params_df[np.flatnonzero(matrix)[0]])
        if np.array_equal(matrix, self._targets_matrix) and "targets" in self._settings.table_df:
            return self._settings.table_df["targets"]
        return self._contrasts.joint(matrix)

    @property
    def _targets_matrix(self) -> FloatArray:
        return selector(self._problem.targets, self._problem.names)

    def _positions(self, cols: Any) -> list[int]:
        names = self.model.exog_names
        chosen = [cols] if np.ndim(cols) == 0 else list(cols)
        is_position = [type(c) is not bool and c in range(-len(names), len(names)) for c in chosen]
        return [
            int(c) if at else find_parameter(c, names)
            for c, at in zip(chosen, is_position, strict=True)
        ]

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each linear restriction on its own, as in statsmodels."""
        null = read_restrictions(r_matrix, self.model.exog_names)
        test = super().t_test((null.matrix, null.values), cov_p, use_t)
        if cov_p is not None or not self._has_own_df(use_t):
            return test
        return with_own_df(test, np.array([self._df_of(row[None]) for row in null.matrix]))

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
        if cov_p is not None or invcov is not None:
            return super().wald_test(
                (null.matrix, null.values), cov_p, invcov, use_f, df_constraints, scalar
            )
        pair = without_units(null, self._fit.estimate)
        test = super().wald_test(pair, None, None, use_f, df_constraints, scalar)
        return (
            hotelling_test(test, self._df_of(independent(null).matrix))
            if self._has_own_df(use_f)
            else test
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test all the columns of each term of the formula jointly, as in statsmodels."""
        return term_tests(self, skip_single, extra_constraints, combine_terms)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> Any:
        """Compare every two levels of a categorical term, as in statsmodels."""
        return pairwise_tests(self, term_name, method, alpha, factor_labels)

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> Any:
        """Return the fit of the same rows under another covariance. Takes the options of `fit`.

        GMM and GEL estimates change with it, because it sets their weights.
        """
        kind = COV_TYPES.get(str(cov_type).upper(), Covariance)
        use_t = (self.use_t or kind.has_contrast_df) if use_t is None else use_t
        return self.model.fit(
            cov_type=cov_type, cov_kwds=cov_kwds, use_t=use_t, **self._settings.options
        )

    @property
    def _equation(self) -> Equation:
        """The linear equation. A moment function has none, and so none of the attributes below."""
        return self.model._dataset.equation(self._problem.as_linear("resid"), self.params)

    @property
    def resid(self) -> FloatArray:
        """The structural residuals, unweighted."""
        return self._equation.residuals()

    @property
    def fittedvalues(self) -> FloatArray:
        """The regressors, not their first-stage fits, times the coefficients, and any effects."""
        return self._equation.fitted()

    @property
    def rsquared(self) -> float:
        """One minus `ssr` over the total sum of squares. In an IV fit it may be negative.

        With absorbed effects the total is that within them.
        """
        total = self._equation.problem.projection.total_ss
        return 1 - self.ssr / total if total else math.nan

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for degrees of freedom."""
        return 1 - (self.df_resid + self.df_model) / self.df_resid * (1 - self.rsquared)

    @cached_property
    def _joint_test(self) -> tuple[float, float]:
        if known := self._settings.table_df.get("slopes"):
            return known
        matrix = slope_restrictions(self._equation.problem.projection)
        try:
            test = self.wald_test(matrix, use_f=True)
        except NotComputableError:
            return math.nan, math.nan
        return float(test.statistic), float(test.pvalue)

    @property
    def fvalue(self) -> float:
        """The Wald F statistic of all but the constant; NaN if their covariance is singular."""
        return self._joint_test[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return self._joint_test[1]

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Return the regressors times the coefficients, plus any absorbed effects.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New values of the regressors; neither the outcome nor the instruments are needed. A row
            with a missing value gives NaN. By default, the rows of the fit. The fit's own frame
            always works, with NaN for rows that were not fitted if some cannot be predicted.
        transform : bool
            False takes `exog` as the matrix of regressors, without applying the formula.

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> res = IV2SLS.from_formula("lwage ~ [educ ~ nearc4] + exper", card.load()).fit()
        >>> res.predict({"educ": [12, 16], "exper": [10, 10]}).round(2).tolist()
        [6.06, 7.11]
        """
        return self._equation.predicted(exog, transform)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, row_labels: Any = None
    ) -> PredictionResults:
        """Return `predict` with Wald standard errors and intervals, as in statsmodels.

        The intervals for single observations are for regressors set from outside, independently
        of the error, and for weight one. Under CR2 and CR3 they take the fewest degrees of freedom
        of any coefficient; `t_test` gives a row its own.
        """
        if self._equation.design.absorbed:
            raise NotComputableError(
                "Absorbed effects have no standard errors. Use predict, or C() dummies."
            )
        regressors, index = self._equation.regressors(exog, transform)
        loadings = regressors @ self._fit.estimate.basis
        return PredictionResults(
            regressors @ self.params,
            np.sum(loadings @ self._fit.estimate.variance * loadings, axis=1),
            self.scale,
            df=np.fmin.reduce(self._params_df)
            if self._has_own_df(None)
            else self.df_resid_inference,
            dist="t" if self.use_t else "norm",
            row_labels=index if row_labels is None else row_labels,
        )

    @checks_keywords
    def subsample(
        self,
        hypothesis: Any = None,
        method: str = "auto",
        *,
        block_size: int | Sequence[int] | str = "auto",
        blocks: str = "auto",
        critical: str = "hybrid",
        alternative: str = "two-sided",
        alpha: float = 0.05,
        n_calibration: int = 1000,
        n_blocks: int | None = None,
        rng: Any = None,
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
    ) -> ResamplingTest:
        """Test against the same statistic in small blocks of the data.

        Parameters
        ----------
        hypothesis : str, dict, float or array_like, optional
            Any linear restrictions, as in `robust_test`, or "overid".
        method : {"auto", "t", "wald", "j"}
            "t" is partially studentized: it leaves the error variance out. It is the default for
            one restriction on a k-class fit. "wald" is fully studentized, by the fit's covariance.
        block_size : int, list of int or "auto"
            In rows, or in clusters if the fit is clustered. Several sizes are compared on
            pseudo-samples, and the one that rejects nearest to `alpha` is used.
        blocks : {"auto", "consecutive", "circular", "random"}
            "auto" is consecutive for HAC fits and time-indexed data, and otherwise random.
        critical : {"hybrid", "plain", "size-corrected", "adjusted"}
            "hybrid" is the larger of the subsampling and the usual critical value. The last two
            add a constant to the plain one. `BoundedOLS` also takes "fixed", the usual one alone.
        alternative : {"two-sided", "equal-tailed", "larger", "smaller"}
        alpha : float
        n_calibration : int
            The number of pseudo-samples.
        n_blocks : int, optional
            By default 2,000 random blocks or all windows, or fewer if that would take long.
        rng, n_jobs, progress
            As in `bootstrap`.

        Returns
        -------
        ResamplingTest

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
        >>> res = IV2SLS.from_formula(formula, card.load()).fit()
        >>> test = res.subsample("educ = 0", block_size=100, rng=0)
        >>> test.reject(), 0.24 in test.conf_set()
        (True, True)
        """
        self.model._require_data("Subsampling")
        request = Request(
            block_size,
            blocks,
            critical,
            choose("alternative", alternative, ALTERNATIVES, {"symmetric": "two-sided"}),
            check_alpha(alpha),
            check_count("n_calibration", n_calibration),
            None if n_blocks is None else check_count("n_blocks", n_blocks),
            Engine.of(rng, n_jobs, progress),
            isinstance(self.model._dataset.sample.index, pd.DatetimeIndex | pd.PeriodIndex),
            self._settings.options.get("sandwich", False),
        )
        return self._subsample(hypothesis, method, request)

    def _subsample(self, hypothesis: Any, method: str, request: Request) -> ResamplingTest:
        raise NotImplementedError

    def _header_fields(self) -> list[tuple[str, str]]:
        """Return the right side of the summary's header."""
        fields, sample = self._model_fields(), self.model._dataset.sample
        if self._settings.options:
            fields["Method"] = self._settings.options["method"]
            fields["Converged"] = str(self._fit.converged)
        fields |= {"Bandwidth": self._fit.bandwidth, **self._covariance_fields()}
        fields["Dropped, missing"] = sample.n_missing
        fields["Dropped, zero weight"] = sample.n_zero_weight
        fields["Dropped, singleton"] = sample.n_singletons
        fields["Dropped, leverage 1"] = sample.n_leverage_one
        return [(label, str(value)) for label, value in fields.items() if value]

    def _covariance_fields(self) -> dict[str, str]:
        return self._problem.covariance.header()

    def _model_fields(self, **sizes: Any) -> dict[str, Any]:
        design = self._equation.design
        absorbed, given = (
            design.absorbed,
            {"analytic": design.weights, "frequency": design.sample.repeats},
        )
        kinds = [kind for kind, values in given.items() if values is not None]
        return {
            "Within R-squared" if absorbed else "R-squared": format_statistic(self.rsquared),
            "F-statistic": format_statistic(self.fvalue),
            "Prob (F-statistic)": format_pvalue(self.f_pvalue),
            **sizes,
            "Weights": " and ".join(kinds),
            "Absorbed Effects": len(absorbed),
        }

    def _keep_table_df(self) -> None:
        if self._has_own_df(True):
            targets = self._df_of(self._targets_matrix)
            self._settings.table_df.update(
                params=self._params_df, slopes=self._joint_test, targets=targets
            )

    def remove_data(self) -> None:
        """Discard everything of length n, from this fit only.

        A linear model keeps its summary, diagnostics, prediction from new data, and the AR, K and
        CLR tests and sets of its endogenous coefficients, in both their forms. What needs the rows
        says so.
        """
        self._keep_table_df()
        self.__dict__.pop("_contrasts", None)
        self._fit = replace(self._fit, probabilities=None)
        self._problem = self._problem.without_rows()
        self.model = self.model._with(self.model._dataset.stripped())

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the fit to a path or a file. `remove_data` first discards its rows, for good."""
        if remove_data:
            self.remove_data()
        save(self, fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open a saved fit, from a path or a file. It is a pickle, so open only those you trust."""
        return load(fname)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce(self)

    @property
    def _covariance(self) -> Covariance:
        covariance = self._problem.covariance
        return covariance if self.model._dataset.has_rows else covariance.without_rows()

    @property
    def _stored_settings(self) -> FitSettings:
        if not self.model._dataset.has_rows:
            self._keep_table_df()
        return replace(self._settings, use_t=self.use_t)

    @property
    def _stored_variances(self) -> dict[str, Any]:
        """Variances belong to one choice of basis, so they are stored only with that basis."""
        return (
            {} if self.model._dataset.has_rows else getattr(self._stored_problem, "variances", {})
        )

    @property
    def _stored_problem(self) -> Problem:
        """A fit on a Dask frame is saved as after `remove_data`."""
        dataset = self.model._dataset
        return (
            self._problem.without_rows()
            if dataset.can_be_fitted and not dataset.has_rows
            else self._problem
        )

    @classmethod
    def _from_state(cls, model: Any, **state: Any) -> Results:
        problem = model._dataset.problem(state["_covariance"])
        if state["_fit"].survey and model._dataset.has_rows:
            problem = problem.surveyed(*state["_fit"].survey)
        for kind, variance in state["_stored_variances"].items():
            problem.variances[kind] = variance
        return cls(model, problem, state["_fit"], state["_stored_settings"])
