"""The data behind `tidy`, `plot_pvalues` and `plot_sets`. `report.plots` does the drawing."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.intervals import Interval
from weakid.core.types import FloatArray
from weakid.errors import WeakIDError, check_alpha
from weakid.inference import robust
from weakid.inference.answers import ConfidenceSet
from weakid.inference.registry import choose_tester
from weakid.problems.hypotheses import combinations, read_numbers
from weakid.problems.linear import LinearProblem
from weakid.report import plots
from weakid.report.names import coefficient_names, is_fit


def tidy(
    results: Any, targets: Sequence[str], alpha: float, method: str, options: dict[str, Any]
) -> pd.DataFrame:
    """Return the frame of `RobustResults.tidy`, with a robust set for each of the `targets`."""
    intervals = np.asarray(results.conf_int(alpha))
    frame = pd.DataFrame(
        {
            "estimate": results.params,
            "std_error": results.bse,
            "statistic": results.tvalues,
            "p_value": results.pvalues,
            "conf_low": intervals[:, 0],
            "conf_high": intervals[:, 1],
        },
        pd.Index(results.model.exog_names, name="term"),
    )
    if results._has_own_df(None):
        frame.insert(3, "df", results._params_df)
    sets = {name: results.robust_conf_set(name, alpha, method, **options) for name in targets}
    tests = {name: _pvalue_of_zero(results, name, method, options) for name in targets}
    return frame.assign(
        robust_test=[sets[name].name if name in sets else None for name in frame.index],
        robust_p_value=pd.Series(tests, dtype=float),
        robust_set=[sets.get(name) for name in frame.index],
    )


def _pvalue_of_zero(results: Any, name: str, method: str, options: dict[str, Any]) -> float:
    try:
        return float(results.robust_test({name: 0}, method, **options).pvalue)
    except WeakIDError:  # zero may be outside a moment model's domain, and tF has no test
        return np.nan


def plot_curves(
    results: Any,
    param: str | None,
    values: Any,
    methods: Any,
    alpha: float,
    ax: Any,
    options: dict[str, Any],
) -> Any:
    """Draw the figure of `RobustResults.plot_pvalues`, and return its Axes."""
    problem = results._problem
    alpha = check_alpha(alpha)
    name = robust.only_target(problem, param)
    row = combinations([name], problem.names)
    method_of = {}
    sets = {}
    if not methods:
        default = choose_tester(problem, row, "auto", options)
        others = () if default.test.obstacle(default.problem) else default.test.companions[:1]
        methods = "wald", *others, "auto"
    for method in [methods] if isinstance(methods, str) else methods:
        if method.casefold() == "wald":
            sets["Wald"] = ConfidenceSet((wald_interval(results, row, alpha),))
        else:
            found = robust.robust_conf_set(problem, name, alpha, method, options)
            sets[found.name] = found
            method_of[found.name] = method
    if values is None:
        count = 401 if isinstance(problem, LinearProblem) else 81
        values = _default_values(_extent(results, row[0]), list(sets.values()), count)
    values = np.sort(np.ravel(read_numbers(values, "values")))
    curves = {}
    for label, found in sets.items():
        if label == "Wald":
            pvalues = np.array([results.t_test((row, value)).pvalue for value in values])
        else:
            pvalues = robust.robust_pvalues(problem, values, name, method_of[label], options)
        curves[label] = pvalues, found
    return plots.plot_pvalues(name, values, curves, alpha, ax)


def plot_sets(
    fits: Any,
    param: str | None = None,
    x: Any = None,
    ax: Any = None,
    *,
    alpha: float = 0.05,
    method: str = "auto",
    **options: Any,
) -> Any:
    """Draw one coefficient of several fits, with its Wald intervals and robust sets.

    Parameters
    ----------
    fits : list or dict
        Fits of weakid, or of statsmodels, which have no robust set. A dict's keys stand for `x`.
    param : str, optional
        The coefficient to draw. It is not needed if each fit has one endogenous regressor, whatever
        its name.
    x : array_like, optional
        One entry for each fit. Numbers, such as horizons, join the estimates by a line. Text names
        the specifications.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default those of a new figure.
    alpha : float, default 0.05
        The significance level: 0.05 gives 95% intervals and sets.
    method : str, default "auto"
        The test behind the sets, as in :meth:`weakid.IVResults.robust_conf_set`.
    **options : dict
        That test's options.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on. An arrow marks a set that goes on beyond the figure.

    Raises
    ------
    WeakIDError
        If `fits` are not fits, if `x` has another length, if `param` is needed or unknown, or if an
        option is not valid.
    NotComputableError
        If the test does not exist for one of the fits.
    ImportError
        If matplotlib is not installed.

    Examples
    --------
    >>> from linearmodels.datasets import mroz
    >>> from weakid import IV2SLS, plot_sets
    >>> data = mroz.load()
    >>> fits = {
    ...     z: IV2SLS.from_formula(f"lwage ~ [educ ~ {z}] + exper", data).fit()
    ...     for z in ("motheduc", "fatheduc")
    ... }
    >>> plot_sets(fits).get_ylabel()
    'educ'
    """
    if isinstance(fits, Mapping):
        x = list(fits) if x is None else x
        fits = list(fits.values())
    fits = [fits] if hasattr(fits, "params") else list(fits)
    alpha = check_alpha(alpha)
    if x is None:
        x = [f"({at + 1})" for at in range(len(fits))]
    places = list(x) if np.iterable(x) else []
    if not fits or len(places) != len(fits) or not all(map(is_fit, fits)):
        raise WeakIDError(
            "fits must be weakid or statsmodels fits, and x needs one entry for each."
        )
    # The coefficient to draw of each fit that has robust sets.
    targets = {
        id(fit): robust.only_target(fit._problem, param)
        for fit in fits
        if hasattr(fit, "robust_conf_set")
    }
    names = [targets.get(id(fit)) or param or _instrumented(fit, targets.values()) for fit in fits]
    estimates = []
    wald = []
    sets = []
    for fit, name in zip(fits, names, strict=True):
        row = combinations([name], tuple(coefficient_names(fit)))
        estimates.append(row[0] @ np.asarray(fit.params))
        if np.count_nonzero(row) == 1 and row.max() == 1:
            wald.append(np.asarray(fit.conf_int(alpha=alpha))[row.argmax()].tolist())
        else:
            wald.append(wald_interval(fit, row, alpha))
        has_set = id(fit) in targets
        sets.append(fit.robust_conf_set(name, alpha, method, **options) if has_set else None)
    title = names[0] if len(set(names)) == 1 else "coefficient"
    return plots.plot_sets(title, places, np.array(estimates), np.array(wald), sets, alpha, ax)


def _instrumented(fit: Any, others: Iterable[str]) -> str:
    """Return the OLS coefficient that is endogenous in its own IV fit, or in the `others`."""
    known = getattr(fit.model, "endogenous_names", None) or set(others) & set(fit.model.exog_names)
    if len(known) != 1:
        raise WeakIDError("Name the coefficient to draw, with param=.")
    return next(iter(known))


def wald_interval(results: Any, row: FloatArray, alpha: float) -> Interval:
    """Return the Wald interval of the combination `row @ params`."""
    low, high = results.t_test(row).conf_int(alpha)[0].tolist()
    return low, high


def _extent(results: Any, weights: FloatArray) -> FloatArray:
    """Return a combination's estimate, its scale, and its lower and upper bound."""
    used = weights != 0
    centre, errors, *bounds = (
        results._problem.extent(results._fit.estimate)[:, used] * weights[used]
    )
    error = abs(errors[0]) if len(errors) == 1 else results.t_test(weights[None]).sd.item()
    return np.array([centre.sum(), error, *np.sort(bounds, axis=0).sum(axis=1)])


