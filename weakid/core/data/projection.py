"""The linear IV model reduced to small matrices, after which no statistic depends on n.

Notation: W are the c controls, Z the k instruments with W partialled out and made orthonormal,
and Y an orthonormal basis of the outcome y and the m endogenous regressors X with W partialled
out. Y's first variable is the OLS residual and the others span X, so no choice of units or of
coefficients makes a residual y - Xβ = Yb cancel. All rows carry the roots of their weights.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from weakid.core.data.basis import Variables
from weakid.core.data.rows import Rows, RowSource
from weakid.core.linalg import (
    DEPENDENT,
    gram,
    rotation_to,
    transpose,
    upper_factor,
)
from weakid.core.statistics.ar_k_qlr import Moments
from weakid.core.types import FloatArray
from weakid.storage.records import stored


@stored(
    "Projection",
    "nobs n_controls sums residual_gram loadings control_map control_sums constant total_ss "
    "is_out_of_core",
)
@dataclass(frozen=True, eq=False)
class Projection:
    """The cross products of a linear IV model.

    Attributes
    ----------
    nobs : int
    n_controls : int
        The degrees of freedom that the controls use.
    sums : ndarray, (1 + m, k)
        Y'Z.
    residual_gram : ndarray, (1 + m, 1 + m)
        The cross products of Y's residuals on Z.
    loadings : ndarray, (1 + m, 1 + m)
        T such that y and X, with W partialled out, are YT.
    control_map : ndarray, (c, c)
        A such that WA is orthonormal.
    control_sums : ndarray, (c, 1 + m)
        (WA)'[y X].
    constant : ndarray, (c,), optional
        The unit vector that makes the orthonormal controls a constant, if there is one.
    total_ss : float
        The outcome's sum of squares, about its mean if there is a constant.
    is_out_of_core : bool
        Whether the rows give only sums, as a Dask frame's do.
    """

    nobs: int
    n_controls: int
    sums: FloatArray
    residual_gram: FloatArray
    loadings: FloatArray
    control_map: FloatArray
    control_sums: FloatArray
    constant: FloatArray | None
    total_ss: float
    is_out_of_core: bool = False

    @property
    def n_instruments(self) -> int:
        return self.sums.shape[-1]

    @property
    def n_endogenous(self) -> int:
        return self.sums.shape[-2] - 1

    @property
    def n_exogenous(self) -> int:
        """l, the number of controls and instruments."""
        return self.n_controls + self.n_instruments

    @property
    def df_reduced_form(self) -> int:
        return self.nobs - self.n_exogenous

    @property
    def is_perfect_fit(self) -> bool:
        return bool(self.loadings[0, 0] == 0)

    def direction(self, beta: FloatArray) -> FloatArray:
        """Return b with y - Xβ a multiple of Yb, or its limit where β is infinite."""
        weights = np.concatenate([np.ones((*beta.shape[:-1], 1)), -beta], axis=-1)
        infinite = np.isinf(weights)
        weights = np.where(infinite.any(axis=-1)[..., None], np.sign(weights) * infinite, weights)
        direction = weights / np.abs(weights).max(axis=-1, keepdims=True) @ self.loadings.T
        return direction / np.abs(direction).max(axis=-1, keepdims=True)


def angle_direction(angle: FloatArray) -> FloatArray:
    """Map angles in [-π/2, π/2] to directions: the whole line of one coefficient, in order."""
    return np.stack([np.cos(angle), -np.sin(angle)], axis=-1)


def moments_at(
    direction: FloatArray, sums: FloatArray, variance: FloatArray, loadings: FloatArray
) -> Moments:
    """Return the moments Z'Yb for each direction b, given Y'Z and its covariance.

    The tests do not change when the Jacobian -Z'X is mixed with the moments, so the directions
    orthogonal to b stand in for it. Unlike X they stay distinct from b as β goes to infinity.
    """
    rotation = rotation_to(direction)
    return Moments(*change_basis(rotation, sums, variance), rotation @ loadings)


def change_basis(
    basis: FloatArray, sums: FloatArray, variance: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the sums and their covariance for the combinations `basis` (..., s, r) of Y."""
    s, r = basis.shape[-2:]
    k = sums.shape[-1]
    pairs = np.einsum("...ac,...bd->...abcd", basis, basis)
    blocks = np.swapaxes(variance, -3, -2).reshape(*variance.shape[:-4], r * r, k * k)
    changed = pairs.reshape(*pairs.shape[:-4], s * s, r * r) @ blocks
    return basis @ sums, np.swapaxes(changed.reshape(*changed.shape[:-2], s, s, k, k), -3, -2)


