"""Jackknife estimators, whose instrument for each row or cluster leaves out that one's own data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from weakid.core.data.projection import regressor_basis
from weakid.core.data.rows import LoadedRows
from weakid.core.estimate import Estimate
from weakid.core.linalg import ROUNDING, squared_norm
from weakid.core.types import FloatArray
from weakid.errors import InferenceWarning, NotComputableError, warn
from weakid.estimators.estimator import Estimator, Fit
from weakid.problems.jackknife import NOTHING_LEFT, Jackknife
from weakid.problems.linear import LinearProblem
from weakid.storage.records import stored

JIVE_KINDS = ("ujive", "ijive", "symmetric")
JIVE_ERRORS = ("auto", "many", "textbook")
# UJIVE adds a note if the outcome's level makes a standard error this many times as large.
_NOTABLE_INFLATION = 1.5
# With this share of the instruments confined to single clusters, there is no estimate.
_MOST_CONFINED = 0.9
# IJIVE and the published HFUL are trusted if the controls shift a statistic by at most this many
# standard deviations.
_NEGLIGIBLE_SHIFT = 0.25
_MANY_CONTROLS = (
    "With this many controls or effects, IJIVE is biased towards OLS. kind='ujive' is not."
)
_PARTIALLED_HFUL = (
    "Absorbed effects or this many controls would bias the published HFUL, so they are partialled out and "
    "it takes the symmetric matrix."
)
_Operator = Callable[[FloatArray], FloatArray]
_Form = Callable[[FloatArray, FloatArray], FloatArray]


class JackknifeEstimator(Estimator):
    """The base of JIVE and HFUL. The model has already dropped its rows of leverage one."""

    leaves_out = True

    def fit_linear(self, problem: LinearProblem) -> Fit:
        covariance = problem.covariance
        if covariance.capabilities.needs_regression and covariance.capabilities.is_robust:
            raise NotComputableError(
                f"A jackknife estimator has errors of its own, and none for cov_type={covariance.name!r}. "
                "Use 'HC0', 'HC1' or 'cluster'."
            )
        notes = []
        if not covariance.capabilities.is_robust:
            notes.append("The standard errors allow for heteroskedasticity.")
        return self._fit(problem, problem.require_in_memory("A fit").load(), notes)

    def _fit(self, problem: LinearProblem, rows: LoadedRows, notes: list[str]) -> Fit:
        raise NotImplementedError

    def _assemble_fit(
        self,
        problem: LinearProblem,
        jackknife: Jackknife,
        shifts: FloatArray,
        influence: FloatArray,
        notes: list[str],
        added: FloatArray | float = 0.0,
    ) -> Fit:
        """Build the fit from the jackknife's estimates of the last q coefficients.

        The coefficients are those on the orthonormal regressors. The others are least squares given these.

        Parameters
        ----------
        shifts : ndarray, (q,)
            The estimates less those of OLS.
        influence : ndarray, (q, clusters)
            Each cluster's term in their estimation error.
        added : ndarray, (q, q), optional
            A further term of their variance, without the small-sample factor.
        """
        projection = problem.projection
        rows = problem.require_in_memory("A fit").load()
        c = len(rows.controls)
        m = len(problem.targets)
        n_params = problem.nobs - problem.df_resid
        n_others = c + m - len(shifts)
        all_shifts = np.pad(shifts, (n_others, 0))
        residuals = (
            _ols_residuals(problem)
            - all_shifts[c:] @ rows.outcomes[1:]
            - all_shifts[:c] @ rows.controls
        )
        shares = (influence / np.bincount(jackknife.codes))[:, jackknife.codes]

        def scores(part: slice) -> FloatArray:
            return np.vstack([rows.controls[:n_others, part] * residuals[part], shares[:, part]])

        variance = problem.covariance.of_scores(scores, problem.nobs, n_params)
        variance[n_others:, n_others:] += added * problem.covariance.factor(problem.nobs, n_params)
        basis = regressor_basis(projection)
        sums = np.append(projection.control_sums[:, 0], projection.loadings[1:, 0]) + all_shifts
        estimate = Estimate(basis @ sums, basis, variance)
        return Fit(estimate, self, tuple(notes), ssr=float(residuals @ residuals))

    @property
    def closed_form(self) -> Estimator:
        raise NotComputableError(
            "A jackknife estimator is too costly to refit in thousands of draws, so its Wald test has "
            "no bootstrap. Use robust_test, or bootstrap the AR test."
        )


def _ols_residuals(problem: LinearProblem) -> FloatArray:
    """Return the least-squares residuals, in the outcome's units."""
    return problem.projection.loadings[0, 0] * problem.require_in_memory("A fit").load().outcomes[0]


