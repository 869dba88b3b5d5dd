"""Run replications of a design, and report rates with their simulation errors."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import FloatArray
from weakid.errors import (
    DataError,
    InferenceWarning,
    NotComputableError,
    WeakIDError,
    check_alpha,
    check_count,
    collecting,
    warn,
)
from weakid.inference.answers import ConfidenceSet, HypothesisTest
from weakid.resampling.engine import Engine
from weakid.resampling.result import rejects
from weakid.simulate.design import Design

Experiment = Callable[[np.random.Generator], Any]
Procedures = Mapping[str, Callable[..., Any]]


def rejection_rates(
    design: Experiment,
    tests: Procedures | None = None,
    *,
    n_replications: int = 1000,
    alpha: float = 0.05,
    rng: Any = None,
    n_jobs: int | None = 1,
    progress: bool | str = "auto",
) -> pd.DataFrame:
    r"""Return how often each test rejects in samples from a design.

    Parameters
    ----------
    design : Design or callable
        One of this module's designs, or a function from a NumPy Generator to a fit.
    tests : dict of callables, optional
        By name, functions from a fit to a test, a p-value or True for a rejection. One that has a
        second argument also gets a Generator. By default, the tests of the design's paper.
    n_replications : int, default 1000
        The number of samples to draw.
    alpha : float, default 0.05
        The significance level of the tests.
    rng : int or numpy.random.Generator, optional
        The seed, or a generator to take one from.
    n_jobs : int or None, default 1
        The number of joblib's workers, or -1 for all. The results do not depend on it.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" shows one after a few seconds.

    Returns
    -------
    DataFrame
        For each test its `rate`, that rate's `std_error`, and the `n_replications` that count and
        the `n_failed` in which the test did not exist. ``attrs["seed"]`` repeats the run.

    Raises
    ------
    WeakIDError
        If a design of your own has no `tests`, `tests` is not a dict of functions, a test returns a
        p-value outside [0, 1], or `n_replications`, `alpha`, `rng`, `n_jobs` or `progress` is not
        valid.

    Warns
    -----
    InferenceWarning
        If a test failed in every replication.

    Notes
    -----
    If a test exists in :math:`R` replications and rejects in :math:`R_1` of them, its rate and that
    rate's simulation error are

    .. math:: r = \frac{R_1}{R}, \qquad \sqrt{\frac{r (1 - r)}{R}}.

    The rate estimates the test's size if its null is true in the design, and otherwise its power.
    A test object decides by its own `reject`, and a bare p-value rejects if it is at most `alpha`.

    A replication fails if the design raises `DataError` or `NotComputableError`, or if the test
    raises `NotComputableError` or returns NaN. Any other error stops the run. weakid's warnings are
    held back within replications.

    References
    ----------
    Davidson and MacKinnon (2015), section 6, is a study of this kind.

    Examples
    --------
    Ten replications keep this example quick. A study needs thousands.

    >>> from weakid import simulate
    >>> design = simulate.WeakIV(strength=1, rho=0.9)
    >>> tests = {"wald": lambda res: res.t_test("x = 0"), "clr": lambda res: res.robust_test(0)}
    >>> print(simulate.rejection_rates(design, tests, n_replications=10, rng=0).round(2))
          rate  std_error  n_replications  n_failed
    wald   0.7       0.14              10         0
    clr    0.1       0.09              10         0
    """
    alpha = check_alpha(alpha)
    if tests is not None:
        task: _Task = _UserProcedures(design, _checked(tests), _Rejection(alpha))
    elif isinstance(design, Design):
        task = _BuiltInTests(design, alpha)
    else:
        raise WeakIDError(
            "A design of your own needs tests, such as {'ar': lambda res: res.robust_test(0)}."
        )
    return _run(task, n_replications, Engine.of(rng, n_jobs, progress))


def coverage(
    design: Experiment,
    sets: Procedures,
    truth: float,
    *,
    n_replications: int = 1000,
    rng: Any = None,
    n_jobs: int | None = 1,
    progress: bool | str = "auto",
) -> pd.DataFrame:
    r"""Return how often each confidence set holds the true value, in samples from a design.

    Parameters
    ----------
    design : Design or callable
        One of this module's designs, or a function from a NumPy Generator to a fit.
    sets : dict of callables
        By name, functions from a fit to a `ConfidenceSet` or a (low, high) pair. One that has a
        second argument also gets a Generator.
    truth : float
        The parameter's true value in the design.
    n_replications : int, default 1000
        The number of samples to draw.
    rng : int or numpy.random.Generator, optional
        The seed, or a generator to take one from.
    n_jobs : int or None, default 1
        The number of joblib's workers, or -1 for all. The results do not depend on it.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" shows one after a few seconds.

    Returns
    -------
    DataFrame
        For each set its coverage `rate`, that rate's `std_error`, and the `n_replications` that
        count and the `n_failed` in which the set did not exist. ``attrs["seed"]`` repeats the run.

    Raises
    ------
    WeakIDError
        If `sets` is not a dict of functions, or `n_replications`, `rng`, `n_jobs` or `progress` is
        not valid.

    Warns
    -----
    InferenceWarning
        If a set failed in every replication.

    Notes
    -----
    If a set exists in :math:`R` replications and holds `truth` in :math:`R_1` of them, its rate and
    that rate's simulation error are

    .. math:: r = \frac{R_1}{R}, \qquad \sqrt{\frac{r (1 - r)}{R}}.

    An empty set counts as a miss. Replications fail as in
    :func:`~weakid.simulate.rejection_rates`, and where a pair holds NaN.

    References
    ----------
    Andrews and Guggenberger (2007), section 3.6, is a study of this kind.

    Examples
    --------
    Ten replications keep this example quick. A study needs thousands.

    >>> from weakid import simulate
    >>> design = simulate.WeakIV(strength=1, rho=0.9)
    >>> sets = {
    ...     "wald": lambda res: res.conf_int().loc["x"],
    ...     "ar": lambda res: res.robust_conf_set(method="ar"),
    ... }
    >>> simulate.coverage(design, sets, truth=0, n_replications=10, rng=0).rate.to_dict()
    {'wald': 0.3, 'ar': 0.9}
    """
    task = _UserProcedures(design, _checked(sets), _Covers(truth))
    return _run(task, n_replications, Engine.of(rng, n_jobs, progress))


def _checked(procedures: Procedures) -> Procedures:
    functions = procedures.values() if isinstance(procedures, Mapping) else ()
    if not functions or not all(map(callable, functions)):
        raise WeakIDError("Give a dict from names to functions of a fit.")
    return dict(procedures)


@dataclass(frozen=True)
class _Rejection:
    """Turns what a user's test returns into 1 for a rejection, 0 for none, or NaN."""

    alpha: float

    def __call__(self, answer: Any) -> float:
        if isinstance(answer, HypothesisTest):
            return answer.reject(self.alpha)
        if isinstance(answer, bool | np.bool_ | int | np.integer):
            return bool(answer)
        pvalue = np.asarray(getattr(answer, "pvalue", answer), dtype=float).item()
        if pvalue < 0 or pvalue > 1:
            raise WeakIDError(
                f"A test returned {pvalue:g}, which is neither a p-value nor True or False."
            )
        # A bootstrap's p-value can equal the level, and its test then rejects.
        return float(rejects(np.array(pvalue), self.alpha))


