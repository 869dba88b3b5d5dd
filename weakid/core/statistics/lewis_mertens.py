"""Lewis and Mertens's (2025) test that the bias of 2SLS is small, for any number of regressors.

W_ab is the k-by-k covariance between Z'Y_a and Z'Y_b, where Y_0 is the outcome, and Φ holds the
traces of those among the regressors. The statistic is the least root of X'PX against Φ. Its critical
value comes from a bound B on the second-order bias, and from bounds on its own cumulants.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special

from weakid.core.data.projection import Projection, change_basis
from weakid.core.linalg import EXACT_FIT, apply, gram, orthogonal_complement, transpose, whitener
from weakid.core.projective.limits import change_moments
from weakid.core.types import FloatArray
from weakid.storage.records import stored

# With one instrument 2SLS has no mean. Its median bias is this share of the second-order formula.
_MEDIAN_SHARE = 0.455
# The search for the sharp bound drops the worse half of its starts at intervals, down to `_N_FINAL`.
_N_STARTS = 64
_STEPS_PER_HALVING = 50
_N_FINAL = 4
_MOST_STEPS = 5000
_RELATIVE_TOLERANCE = 1e-12


@stored("FirstStage", "sums variance errors")
@dataclass(frozen=True, eq=False)
class FirstStage:
    """Y'Z, its covariance W, and the covariance of the reduced form's errors in any unit, if known."""

    sums: FloatArray
    variance: FloatArray
    errors: FloatArray | None

    @classmethod
    def of(
        cls, projection: Projection, variance: FloatArray, errors: FloatArray | None
    ) -> FirstStage:
        """Any combination of the regressors that the instruments fit exactly is treated as a control."""
        unexplained, directions = np.linalg.eigh(projection.residual_gram[1:, 1:])
        is_exact = unexplained < EXACT_FIT
        if not is_exact.any():
            return cls(projection.sums, variance, errors)
        basis = linalg.block_diag(1, directions.T[~is_exact])
        others = orthogonal_complement(directions.T[is_exact] @ projection.sums[1:])
        reduced = change_moments(others, *change_basis(basis, projection.sums, variance))
        return cls(*reduced, None if errors is None else basis @ errors @ basis.T)

    @property
    def _traces(self) -> FloatArray:
        return np.einsum("aibi->ab", self.variance)

    @property
    def statistic(self) -> float:
        """g_min, which for one regressor is the effective F."""
        if len(self.sums) == 1:
            return np.inf
        root, kept, _ = whitener(self._traces[1:, 1:])
        return float(np.linalg.eigvalsh(gram(root @ self.sums[1:]))[0]) if kept.all() else np.nan

    def critical_value(self, tau: float, alpha: float, simplified: bool, relative: bool) -> float:
        """Return the statistic's upper α point where the worst bias is `tau`.

        `simplified` takes the closed-form bound on the bias in place of the sharp one. `relative` measures
        the bias against the benchmark of W's traces, and otherwise against that of `errors`.
        """
        m = len(self.sums) - 1
        k = self.sums.shape[1]
        root = np.sqrt(k) * whitener(self._traces[1:, 1:])[0]
        scaled = np.einsum("ac,cibj->aibj", root, self.variance[1:])
        benchmark = self._traces
        if not relative:
            assert self.errors is not None
            benchmark = self.errors * k / _max_eigenvalue(root @ self.errors[1:, 1:] @ root.T)
        bound = _bias_bound(np.einsum("aidj,bd->abij", scaled, whitener(benchmark)[0]), simplified)
        bound = min(bound, 1) if relative and m == 1 else bound
        threshold = bound / tau * (_MEDIAN_SHARE if k == 1 else 1)

        sigma = np.einsum("aidj,bd->aibj", scaled[:, :, 1:], root).reshape(m * k, -1)

        def cumulant(j: int) -> float:
            power = np.linalg.matrix_power(sigma, j).reshape(m, k, m, k)
            central = _max_eigenvalue(np.einsum("aibi->ab", power))
            shift = j * k * threshold * _max_eigenvalue(sigma) ** (j - 1)
            return 2 ** (j - 1) * math.factorial(j - 1) * (central + shift)

        return float(1 + threshold + _largest_excess(cumulant(2), cumulant(3), alpha) / k)


def _max_eigenvalue(matrix: FloatArray) -> float:
    return float(np.linalg.eigvalsh(matrix)[-1])


def _bias_bound(cross: FloatArray, simplified: bool) -> float:
    """Return B from the blocks C_ab (m, 1 + m, k, k), in units of the benchmark."""
    m = len(cross)
    k = cross.shape[-1]
    nagar = np.einsum("abii->ab", cross)[..., None, None] * np.eye(k) / (m + 1) - cross
    plain, second_order = (
        np.sqrt(_max_eigenvalue(np.einsum("abij,adij->bd", blocks, blocks)))
        for blocks in (cross, nagar)
    )
    second_order *= np.sqrt(2 * (m + 1) / k)
    if k <= m + 1:
        return float(max(plain, second_order))  # the second-order formula alone is unreliable here
    return float(min(plain, second_order)) if simplified else _worst_nagar_bias(nagar)


def _worst_nagar_bias(nagar: FloatArray) -> float:
    """Return the sharp bound: the largest Nagar bias over the first stage's directions.

    `nagar` holds the blocks (m, 1 + m, k, k) of the bias. The directions are the orthonormal columns of
    L (k, m). Given the worst combinations of the regressors and of the errors, the bias is a quadratic form
    in L. With a multiple of L'L added it is convex, so replacing L by the polar factor of the gradient
    raises it: a shifted power iteration. All the seeded random starts iterate together, until the sum of
    their biases rises by less than `_RELATIVE_TOLERANCE`, or for `_MOST_STEPS` steps.
    """
    m = len(nagar)
    k = nagar.shape[-1]
    shift = 4 * np.linalg.norm(np.swapaxes(nagar, 1, 2).reshape(m * k, -1), 2)
    ascent = np.random.default_rng(0).standard_normal((_N_STARTS, k, m))
    best = 0.0
    for step in range(1, _MOST_STEPS):
        left, _, right = np.linalg.svd(ascent, full_matrices=False)
        columns = left @ right
        inner = transpose(columns)[:, None, None] @ nagar @ columns[:, None, None]
        bias = np.einsum("nabcc->nab", inner) + np.einsum("ncbac->nab", inner)
        left, sizes, right = np.linalg.svd(bias, full_matrices=False)
        if sizes[:, 0].sum() <= best * (1 + _RELATIVE_TOLERANCE):
            break
        best = sizes[:, 0].sum()
        regressors = left[..., 0]
        blocks = np.einsum("abij,nb->naij", nagar, right[:, 0])
        mixed = np.einsum("naij,na->nij", blocks, regressors)
        ascent = shift * columns + (mixed + transpose(mixed)) @ columns
        ascent += np.einsum("ncij,njc->ni", blocks, columns)[..., None] * regressors[:, None]
        ascent += np.einsum("ncji,nj->nic", blocks, apply(columns, regressors))
        if step % _STEPS_PER_HALVING == 0 and len(ascent) > _N_FINAL:
            ascent = ascent[np.argsort(-sizes[:, 0])[: len(ascent) // 2]]
            best = 0.0
    return float(sizes.max() / np.sqrt(k))


def _largest_excess(second: float, third: float, alpha: float) -> float:
    """Return how far the upper α point can lie above the mean, given bounds on two cumulants.

    Imhof's approximation takes the distribution for a shifted and scaled χ²(ν).
    """

    def excess(log_df: float) -> float:
        df = math.exp(log_df)
        variance = min(second, (df * third**2 / 8) ** (1 / 3))
        return math.sqrt(variance / (2 * df)) * (special.chdtri(df, alpha) - df)

    at_bounds = math.log(8 * second**3 / third**2)
    sides = (at_bounds - 10, at_bounds), (at_bounds, at_bounds + 20)
    found = (optimize.minimize_scalar(lambda x: -excess(x), bounds=side) for side in sides)
    return max(excess(at_bounds), *(-float(side.fun) for side in found))
