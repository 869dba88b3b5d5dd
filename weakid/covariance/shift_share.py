"""The covariance of shift-share designs (Adão, Kolesár and Morales 2019).

The shocks to sectors are what is random. An instrument's shocks are its coefficients on the shares, and
a sector's score is its shock times the residuals of the rows that are exposed to it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from weakid.core.data.factored import dense
from weakid.core.data.hat import Hat
from weakid.core.data.rows import RowSource
from weakid.core.data.scores import Scores, group_sums
from weakid.core.data.span import MAX_WIDTH, ordered_cholesky
from weakid.core.linalg import gram
from weakid.core.types import FloatArray, IntArray
from weakid.core.variance.pooling import Pooling
from weakid.covariance.independent import HC0
from weakid.covariance.interface import Capabilities, Covariance, cov_type, require_more
from weakid.covariance.request import CovarianceRequest
from weakid.errors import CollinearityWarning, DataError, SpecificationWarning, WeakIDError, warn
from weakid.inputs.columns import numbers_of, split
from weakid.inputs.labels import number_labels
from weakid.inputs.table import align, is_indexed, is_shuffled
from weakid.storage.records import stored

# A sector is left out if the shares before it leave less than this of its sum of squares.
_DEPENDENT = 1e-13
# A warning is given if the shares leave more of an instrument unexplained than this fraction of what
# unrelated shares would leave.
_UNEXPLAINED = 0.1
_CONTROLS = (
    "Shift-share errors exist for the endogenous coefficients only. The controls' errors treat their "
    "own scores as independent across rows."
)


@cov_type("shift-share")
@stored("ShiftShare", "shares sectors root_weights")
@dataclass(frozen=True, eq=False, kw_only=True)
class ShiftShare(Covariance):
    """`shares` is (n, S), and `sectors` numbers the groups of sectors whose shocks may be dependent."""

    shares: Any
    sectors: IntArray
    root_weights: FloatArray | None = None

    options = ("shares", "sectors")
    capabilities = Capabilities(needs_regression=True, covers_controls=False)

    @classmethod
    def read(cls, request: CovarianceRequest) -> Covariance:
        given = request.options.get("shares")
        sample = request.sample
        names = pd.Index([])
        if given is None or (isinstance(given, list | tuple) and not given):
            raise WeakIDError(
                "cov_type='shift-share' needs cov_kwds={'shares': a matrix of rows by sectors}."
            )
        if sparse.issparse(given):
            in_sample = sample.column(np.arange(given.shape[0]), "shares").to_numpy()
            shares = sparse.csr_array(given, dtype=float)[in_sample]
        else:
            is_list = isinstance(given, list | tuple | pd.Index | np.ndarray)
            is_names = is_list and all(isinstance(x, str) for x in given)
            sources = given if is_names else [given]
            parts = [column for source in sources for column in sample.columns(source, "shares")]
            names = pd.Index([part.name for part in parts], tupleize_cols=False)
            shares = sparse.csr_array(
                np.column_stack([numbers_of(part, "shares") for part in parts])
            )
        nobs, count = shares.shape
        if not np.isfinite(shares.data).all():
            raise DataError(
                "shares has missing or infinite values. A sector that a row lacks has the share 0."
            )
        if count >= min(nobs, MAX_WIDTH):
            raise DataError(
                f"shares has {count:,} sectors. The shocks are estimated from the instrument, which needs "
                f"fewer than the {nobs:,} rows, and than {MAX_WIDTH:,}. Merge sectors."
            )
        labels = _sectors(request.options.get("sectors"), names, count)
        if len(labels) != count or labels.hasnans:
            raise DataError(f"sectors needs a label for each of the {count} columns of shares.")
        used = np.flatnonzero(abs(shares).sum(axis=0))
        if not len(used):
            raise DataError("shares are all zero.")
        return cls(
            name=request.name,
            shares=shares[:, used],
            sectors=number_labels(labels.iloc[used], "sectors")[0],
        )

    def given_weights(self, root_weights: FloatArray | None) -> Covariance:
        return replace(self, root_weights=root_weights)

    def uncorrected(self) -> Covariance:
        return self

    @cached_property
    def _factored(self) -> tuple[Any, FloatArray, IntArray]:
        """The linearly independent weighted shares, their cross products' Cholesky factor, and sectors."""
        weighted = self.shares
        if self.root_weights is not None:
            weighted = weighted * self.root_weights[:, None]
        weighted = sparse.csc_array(weighted)
        products = dense(weighted.T @ weighted)
        is_used = np.diag(products) > 0
        kept, upper = ordered_cholesky(products, _DEPENDENT * np.diag(products))
        if count := int((is_used & ~kept).sum()):
            warn(
                f"{count} column(s) of shares are sums of earlier ones, and are left out.",
                CollinearityWarning,
            )
        return weighted[:, np.flatnonzero(kept)], upper, self.sectors[kept]

    def of_scores(
        self, scores: Scores, nobs: int, n_params: int, hat: Hat | None = None
    ) -> FloatArray:
        raise self._lacks("This method", "Use IV2SLS, LIML or Fuller, and their robust tests.")

    def pooling(self) -> Pooling:
        raise self._lacks("GEL", "Use the default test, or for estimates IV2SLS or LIML.")

    def of_products(
        self,
        residuals: FloatArray,
        instruments: FloatArray,
        n_params: int,
        hat: Hat | None = None,
        mean: FloatArray | None = None,
    ) -> FloatArray:
        """Any controls come first among the `instruments`, and the `hat` tells how many there are."""
        if hat is None or residuals.ndim > 2:
            return super().of_products(residuals, instruments, n_params)
        shares, upper, sectors = self._factored
        every = instruments[..., :]  # an array, even of `StackedRows`
        c = len(every) - len(hat.regressors)
        r = len(residuals)
        k = len(every)
        # Regress the instruments on the shares.
        shocks = np.zeros((k - c, len(sectors)))
        for _ in range(2):  # the second round regains the digits that cross products lose
            left = every[c:] - (shares @ shocks.T).T
            shocks += linalg.cho_solve((upper, False), shares.T @ left.T).T
        scores = ((shares.T @ residuals.T).T[:, None] * shocks).reshape(-1, len(sectors))
        variance = np.zeros((r, k, r, k))
        sector_sums = group_sums(lambda part: scores[:, part], sectors)
        variance[:, c:, :, c:] = gram(sector_sums).reshape(r, k - c, r, k - c)
        if c:
            variance[:, :c, :, :c] = HC0.of_products(residuals, every[:c], 0)
        return variance

    def variance_taken(self, kind: str) -> str:
        """The tests' scores are not centred.

        That makes AR the null-imposed test, AKM0, of Adão, Kolesár and Morales (2019).
        """
        return "uncentered" if kind == "centered" else kind

    def cautions(self, rows: RowSource) -> tuple[str, ...]:
        """Check that each instrument is shares times shocks, apart from controls and effects."""
        rows = rows.materialize()
        shares, upper, _ = self._factored

        def partialled(series: FloatArray) -> FloatArray:
            return rows.absorbed(series - series @ rows.controls.T @ rows.controls)

        # In orthonormal coordinates of the shares, few steps solve the regression.
        exposure = LinearOperator(
            shares.shape,
            lambda shocks: partialled(shares @ linalg.solve_triangular(upper, shocks)),
            lambda series: linalg.solve_triangular(upper, shares.T @ partialled(series), trans="T"),
        )
        left = max(lsqr(exposure, z, atol=1e-4, btol=1e-4)[3] ** 2 for z in rows.instruments)
        if left <= _UNEXPLAINED * (1 - len(upper) / rows.nobs):
            return ()
        return (
            f"The shares and controls leave {left:.0%} of an instrument unexplained, so it is not these "
            "shares times shocks, and the errors are too small. Check the rows' order, and that no sector "
            "is missing.",
        )

    def require_rank(self, n_moments: int, noun: str) -> None:
        require_more(int(self.sectors.max()) + 1, "sectors", n_moments, noun)

    def without_rows(self) -> Covariance:
        return replace(self, shares=self.shares[:0], root_weights=None)

    @property
    def label(self) -> str:
        return f"shift-share, {self.sectors.max() + 1} sectors"

    @property
    def fit_notes(self) -> tuple[str, ...]:
        return (_CONTROLS,)

    def header(self) -> dict[str, str]:
        return {"No. Sectors": str(self.sectors.max() + 1)}


def _sectors(given: Any, names: pd.Index, count: int) -> pd.Series:
    """Return the group of each of the `count` columns of shares, by their `names` if both have labels."""
    if given is None:
        return pd.Series(range(count))
    given = pd.Series(given) if isinstance(given, Mapping) else given
    labels = split(given, "sectors")[0]
    has_names = len(names) == count and names.is_unique
    if is_indexed(given) and has_names:
        # A file's header gives the column 7 the name "7".
        spelt = labels.set_axis(labels.index.map(str))
        if names.map(str).isin(spelt.index).all():
            return align(spelt, names.map(str), True, "sectors")
        if not labels.index.equals(pd.RangeIndex(count)):
            return align(labels, names, True, "sectors")
    if is_shuffled(labels.index):
        message = "sectors is out of order. Beside shares without names it is taken as it stands."
        warn(message, SpecificationWarning)
    return labels