def project(
    variables: Variables, factor: FloatArray, nobs: int, c: int, k: int, perfect_fit: bool
) -> tuple[Projection, FloatArray, Rows]:
    """Make the variables orthonormal, from their triangular factor alone.

    Parameters
    ----------
    variables : Variables
        In the order W, Z, X, y, without collinear columns. If they are shifted, the first control is a
        constant or there are absorbed effects.
    factor : ndarray
        What `Variables.triangular_factor` returns for them.
    nobs, c, k : int
        The numbers of rows, controls and instruments.
    perfect_fit : bool
        Whether W and X fit y exactly. Y's first variable is then zero.

    Returns
    -------
    projection : Projection
    basis : ndarray, (c + k + 1 + m, p + 1)
        Times a piece from `Columns.pieces`, it gives the orthonormal W, Z and Y of those rows.
    gram_root : Rows
        A square root of the Gram matrix of those variables.
    """
    ones = factor[:, -1]
    factor = factor[:-1, :-1]
    ell = c + k
    size = factor.shape[1]
    order = variables.order
    exogenous_map = _invert_upper(factor[:ell, :ell])
    outcome_first = np.roll(np.arange(size - ell), 1)
    upper = upper_factor(factor[c:, ell:])
    upper *= np.copysign(1, np.diag(upper))[:, None]
    if (
        perfect_fit
    ):  # y has no residual to scale, so invert with a placeholder and zero it afterwards
        upper[-1, -1] = 1
    outcome_map = _invert_upper(upper)[:, outcome_first]
    if perfect_fit:
        upper[-1, -1] = 0
        outcome_map[:, 0] = 0

    basis_map = np.zeros((len(variables.shift) + 1, size))
    basis_map[order[:ell], :ell] = exogenous_map
    basis_map[order[ell:], ell:] = outcome_map
    basis_map[order[:c], ell:] = -exogenous_map[:c, :c] @ factor[:c, ell:] @ outcome_map
    coordinates = transpose(factor[c:, ell:] @ outcome_map)

    # The controls' coefficients are reported for the variables as given, so the shifts are put back.
    unshifted = factor[:c].copy()
    if variables.shift.any() and not variables.fitted:
        unshifted[0] += ones[0] * variables.shift[order]
    # A full set of dummies also puts a constant in the span of the controls.
    share = ones[:c] / np.linalg.norm(ones)
    constant = share if share @ share > 1 - DEPENDENT else None
    deviations = factor[:, -1].copy()
    if constant is not None:
        deviations[:c] -= constant * (constant @ deviations[:c])
    projection = Projection(
        nobs=nobs,
        n_controls=c,
        sums=coordinates[:, :k],
        residual_gram=gram(coordinates[:, k:]),
        loadings=upper[np.ix_(outcome_first, outcome_first)],
        control_map=_invert_upper(unshifted[:, :c])[np.argsort(order[:c])],
        control_sums=unshifted[:, ell + outcome_first],
        constant=constant,
        total_ss=float(deviations @ deviations),
        is_out_of_core=not variables.is_in_memory,
    )
    gram_root = np.eye(size)
    gram_root[ell:, c:] = coordinates
    return projection, basis_map.T, Rows.split(gram_root, c, projection.sums)


def instrumenting_controls(
    projection: Projection, rows: RowSource, rotation: FloatArray, count: int
) -> tuple[Projection, RowSource]:
    """Return a model in which some controls are endogenous regressors that instrument themselves.

    Robust tests can then restrict their coefficients. They are the first `count` rows of `rotation`
    (c, c) times the orthonormal controls, and are appended to both Y and Z.
    """
    loadings = linalg.block_diag(projection.loadings, np.eye(count))
    loadings[-count:, :-count] = rotation[:count] @ projection.control_sums
    extended = replace(
        projection,
        n_controls=projection.n_controls - count,
        sums=linalg.block_diag(projection.sums, np.eye(count)),
        residual_gram=np.pad(projection.residual_gram, (0, count)),
        loadings=loadings,
    )

    def change(rows: Rows) -> Rows:
        moved = rotation[:count] @ rows.controls
        return replace(
            rows,
            controls=rotation[count:] @ rows.controls,
            instruments=np.vstack([rows.instruments, moved]),
            outcomes=np.vstack([rows.outcomes, moved]),
            sums=extended.sums,
            given=None,
        )

    return extended, rows.recombined(change)


def _invert_upper(upper: FloatArray) -> FloatArray:
    return linalg.lapack.dtrtri(upper)[0] if upper.size else upper


def regressor_basis(projection: Projection) -> FloatArray:
    """Return A such that [W X]A is the orthonormal controls followed by Y's basis of X."""
    c = len(projection.control_map)
    m = projection.n_endogenous
    basis = np.zeros((c + m, c + m))
    basis[:c, :c] = projection.control_map
    basis[c:, c:] = linalg.lapack.dtrtri(projection.loadings[1:, 1:])[0]
    basis[:c, c:] = -projection.control_map @ projection.control_sums[:, 1:] @ basis[c:, c:]
    return basis


def slope_restrictions(projection: Projection) -> FloatArray:
    """Return R such that R·params = 0 says that the fitted values are constant, or zero."""
    matrix = np.linalg.inv(regressor_basis(projection))
    if projection.constant is None:
        return matrix
    constant = np.append(projection.constant, np.zeros(projection.n_endogenous))
    return rotation_to(constant)[1:] @ matrix