def _default_values(extent: FloatArray, sets: Sequence[ConfidenceSet], count: int) -> FloatArray:
    """Return the null values at which to draw p-values: a grid of `count`, and some more.

    The grid covers 2.5 standard errors on each side of the estimate, every bounded set, and the other
    sets' ends within 30 standard errors. `extent` is what `_extent` returns.
    """
    centre, error, *bounds = extent
    pieces = [piece for found in sets for piece in found.intervals]
    ends = np.setdiff1d(pieces, [edge for found in sets for edge in found.edges])
    near_ends = ends[np.abs(ends - centre) < 30 * error]
    hulls = [end for found in sets if found.is_bounded for end in found.hull or ()]
    shown = np.array([*near_ends, *hulls, centre - 2.5 * error, centre + 2.5 * error])
    margin = np.ptp(shown) / 5
    low, high = np.clip([shown.min() - margin, shown.max() + margin], *bounds)
    # Each piece's midpoint is added, so that the grid cannot miss a narrow peak.
    middles = [np.mean(piece) for piece in pieces if low < piece[0] and piece[1] < high]
    # Extra points near the estimate keep the Wald curve smooth when the grid is wide.
    near = np.clip(centre + error * np.linspace(-4, 4, count // 4), low, high)
    return np.concatenate([np.linspace(low, high, count), near, [centre], middles])
