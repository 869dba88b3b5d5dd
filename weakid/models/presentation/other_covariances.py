"""A fit under other covariances: those that its model suggests, their table, and the summary's note."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.data.scores import is_nested
from weakid.core.types import FloatArray, IntArray
from weakid.covariance.cluster import Clustered
from weakid.covariance.interface import kind_name
from weakid.covariance.serial import DriscollKraay
from weakid.covariance.spatial import Conley
from weakid.errors import DataError, NotComputableError, WeakIDError, collecting
from weakid.inference.robust import only_target, robust_conf_set, robust_test
from weakid.inference.specification.dependence import Alternative, undeclared_dependence
from weakid.inference.testers.tester import distinct
from weakid.inputs.columns import kind_of
from weakid.inputs.labels import number_labels
from weakid.inputs.time.periods import TimeStep, find_step
from weakid.problems.hypotheses import combinations
from weakid.problems.linear import LinearProblem
from weakid.problems.problem import Problem

# The summary looks for undeclared dependence in up to this many rows. In more, that would take as long
# as the rest of the summary.
MOST_CHECKED_ROWS = 100_000
# Driscoll-Kraay is suggested from this many periods.
_FEWEST_PERIODS = 5
_TIME_NAME = re.compile(
    r"(?<![a-z])(year|quarter|month|week|day|date|time|period|wave|t$)", re.IGNORECASE
)
_ORDERED_KINDS = ("integer", "floating", "category", "date", "datetime", "datetime64", "period")
_COLUMNS = ("covariance", "nobs", "robust_test", "robust_p_value", "robust_set", "length", "notes")
_NOT_CHECKED = (
    f"Undeclared dependence is not looked for in over {MOST_CHECKED_ROWS:,} rows. "
    "compare_covariances() shows what it would change."
)


@dataclass(frozen=True, eq=False)
class _Dimension:
    """A way to group the rows in use. `periods` is given if its labels can be read as time."""

    name: str
    codes: IntArray
    periods: IntArray | None

    @classmethod
    def of(cls, name: str, codes: IntArray, labels: pd.Index, step: TimeStep | None) -> _Dimension:
        levels = pd.Series(labels, name=name)
        if len(levels) >= _FEWEST_PERIODS and kind_of(levels) in _ORDERED_KINDS:
            with suppress(DataError):  # categories without an order
                step = step or find_step(levels.iloc[codes], None)[0]
                return cls(name, codes, step.periods(levels)[codes])
        return cls(name, codes, None)


def suggested(results: Any) -> list[Alternative]:
    """Return the covariances that a fit's model suggests beside its own."""
    covariance = results._problem.covariance
    found = []
    if not covariance.capabilities.is_robust:
        found.append(Alternative("HC1", partial(_problem_under, results, "HC1", None), ()))
    if isinstance(covariance, Conley):
        wider = replace(covariance, cutoff=2 * covariance.cutoff)
        label = f"conley, {wider.cutoff:g} km"
        found.append(Alternative(label, partial(_problem_under_cutoff, results, wider)))
    if not isinstance(results._problem, LinearProblem):
        return found
    if not results.model._dataset.has_rows:
        return found + _clusterings_by_name(results)
    dimensions, times = _dimensions(results)
    return found + _clusterings(results, dimensions) + _driscoll_kraay(results, times)


def _problem_under_cutoff(results: Any, covariance: Conley) -> Problem:
    results.model._require_data("Another cutoff")
    try:
        covariance.check_cutoff()
    except DataError as error:
        raise NotComputableError(str(error)) from None
    return replace(results._problem, covariance=covariance)


def _dimensions(results: Any) -> tuple[list[_Dimension], list[_Dimension]]:
    """Return the panel's and the absorbed effects' dimensions, each once, and those taken for time.

    Time is the panel's. Without one it is any absorbed effect with ordered labels and a name such as
    "year". If there is no such name, each of several effects with ordered labels is tried.
    """
    design = results.model._dataset.design
    panel = design.sample.panel or ()
    columns = {name: design.sample.labels(name, "panel")[0] for name in panel if name}
    numbered = {name: number_labels(x, name) for name, x in columns.items() if not x.hasnans}
    numbered |= {design.effect_parts(name)[0]: levels for name, levels in design.absorbed.items()}
    dimensions: list[_Dimension] = []
    for name, (codes, labels) in numbered.items():
        if not any(is_nested(codes, x.codes) and is_nested(x.codes, codes) for x in dimensions):
            step = design.sample.time_step if name in panel[1:] else None
            dimensions.append(_Dimension.of(name, codes, labels, step))
    ordered = [x for x in dimensions if x.periods is not None]
    if panel:
        return dimensions, [x for x in ordered if x.name == panel[1]]
    if len(dimensions) == 1 or any(_TIME_NAME.search(x.name) for x in dimensions):
        return dimensions, [x for x in ordered if _TIME_NAME.search(x.name)]
    return dimensions, ordered


