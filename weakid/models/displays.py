"""The methods of a fit that give frames, regions, power curves and figures."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import FloatArray
from weakid.errors import WeakIDError, check_alpha, check_count, checks_keywords
from weakid.inference import robust
from weakid.inference.answers import ConfidenceSet
from weakid.inference.choice import choose_tester
from weakid.inference.hypotheses import read_numbers
from weakid.inference.linear import LinearProblem
from weakid.inference.power import PowerExperiment
from weakid.models.fit_results import FitResults
from weakid.report import comparison, plots
from weakid.report.region import ConfidenceRegion
from weakid.resampling.engine import Engine, chunk_size


class Displays(FitResults):
    """Gives an IV or moment fit its tables and figures."""

    def tidy(self, alpha: float = 0.05, method: str = "auto", **options: Any) -> pd.DataFrame:
        """Return one row for each parameter, with Wald inference and any robust set.

        The columns are estimate, std_error, statistic, p_value, conf_low, conf_high, robust_test,
        robust_p_value (of zero) and robust_set (a `ConfidenceSet`). The last three are filled for
        the endogenous regressors, or for all the parameters of a moment function.

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> res = IV2SLS.from_formula("lwage ~ [educ ~ nearc4] + exper", card.load()).fit()
        >>> res.tidy().loc["educ", "robust_test"]
        'Anderson-Rubin'
        """
        return comparison.tidy(self, self._problem.targets, check_alpha(alpha), method, options)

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
        matrix = robust.selector(names, problem.names)
        with robust.cautioned(choose_tester(problem, matrix, method, options)) as tester:
            frame = np.array([self._frame(problem.names.index(name)) for name in names]).T
            described = tester.method.name, tester.method.label, robust.notes_of(tester)
            return ConfidenceRegion(
                (names[0], names[1]), check_alpha(alpha), *described, tester, frame
            )

    def _frame(self, at: int) -> FloatArray:
        """Return a parameter's estimate, its scale, and its two bounds."""
        problem = self._problem
        if isinstance(problem, LinearProblem):
            return np.array([self.params[at], self.bse[at], -np.inf, np.inf])
        return np.array([problem.centre[at], problem.errors[at], *problem.source.bounds[:, at]])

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
            Those of `robust_test`, and "wald". By default "wald", "ar" and "auto".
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
        problem, alpha = self._problem, check_alpha(alpha)
        name = robust.only_target(problem, param)
        row = robust.selector([name], problem.names)
        at, sets = int(row.argmax()), {}
        for method in [methods] if isinstance(methods, str) else methods or ("wald", "ar", "auto"):
            if method.casefold() == "wald":
                low, high = self.conf_int(alpha)[at]
                sets["Wald"] = method, ConfidenceSet(((low, high),))
            else:
                found = robust.robust_conf_set(problem, name, alpha, method, options)
                sets[found.name] = method, found
        if values is None:
            count = 401 if isinstance(problem, LinearProblem) else 81
            values = _window(self._frame(at), [found for _, found in sets.values()], count)
        values = np.sort(np.ravel(read_numbers(values, "values")))
        curves = {}
        for label, (method, found) in sets.items():
            if label == "Wald":
                curves[label] = (
                    np.array([self.t_test((row, value)).pvalue for value in values]),
                    found,
                )
            else:
                curves[label] = robust.robust_pvalues(problem, values, name, method, options), found
        return plots.plot_pvalues(name, values, curves, alpha, ax)

    @checks_keywords
    def power(
        self,
        values: Any,
        methods: Sequence[str] = ("wald", "ar", "k", "clr"),
        *,
        null: float = 0.0,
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
            True values of the one endogenous coefficient.
        methods : list of {"wald", "ar", "k", "clr"}
        null, alpha : float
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
        values, null = np.ravel(read_numbers(values, "values")), read_numbers(null, "null").item()
        if not len(values) or np.isinf([*values, null]).any():
            raise WeakIDError("values and null must be finite numbers.")
        methods, total = (
            [methods] if isinstance(methods, str) else list(methods),
            check_count("n_replications", n_replications),
        )
        experiment = PowerExperiment.of(
            self._problem, self._details["rule"], methods, values, null, check_alpha(alpha), debias
        )
        counts = Engine.of(rng, n_jobs, progress).run(
            experiment, total, chunk_size(experiment.variance.size), "power"
        )
        return pd.DataFrame(
            counts.sum(axis=0) / total, pd.Index(values, name=self._problem.targets[0]), methods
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
        return plots.plot_power(
            self.power(values, null=null, alpha=alpha, **options), null, alpha, ax
        )


def _window(frame: FloatArray, sets: Sequence[ConfidenceSet], count: int) -> FloatArray:
    centre, error, *bounds = frame
    ends = np.array(
        [
            end
            for found in sets
            for piece in found.intervals
            for end in piece
            if end not in found.edges
        ]
    )
    shown = np.append(
        ends[np.abs(ends - centre) < 30 * error], centre + np.array([-2.5, 2.5]) * error
    )
    low, high = np.clip([shown.min() - np.ptp(shown) / 5, shown.max() + np.ptp(shown) / 5], *bounds)
    # The midpoints put narrow peaks on the curve.
    middles = [
        np.mean(piece)
        for found in sets
        for piece in found.intervals
        if low < piece[0] and piece[1] < high
    ]
    return np.concatenate([np.linspace(low, high, count), [centre], middles])
