"""The tF interval of Lee, McCrary, Moreira and Porter (2022), for one instrument."""

from __future__ import annotations

import numpy as np

from weakid.core.statistics.overid import moment_variance
from weakid.core.statistics.strength import first_stage_f
from weakid.core.types import FloatArray
from weakid.errors import NotComputableError, WeakIDError
from weakid.inference.registry import RobustTest, robust_method
from weakid.inference.testers.tester import Inversion, Outcome, Tester
from weakid.problems.linear import LinearProblem
from weakid.problems.problem import Problem

# First-stage F statistics, and the 5% critical values of |t| at each: Table 3A of Lee, McCrary,
# Moreira and Porter (2022).
# fmt: off
_F = (
    4, 4.008, 4.015, 4.023, 4.031, 4.04, 4.049, 4.059, 4.068, 4.079, 4.09, 4.101, 4.113, 4.125,
    4.138, 4.151, 4.166, 4.18, 4.196, 4.212, 4.229, 4.247, 4.265, 4.285, 4.305, 4.326, 4.349,
    4.372, 4.396, 4.422, 4.449, 4.477, 4.507, 4.538, 4.57, 4.604, 4.64, 4.678, 4.717, 4.759,
    4.803, 4.849, 4.897, 4.948, 5.002, 5.059, 5.119, 5.182, 5.248, 5.319, 5.393, 5.472, 5.556,
    5.644, 5.738, 5.838, 5.944, 6.056, 6.176, 6.304, 6.44, 6.585, 6.741, 6.907, 7.085, 7.276,
    7.482, 7.702, 7.94, 8.196, 8.473, 8.773, 9.098, 9.451, 9.835, 10.253, 10.711, 11.214,
    11.766, 12.374, 13.048, 13.796, 14.631, 15.566, 16.618, 17.81, 19.167, 20.721, 22.516,
    24.605, 27.058, 29.967, 33.457, 37.699, 42.93, 49.495, 57.902, 68.93, 83.823, 104.67,
)
_CRITICAL = (
    18.656, 18.236, 17.826, 17.425, 17.033, 16.649, 16.275, 15.909, 15.551, 15.201, 14.859,
    14.524, 14.197, 13.878, 13.566, 13.26, 12.962, 12.67, 12.385, 12.107, 11.834, 11.568,
    11.308, 11.053, 10.804, 10.561, 10.324, 10.091, 9.864, 9.642, 9.425, 9.213, 9.006, 8.803,
    8.605, 8.412, 8.222, 8.037, 7.856, 7.68, 7.507, 7.338, 7.173, 7.011, 6.854, 6.699, 6.549,
    6.401, 6.257, 6.117, 5.979, 5.844, 5.713, 5.584, 5.459, 5.336, 5.216, 5.098, 4.984, 4.872,
    4.762, 4.655, 4.55, 4.448, 4.348, 4.25, 4.154, 4.061, 3.969, 3.88, 3.793, 3.707, 3.624,
    3.542, 3.463, 3.385, 3.309, 3.234, 3.161, 3.09, 3.021, 2.953, 2.886, 2.821, 2.758, 2.696,
    2.635, 2.576, 2.518, 2.461, 2.406, 2.352, 2.299, 2.247, 2.197, 2.147, 2.099, 2.052, 2.006,
    1.96,
)
# fmt: on


def tf_critical(f: float) -> float:
    """Interpolate the table. Below F = 4 return infinity, as the true value is from about 3.84 down."""
    return float(np.interp(f, _F, _CRITICAL, left=np.inf))


@robust_method
class TF(RobustTest):
    """Widens the interval of two-stage least squares according to the first-stage F."""

    key = "tf"
    name = "tF"
    options = ()

    def cautions(self, problem: Problem) -> tuple[str, ...]:
        return ()

    def unbounded_cause(self) -> str:
        return ""

    def tester(self, problem: Problem, matrix: FloatArray) -> Tester:
        return _TFInterval(problem, self, matrix)


class _TFInterval(Tester):
    def at(self, values: FloatArray) -> Outcome:
        raise WeakIDError("method='tf' gives confidence sets only: use robust_conf_set.")

    def invert(self, alpha: float) -> Inversion:
        problem = self.problem
        if not isinstance(problem, LinearProblem) or problem.n_moments > 1:
            raise NotComputableError(
                "The tF interval is for the endogenous coefficient of a linear model with one "
                "instrument. Use method='auto'."
            )
        if alpha != 0.05:
            raise NotComputableError("The tF critical values are tabulated for alpha=0.05 only.")
        problem.require_residuals()
        projection = problem.projection
        variance = problem.variance("reduced-form").matrix
        critical = tf_critical(float(first_stage_f(projection, variance)[0][0]))
        if not np.isfinite(critical):
            return Inversion([(-np.inf, np.inf)])
        (reduced,), (first,) = projection.sums
        estimate = reduced / first
        error = np.sqrt(moment_variance(variance, np.array([1, -estimate])).item()) / abs(first)
        ends = estimate + np.array([-1, 1]) * critical * error
        (scale, _), (ols_sum, x_scale) = projection.loadings
        low, high = sorted((self.matrix[0, 0] * (ols_sum + scale * ends) / x_scale).tolist())
        return Inversion([(low, high)])