def _clusterings(results: Any, dimensions: list[_Dimension]) -> list[Alternative]:
    """Return a clustering by each dimension that is not nested in a declared one.

    Each keeps the declared clusterings that are not nested in it. If the fit declares none, the first
    two dimensions are also suggested together.
    """
    covariance = results._problem.covariance
    spread = results.model._dataset.sample.spread
    declared = covariance.clusters if isinstance(covariance, Clustered) else ()

    def clustered(
        label: str, ways: list[IntArray], groupings: tuple[IntArray] | None
    ) -> Alternative:
        options = {"groups": np.column_stack([spread(way) for way in ways])}
        return Alternative(label, partial(_problem_under, results, "cluster", options), groupings)

    covered = (np.arange(results.nobs), *declared)
    if isinstance(covariance, DriscollKraay):
        covered += covariance.cluster_ways()
    new = [
        x for x in dimensions if x.codes.any() and not any(is_nested(x.codes, y) for y in covered)
    ]
    found = []
    for dimension in new:
        kept = [way for way in declared if not is_nested(way, dimension.codes)]
        label = f"cluster {'also ' if kept else ''}by {dimension.name}"
        found.append(clustered(label, [*kept, dimension.codes], (dimension.codes,)))
    if not declared and len(new) > 1:
        first, second = new[:2]
        label = f"cluster by {first.name} and {second.name}"
        found.append(clustered(label, [first.codes, second.codes], None))
    return found


def _clusterings_by_name(results: Any) -> list[Alternative]:
    """Add each absorbed effect of a Dask frame to any declared clusters."""
    declared = np.atleast_1d(results.cov_kwds.get("groups", [])).tolist()
    return [
        Alternative(
            f"cluster {'also ' if declared else ''}by {name}",
            partial(_problem_under, results, "cluster", {"groups": [*declared, name]}),
        )
        for name in results.model.absorbed_names
        if name not in declared
    ]