@dataclass(frozen=True)
class _Covers:
    """Turns a user's set or interval into 1 if it holds `truth`, 0 if not, or NaN."""

    truth: float

    def __call__(self, answer: Any) -> float:
        if isinstance(answer, ConfidenceSet):
            return self.truth in answer
        low, high = np.ravel(answer)
        return np.nan if np.isnan(low) or np.isnan(high) else low <= self.truth <= high


@dataclass(frozen=True, eq=False)
class _BuiltInTests:
    """The engine's task that runs a design's own tests, on a chunk of replications at once."""

    design: Design
    alpha: float

    @property
    def chunk(self) -> int:
        return self.design._chunk

    def __call__(self, rng: np.random.Generator, part: slice) -> FloatArray:
        with collecting():
            pvalues = self.design._pvalues(rng, part.stop - part.start, self.alpha)
        return _records({name: rejects(values, self.alpha) for name, values in pvalues.items()})


@dataclass(frozen=True, eq=False)
class _UserProcedures:
    """The engine's task that fits one replication at a time, and scores each procedure on it."""

    design: Experiment
    procedures: Procedures
    score: Callable[[Any], float]
    chunk: int = 10

    def __call__(self, rng: np.random.Generator, part: slice) -> FloatArray:
        outcomes = {str(name): np.full(part.stop - part.start, np.nan) for name in self.procedures}
        with collecting():
            for at, own in enumerate(rng.spawn(part.stop - part.start)):
                try:
                    fit = self.design(own)
                except (DataError, NotComputableError):
                    continue
                for name, procedure in self.procedures.items():
                    with contextlib.suppress(NotComputableError):
                        arguments = (fit, own) if _takes_generator(procedure) else (fit,)
                        answer = procedure(*arguments)
                        outcomes[str(name)][at] = self.score(answer)
        return _records(outcomes)


_Task = _BuiltInTests | _UserProcedures


def _takes_generator(procedure: Callable[..., Any]) -> bool:
    parameters = inspect.signature(procedure).parameters.values()
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) > 1


def _records(outcomes: dict[str, FloatArray]) -> FloatArray:
    """Return a structured array, which carries the names through the engine."""
    fields = [(name, np.float32) for name in outcomes]
    return np.rec.fromarrays(list(outcomes.values()), fields).view(np.ndarray)


def _run(task: _Task, n_replications: int, engine: Engine) -> pd.DataFrame:
    total = check_count("n_replications", n_replications)
    outcomes = pd.DataFrame(engine.run(task, total, task.chunk, "simulation")).astype(float)
    rate = outcomes.mean()
    count = outcomes.count()
    if not count.all():
        warn(
            f"{list(count.index[count == 0])} failed in every replication. Run one to see why.",
            InferenceWarning,
        )
    table = pd.DataFrame(
        {
            "rate": rate,
            "std_error": np.sqrt(rate * (1 - rate) / count),
            "n_replications": count,
            "n_failed": total - count,
        }
    )
    table.attrs["seed"] = engine.seed
    return table
