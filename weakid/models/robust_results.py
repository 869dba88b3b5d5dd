"""The inference that every IV or moment fit offers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import FloatArray
from weakid.errors import NotComputableError, WeakIDError, check_alpha, check_count, checks_keywords
from weakid.estimators.gel import GELEstimator
from weakid.inference import robust
from weakid.inference.answers import ConfidenceSet, HypothesisTest
from weakid.inference.overid import overid_test
from weakid.inference.power import PowerExperiment
from weakid.inference.registry import choose_tester
from weakid.inference.robust import remarks
from weakid.models.displays import plot_curves, tidy
from weakid.models.results import Results
from weakid.models.summary import summarize, wald_row
from weakid.problems.hypotheses import (
    Restrictions,
    combinations,
    read_hypothesis,
    selector,
)
from weakid.report import plots
from weakid.report.diagnostic_table import diagnostic_table
from weakid.report.region import ConfidenceRegion
from weakid.report.robust_tables import Choice, effective_cluster_notes, robust_tables
from weakid.report.tables import EscapedSummary
from weakid.resampling.bootstrap.request import bootstrap
from weakid.resampling.engine import Engine, chunk_size
from weakid.resampling.result import ResamplingTest
from weakid.resampling.subsampling.procedure import Request
from weakid.resampling.subsampling.wald_and_j import subsample


class RobustResults(Results):
    """A fit with identification-robust tests and sets."""

    @property
    def converged(self) -> bool:
        """Whether the optimizer reached a minimum. Estimators in closed form always do."""
        return bool(self._fit.converged)

    @property
    def bandwidth(self) -> int | None:
        """The bandwidth of a smoothed GEL fit, and otherwise None."""
        return self._fit.bandwidth

    @property
    def implied_probabilities(self) -> Any:
        """The weights at which a GEL fit's moments hold.

        There is one for each row, or for each cluster in order of first appearance.
        """
        if not isinstance(self._fit.estimator, GELEstimator):
            raise AttributeError("Only GEL fits have implied probabilities.")
        self.model._require_data("implied_probabilities")
        weights, sample = np.array(self._fit.probabilities), self.model._dataset.sample
        labelled = sample.is_pandas and not self._problem.covariance.n_clusters
        return pd.Series(weights, sample.index) if labelled else weights

    def robust_test(
        self, hypothesis: Any = None, method: str = "auto", **options: Any
    ) -> HypothesisTest:
        """Test a hypothesis in a way that is valid however weak the instruments are.

        Parameters
        ----------
        hypothesis : str, dict, float or array_like, optional
            Linear restrictions on any parameters, as ``"educ = 0.1"`` or ``{"educ": 0.1}``; or
            values for all the endogenous coefficients, or all those of a moment function. By
            default these are all zero.
        method : str
            "auto" is the recommended test: "clr-f", or "ar-f" where the model is just identified. For
            some of the coefficients under a robust covariance it is "refined", or "ar-f" for moments
            with steps. With many instruments it is a jackknife test. With any option below it is "clr"
            or "ar".

            "ar-f", "k-f" and "clr-f" allow for the noise in their variance, and hold their level
            with few or unequal clusters, persistent series and sparse instruments.

            "ar", "k" and "clr" are the large-sample tests of Anderson and Rubin, of Kleibergen, and
            of the conditional likelihood ratio, which is Moreira's under "nonrobust" and otherwise
            SR-CQLR. "clr-p" is SR-CQLR_P, for moments that are a residual times instruments. They
            warn where they are unreliable.

            Three tests are for some of the coefficients, however weak the others are; the last two need
            a linear model.
            "refined" is refined projection, with the laws of "ar-f" and "k-f", or with χ² laws if
            `variance` is given. "lc" is I. Andrews's linear combination of K and AR. "ar-conditional"
            is the homoskedastic AR test with conditional critical values.

            "jackknife-lm" and "jackknife-ar" allow for many instruments and controls.

            The GEL tests are "gelr", "gel-s", "gel-lm", "gel-k", "gelr-mu" and "gelr-mu-tilde".
        nuisance : {"weak", "strong"}, optional
            What is assumed of the endogenous coefficients not under test. The default is "weak"
            for those three, AR, "gelr" and the homoskedastic CLR, and "strong" for the rest.
        variance : {"centered", "uncentered", "reduced-form"}
            How a large-sample test estimates the variance. "reduced-form" is Stata's choice, and
            the default of "lc".
        eps : float, default 0.01
            SR-CQLR raises the eigenvalues of Σ to this share of the largest.
        standardize : bool, default True
            Whether it does so at unit diagonal, free of units. False is the paper's version.
        orthogonalize : bool, default False
            With strong nuisance parameters, True takes the paper's variance 9.7, which
            over-rejects in small samples.
        instruments : array_like, (n, k)
            For "clr-p" on a moment function: what its residual is multiplied by.
        distortion, alpha : float, default 0.05
            LC's least coverage distortion, and the level at which that is measured. A set takes its own.
        weight : {"2sls", "efficient"}, optional
            The estimator whose score LC uses. By default the fit's.
        matrix : {"auto", "symmetric", "plain"}
            In a clustered jackknife test, "plain" is the published one, which many controls shift.
        cross_fit : bool, default False
            True gives the jackknife AR test a little more power, and a little more size.
        rho : {"el", "et", "cue"}
            A GEL test's criterion.
        bandwidth, normalization
            A GEL test's smoothing, as in `GEL.fit`. By default it follows the fit's covariance.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
        >>> test = IV2SLS.from_formula(formula, card.load()).fit("HC0").robust_test("educ = 0.1")
        >>> print(test.name, f"{test.statistic:.3f} {test.pvalue:.2g}")
        CLR-F 21.120 5.2e-06
        """
        return robust.robust_test(self._problem, hypothesis, method, options)

    def robust_conf_set(
        self, param: str | None = None, alpha: float = 0.05, method: str = "auto", **options: Any
    ) -> ConfidenceSet:
        """Return the values of one parameter that `robust_test` does not reject.

        It may be an interval, rays, a union, everything or empty. A linear model's set is exact
        over the whole line. A moment function's comes from a search, and says where that stopped.

        Parameters
        ----------
        param : str, optional
            The parameter's name, or a linear combination such as ``"a - b"``. It is not needed if
            there is one endogenous regressor.
        alpha : float
            0.05 gives a 95% set.
        method, **options
            As in `robust_test`. With one instrument there is also method="tf", the interval of
            Lee, McCrary, Moreira and Porter (2022).
        search : (float, float), optional
            The range to search for a moment function. By default its bounds, or else 200 standard
            errors each way. A piece that reaches the edge is followed until it ends.

        Returns
        -------
        ConfidenceSet

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> formula = "lwage ~ [educ ~ nearc2] + exper + black + smsa + south"
        >>> res = IV2SLS.from_formula(formula, card.load()).fit("HC1")
        >>> print(f"{res.robust_conf_set():.2f}")
        (-inf, -1.36] U [0.11, inf)
        """
        return robust.robust_conf_set(self._problem, param, alpha, method, options)

    def robust_pvalues(
        self,
        values: Any,
        param: str | Sequence[str] | None = None,
        method: str = "auto",
        **options: Any,
    ) -> FloatArray:
        """Return the p-value of `robust_test` at each of many null values.

        Parameters
        ----------
        values : array_like
            Any shape for one parameter. For several, the last axis runs over them.
        param : str or list of str, optional
            Names or linear combinations. By default, all the endogenous coefficients.
        method, **options
            As in `robust_test`.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
        >>> IV2SLS.from_formula(formula, card.load()).fit().robust_pvalues([0.1, 0.2]).round(3)
        array([0.   , 0.203])
        """
        return robust.robust_pvalues(self._problem, values, param, method, options)

    def robust_conf_region(
        self,
        params: Sequence[str] | None = None,
        alpha: float = 0.05,
        method: str = "auto",
        **options: Any,
    ) -> ConfidenceRegion:
        """Return the joint region of two parameters. Other arguments as in `robust_conf_set`.

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> res = IV2SLS.from_formula("lwage ~ [educ ~ nearc4] + exper", card.load()).fit()
        >>> (0.26, 0.11) in res.robust_conf_region(["educ", "exper"])
        True
        """
        problem, names = self._problem, list(self._problem.targets if params is None else params)
        if len(names) != 2:
            raise WeakIDError(f"A region needs the names of two parameters, not {names}.")
        matrix = selector(names, problem.names)
        tester = choose_tester(problem, matrix, method, options)
        test, frame = tester.test, problem.extent(self._fit.estimate)[:, matrix.argmax(axis=1)]
        described = (names[0], names[1]), check_alpha(alpha), test.name, test.label, remarks(tester)
        return ConfidenceRegion(*described, tester.problem, test, tester.matrix, frame)

    def overid_test(
        self, method: str = "auto", instruments: str | Sequence[str] | None = None
    ) -> HypothesisTest:
        """Test the overidentifying restrictions. No such test is robust to weak instruments.

        Parameters
        ----------
        method : str
            "sargan", "basmann", "lr", "lr-linear" and "fuller-lr" assume homoskedasticity.
            Hansen's "j" and Kleibergen and Paap's "kp" follow the fit's covariance. "gel-lr",
            "gel-lm" and "gel-j" are a GEL fit's own, or else those of empirical likelihood.
            "jackknife" allows for many instruments and controls, "chao" for many instruments, and
            "anatolyev-gospodinov" for both under homoskedasticity. "auto" is the estimator's own test,
            "j" if that would ignore the covariance, or "jackknife" where the default robust test is one.
        instruments : str or list of str, optional
            Test only these excluded instruments, trusting the others: the C test, as ivreg2's orthog().
            `method` is then "auto", "j" or "sargan".

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
        >>> test = IV2SLS.from_formula(formula, card.load()).fit("HC0").overid_test()
        >>> print(test.name, f"{test.statistic:.4f}")
        Hansen J 1.8647
        """
        if instruments is not None:
            return self._instrument_test(method, instruments)
        return overid_test(self._problem, method, self._fit)

    def _instrument_test(self, method: str, instruments: Any) -> HypothesisTest:
        raise NotComputableError("A moment function has no named instruments to test.")

    def bootstrap(
        self,
        hypothesis: Any = None,
        method: str = "auto",
        *,
        alternative: str = "two-sided",
        dgp: str = "auto",
        scheme: str = "auto",
        multipliers: str = "auto",
        n_resamples: int = 9999,
        rng: Any = None,
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
        **options: Any,
    ) -> ResamplingTest:
        """Test against samples drawn from a process in which the null is true.

        Parameters
        ----------
        hypothesis : str, dict, float or array_like, optional
            As in `robust_test`, or "overid". Endogenous coefficients that it leaves free are estimated
            anew in each draw; a moment function's parameters must all be given.
        method : str
            For coefficients "ar" (the default), "k", "clr" or "wald"; a moment function has "ar".
            For "overid", a method of `overid_test` or "robust-score". The default is "fuller-lr",
            or "j" with the wild scheme, under which the homoskedastic tests become robust ones.
        alternative : {"two-sided", "equal-tailed", "larger", "smaller"}
            For one coefficient of a linear model. "larger" is that it exceeds the null value. All but
            the first use the statistic's signed root, and with spare instruments "clr" by default.
        dgp : {"auto", "iv-r", "iv-er", "liml-er", "fuller-er"}
            For "overid": the estimator, and the plain (R) or efficient (ER) reduced form, that
            generate the samples. "auto" is "fuller-er".
        scheme : {"auto", "parametric", "residual", "wild"}
            "auto" is "residual" under "nonrobust", and otherwise "wild": by cluster in a
            clustered fit, and with dependent multipliers in a HAC fit.
        multipliers : {"auto", "rademacher", "webb"}
            Of the wild scheme. "auto" is Rademacher's, or Webb's with five clusters or fewer, whose
            signs cannot reject at 5%. Rademacher's are enumerated if `n_resamples` allows.
        n_resamples : int
        rng : int or numpy.random.Generator, optional
        n_jobs : int
            joblib's number of workers. The draws do not depend on it.
        progress : bool or "auto"
            "auto" shows a bar after a few seconds.
        **options
            `variance`, `eps` and `standardize`, as in `robust_test`.

        Returns
        -------
        ResamplingTest

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
        >>> test = IV2SLS.from_formula(formula, card.load()).bootstrap("overid", rng=0)
        >>> print(test.name, test.scheme, test.dgp, round(test.pvalue, 1))
        Bootstrap Fuller LR residual fuller-er 0.2
        """
        drawing, engine = (dgp, scheme, multipliers), Engine.of(rng, n_jobs, progress)
        return bootstrap(
            self._problem,
            self._fit,
            hypothesis,
            method,
            alternative,
            drawing,
            n_resamples,
            engine,
            options,
        )

    def _subsample(self, hypothesis: Any, method: str, request: Request) -> ResamplingTest:
        return subsample(self._problem, self._fit, hypothesis, method, request)

    @checks_keywords
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        params: str | Sequence[str] | None = None,
        method: str = "auto",
        options: Mapping[str, Any] | None = None,
    ) -> EscapedSummary:
        """Return statsmodels' summary, followed by robust sets, diagnostics and notes.

        Parameters
        ----------
        yname, xname, title : optional
            Replace the outcome's name, the coefficient table's names and the title.
        alpha : float
            0.05 gives 95% intervals and sets.
        params : str or list of str, optional
            The parameters or combinations that get a robust set. By default the endogenous
            regressors, or all those of a moment function with at most three. ``[]`` skips every set.
        method : str
            The robust test to show, as in `robust_test`. By default the recommended one.
        options : dict, optional
            That method's options. Stata's figures are those of ``method="ar"`` with
            ``options={"variance": "reduced-form"}``.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use `as_text`, `as_html`, `as_latex` or `as_csv`.

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> res = IV2SLS.from_formula("lwage ~ [educ ~ nearc4] + exper", card.load()).fit("HC1")
        >>> print(res.summary().tables[2].title)
        Tests of educ = 0, robust to weak instruments
        """
        problem, alpha, notes = self._problem, check_alpha(alpha), list(self._fit.notes)
        params = [params] if isinstance(params, str) else params
        for name in () if params is None else params:
            combinations([name], problem.names)
        wald = wald_row(
            self,
            read_hypothesis(None, problem.names, problem.targets),
            alpha,
            params is None or len(params) > 0,
        )
        if options is not None and not isinstance(options, Mapping):
            raise WeakIDError("options must be a dict, such as {'variance': 'reduced-form'}.")
        tables = robust_tables(wald, problem, params, alpha, Choice(method, options or {}), notes)
        notes += effective_cluster_notes(problem)
        tables.append(diagnostic_table(problem, self._fit, notes))
        title = title or f"{self.model._name} Regression Results"
        return summarize(self, tables, notes, alpha, title, yname, xname)

    def tidy(self, alpha: float = 0.05, method: str = "auto", **options: Any) -> pd.DataFrame:
        """Return one row for each parameter, with Wald inference and any robust set.

        The columns are estimate, std_error, statistic, p_value, conf_low, conf_high, robust_test,
        robust_p_value (of zero) and robust_set (a `ConfidenceSet`). The last three are filled for
        the endogenous regressors, or for all the parameters of a moment function. Under CR2 and CR3
        a column df has each coefficient's degrees of freedom.

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> res = IV2SLS.from_formula("lwage ~ [educ ~ nearc4] + exper", card.load()).fit()
        >>> res.tidy().loc["educ", "robust_test"]
        'AR-F'
        """
        return tidy(self, self._problem.targets, check_alpha(alpha), method, options)

    def plot_pvalues(
        self,
        param: str | None = None,
        values: Any = None,
        methods: Sequence[str] | None = None,
        alpha: float = 0.05,
        ax: Any = None,
        **options: Any,
    ) -> Any:
        """Draw p-values against null values, with each test's set as a bar below the curves.

        Parameters
        ----------
        param : str, optional
        values : array_like, optional
            By default a range that shows the sets' ends near the estimate.
        methods : list of str, optional
            Those of `robust_test`, and "wald". By default Wald, AR and the recommended test.
        alpha : float
        ax : matplotlib.axes.Axes, optional
        **options
            As in `robust_test`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> res = IV2SLS.from_formula("lwage ~ [educ ~ nearc4] + exper", card.load()).fit()
        >>> res.plot_pvalues().get_xlabel()
        'educ'
        """
        return plot_curves(self, param, values, methods, alpha, ax, options)

    @checks_keywords
    def power(
        self,
        values: Any,
        methods: Sequence[str] = ("wald", "ar", "k", "clr", "auto"),
        *,
        param: str | Sequence[str] | None = None,
        null: Any = 0.0,
        alpha: float = 0.05,
        debias: bool = False,
        n_replications: int = 10_000,
        rng: Any = None,
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
    ) -> pd.DataFrame:
        """Return how often each test of `null` rejects, were the coefficient each of `values`.

        The first stage and the reduced form's covariance are held at their estimates, in a large
        sample. Where the value equals `null` the rates are sizes, which show how far the Wald test
        can be trusted on these data. A rate's simulation error is at most 0.5/√n_replications.

        Parameters
        ----------
        values : array_like
            True values of `param`. If that names several, the last axis runs over them.
        methods : list of str
            "wald", and those of `robust_test` but the GEL tests. The large-sample tests are told
            their variance, and the others only an estimate as noisy as the fit's.
        param : str or list of str, optional
            A coefficient, a linear combination, or several; by default all the endogenous
            coefficients. The others' true values are their estimates.
        null : float or array_like
        alpha : float
        debias : bool
            An estimated first stage looks stronger than it is. True shrinks it by that bias.
        n_replications : int
        rng, n_jobs, progress
            As in `bootstrap`.

        Returns
        -------
        DataFrame
            One row for each value and one column for each method. `plot_power` draws it.

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> res = IV2SLS.from_formula("lwage ~ [educ ~ nearc4] + exper", card.load()).fit("HC1")
        >>> res.power([0.0, 0.3], rng=0)["ar"].round(2).tolist()
        [0.05, 1.0]
        """
        problem = self._problem
        tested, matrix = robust.read_tested(problem, param)
        values = robust.read_points(values, tested, "values").reshape(-1, len(tested))
        if not np.ndim(null):
            null = [null] * len(tested)
        null = np.ravel(robust.read_points(null, tested, "null"))
        if len(null) != len(tested):
            raise WeakIDError("null must be one value for each parameter tested.")
        if not len(values) or np.isinf([*values, null]).any():
            raise WeakIDError("values and null must be finite numbers, at least one of each.")
        methods = [methods] if isinstance(methods, str) else list(methods)
        total = check_count("n_replications", n_replications)
        restrictions = Restrictions(matrix, null, problem.names)
        task = PowerExperiment(
            problem, self._fit.estimator, methods, values, restrictions, check_alpha(alpha), debias
        )
        counts = Engine.of(rng, n_jobs, progress).run(
            task, total, chunk_size(task.variance.size), "power"
        )
        index = pd.MultiIndex.from_arrays(values.T, names=tested)
        return pd.DataFrame(
            counts.sum(axis=0) / total,
            index if len(tested) > 1 else index.get_level_values(0),
            methods,
        )

    def plot_power(
        self, values: Any, ax: Any = None, *, null: float = 0.0, alpha: float = 0.05, **options: Any
    ) -> Any:
        """Draw `power`, which takes the `options`, on the matplotlib Axes `ax`, and return them.

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> res = IV2SLS.from_formula("lwage ~ [educ ~ nearc4] + exper", card.load()).fit()
        >>> res.plot_power([-0.1, 0, 0.1], n_replications=500).get_xlabel()
        'true value of educ'
        """
        if len(robust.read_tested(self._problem, options.get("param"))[0]) > 1:
            raise WeakIDError("A power curve is that of one coefficient. Give its name as param.")
        return plots.plot_power(
            self.power(values, null=null, alpha=alpha, **options), null, alpha, ax
        )