def _driscoll_kraay(results: Any, times: list[_Dimension]) -> list[Alternative]:
    """Return a Driscoll-Kraay covariance for each dimension that may be time."""
    # The copies of a row that frequency weights stand for have no order in time.
    has_repeats = results.model._dataset.sample.repeats is not None
    if has_repeats or results._problem.covariance.capabilities.is_serial:
        return []
    found = []
    for time in times:
        assert time.periods is not None
        options = {"time": results.model._dataset.sample.spread(time.periods)}
        label = f"Driscoll-Kraay, with {time.name} as time"
        # Neighbouring periods are paired in both ways: (0, 1), (2, 3), ... and (1, 2), (3, 4), ...
        pairs = tuple(np.unique((time.periods + x) // 2, return_inverse=True)[1] for x in (0, 1))
        problem = partial(_problem_under, results, "hac-groupsum", options)
        found.append(Alternative(label, problem, pairs))
    return found


def _problem_under(results: Any, cov_type: str, cov_kwds: Any) -> Problem:
    """Return the fit's problem under another covariance.

    A moment function is fitted again, since its searches start from the estimate. A linear model's
    robust tests need no estimate.
    """
    if not isinstance(results._problem, LinearProblem):
        options = results._settings.options
        return results.model.fit(cov_type=cov_type, cov_kwds=cov_kwds, **options)._problem
    model, covariance, _ = results.model._prepare(cov_type, cov_kwds, None)
    return model._dataset.problem(covariance)


def dependence_notes(results: Any) -> list[str]:
    """Return the summary's note on dependence that the fit does not declare, if there is one."""
    problem = results._problem
    dataset = results.model._dataset
    if (
        not isinstance(problem, LinearProblem)
        or not dataset.can_be_fitted
        or problem.projection.is_perfect_fit
    ):
        return []
    if problem.nobs > MOST_CHECKED_ROWS:
        has_others = dataset.design.absorbed or dataset.sample.panel
        return [_NOT_CHECKED] if has_others or not problem.covariance.capabilities.is_robust else []
    if (
        not dataset.has_rows
        or problem.needs_jackknife
        or not problem.covariance.capabilities.has_small_sample_tests
    ):
        return []
    found = None
    # The robust tests' own notes say why a fit has no variance.
    with collecting(), suppress(NotComputableError):
        alternatives = [x for x in suggested(results) if x.groupings is not None]
        found = undeclared_dependence(problem, alternatives) if alternatives else None
    if found is None:
        return []
    label, ratio = found
    what = "heteroskedasticity" if label == "HC1" else "dependence"
    return [
        f"The data show {what} that the fit does not declare, so its tests may reject too often: the "
        f"variance is {ratio:.1f} times as large under '{label}'. See compare_covariances()."
    ]


def compare_covariances(
    results: Any, param: str | None, alternatives: Any, alpha: float
) -> pd.DataFrame:
    """Return the frame of `RobustResults.compare_covariances`."""
    problem = results._problem
    name = only_target(problem, param)
    row = combinations([name], problem.names)
    if not results.model._dataset.can_be_fitted:
        results.model._require_data("compare_covariances()")
    others = (
        suggested(results) if alternatives is None else _read_alternatives(results, alternatives)
    )
    every = [Alternative("as fitted", lambda: problem), *others]
    records = [_record(one, name, row, alpha) for one in every]
    index = pd.Index([one.label for one in every], name="allows for")
    return pd.DataFrame(records, index, _COLUMNS)


def _record(alternative: Alternative, name: str, row: FloatArray, alpha: float) -> dict[str, Any]:
    """Return one row of the comparison. Warnings, and the reason for a missing set, go in its notes."""
    with collecting() as warned:
        try:
            problem = alternative.problem()
            found = robust_conf_set(problem, name, alpha, "auto", {})
        except NotComputableError as error:
            return {"notes": str(error)}
        try:
            pvalue = robust_test(problem, (row, np.zeros(1)), "auto", {}).pvalue
        except WeakIDError:  # zero may be outside a moment model's domain
            pvalue = np.nan
    notes = " ".join(distinct(found.notes, (held.message for held in warned)))
    values = (found.covariance, problem.nobs, found.name, pvalue, found, found.length, notes)
    return dict(zip(_COLUMNS, values, strict=True))


def _read_alternatives(results: Any, given: Any) -> list[Alternative]:
    """Read one covariance, a list of them, or a dict of them by label."""
    if isinstance(given, Mapping) and "cov_type" not in given:
        pairs = list(map(_kind_and_options, given.values()))
        labels = list(map(str, given))
    else:
        is_one = not isinstance(given, list | tuple) or _is_pair(given)
        pairs = list(map(_kind_and_options, [given] if is_one else given))
        labels = [_label(*pair) for pair in pairs]
        if len(set(labels)) < len(labels):
            labels = [f"({at + 1}) {label}" for at, label in enumerate(labels)]
    problems = [partial(_problem_under, results, *pair) for pair in pairs]
    return list(map(Alternative, labels, problems))


def _is_pair(given: Any) -> bool:
    """Tell a pair (cov_type, cov_kwds) from a list of two covariances."""
    if not isinstance(given, list | tuple) or len(given) != 2 or not isinstance(given[0], str):
        return False
    return given[1] is None or (isinstance(given[1], Mapping) and "cov_type" not in given[1])


def _kind_and_options(given: Any) -> tuple[str, Mapping[str, Any]]:
    if isinstance(given, Mapping) and {"cov_type"} <= set(given) <= {"cov_type", "cov_kwds"}:
        given = (given["cov_type"], given.get("cov_kwds"))
    elif isinstance(given, str):
        given = (given, None)
    if not _is_pair(given):
        raise WeakIDError(
            "Each of alternatives must be a cov_type, or a pair of that and its cov_kwds, as in "
            "['HC1', ('cluster', {'groups': 'state'})]."
        )
    return kind_name(given[0]), given[1] or {}


def _label(cov_type: str, options: Mapping[str, Any]) -> str:
    """Name a covariance by its kind and those options that are short."""
    short = {name: str(value) for name, value in options.items() if len(str(value)) <= 30}
    return ", ".join([cov_type, *(f"{name}={value}" for name, value in short.items())])
