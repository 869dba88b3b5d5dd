"""The constructors and shorthands that the IV estimators share."""

from __future__ import annotations

from typing import Any, TypeVar

from patsy import EvalEnvironment

from weakid.covariance.interface import Covariance
from weakid.errors import check_options, needs_memory
from weakid.estimators.estimator import Estimator
from weakid.estimators.survey import fit_surveyed
from weakid.inference.answers import HypothesisTest
from weakid.inputs.array_design import design_from_arrays
from weakid.inputs.design import Design, require_instruments
from weakid.inputs.formula_design import design_from_formula
from weakid.inputs.formulas.formula import parse_formula
from weakid.inputs.lazy import is_dask
from weakid.models.data.counted import linear_data
from weakid.models.data.datasets import LinearData
from weakid.models.data.partitioned import PartitionedData
from weakid.models.fitted.iv_results import IVResults, MomentResults
from weakid.models.fitted.results import FitSettings
from weakid.models.fitted.wrapper import ResultsWrapper
from weakid.models.model import Model
from weakid.problems.linear import LinearProblem
from weakid.resampling.result import ResamplingTest

_Self = TypeVar("_Self", bound="IVModel")


class IVModel(Model):
    """A model with endogenous regressors and excluded instruments, or with a moment function."""

    # Whether the estimator can be fitted without all the rows in memory, as from a Dask frame.
    _reads_partitions = True

    def __init__(
        self,
        dependent: Any,
        controls: Any,
        endogenous: Any,
        instruments: Any,
        *,
        weights: Any = None,
        absorb: Any = None,
        missing: str = "drop",
        freq_weights: Any = None,
        **options: Any,
    ) -> None:
        self._read_options(options)
        if endogenous is None:
            require_instruments((), ())
        arrays = (dependent, controls, endogenous, instruments)
        design = design_from_arrays(
            *arrays, weights=weights, absorb=absorb, missing=missing, freq_weights=freq_weights
        )
        self._attach(self._usable(self._dataset_of(design)))

    @classmethod
    def from_formula(
        cls: type[_Self],
        formula: str,
        data: Any,
        *,
        subset: Any = None,
        weights: Any = None,
        absorb: Any = None,
        missing: str = "drop",
        eval_env: int | EvalEnvironment = 0,
        freq_weights: Any = None,
        panel: tuple[str | None, str] | None = None,
        time_step: Any = None,
        **options: Any,
    ) -> _Self:
        """Build the model from a formula such as ``y ~ [x ~ z1 + z2] + w``.

        The formula has an intercept unless ``0 +`` or ``- 1`` removes it. In linearmodels the same
        formula has none.

        Parameters
        ----------
        formula : str
            A patsy formula with one ``[endogenous ~ instruments]`` block on its right side. The
            other terms are the controls.
        data : DataFrame or dict
            A pandas or polars frame, an Arrow table or a dict of arrays. It is never changed. A
            Dask frame is read a partition at a time, so it may be larger than memory.
        subset : array_like, optional
            The rows to use, as a boolean mask or index labels.
        weights : str or array_like, optional
            Analytic weights, as in weighted least squares. Rows of weight zero are dropped.
        absorb : str, array_like or list of those, optional
            Fixed effects to remove without making their dummies. They take the intercept's place.
            Rows that are alone in a level are dropped. "state:year" is an effect for each pair, and
            "firm[trend]" an intercept and a slope on `trend` for each firm.
        missing : {"drop", "raise"}, default "drop"
            What to do with a row that lacks a value the model needs.
        eval_env : int or patsy.EvalEnvironment, default 0
            Where to look for names that are not in `data`: 0 is the caller, 1 its caller.
        freq_weights : str or array_like, optional
            How many observations each row stands for. The fit is that of the repeated rows.
        panel : (str, str), optional
            The names of the unit and the time; the unit is None in a single series. The formula may
            then use ``lag(x, 2)``, ``lead(x)`` and ``diff(x)``. The two are also the covariances'
            default `groups` and `time`.
        time_step : str, Timedelta or float, optional
            The step in which the `panel`'s lags count: a unit such as "year", "quarter", "month",
            "week", "business day" or "5 years", a Timedelta, or for numbers a number. By default
            the spacing within units. The summary prints it.
        **options : dict
            The estimator's own options, such as Fuller's `eta`.

        Returns
        -------
        model
            An instance of the class on which this is called, ready to `fit`.

        Raises
        ------
        FormulaError
            If the formula cannot be read, or uses a name that is not in the data.
        DataError
            If too few rows or instruments are left, if an endogenous regressor is collinear with
            the other regressors, or if a value is missing and ``missing="raise"``.
        NotComputableError
            If `data` is a Dask frame and the estimator is `GEL`, `JIVE` or `HFUL`, which need all
            the rows in memory.
        WeakIDError
            If an option is unknown or not valid.

        Warns
        -----
        CollinearityWarning
            If a control or an instrument is dropped because the other columns explain it.

        Examples
        --------
        >>> from linearmodels.datasets import mroz
        >>> from weakid import IV2SLS
        >>> model = IV2SLS.from_formula("lwage ~ [educ ~ motheduc] + exper", mroz.load())
        >>> model.exog_names
        ['Intercept', 'exper', 'educ']
        """
        model = cls.__new__(cls)
        model._read_options(options)
        namespace = EvalEnvironment.capture(eval_env, reference=1).namespace
        rows = {"subset": subset, "weights": weights, "absorb": absorb, "missing": missing}
        rows |= {"freq_weights": freq_weights, "panel": panel, "time_step": time_step}
        if not is_dask(data):
            design = design_from_formula(parse_formula(formula), data, namespace, **rows)
            dataset = model._dataset_of(design)
        elif cls._reads_partitions:
            dataset = PartitionedData.from_formula(parse_formula(formula), data, namespace, **rows)
        else:
            raise needs_memory(cls.__name__)
        model._attach(model._usable(dataset))
        return model

    def _dataset_of(self, design: Design) -> LinearData:
        return linear_data(design, type(self).__name__, needs_rows=not self._reads_partitions)

    def _usable(self, dataset: LinearData) -> LinearData:
        """Return the data without any rows that the estimator cannot use."""
        return dataset

    def _read_options(self, options: dict[str, Any]) -> None:
        check_options(type(self).__name__, options, self._option_names)
        self._configure(**options)

    @property
    def endogenous_names(self) -> list[str]:
        """The names of the endogenous regressors, which come last in `exog_names`."""
        return list(self._dataset.design.endogenous_names)

    @property
    def absorbed_names(self) -> list[str]:
        """The names of the absorbed effects."""
        return list(self._dataset.design.absorbed)

    @property
    def _effect_names(self) -> list[str]:
        return self._dataset.design.effect_names

    @property
    def instrument_names(self) -> list[str]:
        """The names of the excluded instruments that are used."""
        return list(self._dataset.design.instrument_names)

    def robust_test(
        self, hypothesis: Any = None, method: str = "auto", **options: Any
    ) -> HypothesisTest:
        """Fit the model with its default options, and run a test robust to weak instruments.

        Parameters
        ----------
        hypothesis : str, dict, float or array_like, optional
            The null, such as ``"educ = 0.1"``. By default all the endogenous coefficients are zero.
        method : str, default "auto"
            The test, such as "ar", "k" or "clr". "auto" is the recommended one.
        **options : dict
            That test's options, as in :meth:`weakid.IVResults.robust_test`.

        Returns
        -------
        HypothesisTest
            The statistic, its p-value and any notes.

        Raises
        ------
        WeakIDError
            If the hypothesis cannot be read, or the method or an option is not valid.
        NotComputableError
            If the model cannot be fitted, or the test does not exist for it.

        Notes
        -----
        This is ``fit().robust_test(...)``. The default fit of `IV2SLS`, `LIML`, `Fuller` and
        `KClass` assumes homoskedastic errors. To choose the covariance, call `fit` yourself.
        :meth:`weakid.IVResults.robust_test` has the formulas.

        References
        ----------
        Andrews and Guggenberger (2019), sections 4, 5 and 9.

        Examples
        --------
        >>> from linearmodels.datasets import mroz
        >>> from weakid import IV2SLS
        >>> formula = "lwage ~ [educ ~ motheduc + fatheduc] + exper"
        >>> model = IV2SLS.from_formula(formula, mroz.load())
        >>> test = model.robust_test("educ = 0")
        >>> print(test.name, f"{test.pvalue:.3f}")
        CLR-F 0.046
        """
        return self.fit().robust_test(hypothesis, method, **options)

    def overid_test(self, method: str = "auto", instruments: Any = None) -> HypothesisTest:
        """Fit the model with its default options, and test its overidentifying restrictions.

        Parameters
        ----------
        method : str, default "auto"
            The test, such as "sargan", "lr" or "j". "auto" is the recommended one, usually "j-f".
        instruments : str or list of str, optional
            Test only these instruments or controls, trusting the others.

        Returns
        -------
        HypothesisTest
            The statistic and its p-value. A small p-value is evidence against the model.

        Raises
        ------
        WeakIDError
            If the method or an instrument's name is not known.
        NotComputableError
            If the model is just identified or cannot be fitted, or the test does not exist for it.

        Notes
        -----
        This is ``fit().overid_test(...)``. To choose the covariance, call `fit` yourself.
        :meth:`weakid.IVResults.overid_test` has the formulas.

        References
        ----------
        Davidson and MacKinnon (2015), section 2.

        Examples
        --------
        >>> from linearmodels.datasets import mroz
        >>> from weakid import IV2SLS
        >>> formula = "lwage ~ [educ ~ motheduc + fatheduc] + exper"
        >>> model = IV2SLS.from_formula(formula, mroz.load())
        >>> test = model.overid_test()
        >>> print(test.name, f"{test.statistic:.3f} {test.pvalue:.2f}")
        J-F 0.380 0.54
        """
        return self.fit().overid_test(method, instruments)

    def bootstrap(
        self, hypothesis: Any = None, method: str = "auto", **options: Any
    ) -> ResamplingTest:
        """Fit the model with its default options, and run a bootstrap test.

        Parameters
        ----------
        hypothesis : str, dict, float or array_like, optional
            The null, such as ``"educ = 0"``, or "overid" for the overidentifying restrictions. By
            default all the endogenous coefficients are zero.
        method : str, default "auto"
            The statistic to bootstrap, such as "ar" or "clr", or "sargan" for "overid".
        **options : dict
            The other arguments of :meth:`weakid.IVResults.bootstrap`, such as `n_resamples`.

        Returns
        -------
        ResamplingTest
            The statistic, its bootstrap p-value and the draws.

        Raises
        ------
        WeakIDError
            If the hypothesis cannot be read, or the method or an option is not valid.
        NotComputableError
            If the model cannot be fitted, or this bootstrap does not exist for it.

        Notes
        -----
        This is ``fit().bootstrap(...)``. To choose the covariance, and with it how the samples are
        drawn, call `fit` yourself. :meth:`weakid.IVResults.bootstrap` has the formula.

        References
        ----------
        Davidson and MacKinnon (2010).
        Davidson and MacKinnon (2015), section 5.

        Examples
        --------
        >>> from linearmodels.datasets import mroz
        >>> from weakid import IV2SLS
        >>> formula = "lwage ~ [educ ~ motheduc + fatheduc] + exper"
        >>> model = IV2SLS.from_formula(formula, mroz.load())
        >>> test = model.bootstrap("educ = 0.5", n_resamples=99, rng=0)
        >>> print(test.name, test.pvalue)
        Bootstrap Anderson-Rubin 0.01
        """
        return self.fit().bootstrap(hypothesis, method, **options)

    def _fit(
        self, estimator: Estimator, covariance: Covariance, settings: FitSettings
    ) -> ResultsWrapper:
        problem = self._dataset.problem(covariance)
        if isinstance(problem, LinearProblem):
            return self._results(IVResults, problem, estimator.fit(problem), settings)
        problem, fit = fit_surveyed(estimator, problem.as_moments())
        return self._results(MomentResults, problem, fit, settings)