def _bread(normal: FloatArray) -> FloatArray:
    if np.linalg.svd(normal, compute_uv=False)[-1] < ROUNDING:
        raise NotComputableError(
            "There is no estimate in this sample: once each row's own part is left out, the instruments "
            "predict nothing. The robust tests of an IV2SLS fit do not need one."
        )
    return np.linalg.inv(normal)


@stored("JIVEstimator", "kind errors")
@dataclass(frozen=True, eq=False)
class JIVEstimator(JackknifeEstimator):
    """(Ax)'y / (Ax)'x, for a matrix A of one of `JIVE_KINDS` that has no entries within clusters.

    A cluster's score is (Ax)'u + (A'e)'(Mx), with e the residual and u that without the controls. The
    second term, which the textbook omits, is the noise that its x adds to other clusters' instruments.
    """

    kind: str
    errors: str

    def _fit(self, problem: LinearProblem, rows: LoadedRows, notes: list[str]) -> Fit:
        # IJIVE needs only each row's leverage in the partialled instruments to be below one.
        is_ijive = self.kind == "ijive"
        jackknife = problem.jackknife
        if is_ijive and not jackknife.kept.all():
            jackknife = Jackknife(rows, problem.covariance, drops=False)
        x = rows.outcomes[1:]
        loadings = problem.projection.loadings
        regressors = x
        outcome = _ols_residuals(problem)
        if self.kind == "ujive":  # its instrument is not orthogonal to the controls
            root = np.ones(problem.nobs) if rows.root_weights is None else rows.root_weights
            given = rows.given * root
            if jackknife.has_clusters and (rows.effects or problem.projection.constant is not None):
                # Centre the variables, as leaving out whole clusters shifts the instrument's mean.
                given -= np.outer(given @ root / (root @ root), root)
            regressors = np.linalg.solve(loadings[1:, 1:].T, given[:-1])
            outcome = given[-1] - loadings[1:, 0] @ regressors
        if is_ijive and jackknife.shift > _NEGLIGIBLE_SHIFT:
            notes.append(_MANY_CONTROLS)
            warn(_MANY_CONTROLS, InferenceWarning)
        forward, backward = self._forms(jackknife, notes)
        totals = forward(np.vstack([outcome, regressors]), x).sum(axis=-1)
        bread = _bread(totals[1:].T)
        shifts = bread @ totals[0]
        residuals = (_ols_residuals(problem) - shifts @ x)[None]
        influence = bread @ forward(residuals, x)[0]
        # CJIVE's published error is the textbook's.
        is_cjive = is_ijive and jackknife.has_clusters
        if self.errors == "many" or (self.errors == "auto" and not is_cjive):
            # The second series gives the influence that the outcome's level does not affect.
            both = np.vstack([outcome - shifts @ regressors, residuals])
            noise = backward(jackknife.span.residuals(x), both)
            influence, centred = influence + np.einsum("jl,lag->ajg", bread, noise)
            if (squared_norm(influence) > _NOTABLE_INFLATION**2 * squared_norm(centred)).any():
                notes.append(
                    "UJIVE changes when a constant is added to the outcome, and here the outcome's level "
                    "makes its error much larger than need be. kind='symmetric' is free of that."
                )
        return self._assemble_fit(problem, jackknife, shifts, influence, notes)

    def _forms(self, jackknife: Jackknife, notes: list[str]) -> tuple[_Form, _Form]:
        """Return the functions that give each cluster's part of left @ A @ right', for A and for A'."""
        if self.kind == "symmetric":
            matrix, cautions = jackknife.matrix(jackknife.settled("symmetric"))
            notes += jackknife.substitution_notes("symmetric") + cautions
            return matrix.by_cluster, matrix.by_cluster

        def by_cluster(operator: _Operator, left: FloatArray, right: FloatArray) -> FloatArray:
            return np.array(
                [[np.bincount(jackknife.codes, u * v) for v in operator(right)] for u in left]
            )

        forward, backward = self._operators(jackknife, notes)
        return partial(by_cluster, forward), partial(by_cluster, backward)

    def _operators(self, jackknife: Jackknife, notes: list[str]) -> tuple[_Operator, _Operator]:
        """Return the functions that apply A and A' to series (·, n).

        Below, P projects on the partialled instruments, and M gives the residuals from the instruments
        and the controls. The subscript gg keeps only the blocks within clusters.
        """
        blocks = jackknife.left_out
        span = jackknife.span
        if blocks is None:
            raise NotComputableError(
                f"The clusters are too large for kind={self.kind!r}, which needs a matrix with an "
                "entry for each pair of rows in one. Use kind='symmetric'."
            )
        pairs = blocks.pairs
        own = blocks.instruments
        times = pairs.applied
        # No other cluster predicts the part of the instruments that varies within one only.
        exact = pairs.times(own, pairs.identity - pairs.power(blocks.residual, 0))
        confined = pairs.power(pairs.times(exact, own), 0)
        count = round(float(confined @ pairs.identity))
        if count > _MOST_CONFINED * span.n_instruments:
            raise NotComputableError(NOTHING_LEFT)
        message = f"Some instruments ({count}) vary within a single cluster only"
        if count and self.kind == "ijive" and jackknife.has_clusters:
            raise NotComputableError(f"{message}. kind='ujive' leaves those out.")
        if count and self.kind == "ujive":
            notes.append(f"{message}, and are left out.")
        if self.kind == "ijive":  # A = (I - P_gg)⁻¹(P - P_gg)
            scale = pairs.power(pairs.identity - own, -1)

            def off_diagonal(series: FloatArray) -> FloatArray:
                return span.fitted(series) - times(own, series)

            return lambda v: times(scale, off_diagonal(v)), lambda v: off_diagonal(times(scale, v))
        scale = pairs.power(blocks.residual, -1)
        kept = pairs.identity - confined

        def forward(series: FloatArray) -> FloatArray:  # A = P - P_gg M_gg⁻¹ M
            own_part = times(own, times(scale, span.residuals(series)))
            return times(kept, span.fitted(series) - own_part)

        def backward(series: FloatArray) -> FloatArray:
            series = times(kept, series)
            return span.fitted(series) - span.residuals(times(scale, times(own, series)))

        return forward, backward


