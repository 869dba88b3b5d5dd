"""Difference and system GMM for dynamic panels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from patsy import EvalEnvironment

from weakid import thresholds
from weakid.core.moments.dynamic import TRANSFORMS, PanelConditions
from weakid.core.moments.gmm_weights import precision_root
from weakid.covariance.interface import small_sample_factor
from weakid.errors import (
    DataError,
    InferenceWarning,
    NotComputableError,
    WeakIDError,
    check_flag,
    check_options,
    checks_keywords,
    choose,
    needs_memory,
    warn_each,
)
from weakid.estimators.estimator import Fit
from weakid.estimators.panel import PanelEstimator, Step, moment_sums
from weakid.inference.specification.panel_tests import sargan
from weakid.inputs.lazy import is_dask
from weakid.inputs.time.dynamic_design import dynamic_design
from weakid.models.fitted.results import FitSettings
from weakid.models.fitted.wrapper import ResultsWrapper
from weakid.models.iv_model import IVModel
from weakid.models.model import Model
from weakid.models.panel.data import PanelData
from weakid.models.panel.results import PanelResults
from weakid.problems.panel import PanelProblem, by_unit
from weakid.problems.panel_moments import USE_FEWER, panel_moments
from weakid.storage.records import stored

# Residuals below this share of the outcome are rounding errors.
_PERFECT = 1e-10


@stored("PanelGMM")
class PanelGMM(Model):
    r"""Difference and system GMM for a dynamic panel. Build it with `from_formula`.

    The model is :math:`y_{it} = x_{it}'\beta + \eta_i + \varepsilon_{it}`, where :math:`x` may hold lags
    of :math:`y`, and :math:`\varepsilon` is not serially correlated. The estimates, their errors and the
    classical tests are those of Stata's xtabond2. The robust tests and sets also hold where the series are
    so persistent that their lags are weak instruments. :doc:`/dynamic_panels` is the guide.

    Parameters
    ----------
    *args, **kwargs
        Refused: the lags need a formula.

    Attributes
    ----------
    system, collapse, time_effects : bool
    transform : str
        The arguments of `from_formula`.

    Notes
    -----
    Difference GMM removes the unit's effect :math:`\eta_i` by a transform, and instruments the result by
    lagged levels. System GMM adds the equation in levels, instrumented by lagged differences. That needs
    the series' distances from their long-run means to be unrelated to :math:`\eta_i`.

    References
    ----------
    Arellano and Bond (1991).
    Blundell and Bond (1998).
    Roodman (2009).

    Examples
    --------
    >>> from linearmodels.datasets import wage_panel
    >>> from weakid import PanelGMM
    >>> formula = "hours ~ [lag(hours) ~ gmm(hours, 2)]"
    >>> options = {"panel": ("nr", "year"), "time_effects": True}
    >>> res = PanelGMM.from_formula(formula, wage_panel.load(), **options).fit()
    >>> print(f"{res.params['lag(hours)']:.2f} {res.robust_conf_set():.2f}")
    0.39 [0.32, 0.47]
    """

    _dataset: Any
    _option_names = ("system", "transform", "collapse", "time_effects")

    robust_test = IVModel.robust_test
    overid_test = IVModel.overid_test
    bootstrap = IVModel.bootstrap

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise WeakIDError(
            "Build a dynamic panel with PanelGMM.from_formula(formula, data, panel=...)."
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        panel: tuple[str, str] | None = None,
        system: bool = False,
        transform: str = "difference",
        collapse: bool = False,
        time_effects: bool = False,
        subset: Any = None,
        time_step: Any = None,
        eval_env: int | EvalEnvironment = 0,
        **options: Any,
    ) -> PanelGMM:
        """Build the model from a formula such as ``y ~ [lag(y) + x ~ gmm(y, 2) + gmm(x, 1, 3)] + w``.

        Parameters
        ----------
        formula : str
            The regressors in brackets are not strictly exogenous. ``gmm(x, a, b)`` instruments them by
            lags a to b of x, with a column for each period and lag. Without b it takes every lag from a.
            Start at 2 for the outcome or an endogenous variable, and at 1 for a predetermined one. Any
            other instrument, and each term outside the brackets, is transformed as the regressors are
            and makes one column.
        data : DataFrame
            One row for each unit and period, in any order. Rows with missing values are dropped, and a
            missing lag in ``gmm()`` counts as zero.
        panel : tuple of str
            The names of the unit and the time. It is required.
        system : bool, default False
            True adds the equation in levels, and with it the constant.
        transform : {"difference", "orthogonal"}
            First differences, or forward orthogonal deviations, which lose fewer rows to gaps.
        collapse : bool, default False
            True makes one column for each lag, in place of one for each period and lag. One group can
            have its own choice, as in ``gmm(x, 2, collapse=True)``.
        time_effects : bool, default False
            True adds a dummy for each period. In a system they are instruments in levels only.
        subset : array_like, optional
            A mask or index labels of the rows to fit. Lags and differences also read the other rows.
        time_step : str, Timedelta or number, optional
            The length of a period, if the times do not show it. See :doc:`/time`.
        eval_env : int or EvalEnvironment, default 0
            Where to look for names that are not in `data`, as in patsy.
        **options
            None is valid. They are refused by name.

        Returns
        -------
        PanelGMM
            The model.

        Raises
        ------
        WeakIDError
            If `panel` is missing, or an option is not valid.
        FormulaError
            If the formula or a ``gmm()`` term cannot be read.
        DataError
            If a unit has two rows in one period, or the periods or the instruments are too few, or the
            instruments are more than 1,000.

        Examples
        --------
        >>> from linearmodels.datasets import wage_panel
        >>> from weakid import PanelGMM
        >>> formula = "hours ~ [lag(hours) + union ~ gmm(hours, 2, 3) + gmm(union, 1, 2)] + married"
        >>> model = PanelGMM.from_formula(formula, wage_panel.load(), panel=("nr", "year"), system=True)
        >>> model.exog_names
        ['Intercept', 'married', 'lag(hours)', 'union']
        """
        valid = ("panel", *cls._option_names, "subset", "time_step", "eval_env")
        check_options("PanelGMM", options, valid)
        if is_dask(data):
            raise needs_memory("PanelGMM")
        chosen: dict[str, Any] = {
            "system": check_flag("system", system),
            "transform": choose("transform", transform, TRANSFORMS),
            "collapse": check_flag("collapse", collapse),
            "time_effects": check_flag("time_effects", time_effects),
        }
        namespace = EvalEnvironment.capture(eval_env, reference=1).namespace
        design = dynamic_design(formula, data, namespace, subset, panel, time_step)
        conditions, labels = panel_moments(design, **chosen)
        n_units = conditions.is_used.shape[1]
        if n_units <= len(labels.regressors):
            raise DataError(
                f"There are {n_units} unit(s) for {len(labels.regressors)} coefficients. Dynamic panel "
                "GMM needs many units. For few units and many periods, use IV2SLS with absorb=."
            )
        dataset: Any = PanelData(
            conditions, labels, design.sample, formula, n_units, conditions.n_rows
        )
        return cls._from_state(chosen, dataset)

    def _configure(self, **options: Any) -> None:
        self.__dict__.update(options)

    @property
    def _name(self) -> str:
        return "System GMM" if self._options["system"] else "Difference GMM"

    @property
    def endogenous_names(self) -> list[str]:
        """The names of the regressors in brackets, which come last in `exog_names`."""
        labels = self._dataset.labels
        return list(labels.regressors[labels.n_controls :])

    @checks_keywords
    def fit(
        self,
        method: str = "two-step",
        cov_type: str = "cluster",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        windmeijer: bool = True,
    ) -> ResultsWrapper:
        r"""Estimate the model, with errors that are clustered by unit.

        Parameters
        ----------
        method : {"two-step", "one-step"}
            The first step's weights are efficient for errors that are white noise. The second step's
            come from the first step's residuals.
        cov_type : {"cluster"}
            The unit is always the cluster.
        cov_kwds : dict, optional
            ``{"use_correction": True}`` multiplies the covariance by
            :math:`G/(G - 1) \cdot (n - 1)/(n - p)` for G units, as xtabond2's ``small`` does.
        use_t : bool, optional
            Whether Wald tests use t and F distributions with G - 1 degrees of freedom. By default they
            do if `use_correction` is set.
        windmeijer : bool, default True
            Whether two-step errors allow for the estimated weights. Without that they are far too small.

        Returns
        -------
        PanelResults
            The fit, inside a statsmodels wrapper.

        Raises
        ------
        WeakIDError
            If an argument is not valid.
        NotComputableError
            If the instruments do not identify the coefficients, or the fit is perfect.

        Warns
        -----
        InferenceWarning
            If the instruments are more than half as many as the units, or their variance is singular.

        Notes
        -----
        With :math:`Z_i` and :math:`e_i` the instruments and residuals of unit :math:`i`, each step
        minimizes :math:`g'Ag` for :math:`g = \sum_i Z_i'e_i`. First :math:`A` is the inverse of
        :math:`\sum_i Z_i'HZ_i`, and then of :math:`\sum_i Z_i'e_i e_i'Z_i`. :doc:`/methods/panels`
        has :math:`H` and the tests.

        References
        ----------
        Arellano and Bond (1991).
        Windmeijer (2005).

        Examples
        --------
        >>> from linearmodels.datasets import wage_panel
        >>> from weakid import PanelGMM
        >>> formula = "hours ~ [lag(hours) ~ gmm(hours, 2)]"
        >>> options = {"panel": ("nr", "year"), "time_effects": True}
        >>> res = PanelGMM.from_formula(formula, wage_panel.load(), **options).fit("one-step")
        >>> print(f"{res.params['lag(hours)']:.3f} ({res.bse['lag(hours)']:.3f})")
        0.409 (0.034)
        """
        method = choose("method", method, ("two-step", "one-step"))
        use_correction = _read_covariance(cov_type, cov_kwds)
        use_t = use_correction if use_t is None else check_flag("use_t", use_t)
        self._require_data("A new fit")
        data = self._dataset
        problem = data.problem(by_unit(np.arange(data.n_units)))
        variance = problem.panel.first_variance
        root = precision_root(variance, np.sqrt(np.abs(np.diag(variance)))[:, None])[0]
        first = Step.of(moment_sums(problem.panel), root)
        _require_errors(problem.panel, first)
        factor = small_sample_factor(data.n_rows, len(problem.names), data.n_units)
        windmeijer = check_flag("windmeijer", windmeijer)
        estimator = PanelEstimator(method, root, windmeijer, factor if use_correction else 1.0)
        fit = estimator.fit(problem)
        cautions = _cautions(problem, fit)
        warn_each(cautions, InferenceWarning)
        overid = {**fit.overid, "sargan": sargan(problem.panel, first)}
        fit = replace(fit, overid=overid, notes=cautions)
        options = {"method": method, "windmeijer": windmeijer}
        cov_kwds = {"use_correction": use_correction}
        settings = FitSettings(cov_kwds, use_t, data.n_units - 1, options, notes=data.sample.notes)
        return self._results(PanelResults, problem, fit, settings)


def _read_covariance(cov_type: str, cov_kwds: Any) -> bool:
    """Check a fit's covariance, and return its `use_correction`."""
    options = {} if cov_kwds is None else cov_kwds
    is_valid = isinstance(options, Mapping) and options.keys() <= {"use_correction"}
    if str(cov_type).casefold() != "cluster" or not is_valid:
        raise WeakIDError(
            "A dynamic panel's errors are always clustered by its unit, so cov_type is 'cluster', and "
            "cov_kwds can hold only 'use_correction'."
        )
    return check_flag("use_correction", options.get("use_correction", False))


def _require_errors(panel: PanelConditions, first: Step) -> None:
    """Refuse a perfect fit, whose second step and tests would be made of rounding errors."""
    residuals = panel.residuals(first.params)
    if np.abs(residuals).max() <= _PERFECT * np.abs(panel.variables[0]).max():
        raise NotComputableError(
            "The regressors and the units' effects fit the outcome perfectly, so there are no errors to "
            "weight or to test. Check that it varies over time, and is not built from the regressors."
        )


def _cautions(problem: PanelProblem, fit: Fit) -> tuple[str, ...]:
    """Return the warnings about too many instruments."""
    k = problem.n_moments
    rank = fit.overid["j"][1] + len(problem.names)
    cautions = []
    if k > thresholds.PANEL_INSTRUMENTS_PER_UNIT * problem.nobs:
        cautions.append(
            f"{k} instruments are too many for {problem.nobs} units. They bias the estimates towards "
            f"least squares, and leave Hansen's test without power. {USE_FEWER}"
        )
    if rank < k:
        cautions.append(
            f"The variance of the {k} moments has rank {rank}. The second step and Hansen's test take a "
            f"generalized inverse, and other software's may give other numbers. {USE_FEWER}"
        )
    return tuple(cautions)
