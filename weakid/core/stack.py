"""Linear IV estimates for a whole stack of samples, each reduced to its cross products."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from weakid.core.kclass import kclass_direction, least_explained
from weakid.core.linalg import gram, inverse, is_definite, quadratic_form, transpose, whitener
from weakid.core.types import BoolArray, FloatArray

# An estimator: ("kclass", κ - 1), ("liml", Fuller's η) or ("two-step", 0). Others cannot be stacked.
Rule = tuple[str, float]
# The covariance (B, k, k) of Z'Yb, without small-sample factors, for directions b (B, 1 + m).
VarianceOf = Callable[[FloatArray], FloatArray]

STACKED_RULES = ("kclass", "liml", "two-step")


@dataclass(frozen=True, eq=False)
class Stack:
    """B estimates of the coefficients of Y's first variable on the others.

    Attributes
    ----------
    direction : ndarray, (B, 1 + m)
        (1, -β).
    bread : ndarray, (B, m, m)
        The inverse of X'(I - κM)X, or of the weighted cross products of GMM.
    explained, ssr : ndarray, (B,)
        The residuals' sums of squares on the instruments, and in all.
    valid : ndarray, (B,)
        False where there is no estimate, and the other entries mean nothing.
    """

    direction: FloatArray
    bread: FloatArray
    explained: FloatArray
    ssr: FloatArray
    valid: BoolArray

    @property
    def params(self) -> FloatArray:
        return -self.direction[..., 1:]


def fit_stack(
    rule: Rule,
    sums: FloatArray,
    residual: FloatArray,
    df: FloatArray | int,
    variance_of: VarianceOf | None = None,
    floor: FloatArray | float = 0.0,
) -> Stack:
    """Estimate from Y'Z and M = Y'M_Z Y with `df` = n - l. Cross products below `floor` are noise.

    For "two-step", `explained` is Hansen's J and `bread` the covariance.
    """
    kind, value = rule
    explained, identity = gram(sums), np.eye(sums.shape[-2])
    excess = np.full(len(sums), value if kind == "kclass" else 0.0)
    if kind == "liml":
        ridge = 1e-14 * np.einsum("...ii->...", explained + residual)[:, None, None] + 1e-300
        excess = np.minimum(least_explained(explained, residual + ridge * identity)[0], 1e15)
        excess -= value / np.maximum(df, 1)
    normal = explained if rule == ("kclass", 0) else explained - excess[:, None, None] * residual
    valid = is_definite(normal[:, 1:, 1:], floor)
    if not valid.all():
        normal = np.where(valid[:, None, None], normal, identity)
    direction = kclass_direction(normal, np.zeros((1, 1)), 0.0)
    fit = quadratic_form(explained, direction)
    stack = Stack(
        direction, inverse(normal[:, 1:, 1:]), fit, fit + quadratic_form(residual, direction), valid
    )
    if kind != "two-step":
        return stack
    assert variance_of is not None
    root, kept, _ = whitener(variance_of(direction))
    weighted = fit_stack(("kclass", 0), sums @ transpose(root), np.zeros_like(residual), df)
    regular = kept.sum(axis=-1) >= np.any(sums != 0, axis=-2).sum(axis=-1)
    return replace(weighted, valid=valid & weighted.valid & regular)


def stack_variance(
    rule: Rule,
    stack: Stack,
    sums: FloatArray,
    nobs: FloatArray | int,
    variance_of: VarianceOf | None,
) -> FloatArray:
    """Return the estimates' covariance without small-sample factors; homoskedastic by default."""
    if rule[0] == "two-step":
        return stack.bread
    if variance_of is None:
        return stack.bread * (stack.ssr / nobs)[:, None, None]
    influence = stack.bread @ sums[:, 1:]
    return influence @ variance_of(stack.direction) @ transpose(influence)


def wald_statistic(difference: FloatArray, variance: FloatArray) -> FloatArray:
    """Return d'V⁻¹d, or NaN where V is not positive definite."""
    valid = is_definite(variance)
    safe = np.where(valid[..., None, None], variance, np.eye(variance.shape[-1]))
    return np.where(valid, quadratic_form(inverse(safe), difference), np.nan)
