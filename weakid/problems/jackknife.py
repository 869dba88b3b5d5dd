"""The jackknife of a linear model, which leaves out one cluster or one row at a time.

Its statistics are quadratic forms Y'AY, where A is like the projection on the instruments but has zero
blocks within clusters. The "plain" matrix just sets those blocks to zero. The "symmetric" one, which
`core.variance.jackknife` calls centred, is also orthogonal to the controls. That removes the bias
`Jackknife.shift` but costs more.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weakid import thresholds
from weakid.core.data.rows import LoadedRows
from weakid.core.linalg import TINY, gram
from weakid.core.types import FloatArray
from weakid.core.variance.cr2 import EXACT_LEVERAGE
from weakid.core.variance.jackknife import JackknifeMatrix
from weakid.core.variance.leave_out import MAX_PAIRS, LeftOut, count_pairs
from weakid.covariance.interface import Covariance
from weakid.errors import NotComputableError
from weakid.storage.records import stored

MATRICES = ("auto", "symmetric", "plain")
# A test that uses the plain matrix warns if `Jackknife.shift` is above this,
_NOTABLE_SHIFT = 0.15
# and is refused if it is above this.
_LARGEST_SHIFT = 0.5
# Where the clusters' blocks are too large to hold, the shift is estimated from this many random series,
# which have a shock of this standard deviation for each cluster.
_N_PROBES = 32
_PROBE_SHOCK = 0.3
# The symmetric matrix is given up if a product over pairs of the widest effect's levels has more entries.
_MOST_LINKS = 3e7
# A jackknife matrix is taken to be zero if its sum of squares is below this share of k, the projection's.
_LEAST_INFORMATION = 0.01
NOTHING_LEFT = (
    "Leaving out a cluster leaves nothing from which to estimate its instruments' effect, as when the "
    "instruments are judges and the clusters are judges or their courts. No valid test exists then. "
    "Cluster at the level at which cases were assigned, or use cov_type='HC1' if that is one by one."
)


class NoValidTestError(NotComputableError):
    """Leaving out a cluster or row removes all the information in the instruments, or biases the test."""


@stored("JackknifeSums", "covariance rank total quadratic quartic scores notes cautions")
@dataclass(frozen=True, eq=False)
class JackknifeSums:
    """All that the jackknife tests need, for the variables Y_a of the model's basis.

    Attributes
    ----------
    rank : int
        The number of instruments.
    total, quadratic : ndarray, (r, r)
        Y'Y and Y'AY.
    quartic : ndarray, (r, r, r, r)
        At [a, c, b, d], the sum over different clusters g and h of (Y_a'A_gh Y_b)(Y_c'A_gh Y_d).
    scores : ndarray, (r, r, r, r)
        At [a, b, c, d], the sum over clusters of (Y_a'(AY_b)_g)(Y_c'(AY_d)_g).
    """

    covariance: Covariance
    rank: int
    total: FloatArray
    quadratic: FloatArray
    quartic: FloatArray
    scores: FloatArray
    notes: tuple[str, ...]
    cautions: tuple[str, ...]


class Jackknife:
    """Chooses and makes the jackknife matrix of a model's `rows`, for the clusters of `covariance`.

    A row of leverage one is fitted by an instrument or a control of its own, so the other rows cannot
    predict it. It is dropped unless `drops` is False; that changes no other row's leverage.

    Attributes
    ----------
    kept : ndarray of bool, (n,)
        The rows that remain. All else refers to those.
    codes, count : ndarray and int
        Each row's cluster, and the number of clusters. Without clusters each row is one.
    outcomes : ndarray, (1 + m, rows)
        Y, with the controls partialled out.
    """

    def __init__(self, rows: LoadedRows, covariance: Covariance, drops: bool = True) -> None:
        codes = covariance.jackknife_clusters(rows.outcomes.shape[1])
        span = rows.span
        self.covariance = covariance
        self.kept = (span.leverage < EXACT_LEVERAGE) | (not drops)
        if not self.kept.all():
            span = span.on_rows(self.kept) if self.kept.any() else span
            codes = np.unique(codes[self.kept], return_inverse=True)[1]
        if not self.kept.any() or span.n_instruments < len(rows.outcomes) - 1:
            raise NoValidTestError(
                "Too few instruments are left once the rows of leverage one are dropped. A jackknife "
                "needs instruments that each bear on several rows."
            )
        self.span = span
        self.count = int(codes.max()) + 1
        self.codes = codes if self.count < len(codes) else np.arange(self.count)
        self.outcomes = span.partialled(rows.outcomes[:, self.kept])
        if self.has_clusters and self._plain_squares < _LEAST_INFORMATION * span.n_instruments:
            raise NoValidTestError(NOTHING_LEFT)

    @property
    def has_clusters(self) -> bool:
        return self.count < len(self.codes)

    @cached_property
    def left_out(self) -> LeftOut | None:
        """The projections' blocks within clusters, or None if they are too large to hold."""
        return LeftOut(self.span, self.codes) if count_pairs(self.codes) <= MAX_PAIRS else None

    @cached_property
    def _centring(self) -> FloatArray | None:
        """The block-diagonal Θ that defines the symmetric matrix, or None if it is too costly."""
        blocks = self.left_out
        levels = self.span.cells.shape[1]
        if blocks is None or (
            levels and min(levels**2, blocks.links.max() ** 2 / levels) > _MOST_LINKS
        ):
            return None
        theta = blocks.centring()
        k = self.span.n_instruments
        if k - theta @ blocks.instruments < _LEAST_INFORMATION * k:
            raise NoValidTestError(NOTHING_LEFT)
        return theta

    def settled(self, matrix: str) -> str:
        """Return "plain" or "symmetric": the matrix that is used when one of `MATRICES` is asked for."""
        if (
            len(self.codes) * self.span.n_controls > thresholds.JACKKNIFE_LARGE_DATA
            and self.shift < thresholds.JACKKNIFE_INVISIBLE_SHIFT
        ):
            return "plain"
        if not self.has_clusters:
            return "plain" if matrix == "plain" else "symmetric"
        if matrix == "auto" and self._plain_is_accurate:
            return "plain"
        return "plain" if matrix == "plain" or self._centring is None else "symmetric"

    def substitution_notes(self, matrix: str) -> tuple[str, ...]:
        """Return a note if the plain matrix replaces the symmetric one, which is "auto" for single rows."""
        wants_symmetric = matrix == "symmetric" or (matrix == "auto" and not self.has_clusters)
        if not wants_symmetric or self.settled(matrix) == "symmetric":
            return ()
        return (
            "The data are too large for the jackknife's symmetric matrix, so it takes the plain one. The "
            f"controls shift its statistics by about {self.shift:.2g} standard deviations.",
        )

    @property
    def _plain_is_accurate(self) -> bool:
        return (
            self.count >= thresholds.JACKKNIFE_ENOUGH_CLUSTERS
            and self.shift <= thresholds.JACKKNIFE_NEGLIGIBLE_SHIFT
        )

    @cached_property
    def plain(self) -> JackknifeMatrix:
        blocks = self.left_out
        theta = blocks and blocks.pairs.matrix(blocks.instruments)
        return JackknifeMatrix.plain(self.span, self.span.instrument_root, self.codes, theta)

    @cached_property
    def _symmetric(self) -> JackknifeMatrix:
        assert self.left_out is not None and self._centring is not None
        return JackknifeMatrix.centred(
            self.span, self.codes, self.left_out.pairs.matrix(self._centring)
        )

    def whole(self) -> JackknifeMatrix:
        """Return the plain matrix of the controls and instruments together, for a model without effects."""
        if self.has_clusters:
            self.matrix(self.settled("auto"))  # raises if the clusters allow no valid test
        blocks = self.left_out
        theta = blocks and blocks.pairs.matrix(blocks.instruments + blocks.controls)
        return JackknifeMatrix.plain(self.span, self.span.root, self.codes, theta)

    def matrix(self, kind: str) -> tuple[JackknifeMatrix, tuple[str, ...]]:
        """Return a `settled` kind of matrix, and a warning about its `shift` if that is notable."""
        if kind == "symmetric":
            return self._symmetric, ()
        message = (
            f"Partialling out the controls shifts the jackknife's statistics by about {self.shift:.1f} "
            "standard deviations. "
        )
        if self.left_out is None:
            message += "The clusters are too large for the symmetric matrix, which would undo that."
        else:
            message += (
                "matrix='symmetric' undoes that, unless the clusters join too many absorbed levels."
            )
        if self.shift > _LARGEST_SHIFT:
            raise NoValidTestError(
                f"{message} If each judge sits in one cluster only, no valid test exists."
            )
        cautions = (message,) if self.shift > _NOTABLE_SHIFT else ()
        return self.plain, cautions

    @cached_property
    def _plain_squares(self) -> float:
        """The sum of the plain matrix's squared entries: half the variance of its form in noise."""
        if blocks := self.left_out:
            return float(self.span.n_instruments - blocks.instruments @ blocks.instruments)
        forms = [self.plain.quadratic(noise).item() for noise in self._probes(0)]
        return float(np.mean(np.square(forms)) / 2)

    @cached_property
    def shift(self) -> float:
        """The bias of a statistic with the plain matrix, in standard deviations.

        Partialling out the controls correlates the errors of different clusters, so that e'Ae no
        longer has mean zero. This is that mean for independent errors e, over its standard deviation.
        """
        if blocks := self.left_out:
            deviation = np.sqrt(2 * max(self._plain_squares, TINY))
            return float(blocks.instruments @ blocks.controls / deviation)
        raw = np.empty(_N_PROBES)
        partialled = np.empty(_N_PROBES)
        for at, noise in enumerate(self._probes(_PROBE_SHOCK)):
            raw[at] = self.plain.quadratic(noise).item()
            partialled[at] = self.plain.quadratic(self.span.partialled(noise)).item()
        return float(abs(np.mean(partialled - raw)) / np.sqrt(np.mean(raw**2) + TINY))

    def _probes(self, shock: float) -> Iterator[FloatArray]:
        """Yield fixed random series (1, n): noise, plus `shock` times a cluster's noise."""
        rng = np.random.default_rng(0)
        for _ in range(_N_PROBES):
            noise = rng.standard_normal((1, len(self.codes)))
            yield noise + shock * rng.standard_normal(self.count)[self.codes]

    def rescaled(self, series: FloatArray, kind: str) -> FloatArray:
        """Undo the shrinkage of series by the controls' leverage, for the symmetric matrix's variances."""
        if kind == "plain":
            return series
        blocks = self.left_out
        assert blocks is not None
        inverse_root = blocks.pairs.power(blocks.pairs.identity - blocks.controls, -0.5)
        return blocks.pairs.applied(inverse_root, series)

    def adjusted_residuals(self, series: FloatArray, power: float = 0.5) -> FloatArray:
        """Return residuals that have the errors' variance, as CR2's do.

        With the `power` 1 they are the errors of predicting each cluster, or else each row, from all the
        others.
        """
        residuals = self.span.residuals(series)
        blocks = self.left_out
        if blocks is None:
            return residuals / (1 - self.span.leverage) ** power
        return blocks.pairs.applied(blocks.pairs.power(blocks.residual, -power), residuals)

    def pretest(self) -> float:
        """Return Mikusheva and Sun's (2022) F-tilde: x'Ax over its cross-fit standard deviation."""
        matrix = self.matrix("plain" if self._plain_is_accurate else self.settled("symmetric"))[0]
        x = self.outcomes[1:2]
        series = np.vstack([x, self.adjusted_residuals(x, 1)])
        variance = matrix.quartic(series, [(0, 1)], [(0, 1)]).item()
        if not variance > 0:  # a cross-fit variance can be negative; the plain one is conservative
            variance = matrix.quartic(series, [(0, 0)], [(0, 0)]).item()
        return matrix.quadratic(x).item() / math.sqrt(2 * variance) if variance > 0 else math.nan

    def sums(self, kind: str, cross_fit: bool = False) -> JackknifeSums:
        """Return the tests' sums for a `settled` kind of matrix.

        With `cross_fit`, a variance multiplies each residual by its leave-out error, not by itself.
        """
        matrix, cautions = self.matrix(kind)
        outcomes = self.outcomes
        r = len(outcomes)
        scaled = self.rescaled(outcomes, kind)
        series = scaled
        if cross_fit:
            series = np.vstack([outcomes, self.adjusted_residuals(outcomes, 1)])
        # The second of each pair is among the last r series.
        pairs = [(a, len(series) - r + c) for a, c in itertools.product(range(r), repeat=2)]
        quartic = matrix.quartic(series, pairs, pairs).reshape(r, r, r, r)
        scores = gram(matrix.by_cluster(scaled, outcomes).reshape(r * r, -1)).reshape(r, r, r, r)
        dropped = int((~self.kept).sum())
        return JackknifeSums(
            self.covariance.without_rows(),
            matrix.rank,
            gram(outcomes),
            matrix.quadratic(outcomes),
            quartic,
            scores,
            (f"The jackknife leaves out {dropped:,} rows of leverage one.",) if dropped else (),
            cautions,
        )


def jackknife_label(covariance: Covariance) -> str:
    return f"jackknife, {covariance.n_clusters} clusters" if covariance.n_clusters else "jackknife"