@stored("HFULEstimator", "eta")
@dataclass(frozen=True, eq=False)
class HFULEstimator(JackknifeEstimator):
    """Hausman, Newey, Woutersen, Chao and Swanson (2012): Fuller's estimator without own terms."""

    eta: float

    def _fit(self, problem: LinearProblem, rows: LoadedRows, notes: list[str]) -> Fit:
        jackknife = problem.jackknife
        if has_few_controls(jackknife):
            matrix = jackknife.whole()
            kind = "plain"
            regressors = np.vstack([rows.controls, rows.outcomes[1:]])
        else:
            kind = jackknife.settled("symmetric")
            regressors = rows.outcomes[1:]
            matrix, cautions = jackknife.matrix(kind)
            notes += (_PARTIALLED_HFUL, *jackknife.substitution_notes("symmetric"), *cautions)
        if problem.projection.is_perfect_fit:
            zeros = np.zeros((len(regressors), jackknife.count))
            return self._assemble_fit(problem, jackknife, zeros[:, 0], zeros, notes)
        forms = matrix.quadratic(np.vstack([rows.outcomes[0], regressors]))
        direction, normal = hful_direction(forms, np.eye(len(forms)), self.eta / problem.nobs)
        residuals = rows.outcomes[0] + direction[1:] @ regressors
        # The variance uses the regressors less their regression on the residuals.
        purged = regressors - np.outer(direction[1:] / (direction @ direction), residuals)
        series = jackknife.rescaled(np.vstack([residuals, purged]), kind)
        others = range(1, len(series))
        crossed = matrix.quartic(series, [(j, 0) for j in others], [(0, j) for j in others])
        bread = problem.projection.loadings[0, 0] * _bread(normal)
        influence = bread @ matrix.by_cluster(series[:1], purged)[0]
        shifts = -problem.projection.loadings[0, 0] * direction[1:]
        return self._assemble_fit(
            problem, jackknife, shifts, influence, notes, bread @ crossed @ bread.T
        )


def has_few_controls(jackknife: Jackknife) -> bool:
    """Tell whether the controls are few enough to be counted among the instruments, as in HFUL."""
    span = jackknife.span
    if span.effects is not None:
        return False
    shift = span.leverage @ span.control_leverage / np.sqrt(2 * len(span.root))
    return bool(shift <= _NEGLIGIBLE_SHIFT)


def hful_direction(
    forms: FloatArray, total: FloatArray, share: float
) -> tuple[FloatArray, FloatArray]:
    """Return (1, -δ) and the normal matrix, from Y'AY and Y'Y. `share` is Fuller's constant over n."""
    least = linalg.eigh(forms, total, eigvals_only=True)[0]
    moved = (1 - least) * share
    normal = forms - (least - moved) / (1 - moved) * total
    return np.append(1, -_bread(normal[1:, 1:]) @ normal[1:, 0]), normal[1:, 1:]
