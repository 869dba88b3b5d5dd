"""A linear model as the jackknife sees it: without rows of leverage one, and in clusters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weakid import thresholds
from weakid.core.data.projection import Rows
from weakid.core.linalg import TINY, gram
from weakid.core.types import FloatArray
from weakid.core.variance.cr2 import EXACT_LEVERAGE
from weakid.core.variance.jackknife import JackknifeMatrix
from weakid.core.variance.leave_out import MAX_PAIRS, LeftOut, count_pairs
from weakid.covariance.interface import Covariance
from weakid.errors import NotComputableError
from weakid.storage.records import stored

MATRICES = ("auto", "symmetric", "plain")
# The plain matrix moves a statistic by some standard deviations. It serves below the first figure, if
# there are so many clusters; a test with no other choice warns above the second and stops at the third.
_NOTABLE_SHIFT = 0.15
_RUINOUS_SHIFT = 0.5
# The random series that measure that shift where blocks are too large, and their clusters' common shock.
_N_PROBES = 32
_PROBE_SHOCK = 0.3
# The most entries of a product of the matrices that link the widest effect's levels.
_MOST_LINKS = 3e7
# A matrix whose sum of squares is below this share of the instruments' number has nothing left.
_LEAST_INFORMATION = 0.01
NOTHING_LEFT = (
    "Leaving out a cluster leaves nothing from which to estimate its instruments' effect, as when the "
    "instruments are judges and the clusters are judges or their courts. No valid test exists then. "
    "Cluster at the level at which cases were assigned, or use cov_type='HC1' if that is one by one."
)


class NoValidTestError(NotComputableError):
    """The instruments leave a jackknife nothing to work with."""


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
    """The `rows` of a model, of which `covariance` says what is left out at a time.

    A row of leverage one is fitted by an instrument or a control of its own. Nothing is left to predict
    it from, so it is dropped; that changes no other row's leverage.
    """

    def __init__(self, rows: Rows, covariance: Covariance, drops: bool = True) -> None:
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
        """The blocks within clusters, or None if they are too large to hold."""
        return LeftOut(self.span, self.codes) if count_pairs(self.codes) <= MAX_PAIRS else None

    @cached_property
    def _centring(self) -> FloatArray | None:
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
        """Return the kind that serves for one of `MATRICES`."""
        if (
            len(self.codes) * self.span.n_controls > thresholds.JACKKNIFE_LARGE_DATA
            and self.shift < thresholds.JACKKNIFE_INVISIBLE_SHIFT
        ):
            return "plain"
        if not self.has_clusters:
            return "plain" if matrix == "plain" else "symmetric"
        if matrix == "auto" and self._plain_serves:
            return "plain"
        return "plain" if matrix == "plain" or self._centring is None else "symmetric"

    def substitution_notes(self, matrix: str) -> tuple[str, ...]:
        """Say so if the plain matrix serves for the symmetric one, which single rows take for "auto"."""
        wants_symmetric = matrix == "symmetric" or (matrix == "auto" and not self.has_clusters)
        if not wants_symmetric or self.settled(matrix) == "symmetric":
            return ()
        return (
            "The data are too large for the jackknife's symmetric matrix, so it takes the plain one. The "
            f"controls shift its statistics by about {self.shift:.2g} standard deviations.",
        )

    @property
    def _plain_serves(self) -> bool:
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
        """Return the plain matrix of the controls and instruments together. There are no effects."""
        if self.has_clusters:
            self.matrix(self.settled("auto"))  # which refuses clusters that leave nothing
        blocks = self.left_out
        theta = blocks and blocks.pairs.matrix(blocks.instruments + blocks.controls)
        return JackknifeMatrix.plain(self.span, self.span.root, self.codes, theta)

    def matrix(self, kind: str) -> tuple[JackknifeMatrix, tuple[str, ...]]:
        """Return a `settled` kind of matrix, and the cautions that it deserves."""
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
        if self.shift > _RUINOUS_SHIFT:
            raise NoValidTestError(
                f"{message} If each judge sits in one cluster only, no valid test exists."
            )
        return self.plain, (message,) * (self.shift > _NOTABLE_SHIFT)

    @cached_property
    def _plain_squares(self) -> float:
        """The sum of the plain matrix's squared entries: half the variance of its form in noise."""
        if blocks := self.left_out:
            return float(self.span.n_instruments - blocks.instruments @ blocks.instruments)
        return float(
            np.mean([self.plain.quadratic(noise).item() ** 2 for noise in self._probes(0)]) / 2
        )

    @cached_property
    def shift(self) -> float:
        """The mean of the plain quadratic form in partialled noise, over its standard deviation."""
        if blocks := self.left_out:
            return float(
                blocks.instruments @ blocks.controls / np.sqrt(2 * max(self._plain_squares, TINY))
            )
        raw, partialled = np.transpose(
            [
                [
                    self.plain.quadratic(series).item()
                    for series in (noise, self.span.partialled(noise))
                ]
                for noise in self._probes(_PROBE_SHOCK)
            ]
        )
        return float(abs(np.mean(partialled - raw)) / np.sqrt(np.mean(raw**2) + TINY))

    def _probes(self, shock: float) -> Iterator[FloatArray]:
        rng = np.random.default_rng(0)
        for _ in range(_N_PROBES):
            yield (
                rng.standard_normal((1, len(self.codes)))
                + shock * rng.standard_normal(self.count)[self.codes]
            )

    def rescaled(self, series: FloatArray, kind: str) -> FloatArray:
        """Give partialled series the variance of the errors, for the symmetric matrix's variances."""
        if kind == "plain":
            return series
        blocks = self.left_out
        assert blocks is not None
        return blocks.pairs.applied(
            blocks.pairs.power(blocks.pairs.identity - blocks.controls, -0.5), series
        )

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
        matrix = self.matrix("plain" if self._plain_serves else self.settled("symmetric"))[0]
        x = self.outcomes[1:2]
        series = np.vstack([x, self.adjusted_residuals(x, 1)])
        variance = matrix.quartic(series, [(0, 1)], [(0, 1)]).item()
        if not variance > 0:  # as a cross-fit variance can be, and the plain one is then cautious
            variance = matrix.quartic(series, [(0, 0)], [(0, 0)]).item()
        return matrix.quadratic(x).item() / math.sqrt(2 * variance) if variance > 0 else math.nan

    def sums(self, kind: str, cross_fit: bool = False) -> JackknifeSums:
        """With `cross_fit`, a variance multiplies each residual by its prediction error, not by itself."""
        (matrix, cautions) = self.matrix(kind)
        outcomes = self.outcomes
        r = len(outcomes)
        scaled = self.rescaled(outcomes, kind)
        series = (
            np.vstack([outcomes, self.adjusted_residuals(outcomes, 1)]) if cross_fit else scaled
        )
        pairs = [(a, c + r * cross_fit) for a, c in itertools.product(range(r), repeat=2)]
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
            (f"The jackknife leaves out {dropped:,} rows of leverage one.",) * bool(dropped),
            cautions,
        )


def jackknife_label(covariance: Covariance) -> str:
    return f"jackknife, {covariance.n_clusters} clusters" if covariance.n_clusters else "jackknife"
